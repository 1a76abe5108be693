"""The one reader of users' tables: it finds the header and the rows, and names what is wrong."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tbjax._errors import InputError, nearest
from tbjax._files import PathLike, digest
from tbjax.tables.reading import decoding, numbers
from tbjax.tables.reading.decoding import Cell, Row, UnknownTableError, as_text
from tbjax.tables.reading.headers import Header, column_key, find_headers

if TYPE_CHECKING:
    import pandas as pd

# Another sheet with this many known columns holds a table too, and must not be passed over.
_RIVAL_COLUMNS = 3


@dataclasses.dataclass(eq=False)
class InputTable:
    """Cells under named columns. `lines` holds each row's number as its author sees it."""

    name: str
    columns: list[str]
    rows: list[list[Cell]]
    lines: list[int]
    delimiter: str = ","
    digest: str = ""
    headings: tuple[str, ...] = ()  # The columns' names in the file, if they have been renamed.
    whole_numbers: bool = False  # Whether it counts people, so that 1,234 and 1.234 are thousands.

    @classmethod
    def under(cls, header: Header, name: str, digest: str, body: list[Row]) -> InputTable:
        """The table of these rows, which are from below a header."""
        # A column without a name is a row index or a trailing delimiter.
        named = [
            i for i, key in enumerate(header.columns) if key and not key.startswith("unnamed:")
        ]
        rows = [cells for _, cells in body]
        if len(named) < len(header.columns):
            rows = [[cells[i] for i in named] for cells in rows]
        columns, lines = [header.columns[i] for i in named], [line for line, _ in body]
        return cls(name, columns, rows, lines, header.splitting.delimiter, digest)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, name: str) -> InputTable:
        """A pandas table, so that it is checked as a file is. Its rows are counted from 0."""

        def cell(value: object) -> Cell:
            if isinstance(value, int | float | np.number):
                return "" if np.isnan(value) else float(value)
            return "" if str(value) in ("None", "<NA>") else str(value)

        rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
        return cls(name, [column_key(str(c)) for c in frame.columns], rows, list(range(len(rows))))

    def where(self, row: int, column: str = "") -> str:
        return f"{self.name}, row {self.lines[row]}" + (f", column {column}" if column else "")

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.columns:
                raise InputError(
                    f"{self.name} has no column {column!r}; it needs {', '.join(columns)}. "
                    f"Its columns are {', '.join(self.columns[:12])}."
                )

    def require_known(self, known: Iterable[str]) -> None:
        known = list(known)
        for column in self.columns:
            if column not in known:
                raise InputError(
                    f"{self.name}: unknown column {column!r}. {nearest(column, known)}"
                )

    def _position(self, column: str) -> int:
        self.require(column)
        if self.columns.count(column) > 1:
            raise InputError(f"{self.name} has two columns named {column}. Remove one.")
        return self.columns.index(column)

    def texts(self, column: str, rows: Sequence[int] | None = None) -> list[str]:
        position = self._position(column)
        chosen = self.rows if rows is None else [self.rows[row] for row in rows]
        return [as_text(cells[position]) for cells in chosen]

    def legible_numbers(self, column: str) -> np.ndarray:
        """A whole column, with NaN for a cell that is no number. That stops no other row."""
        if column not in self.columns:
            return np.full(len(self.rows), np.nan)

        @functools.cache
        def parsed(cell: Cell) -> float:
            try:
                return numbers.parse(cell, self._decimal_mark)
            except ValueError:
                return np.nan

        position = self._position(column)
        return np.array([parsed(cells[position]) for cells in self.rows], float)

    def _number(self, position: int, row: int) -> float:
        try:
            return numbers.parse(self.rows[row][position], self._decimal_mark)
        except ValueError as error:
            raise InputError(f"{self.where(row, self.columns[position])}: {error}.") from None

    def numbers(self, column: str, rows: Sequence[int] | None = None) -> np.ndarray:
        """A column's numbers, NaN where missing; all NaN if there is no such column."""
        rows = range(len(self.rows)) if rows is None else rows
        if column not in self.columns:
            return np.full(len(rows), np.nan)
        position = self._position(column)
        return np.array([self._number(position, row) for row in rows], float)

    def filled(self, column: str, rows: Sequence[int] | None = None) -> np.ndarray:
        """A column's numbers, none of which may be missing."""
        self.require(column)
        values = self.numbers(column, rows)
        if np.isnan(values).any():
            row = (rows or range(values.size))[int(np.isnan(values).argmax())]
            raise InputError(f"{self.where(row, column)}: the cell is empty. Give it a number.")
        return values

    @functools.cached_property
    def _marks(self) -> set[str]:
        return numbers.decimal_marks(itertools.chain.from_iterable(self.rows))

    def _decimal_mark(self, text: str) -> str | None:
        if len(self._marks) == 1:
            return next(iter(self._marks))
        if self.whole_numbers and not self._marks:
            return "." if "," in text else ","
        plain = not self._marks and "." in text and self.delimiter != ";"
        return "." if plain else None


def read_table(
    path: PathLike, known: Callable[[str], bool], or_first_row: bool = False
) -> InputTable:
    """Read a CSV file or workbook that holds one table.

    The header is the row with the most `known` column names. With `or_first_row`, a file that
    has none of them is taken to start with its header.
    """
    content, name = decoding.read_bytes(Path(path)), str(path)
    try:
        headers = find_headers(content, name, known)
    except UnknownTableError as reason:
        raise UnknownTableError(f"{name} cannot be read: {reason}.") from None
    headers = [header for header in headers if any(header.columns)]
    if not headers:
        raise UnknownTableError(f"{name} is empty.")
    best = max(headers, key=lambda header: header.known)
    if not best.known and not or_first_row:
        raise UnknownTableError(
            f"{name} has no header that is known here; it starts {best.columns[0][:80]!r}."
        )
    if sum(header.known >= min(best.known, _RIVAL_COLUMNS) for header in headers) > 1:
        raise InputError(f"{name} has several sheets with such a table. Save one as its own file.")
    body = best.body(name)
    if body.overlong:
        raise InputError(body.overlong[0].message)
    table = InputTable.under(best, name, digest(content), body.rows)
    if not table.rows:
        raise InputError(f"{name} has a header but no rows.")
    return table
