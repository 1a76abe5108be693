"""The disability-adjusted life years (DALYs) lost with each death, episode and year of illness.

A death loses the years that the country's life table leaves at that age. Those who survive an
episode lose some health and some life afterwards, as Menzies et al. argue: Lifetime burden of
disease due to incident tuberculosis, Lancet Glob Health 2021;9:e1679-87.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.evidence.country import FIVE_YEAR_AGES, LIFE_TABLE_AGES, require
from tbjax.models._national.states import AGE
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
# The Global Burden of Disease study's weights, and that of Menzies et al., quoted second-hand.
ILL, ILL_WITH_HIV, AFTER_TB = 0.333, 0.41, 0.036
# These three are stand-ins. Patients recover steadily, from the full weight to none.
ON_TREATMENT = ILL / 2
MORTALITY_AFTER_TB = 1.14  # The factor on survivors' death rate.
HIV_DEATH_RATE = 0.02  # A year, on top of the life table's, for people with HIV.

_AGES = np.arange(FIVE_YEAR_AGES[-1] + 5)
_BAND = np.searchsorted([5, 15, 35, 65], _AGES, side="right")  # Each age's place in AGE.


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


def _by_single_age(table: pd.DataFrame, first_ages: tuple[int, ...], year: float) -> np.ndarray:
    groups = [np.interp(year, table["year"], table[f"age_{age}"]) for age in first_ages]
    return np.array(groups)[np.searchsorted(first_ages, _AGES, side="right") - 1]


def weights(targets: Targets, year: int, discount: float) -> dict[str, np.ndarray]:
    """For each of the model's burdens, the DALYs of each of `PARTS` for one unit in that year.

    Later years of life are discounted to that year. Within a band, deaths and episodes are taken
    to have the ages of the population.
    """
    rates = _by_single_age(require(targets, "life_table"), LIFE_TABLE_AGES, year + 0.5)
    rates = np.maximum(rates, np.finfo(float).eps)
    people = _by_single_age(require(targets, "population"), FIVE_YEAR_AGES, year) + 1

    def by_band(rates: np.ndarray) -> np.ndarray:
        left = remaining_years(rates, discount)
        return np.bincount(_BAND, people * left) / np.bincount(_BAND, people)

    def death_and_episode(extra: float) -> tuple[np.ndarray, np.ndarray]:
        full, after = by_band(rates + extra), by_band(rates * MORTALITY_AFTER_TB + extra)
        nothing = np.zeros_like(full)
        survivor = np.column_stack([nothing, nothing, AFTER_TB * after, full - after])
        # Every episode is counted as a survivor, so each death takes one away.
        return np.column_stack([full, nothing, nothing, nothing]) - survivor, survivor

    death, episode = death_and_episode(0.0)
    death_with_hiv, episode_with_hiv = death_and_episode(HIV_DEATH_RATE)
    illness = np.array([0.0, 1.0, 0.0, 0.0])
    # People with HIV are among everybody too, so their own outputs add only the difference.
    found = {
        "symptomatic_prevalence": ILL * illness,
        "symptomatic_prevalence_hiv": (ILL_WITH_HIV - ILL) * illness,
        "on_treatment": ON_TREATMENT * illness,
    }
    for index, band in enumerate(AGE.labels):
        found[f"mortality_age_{band}"] = death[index]
        found[f"incidence_age_{band}"] = episode[index]
        found[f"mortality_hiv_age_{band}"] = death_with_hiv[index] - death[index]
        found[f"incidence_hiv_age_{band}"] = episode_with_hiv[index] - episode[index]
    return found
