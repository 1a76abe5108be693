"""HIV and antiretroviral therapy (ART): who has them, and what they do to TB."""

from typing import NamedTuple

import jax.numpy as jnp

from tbjax import Flow
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import State
from tbjax.models._national.population import this_year
from tbjax.models._national.states import AGE, HIV, States


class Effects(NamedTuple):
    """Factors on the rates of people without HIV."""

    early_progression: Value = 1.0
    reactivation: Value = 1.0
    protection: Value = 1.0
    infectiousness: Value = 1.0
    pace: Value = 1.0
    fatality_odds: Value = 1.0
    detection: Value = 1.0
    late_diagnosis: Value = 1.0


def effects(s: States, p: Values) -> Effects:
    if not s.options.hiv:
        return Effects()

    def on_progression(ratio: Value) -> Value:
        return HIV.of(1.0, ratio, ratio * p.art_progression_ratio)

    def halved_by_art(ratio: Value) -> Value:
        """ART takes away half of the difference, on a log scale."""
        return HIV.of(1.0, ratio, jnp.sqrt(ratio))

    return Effects(
        early_progression=on_progression(p.hiv_early_ratio),
        reactivation=on_progression(p.hiv_reactivation_ratio),
        protection=HIV.of(1.0, 0.0, 1.0),
        infectiousness=HIV.of(1.0, p.hiv_infectiousness, p.hiv_infectiousness),
        pace=halved_by_art(p.hiv_pace_ratio),
        fatality_odds=HIV.of(1.0, p.hiv_fatality_odds_ratio, p.art_fatality_odds_ratio),
        detection=halved_by_art(p.hiv_detection_ratio),
        late_diagnosis=HIV.of(1.0, p.hiv_late_diagnosis_ratio, p.hiv_late_diagnosis_ratio),
    )


def flows(s: States, p: Values) -> list[Flow]:
    if not s.options.hiv:
        return []
    by_age = AGE.of(0, 0, 1, p.hiv_middle_age_ratio, 0)
    infection = p.hiv_infection_rate * this_year(p, "hiv_epidemic") * by_age
    moves = []
    for state in s.everybody:
        negative, untreated, on_art = (state.at(hiv=label) for label in HIV.labels)
        moves += [
            Flow("hiv_infection", negative, untreated, infection),
            Flow("art_start", untreated, on_art, p.art_start_rate),
            Flow("art_stop", on_art, untreated, p.art_stop_rate),
            Flow("hiv_death", untreated, None, p.hiv_death_rate),
            Flow("hiv_death", on_art, None, p.art_death_rate),
        ]
    return moves


def deaths(s: States, y: State, p: Values) -> Value:
    """Those in each band who die of HIV in a year, other than by TB."""
    if not s.options.hiv:
        return 0.0
    rates = {}
    for state in s.everybody:
        rates[state.at(hiv="untreated")] = p.hiv_death_rate
        rates[state.at(hiv="on_art")] = p.art_death_rate
    return y.sum(rates, by=AGE)
