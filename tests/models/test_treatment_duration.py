import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax.models._treatment_duration import regimen
from tbjax.models._treatment_duration.equations import A
from tbjax.studies import treatment_closed_forms
from tbjax.studies._treatment_closed_forms import effective_reproduction_number
from tests.common import central_difference
from tests.models.plain_equations import treatment_duration_month

CORE = tbjax.models.treatment_duration(mdr=False, hiv=False)


def in_papers_order():
    def months(smear):
        return [f"T[{smear}, {p}, {m}]" for p in ("dots", "non_dots") for m in range(1, 9)] + [
            f"F[{smear}]"
        ]

    def active(reach):
        return [f"A[{smear}, {reach}]" for smear in ("positive", "negative")]

    names = [
        "S",
        "IS",
        "IF",
        *active("undetectable"),
        "R",
        *active("detectable"),
        *months("positive"),
        *months("negative"),
    ]
    return [CORE.layout.names.index(name) for name in names]


def test_the_monthly_scheme_is_the_papers_and_conserves_people():
    years = 1950 + np.arange(80 * 12 + 1) / 12
    ours = np.asarray(
        tbjax.solve(CORE, {}, years, schedules=regimen(2, 2012), method="discrete").states
    )[:, in_papers_order()]
    X = np.r_[0, ours[0]]
    for year, expected in zip(years[:-1] + 1e-9, ours[1:], strict=True):
        dots = np.interp(year, [1995, 2003], [0, 1])
        KD, KN = (1.0 * (np.arange(1, 9) >= (2 if year >= 2012 else months)) for months in (6, 8))
        before = X.sum()
        X, dead = treatment_duration_month(
            X,
            np.interp(year, [1950, 1980, 1995, 2003], [0, 0.55, 0.55, 0.7]),
            0.6 * dots,
            0.4 * dots,
            KD,
            KN,
        )
        assert_allclose(expected, X[1:], rtol=1e-10, atol=1e-16)
        assert expected.sum() == pytest.approx(before * (1 + 0.03 / 12) - dead, rel=1e-10)


def cohort_outputs(y, moved, p):
    ill = {"compartment": ["A", "T", "F"]}
    # In this scheme, time spent in a state is its deaths from other causes over their rate.
    years = moved("death", source={"compartment": "A"}) + p.failed_infectiousness * moved(
        "death", source={"compartment": "F"}
    )
    return {
        "cure": moved("cure"),
        "failure": moved("default", "failure"),
        "starts": moved("detection"),
        "infectious_years": years / p.death_rate,
        "death": moved("death", "tb_death", source=ill),
    }


COHORT = CORE.replace(
    schedules=[],
    equilibrium=False,
    outputs=cohort_outputs,
    start=lambda p: {A.at(smear="positive", reach="detectable"): 1.0},
)


@pytest.mark.parametrize(
    ("dots", "changed"),
    [(True, {}), (False, {}), (True, {"dots_duration": 3.4, "detection_rate": 1.0})],
)
def test_closed_forms_agree_with_a_simulated_cohort(dots, changed):
    isolated = {
        "transmission_rate": 0,
        "reactivation_rate": 0,
        "birth_rate": 0,
        "detectable_share": 1,
        "dots_share": float(dots),
    }
    years = 1950 + np.arange(150 * 12) / 12

    def totals(values):
        return {
            k: v.sum() / 12
            for k, v in tbjax.solve(COHORT, isolated | values, years, method="discrete").items()
        }

    simulated, forms = totals(changed), treatment_closed_forms(changed, dots=dots)
    for name in "cure", "failure":
        assert_allclose(simulated[name] / simulated["starts"], forms[name], 1e-6)
    for name in "infectious_years", "death":
        assert_allclose(simulated[name], forms[name], 1e-6)
    assert_allclose(
        1 - simulated["death"] / totals({"detection_rate": 0})["death"],
        forms["direct_benefit"],
        1e-6,
    )


def test_cure_rates_and_the_series_as_printed():
    assert_allclose(
        [treatment_closed_forms(dots=dots)["cure"] for dots in (True, False)],
        [0.8449, 0.4784],
        atol=5e-5,
    )
    assert (
        treatment_closed_forms(as_printed=True)["infectious_years"]
        > treatment_closed_forms()["infectious_years"]
    )


def test_the_papers_reproduction_number_is_the_next_generation_one_where_it_is_exact():
    values = {"detection_rate": 0, "smear_conversion_rate": 0, "reactivation_rate": 0}
    ours = tbjax.reproduction_number(CORE, values, [1950])["r0"].item()
    assert_allclose(effective_reproduction_number(values, 1, 0, 0), ours, 1e-6)


def test_with_empty_strata_the_168_states_give_the_42():
    full, years = tbjax.models.treatment_duration(), [1960, 2002, 2030]
    assert (full.layout.size, CORE.layout.size) == (168, 42)
    ours = tbjax.solve(
        full, {"acquired_resistance": 0, "hiv_incidence": 0}, years, method="discrete"
    )
    for name, expected in tbjax.solve(CORE, {}, years, method="discrete").items():
        assert_allclose(ours[name], expected, 1e-9)

    usual = tbjax.solve(full, {}, years, method="discrete")
    assert 0 < usual["rr_pct_new"][1] < usual["rr_pct_retreated"][1]
    assert usual["incidence_hiv"][0] == 0 < usual["incidence_hiv"][1]
    assert not usual.states[:, full.layout.mask({"compartment": "S", "strain": "resistant"})].any()


def test_duration_has_a_gradient_and_partial_cure_shrinks_the_benefit():
    @jax.jit
    @jax.value_and_grad
    def incidence(months, partial_cure=0.0):
        return tbjax.solve(
            CORE,
            {"partial_cure": partial_cure},
            [2030],
            schedules=regimen(months, 2012),
            method="fixed",
        )["incidence"][0]

    assert_allclose(
        incidence(3.5, 0.0)[1], central_difference(lambda x: incidence(x, 0.0)[0], 3.5), 1e-5
    )
    benefits = [1 - incidence(2.0, cure)[0] / incidence(6.0, cure)[0] for cure in (0.0, 1.0)]
    assert benefits[0] > benefits[1] > 0


def test_the_equilibrium_is_found_across_the_prior():
    """About one draw in a thousand is so near to extinction that rounding errors matter."""
    runs = tbjax.sweep(tbjax.models.treatment_duration(), 4000, [1950], progress=False)
    assert (runs["status"] == 0).all()
