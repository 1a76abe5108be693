"""States, flows and outputs of Knight and colleagues' draft, completed from their program."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from tbjax.core.definition.axes import Axis, Named, Value
from tbjax.core.definition.compartments import Compartment
from tbjax.core.definition.flows import Flow
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import Moved, State, percent
from tbjax.tables.outputs import AGE_BANDS

AGES = np.arange(101)
AGE = Axis("age", [str(age) for age in AGES])
STRAIN = Axis("strain", ["susceptible", "resistant"])
HELD = STRAIN.alias("held")
HISTORY = Axis("history", ["new", "previous"])
PHASE = Axis("phase", ["1", "2", "3"])
BAND = Axis("band", AGE_BANDS)
_IN_BAND = (np.digitize(AGES, [5, 15, 25, 35, 45, 55, 65]) == np.arange(len(BAND))[:, None]) * 1.0
DS: dict[str, Any] = {"strain": "susceptible"}
DR: dict[str, Any] = {"strain": "resistant"}
NEW, PREVIOUS = {"history": "new"}, {"history": "previous"}
CHILD = Named((AGES < 15) * 1.0, AGE)

U = Compartment("U", AGE, meaning="uninfected", infected=False)
L = Compartment("L", STRAIN, HISTORY, AGE, meaning="latent, or cured")
A = Compartment("A", STRAIN, HISTORY, AGE, meaning="active")
T1 = Compartment("T1", STRAIN, HISTORY, AGE, meaning="on first-line treatment")
T2 = Compartment("T2", HISTORY, PHASE, AGE, labels=DR, meaning="on second-line treatment")
COMPARTMENTS = (U, L, A, T1, T2)


def demographic(p: Values, name: str) -> Value:
    """A table of the demography at this time: straight between its years, level outside them."""
    years = p.data[f"{name}_years"]
    distance = jnp.abs(jnp.clip(p.year, years[0], years[-1]) - years) / (years[1] - years[0])
    return jnp.maximum(1 - distance, 0) @ p.data[name]


def infectiousness(p: Values) -> Named:
    return CHILD * p.child_infectiousness + (1 - CHILD) * p.adult_infectiousness


def rapid_progression(p: Values) -> Named:
    odds = CHILD * p.child_progression_ratio + (1 - CHILD)
    return odds * p.rapid_progression / (1 + (odds - 1) * p.rapid_progression)


def forces(y: State, p: Values) -> dict[str, Value]:
    # The draft's equation 3 omits f; its text and the program have it.
    contacts = p.transmission_rate * STRAIN.of(1, p.resistant_fitness)
    return {
        "infection": contacts * y.sum({A: infectiousness(p)}, by=STRAIN) / y.total,
        "births": demographic(p, "birth_rate") * y.total,
    }


def _treatment(p: Values) -> list[Flow]:
    def ends(name: str, source: Compartment, destination: Compartment | None, share: Value) -> Flow:
        return Flow(name, source, destination, share, clock=0.5)

    def second_line(outcome: str, phase: str) -> Value:
        return p[f"second_line_{outcome}_{phase}"]

    survive, acquired = 1 - p.first_line_death, p.acquired_resistance
    fail, die = (
        PHASE.of(*(second_line(outcome, phase) for phase in PHASE.labels))
        for outcome in ("failure", "death")
    )
    cure = PHASE.of(
        second_line("cure", "1"), second_line("cure", "2"), (1 - fail - die).at(phase=3)
    )
    return [
        Flow("detection", A.at(**DS), T1.at(**DS), p.detection_rate),
        Flow("detection", A.at(**DR, **NEW), T1.at(**DR, **NEW), p.detection_rate),
        Flow("detection", A.at(**DR), T2.at(phase=1), p.resistant_detection_rate),
        ends("cure", T1.at(**DS), L.at(**DS, **PREVIOUS), survive * (1 - p.first_line_failure)),
        ends("failure", T1.at(**DS), A.at(**PREVIOUS), survive * p.first_line_failure * STRAIN.of(1 - acquired, acquired)),
        ends("failure", T1.at(**DR), A.at(**DR, **PREVIOUS), survive),
        ends("tb_death", T1, None, p.first_line_death),
        ends("failure", T2, A.at(**DR, **PREVIOUS), fail),
        ends("cure", T2, L.at(**DR, **PREVIOUS), cure),
        ends("tb_death", T2, None, die),
        ends("next_phase", T2, T2.at(phase=PHASE.next), (1 - fail - cure - die) * PHASE.of(1, 1, 0)),
    ]  # fmt: skip


def flows(p: Values) -> list[Flow]:
    progresses = STRAIN.of(1, p.resistant_progression_fitness)
    rapid, again = rapid_progression(p) * progresses, p.reinfection_susceptibility
    mortality = Named(demographic(p, "death_rate"), AGE)
    return [
        Flow("birth", None, U.at(age=0), force="births"),
        Flow("progression", U, A.at(**NEW), rapid, "infection"),
        Flow("infection", U, L.at(**NEW), 1 - rapid, "infection"),
        Flow("progression", L.at(strain=HELD), A, again * rapid, "infection"),
        Flow("takeover", L.at(strain=HELD), L, again * (1 - rapid) * Named(1 - np.eye(2), HELD, STRAIN), "infection"),
        Flow("progression", L, A, p.reactivation_rate * progresses),
        Flow("self_cure", A, L, p.self_cure_rate),
        Flow("preventive_therapy", L.at(**DS, **NEW), U, p.preventive_therapy_rate),
        *_treatment(p),
        Flow("tb_death", A, None, p.tb_death_rate),
        *(Flow("death", X, None, mortality) for X in COMPARTMENTS),
        # As a rate, ageing would spread a cohort of 65-year-olds over 8 years either way.
        *(Flow("ageing", X, X.at(age=AGE.next), clock=1.0, jump=True) for X in COMPARTMENTS),
    ]  # fmt: skip


def outputs(y: State, moved: Moved, p: Values) -> dict[str, Value]:
    def banded(by_age: Named) -> Named:
        return (by_age * Named(_IN_BAND, BAND, AGE)).sum(AGE)

    def resistant(**history: Any) -> Value:
        return percent(y.sum(A, **DR, **history), y.sum(A, **history))

    people = banded(y.sum(by=AGE))
    # Migrants are taken to be like residents, so they change the population's size and no share.
    migrated = jnp.exp(demographic(p, "migrated"))
    by_age = {
        "incidence": y.per_100k(banded(moved("progression", by=AGE))),
        "latent_pct": percent(banded(y.sum(L, by=AGE)), people),
        "latent_pct_resistant": percent(banded(y.sum(L, by=AGE, **DR)), people),
        "population": migrated * people,
    }
    return {
        "incidence": y.per_100k(moved("progression")),
        "mortality": y.per_100k(moved("tb_death")),
        "prevalence": y.per_100k(y.sum(A)),
        "notifications": y.per_100k(moved("detection")),
        "rr_incidence": y.per_100k(moved("progression", destination=DR) + moved("failure", source=DS, destination=DR)),
        "rr_pct_new": resistant(**NEW),
        "rr_pct_retreated": resistant(**PREVIOUS),
        "latent_pct": percent(y.sum(L), y.sum()),
        "latent_pct_susceptible": percent(y.sum(L, **DS), y.sum()),
        "latent_pct_resistant": percent(y.sum(L, **DR), y.sum()),
        "population": migrated * y.sum(),
        **{f"{name}_age": values for name, values in by_age.items()},
    }  # fmt: skip
