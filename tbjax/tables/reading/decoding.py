"""From a file's bytes to grids of cells, however the file was packed and saved."""

import codecs
import csv
import gzip
import io
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

from tbjax._errors import InputError

MAX_BYTES = 1_000_000_000
MAX_CELLS = 50_000_000
_MAX_NESTING = 2  # A workbook in a zip file in a gzip file is the most that anyone sends.
_MAX_LINES_IN_CELL = 20  # With more, a quotation mark was left open.
_BLOCK_BYTES = 2**24

# A spreadsheet's numbers stay numbers, so that no decimal mark has to be guessed.
Cell: TypeAlias = str | float
Row: TypeAlias = tuple[int, list[Cell]]


class UnknownTableError(InputError):
    """The file has no table that the caller knows."""


class Splitting(NamedTuple):
    """One way to split a sheet into cells. A workbook's sheet has no delimiter."""

    delimiter: str
    rows: Callable[[], Iterable[Row]]


class Sheet(NamedTuple):
    """A text file, a sheet of a workbook or a member of an archive. A file's only one has no
    name."""

    name: str
    splittings: list[Splitting]


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        _require_size(path.stat().st_size, str(path), limit)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    _require_size(len(content), str(path), limit)
    return content


def _require_size(size: int, name: str, limit: int) -> None:
    if size > limit:
        raise InputError(f"{name} is larger than {limit / 1e6:,.0f} MB, the limit, once unpacked.")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("tbjax_windows", _as_windows)


def decode(content: bytes, name: str) -> str:
    """The text, by its byte-order mark, or else as UTF-8, with stray bytes as Windows-1252."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"{name} is damaged or is not text. Save it again as UTF-8.") from None
        return content.removeprefix(codecs.BOM_UTF8).decode("utf-8", errors="tbjax_windows")


def sheets(content: bytes, name: str, depth: int = 0) -> list[Sheet]:
    """Everything in the content that may hold a table."""
    if depth > _MAX_NESTING:
        raise InputError(f"{name} is an archive inside archives. Unpack it first.")
    try:
        if content.startswith(b"\x1f\x8b"):
            file, blocks = gzip.GzipFile(fileobj=io.BytesIO(content)), list[bytes]()
            while block := file.read(_BLOCK_BYTES):
                blocks.append(block)
                _require_size(sum(map(len, blocks)), name, MAX_BYTES)
            return sheets(b"".join(blocks), name, depth + 1)
        if content.startswith(b"PK\x03\x04"):
            return _archive(content, name, depth)
    except InputError:
        raise
    except (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Get the file again.") from None
    if content.startswith(_OLD_EXCEL):
        return _workbook(content, name)
    text = decode(content, name).rstrip("\x1a\0")
    if _JSON.match(text):
        return [Sheet("", [_records(text)])]
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    # Semicolons come first, so that the decimal commas of a single column are not split.
    delimiters = declared[1] if declared else ";\t,|"
    return [Sheet("", [_delimited(text, delimiter, name) for delimiter in delimiters])]


def _delimited(text: str, delimiter: str, name: str) -> Splitting:
    def rows() -> Iterator[Row]:
        lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
        number = 1
        try:
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            for cells in reader:
                if reader.line_num > number + _MAX_LINES_IN_CELL:
                    raise csv.Error("a quotation mark is not closed")
                yield number, cells  # type: ignore[misc]
                number = reader.line_num + 1
        except (csv.Error, ValueError) as error:
            raise InputError(f"{name}, row {number} cannot be read as CSV: {error}.") from None

    return Splitting(delimiter, rows)


def _records(text: str) -> Splitting:
    """JSON that is a list of records, or has one under "value" as WHO's Observatory does."""
    try:
        parsed = json.loads(text, parse_int=float, parse_constant=str)
    except (ValueError, RecursionError):
        raise UnknownTableError("it starts as JSON does, but is damaged") from None
    records = parsed.get("value") if isinstance(parsed, dict) else parsed
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise UnknownTableError("it is JSON, but not a list of records")
    names = list(dict.fromkeys(name for record in records for name in record))

    def cell(value: object) -> Cell:
        if value is None:
            return ""
        return value if isinstance(value, float) else str(value)

    def rows() -> Iterator[Row]:
        yield 0, list(names)
        for number, record in enumerate(records, 1):
            yield number, [cell(record.get(name)) for name in names]

    return Splitting("", rows)


def _archive(content: bytes, name: str, depth: int) -> list[Sheet]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    _require_size(sum(member.file_size for member in archive.infolist()), name, MAX_BYTES)
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
        return _workbook(content, name)
    members = [member for member in archive.namelist() if is_table_name(Path(member).name)]
    # Beside other files, text and JSON are notes on them.
    tables = [m for m in members if not m.lower().endswith((".txt", ".json"))] or members
    if len(tables) == 1:
        return sheets(archive.read(tables[0]), name, depth + 1)
    return [
        Sheet(f"{member} {sheet.name}".strip(), sheet.splittings)
        for member in tables
        for sheet in sheets(archive.read(member), name, depth + 1)
    ]


def _workbook(content: bytes, name: str) -> list[Sheet]:
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        pages = [book.get_sheet_by_name(title) for title in book.sheet_names]
        if sum(page.total_height * page.total_width for page in pages) > MAX_CELLS:
            raise ValueError(f"more than {MAX_CELLS:,} cells")
        cells = {page.name: page.to_python(skip_empty_area=False) for page in pages}
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust reader is no Exception.
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). Save it as CSV."
        ) from None

    def splitting(page: list[list]) -> Splitting:
        def rows() -> Iterator[Row]:
            for number, row in enumerate(page, 1):
                yield number, [float(c) if type(c) in (int, float) else str(c) for c in row]

        return Splitting("", rows)

    return [
        Sheet(title if len(cells) > 1 else "", [splitting(page)]) for title, page in cells.items()
    ]


def as_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell.strip()


def is_table_name(name: str) -> bool:
    endings = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xls", ".ods", ".json")
    return name.lower().endswith(endings) and not name.startswith((".", "~$"))
