"""Named axes, and arrays that broadcast by the names of their axes."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from tbjax._errors import InputError, require_known

# A number, a JAX scalar or a `Named` array: whatever a rate may be.
Value: TypeAlias = Any
# A number, or an array of NumPy or JAX, which may be traced.
Numbers: TypeAlias = Any

# While a stratified model runs a function of the smaller one: the axes that this function does
# not know of, each with whether it counts people (or else comes from a parameter that differs).
_UNSEEN: contextvars.ContextVar[tuple[tuple[Axis, bool], ...]] = contextvars.ContextVar(
    "unseen", default=()
)


@dataclasses.dataclass(frozen=True)
class Axis:
    """A way of dividing people, such as by age or by strain.

    Args:
        name: The keyword by which `at`, `y.sum` and `moved` choose among the labels.
        labels: One name for each group. Numbers are turned into text.
        shift: How many labels further on a flow arrives. `next` sets it.

    Examples:
        >>> import tbjax
        >>> AGE = tbjax.Axis("age", ["child", "adult"])
        >>> float(AGE.of(0.1, 0.4).at(age="adult"))
        0.4
    """

    name: str
    labels: Sequence[str]
    shift: int = dataclasses.field(default=0, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.labels, str) or not isinstance(self.labels, Iterable):
            raise InputError(f"The axis {self.name!r} needs a list of labels, not {self.labels!r}.")
        labels = tuple(str(label) for label in self.labels)
        if not labels or len(set(labels)) != len(labels):
            raise InputError(f"The axis {self.name!r} needs one or more labels, all different.")
        object.__setattr__(self, "labels", labels)

    def __len__(self) -> int:
        return len(self.labels)

    def index(self, label: object) -> int:
        """The position of a label, counted from 0.

        Args:
            label: One of the labels.
        """
        require_known(str(label), self.labels, f"label of {self.name}")
        return self.labels.index(str(label))

    def of(self, *values: Value) -> Named:
        """An array along this axis.

        Args:
            *values: One number, parameter or named array for each label, in their order.
        """
        if len(values) != len(self):
            raise InputError(
                f"{self.name} has {len(self)} labels, not {len(values)}. Give `of` one argument "
                "for each, or wrap an array as tbjax.Named(array, AXIS)."
            )
        axes = union(axes_of(value) for value in values)
        parts = [expand(value, axes) for value in values]
        concrete = all(isinstance(part, np.ndarray) for part in parts)
        return Named(np.stack(parts) if concrete else jnp.stack(parts), self, *axes)

    def alias(self, name: str) -> Axis:
        """The same labels under another name, to go from every label to every other.

        Args:
            name: The name of the second axis.
        """
        return Axis(name, self.labels)

    @property
    def next(self) -> Axis:
        """As a destination: the following label. The last label leads to itself."""
        return dataclasses.replace(self, shift=1)


def _method(function: Callable[..., Numbers]) -> Callable[[Named, Value], Named]:
    return lambda self, other: elementwise(function, self, other)


def _reflected(function: Callable[..., Numbers]) -> Callable[[Named, Value], Named]:
    return lambda self, other: elementwise(function, other, self)


@jax.tree_util.register_pytree_node_class
class Named:
    """An array whose axes have names. Arithmetic lines arrays up by those names.

    Comparisons, `@` and NumPy's elementwise functions keep the names. So do the functions of
    `jax.numpy`, within a model's functions; elsewhere, give them the plain `values`.

    Args:
        values: An array, list or table, with one dimension for each axis. A pandas table whose
            rows or columns carry an axis's labels is put in their order.
        *axes: The axes, in the order of the dimensions.

    Examples:
        >>> import numpy as np, tbjax
        >>> AGE = tbjax.Axis("age", ["child", "adult"])
        >>> contacts = np.array([[6.0, 4.0], [2.0, 8.0]])
        >>> contacts @ tbjax.Named([0.0, 0.5], AGE) + 1
        Named(array([3., 5.]), age)
    """

    def __init__(self, values: Numbers, *axes: Axis) -> None:
        require_axes(axes, "An array")
        self.values, self.axes = _as_array(values, axes), axes
        if np.shape(self.values) != shape_of(axes):
            names = ", ".join(axis.name for axis in axes)
            raise InputError(
                f"An array over ({names}) needs the shape {shape_of(axes)}, "
                f"not {np.shape(self.values)}."
            )

    def tree_flatten(self) -> tuple[tuple[Numbers], tuple[Axis, ...]]:
        """The values and the axes, for JAX's transformations."""
        return (self.values,), self.axes

    @classmethod
    def tree_unflatten(cls, axes: tuple[Axis, ...], leaves: Sequence[Numbers]) -> Named:
        """The reverse of `tree_flatten`, with no check of the shape, which `vmap` changes.

        Args:
            axes: The axes.
            leaves: The values, alone in a sequence.
        """
        array = object.__new__(cls)
        array.values, array.axes = leaves[0], axes
        return array

    __add__, __radd__ = _method(operator.add), _reflected(operator.add)
    __sub__, __rsub__ = _method(operator.sub), _reflected(operator.sub)
    __mul__, __rmul__ = _method(operator.mul), _reflected(operator.mul)
    __truediv__, __rtruediv__ = _method(operator.truediv), _reflected(operator.truediv)
    __pow__, __rpow__ = _method(operator.pow), _reflected(operator.pow)
    __and__, __rand__ = _method(operator.and_), _reflected(operator.and_)
    __or__, __ror__ = _method(operator.or_), _reflected(operator.or_)
    __lt__, __le__ = _method(operator.lt), _method(operator.le)
    __gt__, __ge__ = _method(operator.gt), _method(operator.ge)
    __eq__, __ne__ = _method(operator.eq), _method(operator.ne)  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __neg__(self) -> Named:
        return self.map(operator.neg)

    def __abs__(self) -> Named:
        return self.map(abs)

    def __invert__(self) -> Named:
        return self.map(operator.invert)

    def __matmul__(self, other: Value) -> Value:
        return matmul(self, other)

    def __rmatmul__(self, other: Value) -> Value:
        return matmul(other, self)

    def __bool__(self) -> NoReturn:
        raise InputError(
            "A Python `if`, `min` or `max` cannot be used on a named array. Use jnp.where, "
            "jnp.minimum or jnp.maximum."
        )

    def __getitem__(self, key: object) -> NoReturn:
        raise InputError(
            "A named array has labels in place of positions. Pick one with .at(axis='label'), "
            "add up with .sum(), or take the plain array from .values."
        )

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **out: Value) -> Value:
        if method != "__call__" or out:
            raise InputError(f"Use np.{ufunc.__name__} in this way on a named array's .values.")
        if ufunc is np.matmul:
            return matmul(*inputs)
        traced = any(isinstance(plain(value), jax.Array) for value in inputs)
        return elementwise(getattr(jnp, ufunc.__name__) if traced else ufunc, *inputs)

    def __jax_array__(self) -> _Unnamed:
        return _Unnamed(self)

    def __repr__(self) -> str:
        return f"Named({self.values!r}, {', '.join(axis.name for axis in self.axes)})"

    def map(self, function: Callable[[Numbers], Numbers]) -> Named:
        """The array after a function that keeps its shape.

        Args:
            function: A function of the plain array, such as `jnp.exp`.
        """
        return Named(function(self.values), *self.axes)

    def at(self, **labels: str | int | Axis) -> Value:
        """A part of the array: a number, if a label is picked on every axis.

        Args:
            **labels: For an axis's name, the label to pick, or an alias to rename the axis to.
        """
        for name in labels:
            require_known(name, [axis.name for axis in self.axes], "axis")
        index: list[int | slice] = []
        kept = []
        for axis in self.axes:
            choice = labels.get(axis.name, axis)
            if isinstance(choice, Axis):
                kept.append(choice)
            index.append(slice(None) if isinstance(choice, Axis) else axis.index(choice))
        return named(self.values[tuple(index)], kept)

    def sum(self, *axes: Axis) -> Value:
        """The sum, along the axes that remain.

        Args:
            *axes: The axes to add up over. By default, all.
        """
        for axis in axes:
            if axis not in self.axes:
                names = ", ".join(each.name for each in self.axes)
                raise InputError(f"An array over ({names}) cannot be added up over {axis!r}.")
        gone = axes or seen_axes(self)
        total = self.values.sum(tuple(self.axes.index(axis) for axis in gone))
        return named(total, [axis for axis in self.axes if axis not in gone])


