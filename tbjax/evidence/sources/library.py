"""All the tables at hand, and the files that gave none."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import platformdirs

from tbjax._errors import InputError
from tbjax._files import PathLike, digest
from tbjax.evidence.sources.columns import is_known
from tbjax.evidence.sources.kinds import KINDS
from tbjax.evidence.sources.source import Source, UnusedTableError, recognise
from tbjax.tables.reading import decoding
from tbjax.tables.reading.headers import find_headers
from tbjax.tables.reading.tables import UnknownTableError

Paths: TypeAlias = PathLike | Sequence[PathLike] | None
Kinds: TypeAlias = Collection[str]

# An extract must be this many years newer, for each essential that it lacks, to be preferred.
_YEARS_FOR_AN_ESSENTIAL = 1.5
_MOST_NAMES_LISTED = 10
MOST_REASONS = 5  # How many of the files that gave nothing an error message names.


def data_folder() -> Path:
    """Where `tbjax data download` puts its files."""
    return Path(os.environ.get("TBJAX_DATA_DIR") or platformdirs.user_data_dir("tbjax")) / "who"


def listed(paths: Paths) -> list[Path]:
    if not paths:
        return []
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]


@dataclasses.dataclass(frozen=True, eq=False)
class Library:
    """`passed_over` has a sentence for each file or sheet that holds no table of use.

    A library is `embedded` if its burden estimates are those quoted in the package.
    """

    sources: tuple[Source, ...] = ()
    passed_over: tuple[str, ...] = ()
    embedded: bool = False

    @classmethod
    def read(cls, paths: Paths, subfolders: bool = True, kinds: Kinds = tuple(KINDS)) -> Library:
        """The tables of these kinds in files and folders. A file that is named must hold one."""
        library = cls()
        for path in listed(paths):
            if path.is_dir():
                library += _read_folder(path, subfolders, kinds)
            else:
                library += read_content(decoding.read_bytes(path), path, path.name, kinds, True)
        return library

    def __add__(self, other: Library) -> Library:
        """Both, but a table that is in both only once."""
        held = {(source.table.digest, source.label) for source in self.sources}
        new = tuple(s for s in other.sources if (s.table.digest, s.label) not in held)
        passed_over = tuple(dict.fromkeys(self.passed_over + other.passed_over))
        return Library(self.sources + new, passed_over, self.embedded or other.embedded)

    def of_kind(self, kind: str) -> list[Source]:
        return [source for source in self.sources if kind in source.kinds]

    def ranked(self, kind: str) -> list[Source]:
        """The best first: the one that reaches the latest year, and then the fuller one."""

        def rank(source: Source) -> tuple[float, int, str]:
            columns = source.table.columns
            lacking = sum(column not in columns for column in KINDS[kind].essentials)
            latest = source.years.max() if "year" in columns else 0
            return latest - _YEARS_FOR_AN_ESSENTIAL * lacking, len(source.table.rows), source.label

        return sorted(self.of_kind(kind), key=rank, reverse=True)

    @functools.cached_property
    def names(self) -> dict[str, str]:
        """The countries that have burden estimates, by code."""
        sources = reversed(self.ranked("burden"))
        return {iso3: name for source in sources for iso3, name in source.names.items()}

    @property
    def last_year(self) -> int:
        """The last year of any burden estimates."""
        return int(max(source.years.max() for source in self.of_kind("burden")))


def read_content(
    content: bytes, path: PathLike, label: str, kinds: Kinds = tuple(KINDS), required: bool = False
) -> Library:
    """The tables on every sheet of one file. If one is `required`, an unknown file is refused."""
    sources, reasons, fingerprint = [], {}, digest(content)
    for header in find_headers(content, str(path), is_known):
        try:
            sources.append(recognise(header, str(path), label, fingerprint, kinds))
        except UnknownTableError as reason:
            reasons[f"{label}, sheet {header.sheet}" if header.sheet else label] = reason
    if not sources and not reasons:
        reasons[label] = UnknownTableError("it holds no CSV file or workbook")
    known = sources or any(isinstance(reason, UnusedTableError) for reason in reasons.values())
    if required and not known:
        raise UnknownTableError(
            f"{path} is not one of WHO's TB tables, nor another that tbjax knows: "
            f"{next(iter(reasons.values()))}. For targets of your own, use --targets."
        )
    sentences = (f"{name} gave nothing: {reason}." for name, reason in reasons.items())
    return Library(tuple(sources), tuple(sentences))


def _read_folder(folder: Path, subfolders: bool, kinds: Kinds) -> Library:
    library, others, closed = Library(), [], []
    for path in _entries(folder, subfolders, set()):
        label = path.relative_to(folder).as_posix()
        if path.is_dir():
            closed.append(label)
        elif decoding.is_table_name(path.name) and path.is_file():
            library += read_content(decoding.read_bytes(path), path, label, kinds)
        else:
            others.append(label)
    sentences = []
    if others:
        sentences.append(f"{_some_of(others)} gave nothing: only CSV files and workbooks are read.")
    if closed:
        sentences.append(f"{_some_of(closed)} gave nothing: only --data searches subfolders.")
    return library + Library(passed_over=tuple(sentences))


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
        if subfolders and path.is_dir():
            yield from _entries(path, subfolders, visited)
        else:
            yield path


def _some_of(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES_LISTED
    return ", ".join(names[:_MOST_NAMES_LISTED]) + (f" and {more:,} more" if more > 0 else "")
