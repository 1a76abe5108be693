"""From a `Graph` to LLVM's language. With lanes, each value is a vector: one number for each run.

The function written is `run(inputs, outputs, group)`, on lists of XLA's buffers. The last output
is its scratch memory. A buffer with lanes holds them side by side, one group after another.
"""

import math
import struct
from collections.abc import Sequence

from tbjax.native.graph import LIBRARY, Buffer, Graph, Loop, Unsupported

_MOST_OPERATIONS = 120_000  # Beyond this, LLVM takes longer than XLA loses.
_ARITHMETIC = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract"}
_ARITHMETIC |= {"div": "fdiv", "exact_div": "fdiv", "rem": "frem", "neg": "fneg"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "max": "maximum", "min": "minimum"}


def _literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex()


class Writer:
    """`text` is the module, and `scratch` the numbers of memory that it needs.

    `batched` says which inputs have lanes. `used` lists the inputs that are read, which are the
    only ones to pass.
    """

    def __init__(
        self, g: Graph, outputs: Sequence[Buffer], lanes: int, batched: Sequence[bool]
    ) -> None:
        self._g, self._lanes, self._batched = g, lanes, batched
        self._needed = g.needed(outputs)
        if len(self._needed) > _MOST_OPERATIONS:
            raise Unsupported("too many operations")
        self._loops = {g.homes[node] for node in self._needed}
        self._type = "double" if lanes == 1 else f"<{lanes} x double>"
        self._flag = "i1" if lanes == 1 else f"<{lanes} x i1>"
        self._names = {node: self._constant(value) for node, value in g.known.items()}
        self._flags: dict[int, str] = {}
        self._pointers: dict[Buffer, str] = {}
        self._globals: dict[str, None] = {}
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._block, self._outputs = "begin", len(outputs)
        self.scratch, self.used = 0, list[int]()
        self._items(g.program, "")
        self.text = "\n".join(
            [
                *self._globals,
                "define internal void @run(ptr %inputs, ptr %outputs, i64 %group) noinline {",
                "begin:",
                *self._entry,
                *self._lines,
                "ret void }",
            ]
        )

    def _constant(self, value: float) -> str:
        return _literal(value) if self._lanes == 1 else f"splat (double {_literal(value)})"

    def _put(self, instruction: str, lines: list[str] | None = None) -> str:
        name = f"%v{len(self._lines) + len(self._entry)}"
        (self._lines if lines is None else lines).append(f"{name} = {instruction}")
        return name

    def _start(self, block: str) -> None:
        self._lines.append(f"{block}:")
        self._block = block

    def _items(self, loop: Loop, index: str) -> None:
        for item in loop.items:
            if isinstance(item, Loop):
                if item in self._loops:
                    self._loop(item)
            elif item in self._needed and item not in self._names:
                self._names[item] = self._node(item, index)

    def _loop(self, loop: Loop) -> None:
        name, before, kind = f"loop{len(self._lines)}", self._block, self._type
        carried = [node for node in loop.carried if node in self._needed]
        self._names |= {node: f"%{name}.{i}" for i, node in enumerate(carried)}
        self._lines.append(f"br label %{name}")
        self._start(name)
        joins = len(self._lines)  # Filled in below, when the next values have names.
        self._lines.append("")
        if loop.go is None:
            go = self._put(f"icmp slt i64 %{name}.round, {loop.count}")
        elif self._lanes == 1:
            go = self._truth(loop.go)
        else:
            bits = self._put(f"bitcast {self._flag} {self._truth(loop.go)} to i{self._lanes}")
            go = self._put(f"icmp ne i{self._lanes} {bits}, 0")
        self._lines.append(f"br i1 {go}, label %{name}.body, label %{name}.end")
        self._start(f"{name}.body")
        index = f"%{name}.round"
        self._items(
            loop, self._put(f"sub i64 {(loop.count or 0) - 1}, {index}") if loop.reverse else index
        )
        after = self._put(f"add i64 {index}, 1")
        phis = [f"{index} = phi i64 [0, %{before}], [{after}, %{self._block}]"]
        for node in carried:
            first, then = (self._names[x] for x in loop.carried[node])
            phis.append(
                f"{self._names[node]} = phi {kind} [{first}, %{before}], [{then}, %{self._block}]"
            )
        self._lines[joins] = "\n".join(phis)
        self._lines.append(f"br label %{name}")
        self._start(f"{name}.end")

    def _truth(self, node: int) -> str:
        return self._flags.get(node) or self._put(
            f"fcmp une {self._type} {self._names[node]}, zeroinitializer"
        )

    def _node(self, node: int, index: str) -> str:
        name, operands, extra = self._g.nodes[node]
        kind, flag = self._type, self._flag
        if name == "load":
            return self._load(self._address(index, *extra), self._has_lanes(extra[0]))
        values = [self._names[x] for x in operands]
        if name == "store":
            self._lines.append(
                f"store {kind} {values[0]}, ptr {self._address(index, *extra)}, align 8"
            )
            return ""
        if name == "same":
            return values[0]
        if name in _ARITHMETIC:
            return self._put(f"{_ARITHMETIC[name]} {kind} {', '.join(values)}")
        if name == "select":
            truth = self._truth(operands[0])
            return self._put(f"select {flag} {truth}, {kind} {values[1]}, {kind} {values[2]}")
        if name in ("and", "or") or name in _COMPARISONS:
            self._flags[node] = self._put(
                f"fcmp {_COMPARISONS[name]} {kind} {', '.join(values)}"
                if name in _COMPARISONS
                else f"{name} {flag} {', '.join(map(self._truth, operands))}"
            )
            return self._put(f"uitofp {flag} {self._flags[node]} to {kind}")
        if name in ("max", "min") and any(
            math.isfinite(self._g.known.get(x, math.nan)) for x in operands
        ):
            # One instruction, and a NaN still comes through.
            limit, x = values if operands[0] in self._g.known else values[::-1]
            beyond = self._put(f"fcmp {'ogt' if name == 'max' else 'olt'} {kind} {limit}, {x}")
            return self._put(f"select {flag} {beyond}, {kind} {limit}, {kind} {x}")
        if name in ("bits", "masked"):
            raise Unsupported("arithmetic on a float's bits")
        if name == "mask":
            whole = kind.replace("double", "i64")
            bits = self._put(f"bitcast {kind} {values[0]} to {whole}")
            kept = self._put(
                f"and {whole} {bits}, {extra if self._lanes == 1 else f'splat (i64 {extra})'}"
            )
            return self._put(f"bitcast {whole} {kept} to {kind}")
        if name in LIBRARY:
            return self._each_lane(name, values[0])
        suffix = "f64" if self._lanes == 1 else f"v{self._lanes}f64"
        return self._call(f"llvm.{_INTRINSICS.get(name, name)}.{suffix}", kind, values)

    def _call(self, function: str, kind: str, values: Sequence[str]) -> str:
        self._globals[f"declare {kind} @{function}({', '.join([kind] * len(values))})"] = None
        return self._put(f"call {kind} @{function}({', '.join(f'{kind} {x}' for x in values)})")

    def _each_lane(self, function: str, value: str) -> str:
        """A function of the C library's."""
        if self._lanes == 1:
            return self._call(function, "double", [value])
        results, kind = "poison", self._type
        for lane in range(self._lanes):
            one = self._call(
                function, "double", [self._put(f"extractelement {kind} {value}, i32 {lane}")]
            )
            results = self._put(f"insertelement {kind} {results}, double {one}, i32 {lane}")
        return results

    def _has_lanes(self, buffer: Buffer) -> bool:
        if buffer.kind == "input":
            return bool(self._batched[buffer.source])
        return self._lanes > 1 and buffer.kind != "table"

    def _load(self, address: str, has_lanes: bool) -> str:
        kind = self._type
        value = self._put(f"load {kind if has_lanes else 'double'}, ptr {address}, align 8")
        if has_lanes or self._lanes == 1:
            return value
        first = self._put(f"insertelement {kind} poison, double {value}, i32 0")
        return self._put(
            f"shufflevector {kind} {first}, {kind} poison, <{self._lanes} x i32> zeroinitializer"
        )

    def _address(self, index: str, buffer: Buffer, offset: int, by_round: bool) -> str:
        if buffer not in self._pointers:
            self._pointers[buffer] = self._pointer(buffer)
        kind = self._type if self._has_lanes(buffer) else "double"
        return self._put(
            f"getelementptr [{buffer.width} x {kind}], ptr {self._pointers[buffer]}, "
            f"i64 {index if by_round else 0}, i64 {offset}"
        )

    def _pointer(self, buffer: Buffer) -> str:
        size = math.prod(buffer.shape)
        if buffer.kind == "table":
            name = f"@table{len(self._pointers)}"
            numbers = ", ".join(f"double {_literal(value)}" for value in buffer.source)
            self._globals[f"{name} = private constant [{size} x double] [{numbers}]"] = None
            return name
        if buffer.kind == "input":
            self.used.append(buffer.source)
        among, number = {
            "input": ("inputs", len(self.used) - 1),
            "output": ("outputs", buffer.source),
            "scratch": ("outputs", self._outputs),
        }[buffer.kind]
        slot = self._put(f"getelementptr ptr, ptr %{among}, i64 {number}", self._entry)
        record = self._put(f"load ptr, ptr {slot}", self._entry)
        field = self._put(f"getelementptr %Buffer, ptr {record}, i32 0, i32 3", self._entry)
        data = self._put(f"load ptr, ptr {field}", self._entry)
        if buffer.kind == "scratch":
            self.scratch += size * self._lanes
            return self._put(
                f"getelementptr double, ptr {data}, i64 {self.scratch - size * self._lanes}",
                self._entry,
            )
        if not self._has_lanes(buffer):
            return data
        return self._put(
            f"getelementptr [{size} x {self._type}], ptr {data}, i64 %group", self._entry
        )
