"""Which parameters a fit is to find, and the values at which it holds the others."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import pandas as pd

from tbjax.core.definition.model import Model
from tbjax.core.definition.parameters import Parameter
from tbjax.core.field.structure import output_names
from tbjax.infer.problem import observed


class Given(NamedTuple):
    """The values that the user holds fixed."""

    parameters: dict[str, float]
    dispersions: dict[str, float]  # Those that are not the model's own parameters.


def checked(model: Model, rows: pd.DataFrame, parameters: Mapping[str, float]) -> Given:
    """The option `parameters`, checked and sorted into the model's and the likelihood's."""
    given, dispersions = model.by_label(parameters), {}
    for parameter in observed.dispersions(model, rows):
        if parameter.name in given:
            dispersions[parameter.name] = given.pop(parameter.name)
            parameter.check(dispersions[parameter.name])
    model.check_values(given)
    model.check_anchor(given)
    return Given(given, dispersions)


def free_parameters(model: Model, given: Collection[str], likelihood: str) -> tuple[Parameter, ...]:
    """The parameters to fit, with the anchor's level in place of the parameter that it sets."""
    free = [p for p in model.parameters if p.prior is not None and p.name not in given]
    anchor = model.anchor
    if model.is_anchored_by(given):
        return tuple(p for p in free if p.name != anchor.parameter)
    if likelihood == "series" and _can_fit_level(model):
        return tuple(anchor.level if p.name == anchor.parameter else p for p in free)
    return tuple(free)


def _can_fit_level(model: Model) -> bool:
    anchor = model.anchor
    if not (anchor.output in output_names(model) and model.anchored and anchor.fitted):
        return False
    # The equilibrium may give the parameter any positive value, so its bounds must allow all.
    low, high = model.parameter(anchor.parameter).bounds
    return low <= 0 and high == math.inf


def fixed_values(
    model: Model,
    free: Collection[Parameter],
    given: Mapping[str, float],
    reported: Mapping[str, float],
    with_trends: bool,
) -> dict[str, float]:
    """Of the parameters that are not `free`: what the user has `given`, or else what the place
    has `reported`, or else the model's own value."""
    values = dict(model.defaults)
    if with_trends:  # The fitted trends take the place of the model's own changes over time.
        values |= model.by_label(dict(model.fixed_in_calibration))
    values |= reported
    values |= given
    fitted = [parameter.name for parameter in free]
    fixed = {name: value for name, value in values.items() if name not in fitted}
    if model.is_anchored_by([*given, *fitted]):
        del fixed[model.anchor.parameter]  # The equilibrium sets it.
    return fixed
