"""A solve as one operation of JAX's, which every transformation passes through.

No one loop of diffrax's suits every derivative: the plain loop has only forward mode, the
checkpointed one only reverse mode, and the one that has both is slow. A function cannot tell how
it will be differentiated, but a primitive is told. So this one keeps the solve as a function of
the `Mode`, and traces it for the mode that is asked for.

It also hides the solve's loops from `shard_map`, which refuses a loop whose state starts the same
on all devices and then comes to differ.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Arrays: TypeAlias = Sequence[Array]
Types: TypeAlias = tuple[jax.ShapeDtypeStruct, ...]
Axes: TypeAlias = Sequence[int | None]
_NO_MESH = jax.sharding.AbstractMesh((), ())


class Mode(enum.Enum):
    """The derivatives that are taken of a solve."""

    FORWARD = enum.auto()  # Any number in forward mode, or none.
    REVERSE = enum.auto()  # One, in reverse mode.
    MIXED = enum.auto()  # Several, not all in forward mode, as in `jax.hessian`.


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """The solve or one of its derivatives, as a function of a `Mode` and flat arrays."""

    function: Callable[..., Arrays]
    outputs: Types
    effects: frozenset[Any]  # Such as printing.
    mode: Mode = Mode.FORWARD
    # Only a derivative in forward mode has this. It is linear in its last inputs.
    transposed: _Program | None = None

    def __repr__(self) -> str:
        return self.mode.name.lower()

    def derivative(self, inputs: Types, moving: Sequence[int]) -> _Program:
        """From the inputs and the tangents of those that move, to those of the real outputs."""
        count = len(inputs)

        def of_moving(mode: Mode, arrays: Arrays, moved: Arrays) -> Arrays:
            replaced = dict(zip(moving, moved, strict=True))
            given = [replaced.get(i, arrays[i]) for i in range(count)]
            return [x for x in self.function(mode, *given) if _is_real(x)]

        def push(mode: Mode, *arrays: Array) -> Arrays:
            function = functools.partial(of_moving, mode, arrays)
            return jax.jvp(function, ([arrays[i] for i in moving],), (list(arrays[count:]),))[1]

        def pull(mode: Mode, *arrays: Array) -> Arrays:
            function = functools.partial(of_moving, mode, arrays)
            _, backward = jax.vjp(function, [arrays[i] for i in moving])
            return backward(list(arrays[count:]))[0]

        push_mode = pull_mode = Mode.MIXED
        if self.mode == Mode.FORWARD:
            push_mode = Mode.FORWARD
            if self.transposed is None:  # This is the solve itself.
                pull_mode = Mode.REVERSE
        back = _Program(pull, tuple(inputs[i] for i in moving), self.effects, pull_mode)
        return _Program(push, tuple(filter(_is_real, self.outputs)), self.effects, push_mode, back)

    def mapped(self, axes: Axes, size: int) -> _Program:
        """The same under `vmap`. Each of the inputs' `axes` is 0 or `None`."""

        def function(mode: Mode, *arrays: Array) -> Arrays:
            return jax.vmap(functools.partial(self.function, mode), tuple(axes))(*arrays)

        outputs = tuple(jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in self.outputs)
        if self.transposed is None:
            return _Program(function, outputs, self.effects, self.mode)
        count = len(axes) - len(self.transposed.outputs)
        each = self.transposed.mapped([*axes[:count], *[0] * len(outputs)], size)
        shared = [axis is None for axis in axes[count:]]

        def pull(mode: Mode, *arrays: Array) -> Arrays:
            # A tangent that the whole batch shares gets the sum of its cotangents.
            pulled = zip(each.function(mode, *arrays), shared, strict=True)
            return [x.sum(axis=0) if is_shared else x for x, is_shared in pulled]

        both = zip(self.transposed.outputs, each.outputs, shared, strict=True)
        types = tuple(one if is_shared else many for one, many, is_shared in both)
        back = _Program(pull, types, self.effects, each.mode)
        return _Program(function, outputs, self.effects, self.mode, back)


