"""What ArviZ's checks and comparisons need, against SciPy and closed forms."""

import arviz
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tbjax
from tbjax.infer.log_density import problem_of
from tbjax.infer.results import updating, workflow
from tbjax.infer.results.pointwise import log_likelihoods
from tbjax.infer.results.simulated import simulated_targets
from tbjax.report.calibration import report
from tests.common import STORED
from tests.infer.problems import Z95, algebraic, measured
from tests.infer.test_observations import EVERY_KIND, MODEL, PRIORS, every_kind

SEEN, ERROR = np.array([0.9, 1.4, 0.3, 1.1, 1.6, 0.7]), 0.5
# Six measurements of one mean, and a parameter on which nothing depends.
MEAN = algebraic(lambda p: {f"o{i}": p.mean + 0 * p.idle for i in range(6)}, ["mean", "idle"])
TARGETS = measured(**{f"o{i}": (value, ERROR) for i, value in enumerate(SEEN)})


def quick(**options):
    return tbjax.fit(MEAN, TARGETS, trends=False, draws=2000, progress=False, **options)


@pytest.fixture(scope="module")
def result():
    return quick()


def test_loo_is_that_of_the_conjugate_normal_after_saving(result, tmp_path):
    result.save(tmp_path / "posterior.nc")
    loo = arviz.loo(tbjax.load(tmp_path).to_arviz(), pointwise=True)
    variance = 1 / (1 + 5 / ERROR**2)
    others = variance * (SEEN.sum() - SEEN) / ERROR**2
    exact = stats.norm.logpdf(SEEN, others, np.sqrt(variance + ERROR**2))
    assert_allclose(loo.loo_i, exact, atol=0.06)


def test_predictive_draws_have_the_exact_moments_and_are_plotted(result):
    variance = 1 / (1 + 6 / ERROR**2)
    after, before = (result[f"{when}_predictive"]["value"] for when in ("posterior", "prior"))
    assert_allclose(after.mean(), 100 + variance * SEEN.sum() / ERROR**2, atol=0.03)
    assert_allclose(after.std(), np.sqrt(variance + ERROR**2), rtol=0.03)
    errors = before - 100 - result["prior"]["mean"].sel(draw=before["draw"])
    assert_allclose([errors.mean(), errors.std()], [0, ERROR], atol=0.05)
    for group in "prior", "posterior":
        arviz.plot_ppc(result.to_arviz(), group=group, num_pp_samples=3, mean=False)
    plt.close("all")


def test_hidden_targets_are_predicted_but_not_scored_and_large_groups_are_thinned(monkeypatch):
    monkeypatch.setattr(workflow, "_MOST_NUMBERS", 3000)
    result = quick(without="o2")
    assert result["log_likelihood"]["target"].values.tolist() == [0, 1, 3, 4, 5]
    assert result["posterior_predictive"]["value"].shape == (1, 500, 6)
    scored = result["log_likelihood"]["value"].sel(target=3)
    mean = result["posterior"]["mean"].sel(draw=scored["draw"])
    assert_allclose(scored, stats.norm.logpdf(SEEN[3], mean, ERROR), atol=1e-5)


def test_the_report_says_which_parameters_rest_on_their_priors(result):
    assert updating.effects_of_data(result) == {"mean": "narrowed", "idle": "prior alone"}
    (section,) = (s for s in report(result).sections if s.title == "Priors and posteriors")
    assert "priors alone: idle." in section.text[0]
    old = updating.effects_of_data(tbjax.load(STORED / "v1" / "nuts.nc"))
    assert old["start_incidence"] == "narrowed"


def test_the_pointwise_likelihoods_of_every_named_kind_add_up_to_scipys():
    result = tbjax.fit(MODEL, EVERY_KIND, draws=5, progress=False)
    bounds = np.log([*PRIORS.values(), (1e-4, 1)])
    drawn = np.log([result["posterior"][n].values[0] for n in [*PRIORS, "cases_dispersion"]]).T
    points = (drawn - bounds.mean(axis=1)) / np.diff(bounds).ravel() * 2 * Z95
    exact = [every_kind(z) + z @ z / 2 for z in points]
    assert_allclose(result["log_likelihood"]["value"].sum("target")[0], exact, atol=1e-3)
    ratio = result["posterior_predictive"]["value"].mean("draw") / result["observed_data"]["value"]
    assert_allclose(ratio.where(np.isfinite(ratio)).median(), 1, atol=0.2)


def test_a_target_of_a_series_is_scored_given_the_others_and_simulated_with_them():
    years, value = np.array([2017, 2018, 2020, 2022]), np.array([300.0, 340, 280, 310])
    table = pd.DataFrame({"output": "incidence", "year": years, "value": value})
    problem = problem_of(MODEL, table.assign(low=value / 1.3, high=value * 1.3), until=2020)
    correlation = 0.8 * 0.9 ** np.abs(years[:, None] - years) + 0.2 * np.eye(4)
    covariance, predicted = (np.log(1.3) / Z95) ** 2 * correlation, np.array([320.0, 310, 300, 290])

    def joint(kept):
        normal = stats.multivariate_normal(np.log(predicted[kept]), covariance[np.ix_(kept, kept)])
        return normal.logpdf(np.log(value[kept])) - np.log(value[kept]).sum()

    places, ours = log_likelihoods(problem, predicted[None], {})
    assert places.tolist() == [0, 1, 2]
    exact = [joint([0, 1, 2]) - joint(others) for others in ([1, 2], [0, 2], [0, 1])]
    assert_allclose(ours[0], exact, rtol=1e-6)
    many = np.tile(predicted, (20_000, 1))
    errors = np.log(simulated_targets(problem, many, {}, np.random.default_rng(0)) / predicted)
    assert_allclose(np.cov(errors.T), covariance, rtol=0.06)


def test_a_multivariate_likelihood_of_ones_own_is_one_observation():
    table = pd.DataFrame({"output": "incidence", "year": [2017, 2018], "value": [300.0, 340]})
    predicted, values = np.array([[310.0, 320]]), {"onset": np.ones(1)}

    def scored(function):
        problem = problem_of(MODEL, table, likelihood={"incidence": function})
        return log_likelihoods(problem, predicted, values)[1][0]

    apart = scored(lambda mean, rows, p: dist.Normal(mean, 10))
    assert_allclose(apart, stats.norm.logpdf([300, 340], [310, 320], 10))
    together = scored(lambda mean, rows, p: dist.MultivariateNormal(mean, 100 * np.eye(2)))
    assert_allclose(together, [apart.sum()])
