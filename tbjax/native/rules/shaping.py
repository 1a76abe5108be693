"""JAX's primitives that move elements about by fixed rules. They cost nothing here."""

from collections.abc import Sequence

import numpy as np
from jax.dtypes import float0
from numpy.typing import ArrayLike

from tbjax.native.graph import MINUS_ZERO, ZERO, Graph, Nodes
from tbjax.native.rules.arithmetic import Axes, Rule


def constants(g: Graph, values: ArrayLike) -> Nodes:
    if getattr(values, "dtype", None) == float0:
        return np.full(np.shape(values), ZERO)
    numbers = np.asarray(values, float)
    nodes = np.where(np.signbit(numbers), MINUS_ZERO, ZERO)
    filled = numbers != 0
    distinct, where = np.unique(numbers[filled], return_inverse=True)
    nodes[filled] = np.array([g.number(value) for value in distinct.tolist()], np.int64)[where]
    return nodes


def _broadcast(g: Graph, x: Nodes, shape: Axes, broadcast_dimensions: Axes) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions).astype(int))
    return np.broadcast_to(ordered.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(
    g: Graph, x: Nodes, start_indices: Axes, limit_indices: Axes, strides: Axes | None
) -> Nodes:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(g: Graph, x: Nodes, fill: Nodes, padding_config: Sequence[Axes]) -> Nodes:
    for axis, (before, after, between) in enumerate(padding_config):
        count = x.shape[axis]
        places = before + np.arange(count) * (between + 1)
        size = before + after + count + max(count - 1, 0) * between
        inside = (places >= 0) & (places < size)
        padded = np.full((size, *np.delete(x.shape, axis)), fill)
        padded[places[inside]] = np.moveaxis(x, axis, 0)[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _reshape(g: Graph, x: Nodes, new_sizes: Axes, dimensions: Axes | None) -> Nodes:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda g, x, dimensions: x.squeeze(dimensions),
    "transpose": lambda g, x, permutation: x.transpose(permutation),
    "rev": lambda g, x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda g, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda g, *parts, axis: np.stack(parts, axis),
    "unstack": lambda g, x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda g, x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "iota": lambda g, dtype, shape, dimension: constants(g, np.indices(shape)[dimension]),
    "tile": lambda g, x, reps: np.tile(x, reps),
    **dict.fromkeys(["empty", "empty2"], lambda g, dtype, shape=(): np.full(shape, ZERO)),
    "slice": _slice,
    "pad": _pad,
}
