"""Reading one country from a library: which table each series is taken from."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax.evidence import quoted
from tbjax.evidence.sources.account import Account
from tbjax.evidence.sources.kinds import ENDS, TableKind
from tbjax.evidence.sources.library import YEARS_FOR_AN_ESSENTIAL, Library, handicap
from tbjax.evidence.sources.reported import Reported
from tbjax.evidence.sources.series import YEARS, Estimate, missing
from tbjax.evidence.sources.source import Source
from tbjax.evidence.sources.wording import in_words

# Rounding can leave an estimate a little outside its bounds. A misread leaves it this far.
_MISREAD_FACTOR = 1.5
# A report stands in for a newer one only if it is at most this many years older.
STAND_IN_YEARS = 3

# Why a table's series cannot be what it is said to be, or "" if it can.
ScaleCheck: TypeAlias = Callable[[Source, np.ndarray], str]
Result = TypeVar("Result")


class EvidenceTable(NamedTuple):
    """A table of `Targets.evidence`.

    Attributes:
        name: Its name there.
        columns: Its columns, with spaces between them.
        words: What it holds.
        kinds: The kinds of published table that give it. A user who lacks it is sent to the first.
        read: Reads it from the files, and returns `None` if they have nothing.
        publication: The source of the embedded figures that stand in for the files, if any do.
        from_quoted: Makes it for a country's code, if `quoted` does not hold it as it is.
    """

    name: str
    columns: str
    words: str
    kinds: tuple[TableKind, ...]
    read: Callable[[CountryReader], pd.DataFrame | None]
    publication: str = ""
    from_quoted: Callable[[str], pd.DataFrame | None] | None = None


def once(read: Callable[[CountryReader], Result]) -> Callable[[CountryReader], Result]:
    """For what several tables need: it is read, and enters the account, once for each country."""

    @functools.wraps(read)
    def remembered(reader: CountryReader) -> Result:
        if read not in reader.memory:
            reader.memory[read] = read(reader)
        return cast(Result, reader.memory[read])

    return remembered


class CountryReader:
    """Reads one country's figures. Its `account` remembers which table gave what."""

    def __init__(self, library: Library, iso3: str, name: str) -> None:
        self.library, self.iso3, self.name = library, iso3, name
        self.notes: list[str] = []  # What the user must know of how the figures were taken.
        self.account = Account(library, iso3, name)
        self.memory: dict[object, object] = {}
        # What an older report gave for a newer, by the two and whether the newer withheld it.
        self._older: dict[tuple[Source, Source, bool], list[str]] = {}

    def all_of(self, kind: TableKind) -> list[Source]:
        """Each table of a kind that has the whole country, in the order they were given in."""
        return [source for source in self.library.of_kind(kind.name) if source.rows_of(self.iso3)]

    def ranked(self, kind: TableKind) -> list[Source]:
        """The same, with the best first."""
        return [source for source in self.library.ranked(kind.name) if source.rows_of(self.iso3)]

    def reported(self, kind: TableKind) -> Reported:
        """The country's own reports, in all tables of a kind."""
        if kind not in self.memory:
            self.memory[kind] = Reported(self.ranked(kind), self.iso3, self.account)
        return cast(Reported, self.memory[kind])

    def evidence(self, table: EvidenceTable) -> pd.DataFrame | None:
        """A table of evidence, from the files or else from the embedded figures."""
        if table.name not in self.memory:
            found = table.read(self)
            self.memory[table.name] = self._quoted(table) if found is None else found
        return cast("pd.DataFrame | None", self.memory[table.name])

    def _quoted(self, table: EvidenceTable) -> pd.DataFrame | None:
        if not table.publication:
            return None
        make = table.from_quoted or functools.partial(quoted.rows, table.name)
        found = make(self.iso3)
        if found is None or found.empty:
            return None
        self.account.quote(table.publication, table.words)
        return found

    def report_for(
        self,
        kind: TableKind,
        what: str,
        series_in: Callable[[Source], np.ndarray | None],
        check: ScaleCheck | None = None,
    ) -> Source | None:
        """The one report from which a whole series of estimates is taken.

        Reports are never spliced, since each revises every year. The newest is used, unless it
        withholds the series or is an extract; then one that is not much older stands in.

        Args:
            kind: The kind of table.
            what: The series in words.
            series_in: The series in a table, or `None` if the table has no place for it.
            check: A check of its scale. A table that fails it is passed over.
        """
        years: dict[Source, np.ndarray] = {}
        newest = None
        for source in self.ranked(kind):
            if newest and source.last_years[kind.name] < newest - STAND_IN_YEARS:
                continue
            series = series_in(source)
            if series is not None and check and (problem := check(source, series)):
                self.account.remark(source, problem)
                self.notes.append(f"{source.label} is not used for {what}: {problem}.")
                continue
            newest = newest or source.last_years[kind.name]
            if series is not None:
                years[source] = YEARS[~np.isnan(series)]
        longest = max(map(len, years.values()), default=0)
        if not longest:
            return None

        def worth(source: Source) -> float:
            is_short = len(years[source]) < longest / 2
            last = int(years[source][-1])
            return last - handicap(source, kind.name) - YEARS_FOR_AN_ESSENTIAL * is_short

        chosen = max((source for source in years if len(years[source])), key=worth)
        for source in years:
            if source.last_years[kind.name] > chosen.last_years[kind.name]:
                self._older.setdefault((source, chosen, not len(years[source])), []).append(what)
        self.account.preferred.setdefault(kind.name, chosen)
        return chosen

    def report_with(
        self, kind: TableKind, column: str, what: str, check: ScaleCheck | None = None
    ) -> Source | None:
        """`report_for` a series that is one column."""

        def series_in(source: Source) -> np.ndarray | None:
            return source.series(column, self.iso3) if column in source.table.columns else None

        return self.report_for(kind, what, series_in, check)

    def estimate(
        self, kind: TableKind, column: str, what: str, check: ScaleCheck | None = None
    ) -> Estimate:
        """A column and its bounds from one report, which is credited as giving `what`."""
        return self.estimate_in(self.report_with(kind, column, what, check), column, what)

    def estimate_in(self, source: Source | None, column: str, what: str) -> Estimate:
        """A column and its bounds from this report."""
        if source is None:
            return Estimate.without_bounds(missing())
        found = Estimate(*(source.series(column + end, self.iso3) for end in ENDS))
        value, low, high = found
        if found.is_empty:
            return Estimate.without_bounds(value)
        wrong = (low > _MISREAD_FACTOR * value + 1) | (value > _MISREAD_FACTOR * high + 1)
        if wrong.any():
            raise InputError(
                f"{source.table.name}: the bounds of {column} for {self.iso3} in "
                f"{YEARS[wrong.argmax()]} do not enclose the estimate. Check the file's columns."
            )
        self.account.credit(source, what)
        bounded = ~np.isnan(value + low + high)
        own = [column + end for end in ENDS[1:] if column + end in source.table.columns]
        if own and not bounded.any():
            self.account.remark(source, f"{in_words(own)} gave nothing: no year has both bounds")
        return Estimate(value, np.where(bounded, low, np.nan), np.where(bounded, high, np.nan))

    def notes_on_older_reports(self) -> list[str]:
        """A note for each newer report that gave way to an older one."""
        notes = []
        for (newer, older, withheld), what in self._older.items():
            fault = "withholds" if withheld else "has fewer years or columns for"
            notes.append(
                f"{newer.label} {fault} these estimates of {self.name}: {in_words(what)}. Each is "
                f"taken whole from an earlier report, which ends in {older.years.max()}: "
                f"{older.label}."
            )
        return notes
