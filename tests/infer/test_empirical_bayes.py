import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import tbjax
from tbjax import Conventions, Learning, SeriesErrors, Trend
from tbjax.infer import empirical_bayes
from tbjax.infer.empirical_bayes import LinearFit, learn
from tbjax.infer.log_density import problem_of
from tbjax.infer.mode import levenberg_marquardt, linearise
from tbjax.infer.problem import learnt
from tbjax.infer.problem.series import Spreads, error_model
from tbjax.infer.results.posterior import fitted_trends
from tbjax.projection.baseline import Course, continued
from tests.common import central_difference, toy, toy_targets

YEARS = np.arange(2000.0, 2025)
KNOTS = tuple(np.arange(2000.0, 2026, 2.5))
TREND = Trend("rate", slope=0.04, memory=7, start=2000)
ERRORS = SeriesErrors(independent=0, noise=0.01, roughness=1, smoothness=10)
SPREADS = Spreads(YEARS, *(np.full(YEARS.size, x) for x in (0.05, 0, 0, 0.02)))
HEADER = "until,setting,name,quantity,value\n"


def distribution(slope, memory, drift, smoothness, roughness):
    """A level, a trend and errors, written out from the manual."""
    middles, apart = np.array(KNOTS[:-1]) + 1.25, np.abs(YEARS[:, None] - YEARS)
    spent = np.clip(YEARS[:, None] - KNOTS[:-1], 0, 2.5)
    of_slopes = slope**2 * np.exp(-np.abs(middles[:, None] - middles) / memory)
    distance = 3**0.5 * apart / smoothness
    errors = 0.05**2 * (1 + distance) * np.exp(-distance)
    errors += (0.01**2 + (0.02 * roughness) ** 2) * np.eye(YEARS.size)
    covariance = 1 + spent @ of_slopes @ spent.T + errors
    return scipy.stats.multivariate_normal(drift * (YEARS - 2000), covariance)


def world(count, truth, setting="all", seed=0):
    hats = np.column_stack([np.interp(YEARS, KNOTS, unit) for unit in np.eye(len(KNOTS))[1:]])
    declared = learnt.declared([TREND], Conventions(errors={"cases": ERRORS}))
    series = (empirical_bayes._Series("cases", ERRORS, SPREADS),)
    slopes = np.column_stack([np.ones(YEARS.size), hats])
    return [
        LinearFit(setting, 2024, declared, observed, slopes, 1, ((TREND, KNOTS),), series)
        for observed in distribution(*truth).rvs(count, seed)
    ]


def test_the_marginal_likelihood_and_its_gradient():
    fits, u = world(3, (0.04, 7, 0, 10, 1)), np.array([0.3, -0.5, 0.4, 0.2, -0.1])
    likelihood = empirical_bayes._Likelihood(fits)
    loss, gradient = likelihood(u)
    density = distribution(*likelihood.values(u).values.values())
    expected = -sum(density.logpdf(fit.observed) for fit in fits) + u @ u / 2
    assert_allclose(loss + 3 * YEARS.size * np.log(2 * np.pi) / 2, expected)
    slopes = [central_difference(lambda h, e=e: likelihood(u + h * e)[0], 0) for e in np.eye(5)]
    assert_allclose(gradient, slopes, rtol=1e-4)


def test_the_true_priors_are_found():
    truth = (0.08, 3, -0.02, 10, 2)
    table = learn(world(150, truth)).table
    errors = (table["high"] - table["low"]) / (2 * 1.96)
    assert ((table["value"] - np.array(truth)).abs() < 3 * errors).all()
    assert (errors.iloc[[0, 4]] < [0.003, 0.06]).all()
    assert set(zip(table["until"], table["countries"], strict=True)) == {(2024, 150)}


@pytest.mark.parametrize(("slope", "settings"), [(0.04, {"all"}), (0.12, {"all", "a", "b"})])
def test_settings_are_told_apart_only_if_they_differ(slope, settings):
    fits = world(30, (0.04, 7, 0, 10, 1), "a") + world(30, (slope, 7, 0, 10, 1), "b", seed=1)
    assert set(learn(fits).table["setting"]) == settings


def test_too_few_countries():
    with pytest.raises(tbjax.InputError, match="at least 5 countries"):
        learn(world(4, (0.04, 7, 0, 10, 1)))


def test_the_linear_fit_has_the_mode_and_the_curvature_of_the_real_one():
    problem = problem_of(toy(), toy_targets())
    errors = {"incidence": dataclasses.replace(ERRORS, floor=0.05)}
    conventions = dataclasses.replace(problem.conventions, errors=errors)
    problem = empirical_bayes.build_problem(toy(), toy_targets(), conventions)
    density = problem.density
    mode = levenberg_marquardt(density, linearise(density, np.zeros(density.size)))
    fit = empirical_bayes.linear_fit_of(problem, mode, "all")
    mean, root = empirical_bayes._prior(fit.parameters, fit.trends, density.size, learnt.Learnt({}))
    (series,), noise = fit.series, np.eye(fit.observed.size)
    count = series.spreads.year.size
    noise[:count, :count] = series.spreads.covariance(series.errors)
    weighted = np.linalg.solve(noise, fit.slopes @ root).T
    precision = weighted @ fit.slopes @ root + np.eye(density.size)
    assert_allclose(precision, mode.precision, atol=2e-3)
    newton = mode.z - np.linalg.solve(mode.precision, mode.gradient)
    best = np.linalg.solve(precision, weighted @ (fit.observed - fit.slopes @ mean))
    assert_allclose(best, newton, atol=0.02)


