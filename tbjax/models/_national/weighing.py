"""Totals and means that hold whether or not a parameter differs by stratum.

`stratify` makes such a parameter an array along the new axis, by which a total cannot simply be
multiplied.
"""

from tbjax.core.definition.axes import Value, axes_of
from tbjax.core.definition.compartments import Where
from tbjax.core.definition.views import Moved, State


def weighed(weight: Value, moved: Moved, *names: str, source: Where | None = None) -> Value:
    """The people on some flows, each times the `weight` of their own stratum."""
    axes = axes_of(weight)
    people = weight * moved(*names, source=source, by=axes)
    return people.sum(*axes) if axes else people


def mean(value: Value, y: State) -> Value:
    """The value, or its mean over everybody if it differs among them."""
    axes = axes_of(value)
    if not axes:
        return value
    return (value * y.sum(by=axes)).sum(*axes) / y.total
