"""The sampler on a curved posterior that is known exactly."""

import dataclasses
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tbjax.infer.mcmc import diagnostics, nuts, warmup
from tbjax.infer.mcmc.transport_map import TransportMap

TIGHTNESS, BEND = 30.0, 0.4


def residual(z):
    return TIGHTNESS * (z[0] - BEND * z[1] ** 2)


class Banana(eqx.Module):
    """A standard normal prior, and one precise observation of a curved combination."""

    solver = SimpleNamespace(native=False)

    def __call__(self, z):
        return -(residual(z) ** 2 + z @ z) / 2


def linearise(_, z, outputs=False):
    slope = TIGHTNESS * np.array([1, -2 * BEND * z[1], 0])
    return SimpleNamespace(
        z=z,
        loss=-float(Banana()(z)),
        gradient=residual(z) * slope + z,
        precision=np.outer(slope, slope) + np.eye(3),
    )


@pytest.fixture(scope="module", autouse=True)
def always_solved():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nuts, "value_and_status", lambda density, z: (density(z), 0))
        yield


@pytest.fixture(scope="module")
def ready(always_solved):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(warmup, "linearise", linearise)
        patch.setattr(warmup, "_is_flat", lambda _: False)
        rng, mode = np.random.default_rng(0), linearise(None, np.zeros(3))
        chains = warmup.at_mode(Banana(), mode, 4, 0.9, rng)
        warmup.warm_up(chains, mode, rng, lambda _: None)
    return lambda: dataclasses.replace(chains)


def test_the_draws_have_the_exact_moments(ready):
    chains = ready()
    chains.run(2000)
    z = chains.draws["z"]
    assert z.shape == (4, 2000, 3)
    found = diagnostics.diagnose(xr.Dataset({"z": (("chain", "draw", "i"), z)}), np.zeros(1))
    assert found["converged"]
    # With the first number integrated out, the second has this density.
    grid = np.linspace(-6, 6, 2001)
    weights = np.exp(-(grid**2 + (BEND * grid**2) ** 2 / (1 + TIGHTNESS**-2)) / 2)
    square = weights @ grid**2 / weights.sum()
    z = z.reshape(-1, 3)
    assert_allclose((z[:, 1:] ** 2).mean(axis=0), [square, 1], rtol=0.08)
    assert_allclose(residual(z.T).std(), 1, rtol=0.05)
    assert_allclose(chains.draws["lp"].ravel(), jax.vmap(Banana())(z), atol=1e-9)
    assert chains.draws["n_steps"].mean() < 15  # Without the map, it takes several times more.
    assert_allclose(chains.draws["acceptance_rate"].mean(), 0.9, atol=0.05)


def test_the_draws_do_not_depend_on_how_the_walkers_are_grouped(ready, monkeypatch):
    apart, together = ready(), ready()
    apart.run(20)
    monkeypatch.setenv("TBJAX_BATCHING", "vmap")
    together.run(20)
    assert_allclose(apart.draws["z"], together.draws["z"], atol=1e-8)


def test_a_checkpoint_carries_on_exactly(ready, tmp_path):
    first, second = ready(), ready()
    first.run(20)
    first.save(tmp_path / "checkpoint.npz", "this run")
    assert not second.restore(tmp_path / "checkpoint.npz", "another run")
    assert second.restore(tmp_path / "checkpoint.npz", "this run")
    for chains in first, second:
        chains.run(20)
    assert (first.draws["z"] == second.draws["z"]).all()


@pytest.mark.parametrize(
    "fault", ["one stuck walker", "one astray in each chain", "a shared drift"]
)
def test_joining_the_walkers_leaves_these_faults_in_view(ready, fault):
    values = np.random.default_rng(0).normal(size=(16, 100))
    if fault == "one stuck walker":
        values[5] = 2.0
    elif fault == "one astray in each chain":
        values[::4] += 1
    else:
        values += np.linspace(0, 1, 100)
    chains = dataclasses.replace(ready(), walked={"lp": values})
    draws = xr.Dataset({"lp": (("chain", "draw"), chains.draws["lp"])})
    assert not diagnostics.diagnose(draws, np.zeros(1), chains.draws["walker"])["converged"]


def test_the_map_is_invertible_and_knows_its_volume():
    rng = np.random.default_rng(0)
    flat = TransportMap.whitening(rng.normal(size=10), np.diag(np.arange(1.0, 11)))
    affines = jax.tree.map(lambda a: a + 0.05 * rng.normal(size=a.shape), flat.affines)
    features = 0.3 * rng.normal(size=flat.inputs.features.shape)
    inputs = flat.inputs._replace(features=features, origin=rng.normal(size=(8, 10)))
    curved, u = flat.replace(affines=affines, inputs=inputs), rng.normal(size=10)
    z, log_volume = curved(u)
    assert_allclose(curved.inverse(np.asarray(z)[None])[0], u)
    volumes = [jnp.linalg.slogdet(matrix)[1] for matrix in (jax.jacfwd(curved)(u)[0], flat.basis)]
    assert_allclose(log_volume, volumes[0] - volumes[1])
