"""The rule that picks the model's options from a country's figures."""

from collections.abc import Callable

import pandas as pd

from tbjax.data.scatter import scatter
from tbjax.data.targets import Targets

_HIV_SHARE = 0.1
_LOW, _VERY_LOW = 40, 10  # Incidence per 100,000.
_RECENT_YEARS = 5
_MISSED_SHARE = 0.1

Verdict = tuple[bool, str]


def _rows(targets: Targets, output: str, until: float) -> pd.DataFrame:
    frames = (targets.table, targets.optional)
    rows = pd.concat([f[(f["output"] == output) & (f["year"] <= until)] for f in frames])
    return rows.drop_duplicates("year").sort_values("year").set_index("year", drop=False)


def _hiv(targets: Targets, until: float) -> Verdict:
    both = pd.DataFrame(
        {name: _rows(targets, name, until)["value"] for name in ("incidence", "incidence_hiv")}
    ).dropna()
    if not both["incidence"].sum() > 0:
        return False, "there is no estimate of TB with HIV"
    share = both["incidence_hiv"].sum() / both["incidence"].sum()
    return share >= _HIV_SHARE, (
        f"{share:.1%} of incidence is in people with HIV, and the rule asks for {_HIV_SHARE:.0%}"
    )


def _imported(targets: Targets, until: float) -> Verdict:
    level = _rows(targets, "incidence", until)["value"].tail(_RECENT_YEARS).mean()
    if pd.isna(level):
        return False, "there is no estimate of incidence"
    recent = f"recent incidence is {level:.3g} per 100,000"
    if level >= _LOW:
        return False, f"{recent}, and the rule asks for under {_LOW}"
    counts = targets.programme
    counts = counts[(counts["parameter"] == "foreign_born") & (counts["year"] <= until)]
    patients = counts.sort_values("year").tail(_RECENT_YEARS)[["count", "total"]].sum()
    if patients["total"] < 30:
        return level < _VERY_LOW, (
            f"{recent}. With the birthplace of under 30 patients known, the rule asks for under "
            f"{_VERY_LOW}"
        )
    share = patients["count"] / patients["total"]
    return share >= 0.5, (
        f"{recent} and {share:.0%} of patients were born abroad; the rule asks for half"
    )


def _yearly(targets: Targets, until: float) -> Verdict:
    found = {name: scatter(_rows(targets, name, until)) for name in ("incidence", "mortality")}
    counts = " and ".join(f"{s.outside} of {s.years} years of {name}" for name, s in found.items())
    return any(s.outside > _MISSED_SHARE * s.years for s in found.values()), (
        f"a smooth curve misses the bounds in {counts}, and the rule asks for over "
        f"{_MISSED_SHARE:.0%} of either"
    )


# For each option: what it adds, and whether the figures up to a year call for it, and why.
RULES: dict[str, tuple[str, Callable[[Targets, float], Verdict]]] = {
    "hiv": ("HIV and antiretroviral therapy", _hiv),
    "imported": ("Imported infection", _imported),
    "yearly": ("Yearly factors on falling ill and on dying", _yearly),
}
