"""Equilibria and R0 with constant recruitment, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Axis, Compartment, Flow, Named, Parameter
from tests.core.solvers.reference import run_with, solved, solver_for

DEATH, TB_DEATH, CURE = 0.02, 0.15, 0.3
EXITS = DEATH + TB_DEATH + CURE


def recruiting(guess, groups=1):
    """Constant births and mass action, in groups that are all alike."""
    group = Axis("group", range(groups))
    well, ill = Compartment("well", group, infected=False), Compartment("ill", group)
    return tbjax.Model(
        name="recruiting",
        compartments=[well, ill],
        parameters=[Parameter("transmission_rate", 1e-5), Parameter("births", 2000.0)],
        forces=lambda y, p: {"infection": p.transmission_rate * y.sum(ill)},
        flows=lambda p: [
            Flow("birth", None, well, p.births * Named(np.full(groups, 1 / groups), group)),
            Flow("onset", well, ill, force="infection"),
            Flow("cure", ill, well, CURE),
            Flow("death", well, None, DEATH),
            Flow("death", ill, None, DEATH + TB_DEATH),
        ],
        outputs=lambda y, moved, p: {"incidence": y.per_100k(moved("onset")), "ill": y.sum(ill)},
        start=lambda p: {well: 0.9 * guess, ill: 0.1 * guess},
        equilibrium=True,
    )


def ill_in_balance(births):
    return (births - DEATH * EXITS / 1e-5) / (DEATH + TB_DEATH)


@pytest.mark.parametrize("guess", [1.0, 3e4, 1e7])
def test_the_size_does_not_depend_on_the_guess(guess):
    solution = solved("native", recruiting(guess), [1950, 2100])
    assert_allclose(solution.states, [[EXITS / 1e-5, ill_in_balance(2000)]] * 2, 1e-6)


# XLA finds the larger, and passes it on.
@pytest.mark.parametrize("groups", [1, pytest.param(160, marks=pytest.mark.slow)])
def test_its_gradient(groups):
    model = recruiting(5e4 / groups, groups)
    solver = solver_for("lean native", model, [1951])
    ill = jax.value_and_grad(lambda x: run_with(solver, model, [1951], {"births": x})["ill"][0])
    assert_allclose(ill(2500.0), [ill_in_balance(2500), 1 / (DEATH + TB_DEATH)], 1e-8)


def test_it_can_be_anchored():
    solution = solved("native", recruiting(5e4), [1950, 2100], {"start_incidence": 300.0})
    assert_allclose(solution["incidence"], 300, 1e-6)


def test_r0_is_that_of_the_population_without_tb():
    numbers = tbjax.reproduction_number(recruiting(5e4), {}, [2020])
    assert_allclose(numbers["r0"], 1e-5 * 2000 / DEATH / EXITS, 1e-8)
    assert_allclose(numbers["r_effective"], 1, 1e-5)


S, EARLY, LATE, ILL, OTHER = (Compartment(name) for name in ("S", "early", "late", "ill", "other"))


def latent(guess):
    """Two stages of latency, and a fitter strain that nobody has."""
    return tbjax.Model(
        name="latent",
        compartments=[S, EARLY, LATE, ILL, OTHER],
        parameters=[Parameter("transmission_rate", 8.0)],
        forces=lambda y, p: {
            "infection": p.transmission_rate * y.sum(ILL) / y.total,
            "other": y.sum(OTHER) / y.total,
            "births": y.deaths,
        },
        flows=lambda p: [
            Flow("birth", None, S, force="births"),
            Flow("infection", S, EARLY, force="infection"),
            Flow("other_infection", S, OTHER, force="other"),
            Flow("settling", EARLY, LATE, 0.5),
            Flow("onset", LATE, ILL, 0.004),
            Flow("cure", ILL, LATE, 1.0),
            *(Flow("death", X, None, DEATH) for X in (S, EARLY, LATE, ILL, OTHER)),
        ],
        outputs=lambda y, moved, p: {"incidence": y.per_100k(moved("onset"))},
        start=lambda p: guess,
        equilibrium=True,
    )


@pytest.mark.parametrize(
    ("guess", "path"),
    [
        ({S: 0.99, ILL: 0.01}, "diffrax"),
        ({S: 99_999, ILL: 1}, "native"),
        ({S: 0.7, LATE: 0.3}, "native"),
        ({S: 0.99, EARLY: 0.01}, "native"),
    ],
)
def test_a_guess_without_onsets_or_without_cases_finds_its_anchor(guess, path):
    model = latent(guess)
    for incidence in (2.0, 100.0, 300.0):
        late = incidence / 1e5 / 0.004
        ill = 0.004 * late / (1 + DEATH)
        early = ((0.004 + DEATH) * late - ill) / 0.5
        states = solved(path, model, [1950], {"start_incidence": incidence}).states[0]
        expected = [1 - early - late - ill, early, late, ill, 0]
        assert_allclose(states / states.sum(), expected, 1e-7, 1e-12)
