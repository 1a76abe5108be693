"""Published unit costs and thresholds, and how they are carried to a country that has none.

The figures are those of PACE-TB (Horton et al. 2025; github.com/lshtm-tbmg/PACE-TB), in US$ of
2023. Brazil's costs, and that of food, are rounded from the draws in its `costs.csv`; the
thresholds are its `cethresh.csv`; the other costs of India and South Africa are second-hand.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

from tbjax.evidence.incomes import GDP_A_HEAD
from tbjax.tables.money import ASSUMED, FAR, NEAR, OWN, Price, Threshold
from tbjax.tables.targets import Targets

PRICE_YEAR = 2023
COUNTRIES = {"IND": "India", "ZAF": "South Africa", "BRA": "Brazil"}
_DONORS = ("IND", "ZAF")  # Brazil's long regimen is too dear to stand for another country's.
_THRESHOLDS = {"IND": (413, 569), "ZAF": (2444, 3285), "BRA": (6968, 10735)}
_FACTOR = 1.5  # PACE-TB's costs are each give or take half.
# The further doubt from carrying a cost, or assuming it, as a factor. These are stand-ins.
_DOUBT = {OWN: 1.0, NEAR: 1.5, FAR: 2.5, ASSUMED: 2.0}
_SIMILAR = 2.0  # Incomes within this factor are similar.


class Published(NamedTuple):
    """A unit cost in the country that it was published for."""

    country: str
    cost: float
    source: str
    factor: float = _FACTOR
    carried: str = OWN  # Or ASSUMED, if it is not what was published.


class Drugs(NamedTuple):
    """Where to find what a country pays for the drugs of a course of treatment."""

    column: str  # Of WHO's table of finance.
    least: float  # Outside this range, a reported figure is taken to be a slip.
    most: float
    share: float = 1.0  # Of that figure, for a shorter course. Such a share never lowers a cost.


def donor(targets: Targets) -> str:
    """The country whose costs stand for this one's: the nearest in income."""
    iso3 = targets.iso3
    if iso3 in COUNTRIES:
        return iso3
    if iso3 not in GDP_A_HEAD:
        return "IND"
    return min(_DONORS, key=lambda code: abs(math.log(GDP_A_HEAD[iso3] / GDP_A_HEAD[code])))


def pace_tb(targets: Targets, india: float, south_africa: float, brazil: float) -> Published:
    """Of PACE-TB's costs in its three countries, the one that stands for these targets' place."""
    country = donor(targets)
    cost = {"IND": india, "ZAF": south_africa, "BRA": brazil}[country]
    return Published(country, cost, f"PACE-TB, for {COUNTRIES[country]}")


def local_price(
    item: str,
    unit: str,
    published: Published,
    targets: Targets,
    *,
    local: float,
    services: Mapping[str, float],
    drugs: Drugs | None = None,
) -> Price:
    """A published cost, carried to the place of the targets.

    The share `local` of it follows wages and prices there, and is a stand-in. The rest is goods at
    world prices, or else what the country reports that it pays for the `drugs`.
    """
    if published.country != targets.iso3:
        published = _carried(published, targets, local, drugs)
    _, cost, source, factor, carried = published
    # Independent doubts add as squares on a log scale.
    factor = math.exp(math.hypot(math.log(factor), math.log(_DOUBT[carried])))
    price = Price(item, unit, _rounded(cost), services=services, carried=carried, source=source)
    return dataclasses.replace(price, factor=_rounded(factor, 2))


def _carried(
    published: Published, targets: Targets, local: float, drugs: Drugs | None
) -> Published:
    country, cost, source, factor, carried = published
    if targets.iso3 in GDP_A_HEAD:
        ratio = GDP_A_HEAD[targets.iso3] / GDP_A_HEAD[country]
        distance = NEAR if 1 / _SIMILAR <= ratio <= _SIMILAR else FAR
        source += f"; {local:.0%} of it scaled by income, which is {ratio:.2g} times as high here"
    else:
        ratio, distance = 1.0, FAR
        source += "; not scaled, since this country's income is not known"
    if carried == OWN:
        carried = distance

    goods = cost * (1 - local)
    reported = None if drugs is None else _reported(drugs, targets)
    if drugs is not None and reported is not None:
        told = f"the {reported:,.0f} US$ for drugs that was reported to WHO"
        if drugs.share == 1:
            goods = reported
            source += f"; the rest is {told}"
        elif drugs.share * reported > goods:
            goods = drugs.share * reported
            source += f"; the rest is {drugs.share:.0%} of {told}"
    return Published(targets.iso3, cost * local * ratio + goods, source, factor, carried)


def _reported(drugs: Drugs, targets: Targets) -> float | None:
    table = targets.evidence.get("finance")
    if table is None:
        return None
    figures = table.sort_values("year")[drugs.column]
    figures = figures[figures.between(drugs.least, drugs.most)]
    return float(figures.iloc[-1]) if len(figures) else None


def _rounded(value: float, figures: int = 3) -> float:
    return float(f"{value:.{figures}g}")


def usual_threshold(targets: Targets) -> Threshold:
    """What the country's health system would otherwise pay to avert a DALY."""
    iso3 = targets.iso3
    low: float
    high: float
    if iso3 in _THRESHOLDS:
        low, high = _THRESHOLDS[iso3]
        source = f"PACE-TB's range for {COUNTRIES[iso3]}"
    elif iso3 in GDP_A_HEAD:
        least = _THRESHOLDS["IND"][0] / GDP_A_HEAD["IND"]
        most = _THRESHOLDS["ZAF"][1] / GDP_A_HEAD["ZAF"]
        low, high = least * GDP_A_HEAD[iso3], most * GDP_A_HEAD[iso3]
        source = (
            f"a stand-in of {least:.0%} to {most:.0%} of income a head, which are the shares that "
            "PACE-TB's thresholds are of India's and South Africa's"
        )
    else:
        low, high = _THRESHOLDS["IND"]
        source = "a stand-in: PACE-TB's range for India, since this country's income is not known"
    middle, low, high = (_rounded(each, 2) for each in (math.sqrt(low * high), low, high))
    return Threshold(middle, low, high, source, stand_in=iso3 not in _THRESHOLDS)
