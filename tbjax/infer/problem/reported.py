"""A country's treatment outcomes and testing coverage, in place of a model's defaults."""

import numpy as np
import pandas as pd

from tbjax.core.definition.model import Model
from tbjax.core.definition.schedules import Knots
from tbjax.tables.targets import LOST_ALIVE, Targets

# Testing for resistance has changed too fast for one figure. It counts from 0 in 2008.
_BY_YEAR = ("dst_new", "dst_previous")
_FIRST_YEAR = 2008
_POOLED_YEARS = 5  # Enough to steady a small country's figure, and few enough to be recent.
_FEWEST_PATIENTS = 30  # With fewer, a share's standard error can pass 9 points.
_RELAPSE = "relapse_after_loss"  # The lost include those who died, and they do not relapse.


def _rows_of(programme: pd.DataFrame, name: str) -> pd.DataFrame:
    return programme[programme["parameter"] == name].sort_values("year")


def _recent_share(rows: pd.DataFrame) -> float:
    recent = rows.tail(_POOLED_YEARS)
    return float(recent["count"].sum() / recent["total"].sum())


def _year_by_year(name: str, rows: pd.DataFrame, end: float, usable: bool) -> Knots:
    """A knot in the middle of each year. Unless the rows are `usable`, it has no strength."""
    years = np.arange(_FIRST_YEAR, max(end, _FIRST_YEAR + 1)) + 0.5
    shares = np.zeros(years.size)
    if usable:
        reported = [0, *(rows["count"] / rows["total"])]
        shares = np.interp(years, [years[0], *(rows["year"] + 0.5)], reported)
    return Knots(name, years, set=shares, strength=np.array(float(usable)))


def programme_inputs(
    model: Model, targets: Targets, until: float, end: float
) -> tuple[dict[str, float], tuple[Knots, ...], list[str]]:
    """Values, schedules, and notes that say what was used. Years after `until` are not used.

    Every country gets schedules of the same shape, switched off where it has no figures, so
    that one compiled program serves all.
    """
    known = targets.programme[targets.programme["year"] <= until]
    fixed = [parameter.name for parameter in model.parameters if parameter.prior is None]
    values, schedules, yearly = {}, [], []
    for name in fixed:
        rows = _rows_of(known, name)
        usable = rows.tail(_POOLED_YEARS)["total"].sum() >= _FEWEST_PATIENTS
        if name in _BY_YEAR:
            schedules.append(_year_by_year(name, rows, end, usable))
            if usable:
                yearly.append(f"{name} ({rows['year'].min()} to {rows['year'].max()})")
        elif usable:
            values[name] = _recent_share(rows)
    lost = _rows_of(known, LOST_ALIVE)
    if len(lost) and "first_line_loss_new" in values and _RELAPSE in fixed:
        values[_RELAPSE] = model.defaults[_RELAPSE] * _recent_share(lost)
    notes = []
    if values:
        listed = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
        notes.append(
            f"The country's last {_POOLED_YEARS} reported years replace defaults: {listed}."
        )
    if yearly:
        notes.append(f"The country's testing coverage, year by year, sets {' and '.join(yearly)}.")
    return values, tuple(schedules), notes
