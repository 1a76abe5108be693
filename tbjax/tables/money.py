"""Unit prices, and what a DALY averted is worth."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import NamedTuple

from tbjax._errors import InputError, require_known

OWN, NEAR, FAR, ASSUMED, YOURS = "this country", "near", "far", "stand-in", "yours"
# How far a price was carried to the place that it is used for.
CARRIED = {
    YOURS: "your own figure",
    OWN: "published for this country",
    NEAR: "carried from a country with a similar income",
    FAR: "carried from a country whose income is very different, or not comparable",
    ASSUMED: "an assumption",
}
USUAL_FACTOR = 1.5  # For a price that comes without one.
_GREATEST_COST, _GREATEST_FACTOR = 1e9, 100


@dataclasses.dataclass(frozen=True)
class Price:
    """What one unit of something costs. It is a row of a plan's `costs.csv`.

    Args:
        item: The name by which a table of costs replaces it.
        unit: One unit in words, such as "a home visit".
        cost: The median cost of a unit, in US$.
        factor: With 95% probability, the cost is within this factor of its median.
        services: The units that one of each service takes, by the service's name. By default,
            one unit goes to the service that has the item's name.
        carried: How far to trust it: "stand-in", "yours", "this country", or "near" or "far" for
            another country's price.
        source: Where the figure comes from.

    Examples:
        >>> import tbjax
        >>> tbjax.Price("visits", "a home visit", 4.0).services
        {'visits': 1}
    """

    item: str
    unit: str
    cost: float
    _: dataclasses.KW_ONLY
    factor: float = USUAL_FACTOR
    services: Mapping[str, float] = dataclasses.field(default_factory=dict, hash=False)
    carried: str = ASSUMED
    source: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "services", dict(self.services or {self.item: 1}))
        require_known(self.carried, CARRIED, "value of `carried`", f"The price of {self.item}")
        if not isinstance(self.unit, str) or not self.unit:
            raise InputError(
                f"The price of {self.item} needs its unit in words. The order is "
                'Price(item, unit, cost), as in Price("visits", "a home visit", 4).'
            )
        for name, value in (("cost", self.cost), ("factor", self.factor)):
            if isinstance(value, bool) or not isinstance(value, numbers.Real):
                raise InputError(f"the {name} of {self.item} must be a number, not {value!r}.")
        if not 0 <= self.cost <= _GREATEST_COST:
            problem = "negative" if self.cost < 0 else "out of range"
            raise InputError(
                f"the cost of {self.item}, {self.cost:g}, is {problem}. Give the price of one "
                "unit in US$, 0 or more. Savings are worked out from the treatment that is avoided."
            )
        if not 1 <= self.factor <= _GREATEST_FACTOR:
            raise InputError(
                f"the factor of {self.item} is {self.factor:g}; it must be from 1 to "
                f"{_GREATEST_FACTOR}. 1 is a cost known exactly, and 2 one that may be half or "
                "double."
            )


class Threshold(NamedTuple):
    """The most that is worth paying to avert a DALY, in US$, with a range for that judgement."""

    value: float
    low: float
    high: float
    source: str
    stand_in: bool = False