@pytest.mark.parametrize(("dip", "is_break"), [(0.5, False), (1.0, True)])
def test_jumps_measure_independent_errors_and_pass_over_a_disruption_but_no_break(dip, is_break):
    years = np.arange(1000, 3000)
    logs = 0.001 * years + np.random.default_rng(0).normal(0, 0.02, years.size)
    logs -= dip * (years == 2020)
    table = pd.DataFrame({"output": "cases", "year": years, "value": np.exp(logs)})
    errors = dataclasses.replace(ERRORS, disrupted_years=[2020])
    rows = error_model(table.assign(low=np.nan, high=np.nan), Conventions(other_errors=errors), {})
    assert rows["jumps"].median() == pytest.approx(0.02, rel=0.05)
    assert (rows["jumps"].max() > 0.06) == is_break


def test_far_from_the_data_a_slope_returns_to_the_drift():
    trend = Trend("rate", slope=0.04, memory=5, drift=-0.01)
    fitted = Course((1990.0, 2000.0, 2005.0), np.exp([[0.0, 0.5, 0.75]]))
    years, factors = continued(trend, fitted, 2100, None)
    slopes = np.diff(np.log(factors[0])) / np.diff(years)
    assert_allclose(slopes[2:], -0.01 + 0.06 * np.exp(-np.arange(1, len(slopes) - 1)))


@pytest.fixture
def table(tmp_path):
    rows = "2010,all,detection_rate,slope,0.01\n2020,all,detection_rate,slope,0.02\n"
    rows += "2020,all,detection_rate,drift,0.03\n2020,poor,detection_rate,slope,0.05\n"
    (path := tmp_path / "priors.csv").write_text(HEADER + rows)
    return path


def test_a_fit_takes_the_newest_priors_that_saw_no_hidden_year_and_stores_them(table):
    def trend(**options):
        best = tbjax.fit(toy(), toy_targets(), priors=table, progress=False, **options)
        return next(t for t, _, _ in fitted_trends(best) if t.parameter == "detection_rate"), best

    (newest, best), (earlier, _) = trend(), trend(until=2016)
    assert (newest.slope, newest.drift, earlier.slope, earlier.drift) == (0.02, 0.03, 0.01, 0)
    assert any("Nothing was learnt of" in note for note in best.summary["notes"])
    assert any("the rows of 'poor'" in note for note in best.summary["notes"])
    density = tbjax.log_density(toy(), toy_targets(), priors=table)
    index = [t.parameter for t, _ in density.trends].index("detection_rate")
    knots = np.array(density.trends[index][1])
    assert_allclose(density.factors(np.zeros(density.size))[index], np.exp(0.03 * (knots - 1990)))
    with pytest.raises(tbjax.InputError, match="--until 2008"):
        trend(until=2008)


def test_a_setting_has_its_own_rows_and_those_for_all(table):
    conventions = Conventions(learning=Learning(file=table, setting=lambda *_: "poor"))
    found = learnt.for_place(None, [Trend("detection_rate")], conventions, None, np.inf)
    assert found.values == {("detection_rate", "slope"): 0.05, ("detection_rate", "drift"): 0.03}
    early = learnt.for_place(None, [Trend("detection_rate")], conventions, None, 2005)
    assert (early.values, "stand-ins" in early.notes[0]) == ({}, True)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2020,all,detection_rate,slop,0.1\n", "row 2: unknown quantity 'slop'"),
        ("2020,all,detection_rate,slope,-1\n", "row 2: a slope must be from"),
        ("2020,all,detection_rate,slope,\n", "the cell is empty"),
        ("2020,all,detection_rate,slope,1\n2020,all,detection_rate,slope,2\n", "row 3: an earlier"),
        ("2020,all,another_rate,slope,1\n", "nothing for this model"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, rows, message):
    (path := tmp_path / "priors.csv").write_text(HEADER + rows)
    with pytest.raises(tbjax.InputError, match=message):
        tbjax.fit(toy(), toy_targets(), priors=path, progress=False)


def test_national_ships_all_that_can_be_learnt_of_it():
    model = tbjax.models.national(hiv=True, imported=True)
    wanted = set(learnt.declared(model.trends, model.conventions))
    for _, rows in learnt.read(model.conventions.learning.file).groupby("until"):
        everywhere = rows[rows["setting"] == "all"]
        assert set(zip(everywhere["name"], everywhere["quantity"], strict=True)) == wanted
