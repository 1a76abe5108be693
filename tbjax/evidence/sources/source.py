"""One table in a user's files: what kind it is, and which rows are whose."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Sequence
from pathlib import PurePath

import numpy as np

from tbjax._errors import InputError
from tbjax.evidence import countries
from tbjax.evidence.sources import layouts
from tbjax.evidence.sources.columns import COUNTRY, middle_of, standardised
from tbjax.evidence.sources.kinds import KINDS, UN_KINDS, UNUSED, kinds_of
from tbjax.tables.reading.decoding import Cell, as_text
from tbjax.tables.reading.headers import Header, RowFilter
from tbjax.tables.reading.tables import Table, UnknownTableError

FIRST_YEAR, LAST_YEAR = 1900, 2200
_MDR_NOTE = (
    "This early report estimates multidrug resistance, which stands in for rifampicin resistance."
)
# The rows that are read of a table of the UN's or of contacts, by the column that picks them.
_WANTED_ROWS = {
    "sex": {"total", "both", "both sexes"},
    "variant": {"medium", "medium variant", "estimates"},
    "setting": {"overall"},
    "location_contact": {"all"},
}
_NEEDED_BY_AGE = {*COUNTRY, "year", "age", "mx", "poptotal", "popmale", "popfemale", "cbr"}
_NEEDED_BY_AGE |= {"cnmr", "births", "age_of_contact", "mean_number_of_contacts"}
# Tables of these kinds count people, or have rates of which none is near 1.
_IN_WHOLE_NUMBERS = {"notifications", "outcomes", "surveillance", "ages", "symptoms", "surveys"}
_CODE = re.compile("[A-Z]{3}")
# Several of the UN's workbooks have the columns of its population or its life table.
_OTHER_UN_TABLE = re.compile(
    r"\b(male|female|deaths|fertility|births|percentage|sex ratio|survivors|life expectancy)s?\b"
)


class UnusedTableError(UnknownTableError):
    """A table that is known, and has nothing for a calibration."""


@dataclasses.dataclass(eq=False)
class Source:
    """A recognised table. `label` names it for people, and `file` names the file that holds it."""

    table: Table
    kinds: list[str]
    label: str
    file: str

    @functools.cached_property
    def years(self) -> np.ndarray:
        """Each row's year. A row that is no country's, such as a total, needs none."""
        rows = sorted(itertools.chain.from_iterable(self.rows.values()))
        years = np.full(len(self.table.rows), float(FIRST_YEAR))
        years[rows] = self.table.filled("year", rows)
        wrong = (years % 1 != 0) | (years < FIRST_YEAR) | (years > LAST_YEAR)
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{self.table.where(row, 'year')}: {years[row]:g} is not a year.")
        return years.astype(int)

    @functools.cached_property
    def rows(self) -> dict[str, list[int]]:
        """Each country's rows. A code is trusted before a name."""
        columns = [self.table.texts(name) for name in COUNTRY if name in self.table.columns]
        by_cells: dict[tuple[str, ...], list[int]] = {}
        for row, cells in enumerate(zip(*columns, strict=True)):
            by_cells.setdefault(cells, []).append(row)
        rows: dict[str, list[int]] = {}
        for cells, found in by_cells.items():
            own = cells[0].upper() if "iso3" in self.table.columns else ""
            code = own if _CODE.fullmatch(own) else countries.code_in_row(cells)
            if code:
                rows[code] = sorted(rows.get(code, []) + found)
        return rows

    @functools.cached_property
    def names(self) -> dict[str, str]:
        texts = self.table.texts("country") if "country" in self.table.columns else None
        return {
            iso3: countries.name_of(iso3, texts[rows[0]] if texts else "")
            for iso3, rows in self.rows.items()
        }

    def rows_where(self, iso3: str, **wanted: Sequence[str]) -> list[int]:
        """A country's rows that have one of the wanted texts in each of these columns, of those
        that the table has."""
        rows = self.rows[iso3]
        for column, allowed in wanted.items():
            if column in self.table.columns:
                texts = self.table.texts(column, rows)
                rows = [row for row, t in zip(rows, texts, strict=True) if t.casefold() in allowed]
        return rows

    def figures(self, column: str, rows: Sequence[int]) -> np.ndarray:
        """A column's numbers, none of which may be negative. All are NaN if it is not there."""
        values = self.table.numbers(column, rows)
        if (values < 0).any():
            where = self.table.where(rows[int(np.nanargmin(values))], column)
            raise InputError(f"{where}: the figure is negative.")
        return values


