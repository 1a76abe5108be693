"""Transmission, and the natural history of infection and disease."""

from typing import NamedTuple

from tbjax import Flow, Named
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import State
from tbjax.models._national import hiv
from tbjax.models._national.states import AGE, STRAIN, States

_SOURCE = AGE.alias("source")  # The age of the person who infects.
_HELD = STRAIN.alias("held")  # The strain that a person carried before reinfection.
FALLING_ILL = ("symptom_onset", "relapse")  # The flows that are incidence.
RECOVERY_YEARS = 2.0  # How long after a cure the risk of relapse stays high.


def confirmable(p: Values) -> Value:
    """The share of the people in each state of disease whose sputum would show it."""
    return p.confirmable_share * p.sputum_factor


def force_of_infection(s: States, y: State, p: Values) -> Value:
    """By age and strain: daily contacts with each band, times the share of it that infects."""
    with_hiv = hiv.effects(s, p).infectiousness
    # Only those with bacteria in their sputum transmit. The rate is that of the average patient.
    untreated = with_hiv * confirmable(p) / p.confirmable_share
    infectious = {
        s.asymptomatic: untreated * p.asymptomatic_infectiousness,
        s.symptomatic: untreated,
        s.first_line.at(strain="resistant"): with_hiv * p.failing_infectiousness,
    }
    by_age = AGE.of(0, p.school_age_infectiousness, 1, 1, 1)
    share = by_age * y.sum(infectious, by=[AGE, STRAIN]) / y.sum(by=AGE)
    met = (Named(p.data["contacts"], AGE, _SOURCE) * share.at(age=_SOURCE)).sum(_SOURCE)
    fitness = STRAIN.of(1, p.resistant_fitness)
    exposure = AGE.of(
        p.child_exposure_ratio, p.child_exposure_ratio, 1, 1, p.old_age_exposure_ratio
    )
    at_home = p.transmission_rate * p.transmission_factor * fitness * exposure * met
    if not s.options.imported:
        return at_home
    strains = STRAIN.of(1 - p.imported_resistant_share, p.imported_resistant_share)
    return at_home + p.imported_infection_rate * AGE.of(0, 0, 1, 0.5, 0) * strains


class Progression(NamedTuple):
    """The yearly rates at which people without HIV get asymptomatic disease, by age."""

    early: Value
    late: Value


def progression(p: Values) -> Progression:
    """Cohort studies count those who fall ill. More than those get disease, and some recover."""
    scale = p.progression_factor / p.progressing_share
    adults = AGE.of(1, 1, 1, p.middle_age_risk_ratio, p.old_age_risk_ratio)
    children = AGE.of(p.infant_risk_ratio, p.school_age_risk_ratio, 1, 1, 1)
    early = p.stabilisation_rate * p.early_risk / (1 - p.early_risk)
    return Progression(scale * early * adults * children, scale * p.reactivation_rate * adults)


class Untreated(NamedTuple):
    """The yearly rates at which symptomatic disease ends where there is no care at all."""

    death: Value
    self_cure: Value


def untreated(s: States, p: Values) -> Untreated:
    with_hiv, adults = hiv.effects(s, p), p.untreated_fatality
    fatality = AGE.of(p.infant_fatality, p.school_age_fatality, adults, adults, adults)
    odds = fatality / (1 - fatality) * with_hiv.fatality_odds
    ends = with_hiv.pace / p.untreated_duration
    return Untreated(ends * odds / (1 + odds), ends / (1 + odds))


def chance(s: States, p: Values) -> Value:
    """The year's own factor on falling ill. It is no part of natural history."""
    return p.yearly_onset if s.options.yearly else 1.0


def flows(s: States, p: Values) -> list[Flow]:
    with_hiv, rates = hiv.effects(s, p), progression(p)
    reinfection = 1 - p.protection * with_hiv.protection
    # A year's chance moves more people into and out of asymptomatic disease alike.
    luck = chance(s, p)
    early = luck * p.prevention * with_hiv.early_progression * rates.early
    late = luck * p.prevention * with_hiv.reactivation * rates.late
    onset = luck * with_hiv.pace * p.symptom_onset_rate
    regression = onset * (1 - p.progressing_share) / p.progressing_share
    relapse = luck * p.relapse_risk / RECOVERY_YEARS
    return [
        Flow("infection", s.uninfected, s.recent, force="infection"),
        Flow("reinfection", s.remote.at(strain=_HELD), s.recent, reinfection, "infection"),
        Flow("reinfection", s.cleared, s.recent, reinfection, "infection"),
        Flow("stabilisation", s.recent, s.remote, p.stabilisation_rate),
        Flow("clearance", s.remote, s.cleared, p.clearance_rate),
        Flow("early_progression", s.recent, s.asymptomatic, early),
        Flow("reactivation", s.remote, s.asymptomatic, late),
        Flow("regression", s.asymptomatic, s.remote, regression),
        Flow("symptom_onset", s.asymptomatic, s.symptomatic.at(history="new"), onset),
        Flow("self_cure", s.symptomatic, s.recovering, untreated(s, p).self_cure),
        Flow("relapse", s.recovering, s.symptomatic.at(history="previous"), relapse),
        Flow("recovery", s.recovering, s.remote, (1 - p.relapse_risk) / RECOVERY_YEARS),
    ]
