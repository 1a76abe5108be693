"""Reading one country from a library, with an account of what each file gave."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax.evidence.sources.columns import looks_like_bound
from tbjax.evidence.sources.kinds import KINDS
from tbjax.evidence.sources.library import Library
from tbjax.evidence.sources.source import FIRST_YEAR, LAST_YEAR, Source

# Every yearly series has an entry for each of these, so that those of different files line up.
YEARS = np.arange(FIRST_YEAR, LAST_YEAR + 1)
# Rounding can leave an estimate a little outside its bounds. A misread leaves it this far.
_MISREAD_FACTOR = 1.5
# No country's incidence, mortality or notification rate has come near this many per 100,000.
_LARGEST_RATE = 10_000


def missing() -> np.ndarray:
    """A yearly series with no figure."""
    return np.full(YEARS.size, np.nan)


def added(*series: np.ndarray) -> np.ndarray:
    """The sum of whichever series have a figure in each year."""
    return np.where(np.isnan(series).all(axis=0), np.nan, np.nansum(series, axis=0))


def first_of(*series: np.ndarray) -> np.ndarray:
    """In each year, the figure of the first series that has one."""
    result = missing()
    for figures in series:
        result = np.where(np.isnan(result), figures, result)
    return result


def yearly_table(columns: list[str], series: list[np.ndarray]) -> pd.DataFrame | None:
    """The year and these series, in each year in which any has a figure; `None` if none has."""
    known = ~np.isnan(series).all(axis=0)
    if not known.any():
        return None
    return pd.DataFrame(dict(zip(columns, (s[known] for s in [YEARS, *series]), strict=True)))


class Estimate(NamedTuple):
    """Three yearly series."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def without_bounds(cls, value: np.ndarray) -> "Estimate":
        return cls(value, missing(), missing())

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.value).all())

    def rows(self, output: str) -> list["TargetRow"]:
        known = ~np.isnan(self.value)
        columns = (series[known].tolist() for series in (YEARS, *self))
        return [TargetRow(output, *row) for row in zip(*columns, strict=True)]


class TargetRow(NamedTuple):
    output: str
    year: int
    value: float
    low: float
    high: float


class Yearly:
    """A country's columns in one table, each as a yearly series. An absent one has no figures."""

    def __init__(self, source: Source | None, iso3: str, rows: list[int] | None = None) -> None:
        self.source, self.iso3 = source, iso3
        self.rows = source.rows[iso3] if source and rows is None else rows or []

    def __getitem__(self, column: str) -> np.ndarray:
        series = missing()
        if self.source is None or column not in self.source.table.columns:
            return series
        values, years = self.source.figures(column, self.rows), self.source.years[self.rows]
        _refuse_other_units(self.source, column, self.rows, values)
        series[years[::-1] - FIRST_YEAR] = values[::-1]
        kept = series[years - FIRST_YEAR]
        differs = (kept != values) & ~(np.isnan(kept) & np.isnan(values))
        if differs.any():
            again = int(differs.argmax())
            raise InputError(
                f"{self.source.table.where(self.rows[again])}: {self.iso3} has different figures "
                f"for {years[again]} in an earlier row. Keep one report in each file."
            )
        return series

    def total(self, *columns: str) -> np.ndarray:
        return added(*(self[column] for column in columns))


def _refuse_other_units(source: Source, column: str, rows: list[int], values: np.ndarray) -> None:
    if column.endswith("_100k"):
        largest, unit = _LARGEST_RATE, "a rate per 100,000"
    elif column.endswith(("_pct", "_pct_new", "_pct_ret")):
        largest, unit = 100, "a percentage"
    else:
        return
    if (values > largest).any():
        row = int(np.nanargmax(values))
        raise InputError(
            f"{source.table.where(rows[row], column)}: {values[row]:,.0f} cannot be {unit}. If it "
            "is a number of people, divide it by the population."
        )


