"""A program as operations on single numbers, simplified as it is built.

Every value is a float64; truth is 1 or 0. An array is a NumPy array of node numbers. Equal
operations are one node, and each node sits in the outermost loop in which it can be computed.
"""

from __future__ import annotations

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.special

ZERO, ONE = 0, 1
_MOST_NODES = 1_500_000

# What each operation means, for operands that are known already.
MEANINGS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "sqrt", "exp", "log")},
    **{name: getattr(np, name) for name in ("expm1", "log1p", "sin", "cos", "tanh")},
    **{name: getattr(scipy.special, name) for name in ("erf", "erfc")},
    **{"div": np.divide, "rem": np.fmod, "pow": np.power, "max": np.maximum, "min": np.minimum},
    **{"and": np.logical_and, "or": np.logical_or, "exact_div": np.divide},
}


class Unsupported(Exception):
    """The function is too large, or holds an operation that has no scalar form here."""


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
    """An array in memory: an "input", an "output", "scratch" or a "table" of constants."""

    kind: str
    shape: tuple[int, ...]
    home: Loop  # The loop in which it can be read.
    source: Any = None  # The number of an input or output, or a table's values.
    stores: dict[int, list[int]] = dataclasses.field(default_factory=dict)  # By column.

    @property
    def width(self) -> int:
        return int(np.prod(self.shape[1:]))


class Graph:
    """`nodes[i]` is an operation's name, its operands, and whatever else it needs."""

    def __init__(self) -> None:
        self.program = self.current = Loop(0)
        self.nodes: list[tuple[str, tuple[int, ...], Any]] = []
        self.homes: list[Loop] = []
        self.known: dict[int, float] = {}
        self._seen: dict[Any, int] = {}
        self.number(0.0), self.number(1.0)

    def new(self, name: str, operands: tuple[int, ...], home: Loop, extra: Any = None) -> int:
        node = len(self.nodes)
        if node > _MOST_NODES:
            raise Unsupported("too many operations")
        self.nodes.append((name, operands, extra))
        self.homes.append(home)
        home.items.append(node)
        return node

    def number(self, value: float) -> int:
        key = "nan" if value != value else value
        if key not in self._seen:
            self._seen[key] = node = self.new("number", (), self.program)
            self.known[node] = value
        return self._seen[key]

    def apply(self, name: str, *operands: int) -> int:
        """The node for an operation. A product with a constant zero is zero, whatever the rest."""
        if name in ("add", "mul") and operands[0] > operands[1]:
            operands = operands[::-1]
        key = name, operands
        node = self._seen.get(key)
        if node is None:
            node = self._simplified(name, *operands)
            if node is None:
                home = max((self.homes[x] for x in operands), key=_depth)
                node = self.new(name, operands, home)
            self._seen[key] = node
        return node

    def _simplified(self, name: str, a: int, b: int = ZERO, c: int = ZERO) -> int | None:
        known = self.known
        if name == "select":
            return (b if known[a] else c) if a in known else b if b == c else None
        if a in known and b in known:
            meaning = MEANINGS[name]
            values = [np.float64(known[x]) for x in (a, b)[: 1 if name in UNARY else 2]]
            with np.errstate(all="ignore"):
                return self.number(float(meaning(*values)))
        if (name, a) in (("add", ZERO), ("mul", ONE), ("or", ZERO), ("and", ONE)):
            return b
        if (name, b) in (("sub", ZERO), ("div", ONE), ("or", ZERO), ("and", ONE)):
            return a
        if (a == ZERO and name in ("mul", "div")) or (a == b and name == "sub"):
            return ZERO
        if name == "div" and self.homes[b].depth < self.homes[a].depth:
            return self.apply("mul", a, self.apply("div", ONE, b))
        return None

    def fold(self, name: str, nodes: Iterable[int], empty: float) -> int:
        """A sum or the like. Terms from outer loops come first, to be combined out there."""
        ordered = sorted(nodes, key=lambda node: (node not in self.known, self.homes[node].depth))
        total = ordered[0] if ordered else self.number(empty)
        for node in ordered[1:]:
            total = self.apply(name, total, node)
        return total

    @contextlib.contextmanager
    def loop(self, count: int | None = None, reverse: bool = False) -> Iterator[Loop]:
        outer = self.current
        self.current = inner = Loop(outer.depth + 1, count, reverse)
        yield inner
        outer.items.append(inner)  # After all that was moved out of it.
        self.current = outer

    def carry(self, first: int) -> int:
        node = self.new("carried", (), self.current)
        self.current.carried[node] = [first]
        return node

    def here(self, node: int) -> int:
        """The same value, but what is computed from it stays in the current loop."""
        return self.new("same", (node,), self.current)

    def load(self, buffer: Buffer, offset: int, by_round: bool) -> int:
        """An element of a buffer, or of its row for this round of the current loop."""
        home = self.current if by_round else buffer.home
        stores = tuple(buffer.stores.get(offset % buffer.width, ()))
        return self.new("load", stores, home, (buffer, offset, by_round))

    def store(self, buffer: Buffer, offset: int, by_round: bool, value: int) -> None:
        node = self.new("store", (value,), self.current, (buffer, offset, by_round))
        buffer.stores.setdefault(offset % buffer.width, []).append(node)

    def needed(self, outputs: Iterable[Buffer]) -> set[int]:
        """The nodes on which these buffers depend."""
        waiting = [node for buffer in outputs for nodes in buffer.stores.values() for node in nodes]
        found: set[int] = set()
        while waiting:
            node = waiting.pop()
            if node not in found:
                found.add(node)
                home = self.homes[node]
                waiting += self.nodes[node][1]
                waiting += home.carried.get(node, ())
                if home.go is not None:
                    waiting.append(home.go)
        return found


LIBRARY = ("exp", "log", "expm1", "log1p", "sin", "cos", "tanh", "erf", "erfc")
UNARY = ("neg", "abs", "floor", "ceil", "trunc", "sqrt", *LIBRARY)
_depth = operator.attrgetter("depth")
