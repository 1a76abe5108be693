"""JAX's primitives that move elements about. With fixed indices they cost nothing here."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.dtypes import float0

from tbjax.native.arithmetic import each
from tbjax.native.graph import Graph, Unsupported


def constants(g: Graph, values: Any) -> np.ndarray:
    if getattr(values, "dtype", None) == float0:
        values = np.zeros(values.shape)
    distinct, where = np.unique(np.asarray(values, float), return_inverse=True)
    nodes = np.array([g.number(value) for value in distinct.tolist()], np.int64)
    return nodes[where].reshape(np.shape(values))


def _fixed(g: Graph, index: Any) -> np.ndarray:
    try:
        return each(lambda node: int(g.known[node]), index)
    except KeyError:
        raise Unsupported("an index that is computed") from None


def _broadcast(g: Graph, x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(g: Graph, x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(g: Graph, x: np.ndarray, starts: Any, sizes: Any) -> tuple[slice, ...]:
    first = np.clip(_fixed(g, np.array(starts, np.int64)), 0, np.subtract(x.shape, sizes))
    return tuple(map(slice, first, first + sizes))


def _update(g: Graph, x: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    result = x.copy()
    result[_window(g, x, starts, update.shape)] = update
    return result


def _pad(g: Graph, x: np.ndarray, fill: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        count = x.shape[axis]
        places = before + np.arange(count) * (between + 1)
        size = before + after + count + max(count - 1, 0) * between
        inside = (places >= 0) & (places < size)
        padded = np.full((size, *np.delete(x.shape, axis)), fill)
        padded[places[inside]] = np.moveaxis(x, axis, 0)[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _places(
    shape: Any, indices: np.ndarray, numbers: lax.GatherDimensionNumbers, sizes: Any, mode: Any
) -> np.ndarray:
    """The flat position from which a gather takes each element, or -1 if it is outside."""
    batch = indices.shape[:-1]
    starts = np.zeros((*batch, len(shape)), np.int64)
    starts[..., list(numbers.start_index_map)] = indices
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for ours, theirs in pairs:
        starts[..., ours] = np.indices(batch)[theirs]
    clipped = np.clip(starts, 0, np.subtract(shape, sizes))
    positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    window = positions[tuple(map(slice, sizes))].squeeze(dropped)
    places = np.add.outer(positions[tuple(np.moveaxis(clipped, -1, 0))], window)
    if mode != lax.GatherScatterMode.CLIP:
        places[(clipped != starts).any(axis=-1)] = -1
    return np.moveaxis(places, range(len(batch), places.ndim), numbers.offset_dims)


def _gather(g: Graph, x: np.ndarray, indices: np.ndarray, **how: Any) -> np.ndarray:
    numbers, sizes = how["dimension_numbers"], how["slice_sizes"]
    places = _places(x.shape, _fixed(g, indices), numbers, sizes, how["mode"])
    fill = np.nan if how["fill_value"] is None else float(how["fill_value"])
    return np.append(x, g.number(fill))[places]


def _scatter(add: bool) -> Callable[..., np.ndarray]:
    def rule(g: Graph, x: np.ndarray, indices: np.ndarray, new: np.ndarray, **how: Any) -> Any:
        numbers = how["dimension_numbers"]
        dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        windows = iter(numbers.update_window_dims)
        sizes = [1 if axis in dropped else new.shape[next(windows)] for axis in range(x.ndim)]
        as_gather = lax.GatherDimensionNumbers(*numbers)  # Their fields correspond, in order.
        places = _places(x.shape, _fixed(g, indices), as_gather, sizes, how["mode"])
        result = x.ravel().tolist()
        for place, node in zip(places.ravel().tolist(), new.ravel().tolist(), strict=True):
            if place >= 0:
                result[place] = g.apply("add", result[place], node) if add else node
        return np.array(result, np.int64).reshape(x.shape)

    return rule


def _reshape(g: Graph, x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["copy", "copy_p", "stop_gradient", "device_put"], lambda g, x, **_: x),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda g, x, dimensions: x.squeeze(dimensions),
    "transpose": lambda g, x, permutation: x.transpose(permutation),
    "rev": lambda g, x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda g, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda g, *parts, axis: np.stack(parts, axis),
    "unstack": lambda g, x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda g, x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "iota": lambda g, shape, dimension, **_: constants(g, np.indices(shape)[dimension]),
    "tile": lambda g, x, reps: np.tile(x, reps),
    **dict.fromkeys(["empty", "empty2"], lambda g, shape=(), **_: np.zeros(shape, np.int64)),
    "slice": _slice,
    "dynamic_slice": lambda g, x, *starts, slice_sizes: x[_window(g, x, starts, slice_sizes)],
    "dynamic_update_slice": _update,
    "pad": _pad,
    "gather": _gather,
    "scatter": _scatter(add=False),
    "scatter-add": _scatter(add=True),
}