class _Unnamed:
    """What a named array gives JAX when asked for a plain one: not an array, but the way to one.

    JAX's operators ask too. Given an array, `rate * named` would lose its names. Given this, they
    decline, and Python turns to `Named.__rmul__`. JAX's elementwise functions follow the way.
    """

    def __init__(self, array: Named) -> None:
        self._array = array
        self.shape, self.dtype = array.values.shape, array.values.dtype
        self.ndim, self.size = array.values.ndim, array.values.size

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(stripped(self._array))

    def __repr__(self) -> str:
        """JAX's other functions quote this when they refuse it."""
        return "a named array (outside a model's functions, give JAX its .values)"


def require_axes(axes: Sequence[Axis], owner: str) -> None:
    """Refuse what is not an axis, and an axis that comes twice."""
    for position, axis in enumerate(axes):
        if not isinstance(axis, Axis):
            raise InputError(f"{owner} is divided along a tbjax.Axis, not along {axis!r}.")
        if axis.name in [earlier.name for earlier in axes[:position]]:
            raise InputError(
                f"{owner} has the axis {axis.name!r} twice. Name the second with "
                "AXIS.alias('contact'). A plain matrix also works: matrix @ named."
            )


def _as_array(values: Numbers, axes: Sequence[Axis]) -> Numbers:
    if isinstance(values, list | tuple):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
        return jnp.asarray(values, float) if traced else np.asarray(values, float)
    if not hasattr(values, "iloc"):
        return values
    array = values.to_numpy(float)
    for dimension, (axis, index) in enumerate(zip(axes, values.axes, strict=False)):
        found = [str(label) for label in index]
        if sorted(found) == sorted(axis.labels):
            array = array.take([found.index(label) for label in axis.labels], dimension)
    return array


