"""Simulation-based calibration (Talts et al. 2018) of the whole sampler, search and warm-up too.

    python -m benchmarks.sampler_ranks [DATA_SETS [CASE ...]]

Parameters are drawn from the prior, and targets from the model and its errors. If the sampler is
right, each true value's rank among the draws is uniform. The cases are `simple_tb`, whose
posterior has an edge; `two_stages`, whose posterior has two modes; and `mdr_treatment` with Viet
Nam's errors, which has trends and correlated series.
"""

import dataclasses
import sys

import equinox as eqx
import numpy as np
import pandas as pd
import scipy.stats

import tbjax
from benchmarks import common
from tbjax import Compartment, Flow, Parameter, lognormal
from tbjax.infer import sample
from tbjax.infer.log_density import problem_of
from tbjax.infer.problem import series, trends
from tbjax.infer.problem.build import Problem
from tbjax.infer.problem.density import results_of, series_at
from tbjax.infer.problem.likelihood import Series
from tbjax.infer.results.posterior import draws_of, fitted_trends

DRAWS = 100  # For each of the four chains.
BINS = 5
_value = eqx.filter_jit(lambda density, z: density(z))


def _lognormal(outputs: list[str], years: list[float], factor: float) -> pd.DataFrame:
    """Targets with these errors. Their values are replaced by simulated ones."""
    table = pd.DataFrame({"output": outputs, "year": years, "likelihood": "lognormal"})
    return table.assign(value=100, low=100 / factor, high=100 * factor)


def simple_tb() -> Problem:
    model = tbjax.find_model(f"{common.ROOT / 'examples' / 'simple_tb.py'}:model")
    targets = _lognormal(["incidence", "incidence", "mortality"], [2010, 2020, 2020], 1.25)
    return problem_of(model, targets, trends=False)


def two_stages() -> Problem:
    """A cohort passes two stages before it falls ill. Swapping their rates changes no onset."""
    early, late, ill = Compartment("early"), Compartment("late"), Compartment("ill")
    model = tbjax.Model(
        name="two_stages",
        compartments=[early, late, ill],
        start_year=2000,
        start=lambda p: {early: 1.0},
        parameters=[
            Parameter("first", 0.3, lognormal(0.06, 1.5)),
            Parameter("second", 0.3, lognormal(0.04, 1)),
        ],
        flows=lambda p: [Flow("on", early, late, p.first), Flow("onset", late, ill, p.second)],
        outputs=lambda y, moved, p: {"onsets": y.per_100k(moved("onset"))},
        step=1 / 32,
    )
    return problem_of(model, _lognormal(["onsets"] * 4, [2000.5, 2001.5, 2003.5, 2007.5], 1.03))


def mdr_treatment() -> Problem:
    return problem_of(tbjax.models.mdr_treatment(), tbjax.who.targets("VNM", common.WHO))


CASES = {case.__name__: case for case in (simple_tb, two_stages, mdr_treatment)}


def simulated(problem: Problem, z: np.ndarray, rng: np.random.Generator) -> Problem:
    density, count = problem.density, len(problem.rows)
    (seen,) = density.observations.terms
    values = np.asarray(seen.readings(results_of(density, series_at(density, z))))
    if isinstance(seen, Series):
        targets = series.to_scale(values, seen.offset, seen.share)
        targets[:count] += np.linalg.solve(seen.whitening[:count, :count], rng.normal(size=count))
    else:
        targets = np.log(values)
        targets[:count] += rng.normal(size=count) / seen.steepness[:count]
    density = eqx.tree_at(lambda d: d.observations.terms[0].centre, density, targets)
    return dataclasses.replace(problem, density=density)


def ranks(problem: Problem, seed: int) -> dict[str, float]:
    """As shares: for each parameter, each new part of a trend, and the log density.

    The knots themselves are so alike that they would pass or fail together. `modes` is no rank,
    but the number that were found.
    """
    rng = np.random.default_rng(seed)
    z = rng.normal(size=problem.density.size)
    while not np.isfinite(_value(problem.density, z)):  # The prior ends where the model does.
        z = rng.normal(size=z.size)
    problem = simulated(problem, z, rng)
    posterior = sample.draw(problem, DRAWS, seed=seed, progress=False)
    density, draws = problem.density, draws_of(posterior)
    truth = density.parameters(z)
    below = [np.mean(draws[p.name] < float(truth[p.name])) for p in density.free]
    for trend, years, factors in fitted_trends(posterior):
        parts = np.linalg.solve(trends.prior_factor(trend, years)[1:], np.log(factors[:, 1:]).T)
        below += list((parts < z[len(below) :][: len(parts), None]).mean(axis=1))
    lower = posterior["sample_stats"]["lp"].values < float(_value(density, z))
    found = {"log density": lower.mean(), "modes": len(posterior.summary["mode_shares"])}
    return dict(zip(density.names, below, strict=True)) | found


def histograms(shares: pd.DataFrame) -> list[dict[str, object]]:
    """For each quantity: the ranks in each fifth, and the Kolmogorov-Smirnov test's p."""
    rows = []
    for name, column in shares.drop(columns="modes").items():
        counts, _ = np.histogram(column, BINS, (0, 1))
        test = scipy.stats.kstest(column, "uniform")
        rows.append({"quantity": name, "ranks": " ".join(map(str, counts)), "p": test.pvalue})
    return rows


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    common.OUT.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or CASES:
        posed, found = CASES[name](), []
        for seed in range(runs):
            found.append(ranks(posed, seed))
            pd.DataFrame(found).to_csv(common.OUT / f"ranks_{name}.csv", index_label="seed")
        shares = pd.DataFrame(found)
        print(f"{name}: several modes in {(shares['modes'] > 1).sum()} of {runs} data sets")
        common.keep(f"ranks_{name}", histograms(shares))
