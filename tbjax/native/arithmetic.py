"""JAX's arithmetic primitives, on arrays of nodes. A rule takes the graph, the arrays, and the
primitive's parameters."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.dtypes import float0

from tbjax.native.graph import MEANINGS, ONE, ZERO, Graph, Unsupported


def each(function: Callable[..., int], *arrays: Any) -> np.ndarray:
    """A function of nodes, element by element."""
    arrays = np.broadcast_arrays(*arrays)
    results = map(function, *(array.ravel().tolist() for array in arrays))
    return np.fromiter(results, np.int64, arrays[0].size).reshape(arrays[0].shape)


def _plain(name: str, g: Graph, *arrays: Any, **_: Any) -> np.ndarray:
    return each(functools.partial(g.apply, name), *arrays)


def _power(g: Graph, x: np.ndarray, y: int) -> np.ndarray:
    if y < 0:
        return _plain("div", g, ONE, _power(g, x, -y))
    return each(lambda node: g.fold("mul", [node] * y, 1.0), x)


def _select(g: Graph, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if len(cases) == 2:
        return _plain("select", g, which, cases[1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = _plain("select", g, _plain("eq", g, which, g.number(float(number))), case, chosen)
    return chosen


def _reduce(name: str, empty: float, g: Graph, x: np.ndarray, axes: Any, **_: Any) -> np.ndarray:
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    shape = moved.shape[: x.ndim - len(axes)]
    rows = moved.reshape(math.prod(shape), math.prod(moved.shape[len(shape) :])).tolist()
    return np.array([g.fold(name, row, empty) for row in rows], np.int64).reshape(shape)


def _cumulative(name: str, g: Graph, x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    step = -1 if reverse else 1
    parts = itertools.accumulate(np.moveaxis(x, axis, 0)[::step], lambda *ab: _plain(name, g, *ab))
    return np.stack(list(parts)[::step], axis)


def _dot(g: Graph, x: np.ndarray, y: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    def arranged(array: np.ndarray, summed: Any, batch: Any) -> tuple[np.ndarray, list[int]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [[array.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape([*map(math.prod, sizes)]), sizes[1]

    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    (left, x_free), (right, y_free) = arranged(x, x_summed, x_batch), arranged(y, y_summed, y_batch)
    result = np.zeros((*left.shape[:2], right.shape[1]), np.int64)
    # Most products are with a zero, and are never visited.
    overlap = 1.0 * (left != ZERO) @ (right != ZERO).transpose(0, 2, 1)
    for b, i, j in np.argwhere(overlap).tolist():
        both = np.flatnonzero((left[b, i] != ZERO) & (right[b, j] != ZERO))
        pairs = zip(left[b, i, both].tolist(), right[b, j, both].tolist(), strict=True)
        result[b, i, j] = g.fold("add", [g.apply("mul", *pair) for pair in pairs], 0.0)
    return result.reshape([*(x.shape[axis] for axis in x_batch), *x_free, *y_free])


def _convert(g: Graph, x: np.ndarray, new_dtype: np.dtype, **_: Any) -> np.ndarray:
    if new_dtype.kind == "b":
        return _plain("ne", g, x, ZERO)
    return _plain("trunc", g, x) if new_dtype.kind in "iu" else x


def _logistic(g: Graph, x: np.ndarray, **_: Any) -> np.ndarray:
    return _plain("div", g, ONE, _plain("add", g, ONE, _plain("exp", g, _plain("neg", g, x))))


def _polynomial(g: Graph, x: np.ndarray, *coefficients: np.ndarray, **_: Any) -> np.ndarray:
    total = np.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = _plain("add", g, _plain("mul", g, total, x), coefficient)
    return total


def _sign(g: Graph, x: np.ndarray) -> np.ndarray:
    below = _plain("select", g, _plain("lt", g, x, ZERO), g.number(-1.0), x)
    return _plain("select", g, _plain("lt", g, ZERO, x), ONE, below)


def _cast_bits(g: Graph, x: np.ndarray, new_dtype: np.dtype) -> np.ndarray:
    """Only for a float's bits to be masked, and made a float again, as the normal CDF does."""
    if new_dtype.kind == "i":
        return each(lambda node: g.new("bits", (node,), g.homes[node]), x)
    if any(g.nodes[node][0] != "masked" for node in x.ravel().tolist()):
        raise Unsupported("bitcast_convert_type")
    return each(lambda node: g.new("mask", g.nodes[node][1], g.homes[node], g.nodes[node][2]), x)


def _mask(g: Graph, x: np.ndarray, mask: np.ndarray) -> np.ndarray:
    def one(node: int, mask: int) -> int:
        if g.nodes[node][0] != "bits" or not abs(g.known.get(mask, math.inf)) < 2**53:
            raise Unsupported("and of whole numbers")
        return g.new("masked", g.nodes[node][1], g.homes[node], int(g.known[mask]))

    return each(one, x, mask)


def rule_name(primitive: str, types: list[Any]) -> str:
    """Whole numbers are held as floats, which can count, but divide and mask in another way."""
    for dtype in types:
        if dtype not in (np.float64, float0) and getattr(dtype, "kind", "") not in ("b", "i"):
            raise Unsupported(f"{primitive} in {dtype}")
    special = primitive in ("div", "and", "or", "not", "reduce_and", "reduce_or")
    return f"whole_{primitive}" if special and types[0].kind == "i" else primitive


_FOLDS = {
    **{"sum": ("add", 0.0), "prod": ("mul", 1.0), "and": ("and", 1.0), "or": ("or", 0.0)},
    **{"max": ("max", -math.inf), "min": ("min", math.inf)},
}
RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_plain, name) for name in MEANINGS},
    **{f"reduce_{name}": functools.partial(_reduce, *how) for name, how in _FOLDS.items()},
    **{f"cum{name}": functools.partial(_cumulative, how[0]) for name, how in _FOLDS.items()},
    "add_any": functools.partial(_plain, "add"),
    "gt": lambda g, x, y: _plain("lt", g, y, x),
    "ge": lambda g, x, y: _plain("le", g, y, x),
    "not": lambda g, x: _plain("eq", g, x, ZERO),
    "is_finite": lambda g, x: _plain("lt", g, _plain("abs", g, x), g.number(math.inf)),
    "clamp": lambda g, low, x, high: _plain("min", g, _plain("max", g, x, low), high),
    "rsqrt": lambda g, x, **_: _plain("div", g, ONE, _plain("sqrt", g, x)),
    "square": lambda g, x: _power(g, x, 2),
    "integer_pow": _power,
    "polynomial": _polynomial,
    **dict.fromkeys(["fma", "fmuladd"], lambda g, x, y, z: _polynomial(g, x, z, y)),
    "one_minus_square": lambda g, x: _plain(
        "mul", g, _plain("add", g, ONE, x), _plain("sub", g, ONE, x)
    ),
    "whole_div": lambda g, x, y: _plain("trunc", g, _plain("exact_div", g, x, y)),
    "whole_and": _mask,
    "bitcast_convert_type": _cast_bits,
    "sign": _sign,
    "logistic": _logistic,
    "select_n": _select,
    "dot_general": _dot,
    "convert_element_type": _convert,
}
