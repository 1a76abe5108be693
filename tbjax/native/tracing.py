"""From a jaxpr to a `Graph`. Arrays become nodes; what a scan reads and writes stays in memory."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.extend.core import Literal
from jax.interpreters import partial_eval

from tbjax.native import arithmetic, shaping
from tbjax.native.arithmetic import each
from tbjax.native.graph import ZERO, Buffer, Graph, Unsupported

Value: TypeAlias = np.ndarray | Buffer
_RULES = arithmetic.RULES | shaping.RULES
_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "eval_jaxpr",
    "remat2",
    "checkpoint",
    "custom_jvp_call",
    "custom_vjp_call",
)


def trace(closed: Any) -> tuple[Graph, list[Buffer]]:
    """The graph of a jaxpr, and the buffers of its outputs."""
    if getattr(closed, "is_high", False):  # From JAX 0.12, such as `custom_root`.
        closed = vars(partial_eval)["lower_jaxpr2"](closed)
    g = Graph()
    inputs = [Buffer("input", a.shape, g.program, i) for i, a in enumerate(closed.in_avals)]
    outputs = []
    for number, value in enumerate(_evaluate(g, closed, inputs)):
        if not (isinstance(value, Buffer) and value.kind == "scratch"):
            value = _in_scratch(g, _nodes(g, value))
        value.kind, value.source = "output", number
        outputs.append(value)
    return g, outputs


def _nodes(g: Graph, value: Value) -> np.ndarray:
    if not isinstance(value, Buffer):
        return np.asarray(value)
    offsets = np.arange(np.prod(value.shape, dtype=int)).reshape(value.shape)
    return each(lambda offset: g.load(value, offset, False), offsets)


def _in_scratch(g: Graph, nodes: np.ndarray) -> Buffer:
    buffer = Buffer("scratch", nodes.shape, g.current)
    for offset, node in enumerate(nodes.ravel().tolist()):
        g.store(buffer, offset, False, node)
    return buffer


def _evaluate(g: Graph, closed: Any, arguments: Sequence[Value]) -> list[Value]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [shaping.constants(g, value) for value in getattr(closed, "consts", ())]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    loaded: dict[Any, np.ndarray] = {}

    def read(atom: Any) -> Value:
        return shaping.constants(g, atom.val) if isinstance(atom, Literal) else values[atom]

    def read_nodes(atom: Any) -> np.ndarray:
        if not isinstance(value := read(atom), Buffer):
            return np.asarray(value)
        if atom not in loaded:
            loaded[atom] = _nodes(g, value)
        return loaded[atom]

    for equation in jaxpr.eqns:
        name, how = equation.primitive.name, equation.params
        name = arithmetic.rule_name(name, [variable.aval.dtype for variable in equation.outvars])
        if name in _CALLS:
            inner = how["call_jaxpr"] if "call_jaxpr" in how else how["jaxpr"]
            results = _evaluate(g, inner, [*map(read, equation.invars)])
        elif name in _CONTROL:
            results = _CONTROL[name](g, [*map(read, equation.invars)], equation)
        elif name in _RULES:
            results = _RULES[name](g, *map(read_nodes, equation.invars), **how)
            results = results if isinstance(results, list) else [results]
        else:
            raise Unsupported(name)
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _hand_on(g: Graph, carried: Sequence[np.ndarray], results: Sequence[Value]) -> None:
    for old, new in zip(carried, results, strict=True):
        for node, value in zip(old.ravel().tolist(), _nodes(g, new).ravel().tolist(), strict=True):
            g.current.carried[node].append(value)


def _rows(g: Graph, value: Value) -> Buffer:
    if isinstance(value, Buffer):
        return value
    nodes = np.asarray(value).ravel().tolist()
    if all(node in g.known for node in nodes):
        return Buffer("table", value.shape, g.program, [g.known[node] for node in nodes])
    return _in_scratch(g, value)


def _unrolled(g: Graph, how: Any, fixed: Any, carried: Any, scanned: Any) -> list[Value]:
    arrays, rows = [_nodes(g, value) for value in scanned], {}
    for index in range(how["length"])[:: -1 if how["reverse"] else 1]:
        results = _evaluate(g, how["jaxpr"], [*fixed, *carried, *(x[index] for x in arrays)])
        carried, rows[index] = results[: len(carried)], results[len(carried) :]
    columns = zip(*(rows[index] for index in sorted(rows)), strict=True)
    return [*carried, *(np.stack([_nodes(g, value) for value in column]) for column in columns)]


def _scan(g: Graph, operands: list[Value], equation: Any) -> list[Value]:
    # Versions of JAX mark the parts differently. In all, what is scanned has one more axis.
    how, body = equation.params, equation.params["jaxpr"]
    fixed, count = (
        sum(outer.aval.ndim == inner.ndim for outer, inner in zip(*sides, strict=True))
        for sides in [(equation.invars, body.in_avals), (equation.outvars, body.out_avals)]
    )
    fixed -= count
    firsts = [_nodes(g, value) for value in operands[fixed : fixed + count]]
    if how["length"] > 0 and not 0 < how["unroll"] < how["length"]:
        return _unrolled(g, how, operands[:fixed], firsts, operands[fixed + count :])
    sources, outer = [_rows(g, value) for value in operands[fixed + count :]], g.current

    def row(buffer: Buffer) -> np.ndarray:
        columns = np.arange(buffer.width).reshape(buffer.shape[1:])
        nodes = each(lambda column: g.load(buffer, column, True), columns)
        if buffer.kind == "table" and buffer.source:  # A column of zeros stays known.
            used = np.reshape(buffer.source, buffer.shape).any(axis=0)
            return np.where(used, nodes, ZERO)
        return nodes

    with g.loop(how["length"], how["reverse"]):
        carried = [each(g.carry, first) for first in firsts]
        results = _evaluate(g, how["jaxpr"], [*operands[:fixed], *carried, *map(row, sources)])
        _hand_on(g, carried, results[:count])
        stacked = []
        for nodes in (_nodes(g, value) for value in results[count:]):
            stacked.append(Buffer("scratch", (how["length"], *nodes.shape), outer))
            for column, node in enumerate(nodes.ravel().tolist()):
                g.store(stacked[-1], column, True, node)
    return [*(each(g.here, nodes) for nodes in carried), *stacked]


def _while(g: Graph, operands: list[Value], equation: Any) -> list[Value]:
    """A lane that has finished keeps its values while the others go on."""
    how = equation.params
    first, second = how["cond_nconsts"], how["cond_nconsts"] + how["body_nconsts"]
    firsts = [_nodes(g, value) for value in operands[second:]]

    def condition(values: Sequence[Value]) -> np.ndarray:
        return _nodes(g, _evaluate(g, how["cond_jaxpr"], [*operands[:first], *values])[0])

    begin = condition(firsts)
    with g.loop() as loop:
        go, *carried = (each(g.carry, nodes) for nodes in (begin, *firsts))
        loop.go = int(go)
        results = _evaluate(g, how["body_jaxpr"], [*operands[first:second], *carried])
        pairs = zip(carried, results, strict=True)
        kept = [_RULES["select_n"](g, go, old, _nodes(g, new)) for old, new in pairs]
        _hand_on(g, [go, *carried], [condition(kept), *kept])
    return [each(g.here, nodes) for nodes in carried]


def _cond(g: Graph, operands: list[Value], equation: Any) -> list[Value]:
    """The second branch is a loop of one round or none. The first is always computed."""
    how = equation.params
    if len(how["branches"]) != 2:
        raise Unsupported("a switch")
    which, *arguments = (_nodes(g, value) for value in operands)
    otherwise = [_nodes(g, value) for value in _evaluate(g, how["branches"][0], arguments)]
    outer = g.current
    with g.loop() as loop:
        go = each(g.carry, which)
        loop.go = int(go)
        inside = [each(lambda x: g.here(x) if g.homes[x] is outer else x, a) for a in arguments]
        results = [_nodes(g, value) for value in _evaluate(g, how["branches"][1], inside)]
        carried = [each(g.carry, np.zeros_like(nodes)) for nodes in results]
        _hand_on(g, [go, *carried], [np.array(ZERO), *results])
    taken = (
        each(lambda old, new: new if new in g.known else g.here(old), *pair)
        for pair in zip(carried, results, strict=True)
    )
    return [_RULES["select_n"](g, which, *pair) for pair in zip(otherwise, taken, strict=True)]


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
