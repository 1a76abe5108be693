import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Axis, Change, Compartment, Flow, InputError, Knots, Parameter
from tbjax.core.definition.values import Values
from tbjax.core.field.structure import output_names
from tests.common import toy

AGE = Axis("age", ["0-4", "5+"])
A = Compartment("A", AGE)


def cohort(risk=None, **changes):
    fields = {
        "parameters": [risk or Parameter("risk", AGE.of(0.1, 0.2), tbjax.lognormal(0.05, 0.4))],
        "flows": lambda p: [Flow("leave", A, None, p.risk)],
        "outputs": lambda y, moved, p: {"left": y[A], "dying": y.deaths},
    }
    return tbjax.Model(
        name="cohort",
        compartments=[A],
        start=lambda p: {A: 1.0},
        start_year=2000,
        **(fields | changes),
    )


def test_a_vector_parameter_is_given_scheduled_and_reported_by_label():
    model = cohort(schedules=[Change("risk", 2005, multiply=AGE.of(2, 3))])
    assert model.defaults == {"risk_0_4": 0.1, "risk_5plus": 0.2}
    later = [Change("risk", 2008, set=AGE.of(0.5, 0.0)), Change("risk_0_4", 2009, set=0.0)]
    run = tbjax.simulate(model, {"risk": [0.3, 0.1]}, [2004, 2010], schedules=later, tolerance=1e-9)
    assert_allclose(run["left_0-4"], np.exp([-1.2, -1.5 - 1.8 - 0.5]), 1e-6)
    assert_allclose(run["left_5+"], np.exp([-0.4, -0.5 - 0.9]), 1e-6)
    assert_allclose(run["dying"][0], 0.3 * np.exp(-1.2) + 0.1 * np.exp(-0.4), 1e-6)


@pytest.mark.parametrize(
    "given", [[1, 2], AGE.of(1, 2), {"5+": 2, "0-4": 1}, pd.Series({"5+": 2, "0-4": 1})]
)
def test_a_vector_may_be_given_in_many_forms(given):
    assert cohort().by_label({"risk": given}) == {"risk_0_4": 1, "risk_5plus": 2}


@pytest.mark.parametrize(
    "prior",
    [
        dist.Beta(np.array([2.0, 6.0]), 2.0),
        dist.Uniform(0.0, np.array([1.0, 1.5])).to_event(1),
        dist.Gamma(np.array([1.0, 3.0]), np.array([2.0, 4.0])).expand([2]),
        dist.TruncatedNormal(np.array([0.5, 0.75]), 0.01, low=0.0),
        [dist.Gamma(1.0, 2.0), dist.Gamma(3.0, 4.0)],
    ],
)
def test_each_label_gets_its_own_prior(prior):
    model = cohort().with_priors(risk=prior)
    assert_allclose([p.prior.mean for p in model.parameters], [0.5, 0.75])


def test_a_plain_array_is_a_vector_too():
    model = cohort(Parameter("risk", np.array([0.1, 0.2])))
    p = Values(model.defaults, (), 0.0, {}, families=model.families)
    assert list(model.defaults) == ["risk_0", "risk_1"]
    assert p.risk.tolist() == [0.1, 0.2]


def test_columns_of_a_table_are_knots_of_a_model():
    table = pd.DataFrame({"year": [2000, 2010], "factor": [1.0, 3.0]})
    model = cohort(schedules=[Knots("risk", table["year"], multiply=table["factor"])])
    table.loc[1, "factor"] = 9
    assert_allclose(tbjax.solve(model, {}, [2010])["left_0-4"], np.exp(-2), 1e-4)


def test_units_reach_the_strata_of_an_output_and_nothing_else():
    model = cohort(units={"left": "people"})
    assert [model.unit(name) for name in ("left_0-4", "left_pct", "dying")] == [
        "people",
        None,
        None,
    ]


def test_only_a_prior_of_the_anchors_parameter_stops_its_level_being_fitted():
    assert toy().with_priors(rapid=0.2).anchor.fitted
    assert not toy().with_priors(transmission_rate=tbjax.lognormal(5, 20)).anchor.fitted
    prior = tbjax.lognormal(100, 400)
    assert toy().with_priors(start_incidence=prior).parameter("start_incidence").prior is prior


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (
            lambda: output_names(cohort(outputs=lambda y, m, p: {"risk_0_4": 1.0})),
            "parameter and an output",
        ),
        (lambda: output_names(cohort(outputs=lambda y, m, p: {"status": 1.0})), "reserved"),
        (
            lambda: output_names(cohort(units={"dieing": "people", "dyng": "people"})),
            "Did you mean dying",
        ),
        (lambda: cohort(Parameter("draw", 1.0)), "reserved"),
        (lambda: cohort().by_label({"risk": [1, 2, 3]}), "one value for each"),
        (lambda: cohort().by_label({"risk": 1, "risk_0_4": 2}), "both alone"),
        (lambda: cohort().with_priors(risk=dist.Dirichlet(np.ones(2))), "divided by label"),
        (lambda: toy().replace(schedules=[Change("rapid", 2000, multiply=AGE.of(1, 2))]), "vector"),
        (
            lambda: toy().replace(schedules=[Change("rapid", "when", multiply=2)]),
            "unknown parameter",
        ),
        (lambda: Knots("rapid", [2000, 2001], set=np.array([0.1, np.nan])), "missing"),
        (lambda: Knots("rapid", [2000, 2001], multiply=[0, 1], log=True), "above 0"),
        (lambda: toy().replace(equilibrum=True), "Did you mean equilibrium"),
    ],
)
def test_clashes_and_slips_are_refused(slip, message):
    with pytest.raises(InputError, match=message):
        slip()
