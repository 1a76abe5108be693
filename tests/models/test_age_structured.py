import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import tbjax
from tbjax.evidence.demography import Demography
from tbjax.tables.outputs import AGE_BANDS
from tests.common import central_difference

YEARS = np.array([1949.5, 1960.5, 1980.5, 2000.5, 2020.5])
FLAT = Demography(
    "flat",
    pd.Series({1950: 0.03}),
    pd.Series({1950: 0.0}),
    pd.DataFrame({0: [0.02]}, [1950]),
    pd.Series({0: 1e6}),
)
AGELESS = {"child_infectiousness": 0.15, "transmission_rate": 20.0, "self_cure_rate": 0.1}


@pytest.mark.parametrize("country", ["IND", "CHN", "BRA"])
def test_without_tb_the_population_follows_the_uns(shared, country):
    model = tbjax.models.age_structured(demography=tbjax.demography(country, shared / "data/wpp"))
    ours = tbjax.solve(model, {"transmission_rate": 0}, YEARS, method="fixed")
    un = (
        pd.read_csv(shared / "data/wpp/wpp2024_population_who_age_sex.csv.gz")
        .query("iso3 == @country")
        .set_index("year")
        .loc[YEARS[1:] - 0.5]
    )
    bands = un.filter(regex="e_pop_[mf]").to_numpy().reshape(4, 8, 2).sum(axis=2)
    modelled = np.column_stack([ours[f"population_age_{band}"][1:] for band in AGE_BANDS])
    assert_allclose(ours["population"][1:], un["e_pop_num"], 0.05)
    assert_allclose(
        *(np.add.reduceat(table, [0, 2, 7], axis=1) for table in (modelled, bands)), 0.05
    )


def ageless_field(year, y):
    U, (L, A, T1), T2 = y[0], y[1:13].reshape(3, 2, 2), y[13:].reshape(2, 3)
    force = 20 * 0.15 * np.array([1, 0.5]) * A.sum(1) / y.sum()
    first, second = np.interp(year, [1950, 1970], [0, 1]), np.interp(year, [2000, 2014], [0, 0.667])
    fail, cure = np.array([0.36, 0.004, 0.1195]), np.array([0.093, 0.0159, 0.803])
    acquired, starts = 0.065 * (year >= 1970), first * A * [[1, 1], [1, 0]]
    infected = force[:, None] * [U, 0]
    dL = (
        0.86 * (infected + 0.33 * force[:, None] * L[::-1])
        - (0.33 * (0.14 * force + force[::-1])[:, None] + 0.0015) * L
        + 0.1 * A
    )
    dA = (
        0.14 * (infected + 0.33 * np.outer(force, L.sum(0)))
        + 0.0015 * L
        - 0.287 * A
        - starts
        - second * A * [[0], [1]]
    )
    dL[:, 1] += 2 * np.array([0.83 * T1[0].sum(), T2.sum(0) @ cure])
    dA[:, 1] += 2 * (
        0.0765 * T1[0].sum() * np.array([1 - acquired, acquired])
        + [0, 0.9065 * T1[1].sum() + T2.sum(0) @ fail]
    )
    dT2 = (
        np.column_stack(
            [second * A[1], 2 * T2[:, :2] * (1 - fail - cure - [0.0573, 0.0705, 0.0775])[:2]]
        )
        - 2 * T2
    )
    return (
        np.r_[
            0.03 * y.sum() - force.sum() * U,
            dL.ravel(),
            dA.ravel(),
            (starts - 2 * T1).ravel(),
            dT2.ravel(),
        ]
        - 0.02 * y
    )


def all_ages(**options):
    states = tbjax.solve(
        tbjax.models.age_structured(demography=FLAT), AGELESS, YEARS, **options
    ).states
    return np.asarray(states).reshape(len(YEARS), 19, 101).sum(axis=2)


def test_it_reduces_to_the_ageless_model_which_the_discrete_step_approaches():
    ours = all_ages()
    theirs = solve_ivp(
        ageless_field, YEARS[[0, -1]], ours[0], "DOP853", YEARS, rtol=1e-10, atol=1e-6
    ).y.T
    assert np.count_nonzero(ours[-1]) == 18  # Nobody known to be resistant starts the first line.
    assert_allclose(ours, theirs, rtol=1e-4, atol=1e-3)
    errors = [
        np.nanmax(np.abs(all_ages(method="discrete", step=step)[-1] / theirs[-1] - 1))
        for step in (1 / 16, 1 / 64)
    ]
    assert errors[1] < errors[0] / 3
    assert errors[1] < 0.05


def test_cohorts_stay_together_and_tb_starts_near_its_equilibrium():
    people = pd.Series({0: 0.0, 20: 1e6, 21: 0.0})
    cohort = Demography(
        "one cohort", 0 * FLAT.birth_rate, FLAT.migration_rate, FLAT.death_rate, people
    )
    states = tbjax.solve(
        tbjax.models.age_structured(demography=cohort),
        {"transmission_rate": 0},
        YEARS,
        method="fixed",
    ).states
    assert_allclose(states[2, 51] / states[2].sum(), 1, 1e-6)
    assert_allclose(states[2, 51], 1e6 * np.exp(-0.02 * 30), 1e-3)

    untreated = {"transmission_rate": 20, "self_cure_rate": 0.1, "detection_rate": 0}
    incidence = tbjax.solve(tbjax.models.age_structured(), untreated, YEARS, method="fixed")[
        "incidence"
    ]
    assert incidence[0] > 10
    assert_allclose(incidence[1], incidence[0], 0.1)


def test_the_start_has_a_gradient_under_schedules():
    def incidence(rate):
        trend = tbjax.Knots("tb_death_rate", [1990, 2000], multiply=[1, 2])
        values = AGELESS | {"transmission_rate": rate}
        return tbjax.solve(
            tbjax.models.age_structured(), values, [1955], schedules=[trend], method="fixed"
        )["incidence"][0]

    both = jax.jit(jax.value_and_grad(incidence))
    assert_allclose(both(20.0)[1], central_difference(lambda x: both(x)[0], 20.0), 1e-5)
