import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from SALib.analyze import sobol as salib
from SALib.sample import sobol as salib_design
from statsmodels.stats.outliers_influence import variance_inflation_factor

import tbjax
from tbjax import InputError
from tbjax.tables import statistics
from tests.common import BARE, central_difference, toy


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    inputs = pd.DataFrame(rng.normal(size=(400, 4)), columns=list("abcd"))
    inputs["d"] = inputs["a"] + inputs["b"] + 0.1 * inputs["d"]
    return inputs, np.exp(inputs["a"]) - inputs["c"] + rng.normal(size=400)


def test_partial_rank_correlations_agree_with_statsmodels(sample):
    inputs, result = sample
    fitted = sm.OLS(result.rank(), sm.add_constant(inputs.rank())).fit()
    ours, t = statistics.partial_rank_correlations(inputs, result.to_numpy()), fitted.tvalues[1:]
    assert_allclose(ours["prcc"], t / np.sqrt(t**2 + fitted.df_resid), 1e-7)
    assert_allclose(ours["p_value"], fitted.pvalues[1:], 1e-6)


def test_the_regression_agrees_with_statsmodels(sample):
    inputs, result = sample
    scores = sm.add_constant((inputs - inputs.mean()) / inputs.std())
    worst = scores.columns[
        1 + np.argmax([variance_inflation_factor(scores.to_numpy(), i) for i in range(1, 5)])
    ]
    fitted = sm.Logit(result > 1, scores.drop(columns=worst)).fit(disp=False)
    ours = statistics.logistic_regression(inputs, (result > 1).to_numpy())
    assert list(ours["parameter"]) == list(fitted.params.index[1:])
    assert_allclose(
        ours[["coefficient", "standard_error", "p_value"]].T,
        [fitted.params[1:], fitted.bse[1:], fitted.pvalues[1:]],
        1e-6,
    )
    with pytest.raises(InputError, match="separate"):
        statistics.logistic_regression(inputs, (inputs["a"] > 0).to_numpy())


def ishigami(a, b, c):
    return jnp.sin(a) * (1 + 0.1 * c**4) + 7 * jnp.sin(b) ** 2


def test_sobol_indices_of_the_ishigami_function():
    angles = [
        tbjax.Parameter(name, 0, dist.Uniform(-np.pi, np.pi), bounds=(-4, 4)) for name in "abc"
    ]
    model = toy(BARE).replace(
        parameters=angles,
        vector_field=lambda t, y, p: dict.fromkeys(toy(BARE).compartments, 0 * t),
        outputs=lambda y, moved, p: {"f": ishigami(p.a, p.b, p.c)},
    )
    ours = tbjax.sensitivity(
        model, "f", 2001, method="sobol", runs=4096, progress=False
    ).sort_values("parameter")
    assert_allclose(
        ours[["first_order", "total"]].T, [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]], atol=0.02
    )

    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3}
    results = np.array(
        ishigami(*salib_design.sample(problem, 1024, calc_second_order=False, seed=0).T)
    )
    theirs, columns = (
        salib.analyze(problem, results, calc_second_order=False, seed=0),
        results.reshape(-1, 5).T,
    )
    same = statistics.sobol_indices(columns[0], columns[4], columns[1:4], 0)
    assert_allclose(same[["first_order", "total"]].T, [theirs["S1"], theirs["ST"]], atol=1e-3)


def test_sobol_intervals_cover_the_known_indices_and_are_no_wider_than_they_need_be():
    # For x + 2y + xz with standard normal inputs, the variance is 1 + 4 + 1.
    known = {"first_order": np.array([1, 4, 0]) / 6, "total": np.array([2, 4, 1]) / 6}

    def function(x):
        return x[0] + 2 * x[1] + x[0] * x[2]

    tables = []
    for seed in range(40):
        a, b = np.random.default_rng(seed).normal(size=(2, 3, 512))
        mixed = [function(np.where(own[:, None], b, a)) for own in np.eye(3, dtype=bool)]
        tables.append(statistics.sobol_indices(function(a), function(b), np.array(mixed), seed))
    for name, exact in known.items():
        index, low, high = (
            np.array([t[name + end] for t in tables]) for end in ("", "_low", "_high")
        )
        assert np.mean((low <= exact) & (exact <= high)) >= 0.87  # 4 standard errors below 0.95.
        assert_allclose(np.mean(high - low, axis=0), 3.92 * index.std(axis=0, ddof=1), rtol=0.35)


def test_a_gradient_that_overflows_is_blamed_on_that():
    def outputs(y, moved, p):
        return {"f": 1 + 1 / (1 + jnp.exp(-1e4 * (p.recovery_rate - 1)))}

    with pytest.raises(InputError, match=r"no gradient .*recovery_rate.* overflows"):
        tbjax.sensitivity(toy(BARE).replace(outputs=outputs), "f", 2020, method="gradient")


def test_sobol_refuses_dependent_draws(posterior):
    for source in posterior, tbjax.models.multistrain():
        with pytest.raises(InputError, match="independent inputs"):
            tbjax.sensitivity(source, "incidence", 2020, method="sobol")


def test_elasticities_agree_with_finite_differences():
    model = toy().replace(schedules=[tbjax.Change("detection_rate", 2000, multiply=2.0)])
    for row in tbjax.sensitivity(
        model, "incidence", [1990, 2010], method="gradient", progress=False
    ).itertuples():

        def log_incidence(x, row=row):
            return np.log(
                tbjax.solve(model, {row.parameter: np.exp(x)}, [row.year], tolerance=1e-10)[
                    "incidence"
                ][0]
            )

        assert_allclose(
            row.elasticity,
            central_difference(log_incidence, np.log(model.defaults[row.parameter])),
            1e-4,
        )


def test_over_a_prior_and_a_posterior(posterior):
    over_prior = tbjax.sensitivity(toy(), "incidence", 2020, runs=300, progress=False).set_index(
        "parameter"
    )["prcc"]
    assert over_prior["transmission_rate"] > 0.5 > -0.3 > over_prior["detection_rate"]
    assert (
        tbjax.sensitivity(posterior, "mortality", 2035, progress=False)
        .set_index("parameter")
        .loc["tb_death_rate_factor[2035]", "prcc"]
        > 0.5
    )


def test_r0_is_the_closed_form_and_the_threshold():
    beta, rapid, reactivation, cure, tb_death, death = toy().defaults.values()
    returns = reactivation / (reactivation + death)
    r0 = beta * (rapid + (1 - rapid) * returns) / (cure * (1 - returns) + tb_death + death)
    numbers = tbjax.reproduction_number(toy(), {}, [2000])
    assert_allclose([numbers["r0"].item(), numbers["r_effective"].item()], [r0, 1], 1e-7)


def test_a_strain_takes_off_just_above_a_reproduction_number_of_one():
    model = tbjax.models.mdr_treatment()
    steady = {"transmission_decline": 0, "resistance_start_year": 2500}
    numbers = tbjax.reproduction_number(model, steady, [1970]).sel(strain="susceptible")
    assert_allclose(numbers["r_effective"], 1, 1e-6)
    threshold = 12 / numbers["r0"].item()
    below, above = (
        tbjax.solve(model, steady | {"transmission_rate": x * threshold}, [1970])["incidence"][0]
        for x in (0.99, 1.01)
    )
    assert below < 1e-6
    assert above > 0.1
