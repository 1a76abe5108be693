"""The tables of what each scenario takes, costs and averts."""

import math

import numpy as np
import pandas as pd

from tbjax.core.programme.declaration import services_of, totals_of
from tbjax.planning.dalys import PARTS
from tbjax.planning.valuation import Valuation, Worth
from tbjax.projection.files import BASELINE
from tbjax.projection.result import Projection
from tbjax.tables.money import Threshold
from tbjax.tables.statistics import Summary, summarise

_SAME_SIGN = 0.975  # The share of draws that must agree on harm or good, for a ratio to be given.


def cost_per_daly(worth: Worth) -> Summary:
    """The ratio in each draw, summed up. It is missing unless the effect on health has one sign.

    It is negative for a scenario that averts DALYs and saves money. For one that does harm and
    saves money, it is what is saved for each DALY lost.
    """
    averted = worth.dalys_averted
    for agreeing in (averted > 0, averted < 0):
        if agreeing.mean() >= _SAME_SIGN:
            return summarise(worth.cost[agreeing] / averted[agreeing])
    return Summary(math.nan, math.nan, math.nan)


def chance_worthwhile(worth: Worth, threshold: Threshold) -> Summary:
    """The per cent of draws with a net benefit, at the threshold and over the threshold's range."""
    if worth.cost.size == 1:
        return Summary(math.nan, math.nan, math.nan)
    chances = [100 * np.mean(worth.net_benefit(value) > 0) for value in threshold[:3]]
    return Summary(chances[0], min(chances), max(chances))


def quantities(worth: Worth, years: int, threshold: Threshold) -> dict[str, Summary]:
    """The rows of `economics.csv` for one scenario, which runs for that many `years`."""
    by_part = zip(PARTS, worth.parts.T, strict=True)
    return {
        "cost": summarise(worth.cost),
        "dalys_averted": summarise(worth.dalys_averted),
        "cost_per_daly": cost_per_daly(worth),
        "chance_worthwhile_pct": chance_worthwhile(worth, threshold),
        "net_benefit_dalys": summarise(worth.net_benefit(threshold.value)),
        "cost_per_year": summarise(worth.yearly_cost.sum(axis=-1) / years),
        "spending": summarise(np.maximum(worth.costs, 0).sum(axis=-1)),
        "savings": summarise(np.maximum(-worth.costs, 0).sum(axis=-1)),
        **{f"dalys_averted_{part}": summarise(values) for part, values in by_part},
    }


class Accounts:
    """A projection with interventions, valued.

    Attributes:
        ledger: The accounts for the projection's tallies.
        prices: The costs and weights of each of its draws.
        worth: What each scenario but the baseline costs and averts, in each draw.
    """

    def __init__(self, projection: Projection, valuation: Valuation) -> None:
        self.projection, self.valuation = projection, valuation
        self._tallies = tallies = projection.draws["tallies"]
        self.years = tallies["tally_year"].values
        self.ledger = valuation.ledger(self.years.tolist(), tallies["tally"].values.tolist())
        self.prices = valuation.prices(tallies.sizes["draw"], projection.meta["seed"])
        self.worth = {
            name: Worth.of(self._extra(name), self.ledger, self.prices)
            for name in projection.scenarios
            if name != BASELINE
        }

    def _extra(self, scenario: str) -> np.ndarray:
        counted = self.years >= self.projection.meta["since"][scenario]
        own, baseline = (self._tallies.sel(scenario=name).values for name in (scenario, BASELINE))
        return (own - baseline) * counted[:, None]

    def total(self, tallies: np.ndarray, measure: str) -> np.ndarray:
        """All deaths or all episodes, from an array whose last axis is that of the tallies."""
        names = self._tallies["tally"].values
        return tallies[..., np.isin(names, totals_of(self.valuation.programme, measure))].sum(-1)

    def economics(self) -> pd.DataFrame:
        """The table of `economics.csv`."""
        since, rows = self.projection.meta["since"], []
        for name, worth in self.worth.items():
            years = int(np.sum(self.years >= since[name]))
            for quantity, summary in quantities(worth, years, self.valuation.threshold).items():
                rows.append((name, quantity, *summary))
        return pd.DataFrame(rows, columns=["scenario", "quantity", *Summary._fields])

    def resources(self) -> pd.DataFrame:
        """The table of `resources.csv`: each year's services and cost, in all and as extras."""
        names = self._tallies["tally"].values.tolist()

        def yearly(scenario: str) -> dict[str, np.ndarray]:
            counts = self._tallies.sel(scenario=scenario).values
            spent = (counts @ self.ledger.units * self.prices.items[:, None]).sum(axis=-1)
            services = services_of(self.valuation.programme)
            return {name: counts[..., names.index(name)] for name in services} | {"cost": spent}

        baseline, frames = yearly(BASELINE), []
        for scenario in self.projection.scenarios:
            for resource, values in yearly(scenario).items():
                extra = summarise(values - baseline[resource])._asdict()
                columns = {"scenario": scenario, "resource": resource, "year": self.years}
                columns |= summarise(values)._asdict()
                frames.append(pd.DataFrame(columns | {f"extra_{k}": v for k, v in extra.items()}))
        return pd.concat(frames, ignore_index=True)