def named(values: Numbers, axes: Sequence[Axis]) -> Value:
    """A `Named` array, or the plain number if there are no axes."""
    return Named(values, *axes) if axes else values


def plain(value: Value) -> Numbers:
    """The value without the names of its axes."""
    return value.values if isinstance(value, Named) else value


@contextlib.contextmanager
def unseen(*axes: tuple[Axis, bool]) -> Iterator[None]:
    """Keep code that was written without these axes from adding up over them unawares."""
    token = _UNSEEN.set((*_UNSEEN.get(), *axes))
    try:
        yield
    finally:
        _UNSEEN.reset(token)


class AddsUpStrata(InputError):
    """A function has added up an array that differs along an axis which `stratify` added."""

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self.axis = axis

    def __str__(self) -> str:
        return (
            f"The model adds up an array that now differs by {self.axis.name}, so the strata would "
            "be added up too. Weigh people inside the sum instead: y.sum({A: p.rate})."
        )


def seen_axes(array: Named) -> tuple[Axis, ...]:
    """The axes that the running function means by "all"."""
    counts_people = dict(_UNSEEN.get())
    for axis in array.axes:
        if not counts_people.get(axis, True):
            raise AddsUpStrata(axis)
    return tuple(axis for axis in array.axes if axis not in counts_people)


def stripped(value: Value) -> Numbers:
    """The value for a function that knows nothing of names, and may mix its axes up."""
    for axis, _ in _UNSEEN.get():
        if axis in axes_of(value):
            raise InputError(
                f"A value that now differs by {axis.name} is put into a plain array, where the "
                "strata would be mixed up. Use arithmetic, jnp.where or AXIS.of in its place."
            )
    return plain(value)


def axes_of(value: Value) -> tuple[Axis, ...]:
    return value.axes if isinstance(value, Named) else ()


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple(len(axis) for axis in axes)


