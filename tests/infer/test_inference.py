import json
import logging

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import tbjax
from tbjax import InputError
from tbjax.batch.mapping import map_rows
from tbjax.infer.mcmc import diagnostics
from tbjax.infer.problem.defaults import DEFAULTS
from tbjax.infer.problem.likelihood import ResultGrid, Series
from tbjax.infer.problem.series import error_model
from tbjax.tables.targets.rows import with_all_columns
from tests.common import BARE, COMMAND, TOY, central_difference, kill_when, toy, toy_targets

MDR = tbjax.models.mdr_treatment()


def test_the_likelihood_is_the_documented_normal():
    table = pd.DataFrame(
        {
            "output": "notifications",
            "year": [2018, 2019, 2021],
            "value": 100.0,
            "low": [50, 99, np.nan],
            "high": [200, 101, np.nan],
        }
    )
    years = table["year"].to_numpy(float)
    rows = error_model(with_all_columns(table).assign(scale=1.0), DEFAULTS, {})
    term = Series(rows, ResultGrid(["notifications"], years + 0.5), DEFAULTS)
    spread = np.array([np.log(2) / stats.norm.ppf(0.975), 0.1, 0.25])
    covariance = np.outer(spread, spread) * (
        0.8 * 0.9 ** np.abs(years[:, None] - years) + 0.2 * np.eye(3)
    ) + np.diag([0, 0, 0.25**2])
    normal, modelled = (
        stats.multivariate_normal(np.log([100] * 3), covariance),
        np.array([80.0, 110, 130]),
    )
    assert_allclose(
        -term.loss(term.readings(modelled[None]), {}),
        normal.logpdf(np.log(modelled)) - normal.logpdf(normal.mean),
    )


def test_the_density_has_finite_and_exact_gradients_across_the_prior():
    density = tbjax.log_density(MDR, tbjax.who.targets("VNM"))
    evaluate = eqx.filter_jit(lambda density, z: jax.value_and_grad(density)(z))
    points = np.random.default_rng(0).normal(size=(256, density.size))
    assert all(np.isfinite(np.append(*evaluate(density, z))).all() for z in points)
    z, direction = points[:2]
    assert_allclose(
        evaluate(density, z)[1] @ direction,
        central_difference(lambda h: evaluate(density, z + h * direction)[0], 0.0, 1e-5),
        1e-5,
    )


def test_a_second_country_compiles_nothing_again(caplog):
    jax.clear_caches()  # An earlier test may have fitted the same model.
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        first = tbjax.fit(MDR, tbjax.who.targets("VNM"), progress=False)
        assert "Compiling" in caplog.text
    jax.config.update("jax_log_compiles", True)  # For every thread.
    try:
        caplog.clear()
        second = tbjax.fit(tbjax.models.mdr_treatment(), tbjax.who.targets("IND"), progress=False)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text
    for result in first, second:
        assert result.converged
        assert result.summary["years_inside_bounds"]["incidence"] == [6, 6]
    again = tbjax.simulate(MDR, second.parameters, [2024.5], schedules=second.schedules)
    assert_allclose(
        again["incidence"],
        second.fit.query("output == 'incidence' and year == 2024")["median"],
        1e-4,
    )


@pytest.mark.parametrize("country", ["VNM", "IND", "PHL", "ZAF"])
def test_fits_to_whos_files_stay_inside_the_bounds(shared, country):
    best = tbjax.fit(MDR, tbjax.who.targets(country, shared / "data/who"), progress=False)
    inside, years = best.summary["years_inside_bounds"]["incidence"]
    assert best.converged
    assert inside >= 0.9 * years == 22.5
    assert "first_line_loss_new" in best.meta["options"]["reported"]


def test_known_parameters_are_recovered_and_hidden_years_stay_hidden():
    model = toy().with_priors(rapid=0.1, reactivation_rate=0.002)
    truth, years = {"transmission_rate": 9.0, "detection_rate": 0.45}, np.arange(1955, 2021, 5)
    exact = tbjax.simulate(model, truth, years + 0.5)[["incidence", "mortality"]].assign_coords(
        year=years
    )
    targets = exact.to_dataframe().melt(var_name="output", ignore_index=False).reset_index()
    targets.loc[targets["year"] > 2010, "value"] *= 10
    best = tbjax.fit(model, targets, trends=False, until=2010, progress=False)
    assert_allclose([best.parameters[name] for name in truth], list(truth.values()), 0.03)
    hidden = best.fit.query("year == 2020")
    assert_allclose(hidden["target"] / hidden["median"], 10, 0.03)


def _weigh(density, z):
    return density(z) + z @ z / 2, density.parameters(z)


def test_nuts_agrees_with_importance_sampling_from_the_prior():
    """Four parameters, one level each of incidence and mortality: a thin and curved posterior."""
    targets = toy_targets().query("year == 2000")
    model = toy().with_priors(transmission_rate=tbjax.lognormal(4, 40))
    result = tbjax.sample(model, targets, trends=False, progress=False)
    assert result.converged
    z = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random_base2(15))
    logs, values = map_rows(_weigh, tbjax.log_density(model, targets, trends=False), z)
    for name in result.meta["free"]:
        exact = np.quantile(
            values[name], [0.25, 0.5, 0.75], weights=np.exp(logs), method="inverted_cdf"
        )
        below = [(result["posterior"][name].values < quartile).mean() for quartile in exact]
        assert_allclose(
            below,
            [0.25, 0.5, 0.75],
            atol=4 * 0.5 / np.sqrt(result.summary["ess_bulk"][name]),
            err_msg=name,
        )


