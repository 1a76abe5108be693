"""`sample`: the posterior, by NUTS."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from tbjax import __version__, _files, _progress
from tbjax._errors import require_between
from tbjax.batch.mapping import without_blas_threads
from tbjax.core.definition.model import Model
from tbjax.infer.fit import STARTS, find_mode
from tbjax.infer.log_density import problem_of
from tbjax.infer.mcmc import diagnostics, warmup
from tbjax.infer.mcmc.chains import Chains
from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.likelihood import OwnLikelihood
from tbjax.infer.results.assemble import assemble, named_draws
from tbjax.infer.results.meta import Json
from tbjax.infer.results.posterior import Posterior
from tbjax.infer.steps import Solved, StepError
from tbjax.tables.targets import TargetsLike

# Without a number of draws, each chain runs until the diagnostics pass at one of these lengths.
_LENGTHS = (400, 600, 800, 1200, 1600, 2000)
_TARGET_ACCEPT = 0.92  # Above the usual 0.8: the posterior's curvature varies from place to place.
_BETWEEN_CHECKPOINTS = 100  # Draws of each chain.
_RETRIES = 4  # How often draws with too many divergences are dropped for shorter steps.


def sample(
    model: Model,
    targets: TargetsLike,
    *,
    parameters: Mapping[str, float] | None = None,
    until: float | None = None,
    trends: bool = True,
    likelihood: str | Mapping[str, OwnLikelihood] = "series",
    without: str | Sequence[str] = (),
    priors: _files.PathLike | None = None,
    draws: int | None = None,
    chains: int = 4,
    target_accept: float = _TARGET_ACCEPT,
    seed: int = 0,
    checkpoint: _files.PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """The posterior, by the No-U-Turn sampler (NUTS), started from the best fit.

    Args:
        model: The model. Each of its parameters that has a prior is fitted.
        targets: The figures to fit: `Targets`, as from `tbjax.who.targets`, a table, or the path
            of a file.
        parameters: Values to hold fixed, by name.
        until: The last year that the fit sees. Later targets and programme data are hidden.
        trends: Whether to fit the model's trends over time.
        likelihood: "series", "intervals", or likelihoods of your own, as in `fit`.
        without: Outputs whose targets are hidden from the fit. They keep their rows and
            predictive intervals in the result's `fit`.
        priors: A table from `tbjax learn`, as in `fit`.
        draws: The number of draws for each chain. By default there are as many as convergence
            needs, from 400 to 2,000.
        chains: The number of chains.
        target_accept: The acceptance rate that sets the step size. Raise it against divergences.
        seed: Decides every random number.
        checkpoint: A file in which to keep the chains. With it, an interrupted call carries on
            where it was.
        progress: Whether to show progress, and cautions about the targets, on standard error.

    Returns:
        A `Posterior`. Check its `converged` before using it.

    Raises:
        InputError: If the targets or an option cannot be right for this model.

    Examples:
        >>> import tbjax
        >>> model, targets = tbjax.models.mdr_treatment(), tbjax.who.targets("VNM")
        >>> posterior = tbjax.sample(model, targets, draws=10, chains=2, progress=False)
        >>> posterior.converged  # Ten draws are far too few.
        False
    """
    require_between(chains, 2, 64, "The number of chains")
    require_between(_LENGTHS[0] if draws is None else draws, 10, 100_000, "The number of draws")
    require_between(target_accept, 0.5, 0.999, "The target acceptance rate")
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
    return draw(problem, draws, chains, target_accept, seed, checkpoint, progress)


@without_blas_threads()
def draw(
    problem: Problem,
    draws: int | None = None,
    chains: int = 4,
    target_accept: float = _TARGET_ACCEPT,
    seed: int = 0,
    checkpoint: _files.PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    began = time.perf_counter()
    problem, mode, error = find_mode(problem.narrowed(), STARTS, seed, progress)
    options = {"seed": seed, "draws": draws, "chains": chains, "target_accept": target_accept}
    rng = np.random.default_rng([seed, 2])
    running = warmup.at_mode(problem.density, mode, chains, target_accept, rng)

    # The mode and its curvature depend on the model, the targets and the options alike.
    identity = _files.digest(
        _files.json_text([__version__, jax.__version__, options, mode.z, mode.precision])
    )

    def keep() -> None:
        if checkpoint is not None:
            running.save(Path(checkpoint), identity)

    if checkpoint is not None and running.restore(Path(checkpoint), identity):
        _progress.say(f"Carrying on from the checkpoint, at draw {running.length}.")
    else:
        with _progress.bar("Warming up", warmup.STAGES, progress) as advance:
            warmup.warm_up(running, mode, rng, advance)
        keep()
    lengths = _LENGTHS if draws is None else (draws,)
    while True:
        length = next(n for n in lengths if n >= running.wanted)
        with _progress.bar(
            f"Sampling to {length} draws a chain", length, progress, running.length
        ) as advance:
            while running.length < length and not _is_lost(running, length):
                more = min(_BETWEEN_CHECKPOINTS, length - running.length)
                running.run(more)
                keep()
                advance(more)
        if _is_lost(running, length):
            running.try_shorter_steps()
            continue
        stats = {name: values[:, :length] for name, values in running.draws.items()}
        diverging = stats["diverging"].mean() >= diagnostics.MAX_DIVERGENT
        named, solved = named_draws(problem, stats.pop("z"))
        summary = _summarise(named, solved, stats, error)
        if summary["converged"] or diverging or length == lengths[-1]:
            break
        running.wanted = length + 1
    summary |= {
        "chains": chains,
        "step_size_halvings": running.retries / 2,
        "seconds": time.perf_counter() - began,
    }
    return assemble(problem, named, solved, stats, summary, options)


def _is_lost(running: Chains, length: int) -> bool:
    """Whether so many transitions have diverged that chains of this length are to start again."""
    if not running.length or running.retries >= _RETRIES:
        return False
    diverged = running.draws["diverging"][:, :length].sum()
    return bool(diverged >= diagnostics.MAX_DIVERGENT * running.count * length)


def _summarise(
    named: xr.Dataset,
    solved: Solved,
    stats: Mapping[str, np.ndarray],
    error: StepError,
) -> dict[str, Json]:
    summary = diagnostics.diagnose(named, stats["diverging"], stats["walker"])
    # One output may be NaN in a good draw, as a share of nobody is. In a failed draw, all are.
    unsolved = [np.isnan(values).all(axis=1) for values in solved.series.values()]
    problems = summary["problems"] + error.problems
    if failed := int(np.all(unsolved, axis=0).sum()):
        problems.append(f"The adaptive solver failed in {failed} draws.")
    return {
        **summary,
        "converged": not problems,
        "problems": problems,
        "method": "nuts",
        "draws": stats["lp"].size,
        "mean_leapfrog_steps": float(stats["n_steps"].mean()),
        "solver_error": error.relative,
    }
