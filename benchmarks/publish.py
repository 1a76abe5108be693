"""Put the benchmarks' tables and plot into the docs, between the comments that name them."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from benchmarks import common

DOCS = Path(__file__).parents[1] / "docs"
# The table, its label, the peer, and the least that tbjax's rate over the peer's should be.
GOALS = [
    ("multistrain", "`multistrain`, runs", "SciPy", 200),
    ("multistrain", "`multistrain`, runs", "vmap over diffrax", 8),
    ("multistrain", "`multistrain`, runs", "C", 1 / 1.5),
    ("stratified", "75 states by age and HIV, runs", "summer2", 5),
    ("gradient", "Viet Nam, gradients", "forward", 1 / 4),
    ("samplers", "Viet Nam, least ESS", "emcee", 10),
    ("samplers", "Viet Nam, least ESS", "numpyro's defaults", 10),
]


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if pd.isna(value):
        return ""
    return (
        f"{value:,.0f}" if abs(value) >= 10 else f"{value:#.2g}".removesuffix(".") if value else "0"
    )


def _markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.astype(object).map(_cell).to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _peers(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for name, work, peer, goal in GOALS:
        ours, theirs = (tables[name].set_index("tool").loc[tool] for tool in ("tbjax", peer))
        ratio, check = ours["rate"] / theirs["rate"], ""
        if "error" in ours:
            check = f"{ours['error']:.0e}; {theirs['error']:.0e}"
        elif "rhat" in ours:
            check = f"R-hat {ours['rhat']:.3f}; {theirs['rhat']:.3f}"
        rows.append(
            {
                "work": work,
                "peer": "our forward solve" if peer == "forward" else peer,
                "a second": f"{_cell(ours['rate'])}; {_cell(theirs['rate'])}",
                "error": check,
                "compile, s": f"{ours['compile']:.1f}; {theirs['compile']:.1f}",
                "ratio": ratio,
                "goal": float(goal),
                "verdict": "met" if ratio >= goal else "**missed**",
            }
        )
    return pd.DataFrame(rows)


def _plot(peers: pd.DataFrame) -> None:
    figure = Figure((7.5, 3.6), layout="constrained")
    ax, places = figure.subplots(), -peers.index.to_numpy()
    met = peers["ratio"] >= peers["goal"]
    for label, colour, chosen in ("met", "#0072b2", met), ("missed", "#d55e00", ~met):
        if chosen.any():
            ax.hlines(places[chosen], 1, peers["ratio"][chosen], colour, linewidth=9, label=label)
    ax.plot(peers["goal"], places, "k|", markersize=16, markeredgewidth=2, label="goal")
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set_yticks(
        places, peers["work"].str.replace("`", "") + "\nagainst " + peers["peer"], fontsize=8
    )
    ax.set(xscale="log", xlabel="tbjax's speed over the peer's, on one core")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(loc="lower right", frameon=False)
    figure.savefig(DOCS / "peers.png", dpi=120)


def main() -> None:
    tables = {path.stem: pd.read_csv(path) for path in common.OUT.glob("*.csv")}
    if all(goal[0] in tables for goal in GOALS):
        tables["peers"] = _peers(tables)
        _plot(tables["peers"])
    if {"forecasts_nuts", "forecasts_fit"} <= set(tables):
        tables["forecasts"] = pd.concat([tables["forecasts_nuts"], tables["forecasts_fit"]])

    def filled(found: re.Match[str]) -> str:
        if found[1] not in tables:
            return found[0]
        return f"<!-- {found[1]} -->\n\n{_markdown(tables[found[1]])}\n\n<!-- end -->"

    for page in DOCS.glob("*.md"):
        text = page.read_text("utf-8")
        page.write_text(re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, text, flags=re.S), "utf-8")


if __name__ == "__main__":
    main()
