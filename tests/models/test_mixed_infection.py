import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tbjax
from tbjax.models._mixed_infection.individuals import Month, People
from tbjax.studies import individual_runs

# High rates, so that every branch is taken often.
VALUES = tbjax.models.mixed_infection().defaults | {
    "primary_progression_rate": 1.2,
    "reactivation_rate": 0.1,
    "death_rate": 0.5,
    "acquired_resistance_rate": 1.0,
    "self_cure_rate": 1.0,
}


def chance(rate):
    return 1 - np.exp(-rate / 12)


def tree(*branches):
    """Branches tried in order; a dict of several is one draw. Returns the chance of each end."""
    left, ends = 1.0, {}
    for branch in branches:
        for end, p in branch.items():
            ends[end] = ends.get(end, 0) + left * p
        left *= 1 - sum(branch.values())
    return ends


def test_transitions_follow_the_probability_trees():
    month, count = Month(VALUES), 60_000
    names = month.dynamics.layout.names
    pressure = 10 * np.array([1 + 0.1, 0.55 * (1 + 0.6)]) / 8
    ds, dr = chance(pressure.sum()) * pressure / pressure.sum()
    die, sick_ds, sick_dr = (
        {"S": chance(0.5)},
        "I_DS[new, untreated]",
        "I_DR[new, untreated, transmitted]",
    )
    trees = {
        "S": tree(die, {"E_DS[new, first_1]": ds, "E_DR[new, first_1]": dr}),
        "E_DR[new, first_1]": tree(
            die,
            {sick_dr: chance(1.2)},
            {"E_M[new, again_1, first_1]": ds, "E_DR[new, again_1]": dr},
        ),
        "E_DS[new, old]": tree(
            die, {sick_ds: chance(0.1)}, {"E_DS[new, again_1]": ds, "E_M[new, old, again_1]": dr}
        ),
        "E_M[new, first_1, again_1]": tree(
            die,
            {sick_ds: chance(1.2), sick_dr: chance(1.2 * 0.35)},
            {"E_M[new, again_1, again_1]": ds},
        ),
        sick_ds: tree(
            {"E_DS[new, old]": chance(1)}, {"S": chance(0.8)}, {"I_DS[new, treated]": chance(0.8)}
        ),
        sick_dr: tree(
            {"E_DR[new, old]": chance(1)},
            {"S": chance(0.8)},
            {"I_DR[new, treated, transmitted]": chance(0.8)},
        ),
        "I_DS[new, treated]": tree(
            {"E_DS[previous, old]": chance(1.8)},
            {"S": chance(0.58)},
            {"I_DR[new, treated, acquired]": chance(1)},
        ),
        "I_DR[new, treated, acquired]": tree(
            {"E_DR[previous, old]": chance(0.45)}, {"S": chance(0.8)}
        ),
    }
    state = jnp.repeat(jnp.array([names.index(name) for name in trees], jnp.uint8), count)
    step = jax.jit(lambda months: month(People(state, (months, months)), 50.0, jax.random.key(0)))
    after = step(jnp.full(state.shape, 10, jnp.uint8))
    statistic = freedom = 0
    for (name, ends), reached in zip(
        trees.items(), np.asarray(after.state).reshape(-1, count), strict=True
    ):
        ends[name] = 1 - sum(p for end, p in ends.items() if end != name)
        observed = [np.sum(reached == names.index(end)) for end in ends]
        statistic += stats.chisquare(observed, count * np.array(list(ends.values()))).statistic
        freedom += len(ends) - 1
    assert stats.chi2.sf(statistic, freedom) > 0.001

    # Only a new infection restarts a clock, and after five years an infection is old.
    assert set(np.asarray(after.months[1][count : 2 * count])) == {0, 11}
    later = np.asarray(step(jnp.full(state.shape, 59, jnp.uint8)).state[count : 2 * count])
    assert names.index("E_DR[new, first_1]") not in later
    assert np.mean(later == names.index("E_DR[new, old]")) == pytest.approx(
        trees["E_DR[new, first_1]"]["E_DR[new, first_1]"], abs=0.01
    )


def test_the_mean_of_individual_runs_agrees_with_the_mean_field():
    values, years = {"transmission_rate": 16.0, "acquired_resistance_rate": 0.1}, [1960, 1970, 1985]
    runs = individual_runs(values, population=100_000, runs=8, to=1985).sel(year=years)
    coarse, fine = (
        tbjax.solve(tbjax.models.mixed_infection(stages=n), values, years, method="fixed")
        for n in (6, 12)
    )
    for name in "incidence", "prevalence", "latent_pct", "rr_pct_prevalent":
        error = runs[name].std("run", ddof=1) / np.sqrt(8)
        # The error of the stages falls as 1 / stages. Before resistance, its share is 0 to
        # rounding.
        exact = np.round(2 * fine[name] - coarse[name], 12)
        # Four standard errors, and 1% for that extrapolation.
        assert (np.abs(runs[name].mean("run") - exact) <= 4 * error + 0.01 * exact).all(), name


def test_reproduction_numbers_are_those_of_an_independent_calculation():
    numbers = tbjax.reproduction_number(
        tbjax.models.mixed_infection(), {"resistant_fitness": 0.64}, [1950, 2000]
    )["r0"]
    assert_allclose(numbers.sel(strain="susceptible"), [3, 1.2], 0.05)
    assert_allclose(*numbers.sel(year=2000), 0.05)
