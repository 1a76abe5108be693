"""The disability-adjusted life years (DALYs) lost with each death, episode and year of illness.

A death loses the years that the country's life table leaves at that age. Those who survive an
episode lose some health and some life afterwards, as Menzies et al. argue: Lifetime burden of
disease due to incident tuberculosis, Lancet Glob Health 2021;9:e1679-87.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.core.programme.burden import EPISODES, ILLNESS, Burden
from tbjax.tables.targets import Targets


class Part(NamedTuple):
    """One way in which TB costs health."""

    meaning: str
    factor: float  # With 95% probability, its weight is within this factor of the one used.


# The factors of the second and third are those of the published weights. The last is a stand-in.
PARTS = {
    "deaths": Part("The years of life lost with a death", 1.0),
    "illness": Part("The disability of a year with TB", 1.42),
    "disability_after": Part("The disability of a year after TB", 2.6),
    "deaths_after": Part("The extra risk of death after TB", 2.5),
}
AFTER_TB = 0.036  # The weight of Menzies et al., quoted second-hand.
MORTALITY_AFTER_TB = 1.14  # The factor on survivors' death rate. It is a stand-in.

_AGES = np.arange(105)
# For a place without a life table: a steady risk, and one that doubles every eight years of age.
_STAND_IN_RATES = 0.003 + 5e-5 * 2 ** (_AGES / 8)


def remaining_years(death_rates: np.ndarray, discount: float) -> np.ndarray:
    """The discounted years left to someone in the middle of each year of age.

    The last of the `death_rates`, which are for single years, holds for ever.
    """
    rates = death_rates + math.log1p(discount)
    left = np.empty(rates.size + 1)
    left[-1] = 1 / rates[-1]
    for age in reversed(range(rates.size)):
        left[age] = -np.expm1(-rates[age]) / rates[age] + np.exp(-rates[age]) * left[age + 1]
    return (left[:-1] + left[1:]) / 2


def has_life_table(targets: Targets) -> bool:
    return {"life_table", "population"} <= targets.evidence.keys()


def stand_in_note() -> str:
    return (
        "The place has no life table, so a stand-in with a life expectancy of "
        f"{remaining_years(_STAND_IN_RATES, 0.0)[0]:.0f} years gives the years that a death loses."
    )


def _by_single_age(table: pd.DataFrame, year: float) -> np.ndarray:
    """From a table with a row for each year, and a column such as `age_5` for each group."""
    columns = table.filter(like="age_").columns
    first_ages = [int(column.removeprefix("age_")) for column in columns]
    groups = np.array([np.interp(year, table["year"], table[column]) for column in columns])
    return groups[np.searchsorted(first_ages, _AGES, side="right") - 1]


def _rates_and_people(targets: Targets, year: int) -> tuple[np.ndarray, np.ndarray]:
    """The death rate at each age, and the people of that age up to a common factor."""
    if not has_life_table(targets):
        return _STAND_IN_RATES, np.exp(-np.cumsum(_STAND_IN_RATES))
    rates = _by_single_age(targets.evidence["life_table"], year + 0.5)
    people = _by_single_age(targets.evidence["population"], year)
    # Neither may be zero: both are divided by.
    return np.maximum(rates, np.finfo(float).eps), people + 1


def _lost(burden: Burden, rates: np.ndarray, people: np.ndarray, discount: float) -> np.ndarray:
    """The DALYs of each of `PARTS` for one unit of a burden."""
    if burden.measure == ILLNESS:
        return np.array([0.0, burden.weight, 0.0, 0.0])
    youngest, too_old = burden.ages
    within = people * (youngest <= _AGES) * (too_old > _AGES)

    def years_left(rates: np.ndarray) -> float:
        left = remaining_years(rates + burden.death_rate, discount)
        return np.average(left, weights=within)

    full, after_tb = years_left(rates), years_left(rates * MORTALITY_AFTER_TB)
    survivor = np.array([0.0, 0.0, AFTER_TB * after_tb, full - after_tb])
    if burden.measure == EPISODES:
        return survivor
    # Every episode is counted as a survivor, so each death takes one away.
    return np.array([full, 0.0, 0.0, 0.0]) - survivor


def weights(
    burdens: Sequence[Burden], targets: Targets, year: int, discount: float
) -> dict[str, np.ndarray]:
    """For each burden, the DALYs of each of `PARTS` for one unit in that year.

    Later years of life are discounted to that year.
    """
    rates, people = _rates_and_people(targets, year)
    lost = {burden.name: _lost(burden, rates, people, discount) for burden in burdens}
    found = dict(lost)
    for burden in burdens:
        if burden.part_of is not None:  # These people are counted there too: add the difference.
            found[burden.name] = lost[burden.name] - lost[burden.part_of]
    return found
