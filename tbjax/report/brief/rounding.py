"""Figures as a reader would say them. The page and the terminal both round here."""

import math
from collections.abc import Callable, Sequence

from tbjax.report.page import Noted
from tbjax.tables.statistics import Summary

_FIGURES = 2  # The intervals are far wider than a third figure.
_LARGE = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"), (1.0, ""))


def count(value: float) -> str:
    """Two significant figures, with words for millions and more."""
    if not math.isfinite(value):
        return ""
    rounded = float(f"{abs(value):.{_FIGURES}g}")
    size, word = next((large for large in _LARGE if rounded >= large[0]), _LARGE[-1])
    digits = f"{rounded / size:,.6f}".rstrip("0").rstrip(".")
    return f"{'-' if value < 0 and digits != '0' else ''}{digits}{word}"


def money(value: float) -> str:
    return f"{'-' if value < 0 else ''}US$\u00a0{count(abs(value))}"


def chance(per_cent: float) -> str:
    """A model is never certain, so neither end of the scale is given as such."""
    if per_cent > 99:
        return "over 99%"
    return "under 1%" if per_cent < 1 else f"{per_cent:.0f}%"


def negated(summary: Summary) -> Summary:
    return Summary(-summary.median, -summary.high, -summary.low)


def estimate(summary: Summary, shown: Callable[[float], str] = count) -> Noted:
    """A median with its interval, if it has one."""
    median, low, high = summary
    if math.isnan(median):
        return Noted("")
    if math.isnan(low) or low == high:
        return Noted(shown(median))
    return Noted(shown(median), f"{count(low)} to {count(high)}")


def so_many(summary: Summary, noun: str) -> Noted:
    """For a sentence: a number of things, and then its interval."""
    return estimate(summary, lambda value: f"{count(value)} {noun}")


def averted(summary: Summary) -> Noted:
    """For a table: a number averted, or one added."""
    if not summary.median < 0:
        return estimate(summary)
    return estimate(negated(summary), lambda value: f"adds {count(value)}")


def cost(summary: Summary) -> Noted:
    """A cost, or a saving, with its interval."""
    if not summary.median < 0:
        return estimate(summary, money)
    return estimate(negated(summary), lambda value: f"saves {money(value)}")


def listed(words: Sequence[str]) -> str:
    """Some words as in a sentence: a, b and c."""
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)
