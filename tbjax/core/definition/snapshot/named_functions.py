"""JAX's functions, in versions that keep the names of a `Named` array's axes.

NumPy lets another type of array take over its functions, and JAX does not. Yet the manual promises
that in a model `jnp.minimum(by_age, by_sex)` lines its arguments up by name. So the model's copy of
a function is loaded with these in place of JAX's. The user's own variables and JAX itself are not
touched, and given no named array, each function is JAX's own.
"""

import dataclasses
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from tbjax._errors import InputError
from tbjax.core.definition.axes import (
    Axis,
    Named,
    Value,
    elementwise,
    matmul,
    named,
    seen_axes,
    stripped,
)

Function: TypeAlias = Callable[..., Value]
Rule: TypeAlias = Callable[[Function, tuple[Value, ...], dict[str, Value]], Value]

_MODULES = ("jax", "jax.numpy", "jax.nn", "jax.lax", "jax.scipy", "jax.scipy.special")
_ELEMENTWISE = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)} | {
    *("where", "clip", "round", "nan_to_num", "isclose", "sinc", "array", "asarray"),
    *("zeros_like", "ones_like", "full_like", "stop_gradient", "sigmoid", "softplus", "relu"),
    *("log_sigmoid", "expit", "logit", "erf", "erfc", "ndtr", "ndtri", "gammaln", "xlogy"),
}
_REDUCTIONS = ("sum", "mean", "prod", "max", "min", "amax", "amin", "any", "all", "logsumexp")
_ALONG_AN_AXIS = ("cumsum", "cumprod", "flip", "roll", "softmax")


def _elementwise(function: Function, values: tuple[Value, ...], options: dict[str, Value]) -> Value:
    keys = [key for key, value in options.items() if isinstance(value, Named)]

    def call(*aligned: Value) -> Value:
        given = dict(zip(keys, aligned[len(values) :], strict=True))
        return function(*aligned[: len(values)], **(options | given))

    return elementwise(call, *values, *(options[key] for key in keys))


def _interpolation(
    function: Function, values: tuple[Value, ...], options: dict[str, Value]
) -> Value:
    return values[0].map(lambda x: function(x, *map(stripped, values[1:]), **options))


def _product(function: Function, values: tuple[Value, ...], options: dict[str, Value]) -> Value:
    return matmul(*values)


def _positions(array: Named, axis: Axis | int | tuple[Axis | int, ...]) -> tuple[int, ...]:
    chosen = axis if isinstance(axis, tuple) else (axis,)
    return tuple(
        array.axes.index(each) if isinstance(each, Axis) else each % len(array.axes)
        for each in chosen
    )


def _reduction(function: Function, values: tuple[Value, ...], options: dict[str, Value]) -> Value:
    array, axis = values[0], values[1] if len(values) > 1 else options.get("axis")
    if axis is not None and not isinstance(axis, Axis):
        stripped(array)
    gone = _positions(array, seen_axes(array) if axis is None else axis)
    kept = [axis for position, axis in enumerate(array.axes) if position not in gone]
    return named(function(array.values, **(options | {"axis": gone})), kept)


def _along_an_axis(
    function: Function, values: tuple[Value, ...], options: dict[str, Value]
) -> Value:
    array = values[0]
    if not isinstance(options.get("axis"), Axis):
        stripped(array)  # Positions mean nothing once `stratify` has added an axis.
    if "axis" in options:
        options = options | {"axis": _positions(array, options["axis"])[0]}
    elif len(array.axes) > 1:
        raise InputError(f"Tell {function.__name__} which axis of the array to follow: axis=AXIS.")
    return array.map(lambda x: function(x, *values[1:], **options))


def _without_names(
    function: Function, values: tuple[Value, ...], options: dict[str, Value]
) -> Value:
    values, options = jax.tree.map(stripped, (values, options), is_leaf=_is_named)
    return function(*values, **options)


def _is_named(value: object) -> bool:
    return isinstance(value, Named)


def _rule(name: str, values: tuple[Value, ...], options: dict[str, Value]) -> Rule:
    if not any(map(_is_named, [*values, *options.values()])):
        return _without_names
    if name in ("matmul", "dot"):
        return _product
    if name in _ELEMENTWISE:
        return _elementwise
    if values and _is_named(values[0]):
        if name in _REDUCTIONS:
            return _reduction
        if name in _ALONG_AN_AXIS:
            return _along_an_axis
        if name == "interp":
            return _interpolation
    return _without_names


@dataclasses.dataclass(frozen=True)
class _NamedFunction:
    function: Function

    def __call__(self, *values: Value, **options: Value) -> Value:
        if not any(map(_is_named, jax.tree.leaves([values, options], is_leaf=_is_named))):
            return self.function(*values, **options)
        rule = _rule(self.function.__name__, values, options)
        return rule(self.function, values, options)

    def __getattr__(self, name: str) -> object:
        return getattr(self.function, name)

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return _NamedFunction, (self.function,)


@dataclasses.dataclass(frozen=True)
class _NamedModule:
    _module: str

    def __getattr__(self, name: str) -> object:
        return for_named_arrays(getattr(importlib.import_module(self._module), name))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return _NamedModule, (self._module,)


def for_named_arrays(value: object) -> object:
    """One of JAX's modules or array functions in the version for named arrays, or the value."""
    if isinstance(value, ModuleType):
        return _NamedModule(value.__name__) if value.__name__ in _MODULES else value
    if not callable(value) or isinstance(value, type | _NamedFunction):
        return value
    name = getattr(value, "__name__", "")
    is_jaxs = isinstance(value, jnp.ufunc) or str(getattr(value, "__module__", "")).startswith(
        "jax"
    )
    # The rest, such as `jax.vmap` and `lax.scan`, take named arrays as they are.
    suits = name in _ELEMENTWISE or name in (*_REDUCTIONS, *_ALONG_AN_AXIS)
    return _NamedFunction(value) if is_jaxs and (suits or vars(jnp).get(name) is value) else value
