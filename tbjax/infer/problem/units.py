"""What an output is measured in, as far as comparing it with counts needs to know."""

import re

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tbjax.core.definition.model import Model
from tbjax.core.field.dynamics import Dynamics
from tbjax.tables.outputs import is_share, unit


@eqx.filter_jit
def _outputs_at_start(model: Model, state: np.ndarray) -> dict[str, Array]:
    values = {name: jnp.array(value, float) for name, value in model.defaults.items()}
    return Dynamics(model, values).outputs(jnp.array(0.0), jnp.asarray(state))


def _at_even_state(model: Model, output: str, people: float) -> float:
    """The output at the start, if there were so many people in every state."""
    rate = model.cumulative.get(output, output)
    return float(_outputs_at_start(model, np.full(model.layout.size, people)).get(rate, np.nan))


def _grows_with_people(model: Model, output: str) -> bool:
    return abs(_at_even_state(model, output, 2.0)) > 1.5 * abs(_at_even_state(model, output, 1.0))


def is_per_cent(model: Model, output: str) -> bool:
    return is_share(output) or model.unit(output) in ("%", "per cent", "percent")


def may_be_per_100k(model: Model, output: str) -> bool:
    """False if the declared unit, or the output's growing with the population, rules it out."""
    declared = model.unit(output)
    if declared is not None:
        return bool(re.search(r"100[ ,]?000|100k", declared))
    return not is_per_cent(model, output) and not _grows_with_people(model, output)


def is_per_100k(model: Model, output: str) -> bool:
    """Whether the output is per 100,000 people: as declared, or else as its name suggests."""
    suggested = model.unit(output) is not None or unit(output).startswith("per 100,000")
    return suggested and may_be_per_100k(model, output)


def value_for_everybody(model: Model, output: str) -> float | None:
    """What a share would be if it held for all people; None if the output is no share."""
    if is_per_cent(model, output):
        return 100
    if not may_be_per_100k(model, output):
        return None
    # With no unit declared, it is per cent unless it can exceed 100.
    if model.unit(output) is None and _at_even_state(model, output, 1.0) <= 100:
        return 100
    return 100_000
