"""JAX's transformations and diffrax's classes through `solve`, against closed forms."""

import os
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Change, Compartment, Flow, Parameter, Status

ILL = Compartment("ill")
MONTH, CAMPAIGN = 1 / 12, 6.0


def cohort(rate=lambda p: p.rate):
    return tbjax.Model(
        name="cohort",
        compartments=[ILL],
        parameters=[Parameter("rate", 0.3, bounds=(0.1, 0.7)), Parameter("opens", 2001.3)],
        flows=lambda p: [Flow("death", ILL, None, rate(p))],
        outputs=lambda y, moved, p: {"alive": y.total},
        start=lambda p: {ILL: 1.0},
        start_year=2000,
    )


PLAIN = cohort()
DOUBLING = cohort(lambda p: p.rate * jnp.where(p.year < p.opens, 1.0, 2.0))
PULSED = cohort(lambda p: p.rate + CAMPAIGN * ((p.year > p.opens) & (p.year < p.opens + MONTH)))
POINT = np.array([0.3, 2001.3])


def alive(x, model=DOUBLING, **options):
    return tbjax.solve(model, {"rate": x[0], "opens": x[1]}, [2003], **options)["alive"][0]


def exact(x):
    return jnp.exp(-x[0] * (x[1] - 2000 + 2 * (2003 - x[1])))


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.hessian])
def test_derivatives_in_a_rate_and_the_time_of_an_event(transform):
    assert_allclose(transform(alive)(POINT), transform(exact)(POINT), 1e-4)


def test_the_gradient_of_a_batch_that_shares_a_value():
    def total(f):
        return lambda rate, years: jax.vmap(lambda year: f([rate, year]))(years).sum()

    point = 0.3, np.array([2001.3, 2002.1])
    ours, theirs = (jax.grad(total(f), (0, 1))(*point) for f in (alive, exact))
    assert_allclose(np.hstack(ours), np.hstack(theirs), 1e-4)


SHARDED = """
from tests.core.solvers.test_transformations import *
from jax.sharding import Mesh, PartitionSpec as P

def sharded(f):
    batch = jax.vmap(lambda rate, year: f([rate, year]), (None, 0))
    mesh = Mesh(np.array(jax.devices()), ("run",))
    spread = jax.shard_map(batch, mesh=mesh, in_specs=(P(), P("run")), out_specs=P("run"))
    return lambda *point: spread(*point) @ np.arange(1.0, 5.0)

point = 0.3, np.array([2000.4, 2001.3, 2002.1, 2002.6])
ours, theirs = (jax.jit(jax.value_and_grad(sharded(f), (0, 1)))(*point) for f in (alive, exact))
assert jax.device_count() == 2
assert_allclose(np.hstack(jax.tree.leaves(ours)), np.hstack(jax.tree.leaves(theirs)), 1e-4)
assert_allclose(jax.jit(sharded(lambda x: alive(x, method="fixed")))(*point), theirs[0], 1e-2)
"""


def test_shard_map_and_its_gradient_on_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)


def test_a_traced_value_outside_its_bounds_fails_only_its_own_run():
    rates = np.array([0.1, 0.7, 0.7 + 1e-12, 0.05, np.nan])
    runs = jax.vmap(lambda rate: tbjax.solve(PLAIN, {"rate": rate}, [2003]))(rates)
    assert runs.status.tolist() == [Status.OK] * 2 + [Status.OUT_OF_BOUNDS] * 3
    assert_allclose(runs["alive"][:, 0], [*np.exp(-3 * rates[:2]), *[np.nan] * 3], 1e-5)


def test_so_does_one_that_a_schedule_sets():
    def status(rate):
        return tbjax.solve(PLAIN, {}, [2003], schedules=[Change("rate", 2001, set=rate)]).status

    assert jax.vmap(status)(np.array([0.7, 0.8])).tolist() == [Status.OK, Status.OUT_OF_BOUNDS]


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Kvaerno3()},
        {"solver": diffrax.Euler(), "step": 1e-4},
        {"stepsize_controller": diffrax.ConstantStepSize(), "step": 0.5},
        {"stepsize_controller": diffrax.PIDController(1e-7, 1e-9, jump_ts=[2000.7])},
    ],
    ids=["implicit", "no error estimate", "constant", "with times"],
)
def test_other_parts_land_on_a_months_campaign(options):
    assert_allclose(alive(POINT, PULSED, **options), np.exp(-0.9 - CAMPAIGN * MONTH), 3e-4)


def test_the_solver_and_steps_given_are_those_taken():
    steps = diffrax.StepTo(np.array([2000.0, 2001.0, 2003.0]))
    found = alive(POINT, PLAIN, solver=diffrax.Euler(), stepsize_controller=steps)
    assert_allclose(found, (1 - 0.3) * (1 - 0.6), 1e-12)


def test_backsolving():
    gradient = jax.grad(alive)(POINT, PLAIN, adjoint=diffrax.BacksolveAdjoint())
    assert_allclose(gradient, [-3 * np.exp(-0.9), 0], 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "Dopri5"}, "one of diffrax's"),
        ({"solver": diffrax.Dopri5(), "method": "fixed"}, "does not use diffrax"),
        ({"adjoint": diffrax.BacksolveAdjoint()}, "step over the events"),
        ({"stepsize_controller": diffrax.StepTo(np.arange(4.0))}, "calendar years"),
    ],
)
def test_parts_that_cannot_work_are_refused(options, message):
    with pytest.raises(tbjax.InputError, match=message):
        alive(POINT, **options)
