"""Cutting a graph into trees, and finding those of one shape.

A value that is used once needs no place in memory, so a graph is a set of expression trees whose
leaves and roots lie in memory. A stratified model repeats the same few trees in every stratum.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from tbjax.native.fallbacks import Unsupported
from tbjax.native.graph import Graph, Loop, Node, Place

LEAF = 0
# A larger tree would seldom have a twin.
_MOST_OPERATIONS = 48
_NO_VALUE = ("store", "fence", "solve", "solve_transposed")


class TreeShape(NamedTuple):
    """An operation, and the numbers of its operands' shapes."""

    name: str
    operands: tuple[int, ...] = ()
    option: int = 0
    kinds: tuple[str, ...] = ()  # For each place: "lanes", or "single" if all lanes share it.


@dataclasses.dataclass(slots=True)
class Tree:
    """`leaves` and `places` are in the order in which a walk through the shape meets them."""

    root: int
    shape: int
    operations: int
    leaves: list[int]
    places: list[Place]
    after: list[int]


@dataclasses.dataclass(eq=False)
class Block:
    """Nodes of one loop with no other loop between them."""

    loop: Loop
    nodes: list[int] = dataclasses.field(default_factory=list)


class Forest:
    """The needed part of a graph, as blocks of trees.

    A value is carried round a loop in a slot of its own. A node named "move" fills that slot:
    `targets` has the carried node for each. `handovers` are the moves at the end of each round.
    """

    def __init__(self, g: Graph, needed: set[int], single_inputs: Sequence[bool]) -> None:
        self.g, self._needed, self._single_inputs = g, needed, single_inputs
        self._loops = {g.homes[node] for node in needed}
        self.shapes = [TreeShape("leaf")]
        self._numbers: dict[TreeShape, int] = {}
        self.targets: dict[int, int] = {}
        self.handovers: dict[Loop, list[int]] = {}
        self.parts: dict[Loop, list[Block | Loop]] = {}
        self._divide(g.program)
        blocks = [
            part for parts in self.parts.values() for part in parts if isinstance(part, Block)
        ]
        self._block_of = {node: block for block in blocks for node in block.nodes}
        self._uses = dict.fromkeys(self._block_of, 0)
        self.lasting: set[int] = set()  # The nodes that are read outside their own block.
        for block in blocks:
            self._count_uses(block)
        self.trees = {block: self._grow(block) for block in blocks}

    def origin(self, node: int) -> int:
        while self.g.nodes[node].name == "same":
            node = self.g.nodes[node].operands[0]
        return node

    def has_value(self, node: int) -> bool:
        return self.g.nodes[node].name not in _NO_VALUE

    def is_single(self, place: Place) -> bool:
        buffer = place.buffer
        if buffer.kind == "input":
            return self._single_inputs[buffer.number]
        return buffer.kind == "table"

    def _move(self, source: int, target: int | None) -> int:
        node = len(self.g.nodes)
        self.g.nodes.append(Node("move", (self.origin(source),)))
        if target is not None:
            self.targets[node] = target
        return node

    def _divide(self, loop: Loop) -> None:
        block = Block(loop)
        parts = self.parts[loop] = [block]
        for item in loop.items:
            if not isinstance(item, Loop):
                if item in self._needed and self.g.nodes[item].name not in _NO_CODE:
                    block.nodes.append(item)
            elif item in self._loops or self._holds_a_needed_loop(item):
                for node, (first, _) in item.carried.items():
                    if node in self._needed:
                        block.nodes.append(self._move(first, node))
                self._divide(item)
                block = Block(loop)
                parts += [item, block]
        self.handovers[loop] = []
        for node, (_, following) in loop.carried.items():
            following = self.origin(following)
            if node in self._needed and following != node:
                if following in loop.carried:  # Its slot may be overwritten first.
                    following = self._move(following, None)
                    block.nodes.append(following)
                self.handovers[loop].append(self._move(following, node))
        parts.append(Block(loop, self.handovers[loop]))

    def _holds_a_needed_loop(self, loop: Loop) -> bool:
        inner = (item for item in loop.items if isinstance(item, Loop))
        return any(item in self._loops or self._holds_a_needed_loop(item) for item in inner)

    def _count_uses(self, block: Block) -> None:
        for node in block.nodes:
            for operand in map(self.origin, self.g.nodes[node].operands):
                if self._block_of.get(operand) is block:
                    self._uses[operand] += 1
                else:
                    self.lasting.add(operand)

    def _grow(self, block: Block) -> list[Tree]:
        """Each node takes in the trees of those operands that nothing else reads."""
        g, trees = self.g, dict[int, Tree]()
        for index in block.nodes:
            node = g.nodes[index]
            name, parts, size = node.name, [], 1
            if name in ("bits", "masked_bits"):
                raise Unsupported("arithmetic on the bits of a float")
            for operand in map(self.origin, node.operands):
                part = trees.get(operand)
                if part and self._is_private(operand) and size + part.operations < _MOST_OPERATIONS:
                    size += trees.pop(operand).operations
                    parts.append(part)
                else:
                    parts.append(Tree(operand, LEAF, 0, [operand], [], []))
            if name in ("add", "mul", "and", "or", "eq", "ne"):
                parts.sort(key=lambda part: -part.shape)
            elif name in ("max", "min"):
                name, parts = self._limit(name, parts)
            kinds = tuple("single" if self.is_single(place) else "lanes" for place in node.places)
            shape = TreeShape(name, tuple(part.shape for part in parts), node.option, kinds)
            if shape not in self._numbers:
                self._numbers[shape] = len(self.shapes)
                self.shapes.append(shape)
            tree = Tree(index, self._numbers[shape], size, [], [], list(node.after))
            for part in parts:
                tree.leaves += part.leaves
                tree.places += part.places
                tree.after += part.after
            tree.places += node.places
            trees[index] = tree
        return list(trees.values())

    def _is_private(self, node: int) -> bool:
        alone = self._uses[node] == 1 and node not in self.lasting
        return alone and node not in self.g.partial_sums

    def _limit(self, name: str, parts: list[Tree]) -> tuple[str, list[Tree]]:
        """The greater or lesser of a value and a constant is one instruction, NaN and all."""
        for limit, value in (parts, parts[::-1]):
            constant = self.g.known.get(limit.root)
            if constant is not None and constant == constant:
                return f"{name}_of_constant", [limit, value]
        return name, parts


_NO_CODE = ("number", "carried", "same")
