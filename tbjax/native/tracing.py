"""From a jaxpr to a `Graph`. Arrays become nodes; what a scan reads and writes stays in memory."""

import functools
import inspect
import sysconfig
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from jax.dtypes import float0
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval

from tbjax.native.fallbacks import Unsupported
from tbjax.native.graph import ZERO, Buffer, Graph, Nodes
from tbjax.native.rules import arithmetic, control, indexing, shaping
from tbjax.native.rules.control import Value, as_nodes, type_of

_RULES = arithmetic.RULES | shaping.RULES | indexing.RULES
_IDENTITIES = ("copy", "copy_p", "stop_gradient", "device_put", "name")
# Parameters that say where or how carefully to compute, or that give the result's type, which is
# checked. Every other parameter must be one that the primitive's rule names.
NO_BEARING = frozenset(
    {
        *("sharding", "out_sharding", "memory_space", "devices", "srcs", "copy_semantics"),
        *("accuracy", "precision", "indices_are_sorted", "unique_indices"),
        *("weak_type", "out_dtype", "preferred_element_type"),
    }
)
# Whole numbers are held as floats, which can count, but divide and mask in another way.
_OTHER_WHEN_WHOLE = ("div", "rem", "pow", "and", "or", "xor", "not", "reduce_and", "reduce_or")
_PACKAGE = str(Path(__file__).parents[1])
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def trace(closed: ClosedJaxpr) -> tuple[Graph, list[Buffer]]:
    """The graph of a jaxpr, and the buffers of its outputs."""
    if getattr(closed, "is_high", False):  # From JAX 0.12, such as `custom_root`.
        lower = getattr(partial_eval, "lower_jaxpr2", None)
        if lower is None:
            raise Unsupported("a high-level primitive of this version of JAX")
        closed = lower(closed)
    g = Graph()
    inputs = [Buffer("input", a.shape, g.program, i) for i, a in enumerate(closed.in_avals)]
    outputs = []
    for number, value in enumerate(evaluate(g, closed, inputs)):
        if not (isinstance(value, Buffer) and value.kind == "scratch"):
            value = g.in_memory(as_nodes(g, value), g.program)
        value.kind, value.number = "output", number
        outputs.append(value)
    g.hoist_divisions()
    return g, outputs


def evaluate(g: Graph, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Value]) -> list[Value]:
    """Add a jaxpr's operations to the graph, and give its results."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [shaping.constants(g, value) for value in getattr(closed, "consts", ())]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Var | Literal) -> Value:
        return shaping.constants(g, atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        try:
            results = _apply(g, equation, [read(atom) for atom in equation.invars])
        except Unsupported as error:
            # JAX's own functions are traced once, so their insides remember their first caller.
            if not error.where or equation.primitive.name in ("jit", "pjit"):
                error.where = _users_line(equation) or error.where
            raise
        for variable, result in zip(equation.outvars, results, strict=True):
            assert result.shape == type_of(variable).shape, (
                f"{equation.primitive} has a wrong shape"
            )
            values[variable] = result
    return [read(atom) for atom in jaxpr.outvars]


def _apply(g: Graph, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    name = _rule_name(equation)
    options = {key: value for key, value in equation.params.items() if key not in NO_BEARING}
    if name in control.RULES:
        rule, known = control.RULES[name]
        _require_known(name, options, known)
        return rule(g, evaluate, operands, equation)
    if name in _IDENTITIES:
        _require_known(name, options, {"name", "new_dtype"})
        return operands
    if name not in _RULES:
        raise Unsupported(f"the operation {name}")
    _require_known(name, options, _named_by(_RULES[name]))
    if options.get("update_jaxpr") is not None:
        consts = [shaping.constants(g, value) for value in options["update_consts"]]
        options["update_jaxpr"] = functools.partial(_update, g, options["update_jaxpr"], consts)
    results = _RULES[name](g, *(as_nodes(g, operand) for operand in operands), **options)
    if isinstance(results, list):
        return [np.asarray(result) for result in results]
    return [_as_its_type(g, np.asarray(results), equation)]


def _update(g: Graph, jaxpr: Jaxpr, consts: list[Nodes], old: int, new: int) -> int:
    """The function of a scatter, on one element."""
    return int(as_nodes(g, evaluate(g, jaxpr, [*consts, np.array(old), np.array(new)])[0]))


def _as_its_type(g: Graph, result: Nodes, equation: JaxprEqn) -> Nodes:
    name, dtype = equation.primitive.name, type_of(equation.outvars[0]).dtype
    if dtype.kind == "b" and name in ("convert_element_type", "dot_general"):
        return arithmetic.elementwise("ne", g, result, ZERO)
    if dtype.kind == "u" and name in ("convert_element_type", "sub", "neg"):
        return arithmetic.wrapped(g, result, dtype)
    return result


def _rule_name(equation: JaxprEqn) -> str:
    name, types = (
        equation.primitive.name,
        [type_of(variable).dtype for variable in equation.outvars],
    )
    for dtype in types:
        kind = getattr(dtype, "kind", "")
        wide_whole = kind in ("i", "u") and dtype.itemsize >= 4  # Narrower ones soon overflow.
        if not (dtype in (np.float64, float0) or kind == "b" or wide_whole):
            raise Unsupported(f"numbers of the type {dtype}")
    whole = bool(types) and types[0].kind in "iu"
    if name == "convert_element_type":
        if whole and type_of(equation.invars[0]).dtype.kind == "f":
            return "float to whole"
        if types[0].kind in "fi":
            return "copy"
    return f"whole {name}" if whole and name in _OTHER_WHEN_WHOLE else name


@functools.cache
def _named_by(rule: Callable[..., object]) -> frozenset[str]:
    return frozenset(inspect.signature(rule).parameters)


def _require_known(name: str, options: Mapping[str, object], known: frozenset | set) -> None:
    """A later JAX may give a primitive a parameter that changes what it means."""
    for option in options:
        if option not in known:
            raise Unsupported(f"the parameter {option} of the operation {name}")


def _users_line(equation: JaxprEqn) -> str:
    """The innermost line of the user's that tbjax called on the way to this equation."""
    traceback, found = equation.source_info.traceback, ""
    if traceback is None:
        return ""
    for frame in traceback.frames:
        if frame.file_name.startswith(_PACKAGE):
            if found:
                return found
        elif not found and not frame.file_name.startswith(_LIBRARIES):
            found = f"{frame.file_name}, line {frame.line_num}"
    return ""
