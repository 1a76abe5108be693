"""A small program, in machine code and in XLA, on first use of a machine or a version of JAX."""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from tbjax import _files
from tbjax._cache import folder as cache_folder
from tbjax.native import fallbacks, linear

_AGREEMENT = 1e-10  # Relative. The two round differently, but no more than that.
_POINTS = np.linspace(0.2, 1.9, 33).reshape(11, 3)  # No number of lanes divides 11.
_TABLE = np.array([1.0, 4.0, 2.0, 8.0])
# Enough operations outside a loop that they are rolled into kernels.
_MANY = np.linspace(0.0, 1.0, 600)


def _program(x: Array) -> Array:
    """Something of every kind that the solvers and the priors use."""

    @jax.checkpoint
    def step(y: Array, t: Array) -> tuple[Array, Array]:
        rate = jnp.asarray(_TABLE)[(t * x[0]).astype(int) % _TABLE.size] * jnp.exp(-x)
        y = jnp.where(y > 0.5, y / (1 + rate), jnp.maximum(y, x) + jnp.log(x) ** 2)
        return y, y.sum()

    last, sums = jax.lax.scan(step, ndtr(x), np.arange(40.0))
    rounds = jax.lax.while_loop(lambda n: n * jax.lax.stop_gradient(x[1]) < 9, lambda n: n + 1, 0.0)
    solved = linear.solve(jnp.outer(x, last) + np.eye(3)[::-1], x)
    return solved @ x + sums.mean() * rounds + ((_MANY * x[2] + x[0]) ** 2 * _MANY).sum()


def problem() -> str:
    """What is wrong with machine code here, if anything. A pass is remembered in the cache."""
    try:
        from tbjax.native import binding, machine

        compiler = _files.source_digest("native")
        identity = _files.digest(f"{machine.identity()}{jax.__version__}{compiler}")[:32]
        folder = cache_folder()
        if folder and (folder / f"passed_{identity}").exists():
            return ""
        # In a thread of its own, since the caller may be in the middle of tracing.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(_compare, binding.call).result()
    except Exception as error:  # Whatever breaks, diffrax can still do the work.
        return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    if folder:
        with contextlib.suppress(OSError):
            _files.write(folder / f"passed_{identity}", "")
    return ""


def _compare(call: Callable[..., Array]) -> None:
    def natively(x: Array) -> Array:
        return call(_program, x)

    with jax.enable_x64(True), fallbacks.recording() as left_to_xla:
        found = jax.jit(jax.vmap(jax.value_and_grad(natively)))(_POINTS)
        expected = jax.jit(jax.vmap(jax.value_and_grad(_program)))(_POINTS)
    if left_to_xla:
        raise RuntimeError(f"it cannot compile {left_to_xla[0].cause}")
    for ours, theirs in zip(found, expected, strict=True):
        if not np.allclose(ours, theirs, rtol=_AGREEMENT, atol=0):
            raise ArithmeticError("its results differ from XLA's")
