"""A user's unit costs, which replace the defaults, and the table to write them in."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from tbjax._errors import InputError, require_known
from tbjax._files import PathLike
from tbjax.planning.default_costs import ITEMS, YOURS, UnitCost
from tbjax.tables.reading.tables import column_key, read_table

_COLUMNS = ["item", "cost", "factor", "unit", "carried", "source"]
_USUAL_FACTOR = 1.5  # For a user's cost that comes without one.
_SURPRISING = 20  # So many times the default is more likely another currency than a price.
_GREATEST_COST, _GREATEST_FACTOR = 1e9, 100


class _Given(NamedTuple):
    place: str
    item: str
    cost: float
    factor: float = math.nan


def as_table(costs: Sequence[UnitCost]) -> pd.DataFrame:
    """The table of `costs.csv`, which `with_own` reads again."""
    table = pd.DataFrame(costs, columns=UnitCost._fields)
    return table.assign(unit=[ITEMS[cost.item].unit for cost in costs])[_COLUMNS]


def _read(path: PathLike) -> tuple[list[_Given], list[str]]:
    table = read_table(path, _COLUMNS.__contains__)
    table.require("item", "cost")
    by_key = {column_key(item): item for item in ITEMS}
    rows = zip(table.texts("item"), table.filled("cost"), table.numbers("factor"), strict=True)
    given = [
        _Given(table.where(row), by_key.get(column_key(item), item), cost, factor)
        for row, (item, cost, factor) in enumerate(rows)
    ]
    unused = [column for column in table.columns if column not in _COLUMNS]
    notes = [f"In {table.name}, these columns are not used: {', '.join(unused)}."] if unused else []
    return given, notes


def _check(given: _Given) -> None:
    place, item, cost, factor = given
    require_known(item, ITEMS, "item", place)
    if isinstance(cost, bool) or not isinstance(cost, numbers.Real):
        raise InputError(f"{place}: the cost of {item} must be a number, not {cost!r}.")
    if not 0 <= given.cost <= _GREATEST_COST:
        problem = "negative" if given.cost < 0 else "out of range"
        raise InputError(
            f"{place}: the cost of {item}, {given.cost:g}, is {problem}. Give the price of one "
            "unit in US$, 0 or more. Savings are worked out from the treatment that is avoided."
        )
    if factor < 1 or factor > _GREATEST_FACTOR:
        raise InputError(
            f"{place}: the factor of {item} is {factor:g}; it must be from 1 to "
            f"{_GREATEST_FACTOR}. 1 is a cost known exactly, and 2 one that may be half or double."
        )


def with_own(
    defaults: Sequence[UnitCost], own: Mapping[str, float] | PathLike | None
) -> tuple[list[UnitCost], list[str]]:
    """The costs with a user's in place of the defaults, and notes on what was read.

    A row that repeats the default keeps the default's label, since nobody has looked into it.
    """
    if own is None:
        return list(defaults), []
    notes: list[str] = []
    if isinstance(own, Mapping):
        given = [_Given("The costs", item, cost) for item, cost in own.items()]
    else:
        given, notes = _read(own)
    found: dict[str, _Given] = {}
    for row in given:
        _check(row)
        if str(found.setdefault(row.item, row)[2:]) != str(row[2:]):  # As text, NaN equals NaN.
            raise InputError(f"{row.place}: an earlier row has another cost of {row.item}.")

    usual = {default.item: default.cost for default in defaults}
    notes += [
        f"Your cost of {item}, {row.cost:g}, is {row.cost / usual[item]:,.0f} times the default. "
        "Check that it is in US$, and for one unit."
        for item, row in found.items()
        if row.cost > _SURPRISING * usual[item] > 0
    ]

    def chosen(default: UnitCost) -> UnitCost:
        row = found.get(default.item)
        if row is None or (row.cost, row.factor) == (default.cost, default.factor):
            return default
        factor = _USUAL_FACTOR if math.isnan(row.factor) else row.factor
        return UnitCost(row.item, float(row.cost), float(factor), YOURS, "your own figure")

    return [chosen(default) for default in defaults], notes
