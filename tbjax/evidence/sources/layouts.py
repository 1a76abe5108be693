"""Tables of other shapes, turned into that of WHO's downloads: a row for each country and year.

The Global Health Observatory and data.who.int have a row for each indicator too. The World Bank
and UNAIDS have a column for each year. Some files say what they measure only in their name.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

from tbjax.evidence import countries
from tbjax.evidence.sources.columns import (
    COUNTRY,
    FIGURES,
    INDICATOR,
    middle_of,
    standard_name,
    year_of,
)
from tbjax.tables.reading import numbers
from tbjax.tables.reading.decoding import Cell, as_text
from tbjax.tables.reading.headers import column_key
from tbjax.tables.reading.tables import Table, UnknownTableError

_WITH_RANGE = re.compile(r"([^\[]+)\[([^\]\u2013-]+)[\u2013-]([^\]]+)\].*")
_ENDS = ("", "_lo", "_hi")
# What a file's name or title must say for its figures to be taken as each measure.
_NAMED = {
    "art_pct": r"\bart\b|antiretroviral|\bartc\b",
    "hiv_new_infections": r"new (hiv )?infections",
    "hiv_people": r"living with hiv|\bplhiv\b",
    "hiv_pct": r"hiv.*prevalence|prevalence.*hiv|sh dyn aids zs",
    "underweight_pct": r"underweight",
    "cbr": r"crude birth rate|\bcbr\b",
}
_OF_A_SUBGROUP = re.compile(
    r"\b(child(ren)?|(fe)?males?|(wo)?men|young|pregnant|patients|workers|15 24|0 14)\b"
)


class _Figure(NamedTuple):
    line: int
    place: tuple[Cell, ...]  # The cells that name the country, and then the year.
    cells: dict[str, Cell]


def needs_reshaping(columns: list[str]) -> bool:
    if "year" in columns:
        return any(name in columns for name in FIGURES[""])
    return any(year_of(column) or middle_of(column) for column in columns)


def reshaped(table: Table, named: str | None) -> Table:
    """The table with a column for each measure. `named` is what `measure_named` found."""
    place = [name for name in COUNTRY if name in table.columns]
    if named and named.endswith("_pct") and _has_counts(_figures(table, place, named), named):
        if named != "hiv_pct":
            raise UnknownTableError(f"by its name it has {named}, but most figures are over 100")
        named = "hiv_people"  # "Prevalence" also means the number of people.
    merged: dict[tuple[Cell, ...], _Figure] = {}
    for figure in _figures(table, place, named):
        earlier = merged.setdefault(figure.place, figure)
        if any(earlier.cells.get(name, cell) != cell for name, cell in figure.cells.items()):
            # A row of its own, to be named as a conflict if the country is wanted.
            merged[(*figure.place, figure.line)] = figure
        else:
            earlier.cells.update(figure.cells)
    if not merged:
        raise UnknownTableError("it has no country's figures for an indicator that tbjax uses")
    measures = sorted({name for figure in merged.values() for name in figure.cells})
    rows = [[*f.place, *(f.cells.get(name, "") for name in measures)] for f in merged.values()]
    lines = [figure.line for figure in merged.values()]
    return dataclasses.replace(table, columns=[*place, "year", *measures], rows=rows, lines=lines)


def _figures(table: Table, place: list[str], named: str | None) -> Iterator[_Figure]:
    position = {name: index for index, name in reversed(list(enumerate(table.columns)))}
    indicators = [position[name] for name in INDICATOR if name in position]
    years: dict[Cell, int] = {name: i for name, i in position.items() if middle_of(name)}
    years |= {float(year): i for name, i in position.items() if (year := year_of(name))}
    ends = {
        end: next((position[name] for name in names if name in position), None)
        for end, names in FIGURES.items()
    }
    for line, row in zip(table.lines, table.rows, strict=True):
        measure = named or _measure_in([row[index] for index in indicators])
        country = tuple(row[position[name]] for name in place)
        # Regions and income groups have codes like those of countries.
        if measure is None or countries.code_in_row(map(as_text, country)) is None:
            continue
        if "year" in position:
            given = {row[position["year"]]: {e: row[i] for e, i in ends.items() if i is not None}}
        else:
            given = {year: {"": row[index]} for year, index in years.items()}
        for when, cells in given.items():
            if parts := _WITH_RANGE.fullmatch(as_text(cells[""])):
                cells = dict(zip(_ENDS, parts.groups(), strict=True))
            if _is_given(cells[""]):
                known = {measure + end: c if _is_given(c) else "" for end, c in cells.items()}
                yield _Figure(line, (*country, when), known)


def _is_given(cell: Cell) -> bool:
    """UNAIDS writes "<100" and ">98" where it will not give a figure."""
    text = as_text(cell).casefold()
    return text not in numbers.MISSING and not text.startswith(("<", ">"))


def _measure_in(labels: list[Cell]) -> str | None:
    for key in map(column_key, labels):
        if name := standard_name(key):
            return name
        if key.startswith(("tb_e_", "tb_c_")):  # The Observatory's code for one of WHO's columns.
            return key.removeprefix("tb_")
    return None


def measure_named(columns: list[str], descriptions: list[str]) -> str | None:
    """What a table of bare figures measures; `None` if its rows name their indicators.

    `descriptions` are its title, its sheet's name and its file's, the most telling first.
    """
    if set(columns).intersection(INDICATOR):
        return None
    for description in descriptions:
        words = re.sub("[^a-z0-9]+", " ", description.casefold())
        measure = next((name for name, says in _NAMED.items() if re.search(says, words)), None)
        if measure is None:
            continue
        if subgroup := _OF_A_SUBGROUP.search(words.replace("adults and children", "")):
            raise UnknownTableError(f"its name says {subgroup[0]!r}, and subgroups are not used")
        return measure
    raise UnknownTableError(
        "neither its columns nor its name say what it measures. Put hiv_prevalence, "
        "living_with_hiv, new_infections, art_coverage or underweight in the name of such a table"
    )


def _has_counts(figures: Iterator[_Figure], measure: str) -> bool:
    """Whether most figures are over 100. A few would be mistakes, and are refused when read."""
    over = []
    for figure in figures:
        with contextlib.suppress(ValueError):
            over.append(numbers.parse(figure.cells[measure], lambda _: ".") > 100)
    return sum(over) > len(over) / 2