def pick(value: Value, labels: Mapping[str, str]) -> Value:
    """The value at those of the labels whose axes it has."""
    own = {axis.name: labels[axis.name] for axis in axes_of(value) if axis.name in labels}
    return value.at(**own) if own else value


def union(groups: Iterable[Sequence[Axis]]) -> tuple[Axis, ...]:
    """The axes of all groups, each once, in order of appearance."""
    seen: dict[str, Axis] = {}
    for group in groups:
        for axis in group:
            unshifted = Axis(axis.name, axis.labels) if axis.shift else axis
            if seen.setdefault(axis.name, unshifted) != unshifted:
                raise InputError(f"Two different axes are named {axis.name!r}. Rename one.")
    return tuple(seen.values())


def elementwise(function: Callable[..., Numbers], *values: Value) -> Value:
    """A function of values that are first lined up by the names of their axes."""
    axes = union(axes_of(value) for value in values)
    return named(function(*(_align(value, axes) for value in values)), axes)


def matmul(left: Value, right: Value) -> Value:
    """`left @ right`: the sum over the last axis on the left, and its match on the right.

    The match is the axis of the same name, or else the one with the same labels. A plain vector
    or square matrix takes the named array's axis of the same length.
    """
    if not isinstance(left, Named):
        return _plain_product(left, right, transpose=False)
    if not isinstance(right, Named):
        return _plain_product(right, left, transpose=True)
    inner = left.axes[-1]
    if inner not in right.axes:
        matches = [axis for axis in right.axes if axis.labels == inner.labels]
        if len(matches) != 1:
            raise InputError(
                f"`@` adds up over {inner.name}, and needs one axis with the same labels on its "
                "right. Or multiply, and add up with .sum(AXIS)."
            )
        right = right.at(**{matches[0].name: inner})
    return (left * right).sum(inner)


def _plain_product(factor: Numbers, other: Named, transpose: bool) -> Value:
    """`factor @ other`, for a plain vector or square matrix."""
    factor = factor if isinstance(factor, jax.Array) else np.asarray(factor, float)
    matches = [axis for axis in other.axes if factor.shape in ((len(axis),), (len(axis),) * 2)]
    if len(matches) != 1:
        names = ", ".join(axis.name for axis in other.axes)
        raise InputError(
            f"`@` cannot tell which axis of ({names}) an array of shape {factor.shape} belongs "
            "to. Name its axes: tbjax.Named(matrix, AXIS, AXIS.alias('contact'))."
        )
    axis = matches[0]
    if factor.ndim == 1:
        return (Named(factor, axis) * other).sum(axis)
    inner = axis.alias(f"{axis.name} (summed)")
    matrix = Named(factor.T if transpose else factor, axis, inner)
    return (matrix * other.at(**{axis.name: inner})).sum(inner)


def _align(value: Value, axes: Sequence[Axis]) -> Numbers:
    if not isinstance(value, Named):
        if np.ndim(value) != 0:
            raise InputError(
                f"An array of shape {np.shape(value)} has no axis names. "
                "Wrap it as tbjax.Named(array, AXIS), or use AXIS.of(a, b)."
            )
        return value
    for axis in value.axes:
        require_known(axis.name, [each.name for each in axes], "axis")
    order = [value.axes.index(axis) for axis in axes if axis in value.axes]
    shape = [len(axis) if axis in value.axes else 1 for axis in axes]
    return value.values.transpose(order).reshape(shape)


def expand(value: Value, axes: Sequence[Axis]) -> Numbers:
    """A plain array with exactly these axes. Constants stay NumPy, and so are never traced."""
    aligned = _align(value, axes)
    if isinstance(aligned, np.ndarray | np.generic | float | int):
        return np.broadcast_to(np.asarray(aligned), shape_of(axes))
    if not isinstance(aligned, jax.Array):
        hint = f" For a parameter, write p.{value}." if isinstance(value, str) else ""
        raise InputError(f"A rate, force or output must be a number, not {value!r}.{hint}")
    return jnp.broadcast_to(aligned, shape_of(axes))
