"""`log_density`: the posterior density, for a user's own optimiser or sampler."""

from typing import Unpack

import numpy as np

from tbjax import _progress
from tbjax.core.definition.model import Model
from tbjax.infer.problem.build import FitOptions, Problem, build_problem
from tbjax.infer.problem.defaults import conventions_of
from tbjax.infer.problem.density import Density
from tbjax.infer.steps import with_short_enough_steps
from tbjax.tables.targets import TargetsLike


def problem_of(
    model: Model, targets: TargetsLike, *, aloud: bool = False, **options: Unpack[FitOptions]
) -> Problem:
    """The problem under the model's conventions, or the defaults. `aloud` prints its cautions."""
    problem = build_problem(model, targets, conventions_of(model), **options)
    if aloud:
        for caution in problem.cautions:
            _progress.say(caution)
    return problem


def log_density(model: Model, targets: TargetsLike, **options: Unpack[FitOptions]) -> Density:
    """The log posterior density as a pure function, for your own optimiser or sampler.

    It solves the model in fixed steps. If any target states a likelihood, they are first checked
    against the adaptive solver at the prior's median, and shortened as needed.

    Args:
        model: The model.
        targets: The figures to fit: `Targets`, a table, or the path of a file.
        **options: `parameters`, `until`, `trends`, `likelihood`, `without` and `priors`, as in
            `fit`.

    Returns:
        A `Density`. Call it with a vector that is standard normal under the prior.

    Examples:
        >>> import numpy as np, tbjax
        >>> density = tbjax.log_density(tbjax.models.mdr_treatment(), tbjax.who.targets("VNM"))
        >>> median = density.parameters(np.zeros(density.size))
        >>> round(float(median["start_incidence"]))
        141
    """
    problem = problem_of(model, targets, aloud=True, **options).narrowed()
    if (problem.rows["stated"] & problem.rows["seen"]).any():
        problem = with_short_enough_steps(problem, np.zeros(problem.density.size))
    return problem.density
