"""Whether the chains can be trusted."""

import warnings
from typing import TypedDict

import numpy as np
import xarray as xr

# The usual limits for four chains. ArviZ documents the statistics.
MAX_RHAT, MIN_ESS, MAX_DIVERGENT = 1.01, 400, 0.01
_WATCHED_SHARE = 0.01  # A mode with fewer of the draws is visited too seldom to be judged.
_FEWEST_DRAWS = 4  # With fewer in a chain, ArviZ gives no figure.


class Diagnosis(TypedDict):
    """`rhat` and `ess_bulk` are by variable, and `problems` are sentences."""

    converged: bool
    problems: list[str]
    max_rhat: float
    min_ess_bulk: float
    divergences: int
    rhat: dict[str, float]
    ess_bulk: dict[str, float]


def _by_walker(posterior: xr.Dataset, walker: np.ndarray) -> xr.Dataset:
    counts = np.bincount(walker.ravel())
    rows = np.array([np.flatnonzero(walker == i)[: counts.min()] for i in range(counts.size)])
    return xr.Dataset(
        {
            name: (draws.dims, draws.values.reshape(-1, *draws.shape[2:])[rows])
            for name, draws in posterior.items()
        }
    )


def diagnose(
    posterior: xr.Dataset, diverging: np.ndarray, walker: np.ndarray | None = None
) -> Diagnosis:
    """ArviZ's rank-normalised R-hat and bulk ESS for each variable, and the verdict.

    Given the `walker` of each draw, the ESS is also found with each walker as a chain, and the
    smaller counts. Otherwise one that is stuck could hide among the others of its chain.
    """
    with warnings.catch_warnings(action="ignore"):  # ArviZ 0.23 announces its successor.
        import arviz

        rhats, sizes = arviz.rhat(posterior), arviz.ess(posterior, method="bulk")
        if walker is not None and np.bincount(walker.ravel()).min() >= _FEWEST_DRAWS:
            apart = arviz.ess(_by_walker(posterior, walker), method="bulk")
            sizes = {name: np.minimum(sizes[name], apart[name].values) for name in posterior}
    # A chain that never moved gives NaN, which must count as the worst.
    rhat = {
        str(name): float(np.nan_to_num(rhats[name].values, nan=np.inf).max()) for name in posterior
    }
    ess = {str(name): float(np.nan_to_num(sizes[name].values).min()) for name in posterior}
    worst, fewest = max(rhat, key=rhat.__getitem__), min(ess, key=ess.__getitem__)
    problems = []
    if rhat[worst] > MAX_RHAT:
        problems.append(f"R-hat is {rhat[worst]:.3f} for {worst}; it should be at most {MAX_RHAT}.")
    if ess[fewest] < MIN_ESS:
        problems.append(
            f"The effective sample size is {ess[fewest]:.0f} for {fewest}; it should be at least "
            f"{MIN_ESS}."
        )
    if diverging.mean() >= MAX_DIVERGENT:
        problems.append(
            f"{diverging.mean():.1%} of transitions diverged; it should be under "
            f"{MAX_DIVERGENT:.0%}."
        )
    return {
        "converged": not problems,
        "problems": problems,
        "max_rhat": rhat[worst],
        "min_ess_bulk": ess[fewest],
        "divergences": int(diverging.sum()),
        "rhat": rhat,
        "ess_bulk": ess,
    }


def modes_are_mixed(mode: np.ndarray, walker: np.ndarray) -> bool:
    """Whether being in each mode passes the same tests as a variable does."""
    shares = np.bincount(mode.ravel()) / mode.size
    watched = np.flatnonzero((shares > _WATCHED_SHARE) & (shares < 1 - _WATCHED_SHARE))
    if not watched.size:
        return True
    inside = xr.Dataset({str(k): (("chain", "draw"), (mode == k).astype(float)) for k in watched})
    return diagnose(inside, np.zeros(1), walker)["converged"]
