"""Births, ageing, deaths and migration, which keep each age band at the size that the UN gives."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from tbjax import Compartment, Flow, Model, Named
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import State
from tbjax.models._national.states import AGE, CHILDREN, States

FIRST_YEAR, LAST_YEAR = 1970, 2100  # The yearly tables of `Model.data` have a row for each.
# A band that strays from the UN's size is brought back at this rate a year.
_CORRECTION_RATE = 0.5
# Net departures are split into departures and arrivals, smoothly over this range of yearly rates.
_TURNOVER = 0.002


def this_year(p: Values, table: str) -> Array:
    """The row of a yearly table: on a straight line between mid-years, and level beyond them."""
    rows = jnp.asarray(p.data[table])
    position = jnp.clip(p.year - (FIRST_YEAR + 0.5), 0, len(rows) - 1)
    before = jnp.minimum(jnp.floor(position), len(rows) - 2)
    index = before.astype(int)
    return rows[index] + (position - before) * (rows[index + 1] - rows[index])


def adults(p: Values) -> Array:
    """The UN's number of adults in `p.year`."""
    return this_year(p, "population")[len(CHILDREN) :].sum()


def people_in(model: Model, year: float) -> np.ndarray:
    """The UN's number of people in each band, outside a run."""
    table = np.asarray(model.data["population"])
    mid_years = FIRST_YEAR + 0.5 + np.arange(len(table))
    return np.array([np.interp(year, mid_years, band) for band in table.T])


def adults_in(model: Model, year: float) -> float:
    return float(people_in(model, year)[len(CHILDREN) :].sum())


def _settled(s: States) -> dict[str, Compartment]:
    """The states in which immigrants arrive, by the name of the force that brings them."""
    return {
        "arrivals_uninfected": s.uninfected,
        "arrivals_remote": s.remote.at(strain="susceptible"),
        "arrivals_cleared": s.cleared,
    }


def flows(s: States, p: Values) -> list[Flow]:
    ageing = Named(this_year(p, "ageing"), AGE)
    births = this_year(p, "births")
    moves = [Flow("birth", None, s.uninfected.at(age="0-4", **s.without_hiv), births)]
    moves += [
        Flow("arrival", None, state.at(**s.without_hiv), force=name)
        for name, state in _settled(s).items()
    ]
    for state in s.everybody:
        moves.append(Flow("death", state, None, force="departure"))
        moves.append(Flow("ageing", state, state.at(age=AGE.next), ageing))
    return moves


def forces(s: States, y: State, p: Values, modelled_deaths: Value) -> Mapping[str, Value]:
    """One net rate of death and migration for each band, which closes the gap to the UN's figures.

    The UN's deaths include those from TB and HIV, so the `modelled_deaths` of each band, in people
    a year, are taken off. Where the rate is negative, people arrive. They are infected as often as
    residents of their age, but neither recently infected nor ill.
    """
    people = y.sum(by=AGE)
    excess = 1 - Named(this_year(p, "population"), AGE) / people
    net = Named(this_year(p, "departure"), AGE) - modelled_deaths / people
    net = net + _CORRECTION_RATE * excess
    departure = (net + (net * net + _TURNOVER**2).map(jnp.sqrt)) / 2
    residents = {name: y.sum(state, by=AGE) for name, state in _settled(s).items()}
    arrivals = (departure - net) * people / sum(residents.values())
    return {"departure": departure} | {name: arrivals * n for name, n in residents.items()}


def start(s: States, p: Values) -> dict[Compartment, Value]:
    """The population of the first year, with a first guess at its TB: a heavy epidemic."""
    people = Named(p.data["population"][0], AGE)
    infected = AGE.of(0.05, 0.2, 0.45, 0.6, 0.6)
    susceptible = {"strain": "susceptible"} | s.without_hiv
    ill = 0.002
    untreated = people * ill
    return {
        s.uninfected.at(**s.without_hiv): people * (1 - infected),
        s.recent.at(**susceptible): people * 0.02,
        s.remote.at(**susceptible): people * 0.6 * (infected - 0.02 - 4 * ill),
        s.cleared.at(**s.without_hiv): people * 0.4 * (infected - 0.02 - 4 * ill),
        s.asymptomatic.at(**susceptible): untreated,
        s.symptomatic.at(**susceptible, history="new"): untreated * 0.9,
        s.symptomatic.at(**susceptible, history="previous"): untreated * 0.1,
        s.first_line.at(**susceptible): people * ill * 0.5,
        s.recovering.at(**susceptible): people * ill * 1.5,
    }
