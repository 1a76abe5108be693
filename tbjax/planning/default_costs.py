"""Unit costs and thresholds for a country that gives none, and how far each was carried.

The figures are those of PACE-TB (Horton et al. 2025; github.com/lshtm-tbmg/PACE-TB), in US$ of
2023. Brazil's costs, and that of food, are rounded from the draws in its `costs.csv`; the
thresholds are its `cethresh.csv`; the other costs of India and South Africa are second-hand.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from tbjax.planning.incomes import GDP_A_HEAD
from tbjax.tables.targets import Targets


class Item(NamedTuple):
    """Something that is paid for by the unit."""

    unit: str
    counts: Mapping[str, int]  # The model's outputs that add up to its number, with their signs.
    local: float  # The share of its cost that follows local wages and prices. A stand-in.


ITEMS = {
    "xray_screening": Item("an adult screened by X-ray, with outreach", {"xrays": 1}, 0.5),
    "other_screening": Item(
        "an adult screened without an X-ray, before any test",
        {"people_screened": 1, "xrays": -1},
        0.75,
    ),
    "screening_test": Item("an Xpert test in screening", {"screening_tests": 1}, 0.25),
    "molecular_test": Item(
        "a rapid molecular test in routine care", {"routine_molecular_tests": 1}, 0.25
    ),
    "contact": Item("a household contact examined", {"contacts_examined": 1}, 0.75),
    "preventive_course": Item(
        "a course of preventive therapy",
        {"contact_therapy_courses": 1, "hiv_therapy_courses": 1},
        0.5,
    ),
    "food": Item("six months of food for a contact", {"contacts_given_food": 1}, 0.5),
    "vaccination": Item("two doses of vaccine, with delivery", {"people_vaccinated": 1}, 0.25),
    "first_line": Item("a course of first-line treatment", {"first_line_starts": 1}, 0.75),
    "long_regimen": Item("a long course for resistant TB", {"long_regimen_starts": 1}, 0.5),
    "short_regimen": Item("a six-month course for resistant TB", {"short_regimen_starts": 1}, 0.5),
}


class UnitCost(NamedTuple):
    """A row of `costs.csv`."""

    item: str
    cost: float  # The median, in US$.
    factor: float  # With 95% probability, the cost is within this factor of its median.
    carried: str  # One of `CARRIED`.
    source: str


class Threshold(NamedTuple):
    """The most that is worth paying to avert a DALY, in US$, with a range for that judgement."""

    value: float
    low: float
    high: float
    source: str


OWN, NEAR, FAR, ASSUMED, YOURS = "this country", "near", "far", "stand-in", "yours"
CARRIED = {
    YOURS: "your own figure",
    OWN: "published for this country",
    NEAR: "carried from a country with a similar income",
    FAR: "carried from a country whose income is very different, or not comparable",
    ASSUMED: "an assumption",
}

_COUNTRIES = {"IND": "India", "ZAF": "South Africa", "BRA": "Brazil"}
_DONORS = ("IND", "ZAF")  # Brazil's long regimen is too dear to stand for another country's.
# By item, in the order of _COUNTRIES.
_PUBLISHED = {
    "screening_test": (24, 17, 20),
    "molecular_test": (24, 17, 20),
    "contact": (32, 37, 25),
    "preventive_course": (35, 84, 23),
    "vaccination": (10.5, 10.5, 10.5),
    "first_line": (142, 227, 125),
    "long_regimen": (451, 543, 3500),
    "short_regimen": (417, 503, 400),
}
_XRAY = {"IND": (2.4, 41), "ZAF": (5.4, 41), "BRA": (5.4, 41)}  # PACE-TB's low and high cases.
_FOOD_A_MONTH, _MONTHS_OF_FOOD = 6, 6
_THRESHOLDS = {"IND": (413, 569), "ZAF": (2444, 3285), "BRA": (6968, 10735)}

_FACTOR = 1.5  # PACE-TB's costs are each give or take half.
# The further doubt from carrying a cost, or assuming it, as a factor. These are stand-ins.
_DOUBT = {OWN: 1.0, NEAR: 1.5, FAR: 2.5, ASSUMED: 2.0}
_SIMILAR = 2.0  # Incomes within this factor are similar.
# For a course of treatment: WHO's column of what the country pays for its drugs, and the range
# outside which that figure is taken to be a slip.
_DRUGS = {
    "first_line": ("first_line_drugs", 10, 2000),
    "long_regimen": ("second_line_drugs", 200, 50_000),
    "short_regimen": ("second_line_drugs", 200, 50_000),
}
# Where second-line drugs are dear, so are those of the short regimen: six months' worth of 15.
_SHORT_SHARE = 0.4


def _rounded(value: float, figures: int = 3) -> float:
    return float(f"{value:.{figures}g}")


def _donor(iso3: str) -> str:
    """The country whose costs stand for this one's: the nearest in income."""
    if iso3 in _COUNTRIES:
        return iso3
    if iso3 not in GDP_A_HEAD:
        return "IND"
    return min(_DONORS, key=lambda code: abs(math.log(GDP_A_HEAD[iso3] / GDP_A_HEAD[code])))


