"""A program as operations on single numbers, simplified as it is built.

Every value is a float64; truth is 1 or 0. An array is a NumPy array of node numbers. Equal
operations are one node, and each node sits in the outermost loop in which it can be computed.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import operator
import struct
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.special

from tbjax.native.fallbacks import Unsupported

Nodes: TypeAlias = np.ndarray

ZERO, ONE, MINUS_ZERO = 0, 1, 2
# Each node takes some 400 bytes of Python's memory while it is compiled.
_MOST_NODES = 6_000_000
# A long sum is made of short ones of this length, which then share one loop.
_TERMS_AT_ONCE = 16
# How many operations before a comparison a division is still rounded exactly.
_NEAR_A_COMPARISON = 3

# Functions that the C library computes, under its names, with NumPy's for constants.
C_LIBRARY: dict[str, Callable[..., float]] = {
    "expm1": np.expm1,
    "log1p": np.log1p,
    "exp2": np.exp2,
    "log2": np.log2,
    "cbrt": np.cbrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "lgamma": scipy.special.gammaln,
    "pow": np.power,
}
_ROUNDINGS = ("floor", "ceil", "trunc", "rint", "rem")
_COMPARISONS = ("lt", "le", "eq", "ne")
# What each operation means, for operands that are known already.
MEANINGS: dict[str, Callable[..., float]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in _COMPARISONS},
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "rint")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log")},
    "div": np.divide,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.logical_and,
    "or": np.logical_or,
    **C_LIBRARY,
}


@dataclasses.dataclass(eq=False)
class Loop:
    """Runs `count` times, or while `go` is true in any lane. The program is a loop of depth 0."""

    depth: int
    count: int | None = None
    reverse: bool = False
    go: int | None = None
    items: list[int | Loop] = dataclasses.field(default_factory=list)
    # For each value handed from one round to the next: its first value and its next.
    carried: dict[int, list[int]] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(eq=False)
class Buffer:
    """An array in memory. Each element is written once, before it is read."""

    kind: Literal["input", "output", "scratch", "table"]
    shape: tuple[int, ...]
    home: Loop  # The loop in which it can be read.
    number: int = 0  # Which input or output it is.
    constants: Sequence[float] = ()  # The contents of a table.
    stores: dict[int, list[int]] = dataclasses.field(default_factory=dict)  # By column.

    def __post_init__(self) -> None:
        self.size, self.width = math.prod(self.shape), math.prod(self.shape[1:])


class Place(NamedTuple):
    """An element of a buffer, or of its row for this round of a loop."""

    buffer: Buffer
    by_round: bool = False
    offset: int = 0


class Node(NamedTuple):
    name: str
    operands: tuple[int, ...] = ()
    places: tuple[Place, ...] = ()  # The memory that it reads or writes.
    after: tuple[int, ...] = ()  # The nodes that write what it reads.
    option: int = 0  # A whole number that is part of the operation, such as a mask of bits.


class Graph:
    """`nodes[i]` is an operation, `homes[i]` its loop, and `known[i]` its value if constant."""

    def __init__(self) -> None:
        self.program = self.current = Loop(0)
        self.nodes: list[Node] = []
        self.homes: list[Loop] = []
        self.known: dict[int, float] = {}
        self.partial_sums: set[int] = set()
        self.active = ONE  # False in the lanes that do not take the branch being traced.
        self._seen: dict[Hashable, int] = {}
        self._reciprocals: dict[int, int] = {}
        self._lookups: dict[bytes, tuple[Buffer, int]] = {}
        self.number(0.0)
        self.number(1.0)
        self.number(-0.0)

    def new(self, node: Node, home: Loop) -> int:
        index = len(self.nodes)
        if index > _MOST_NODES:
            raise Unsupported(f"more than {_MOST_NODES:,} operations")
        self.nodes.append(node)
        self.homes.append(home)
        home.items.append(index)
        return index

    def _shared(self, key: Hashable, node: Node, home: Loop) -> int:
        if key not in self._seen:
            self._seen[key] = self.new(node, home)
        return self._seen[key]

    def innermost(self, nodes: Iterable[int]) -> Loop:
        """The outermost loop in which all these nodes are known."""
        home = self.program
        for node in nodes:
            if self.homes[node].depth > home.depth:
                home = self.homes[node]
        return home

    def number(self, value: float) -> int:
        """The node for a constant. 0.0 equals -0.0 but divides otherwise, so bytes are the key."""
        key = struct.pack("d", math.nan if math.isnan(value) else value)
        node = self._shared(key, Node("number"), self.program)
        self.known.setdefault(node, value)
        return node

    def apply(self, name: str, *operands: int) -> int:
        """The node for an operation. A product with a constant zero is zero, whatever the rest."""
        if name in ("add", "mul") and operands[0] > operands[1]:
            operands = operands[::-1]
        key = name, operands
        node = self._seen.get(key)
        if node is None:
            node = self._simplified(name, operands)
            if node is None:
                node = self.new(Node(name, operands), self.innermost(operands))
                if name == "div" and self.homes[operands[1]] is not self.homes[node]:
                    self._reciprocals[node] = self.apply("div", ONE, operands[1])
            self._seen[key] = node
        return node

    def _simplified(self, name: str, operands: tuple[int, ...]) -> int | None:
        known, a, b = self.known, operands[0], operands[-1]
        if name == "select":
            if a in known:
                return operands[1] if known[a] else b
            return b if operands[1] == b else None
        if a in known and b in known:
            with np.errstate(all="ignore"):
                value = float(MEANINGS[name](*(np.float64(known[x]) for x in operands)))
            # Derivatives negate their zeros all the time. Those must stay `ZERO`, to be dropped.
            if value == 0 and ZERO in operands and name in ("neg", "mul", "div"):
                return ZERO
            return self.number(value)
        # Beside a number that is not known, a zero of either sign drops out of a sum or product.
        if a == MINUS_ZERO and name in ("add", "mul", "div"):
            a = ZERO
        if b == MINUS_ZERO and name == "sub":
            b = ZERO
        if (name, a) in (("add", ZERO), ("mul", ONE), ("or", ZERO), ("and", ONE)):
            return b
        if (name, b) in (("sub", ZERO), ("div", ONE), ("or", ZERO), ("and", ONE)):
            return a
        if (a == ZERO and name in ("mul", "div")) or (a == b and name == "sub"):
            return ZERO
        if name == "neg" and self.nodes[a].name == "neg":
            return self.nodes[a].operands[0]
        return None

    def fold(self, name: str, nodes: Iterable[int], empty: float) -> int:
        """A sum or the like. Terms from outer loops come first, to be combined out there."""
        by_depth: dict[int, list[int]] = {}
        for node in nodes:
            depth = -1 if node in self.known else self.homes[node].depth
            by_depth.setdefault(depth, []).append(node)
        total = self.number(empty)
        for rank, depth in enumerate(sorted(by_depth)):
            terms = by_depth[depth]
            while len(terms) > 2 * _TERMS_AT_ONCE:
                starts = range(0, len(terms), _TERMS_AT_ONCE)
                terms = [self._chain(name, terms[i : i + _TERMS_AT_ONCE]) for i in starts]
                self.partial_sums.update(terms)
            total = self._chain(name, [total, *terms] if rank else terms)
        return total

    def _chain(self, name: str, terms: Sequence[int]) -> int:
        total = terms[0]
        for term in terms[1:]:
            total = self.apply(name, total, term)
        return total

    @contextlib.contextmanager
    def loop(self, count: int | None = None, reverse: bool = False) -> Iterator[Loop]:
        outer = self.current
        self.current = inner = Loop(outer.depth + 1, count, reverse)
        yield inner
        outer.items.append(inner)  # After all that was moved out of it.
        self.current = outer

    def carry(self, first: int) -> int:
        node = self.new(Node("carried"), self.current)
        self.current.carried[node] = [first]
        return node

    def here(self, node: int) -> int:
        """The same value, but what is computed from it stays in the current loop."""
        return self.new(Node("same", (node,)), self.current)

    def load(self, place: Place) -> int:
        buffer = place.buffer
        home = self.current if place.by_round else buffer.home
        stores = tuple(buffer.stores.get(place.offset % buffer.width, ()))
        return self._shared((place, home), Node("load", (), (place,), stores), home)

    def store(self, place: Place, value: int) -> int:
        buffer = place.buffer
        home = self.current if place.by_round else buffer.home
        node = self.new(Node("store", (value,), (place,)), home)
        buffer.stores.setdefault(place.offset % buffer.width, []).append(node)
        return node

    def in_memory(self, nodes: Nodes, home: Loop) -> Buffer:
        """These values, written to scratch memory in that loop."""
        buffer = Buffer("scratch", nodes.shape, home)
        for offset, node in enumerate(nodes.ravel().tolist()):
            self.store(Place(buffer, False, offset), node)
        return buffer

    def readable(self, nodes: Nodes) -> Buffer:
        """These values in memory: as a table if they are constants, or else as early as can be."""
        flat = nodes.ravel().tolist()
        if all(node in self.known for node in flat):
            constants = [self.known[node] for node in flat]
            return Buffer("table", nodes.shape, self.program, constants=constants)
        return self.in_memory(nodes, self.innermost(flat))

    def written(self, buffer: Buffer) -> int:
        """A node that comes after every write to the buffer."""
        stores = tuple(node for column in buffer.stores.values() for node in column)
        return self.new(Node("fence", after=stores), buffer.home)

    def look_up(self, nodes: Nodes, position: int, offsets: Iterable[int]) -> list[int]:
        """The elements at these offsets from a computed flat `position`, which must be inside."""
        key = nodes.tobytes()
        if key not in self._lookups:
            buffer = self.readable(nodes)
            self._lookups[key] = buffer, self.written(buffer)
        buffer, fence = self._lookups[key]
        home = self.innermost([position, fence])
        picks = (Node("pick", (position,), (Place(buffer, False, i),), (fence,)) for i in offsets)
        return [self._shared(pick, pick, home) for pick in picks]

    def _exactly_rounded(self) -> set[int]:
        """The nodes whose last digit can decide a rounding or a comparison."""
        reach: dict[int, float] = {}
        for index in reversed(range(len(self.nodes))):
            name, operands = self.nodes[index][:2]
            left = reach.get(index, 0) - 1
            if name in _ROUNDINGS:
                left = math.inf
            elif name in _COMPARISONS:
                left = max(left, _NEAR_A_COMPARISON)
            if left > 0:
                for operand in operands:
                    reach[operand] = max(reach.get(operand, 0), left)
        return set(reach)

    def hoist_divisions(self) -> None:
        """Multiply by a reciprocal from an outer loop, where a last digit does not matter."""
        exact = self._exactly_rounded()
        for node, reciprocal in self._reciprocals.items():
            if node not in exact:
                self.nodes[node] = Node("mul", (self.nodes[node].operands[0], reciprocal))

    def needed(self, outputs: Iterable[Buffer]) -> set[int]:
        """The nodes on which these buffers depend."""
        waiting = [node for buffer in outputs for nodes in buffer.stores.values() for node in nodes]
        found: set[int] = set()
        while waiting:
            node = waiting.pop()
            if node not in found:
                found.add(node)
                home = self.homes[node]
                waiting += self.nodes[node].operands
                waiting += self.nodes[node].after
                waiting += home.carried.get(node, ())
                if home.go is not None:
                    waiting.append(home.go)
        return found
