"""Flows between compartments, and their expansion into single state-to-state edges."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from tbjax._errors import InputError, require_known
from tbjax.core.definition.axes import Axis, Named, Numbers, Value, axes_of, expand, shape_of, union
from tbjax.core.definition.compartments import Compartment, Layout


@dataclasses.dataclass(frozen=True, eq=False)
class Flow:
    """People moving from one compartment to another.

    In a year, `rate` × the force × the people in `source` move. Axes with the same name are
    tied, so a flow between two compartments that are divided by strain keeps each person's strain.

    Args:
        name: The name by which `moved` counts the flow. Flows that share it are counted together.
        source: A compartment or a part of one. `None` is birth, at `rate` people a year.
        destination: A compartment or a part of one. `None` is death.
        rate: The rate per person and year: a number, a parameter or a named array.
        force: The name of one of the model's forces, which multiplies the rate. That is how a
            flow depends on the state of the epidemic.
        clock: A stay of fixed length, in years. `rate` is then the share who take this way out:
            all at once in a discrete scheme, and at `rate / clock` a year in the vector field.
        jump: Whether the clock moves everybody at once in every scheme, just after the model's
            start and each `clock` years from then. That keeps birth cohorts together as they age.

    Examples:
        >>> import tbjax
        >>> latent, ill = tbjax.Compartment("latent"), tbjax.Compartment("ill")
        >>> tbjax.Flow("onset", latent, ill, 0.002).rate
        0.002
    """

    name: str
    source: Compartment | None
    destination: Compartment | None
    rate: Value = 1.0
    force: str | None = None
    clock: float | None = dataclasses.field(default=None, kw_only=True)
    jump: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        for end in self.source, self.destination:
            if not isinstance(end, Compartment | None):
                raise InputError(
                    f"Flow {self.name!r} needs a tbjax.Compartment or None at each end, not "
                    f"{end!r}. The order is Flow(name, source, destination, rate)."
                )
        if isinstance(self.rate, str) or callable(self.rate):
            raise InputError(
                f"The rate of the flow {self.name!r} must be a value, such as p.detection_rate. "
                "What depends on the state goes into `forces`, and is named by `force=`."
            )
        if not isinstance(self.force, str | None):
            raise InputError(f"Flow {self.name!r} needs the name of its force, as `forces` has it.")
        if self.clock is not None and not (isinstance(self.clock, Real) and float(self.clock) > 0):
            raise InputError(
                f"The clock of the flow {self.name!r} must be a positive number of years, and "
                "cannot be a parameter. For a fitted duration, give the rate 1 / duration."
            )


class Network:
    """The fixed structure of a model's flows: one edge for each pair of states that they join.

    Edges index the state vector, where `layout.size` is the outside world, and the vector of
    forces, where 0 is the constant 1. No rate is kept, since rates may be traced.

    Args:
        layout: The model's layout.
        flows: What the model's `flows` returned.
        forces: What its `forces` returned. A flow takes on the axes of its force.

    Attributes:
        source: The state that each edge leaves. `destination`, `force`, `flow`, `name` and
            `clock` also have one entry for each edge.
        flow_axes: For each flow that is no jump, the axes along which its edges lie.
        period: The years between jumps, if there are any.
        landing: The state that each state's people jump to.
    """

    def __init__(self, layout: Layout, flows: Sequence[Flow], forces: Mapping[str, Value]) -> None:
        if not flows or not all(isinstance(flow, Flow) for flow in flows):
            raise InputError("A model's `flows` must return a list of one or more tbjax.Flow.")
        jumps = [flow for flow in flows if flow.jump]
        steady = [flow for flow in flows if not flow.jump]
        if not steady:
            raise InputError("A model needs at least one flow that is no jump.")
        self.layout = layout
        self.period = jumps[0].clock if jumps else None
        self.landing = _landing(layout, jumps)
        slots = _slots(forces)
        self.force_count = 1 + sum(slot.values.size for slot in slots.values())
        self.flow_axes = [_edge_axes(layout, flow, slots) for flow in steady]
        columns = []
        for number, (flow, axes) in enumerate(zip(steady, self.flow_axes, strict=True)):
            source = layout.positions(flow.source, axes)
            destination = layout.positions(flow.destination, axes)
            force = expand(slots[flow.force] if flow.force else 0, axes).ravel()
            columns.append([source, destination, force, np.full(source.size, number)])
        self.source, self.destination, self.force, self.flow = np.concatenate(columns, axis=1)
        self.name = np.array([flow.name for flow in steady])[self.flow]
        self.clock = np.array([flow.clock or 0.0 for flow in steady])[self.flow]

    @property
    def shortest_clock(self) -> float:
        """In years. It is infinite if no flow has a clock."""
        return float(self.clock.min(where=self.clock > 0, initial=np.inf))

    def rates(self, flows: Sequence[Flow]) -> list[Numbers]:
        """For each flow, the rate of each of its edges, before any force multiplies it."""
        return [
            expand(flow.rate / flow.clock if flow.clock else flow.rate, axes).ravel()
            for flow, axes in zip([f for f in flows if not f.jump], self.flow_axes, strict=True)
        ]


def _slots(forces: Mapping[str, Value]) -> dict[str, Named]:
    """Where each force lies in the vector of forces."""
    slots, first = {}, 1
    for name, force in forces.items():
        shape = shape_of(axes_of(force))
        size = math.prod(shape)
        slots[name] = Named(np.arange(first, first + size).reshape(shape), *axes_of(force))
        first += size
    return slots


def _landing(layout: Layout, jumps: Sequence[Flow]) -> np.ndarray:
    landing = np.arange(layout.size)
    for flow in jumps:
        plain = isinstance(flow.rate, int | float) and flow.rate == 1 and flow.force is None
        if not (plain and flow.source and flow.clock and flow.clock == jumps[0].clock):
            raise InputError(
                f"The jump {flow.name!r} needs a source, no rate or force, and the same "
                "`clock` as other jumps."
            )
        axes = _edge_axes(layout, flow, {})
        landing[layout.positions(flow.source, axes)] = layout.positions(flow.destination, axes)
    return landing


def _edge_axes(layout: Layout, flow: Flow, slots: Mapping[str, Named]) -> tuple[Axis, ...]:
    if flow.force is not None:
        require_known(flow.force, slots, "force", f"Flow {flow.name!r}")
    force_axes = slots[flow.force].axes if flow.force else ()
    explained = union([layout.free_axes(flow.source), force_axes, axes_of(flow.rate)])
    for axis in layout.free_axes(flow.destination):
        if axis not in explained:
            raise InputError(
                f"Flow {flow.name!r} does not say which {axis.name} people arrive in. Use "
                f".at({axis.name}=...) on its destination, or give a rate along that axis."
            )
    return explained
