"""Reading the files and folders that a user names."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import platformdirs

from tbjax._errors import InputError, require_known
from tbjax._files import PathLike, digest
from tbjax.evidence.files.columns import is_known
from tbjax.evidence.files.names import kind_named
from tbjax.evidence.files.recognising import File, IncompleteTableError, UnusedTableError, recognise
from tbjax.evidence.kinds import table_kinds
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.library import Library, Unused
from tbjax.evidence.sources.wording import some_of
from tbjax.tables.reading import decoding
from tbjax.tables.reading.decoding import UnknownTableError
from tbjax.tables.reading.headers import find_headers

Paths: TypeAlias = PathLike | Sequence[PathLike] | None
Kinds: TypeAlias = Collection[str] | None  # The names of those that are wanted; `None` for all.

RELEASE_FOLDER = "WHO_release_"  # A download keeps each of WHO's releases in a folder named so.
_DECLARED = re.compile(r"(\w+)=(.+)")


def data_folder() -> Path:
    """Where `tbjax data download` puts its files."""
    return Path(os.environ.get("TBJAX_DATA_DIR") or platformdirs.user_data_dir("tbjax")) / "who"


def listed(paths: Paths) -> list[Path]:
    if not paths:
        return []
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]


def read_paths(paths: Paths, subfolders: bool = True, kinds: Kinds = None) -> Library:
    """The tables in files and folders. A file that is named must hold one."""
    library = Library()
    for given in listed(paths):
        declared, path = _with_kind(given)
        if not path.is_dir():
            content = decoding.read_bytes(path)
            file = File(str(path), path.name, digest(content), declared)
            library += read_content(content, file, kinds, required=True)
        elif declared:
            raise InputError(f"{path} is a folder, and KIND=FILE takes one file.")
        else:
            library += _read_folder(path, subfolders, kinds)
    return library


def _with_kind(given: Path) -> tuple[TableKind | None, Path]:
    """The two halves of KIND=FILE. A path that exists is only a path, whatever is in its name."""
    halves = _DECLARED.fullmatch(str(given))
    if halves is None or os.path.exists(given):
        return None, given
    name = halves[1].casefold()
    kind = table_kinds().get(name) or kind_named(name)
    if kind is None:
        require_known(name, table_kinds(), "kind of table", str(given))
    # A shell does not expand a ~ that follows the equals sign.
    return kind, Path(os.path.expanduser(halves[2]))


def read_content(
    content: bytes, file: File, kinds: Kinds = None, required: bool = False
) -> Library:
    """The tables on every sheet of one file. If one is `required`, an unknown file is refused."""
    sources, reasons = [], dict[str, UnknownTableError]()
    try:
        headers = find_headers(content, file.path, is_known)
    except UnknownTableError as reason:
        headers, reasons[file.label] = [], reason
    for header in headers:
        try:
            sources.append(recognise(header, file, kinds))
        except UnknownTableError as reason:
            reasons[f"{file.label}, sheet {header.sheet}" if header.sheet else file.label] = reason
    if not sources and not reasons:
        reasons[file.label] = UnknownTableError("it holds no CSV file or workbook")
    known = sources or any(isinstance(reason, UnusedTableError) for reason in reasons.values())
    if required and not known:
        raise UnknownTableError(_refusal(file, list(reasons.values())))
    unused = [
        Unused(label, str(why), why.kind if isinstance(why, IncompleteTableError) else "")
        for label, why in reasons.items()
    ]
    return Library(tuple(sources), tuple(unused))


def _refusal(file: File, reasons: list[UnknownTableError]) -> str:
    nearly = [reason for reason in reasons if isinstance(reason, IncompleteTableError)]
    if nearly or file.declared:
        return f"{file.path} cannot be used: {(nearly or reasons)[0]}."
    return (
        f"{file.path} is not one of WHO's TB tables, nor another that tbjax knows: {reasons[0]}. "
        "For targets of your own, use --targets. For costs, use --costs."
    )


def _read_folder(folder: Path, subfolders: bool, kinds: Kinds) -> Library:
    library, others, closed = Library(), [], []
    for path in _entries(folder, subfolders, set()):
        label = path.relative_to(folder).as_posix()
        if path.is_dir():
            closed.append(label)
        elif decoding.is_table_name(path.name) and path.is_file():
            content = decoding.read_bytes(path)
            library += read_content(content, File(str(path), label, digest(content)), kinds)
        else:
            others.append(label)
    unused = []
    if others:
        unused.append(Unused(some_of(others), "only CSV files and workbooks, or JSON, are read"))
    if closed:
        unused.append(Unused(some_of(closed), "only --data searches subfolders"))
    return library + Library(unused=tuple(unused))


def _entries(folder: Path, subfolders: bool, visited: set[Path]) -> Iterator[Path]:
    """What a folder holds, but for hidden files. Links are followed, and each folder once."""
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read the folder {folder}: {error.strerror}.") from None
    for path in paths:
        if path.name.startswith((".", "~$", "__MACOSX")):
            continue
        if path.is_dir() and (subfolders or path.name.startswith(RELEASE_FOLDER)):
            yield from _entries(path, subfolders, visited)
        else:
            yield path
