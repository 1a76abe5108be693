"""Which uncertain inputs could change the choice: the value of knowing each one exactly.

The net benefit of changing the choice is regressed on one input at a time, as in Strong, Oakley
and Brennan 2014, Estimating multiparameter partial expected value of perfect information from a
probabilistic sensitivity analysis sample, Med Decis Making 34:311-26. The curve here is a cubic in
the input's normal scores.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from tbjax.tables.money import Threshold

THRESHOLD = "threshold"
_DEGREE = 3
FEWEST_DRAWS = 50  # A cubic through fewer says nothing.
# A curve that chance would give this often is taken to be flat. Hundreds are tried.
_SIGNIFICANCE = 1e-3
_LEAST_CHANCE = 0.02  # A change of choice that is rarer than this rests on the curve's ends.


class Input(NamedTuple):
    name: str
    meaning: str
    values: np.ndarray  # In each draw.


class Alternative(NamedTuple):
    """A change to one lever of a package, and what it adds in each draw."""

    lever: str
    change: str
    dalys_averted: np.ndarray
    cost: np.ndarray


class Finding(NamedTuple):
    """A row of `information.csv`."""

    input: str
    meaning: str
    intervention: str
    change: str  # What knowing the input might lead to: "add" or "drop".
    chance_pct: float  # That it would.
    when: str  # "below" or "above" the `switch`; empty if there is no one such value.
    switch: float
    median: float  # Of the input, as it is known now.
    value: float  # The expected gain from knowing it, in US$.


def _finding(given: Input, lever: str, change: str, gain: np.ndarray) -> Finding | None:
    order = np.argsort(given.values)
    values, gain, size = given.values[order], gain[order], gain.size
    design = np.vander(special.ndtri((np.arange(size) + 0.5) / size), _DEGREE + 1)
    curve = design @ np.linalg.lstsq(design, gain)[0]
    unexplained = np.var(gain - curve) / (size - _DEGREE - 1) + np.finfo(float).tiny
    if (
        stats.f.sf(np.var(curve) / _DEGREE / unexplained, _DEGREE, size - _DEGREE - 1)
        > _SIGNIFICANCE
    ):
        return None
    better = curve > 0
    if not _LEAST_CHANCE <= better.mean() < 1:
        return None
    crossings = np.flatnonzero(better[1:] != better[:-1])
    when, switch = "", math.nan
    if crossings.size == 1:
        when, switch = "below" if better[0] else "above", values[crossings[0] :][:2].mean()
    value = np.maximum(curve, 0).mean() - max(curve.mean(), 0)
    chance, median = 100 * better.mean(), float(np.median(values))
    return Finding(given.name, given.meaning, lever, change, chance, when, switch, median, value)


def _break_even(alternative: Alternative, threshold: Threshold) -> Finding | None:
    """The threshold is a judgement, not a measurement, so it has a switch but no value."""
    lever, change, dalys, cost = alternative
    switch = cost.mean() / dalys.mean() if dalys.mean() else math.nan
    if not threshold.low < switch < threshold.high:
        return None
    meaning, when = "What a DALY averted is worth, in US$", "above" if dalys.mean() > 0 else "below"
    return Finding(
        THRESHOLD, meaning, lever, change, math.nan, when, switch, threshold.value, math.nan
    )


def worth_knowing(
    inputs: Iterable[Input], alternatives: Sequence[Alternative], threshold: Threshold
) -> pd.DataFrame:
    """A row for each input that could change the choice about a lever, the most valuable first."""
    findings = [_break_even(alternative, threshold) for alternative in alternatives]
    for given in inputs:
        for lever, change, dalys, cost in alternatives:
            gain = dalys * threshold.value - cost
            if gain.size >= FEWEST_DRAWS and np.ptp(given.values) > 0 and np.ptp(gain) > 0:
                findings.append(_finding(given, lever, change, gain))
    table = pd.DataFrame([found for found in findings if found], columns=Finding._fields)
    return table.sort_values("value", ascending=False, ignore_index=True, kind="stable")
