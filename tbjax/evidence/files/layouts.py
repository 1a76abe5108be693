"""Tables of other shapes, turned into that of WHO's downloads: a row for each country and year.

The Global Health Observatory and data.who.int have a row for each indicator too. The World Bank
and UNAIDS have a column for each year. Some files say what they measure only in their name.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from tbjax.evidence import countries
from tbjax.evidence.files.columns import FIGURES, INDICATOR, bound_of, standard_name, year_of
from tbjax.evidence.sources.breakdowns import is_breakdown
from tbjax.evidence.sources.kinds import ENDS, TableKind
from tbjax.evidence.sources.source import COUNTRY
from tbjax.evidence.sources.un import middle_of
from tbjax.evidence.sources.wording import some_of
from tbjax.tables.reading import numbers
from tbjax.tables.reading.decoding import Cell, UnknownTableError, as_text
from tbjax.tables.reading.headers import column_key
from tbjax.tables.reading.tables import InputTable

_WITH_RANGE = re.compile(r"([^\[]+)\[([^\]\u2013-]+)[\u2013-]([^\]]+)\].*")
_YEAR_IN_NAME = re.compile(r"(?<![0-9])(?:19|20|21)\d\d(?![0-9])")
# The positions of a figure and of its bounds, by their endings.
_Positions: TypeAlias = dict[str, int]


class _Figure(NamedTuple):
    line: int
    place: tuple[Cell, ...]  # The cells that name the country or a part of it, and then the year.
    cells: dict[str, Cell]


def needs_reshaping(columns: list[str]) -> bool:
    if "year" in columns:
        return any(name in columns for name in FIGURES[""])
    return any(year_of(column) or middle_of(column) for column in columns)


def names_indicators(columns: list[str]) -> bool:
    return bool(set(columns).intersection(INDICATOR))


def reshaped(
    table: InputTable, named: TableKind | None, is_declared: bool
) -> tuple[InputTable, list[str]]:
    """The table with a column for each measure, and those of its columns that were not read.

    Args:
        table: A table that `needs_reshaping`, or that is declared.
        named: What its figures are, if its rows do not say.
        is_declared: Whether the user said so, and not merely its name.
    """
    place = [name for name in COUNTRY if name in table.columns]
    place += [name for name in table.columns if is_breakdown(name)]
    positions: dict[Cell | None, _Positions] = (
        {None: _in_rows(table, place)} if "year" in table.columns else _by_year(table)
    )
    measure = named.figure if named else None
    is_share = measure is not None and measure.endswith("_pct")
    if is_share and _has_counts(_figures(table, place, positions, measure)):
        if measure != "hiv_pct" or is_declared:
            raise UnknownTableError(f"it is said to have {measure}, but most figures are over 100")
        measure = "hiv_people"  # "Prevalence" also means the number of people.
    merged: dict[tuple[Cell, ...], _Figure] = {}
    for figure in _figures(table, place, positions, measure):
        earlier = merged.setdefault(figure.place, figure)
        if any(earlier.cells.get(name, cell) != cell for name, cell in figure.cells.items()):
            # A row of its own, to be named as a conflict if the country is wanted.
            merged[(*figure.place, figure.line)] = figure
        else:
            earlier.cells.update(figure.cells)
    if not merged:
        raise UnknownTableError(
            "it has no country's figures for an indicator that tbjax knows. If it has one "
            "indicator, say which with --data KIND=FILE"
        )
    measures = sorted({name for figure in merged.values() for name in figure.cells})
    rows = [[*f.place, *(f.cells.get(name, "") for name in measures)] for f in merged.values()]
    lines = [figure.line for figure in merged.values()]
    read = {index for ends in positions.values() for index in ends.values()}
    unread = [column for index, column in enumerate(table.columns) if index not in read]
    columns = [*place, "year", *measures]
    return dataclasses.replace(table, columns=columns, rows=rows, lines=lines), unread


def _by_year(table: InputTable) -> dict[Cell | None, _Positions]:
    """Columns such as 2019 or 1950-1955, with those such as 2019_lower."""
    positions: dict[Cell | None, _Positions] = {}
    for index, column in enumerate(table.columns):
        if middle_of(column):
            positions.setdefault(column, {"": index})
        elif year := year_of(column):
            positions.setdefault(float(year), {"": index})
    for index, column in enumerate(table.columns):
        in_name = _YEAR_IN_NAME.search(column)
        if in_name and bound_of(column) and float(in_name[0]) in positions:
            positions[float(in_name[0])].setdefault(bound_of(column), index)
    return positions


def _in_rows(table: InputTable, place: list[str]) -> _Positions:
    """The columns of a table that has a row for each year."""
    positions = {}
    for end, names in FIGURES.items():
        if known := [name for name in names if name in table.columns]:
            positions[end] = table.columns.index(known[0])
    if "" in positions:
        return positions
    # The user has said what the table measures, so its only column of figures is that.
    others = [column for column in table.columns if column not in (*place, "year")]
    with_figures = [c for c in others if any(map(_starts_with_figure, table.texts(c)))]
    central = [column for column in with_figures if not bound_of(column)]
    if len(central) != 1:
        found = f"several ({some_of(central)})" if central else "none"
        raise UnknownTableError(f"it needs one column of figures, and has {found}. Name it value")
    return {bound_of(column): table.columns.index(column) for column in with_figures}


def _starts_with_figure(text: str) -> bool:
    return numbers.looks_numeric(text.partition("[")[0])


def _figures(
    table: InputTable, place: list[str], positions: dict[Cell | None, _Positions], named: str | None
) -> Iterator[_Figure]:
    """`positions` has the columns of each year, or under `None` those of each row's own year."""
    at = table.columns.index
    indicators = [at(name) for name in INDICATOR if name in table.columns]
    places, codes = [at(name) for name in place], [at(name) for name in place if name in COUNTRY]
    for line, row in zip(table.lines, table.rows, strict=True):
        measure = _measure_in([row[index] for index in indicators]) or named
        if measure is None or (named and not measure.startswith(named)):
            continue
        # Regions and income groups have codes like those of countries.
        if countries.code_in_row(as_text(row[index]) for index in codes) is None:
            continue
        for year, ends in positions.items():
            cells = {end: row[index] for end, index in ends.items()}
            if parts := _WITH_RANGE.fullmatch(as_text(cells[""])):
                cells = dict(zip(ENDS, parts.groups(), strict=True))
            if _is_given(cells[""]):
                known = {measure + end: c if _is_given(c) else "" for end, c in cells.items()}
                when = row[at("year")] if year is None else year
                yield _Figure(line, (*(row[index] for index in places), when), known)


def _is_given(cell: Cell) -> bool:
    """UNAIDS writes "<100" and ">98" where it will not give a figure."""
    text = as_text(cell).casefold()
    return text not in numbers.MISSING and not text.startswith(("<", ">"))


def empty_limits(table: InputTable) -> None:
    """Make missing figures of the limits, such as "<100", in a table that needs no reshaping."""
    for row in table.rows:
        row[:] = ["" if as_text(cell).startswith(("<", ">")) else cell for cell in row]


def _measure_in(labels: list[Cell]) -> str | None:
    for key in map(column_key, labels):
        if name := standard_name(key):
            return name
        if key.startswith(("tb_e_", "tb_c_")):  # The Observatory's code for one of WHO's columns.
            return key.removeprefix("tb_")
    return None


def _has_counts(figures: Iterator[_Figure]) -> bool:
    """Whether most figures are over 100. A few would be mistakes, and are refused when read."""
    over = []
    for figure in figures:
        with contextlib.suppress(ValueError):
            over.append(numbers.parse(next(iter(figure.cells.values())), lambda _: ".") > 100)
    return sum(over) > len(over) / 2
