"""`call`: a function as one operation of JAX's, which `jit`, `grad`, `jvp` and `vmap` pass through.

Its derivatives are JAX's own, compiled in the same way. `vmap` puts runs into the lanes of the
processor's vector registers. Whatever cannot be compiled is left to XLA, with the same result.
"""

from __future__ import annotations

import dataclasses
import functools
import logging
import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from tbjax.native import machine
from tbjax.native.graph import Unsupported
from tbjax.native.tracing import trace
from tbjax.native.writing import Writer

Shapes = tuple[tuple[int, ...], ...]
_log = logging.getLogger("tbjax.native")


def available() -> bool:
    """Whether JAX runs on a CPU in float64, and `TBJAX_NATIVE` is not 0.

    Windows is left out: a function of the C library's that is not found there would abort.
    """
    wanted = os.environ.get("TBJAX_NATIVE") != "0" and os.name == "posix"
    return wanted and jax.default_backend() == "cpu" and bool(jax.config.read("jax_enable_x64"))


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A function between lists of float arrays. `transposed` is set if it is a derivative."""

    function: Callable[..., Sequence[Any]]
    inputs: Shapes
    outputs: Shapes
    transposed: _Program | None = None

    def __repr__(self) -> str:
        return "program"

    def derivative(self, moving: Sequence[int]) -> _Program:
        """From the inputs, and the tangents of those that move, to the outputs' tangents."""
        count, shapes = len(self.inputs), tuple(self.inputs[i] for i in moving)

        def around(arrays: Sequence[Any]) -> tuple[Callable[..., Any], list[Any]]:
            def of_moving(*moved: Any) -> list[Any]:
                replaced = dict(zip(moving, moved, strict=True))
                return list(self.function(*(replaced.get(i, arrays[i]) for i in range(count))))

            return of_moving, [arrays[i] for i in moving]

        def push(*arrays: Any) -> Any:
            return jax.jvp(*around(arrays), list(arrays[count:]))[1]

        def pull(*arrays: Any) -> Any:
            function, point = around(arrays)
            return jax.vjp(function, *point)[1](list(arrays[count:]))

        back = _Program(pull, self.inputs + self.outputs, shapes)
        return _Program(push, self.inputs + shapes, self.outputs, back)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which must return arrays, and use no tracers but its arguments."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    types = [leaf.dtype for leaf in leaves]

    def flat(*floats: Any) -> Any:
        typed = [x.astype(dtype) for x, dtype in zip(floats, types, strict=True)]
        return function(*eqx.combine(jax.tree.unflatten(tree, typed), rest))

    inputs = tuple(leaf.shape for leaf in leaves)
    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*_floats(inputs))
    program = _Program(
        lambda *floats: [jnp.asarray(x, float) for x in jaxpr_as_fun(closed)(*floats)],
        inputs,
        tuple(aval.shape for aval in closed.out_avals),
    )
    floats = [jnp.asarray(leaf, float) for leaf in leaves]
    results = _call.bind(*floats, program=program, batched=(False,) * len(leaves))
    results = jax.tree.unflatten(jax.tree.structure(shapes), results)
    return jax.tree.map(lambda x, like: x.astype(like.dtype), results, shapes)


def _floats(shapes: Shapes) -> list[Any]:
    return [jax.ShapeDtypeStruct(shape, float) for shape in shapes]


def _runs(arrays: Sequence[Any], batched: Sequence[bool]) -> tuple[int, ...]:
    """The shape of the batch, whose axis comes first."""
    return next((x.shape[:1] for x, flag in zip(arrays, batched, strict=True) if flag), ())


def _one_by_one(
    function: Callable[..., Any], arrays: Sequence[Any], batched: Sequence[bool]
) -> Any:
    if not any(batched):
        return function(*arrays)
    rows, shared = eqx.partition(list(arrays), list(batched))
    return jax.lax.map(lambda row: function(*eqx.combine(row, shared)), rows)


def _in_xla(*arrays: Any, program: _Program, batched: Sequence[bool]) -> Any:
    return _one_by_one(program.function, arrays, batched)


def _natively(*arrays: Any, program: _Program, batched: Sequence[bool]) -> Any:
    runs = _runs(arrays, batched)
    lanes = machine.lanes() if runs else 1
    try:
        if runs == (0,):
            raise Unsupported("an empty batch")
        closed = jax.make_jaxpr(program.function)(*_floats(program.inputs))
        writer = Writer(*trace(closed), lanes, batched)
        name = machine.register(writer.text)
    # LLVM and XLA refuse with a RuntimeError. A later JAX may give a primitive other parameters.
    except (Unsupported, RuntimeError, KeyError, TypeError) as cause:
        _log.info("Left to XLA: %s", cause)
        return _in_xla(*arrays, program=program, batched=batched)
    groups = -(-runs[0] // lanes) if runs else 1

    def side_by_side(x: Any) -> Any:
        x = jnp.pad(x, [(0, groups * lanes - len(x))] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return jnp.moveaxis(x.reshape(groups, lanes, *x.shape[1:]), 1, -1)

    shapes = (*((groups, *shape, lanes) for shape in program.outputs), (writer.scratch + 1,))
    operands = (side_by_side(arrays[i]) if batched[i] else arrays[i] for i in writer.used)
    *results, _ = jax.ffi.ffi_call(name, _floats(shapes))(*operands)
    rows = (jnp.moveaxis(x, -1, 1).reshape(groups * lanes, *x.shape[1:-1]) for x in results)
    return [x[: runs[0]] if runs else x[0] for x in rows]


def _shapes(*arrays: Any, program: _Program, batched: Sequence[bool]) -> list[Any]:
    runs = _runs(arrays, batched)
    return [jax.core.ShapedArray((*runs, *shape), jnp.float64) for shape in program.outputs]


def _jvp(primals: Any, tangents: Any, *, program: _Program, batched: tuple[bool, ...]) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    return _call.bind(*primals, program=program, batched=batched), _call.bind(
        *primals,
        *(tangents[i] for i in moving),
        program=program.derivative(moving),
        batched=(*batched, *(batched[i] for i in moving)),
    )


def _transpose(cotangents: Any, *arrays: Any, program: _Program, batched: tuple[bool, ...]) -> Any:
    assert program.transposed is not None
    count, many = len(arrays) - len(program.transposed.outputs), any(batched)
    results = _call.bind(
        *arrays[:count],
        *map(ad.instantiate_zeros, cotangents),
        program=program.transposed,
        batched=(*batched[:count], *[many] * len(cotangents)),
    )
    return [None] * count + [
        None if not ad.is_undefined_primal(array) else x.sum(axis=0) if many and not flag else x
        for x, array, flag in zip(results, arrays[count:], batched[count:], strict=True)
    ]


def _batch(arrays: Any, axes: Any, *, program: _Program, batched: tuple[bool, ...]) -> Any:
    arrays = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True)]
    mapped = tuple(axis is not None for axis in axes)
    if any(batched):  # The lanes are taken.
        inner = functools.partial(_call.bind, program=program, batched=batched)
        results = _one_by_one(inner, arrays, mapped)
    else:
        results = _call.bind(*arrays, program=program, batched=mapped)
    return results, [0] * len(results)


def _eagerly(*arrays: Any, **how: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_call.bind, **how))(*arrays)


_call = Primitive("tbjax_native")
_call.multiple_results = True
_call.def_impl(_eagerly)
_call.def_abstract_eval(_shapes)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, mlir.lower_fun(_in_xla))
mlir.register_lowering(_call, mlir.lower_fun(_natively), platform="cpu")
