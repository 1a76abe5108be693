"""From a projection's yearly services and burdens to money and DALYs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tbjax._errors import InputError, require_between
from tbjax._files import PathLike
from tbjax.core.definition.priors import Z95
from tbjax.core.programme.declaration import Programme
from tbjax.planning import dalys
from tbjax.planning.prices import declared_prices, with_own
from tbjax.projection.draws import normals
from tbjax.projection.status_quo import StatusQuo
from tbjax.tables.money import Price, Threshold
from tbjax.tables.targets import Targets

USUAL_DISCOUNT = 3.0  # Per cent a year.
_GREATEST_DISCOUNT = 20
# A share such as 0.03 is a slip for 3. Nobody discounts at a rate as low as this.
_LEAST_DISCOUNT = 0.21


def own_threshold(value: float) -> Threshold:
    require_between(value, 1, 10**7, "The threshold, in US$ for a DALY,")
    return Threshold(value, value, value, "your own figure")


class DrawnPrices(NamedTuple):
    """For each draw: each item's cost in US$, and the factor on each part of the DALYs."""

    items: Float[np.ndarray, "draws items"]
    parts: Float[np.ndarray, "draws parts"]


class Ledger(NamedTuple):
    """What one unit of each tallied output in each year adds to each account."""

    units: Float[np.ndarray, "names items"]  # Of the items that are paid for.
    dalys: Float[np.ndarray, "years names parts"]  # Discounted.
    discount: Float[np.ndarray, " years"]


class Worth(NamedTuple):
    """For each draw, what a scenario adds to the baseline's costs, and takes from its DALYs."""

    costs: Float[np.ndarray, "draws items"]  # Discounted US$. A saving is negative.
    yearly_cost: Float[np.ndarray, "draws years"]  # Not discounted.
    parts: Float[np.ndarray, "draws parts"]  # Discounted DALYs averted.

    @classmethod
    def of(
        cls, extra: Float[np.ndarray, "draws years names"], ledger: Ledger, prices: DrawnPrices
    ) -> "Worth":
        """The worth of these differences from the baseline's tallies."""
        spent = extra @ ledger.units * prices.items[:, None]
        lost = np.tensordot(extra, ledger.dalys, 2) * prices.parts
        return cls(ledger.discount @ spent, spent.sum(axis=-1), 0.0 - lost)

    @property
    def cost(self) -> np.ndarray:
        return self.costs.sum(axis=-1)

    @property
    def dalys_averted(self) -> np.ndarray:
        return self.parts.sum(axis=-1)

    def net_benefit(self, threshold: float) -> np.ndarray:
        """The DALYs averted, less those that the money would have averted elsewhere."""
        return self.dalys_averted - self.cost / threshold


@dataclasses.dataclass(frozen=True, eq=False)
class Valuation:
    """How a place's services and health are valued.

    Args:
        programme: The model's, which declares the services and burdens.
        targets: The place's targets, with its life table.
        costs: The price of each item.
        threshold: The most that is worth paying to avert a DALY.
        discount: The rate for costs and health alike, in per cent a year.
        base_year: The year to whose start they are discounted.
        notes: What a user should know about the file of costs.
    """

    programme: Programme
    targets: Targets
    costs: Sequence[Price]
    threshold: Threshold
    discount: float
    base_year: int
    notes: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        status_quo: StatusQuo,
        threshold: Threshold,
        costs: Mapping[str, float] | PathLike | None = None,
        discount: float | None = None,
    ) -> "Valuation":
        """The programme's prices for the place, with a user's `costs` in their place."""
        discount = USUAL_DISCOUNT if discount is None else discount
        require_between(discount, 0, _GREATEST_DISCOUNT, "The discount rate, in per cent,")
        if 0 < discount < _LEAST_DISCOUNT:
            raise InputError(f"The discount rate is {discount:g}. For 3% a year, write 3.")
        declared, targets = status_quo.programme, status_quo.targets
        prices, notes = with_own(declared_prices(declared, targets), costs)
        return cls(declared, targets, prices, threshold, discount, status_quo.usual_start, notes)

    def ledger(self, years: Sequence[int], names: Sequence[str]) -> Ledger:
        """The accounts for tallies of these years and outputs. Each falls in its year's middle."""
        rate, nothing = self.discount / 100, np.zeros(len(dalys.PARTS))
        units = [[price.services.get(name, 0) for price in self.costs] for name in names]
        discount = (1 + rate) ** (self.base_year - np.asarray(years, float) - 0.5)
        by_year = [
            dalys.weights(self.programme.burdens, self.targets, year, rate) for year in years
        ]
        lost = np.array([[weights.get(name, nothing) for name in names] for weights in by_year])
        return Ledger(np.array(units, float), lost * discount[:, None, None], discount)

    def prices(self, draws: int, seed: int) -> DrawnPrices:
        """Lognormal draws of the costs and of the DALYs' weights, which all scenarios share."""

        def factors(name: str, factor: float) -> np.ndarray:
            return np.exp(normals(f"price of {name}", draws, seed) * math.log(factor) / Z95)

        items = [cost.cost * factors(cost.item, cost.factor) for cost in self.costs]
        parts = [factors(name, part.factor) for name, part in dalys.PARTS.items()]
        return DrawnPrices(np.reshape(items, (len(items), draws)).T, np.column_stack(parts))

    def in_words(self) -> str:
        """How costs and health are counted, for the notes of a result."""
        discounting = "Neither costs nor DALYs are discounted"
        if self.discount:
            discounting = (
                f"Costs and DALYs are discounted to {self.base_year}, at {self.discount:g}% a year"
            )
        year = self.programme.price_year
        dollars = f"US$ of {year}" if year else "US$"
        words = (
            f"Costs are the health service's, in {dollars}, beyond today's "
            f"programme and net of savings. {discounting}. The threshold is "
            f"{self.threshold.value:,.0f} US$ for a DALY averted ({self.threshold.source})."
        )
        if not dalys.has_life_table(self.targets):
            words += f" {dalys.stand_in_note()}"
        return words
