"""Levers: the changes of a scenario that may be made in part, and what they cost."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from tbjax._errors import InputError, require_known
from tbjax._files import PathLike
from tbjax.core.definition.schedules import Change, Scenario
from tbjax.projection.files import where
from tbjax.projection.interventions import Intervention
from tbjax.projection.status_quo import StatusQuo
from tbjax.tables.reading.tables import column_key, read_table


def changes_of(levers: Scenario) -> Sequence[Change | Intervention]:
    """The scenario's entries, which are refused unless each is of another parameter."""
    changes = [change for change in levers.changes if isinstance(change, Change | Intervention)]
    if not changes or len({change.parameter for change in changes}) < len(levers.changes):
        raise InputError(
            f"{where(levers)}: levers are one or more changes, each of another parameter, or "
            "interventions, each of another kind."
        )
    return changes


def name_of(lever: Change | Intervention) -> str:
    """What a table of costs calls a lever: its parameter, or the kind of an intervention."""
    return lever.parameter.removesuffix("_coverage" if isinstance(lever, Intervention) else "")


def _read_costs(path: PathLike, names: list[str]) -> tuple[str, dict[str, float]]:
    table = read_table(path, {"parameter", "cost"}.__contains__)
    by_key = {column_key(name): name for name in names}
    costs: dict[str, float] = {}
    rows = zip(table.texts("parameter"), table.filled("cost"), strict=True)
    for row, (text, cost) in enumerate(rows):
        name = by_key.get(column_key(text), text)
        if costs.get(name, cost) != cost:
            raise InputError(
                f"{table.where(row)}: {text} has another cost in an earlier row. Remove one."
            )
        costs[name] = cost
    return table.name, costs


def prices_of(costs: Mapping[str, float] | PathLike | None, names: list[str]) -> np.ndarray:
    """The cost of each named lever in full: as given, from a table, or by default 1."""
    if costs is None:
        return np.ones(len(names))
    origin, known = (
        ("The costs", costs) if isinstance(costs, Mapping) else _read_costs(costs, names)
    )
    for name in known:
        require_known(name, names, "lever", origin)
    for name in names:
        if not 0 < known.get(name, 0) < math.inf:
            raise InputError(
                f"{origin}: the lever {name} needs a cost above 0, for its full scale-up."
            )
    return np.array([known[name] for name in names], float)


def at_strength(
    change: Change | Intervention, share: float, status_quo: StatusQuo
) -> Change | Intervention:
    """A share of a lever. That of a factor is another factor, which is easier to read."""
    if isinstance(change, Intervention):
        return status_quo.in_part(change, share)
    if change.set is None and not isinstance(change.multiply, str):
        factor = 1 + share * change.strength * (change.multiply - 1)
        return dataclasses.replace(change, multiply=factor, strength=1.0)
    return dataclasses.replace(change, strength=share * change.strength)
