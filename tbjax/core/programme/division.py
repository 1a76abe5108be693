"""An axis that a lever brings, in a model whose own functions know nothing of it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from tbjax.core.definition.axes import Axis, Value, axes_of
from tbjax.core.definition.compartments import Compartment
from tbjax.core.definition.flows import Flow
from tbjax.core.definition.values import Values


class Division(NamedTuple):
    """People keep their label while they move among the `divided` compartments."""

    axis: Axis
    divided: frozenset[str]  # By name.
    shares: Callable[[Values], Value] | None  # Of those who enter. Without it, all are the first.

    def of(self, compartment: Compartment) -> Compartment:
        """The compartment, or part, with the axis if it is one of the divided."""
        if compartment.name in self.divided and self.axis not in compartment.axes:
            return compartment.divided(self.axis)
        return compartment

    def _is_open(self, part: Compartment | None) -> bool:
        """Whether the part has people of every label."""
        return part is not None and part.name in self.divided and self.axis.name not in part.choices

    def shared_out(self, part: Compartment, people: Value, p: Values) -> tuple[Compartment, Value]:
        """People who enter a part, or their rate, with labels if they have none yet."""
        if not self._is_open(part) or self.axis in axes_of(people):
            return part, people
        if self.shares is None:
            return self.of(part).at(**{self.axis.name: self.axis.labels[0]}), people
        return part, people * self.shares(p)

    def completed(self, flow: Flow, p: Values) -> Flow:
        """The flow, with the label that people arrive with if they bring none."""
        if flow.destination is None or self._is_open(flow.source):
            return flow
        destination, rate = self.shared_out(flow.destination, flow.rate, p)
        return dataclasses.replace(flow, destination=destination, rate=rate)
