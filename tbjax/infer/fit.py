"""`fit`: the most probable parameters."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tbjax import _progress
from tbjax._errors import require_between, require_seed
from tbjax._files import PathLike
from tbjax.batch.mapping import without_blas_threads
from tbjax.core.definition.model import Model
from tbjax.infer.laplace import laplace_draws
from tbjax.infer.log_density import problem_of
from tbjax.infer.mode import (
    Linearisation,
    find_modes,
    lbfgs,
    levenberg_marquardt,
    linearise,
    loss_if_cheaper,
)
from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.likelihood import OwnLikelihood
from tbjax.infer.results.assemble import assemble, compile_ahead, named_draws
from tbjax.infer.results.posterior import Posterior
from tbjax.infer.steps import StepError, step_error
from tbjax.tables.targets import TargetsLike

STARTS = 4
# Another start's mode is a rival if its log density is this close to the best (a likelihood ratio
# of about 7), and it lies this many posterior standard deviations away.
_RIVAL_WITHIN, _RIVAL_APART = 2, 5


def _is_rival(other: Linearisation, best: Linearisation) -> bool:
    apart = np.sqrt((other.z - best.z) @ best.precision @ (other.z - best.z))
    return other.converged and other.loss < best.loss + _RIVAL_WITHIN and apart > _RIVAL_APART


def find_mode(
    problem: Problem, starts: int, seed: int, progress: bool, is_result: bool = False
) -> tuple[Problem, Linearisation, StepError]:
    """The problem with steps short enough, its mode, and the error of those steps there.

    `is_result` says that no sampler follows.
    """
    require_between(starts, 1, 1000, "The number of starts")
    require_seed(seed)
    density = problem.density
    with _progress.bar("Fitting", starts, progress) as advance, ThreadPoolExecutor(1) as pool:
        pool.submit(compile_ahead, density, is_result)
        pool.submit(loss_if_cheaper, density, np.zeros(density.size))
        mode, *others = find_modes(density, starts, seed, advance)
    if any(_is_rival(other, mode) for other in others):
        problem = problem.noting("Another start found a different fit that is almost as good.")
    halved, error = 0, step_error(problem, mode.z, mode.outputs)
    while halvings := error.halvings(halved):
        problem, halved = problem.refined(halvings), halved + halvings
        density = problem.density
        mode = lbfgs(density, levenberg_marquardt(density, linearise(density, mode.z)))
        error = step_error(problem, mode.z, mode.outputs)
    return problem, mode, error


@without_blas_threads()
def fit(
    model: Model,
    targets: TargetsLike,
    *,
    parameters: Mapping[str, float] | None = None,
    until: float | None = None,
    trends: bool = True,
    likelihood: str | Mapping[str, OwnLikelihood] = "series",
    without: str | Sequence[str] = (),
    priors: PathLike | None = None,
    starts: int = STARTS,
    draws: int = 1,
    seed: int = 0,
    progress: bool = True,
) -> Posterior:
    """The most probable parameters: the posterior's mode, found from several starts.

    It takes seconds where `sample` takes minutes. Its intervals are a linear approximation.

    Args:
        model: The model. Each of its parameters that has a prior is fitted.
        targets: The figures to fit: `Targets`, as from `tbjax.who.targets`, a table, or the path
            of a file.
        parameters: Values to hold fixed, by name.
        until: The last year that the fit sees. Later targets and programme data are hidden.
        trends: Whether to fit the model's trends over time.
        likelihood: For the targets that name none: "series" for estimates with errors, or
            "intervals" for bounds that must simply be met. Or likelihoods of your own, as a
            dictionary from outputs to functions of `(predicted, rows, p)`. Each is given the
            predictions for the output's targets, their columns and the parameters' values, and
            returns the numpyro distribution of the targets' `value`.
        without: Outputs whose targets are hidden from the fit. They keep their rows and
            predictive intervals in the result's `fit`.
        priors: A table from `tbjax learn`, with the priors of the trends and errors. By default
            they are the model's own.
        starts: The number of points to start from. The first is the prior's median.
        draws: How many draws to store. The first is the mode. Any others come from the normal
            (Laplace) approximation around it, and give a projection approximate intervals.
        seed: Decides the other starts, and the draws.
        progress: Whether to show progress, and cautions about the targets, on standard error.

    Returns:
        A `Posterior`. See its `converged`, `parameters` and `fit`.

    Raises:
        InputError: If the targets or an option cannot be right for this model.

    Examples:
        >>> import tbjax
        >>> model, targets = tbjax.models.mdr_treatment(), tbjax.who.targets("VNM")
        >>> best = tbjax.fit(model, targets, progress=False)
        >>> best.summary["years_inside_bounds"]["incidence"]
        [6, 6]
    """
    began = time.perf_counter()
    require_between(draws, 1, 100_000, "The number of draws")
    problem = problem_of(
        model,
        targets,
        aloud=progress,
        parameters=parameters,
        until=until,
        trends=trends,
        likelihood=likelihood,
        without=without,
        priors=priors,
    )
    problem, mode, error = find_mode(problem, starts, seed, progress, is_result=True)
    problems = error.problems
    if not mode.converged:
        problems.insert(0, "The optimiser stopped short of a maximum. Try more starts.")
    z, loss = mode.z[None], np.array([mode.loss])
    if draws > 1 and np.isfinite(mode.loss):
        z, loss = laplace_draws(problem.density, mode, draws, seed)
        problem = problem.noting(
            f"Beside the best fit, {len(z) - 1} draws come from a normal approximation around it."
        )
    named, solved = named_draws(problem, z[None])
    run = {
        "converged": not problems,
        "problems": problems,
        "method": "fit",
        **dict.fromkeys(["max_rhat", "min_ess_bulk", "divergences"]),
        "draws": len(z),
        "solver_error": error.relative,
        "seconds": time.perf_counter() - began,
    }
    options = {"seed": seed, "starts": starts}
    return assemble(problem, named, solved, {"lp": -loss[None]}, run, options, mode)