def call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(mode, *arguments)`, in whichever `Mode` its derivatives need. Call it under `jit`.

    The function must give the same arrays in every mode.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    types, double = _types(leaves), jax.config.read("jax_enable_x64")

    @functools.cache
    def traced(mode: Mode) -> tuple[ClosedJaxpr, PyTree]:
        def flat(*given: Array) -> PyTree:
            return function(mode, *eqx.combine(jax.tree.unflatten(tree, given), rest))

        # This may run long after the call, and under other settings.
        with jax.enable_x64(double), jax.sharding.use_abstract_mesh(_NO_MESH):
            return jax.make_jaxpr(flat, return_shape=True)(*types)

    first, results = traced(Mode.FORWARD)
    # Traced values that a model's functions close over become inputs, to have derivatives too.
    captured = [x for x in first.consts if isinstance(x, jax.core.Tracer)]
    places = {id(x): place for place, x in enumerate(captured)}
    if captured:  # They last only as long as this call.
        for mode in Mode:
            traced(mode)

    def evaluate(mode: Mode, *given: Array) -> Arrays:
        closed, _ = traced(mode)
        constants = [given[places[id(x)]] if id(x) in places else x for x in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *given[len(places) :])

    program = _Program(evaluate, _types(first.out_avals), frozenset(first.effects))
    outputs = _bind(program, [*captured, *leaves])
    return jax.tree.unflatten(jax.tree.structure(results), outputs)


def differs_by_device(tree: PyTree) -> bool:
    """Whether any of these arrays is one device's part, inside `shard_map`."""
    return any(_mesh_axes(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))


def _mesh_axes(array: Array) -> frozenset[Any]:
    return jax.typeof(array).manual_axis_type.varying


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _types(arrays: Sequence[Any]) -> Types:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)


def _bind(program: _Program, arrays: Arrays) -> Arrays:
    """Inside `shard_map`, all inputs are marked as differing by device if any is.

    JAX then adds up the devices' gradients with respect to an input that they share.
    """
    axes = frozenset().union(*map(_mesh_axes, arrays))
    if axes:
        arrays = [jax.lax.pcast(x, tuple(axes - _mesh_axes(x)), to="varying") for x in arrays]
    return _solve.bind(*arrays, program=program)


def _abstract(*inputs: Any, program: _Program) -> tuple[list[Any], frozenset[Any]]:
    like = inputs[0]
    outputs = []
    for output in program.outputs:
        sharding = like.sharding.update(spec=jax.sharding.PartitionSpec())
        outputs.append(
            like.update(shape=output.shape, dtype=output.dtype, weak_type=False, sharding=sharding)
        )
    return outputs, program.effects


def _jvp(primals: Arrays, tangents: Arrays, *, program: _Program) -> tuple[Arrays, list[Any]]:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero) and _is_real(x)]
    outputs = _bind(program, primals)
    derivative = program.derivative(_types(primals), moving)
    changes = iter(_bind(derivative, [*primals, *(tangents[i] for i in moving)]))
    return outputs, [
        next(changes) if _is_real(x) else ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs
    ]


def _transpose(cotangents: Arrays, *arrays: Array, program: _Program) -> list[Array | None]:
    assert program.transposed is not None
    count = len(arrays) - len(program.transposed.outputs)
    pulled = _bind(program.transposed, [*arrays[:count], *map(ad.instantiate_zeros, cotangents)])
    results: list[Array | None] = [None] * count
    for cotangent, tangent in zip(pulled, arrays[count:], strict=True):
        results.append(cotangent if ad.is_undefined_primal(tangent) else None)
    return results


def _batch(arrays: Arrays, axes: Axes, *, program: _Program) -> tuple[Arrays, Axes]:
    sizes = [x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None]
    arrays = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True)]
    leading = [None if axis is None else 0 for axis in axes]
    return _bind(program.mapped(leading, sizes[0]), arrays), [0] * len(program.outputs)


def _run(*arrays: Array, program: _Program) -> Arrays:
    return program.function(program.mode, *arrays)


def _lower(context: Any, *operands: Any, program: _Program) -> Any:
    """Each device runs the program on its own part, as if there were no others."""
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        alone = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
        return mlir.lower_fun(_run)(context.replace(avals_in=alone), *operands, program=program)


_solve = Primitive("tbjax_solve")
_solve.multiple_results = True
_solve.def_impl(_run)
_solve.def_effectful_abstract_eval(_abstract)
ad.primitive_jvps[_solve] = _jvp
ad.primitive_transposes[_solve] = _transpose
batching.primitive_batchers[_solve] = _batch
mlir.register_lowering(_solve, _lower)
