"""Priors that were learnt from many countries: their table, and the rows that one fit takes."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd

from tbjax._errors import InputError, require_known
from tbjax._files import PathLike
from tbjax.core.definition.model import Trend
from tbjax.tables.reading.tables import read_table
from tbjax.tables.targets import Targets
from tbjax.tables.targets.conventions import Conventions, SeriesErrors

# `until` is the last year that was learnt from. `low` and `high` are a 95% interval.
COLUMNS = ["until", "setting", "name", "quantity", "value", "low", "high", "countries"]
EVERYWHERE = "all"  # The setting of the rows that hold where a country's own setting has none.
OF_TRENDS, OF_ERRORS = ("slope", "memory", "drift"), ("smoothness", "roughness")
_RANGES = {
    "slope": (1e-6, 10),
    "memory": (0.01, 1e4),
    "drift": (-1, 1),
    "smoothness": (0.01, 1e4),
    "roughness": (0, 100),
}

Key: TypeAlias = tuple[str, str]  # A trend's parameter or an output, and one of its quantities.


class Learnt(NamedTuple):
    """Values that take the place of those which a model declares."""

    values: Mapping[Key, float]
    notes: tuple[str, ...] = ()

    def stored(self) -> list[list[str | float]]:
        """Each name, quantity and value, as a calibration keeps them."""
        return [[*key, value] for key, value in self.values.items()]

    def _of(self, name: str, quantities: Sequence[str]) -> dict[str, float]:
        return {q: self.values[name, q] for q in quantities if (name, q) in self.values}

    def in_trend(self, trend: Trend) -> Trend:
        return dataclasses.replace(trend, **self._of(trend.parameter, OF_TRENDS))  # type: ignore[arg-type]

    def in_series(self, output: str, errors: SeriesErrors) -> SeriesErrors:
        return dataclasses.replace(errors, **self._of(output, OF_ERRORS))  # type: ignore[arg-type]

    def in_errors(self, conventions: Conventions) -> Conventions:
        errors = {name: self.in_series(name, e) for name, e in conventions.errors.items()}
        return dataclasses.replace(conventions, errors=errors)


def declared(trends: Sequence[Trend], conventions: Conventions) -> dict[Key, float]:
    """All that can be learnt, with the values that the model declares."""
    values = {
        (trend.parameter, quantity): getattr(trend, quantity)
        for trend in trends
        if not trend.scatter_of
        for quantity in OF_TRENDS
    }
    values |= {
        (output, quantity): getattr(errors, quantity)
        for output, errors in conventions.errors.items()
        for quantity in OF_ERRORS
        if getattr(errors, quantity)
    }
    return {key: value for key, value in values.items() if key not in conventions.learning.held}


def read(path: PathLike) -> pd.DataFrame:
    """The first five columns of a table of learnt priors, checked."""
    table = read_table(path, COLUMNS.__contains__)
    table.require(*COLUMNS[:5])
    table.require_known(COLUMNS)
    texts = {column: table.texts(column) for column in COLUMNS[1:4]}
    rows = pd.DataFrame({"until": table.filled("until"), **texts, "value": table.filled("value")})
    for row, (quantity, value) in enumerate(zip(rows["quantity"], rows["value"], strict=True)):
        require_known(quantity, _RANGES, "quantity", table.where(row))
        low, high = _RANGES[quantity]
        if not low <= value <= high:
            raise InputError(
                f"{table.where(row)}: a {quantity} must be from {low:g} to {high:g}, not {value:g}."
            )
    rows = rows.drop_duplicates()
    if (twice := rows.index[rows.duplicated(COLUMNS[:4])]).size:
        raise InputError(f"{table.where(twice[0])}: an earlier row has another value. Remove one.")
    return rows


def setting_of(conventions: Conventions, targets: Targets, until: float) -> str:
    rule = conventions.learning.setting
    return EVERYWHERE if rule is None else rule(targets, until)


def for_place(
    path: PathLike | None,
    trends: Sequence[Trend],
    conventions: Conventions,
    targets: Targets,
    until: float,
) -> Learnt:
    """From the user's table, or else the model's: the newest rows that saw no hidden year."""
    file = conventions.learning.file if path is None else path
    if file is None:
        return Learnt({})
    rows = read(file)
    first = rows["until"].min()
    if first > until and path is not None:
        raise InputError(
            f"{path} was learnt from years up to {first:g}, and the fit is to see none after "
            f"{until:g}. Run tbjax learn with --until {math.floor(until)}."
        )
    if first > until:
        why = f"since all that was learnt of them saw years after {until:g}"
        return Learnt({}, (f"The priors of trends and errors are stand-ins, {why}.",))
    last = rows.loc[rows["until"] <= until, "until"].max()
    rows = rows[rows["until"] == last]
    setting = setting_of(conventions, targets, until)
    others = sorted(set(rows["setting"]) - {EVERYWHERE, setting})
    # The setting's own rows come last, so that they replace those for everywhere.
    rows = pd.concat([rows[rows["setting"] == name] for name in (EVERYWHERE, setting)])
    values = {(row.name, row.quantity): row.value for row in rows.itertuples()}
    known = declared(trends, conventions)
    used = {key: value for key, value in values.items() if key in known}
    if not used:
        raise InputError(
            f"{file} has nothing for this model's trends or errors in the setting {setting!r}. "
            "Give a table that tbjax learn wrote for this model."
        )
    has_own = setting != EVERYWHERE and setting in set(rows["setting"])
    whose = f"countries of the setting {setting!r}" if has_own else "many countries"
    source = f", and are those of {path}" if path else ""
    notes = [f"The priors of trends and errors were learnt from {whose}, up to {last:g}{source}."]
    if lacking := sorted({name for name, _ in known} - {name for name, _ in used}):
        notes.append(f"Nothing was learnt of {', '.join(lacking)}, so stand-ins are used.")
    if path and (unused := sorted({name for name, _ in values} - {name for name, _ in used})):
        notes.append(f"This model has no use for the rows of {', '.join(unused)} in {path}.")
    if path and others:
        notes.append(
            f"This place's setting is {setting!r}, so the rows of "
            f"{', '.join(map(repr, others))} in {path} are not used."
        )
    return Learnt(used, tuple(notes))
