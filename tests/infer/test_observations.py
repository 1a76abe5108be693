"""Counts, surveys and periods, against SciPy's distributions on a model with a closed form."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import tbjax
from tbjax import Compartment, Flow, InputError, Parameter
from tbjax.infer.log_density import problem_of
from tbjax.infer.mode import linearise
from tbjax.infer.results.posterior import parameter_table
from tbjax.infer.steps import accurate, step_error
from tbjax.jobs import calibration
from tbjax.tables.targets.conventions import Conventions, OutputPrior, SeriesErrors

WELL, ILL = Compartment("well", infected=False), Compartment("ill")
PEOPLE, START = 20_000, 2015
Z95 = stats.norm.ppf(0.975)
PRIORS = {"onset": (0.01, 0.1), "recovery": (0.1, 2.0)}
MODEL = tbjax.Model(
    name="two_states",
    compartments=[WELL, ILL],
    parameters=[
        Parameter(name, low, tbjax.lognormal(low, high)) for name, (low, high) in PRIORS.items()
    ],
    flows=lambda p: [Flow("onset", WELL, ILL, p.onset), Flow("recovery", ILL, WELL, p.recovery)],
    outputs=lambda y, moved, p: {
        "cases": moved("onset"),
        "incidence": y.per_100k(moved("onset")),
        "prevalence": y.per_100k(y.sum(ILL)),
        "ill_pct": tbjax.percent(y.sum(ILL), y.total),
    },
    start=lambda p: {WELL: PEOPLE},
    start_year=START,
)
EDGES = 2018 + np.arange(25) / 12


def ill(onset, recovery, time):
    return onset / (onset + recovery) * -np.expm1(-(onset + recovery) * (time - START))


def ill_years(onset, recovery, start, end):
    """The integral of `ill`."""
    change = ill(onset, recovery, end) - ill(onset, recovery, start)
    return (onset * (end - start) - change) / (onset + recovery)


def cases(onset, recovery, start, end):
    return PEOPLE * onset * (end - start - ill_years(onset, recovery, start, end))


def values(z):
    return [
        np.sqrt(a * b) * (b / a) ** (x / 2 / Z95)
        for (a, b), x in zip(PRIORS.values(), z, strict=False)
    ]


def monthly(counts, likelihood="poisson", output="cases"):
    columns = {"start": EDGES[:-1], "end": EDGES[1:], "value": counts, "likelihood": likelihood}
    return pd.DataFrame({"output": output, **columns})


def rows(*entries):
    return pd.DataFrame(list(entries))


COUNTS = np.random.default_rng(0).poisson(cases(0.03, 0.5, EDGES[:-1], EDGES[1:]))
SURVEY = {"output": "ill_pct", "year": 2019.25, "value": 23, "total": 400, "likelihood": "binomial"}
BOTH = pd.concat([monthly(COUNTS), rows(SURVEY)])


def counts_and_survey(onset, recovery):
    means = cases(onset[..., None], recovery[..., None], EDGES[:-1], EDGES[1:])
    survey = stats.binom.logpmf(23, 400, ill(onset, recovery, 2019.25))
    return stats.poisson.logpmf(COUNTS, means).sum(axis=-1) + survey


def test_the_posterior_of_monthly_counts_and_a_survey_is_the_exact_one():
    z = np.meshgrid(np.linspace(-1, 1, 400), np.linspace(-3, 3, 400), indexing="ij")
    grid = values(z)
    logs = counts_and_survey(*grid) - (z[0] ** 2 + z[1] ** 2) / 2
    weights = np.exp(logs - logs.max())
    result = tbjax.sample(MODEL, BOTH, draws=1000, progress=False)
    assert result.converged
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    for name, exact in zip(PRIORS, grid, strict=True):
        drawn = np.quantile(result["posterior"][name], levels)
        below = [weights[exact < quantile].sum() / weights.sum() for quantile in drawn]
        error = np.sqrt(levels * (1 - levels) / result.summary["ess_bulk"][name])
        assert (np.abs(below - levels) < 4 * error).all(), name

    # The predictive intervals are those of the exact mixtures, to a count.
    weights, table = weights[::4, ::4] / weights[::4, ::4].sum(), result.fit.dropna(subset="target")
    onset, recovery = grid[0][::4, ::4], grid[1][::4, ::4]
    for row, per, distribution in (
        (table.iloc[0], 1, stats.poisson(cases(onset, recovery, *EDGES[:2]))),
        (table.iloc[-1], 100 / 400, stats.binom(400, ill(onset, recovery, 2019.25))),
    ):
        cdf = [(weights * distribution.cdf(count)).sum() for count in range(90)]
        ends = np.searchsorted(cdf, [0.025, 0.975])
        assert_allclose([row.pred_low / per, row.pred_high / per], ends, atol=1)
    assert table.iloc[-1]["target"] == 100 * 23 / 400


EVERY_KIND = pd.concat(
    [
        monthly(COUNTS, "negative_binomial"),
        rows(
            SURVEY,
            {**SURVEY, "year": None, "start": 2017, "end": 2018, "value": 0, "total": 20},
            {**SURVEY, "output": "prevalence", "year": 2017, "value": 15},
            {
                "output": "incidence",
                "start": "2020-01-01",
                "end": "2020-12-31",
                "value": 140,
                "population": 5000,
                "likelihood": "poisson",
            },
            {
                "output": "cases",
                "year": 2016,
                "value": 600,
                "low": 550,
                "high": 650,
                "likelihood": "normal",
            },
            {
                "output": "prevalence",
                "year": 2016.75,
                "value": 3500,
                "low": 3400,
                "high": 3700,
                "likelihood": "lognormal",
            },
        ),
    ]
)


def every_kind(z):
    rates, dispersion = values(z), 0.01 * 100 ** (z[2] / Z95)
    means = cases(*rates, EDGES[:-1], EDGES[1:])
    return (
        stats.nbinom.logpmf(COUNTS, 1 / dispersion, 1 / (1 + dispersion * means)).sum()
        + stats.binom.logpmf(23, 400, ill(*rates, 2019.25))
        + stats.binom.logpmf(0, 20, ill_years(*rates, 2017, 2018))
        + stats.binom.logpmf(15, 400, ill(*rates, 2017.5))
        + stats.poisson.logpmf(140, cases(*rates, 2020, 2021) * 5000 / PEOPLE)
        + stats.norm.logpdf(600, PEOPLE * rates[0] * (1 - ill(*rates, 2016.5)), 50 / Z95)
        + stats.lognorm.logpdf(3500, np.log(37 / 34) / 2 / Z95, scale=1e5 * ill(*rates, 2016.75))
        - z @ z / 2
    )


def test_every_likelihood_is_scipys_and_so_is_the_gradient():
    density = tbjax.log_density(MODEL.replace(step=1 / 96), EVERY_KIND)
    assert density.names == ["onset", "recovery", "cases_dispersion"]
    points = np.random.default_rng(1).normal(0, [0.2, 0.3, 1], (6, 3))
    ours, gradients = jax.jit(jax.vmap(jax.value_and_grad(density)))(points)
    exact = np.array([every_kind(z) for z in points])
    assert_allclose(ours - ours[0], exact - exact[0], atol=0.01)
    z, local = points[0], linearise(density, points[0], outputs=False)
    slopes = [(every_kind(z + h) - every_kind(z - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(-local.gradient, slopes, 1e-3)
    assert_allclose(gradients[0], -local.gradient, 1e-8)
    assert_allclose(jax.jit(density)(z), -local.loss)


@pytest.fixture(scope="module")
def best():
    return tbjax.fit(MODEL, EVERY_KIND, draws=400, progress=False)


def test_a_fit_reports_every_kind_and_reopens_whole(best, tmp_path):
    assert best.converged
    table = best.fit.dropna(subset="target")
    assert len(table) == len(EVERY_KIND)
    assert table["target"].between(table["pred_low"], table["pred_high"]).mean() > 0.85
    rates = [best.parameters[name] for name in PRIORS]
    months = table[table["likelihood"] == "negative_binomial"]
    assert_allclose(months["median"], cases(*rates, EDGES[:-1], EDGES[1:]), 1e-5)
    dated = table.query("year == 2016.75")["median"]
    assert_allclose(dated, 1e5 * ill(*rates, 2016.75), 1e-5)
    assert set(best.parameters) == set(PRIORS)

    best.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(tbjax.load(tmp_path).fit, best.fit)
    labels = [ax.get_ylabel() for ax in tbjax.plot.fit(best).axes]
    assert "people in each period" in labels
    assert "cases_dispersion" in calibration.files_of(best)["report.html"]


def test_the_approximate_intervals_and_draws_are_near_the_exact_posterior(best):
    z = np.random.default_rng(0).normal([-0.05, 0, -0.5], [0.12, 0.5, 1], (4000, 3))
    proposal = stats.norm.logpdf(z, [-0.05, 0, -0.5], [0.12, 0.5, 1]).sum(axis=1)
    logs = np.array([every_kind(point) for point in z]) - proposal
    table = parameter_table(best).set_index("parameter")
    for name, drawn in zip(PRIORS, values(z.T), strict=True):
        weights = np.exp(logs - logs.max())
        exact = np.quantile(drawn, [0.025, 0.975], weights=weights, method="inverted_cdf")
        slack = 0.15 * (exact[1] - exact[0])
        assert_allclose(table.loc[name, ["low", "high"]].to_numpy(float), exact, atol=slack)
        assert_allclose(np.quantile(best["posterior"][name], [0.025, 0.975]), exact, atol=slack)


def test_steps_are_shortened_until_large_counts_are_exact():
    """A billion counted cases fix a rate to one part in 30,000."""
    people, edges = 2e10, START + np.arange(5) / 2
    counts = np.round(cases(0.05, 1.5, edges[:-1], edges[1:]) * people / PEOPLE)
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "value": counts})
    table = table.assign(output="incidence", likelihood="poisson", population=people)
    found = tbjax.fit(MODEL, table, parameters={"recovery": 1.5}, starts=1, progress=False)
    assert found.converged
    assert found.meta["options"]["step"] < MODEL.step
    assert_allclose(found.parameters["onset"], 0.05, 0.2 / np.sqrt(counts.sum()))


def test_a_likelihood_of_your_own():
    def heavy_tailed(predicted, rows, p):
        return dist.StudentT(3, predicted, p["noise"])

    model = MODEL.replace(
        parameters=[*MODEL.parameters, Parameter("noise", 5, tbjax.lognormal(1, 25))]
    )
    counts = np.r_[500, COUNTS[1:]]  # A slip of the pen, which this likelihood forgives.
    options = {"likelihood": {"cases": heavy_tailed}, "parameters": {"recovery": 0.5}}
    found = tbjax.fit(model, monthly(counts, ""), starts=1, progress=False, **options)

    def loss(z):
        means = cases(values(z)[0], 0.5, EDGES[:-1], EDGES[1:])
        return z @ z / 2 - stats.t.logpdf(counts, 3, means, 5 * 5 ** (z[1] / Z95)).sum()

    z = optimize.minimize(loss, np.zeros(2)).x
    assert found.converged
    assert_allclose(found.parameters["onset"], values(z)[0], 2e-3)
    assert_allclose(found.parameters["noise"], 5 * 5 ** (z[1] / Z95), 1e-2)
    table = found.fit.dropna(subset="target")
    inside = table["target"].between(table["pred_low"], table["pred_high"]).to_numpy()
    assert not inside[0]
    assert inside[1:].mean() > 0.85


def test_a_hidden_output_keeps_its_rows_and_leaves_the_fit_alone():
    absurd = pd.concat([monthly(COUNTS), rows({**SURVEY, "value": 300})])
    found = tbjax.fit(MODEL, absurd, without="ill_pct", progress=False)
    row = found.fit.query("output == 'ill_pct' and year == 2019.25").iloc[0]
    assert row.pred_low < row["median"] < row.pred_high < row.target == 75
    assert "hidden" in " ".join(found.summary["notes"])

    def loss(z):
        means = cases(*values(z), EDGES[:-1], EDGES[1:])
        return z @ z / 2 - stats.poisson.logpmf(COUNTS, means).sum()

    exact = values(optimize.minimize(loss, np.zeros(2)).x)
    assert_allclose([found.parameters[name] for name in PRIORS], exact, 0.02)


def test_a_model_brings_its_own_conventions():
    conventions = Conventions(
        errors={
            "prevalence": SeriesErrors(floor=0.02, correlation=0.98, extra=0.01, counting=False),
            "incidence": SeriesErrors(counts_below=1000),
        },
        priors=[OutputPrior("ill_pct", 2021, 2, 20)],
    )
    table = rows(
        {"output": "prevalence", "year": 2017, "value": 4000, "low": 3990, "high": 4010},
        {"output": "prevalence", "year": 2019, "value": 5000, "low": 4990, "high": 5010},
        {"output": "incidence", "year": 2018, "value": 2900},
    )
    density = tbjax.log_density(
        MODEL.replace(conventions=conventions, step=1 / 32),
        tbjax.Targets(table, population={2018: 1000}),
        until=2019,
        parameters={"incidence_dispersion": 0.04},
    )

    def exact(z):
        rates = values(z)
        shared = 0.8 * 0.98**2
        errors = stats.multivariate_normal(cov=0.0005 * np.array([[1, shared], [shared, 1]]))
        modelled = 1e5 * ill(*rates, np.array([2017.5, 2019.5])) + 50  # Half a case.
        mean = 1000 * rates[0] * (1 - ill(*rates, 2018.5))
        low, high = special.logit([0.02, 0.2])
        share = special.logit(ill(*rates, 2021.5))
        return (
            errors.logpdf(np.log(modelled / [4050, 5050]))
            + stats.nbinom.logpmf(29, 25, 1 / (1 + 0.04 * mean))
            + stats.norm.logpdf(share, (low + high) / 2, (high - low) / 2 / Z95)
            - z @ z / 2
        )

    one, other = np.array([0, 0.2]), np.array([-0.2, -0.1])
    assert_allclose(density(one) - density(other), exact(one) - exact(other), atol=0.01)


@pytest.mark.parametrize(("conventions", "passes"), [(None, False), (Conventions(), True)])
def test_the_steps_may_be_rougher_at_a_vague_target(conventions, passes):
    vague = rows({"output": "cases", "year": 2019, "value": 600, "low": 300, "high": 1200})
    problem, z = problem_of(MODEL.replace(conventions=conventions), vague), np.zeros(2)
    stepped = {k: 1.04 * v[0] for k, v in accurate(problem.density, z[None]).series.items()}
    error = step_error(problem, z, stepped)
    assert error.relative == pytest.approx(0.04)
    assert (not error.problems) == passes


def test_the_user_is_told_when_bounds_are_widened(capsys):
    census = {"output": "cases", "year": 2019, "value": 1000, "low": 998, "high": 1002}
    problem_of(MODEL, rows(census), aloud=True)
    said = capsys.readouterr().err
    assert "targets of cases were widened" in said
    assert "`likelihood`" in said
    for quiet in {"likelihood": "lognormal"}, {"low": 500, "high": 2000}:
        assert problem_of(MODEL, rows(census | quiet)).cautions == ()


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ({"output": "incidence", "value": 102_503}, {}, "no rate per 100,000"),
        ({"output": "cases", "likelihood": "poisson", "population": 9}, {}, "no such rate"),
        ({"output": "cases", "likelihood": "binomial", "total": 9}, {}, "needs an output that is"),
        ({"output": "cases"}, {"without": ["case"]}, "Did you mean cases"),
        ({"output": "cases"}, {"without": ["cases"]}, "No target is left without cases"),
        ({"output": "cases"}, {"likelihood": "poisson"}, "Name it in a column"),
        ({"output": "cases"}, {"likelihood": {"cases": lambda *_: 0.0}}, "numpyro distribution"),
    ],
)
def test_refusals(row, options, message):
    with pytest.raises(InputError, match=message):
        tbjax.fit(MODEL, rows({"year": 2019, "value": 5} | row), progress=False, **options)


def test_an_incidence_in_people_may_be_large():
    model = MODEL.replace(outputs=lambda y, moved, p: {"incidence": moved("onset")})
    assert (
        len(problem_of(model, rows({"output": "incidence", "year": 2019, "value": 2e5})).rows) == 1
    )


def test_a_quick_fit_keeps_an_earlier_run_of_nuts(tmp_path, posterior, best, capsys):
    def store(result):
        files = {"summary.json": json.dumps(result.summary)}
        calibration.store(tmp_path, result.save, files)

    store(posterior)
    (tmp_path / "impact.csv").write_text("from NUTS")
    store(best)
    store(best)
    kept = tmp_path / "earlier-nuts"
    assert capsys.readouterr().err.count(str(kept)) == 1
    assert tbjax.load(kept).summary == posterior.summary
    assert (kept / "impact.csv").read_text() == "from NUTS"
    assert tbjax.load(tmp_path).summary["method"] == "fit"
    assert not (tmp_path / "impact.csv").exists()