def test_nuts_under_smooth_intervals_agrees_with_rejection():
    targets = pd.DataFrame(
        {"output": ["prevalence"], "year": [2020], "value": [5000], "low": [3000], "high": [15000]}
    )
    kept = tbjax.reject(toy(BARE), targets, 20_000, progress=False)["transmission_rate"]
    result = tbjax.sample(
        toy(BARE), targets, trends=False, likelihood="intervals", draws=1000, progress=False
    )
    below = [
        (result["posterior"]["transmission_rate"].values < quartile).mean()
        for quartile in np.quantile(kept, [0.25, 0.5, 0.75])
    ]
    assert_allclose(
        below, [0.25, 0.5, 0.75], atol=4 * 0.5 / np.sqrt(result.summary["min_ess_bulk"])
    )


def test_diagnostics_catch_each_failure():
    good, calm = np.random.default_rng(0).normal(size=(4, 500)), np.zeros((4, 500), bool)

    def problems(draws, diverging=calm):
        return " ".join(
            diagnostics.diagnose(xr.Dataset({"x": (("chain", "draw"), draws)}), diverging)[
                "problems"
            ]
        )

    assert problems(good) == ""
    assert "R-hat" in problems(good + np.array([[0], [0], [0], [1]]))
    assert "effective sample size" in problems(good[:, :50])
    assert "diverged" in problems(good, good > 2)
    assert problems(0 * good)


def test_a_killed_calibration_carries_on_and_says_that_it_did_not_converge(tmp_path, cli):
    toy_targets().to_csv(tmp_path / "targets.csv", index=False)
    command = [
        "calibrate",
        "--targets",
        tmp_path / "targets.csv",
        "--model",
        TOY,
        "--draws",
        50,
        "--out",
    ]
    kill_when([*COMMAND, *command, tmp_path / "a"], (tmp_path / "a/.checkpoint.npz").exists)
    assert not (tmp_path / "a/posterior.nc").exists()
    resumed, whole = cli(*command, tmp_path / "a"), cli(*command, tmp_path / "b")
    assert "Carrying on" in resumed.err
    assert "Carrying on" not in whole.err
    xr.testing.assert_equal(
        *(tbjax.load(tmp_path / name)["posterior"].to_dataset() for name in "ab")
    )

    assert resumed.status == 3
    assert "did not converge" in resumed.err
    assert json.loads((tmp_path / "a/summary.json").read_text())["converged"] is False
    assert "not converged" in (tmp_path / "a/fit.csv").read_text()
    assert 'class="verdict bad">Do not use' in (tmp_path / "a/report.html").read_text()
    projected = cli("project", tmp_path / "a", "--model", TOY)
    assert (projected.status, set(projected.table()["warning"])) == (3, {"not converged"})


def test_a_posterior_opens_in_arviz(posterior):
    import arviz

    from tests.common import STORED

    for opened in posterior.to_arviz(), arviz.from_netcdf(STORED / "v1/nuts.nc"):
        assert arviz.summary(opened).loc["rapid", "mean"] == pytest.approx(
            posterior["posterior"]["rapid"].mean().item(), abs=0.01
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": 1990}, "No target is left"),
        ({"likelihood": "interval"}, "Did you mean intervals"),
        ({"parameters": {"rapid": 2}}, "between 0 and 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        tbjax.fit(toy(), toy_targets(), **options)


@pytest.mark.slow
def test_the_main_job(cli, tmp_path):
    assert cli("calibrate", "VNM", "--out", tmp_path).status == 0
    assert json.loads((tmp_path / "summary.json").read_text())["max_rhat"] <= 1.01
    assert "embedded figures" in (tmp_path / "report.html").read_text()


def test_a_trend_stops_at_its_parameters_bound():
    model = toy().replace(trends=[tbjax.Trend("rapid", slope=0.2)])
    density = tbjax.log_density(model, toy_targets())
    z = np.full(density.size, 2.0)
    shares = density.parameters(z)["rapid"] * density.factors(z)[0]
    assert shares[0] < 0.5
    assert shares.max() == pytest.approx(1)


def test_a_transmission_rate_with_bounds_is_fitted_inside_them():
    free = tbjax.fit(toy(), toy_targets(), progress=False).parameters["transmission_rate"]
    limit = 0.8 * free
    bounded = tbjax.Parameter(
        "transmission_rate",
        0.9 * limit,
        tbjax.lognormal(0.6 * limit, 0.95 * limit),
        bounds=(0, limit),
    )
    others = [p for p in toy().parameters if p.name != "transmission_rate"]
    model = toy().replace(parameters=[bounded, *others])
    found = tbjax.fit(model, toy_targets(), progress=False)
    assert "start_incidence" not in found.meta["free"]
    assert found.parameters["transmission_rate"] <= limit
