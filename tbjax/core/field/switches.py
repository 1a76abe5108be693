"""Finding where a traced model switches with time: `where`, `maximum`, `floor` and the like.

A solver sees a model only at the times at which it evaluates it, so it can step over a month's
campaign without noticing. This module follows time through the traced operations. As long as a
quantity is piecewise linear in time, the moment at which it next crosses a threshold follows
exactly from its value and slope. Ramps of schedules are left out: they declare their own times.
"""

import dataclasses
import enum
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from tbjax.core.field.partial_eval import Staged, evaluate, variables


class TimeShape(enum.IntEnum):
    """How a quantity depends on time. Combining two gives at least the later of them."""

    CONSTANT = 0
    STEPPED = 1  # Piecewise constant.
    LINEAR = 2  # Piecewise linear.
    CENTRED = 3  # A curve, such as a bell or a logistic, whose middle is known.
    CURVED = 4
    OTHER = 5  # It depends on the state or on a ramp, and is not followed.


class _Followed(NamedTuple):
    shape: TimeShape
    value: Array


_UNFOLLOWED = _Followed(TimeShape.OTHER, None)  # type: ignore[arg-type]
_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_REARRANGING = {
    "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "copy_p", "dynamic_slice",
    "dynamic_update_slice", "gather", "pad", "reshape", "rev", "scatter", "select_n", "slice",
    "split", "squeeze", "stack", "stop_gradient", "tile", "transpose", "unstack",
}  # fmt: skip
_ADDING = {"add", "add_any", "cumsum", "neg", "reduce_sum", "scatter-add", "sub"}
# Functions that change fastest, or peak, where their argument is zero.
_CENTRED = {"atan", "erf", "erfc", "exp", "integer_pow", "logistic", "pow", "square", "tanh"}
# The functions that look up a table, with their numbers of operands.
_LOOKUPS = {"searchsorted": 2, "interp": 3, "tbjax_cubic": 4}
_SWITCHING = _COMPARISONS | {"abs", "ceil", "clamp", "floor", "max", "min", "rem", "round", "sign"}


@dataclasses.dataclass
class Switches:
    """The quantities that decide a model's switches, at one time.

    Attributes:
        steps: The model is discontinuous where one of these crosses zero.
        counters: It is discontinuous where one of these crosses a whole number.
        kinks: Its slope is discontinuous where one of these crosses zero.
        centres: A smooth curve has its middle where one of these crosses zero.
        curves: The smooth functions of time, each with its shape and the line that made it.
        lost: The lines with a switch whose times cannot be found.
    """

    steps: list[Array] = dataclasses.field(default_factory=list)
    counters: list[Array] = dataclasses.field(default_factory=list)
    kinks: list[Array] = dataclasses.field(default_factory=list)
    centres: list[Array] = dataclasses.field(default_factory=list)
    curves: list[tuple[Array, TimeShape, str]] = dataclasses.field(default_factory=list)
    lost: list[str] = dataclasses.field(default_factory=list)


def switches(staged: Staged, t: Array) -> Switches:
    """The switches of a traced model whose early arguments are the time and a step's width."""
    known = {
        variable: _Followed(TimeShape.CONSTANT, value)
        for variable, value in zip(staged.hoisted_vars, staged.hoisted, strict=True)
    }
    known[staged.early[0]] = _Followed(TimeShape.LINEAR, t)
    found = Switches()
    _follow(staged.jaxpr, staged.varying, known, found, None)
    return found


def _read(known: dict[Var, _Followed], atom: Var | Literal) -> _Followed:
    if isinstance(atom, Literal):
        return _Followed(TimeShape.CONSTANT, atom.val)
    return known.get(atom, _UNFOLLOWED)


def _follow(
    jaxpr: Jaxpr,
    equations: Sequence[JaxprEqn],
    known: dict[Var, _Followed],
    found: Switches,
    caller: JaxprEqn | None,
) -> None:
    """Add the results of `equations` to `known`, and their switches to `found`."""
    for equation in equations:
        operands = [_read(known, atom) for atom in equation.invars]
        shapes = {operand.shape for operand in operands}
        blamed = caller or equation
        timed = bool(shapes - {TimeShape.CONSTANT, TimeShape.OTHER})
        if timed and (inner := _called(equation)) and not _is_lookup(equation, operands):
            results = _follow_call(inner, operands, found, blamed)
            known.update(zip(equation.outvars, results, strict=True))
            continue
        shape = _note(equation, operands, found, blamed) if timed else max(shapes, default=0)
        if TimeShape.OTHER in shapes or equation.effects:
            continue
        inputs = list(dict.fromkeys(variables(equation.invars)))
        values = [known[variable].value for variable in inputs]
        outputs = [v for v in equation.outvars if type(v) is Var]
        for variable, value in zip(
            outputs, evaluate(jaxpr, [equation], inputs, values, outputs), strict=True
        ):
            real = jnp.issubdtype(value.dtype, jnp.floating)
            known[variable] = _Followed(
                TimeShape(shape if real else min(shape, TimeShape.STEPPED)), value
            )
            if real and shape >= TimeShape.CENTRED and equation.primitive.name not in _REARRANGING:
                found.curves.append((value, TimeShape(shape), _line(blamed)))


