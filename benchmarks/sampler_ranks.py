"""Simulation-based calibration (Talts et al. 2018) of the whole sampler, warm-up and all.

Parameters are drawn from the prior, and targets from the model and Viet Nam's error model. If
the sampler is right, each true value's rank among the draws is uniform.
"""

import dataclasses
import sys

import equinox as eqx
import numpy as np
import scipy.stats

import tbjax
from benchmarks import common
from tbjax.infer import sample
from tbjax.infer.log_density import problem_of
from tbjax.infer.problem import series, trends
from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.density import results_of, series_at
from tbjax.infer.results.posterior import draws_of, fitted_trends

DRAWS = 100  # For each of the four chains.
_value = eqx.filter_jit(lambda density, z: density(z))


def simulated(problem: Problem, z: np.ndarray, rng: np.random.Generator) -> Problem:
    density, count = problem.density, len(problem.errors)
    (seen,) = density.observations.terms
    values = np.asarray(seen.readings(results_of(density, series_at(density, z))))
    targets = series.to_scale(values, seen.offset, seen.share)
    targets[:count] += np.linalg.solve(seen.whitening[:count, :count], rng.normal(size=count))
    density = eqx.tree_at(lambda d: d.observations.terms[0].centre, density, targets)
    return dataclasses.replace(problem, density=density)


def ranks(problem: Problem, seed: int) -> np.ndarray:
    """As shares: for each parameter, each new part of a trend, and last the log density.

    The knots themselves are so alike that they would pass or fail together.
    """
    rng = np.random.default_rng(seed)
    z = rng.normal(size=problem.density.size)
    problem = simulated(problem, z, rng)
    posterior = sample.draw(problem, DRAWS, seed=seed, progress=False)
    density, draws = problem.density, draws_of(posterior)
    truth = density.parameters(z)
    below = [np.mean(draws[p.name] < truth[p.name]) for p in density.free]
    parts = [
        np.linalg.solve(trends.prior_factor(trend, years)[1:], np.log(factors[:, 1:]).T)
        for trend, years, factors in fitted_trends(posterior)
    ]
    below += list((np.vstack(parts) < z[len(below) :, None]).mean(axis=1))
    lower = posterior["sample_stats"]["lp"] < float(_value(problem.density, z))
    return np.hstack([*below, lower.mean()])


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    posed = problem_of(tbjax.models.mdr_treatment(), tbjax.who.targets("VNM", common.WHO))
    shares = np.array([ranks(posed, seed) for seed in range(runs)])
    common.OUT.mkdir(parents=True, exist_ok=True)
    np.save(common.OUT / "ranks.npy", shares)
    tests = scipy.stats.kstest(shares, "uniform", axis=0).pvalue
    summary = {
        "data sets": runs,
        "quantities": shares.shape[1],
        "truth in the 50% interval, %": 100 * np.mean(abs(shares - 0.5) < 0.25),
        "in the 90% interval, %": 100 * np.mean(abs(shares - 0.5) < 0.45),
        "not uniform at p < 0.05": int((tests < 0.05).sum()),
        "least p": tests.min(),
        "p for the log density": tests[-1],
    }
    common.keep("ranks", [summary])
