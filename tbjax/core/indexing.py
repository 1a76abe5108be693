"""Gathering and adding up along fixed indices, in the form that XLA runs fastest.

On a CPU, a loop that holds a scatter is run one operation at a time, several times slower than
one compiled whole. So small scatters, including those in gradients, are matrix products.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

DENSE_LIMIT = 40_000


def one_hot(index: Int[np.ndarray, " n"], size: int) -> Float[np.ndarray, "size n"]:
    """A column for each index; an index of `size` gives an empty column."""
    return (np.arange(size)[:, None] == index).astype(float)


def take(values: Float[Array, " size"], index: Int[np.ndarray, " n"]) -> Float[Array, " n"]:
    """`values[index]`."""

    def gather(x: Array) -> Array:
        return x.at[index].get(mode="promise_in_bounds")

    if values.size * index.size > DENSE_LIMIT:
        return gather(values)

    def dense_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        # This is traced after the solve has returned, and so outside its `full_precision`.
        change = jnp.matmul(tangents[0], one_hot(index, values.size), precision="highest")
        return gather(*primals), change

    with_dense_gradient = jax.custom_jvp(gather)
    with_dense_gradient.defjvp(dense_jvp)
    return with_dense_gradient(values)


def add_up(values: Any, index: Int[np.ndarray, " n"], size: int) -> Any:
    """The sum of the values at each index below `size`."""
    if isinstance(values, np.ndarray):
        return np.bincount(index, values, size + 1)[:size]
    if size * index.size <= DENSE_LIMIT:
        return one_hot(index, size) @ values
    return jnp.zeros(size, values.dtype).at[index].add(values, mode="drop")


def join(parts: Sequence[Any]) -> Any:
    """Concatenate; constants stay NumPy."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts).astype(float)
    return jnp.concatenate(parts, dtype=float)