def _called(equation: JaxprEqn) -> ClosedJaxpr | Jaxpr | None:
    """The function that an operation merely calls, as `jit` does."""
    if equation.primitive.name in ("scan", "while", "cond"):
        return None
    inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return inner if isinstance(inner, ClosedJaxpr | Jaxpr) else None


def _follow_call(
    inner: ClosedJaxpr | Jaxpr, operands: Sequence[_Followed], found: Switches, caller: JaxprEqn
) -> list[_Followed]:
    jaxpr = inner if isinstance(inner, Jaxpr) else inner.jaxpr
    constants = [_Followed(TimeShape.CONSTANT, value) for value in getattr(inner, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))
    _follow(jaxpr, jaxpr.eqns, known, found, caller)
    return [_read(known, atom) for atom in jaxpr.outvars]


def _is_lookup(equation: JaxprEqn, operands: Sequence[_Followed]) -> bool:
    """Whether this looks up a table's years, which are taken whole."""
    name = str(equation.params.get("name", "")).lstrip("_")
    if len(operands) != _LOOKUPS.get(name):
        return False
    return max(operand.shape for operand in operands[:2]) < TimeShape.OTHER


def _note(
    equation: JaxprEqn, operands: Sequence[_Followed], found: Switches, blamed: JaxprEqn
) -> TimeShape:
    """Record the switch that one operation on time makes, and give the shape of its result."""
    name = equation.primitive.name
    shapes, values = [o.shape for o in operands], [o.value for o in operands]
    highest = max(shapes)
    if name == "cond":
        branches = equation.params["branches"]
        results = [r for b in branches for r in _follow_call(b, operands[1:], found, blamed)]
        return max(TimeShape.STEPPED, *(result.shape for result in results))
    if _called(equation):  # A table looked up: the first two operands are the time and the years.
        continuous = len(operands) > _LOOKUPS["searchsorted"]
        if max(shapes[:2]) == TimeShape.LINEAR:
            distance = jnp.ravel(values[0])[:, None] - jnp.ravel(values[1])
            (found.kinks if continuous else found.steps).append(distance)
        if not continuous:
            return TimeShape.STEPPED
        if len(operands) == _LOOKUPS["tbjax_cubic"]:  # Steps that land on its rows see all of it.
            return max(highest, TimeShape.CENTRED)
        return highest if shapes[2] <= TimeShape.STEPPED else max(highest, TimeShape.CURVED)
    if not any(TimeShape.LINEAR <= shape <= TimeShape.CURVED for shape in shapes):
        return highest
    if name in ("scan", "while"):
        if _switches_inside(equation):
            found.lost.append(_line(blamed))
        return max(highest, TimeShape.CURVED)
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        name = "floor"
    if name in _COMPARISONS | {"sign", "floor", "ceil", "round", "rem"}:
        if highest > TimeShape.LINEAR:
            found.lost.append(_line(blamed))
        elif name in _COMPARISONS:
            found.steps.append(values[0] - values[1])
        elif name == "sign":
            found.steps.append(values[0])
        elif name == "rem":
            found.counters.append(values[0] / values[1])
        else:
            found.counters.append(values[0] + 0.5 if name == "round" else values[0])
        return highest if name == "rem" else TimeShape.STEPPED
    if highest > TimeShape.LINEAR:
        return highest
    return _note_continuous(name, shapes, values, found)


def _note_continuous(
    name: str, shapes: Sequence[TimeShape], values: Sequence[Array], found: Switches
) -> TimeShape:
    """The same, for a continuous function of operands that are at most piecewise linear."""
    sloped = [
        value for shape, value in zip(shapes, values, strict=True) if shape == TimeShape.LINEAR
    ]
    if name in ("max", "min"):
        found.kinks.append(values[0] - values[1])
    elif name == "abs":
        found.kinks.append(values[0])
    elif name == "clamp":
        found.kinks += [values[1] - values[0], values[1] - values[2]]
    elif name in ("reduce_max", "reduce_min"):
        found.kinks.append(jnp.ravel(values[0])[:, None] - jnp.ravel(values[0]))
    elif name in _CENTRED or (name == "mul" and len(sloped) == 2):
        found.centres += sloped
        return TimeShape.CENTRED
    elif name in ("mul", "dot_general", "div"):
        bent = len(sloped) == 2 or (name == "div" and shapes[1] == TimeShape.LINEAR)
        return TimeShape.CURVED if bent else TimeShape.LINEAR
    elif name not in _REARRANGING | _ADDING:
        return TimeShape.CURVED
    return TimeShape.LINEAR


def _switches_inside(equation: JaxprEqn) -> bool:
    """Whether a loop's body compares or rounds any real number."""
    for inner in equation.params.values():
        for each in getattr(getattr(inner, "jaxpr", inner), "eqns", ()):
            real = any(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in each.invars)
            if (real and each.primitive.name in _SWITCHING) or _switches_inside(each):
                return True
    return False


def _line(equation: JaxprEqn) -> str:
    """The file and line of the model's own code that an operation comes from."""
    libraries = os.path.dirname(jax.__file__), os.path.dirname(os.path.dirname(__file__))
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(libraries):
            return f"{os.path.basename(frame.file_name)}, line {frame.line_num}"
    return "an unknown line"
