import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tbjax
from tbjax.analysis import forecast_scores
from tbjax.analysis.forecast_scores import forecasts_of, interval_score, scores
from tbjax.infer.results.forecasts import QUANTILES
from tests.common import toy, toy_targets

YEARS = np.arange(2000, 2020)


def fit_table(target):
    figures = {"median": 1.1 * target, "pred_low": 0.5 * target, "pred_high": 2 * target}
    figures |= {"target_low": np.nan, "target_high": np.nan}
    return pd.DataFrame({"output": "incidence", "year": YEARS, "target": target} | figures)


def forecasts(table, until, to):
    """The model foresees what its table says, with quartiles of 0.9 and 1.3 times the target."""
    own = table.rename(columns={"pred_low": "low", "pred_high": "high"}).astype({"year": float})
    own = own.assign(low_50=0.9 * own["target"], high_50=1.3 * own["target"])
    kinds = [own.assign(of=of) for of in ("level", "change", "given_errors")]
    return forecast_scores.forecasts(table, pd.concat(kinds), until, to)


@pytest.mark.parametrize(("name", "first"), [("log_linear", 0), ("log_linear_recent", 10)])
def test_the_trends_are_those_of_statsmodels(name, first):
    target = 100 * np.exp(np.random.default_rng(0).normal(-0.03, 0.05, 20).cumsum())
    rows = forecasts(fit_table(target), 2014, 2018).query("forecaster == @name")
    design = sm.add_constant(YEARS - 2000.0)
    line = sm.OLS(np.log(target[first:15]), design[first:15]).fit().get_prediction(design[15:19])
    expected = line.summary_frame()[["mean", "obs_ci_lower", "obs_ci_upper"]]
    assert_allclose(rows[["median", "low", "high"]], np.exp(expected))
    quartiles = line.summary_frame(alpha=0.5)[["obs_ci_lower", "obs_ci_upper"]]
    assert_allclose(rows[["low_50", "high_50"]], np.exp(quartiles))


def test_the_last_change_goes_on_with_the_errors_that_it_made_before():
    """Where a logarithm is 0.01 t², that rule is short by 0.01 h (h + 1) after h years."""
    t = YEARS - 2000.0
    rows = forecasts(fit_table(np.exp(0.01 * t**2)), 2010, 2013).query(
        "forecaster == 'last_change'"
    )
    ahead = np.arange(1, 4)
    assert_allclose(np.log(rows["median"]), 1 + 0.19 * ahead)
    sides = scipy.stats.t.ppf(0.975, 10 - ahead)
    assert_allclose(np.log(rows["high"] / rows["median"]), sides * 0.01 * ahead * (ahead + 1))


def test_scores_by_hand():
    table = fit_table(100 * 0.5 ** (YEARS - 2014.0))
    table.loc[table["year"] == 2017, "pred_high"] = 10  # The target is 12.5.
    found = scores(forecasts(table, 2014, 2017)).set_index("forecaster").drop(columns="output")
    assert_allclose(found.loc["model"][:6], [3, 200 / 3, 10, 10, 150, 100])
    # A change is scored in the last year alone, which the model's 95% interval misses.
    assert_allclose(found.loc["model"].filter(like="change_")[:3], [0, 100, 10])
    assert_allclose(
        found.loc["last_value", ["median_error_pct", "mean_error_pct"]], [300, 1100 / 3]
    )
    assert_allclose(found.loc["log_linear"], [3, 100, 0, 0, 0, 100, 0, 100, 100, 0, 0], atol=1e-8)


def test_the_interval_score_is_the_weighted_sum_of_its_parts_and_is_proper():
    # Half the miss of the median; and for each interval, alpha / 2 of its width, and its miss.
    by_hand = (6 / 2 + (0.025 * 10 + 1) + (0.25 * 4 + 4)) / 2.5
    assert interval_score(np.array([[0], [-5], [5], [-2], [2]]), np.array([6])) == [by_hand]
    observed = np.random.default_rng(0).normal(size=20_000)
    true = scipy.stats.norm.ppf(list(QUANTILES.values()))[:, None]
    stated = true, 0.8 * true, 1.25 * true, true + 0.2
    assert np.argmin([interval_score(each, observed).mean() for each in stated]) == 0


def test_a_forecast_given_the_errors_is_that_of_the_normal_distribution():
    """The prior is so narrow that only the errors are in doubt: they fade at 0.9 a year."""
    years = np.arange(2000, 2004)
    model = toy().with_priors(**{p.name: p.default for p in toy().parameters})
    model = model.with_priors(detection_rate=tbjax.lognormal(0.99999, 1.00001))
    table = pd.DataFrame({"output": "incidence", "year": years, "value": 100.0})
    best = tbjax.fit(model, table, until=2000, trends=False, progress=False)
    curve = np.log(best.fit.query("output == 'incidence'")["median"].to_numpy())
    rows = forecasts_of(best, 2000, 2003).set_index("forecaster")
    correlation, error = 0.8 * 0.9 ** np.arange(1, 4), np.log(100) - curve[0]
    sides = scipy.stats.norm.ppf(list(QUANTILES.values()))
    given = (curve[1:] + correlation * error)[:, None] + 0.1 * np.outer(
        np.sqrt(1 - correlation**2), sides
    )
    assert_allclose(np.log(rows.loc["model_and_errors", list(QUANTILES)]), given, atol=0.006)
    moved = (curve[1:] - curve[0])[:, None] + 0.1 * np.outer(np.sqrt(2 - 2 * correlation), sides)
    changes = rows.loc["model", [f"change_{name}" for name in QUANTILES]]
    assert_allclose(np.log1p(changes / 100), moved, atol=0.006)


def test_zeros_and_a_single_year_give_no_infinity():
    zeros = scores(forecasts(fit_table(10.0 * (YEARS % 3)), 2014, 2019))
    assert np.isfinite(zeros.loc[:, "targets":"interval_score"]).all(axis=None)
    assert not np.isinf(zeros.select_dtypes("number")).any(axis=None)
    single = scores(forecasts(fit_table(np.full(20, 5.0)), 2000, 2002)).set_index("forecaster")
    assert single["coverage_pct"].notna().tolist() == [True, True, False, False, False, False]


def test_later_targets_change_the_score_and_not_the_forecast():
    targets, options = toy_targets(), {"until": 2016, "method": "fit", "progress": False}
    true = tbjax.validate(toy(), targets, **options).iloc[0]
    targets.loc[targets["year"] > 2016, ["value", "low", "high"]] *= 10
    false = tbjax.validate(toy(), targets, **options).iloc[0]
    assert (true["forecaster"], true["coverage_pct"], false["coverage_pct"]) == ("model", 100, 0)
    assert true["median_width_pct"] == pytest.approx(10 * false["median_width_pct"])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"until": 2024}, "earlier `until`"), ({"until": 2010, "to": 2010}, "must come after")],
)
def test_nothing_to_score(options, message):
    with pytest.raises(tbjax.InputError, match=message):
        tbjax.validate(toy(), toy_targets(), **options)
