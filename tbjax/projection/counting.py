"""From a model's rates to numbers of people: the outputs' units, and the population."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tbjax._errors import InputError, require_between
from tbjax.core.definition.model import Model
from tbjax.core.field.dynamics import Dynamics
from tbjax.tables.targets import Targets

# What a projection counts in each year, and the output that is its rate.
COUNTED = {"cases": "incidence", "deaths": "mortality", "rr_cases": "rr_incidence"}
PER_100K = 1e5
_GROWTH_YEARS = 5  # After its last known year, the population grows as it did over these.

_PERIODS = {"year": 1.0, "yr": 1.0, "annum": 1.0, "month": 12.0, "week": 365.25 / 7, "day": 365.25}
_NUMBERS = {"100k": 1e5, "thousand": 1e3, "million": 1e6, "person": 1.0, "capita": 1.0}
_UNIT = re.compile(
    r"(?P<what>people|persons|cases|deaths|episodes|%)?"
    r"(?: ?per (?P<among>100k|thousand|million|person|capita|[1-9][\d, ]*\d|1e\d)"
    r"(?: people| persons| population| person[- ]years?)?)?"
    rf"(?: (?:a|per|each) (?P<period>{'|'.join(_PERIODS)}))?"
)
# A rate per 100,000 weighs each person who moves by 100,000 over the population. Multipliers for
# under-reporting move that a little, and a share who die or are resistant lowers it far more.
_LEAST_WEIGHT = {"incidence": 2e4, "mortality": 2e2, "rr_incidence": 2e1}
_GREATEST_WEIGHT = 5e5
_LEAST_INCIDENCE = 0.05  # Per 100,000. A peak below this is more likely a rate for one person.


class Unit(NamedTuple):
    """A rate's unit: so many a year `among` so many people, or in all if that is None."""

    among: float | None = PER_100K
    per_year: float = 1.0  # The periods of the rate in a year.


def declared_unit(model: Model, output: str) -> Unit | None:
    """The unit that the model gives an output that is counted. One not understood is refused."""
    text = model.unit(output)
    if text is None:
        return None
    match = _UNIT.fullmatch(" ".join(text.lower().replace("/", " per ").split()))
    if match is None or not (match["what"] or match["among"]):
        raise InputError(
            f"{model.name} gives {output} the unit {text!r}, which cannot be turned into people. "
            "Make it a rate in the whole population, such as 'per 100,000 a year', or 'people a "
            "year'."
        )
    per_year = _PERIODS[match["period"] or "year"]
    if match["among"]:
        among = _NUMBERS.get(match["among"]) or float(re.sub("[, ]", "", match["among"]))
        return Unit(among, per_year)
    return Unit(100.0 if match["what"] == "%" else None, per_year)


def people_for_one(model: Model, output: str, people: np.ndarray) -> np.ndarray:
    """The people a year that one unit of a counted output stands for, in such a population."""
    among, per_year = declared_unit(model, output) or Unit()
    if among is None:
        return np.full_like(people, per_year, float)
    return per_year * people / among


@eqx.filter_jit
def _responses(model: Model, names: tuple[str, ...], people: np.ndarray) -> tuple[Array, Array]:
    """For each output: its factor if everything doubles, and its greatest weight on a flow."""
    dynamics = Dynamics(model, {k: jnp.array(v, float) for k, v in model.defaults.items()})
    y = jnp.full(model.layout.size, people / model.layout.size)
    flux = jnp.full(dynamics.network.source.size if model.flows else 1, 1e-3 * y[0])

    def outputs(y: Array, flux: Array) -> Array:
        found = dynamics.outputs(jnp.zeros(()), y, flux)
        return jnp.stack([found[name] for name in names])

    weights = jnp.abs(jax.jacrev(outputs, 1)(y, flux)).max(axis=1)
    return outputs(2 * y, 2 * flux) / outputs(y, flux), weights * people


def unit_problem(model: Model, peaks: Mapping[str, float], people: float) -> str | None:
    """Why outputs with no declared unit cannot be per 100,000, if they cannot.

    Args:
        model: The model.
        peaks: The largest value of each such output in the baseline.
        people: The size of the model's own population.
    """
    if not peaks:
        return None
    factors, weights = map(np.asarray, _responses(model, tuple(peaks), np.array(people)))
    # In a population of 1 or 100,000, a count is a rate too.
    normalised = any(math.isclose(people, size, rel_tol=0.2) for size in (1, PER_100K))
    for (name, peak), factor, weight in zip(peaks.items(), factors, weights, strict=True):
        if math.isclose(factor, 2, rel_tol=0.01) and not normalised:
            looks = "a number of people"
        elif weight > 0 and not _LEAST_WEIGHT[name] < weight < _GREATEST_WEIGHT:
            looks = f"a rate per {weight:,.0f}" if weight > 1.5 else "a rate for one person"
        elif name == "incidence" and not weight > 0 and 0 < peak < _LEAST_INCIDENCE:
            looks = "a rate for one person"
        else:
            continue
        return (
            f"{name} is taken to be per 100,000 a year, but in {model.name} it looks like {looks}. "
            f"Declare its unit in the Model, as in units={{{name!r}: 'people a year'}} or 'per "
            "1,000 a year'."
        )
    return None


class Population(NamedTuple):
    """The people in the middle of each year, and a sentence on where that comes from."""

    people: np.ndarray
    note: str


def population(
    given: float | Mapping[int, float] | None,
    targets: Targets,
    years: np.ndarray,
    with_un: bool = True,
) -> Population | None:
    """The population given; or else the targets', carried on `with_un` figures if it has them."""
    if given is not None and not isinstance(given, Mapping):
        require_between(given, 1, 1e11, "The population")
        note = f"The population is {given:,.0f} throughout."
        return Population(np.full(years.size, float(given)), note)
    for year, people in (given or {}).items():
        require_between(people, 1, 1e11, f"The population in {year}")
    known = dict(targets.population if given is None else given)
    projected = _un_population(targets) if given is None and with_un else {}
    if not known and not projected:
        return None
    notes, last = [], max(known, default=None)
    if last is None:
        known, notes = projected, ["The population is the UN's estimate and projection."]
    elif last in projected and last < max(projected):
        scale = known[last] / projected[last]
        known |= {year: scale * people for year, people in projected.items() if year > last}
        notes.append(f"After {last}, the population changes as the UN projects.")
    when = np.array(sorted(known))
    logs = np.log([known[year] for year in when])
    before = max(0, when.size - 1 - _GROWTH_YEARS)
    growth = (logs[-1] - logs[before]) / max(when[-1] - when[before], 1)
    if years[-1] > when[-1] or not notes:
        notes.append(
            f"After {when[-1]}, the population changes as in the five years before: by "
            f"{growth:+.2%} a year."
        )
    logs = np.interp(years, when, logs) + growth * np.maximum(years - when[-1], 0)
    return Population(np.exp(logs), " ".join(notes))


def _un_population(targets: Targets) -> dict[int, float]:
    table = targets.evidence.get("population")
    if table is None:
        return {}
    people = table.filter(like="age_").sum(axis=1)
    return dict(zip(table["year"].astype(int).tolist(), people.tolist(), strict=True))