def recognise(
    header: Header, path: str, label: str, digest: str, wanted: Collection[str]
) -> Source:
    """The table under a header. If it is of no use, an `UnknownTableError` says why."""
    columns = standardised(header.columns)
    _require_use(columns)
    kinds, sheet = kinds_of(columns), f", sheet {header.sheet}" if header.sheet else ""
    reshape = not kinds and layouts.needs_reshaping(columns)
    if not kinds and not reshape:
        listed = ", ".join([column[:30] for column in columns if column][:5])
        raise UnknownTableError(f"its columns ({listed}) are not those of a table that tbjax uses")
    file = PurePath(path)
    descriptions = [header.title, header.sheet, file.name, f"{file.parent.name} {file.name}"]
    named = layouts.measure_named(columns, descriptions) if reshape else None
    _require_wanted(kinds, wanted)
    if set(kinds).intersection(UN_KINDS):
        _require_both_sexes(columns, descriptions)
    keep = _wanted_rows(columns) if named or set(kinds) & {*UN_KINDS, "contacts"} else None
    table = Table.under(header, path + sheet, digest, keep)
    if not table.rows:
        raise UnusedTableError("it has no rows that tbjax uses")
    early = "e_new_mdr_pcnt" in table.columns and "e_rr_pct_new" not in table.columns
    notes = (_MDR_NOTE,) if early else ()
    whole = "e_pop_m04" in columns or (bool(kinds) and _IN_WHOLE_NUMBERS.issuperset(kinds))
    columns = standardised(table.columns)
    table = dataclasses.replace(table, columns=columns, notes=notes, whole_numbers=whole)
    if reshape:
        table = layouts.reshaped(table, named)
        kinds = kinds_of(table.columns)
        if not kinds:
            raise UnknownTableError("it has no indicator that tbjax uses")
        _require_wanted(kinds, wanted)
    return Source(table, kinds, label + sheet, label)


def _require_wanted(kinds: list[str], wanted: Collection[str]) -> None:
    if kinds and not set(kinds).intersection(wanted):
        raise UnusedTableError(f"a table of {KINDS[kinds[0]].label} is not needed here")


def _require_use(columns: list[str]) -> None:
    if not any(columns):
        raise UnknownTableError("it is empty")
    for mark, reason in UNUSED.items():
        if mark in columns:
            raise UnusedTableError(reason)
    if not set(columns).intersection(COUNTRY):
        if {"output", "value"} <= set(columns):
            raise UnknownTableError("it is a table of targets, which `calibrate --targets` takes")
        raise UnknownTableError("it has no column for the country, such as iso3")


def _require_both_sexes(columns: list[str], descriptions: list[str]) -> None:
    """Refuse a table that only looks like the UN's population or life table of both sexes."""
    if {"sex", "cbr", "poptotal", "popmale", "e_pop_m04"} & set(columns):
        return
    words = re.sub("[^a-z]+", " ", " ".join(descriptions[:3]).casefold())
    for other in _OTHER_UN_TABLE.findall(words.replace("fertility variant", "")):
        of_one_sex = other in ("male", "female") and "both sexes" not in words
        of_another_measure = other not in ("male", "female") and "mx" not in columns
        if of_one_sex or of_another_measure:
            raise UnusedTableError(
                f"its title or name says {other!r}, and only the population and the death rates "
                "of both sexes together are used"
            )


def _wanted_rows(columns: list[str]) -> RowFilter | None:
    """A filter that keeps the UN's files of millions of rows within the limits, and in memory."""
    tests = [(columns.index(c), wanted) for c, wanted in _WANTED_ROWS.items() if c in columns]
    places = [columns.index(name) for name in COUNTRY if name in columns]
    is_long = {"age", "year"} <= set(columns) and not any(map(middle_of, columns))
    needed = [not is_long or name in _NEEDED_BY_AGE for name in columns]

    def keep(cells: list[Cell]) -> list[Cell]:
        if not all(i < len(cells) and as_text(cells[i]).casefold() in ok for i, ok in tests):
            return []
        if not is_long or len(cells) != len(needed):
            return cells
        if not _is_country(tuple(cells[i] for i in places)):
            return []
        return [cell if wanted else "" for cell, wanted in zip(cells, needed, strict=True)]

    return keep if tests else None


@functools.lru_cache(maxsize=4096)
def _is_country(cells: tuple[Cell, ...]) -> bool:
    texts = [as_text(cell) for cell in cells]
    return bool(_CODE.fullmatch(texts[0].upper()) or countries.code_in_row(texts))
