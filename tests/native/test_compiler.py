"""Machine code against JAX itself, on functions that have nothing to do with models."""

import logging
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from tbjax.native import binding, machine, primitive
from tbjax.native.fingerprint import fingerprint

POINTS = np.random.default_rng(0).uniform(0.1, 2, (11, 3, 4))  # Lanes do not divide 11.
ROWS = np.array([2, 0, 2])


def arithmetic(x):
    parts = [
        *(f(x) for f in (jnp.exp, jnp.log, jnp.expm1, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.tanh)),
        *(f(x - 1) for f in (jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.sin, jnp.cos, lax.erf)),
        *(f(x - 1) for f in (jax.nn.sigmoid, jax.nn.relu, jax.scipy.special.ndtr, jnp.square)),
        x**-3 + x**0.7 + x % 0.3 + jnp.clip(x, 0.5, x[0]) + jnp.minimum(x, x[::-1]),
        jnp.where((x > 1) & ~(x >= 1.5) | (x == x[0]), x, -x),
        (5 * x).astype(int) // 2 + (-5 * x).astype(int) % 3 + (x < 1),
    ]
    return jnp.stack(parts)


def shapes(x):
    x = jnp.asarray(x)
    parts = [
        x[ROWS],
        x[ROWS, ROWS + 1],
        x[1:, ::-2].T,
        x.at[:, np.array([1, 7])].get(mode="fill", fill_value=3),
        x.at[:, np.array([1, 7])].get(mode="clip"),
        x.at[ROWS].add(x**2),
        x.at[1, 1:3].set(x[0, :2]),
        jnp.zeros(3).at[np.array([0, 5, 0, 2])].add(x[0], mode="drop"),
        jax.vmap(lambda row, i: row[i])(x, ROWS),
        lax.pad(x, x[0, 0], [(1, -1, 1), (0, 2, 0)]),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, (9, 1), (2, 2)), (0, 3)),
        jnp.tile(x, (2, 1)).reshape(4, 6, order="F"),
        *jnp.split(x, [1], axis=1),
    ]
    return jnp.concatenate([part.ravel() for part in parts])


def sums(x):
    cube = x[:, :, None] * x[0]
    parts = [
        jnp.einsum("bij,bkj->bki", cube, cube[:, :2]),
        jnp.einsum("bij,jb->i", cube, x.T * np.eye(4, 3)),
        cube.sum((0, 2)) * x.max(0) * x.min() * x.prod(0),
        lax.cumsum(x, 1, reverse=True) + jnp.cumsum(x, 0),
        (x > 1).any(0) + 2.0 * (x > 0.5).all(0),
    ]
    return jnp.concatenate([part.ravel() for part in parts])


def scans(x):
    def inner(total, item):
        total = lax.cond(item > 1, lambda t: jnp.log(item - 1) * t, lambda t: t + x[0, 0], total)
        return total, jnp.sin(total)

    def outer(carry, row):
        total, path = lax.scan(inner, carry[0], row[0] * row[1], reverse=True)
        return (carry[1] + total, carry[0]), path

    table = np.array([[1.0, 0, 2, 1], [2, 0, 1, 0], [1, 0, 1, 3]])
    last, paths = lax.scan(jax.checkpoint(outer), (x[1, 1], 1.0), (x, table))
    flat = lax.scan(lambda c, row: (c * row, c), x[0], paths, reverse=True, unroll=True)[1]
    return jnp.concatenate([jnp.stack(last), paths.ravel(), flat.ravel()])


def whiles(x):
    """Each point needs another number of rounds."""
    first = x[0], 0
    y, rounds = lax.while_loop(
        lambda c: c[0].sum() < 50, lambda c: (c[0] * (1 + x[1]), c[1] + 1), first
    )
    return jnp.append(y, rounds)


@pytest.fixture
def refusals(caplog):
    caplog.set_level(logging.INFO, "tbjax.native")
    return lambda: [record.message for record in caplog.records if record.name == "tbjax.native"]


@pytest.mark.parametrize("function", [arithmetic, shapes, sums, scans, whiles])
def test_values_and_derivatives_are_jaxs(function, refusals):
    def all_of(f):
        results = [f(POINTS[0]), jax.vmap(f)(POINTS), jax.jacfwd(f)(POINTS[1])]
        if function is not whiles:
            results.append(jax.grad(lambda xs: jnp.sin(jax.vmap(f)(xs)).sum())(POINTS))
        return results

    ours = jax.jit(lambda: all_of(lambda x: primitive.call(function, x)))()
    for found, expected in zip(ours, jax.jit(lambda: all_of(function))(), strict=True):
        assert_allclose(found, expected, rtol=1e-11, atol=1e-12)
    assert refusals() == []