def _published(item: str, donor: str) -> tuple[str, UnitCost]:
    """The country that a cost was published for, and that cost."""
    source, (low, high) = f"PACE-TB, for {_COUNTRIES[donor]}", _XRAY[donor]
    if item == "xray_screening":
        source += f": from {low:g} to {high:g} US$"
        return donor, UnitCost(item, math.sqrt(low * high), math.sqrt(high / low), OWN, source)
    if item == "other_screening":
        source = f"taken to be the lowest cost of an X-ray in {source}"
        return donor, UnitCost(item, low, _FACTOR, ASSUMED, source)
    if item == "food":
        source = f"PACE-TB's {_FOOD_A_MONTH} US$ for India, taken to be the cost of one month"
        return "IND", UnitCost(item, _FOOD_A_MONTH * _MONTHS_OF_FOOD, _FACTOR, ASSUMED, source)
    cost = _PUBLISHED[item][list(_COUNTRIES).index(donor)]
    if item == "vaccination":
        return donor, UnitCost(item, cost, _FACTOR, ASSUMED, f"assumed in {source}")
    return donor, UnitCost(item, cost, _FACTOR, OWN, source)


def _reported_drugs(item: str, targets: Targets) -> float | None:
    table = targets.evidence.get("finance")
    if item not in _DRUGS or table is None:
        return None
    column, least, most = _DRUGS[item]
    figures = table.sort_values("year")[column]
    figures = figures[figures.between(least, most)]
    return float(figures.iloc[-1]) if len(figures) else None


def _carried(item: str, targets: Targets) -> UnitCost:
    iso3, local = targets.iso3, ITEMS[item].local
    origin, (_, cost, factor, carried, source) = _published(item, _donor(iso3))
    if origin != iso3:
        known = iso3 in GDP_A_HEAD
        ratio = GDP_A_HEAD[iso3] / GDP_A_HEAD[origin] if known else 1.0
        if carried == OWN:
            carried = NEAR if known and 1 / _SIMILAR <= ratio <= _SIMILAR else FAR
        source += (
            f"; {local:.0%} of it scaled by income, which is {ratio:.2g} times as high here"
            if known
            else "; not scaled, since this country's income is not known"
        )
        goods, drugs = cost * (1 - local), _reported_drugs(item, targets)
        share = _SHORT_SHARE if item == "short_regimen" else 1.0
        if drugs is not None and (share == 1 or share * drugs > goods):
            goods, part = share * drugs, "" if share == 1 else f"{share:.0%} of "
            source += f"; the rest is {part}the {drugs:,.0f} US$ for drugs that was reported to WHO"
        cost = cost * local * ratio + goods
    factor = math.exp(math.hypot(math.log(factor), math.log(_DOUBT[carried])))
    return UnitCost(item, _rounded(cost), _rounded(factor, 2), carried, source)


def default_costs(targets: Targets) -> list[UnitCost]:
    """A cost for each of `ITEMS`, for the country of these targets."""
    return [_carried(item, targets) for item in ITEMS]


def default_threshold(targets: Targets) -> Threshold:
    """What the country's health system would otherwise pay to avert a DALY."""
    iso3 = targets.iso3
    low: float
    high: float
    if iso3 in _THRESHOLDS:
        (low, high), source = _THRESHOLDS[iso3], f"PACE-TB's range for {_COUNTRIES[iso3]}"
    elif iso3 in GDP_A_HEAD:
        least, most = (
            _THRESHOLDS["IND"][0] / GDP_A_HEAD["IND"],
            _THRESHOLDS["ZAF"][1] / GDP_A_HEAD["ZAF"],
        )
        low, high = least * GDP_A_HEAD[iso3], most * GDP_A_HEAD[iso3]
        source = (
            f"a stand-in of {least:.0%} to {most:.0%} of income a head, which are the shares that "
            "PACE-TB's thresholds are of India's and South Africa's"
        )
    else:
        low, high = _THRESHOLDS["IND"]
        source = "a stand-in: PACE-TB's range for India, since this country's income is not known"
    middle = math.sqrt(low * high)
    return Threshold(_rounded(middle, 2), _rounded(low, 2), _rounded(high, 2), source)
