"""Our figures beside a paper's, judged by rules that are fixed here, before any result is seen."""

import dataclasses
import math
from collections.abc import Sequence

import pandas as pd

from tbjax._files import PathLike
from tbjax.report.page import Section

RULES = {
    "share": "A share in per cent matches within 2 points, and is near within 5.",
    "relative": (
        "Another figure matches within 10%, and is near within 25% or inside the published range."
    ),
    "range": (
        "Where only a range is given, a figure matches inside it, and is near within 25% of it."
    ),
    "quartile": (
        "A quartile matches within a tenth of the prior's interquartile range, and is near "
        "within a quarter, allowing for the paper's rounding."
    ),
    "correlation": "A correlation or test statistic matches within 0.1, and is near within 0.2.",
    "statement": "A statement (1 for true, 0 for false) matches if it holds.",
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """`quick` makes every experiment far smaller: a check that it runs, not a reproduction."""

    seed: int = 0
    quick: bool = False
    who: Sequence[PathLike] | None = None


@dataclasses.dataclass
class Study:
    title: str
    notes: list[str] = dataclasses.field(default_factory=list)
    sections: list[Section] = dataclasses.field(default_factory=list)
    rows: list[tuple[str, float, float, str, str]] = dataclasses.field(default_factory=list)
    converged: bool = True

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=["quantity", "published", "ours", "verdict", "rule"])

    def _add(
        self, quantity: str, published: float, ours: float, rule: str, match: bool, near: bool
    ) -> None:
        self.rows.append(
            (
                quantity,
                float(published),
                float(ours),
                "match" if match else "near" if near else "miss",
                rule,
            )
        )

    def _within(
        self, quantity: str, published: float, ours: float, rule: str, match: float, near: float
    ) -> None:
        self._add(
            quantity,
            published,
            ours,
            rule,
            abs(ours - published) <= match,
            abs(ours - published) <= near,
        )

    def share(self, quantity: str, published: float, ours: float) -> None:
        self._within(quantity, published, ours, "share", 2, 5)

    def relative(
        self,
        quantity: str,
        published: float,
        ours: float,
        low: float = math.nan,
        high: float = math.nan,
    ) -> None:
        off = abs(ours / published - 1)
        quantity += "" if math.isnan(low) else f" (published range {low:g} to {high:g})"
        self._add(
            quantity, published, ours, "relative", off <= 0.1, off <= 0.25 or low <= ours <= high
        )

    def range(self, quantity: str, low: float, high: float, ours: float) -> None:
        quantity += f" (range {low:g} to {high:g})"
        self._add(
            quantity,
            (low + high) / 2,
            ours,
            "range",
            low <= ours <= high,
            0.75 * low <= ours <= 1.25 * high,
        )

    def quartile(self, quantity: str, published: float, ours: float, spread: float) -> None:
        self._within(
            quantity, published, ours, "quartile", spread / 10 + 0.0005, spread / 4 + 0.0005
        )

    def correlation(self, quantity: str, published: float, ours: float) -> None:
        self._within(quantity, published, ours, "correlation", 0.1, 0.2)

    def statement(self, claim: str, holds: object) -> None:
        self._add(claim, 1, bool(holds), "statement", bool(holds), False)