class CountryReader:
    """Reads one country's figures, and remembers which table gave what."""

    def __init__(self, library: Library, iso3: str, name: str) -> None:
        self.library, self.iso3, self.name = library, iso3, name
        self.notes: list[str] = []  # What the user must know of how the figures were taken.
        self.chosen: dict[str, Source] = {}
        self._gave: dict[Source, list[str]] = {}
        self._remarks: dict[Source, list[str]] = {}
        self._quoted: dict[str, list[str]] = {}
        self._stand_ins: list[str] = []

    def all_of(self, kind: str) -> list[Source]:
        """Each table of a kind that lists the country, in the order in which they were given."""
        return [source for source in self.library.of_kind(kind) if self.iso3 in source.rows]

    def best(self, kind: str) -> Source | None:
        """The best table of a kind that lists the country. Reports are never spliced, since each
        revises the whole series."""
        if kind not in self.chosen:
            ranked = [source for source in self.library.ranked(kind) if self.iso3 in source.rows]
            if not ranked:
                return None
            self.chosen[kind] = ranked[0]
        return self.chosen[kind]

    def yearly(self, kind: str) -> Yearly:
        return Yearly(self.best(kind), self.iso3)

    def estimate(self, kind: str, column: str, output: str) -> Estimate:
        """A column and its bounds, which are credited as giving `output`."""
        columns = self.yearly(kind)
        value, low, high = columns[column], columns[f"{column}_lo"], columns[f"{column}_hi"]
        if columns.source is None or np.isnan(value).all():
            return Estimate.without_bounds(value)
        wrong = (low > _MISREAD_FACTOR * value + 1) | (value > _MISREAD_FACTOR * high + 1)
        if wrong.any():
            raise InputError(
                f"{columns.source.table.name}: the bounds of {column} for {self.iso3} in "
                f"{YEARS[wrong.argmax()]} do not enclose the estimate. Check the file's columns."
            )
        self.credit(columns.source, output)
        bounded = ~np.isnan(value + low + high)
        if not bounded.any():
            self._explain_lack_of_bounds(columns.source, column)
        return Estimate(value, np.where(bounded, low, np.nan), np.where(bounded, high, np.nan))

    def _explain_lack_of_bounds(self, source: Source, column: str) -> None:
        columns = source.table.columns
        own = [name for name in (f"{column}_lo", f"{column}_hi") if name in columns]
        strays = [c for c in columns if looks_like_bound(c) and c[:-3] not in columns]
        if own:
            self.remark(source, f"{' and '.join(own)} gave nothing: no year has both bounds")
        if strays and len(own) < 2:
            self.remark(
                source,
                f"{', '.join(strays)} gave nothing: the bounds of {column} must be named "
                f"{column}_lo and {column}_hi",
            )

    def credit(self, source: Source | None, *what: str) -> None:
        """Record that a table gave these things."""
        if source is not None and what:
            self._gave.setdefault(source, []).extend(what)

    def remark(self, source: Source, clause: str) -> None:
        """Record which part of a table gave nothing, and why."""
        self._remarks.setdefault(source, []).append(clause)

    def quote(self, publication: str, *what: str) -> None:
        """Record that embedded figures from a publication gave these things."""
        self._quoted.setdefault(publication, []).extend(what)

    def stand_in(self, sentence: str) -> None:
        """Record that a file is missing, and what takes its place if anything does."""
        self._stand_ins.append(sentence)

    @property
    def digests(self) -> dict[str, str]:
        """The SHA-256 digest of each file that gave something."""
        return {source.file: source.table.digest for source in self._gave if source.file}

    def account(self) -> tuple[str, ...]:
        """A sentence for each table: first those that gave something."""
        sources = sorted(self.library.sources, key=lambda source: source not in self._gave)
        sentences = [self._sentence(source) for source in sources]
        quoted = [
            f"Embedded figures from {publication} gave {in_words(what)}."
            for publication, what in self._quoted.items()
        ]
        return (*sentences, *self.library.passed_over, *quoted, *self._stand_ins)

    def _sentence(self, source: Source) -> str:
        remarks = list(dict.fromkeys(self._remarks.get(source, [])))
        if source in self._gave:
            gave = f"{source.label} gave {in_words(self._gave[source])}"
            return "; ".join([gave, *remarks]) + "."
        return f"{source.label} gave nothing: {'; '.join(remarks) or self._why_not(source)}."

    def _why_not(self, source: Source) -> str:
        if self.iso3 not in source.rows:
            return f"it does not list {self.name}"
        better = self.chosen.get(source.kinds[0], source)
        if better is not source:
            label = KINDS[source.kinds[0]].label
            return f"{better.label} is a newer or fuller table of {label}"
        return f"its rows for {self.name} have no figures that can be used"


def spans(years: Iterable[int]) -> str:
    """Years in words, with runs as "2019 to 2023"."""
    ordered = sorted(set(years))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return in_words(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)


def in_words(items: Iterable[object]) -> str:
    """A list such as "a, b and c", without repeats."""
    texts: Sequence[str] = list(dict.fromkeys(map(str, items)))
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))
