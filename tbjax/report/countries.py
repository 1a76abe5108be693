"""The index of many countries' calibrations."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tbjax.report.page import Link, Section, Sketch, render


def _sketch(fit: pd.DataFrame) -> Sketch:
    rows = fit[fit["output"] == "incidence"].dropna(subset="target")
    x = np.linspace(0, 1, len(rows))
    top = np.nanmax(rows[["median", "target_high"]].to_numpy(), initial=1e-9)
    bounds = np.r_[rows["target_low"], rows["target_high"][::-1]] / top
    shapes = [("area", np.r_[x, x[::-1]], bounds), ("line", x, rows["median"].to_numpy() / top)]
    return Sketch("Incidence against WHO's bounds", shapes)


def index(table: pd.DataFrame, fits: Mapping[str, pd.DataFrame], model: str) -> str:
    counts = table["status"].value_counts()
    verdict = (
        f"Of {len(table)} countries, {counts.get('converged', 0)} converged, "
        f"{counts.get('not_converged', 0)} did not, and {counts.get('failed', 0)} failed. "
        "Use only those that converged, and read their own reports first."
    )
    names = zip(table["iso3"], table["country"], strict=True)
    shown = pd.DataFrame(
        {
            "code": table["iso3"],
            "country": [
                Link(name, f"{iso3}/report.html") if iso3 in fits else name for iso3, name in names
            ],
            "status": table["status"].str.replace("_", " "),
            "options": table["options"],
            "fit": [_sketch(fits[iso3]) if iso3 in fits else None for iso3 in table["iso3"]],
            **{
                f"{output}, %": 100 * table[f"{output}_inside"] / table[f"{output}_years"]
                for output in ("incidence", "mortality")
            },
            "cause": table["cause"],
        }
    )
    text = (
        "The line is the model's incidence, and the band is WHO's bounds. The figures are the "
        "shares of years inside the bounds. Click a heading to sort."
    )
    tone = "good" if counts.get("converged", 0) == len(table) else "caution"
    return render(
        f"{model}, by country",
        verdict,
        tone,
        [Section("Countries", [text], table=shown, sortable=True)],
    )
