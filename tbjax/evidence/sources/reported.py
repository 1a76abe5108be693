"""What a country itself reported, from all the tables of one kind."""

import numpy as np

from tbjax.evidence.sources.account import Account
from tbjax.evidence.sources.series import FIRST_YEAR, YEARS, added, is_empty, missing
from tbjax.evidence.sources.source import Source
from tbjax.evidence.sources.wording import spans


class Reported:
    """Columns as yearly series. One that no table has is a series without figures.

    Each year's report stands alone, unlike an estimate. So a year is read from the best table that
    has the column and a row for it, and a newer table that gives less loses nothing.
    """

    def __init__(self, best_first: list[Source], iso3: str, account: Account) -> None:
        self._sources, self._iso3, self._account = best_first, iso3, account
        self._used: dict[Source, None] = {}

    def __getitem__(self, column: str) -> np.ndarray:
        series, settled = missing(), np.zeros(YEARS.size, bool)
        for source in self._sources:
            own = source.series(column, self._iso3)
            if is_empty(own):
                continue
            if not is_empty(own[~settled]):
                self._used[source] = None
            series = np.where(settled, series, own)
            # An empty cell settles its year too: the newer table may have withdrawn a figure.
            settled[source.years_of(source.rows_of(self._iso3)) - FIRST_YEAR] = True
        return series

    def total(self, *columns: str) -> np.ndarray:
        return added(*(self[column] for column in columns))

    def up_to(self, column: str, most: np.ndarray | float, limit: str) -> np.ndarray:
        """A column without the figures that are over `most`, which `limit` puts in words."""
        series = self[column]
        return self.without(series, series > most, f"{column} is over {limit}")

    def without(self, series: np.ndarray, doubted: np.ndarray, why: str) -> np.ndarray:
        """A series without its figures in the `doubted` years, which the account then names."""
        years = YEARS[doubted & ~np.isnan(series)].tolist()
        if years:
            self.remark(f"{why} in {spans(years)}, and is taken as not reported")
        return np.where(doubted, np.nan, series)

    @property
    def used(self) -> list[Source]:
        """The tables that have given any figure so far, the best first."""
        return [source for source in self._sources if source in self._used]

    def credit(self, what: str) -> None:
        """Record that the columns read so far gave this."""
        if not self.used:
            return
        best, *others = self.used
        self._account.credit(best, what)
        for source in others:
            self._account.credit(source, f"figures only where {best.label} has a gap")
        for kind in best.kinds:
            self._account.preferred.setdefault(kind.name, best)

    def remark(self, clause: str) -> None:
        if self.used:
            self._account.remark(self.used[0], clause)