def test_shared_arguments_nested_batches_and_second_derivatives():
    def plain(x, y):
        return jnp.sum(jnp.sin(x * y) * y)

    def all_of(f):
        shared = jax.grad(lambda y: jax.vmap(f, (0, None))(POINTS[:, 0], y).sum())(POINTS[0, 0])
        nested = jax.vmap(jax.vmap(f, (0, None)), (None, 0))(POINTS[0], POINTS[:, 1])
        return shared, nested, jax.hessian(f, 1)(*POINTS[0, :2])

    ours = jax.jit(lambda: all_of(lambda *xy: primitive.call(plain, *xy)))()
    for found, expected in zip(ours, all_of(plain), strict=True):
        assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def test_a_nan_comes_through_and_stays_in_its_lane():
    def limits(x):
        return jnp.stack([jnp.maximum(x, 0), jnp.minimum(1, x), jnp.maximum(2 * x, x)])

    x = np.array([0.5, np.nan, -2, np.inf])
    assert_allclose(jax.vmap(lambda x: primitive.call(limits, x))(x), jax.vmap(limits)(x))


def test_a_constant_zero_keeps_its_sign(refusals):
    def quotients(x):
        return jnp.concatenate([x / 0.0, x / -0.0, x / np.array([0.0, -0.0]), x + -0.0, x - -0.0])

    expected = [np.inf, -np.inf, -np.inf, np.inf, np.inf, np.inf, 1, -2, 1, -2]
    assert primitive.call(quotients, np.array([1.0, -2.0])).tolist() == expected
    assert refusals() == []


@pytest.mark.parametrize(
    "function", [jnp.sort, lambda x: x.astype(np.int8) * 100, lambda x: x.astype(np.float32) ** 2]
)
def test_what_cannot_be_compiled_is_left_to_xla(function, refusals):
    found = jax.vmap(lambda x: primitive.call(function, x))(POINTS[:, 0])
    assert_allclose(found, jax.vmap(function)(POINTS[:, 0]), 1e-6)
    assert len(refusals()) == 1


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Calls a function with only the disk to remember by. Also gives how often it was compiled."""
    monkeypatch.setattr(machine, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(binding, "fingerprint", fingerprint)
    monkeypatch.setattr(jax.ffi, "register_ffi_target", registering_once)

    def call(function):
        spy = mock.Mock(wraps=machine._compile)
        with mock.patch.object(machine, "_loaded", {}), mock.patch.object(machine, "_compile", spy):
            found = primitive.call(function, POINTS[0])
            KEPT.append(machine._loaded)
        assert_allclose(found, function(jnp.asarray(POINTS[0])), 1e-12)
        return spy.call_count

    return call


KEPT, REGISTERED = [], set()  # XLA may call code for as long as the process lives.


def registering_once(name, *arguments, register=jax.ffi.register_ffi_target, **keywords):
    if name not in REGISTERED:
        REGISTERED.add(name)
        register(name, *arguments, **keywords)


@pytest.mark.parametrize("pattern", ["*.o", "*-cache"])
def test_a_damaged_cache_only_costs_time(new_process, tmp_path, pattern):
    def function(x):
        return x * 1.2345 + len(pattern)

    assert primitive.available()
    assert new_process(function) == 1
    with mock.patch.object(binding, "trace", side_effect=AssertionError):
        assert new_process(function) == 0
    for path in tmp_path.glob(pattern):
        path.write_bytes(path.read_bytes()[:-2])
    assert new_process(function) == (pattern == "*.o")


def test_functions_that_differ_anywhere_do_not_share_code(new_process):
    def looped(table, rate=0.731, reverse=False, swap=False, power=2):
        def step(total, row):
            a, b = (row, total) if swap else (total, row)
            return jax.jit(lambda a, b: rate * a - table[np.array([0, 999, 1000, 1999])] * b)(
                a, b
            ), a

        return lambda x: lax.scan(step, x[0] ** power, x, reverse=reverse)[1]

    table = np.linspace(0, 1, 2000)
    other = np.where(np.arange(2000) == 999, np.nextafter(table, 2), table)
    changes = {"rate": 0.731 + 1e-13}, {"reverse": True}, {"swap": True}, {"power": 3}
    assert primitive.available()
    for function in looped(table), looped(other), *(looped(table, **each) for each in changes):
        assert new_process(function) == 1
    assert new_process(looped(table.copy())) == 0
