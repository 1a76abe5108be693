"""The cases and deaths that quick plans avert, beside those of plans from NUTS.

    python -m benchmarks.quick_plans [COUNTRY ...]

`DATA` names the data files. A quick plan passes if every scenario's medians are within 10% of
NUTS's, or if it says that it is unreliable.
"""

import json
import sys
from pathlib import Path

import pandas as pd

from benchmarks import common

COUNTRIES = ("VNM", "IND", "PHL", "ZAF", "IDN")
QUANTITIES = ("cases_averted", "deaths_averted")
TOLERANCE = 0.1


def planned(country: str, method: str) -> Path:
    folder = common.OUT / "quick_plans" / f"{country}-{method}"
    data = ["--data", common.DATA] if common.DATA else []
    common.run(["-m", "tbjax", "plan", country, *data, "--method", method, "--out", folder])
    return folder


def compared(quick: Path, nuts: Path) -> dict[str, object]:
    ours, exact = (
        pd.read_csv(folder / "impact.csv").set_index(["quantity", "scenario"])["median"]
        for folder in (quick, nuts)
    )
    errors = {name: (ours[name] / exact[name] - 1).abs().max() for name in QUANTITIES}
    summary, reference = (
        json.loads((folder / "summary.json").read_text("utf-8")) for folder in (quick, nuts)
    )
    return {
        "NUTS converged": reference["converged"],
        "Pareto k": summary["pareto_k"],
        "says that it is reliable": summary["reliable"],
        **{f"largest error in {name}, %": 100 * error for name, error in errors.items()},
        "passes": not summary["reliable"] or max(errors.values()) <= TOLERANCE,
    }


if __name__ == "__main__":
    rows = [
        {"country": country} | compared(planned(country, "fit"), planned(country, "nuts"))
        for country in sys.argv[1:] or COUNTRIES
    ]
    common.keep("quick_plans", rows)
