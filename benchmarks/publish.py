"""Put the benchmarks' tables and plot into the docs, between the comments that name them."""

import re
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks import common

DOCS = Path(__file__).parents[1] / "docs"
_LONG = "Viet Nam, least ESS of a long run"
# The table, its label, and the peer.
PEERS = [
    ("multistrain", "`multistrain`, runs", "SciPy"),
    ("multistrain", "`multistrain`, runs", "vmap over diffrax"),
    ("multistrain", "`multistrain`, runs", "C"),
    ("stratified", "75 states by age and HIV, runs", "summer2"),
    ("gradient", "Viet Nam, gradients", "forward"),
    ("samplers", "Viet Nam, least ESS", "emcee"),
    ("samplers", _LONG, "emcee"),
    ("samplers", "Viet Nam, least ESS", "numpyro's defaults"),
]


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    if not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int) or value == 0 or abs(value) >= 10:
        return f"{value:,.0f}"
    return f"{value:#.2g}".removesuffix(".")  # Two significant figures.


def _markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.astype(object).map(_cell).to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _peers(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for name, work, peer in (row for row in PEERS if row[0] in tables):
        tools = tables[name].set_index("tool")
        ours, theirs = tools.loc["tbjax, a long run" if work == _LONG else "tbjax"], tools.loc[peer]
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
            }
        )
    return pd.DataFrame(rows)


def _plot(peers: pd.DataFrame) -> None:
    figure = Figure((7.5, 3.6), layout="constrained")
    ax, places = figure.subplots(), -peers.index.to_numpy()
    ax.hlines(places, 1, peers["ratio"], "#0072b2", linewidth=9)
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set_yticks(
        places, peers["work"].str.replace("`", "") + "\nagainst " + peers["peer"], fontsize=8
    )
    ax.set(xscale="log", xlabel="tbjax's speed over the peer's, on one core")
    ax.xaxis.set_major_formatter("{x:g}")
    figure.savefig(DOCS / "peers.png", dpi=120)


def main() -> None:
    tables = common.kept()
    if any(name in tables for name, _, _ in PEERS):
        tables["peers"] = _peers(tables)
        _plot(tables["peers"])

    def filled(found: re.Match[str]) -> str:
        if found[1] not in tables:
            return found[0]
        return f"<!-- {found[1]} -->\n\n{_markdown(tables[found[1]])}\n\n<!-- end -->"

    for page in DOCS.rglob("*.md"):
        text = page.read_text("utf-8")
        page.write_text(re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, text, flags=re.S), "utf-8")


if __name__ == "__main__":
    main()
