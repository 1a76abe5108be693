"""Scores a folder of calibrations of `national` against what the model must show.

    tbjax calibrate $(python -m benchmarks.national --list) --model national --data DATA --out DIR
    python -m benchmarks.national DIR

It prints a row for each country, and then the totals. Give it a second folder, of calibrations made
with `--without survey_prevalence`, to score the surveys that the model has not seen.

With `DATA` set, `--cold` times South Africa by NUTS from a cold cache, and `--all` fits every
country.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tbjax
from benchmarks import common
from tbjax.analysis import plausibility

# WHO's 30 countries with a high burden of TB, but for North Korea, which has no estimates.
HIGH_BURDEN = (
    "AGO BGD BRA CAF CHN COD COG ETH GAB IDN IND KEN LBR LSO MMR MNG MOZ NAM NGA PAK PHL PNG SLE "
    "THA TZA UGA VNM ZAF ZMB"
)
NATURAL_HISTORY = [
    "five_year_risk_pct",
    "late_risk_pct",
    "untreated_fatality_pct",
    "untreated_duration_years",
    "protection_pct",
]


def row(posterior: tbjax.Posterior) -> dict[str, object]:
    """One country's figures."""
    summary, fit = posterior.summary, posterior.fit.dropna(subset="target")
    inside = {
        name: np.divide(*summary["years_inside_bounds"].get(name, (np.nan, 1)))
        for name in ("incidence", "mortality")
    }
    notified = fit.query("output == 'notifications' and target > 0").sort_values("year").tail(5)
    checks = plausibility.checks(posterior)
    assert checks is not None
    checks = checks.set_index("quantity")
    falls = plausibility.changes(posterior).query("output == 'incidence'")
    ours, theirs = falls[["ours", "targets"]].iloc[-1] if len(falls) else (np.nan, np.nan)
    return {
        "iso3": posterior.targets.iso3,
        "options": " ".join(name for name, on in summary["model_options"].items() if on),
        "converged": posterior.converged,
        "seconds": summary["seconds"],
        **inside,
        "notified_error": (notified["median"] / notified["target"] - 1).abs().max(),
        "benchmarks": (checks.loc[NATURAL_HISTORY, "verdict"] == "pass").all(),
        "infection_risk": checks.loc["infection_risk_pct", "median"],
        "recent": checks.loc["recent_pct", "median"],
        "fall": ours,
        "who_fall": theirs,
        "doubts": len(plausibility.doubts(posterior)),
    }


def surveys(posteriors: list[tbjax.Posterior]) -> pd.DataFrame:
    """Each prevalence survey, beside the model."""
    fits = pd.concat([p.fit.assign(iso3=p.targets.iso3) for p in posteriors])
    found = fits.query("output == 'survey_prevalence'").dropna(subset="target")
    found.index = found["iso3"] + found["year"].map(" {:.0f}".format)
    return found.assign(
        ratio=found["median"] / found["target"],
        predicted=found["target"].between(found["pred_low"], found["pred_high"]),
    )[["target", "median", "ratio", "pred_low", "pred_high", "predicted"]]


def totals(table: pd.DataFrame) -> dict[str, pd.Series]:
    """For each criterion, whether each country meets it."""
    each = {
        "incidence inside its bounds in 90% of years": table["incidence"] >= 0.9,
        "mortality inside its bounds in 80% of years": table["mortality"] >= 0.8,
        "notifications within 10% in each of the last five": table["notified_error"] <= 0.1,
        "the benchmarks of natural history hold": table["benchmarks"],
        "children's risk of infection is 0.1 to 8%": table["infection_risk"].between(0.1, 8),
    }
    return {
        "converged": table["converged"],
        **each,
        "all five of those": pd.DataFrame(each).all(axis=1),
        "the fall since 2015 is within 10 points of WHO's": (
            (table["fall"] - table["who_fall"]).abs() <= 10
        ),
        "the report has no doubts": table["doubts"] == 0,
    }


def read(folder: str) -> list[tbjax.Posterior]:
    files = sorted(Path(folder).rglob("posterior.nc"))
    if not files:
        sys.exit(f"{folder} holds no calibration.")
    return [tbjax.load(file) for file in files]


def _count(name: str, met: pd.Series) -> dict[str, object]:
    missed = ", ".join(met.index[~met])
    return {"criterion": name, "met": f"{met.sum()} of {len(met)}", "missed in": missed or "none"}


def main(folder: str, without_surveys: str | None = None) -> None:
    posteriors = read(folder)
    table = pd.DataFrame(map(row, posteriors)).set_index("iso3")
    print(table.to_string(float_format="{:.3g}".format), end="\n\n")
    high = table[table.index.isin(HIGH_BURDEN.split())]
    counts = [_count(name, met) for name, met in totals(high).items()]
    seen = surveys(posteriors)
    print(seen.to_string(float_format="{:.3g}".format), end="\n\n")
    counts.append(_count("prevalence surveys met within 25%", (seen["ratio"] - 1).abs() <= 0.25))
    if without_surveys:
        hidden = read(without_surveys)
        unseen = surveys(hidden)
        print(unseen.to_string(float_format="{:.3g}".format), end="\n\n")
        converged = pd.Series({each.targets.iso3: each.converged for each in hidden})
        miss = np.exp(np.abs(np.log(unseen["ratio"])).median())
        counts += [
            _count("with the surveys hidden: converged", converged),
            _count("hidden surveys in the 95% predictive interval", unseen["predicted"]),
            {"criterion": "their median miss", "met": f"a factor of {miss:.2f}"},
        ]
    common.keep("national_fit", counts)


def _calibrated(name: str, *words: str) -> common.Cost:
    """From a cold cache, into the folder `name`."""
    shutil.rmtree(common.OUT / name, ignore_errors=True)
    options = ["--model", "national", "--data", common.DATA, "--out", name]
    with tempfile.TemporaryDirectory() as cache:
        return common.run(["-m", "tbjax", "calibrate", *words, *options], TBJAX_CACHE_DIR=cache)


def cold() -> None:
    cost = _calibrated("national_ZAF", "ZAF")
    converged = "no" if cost.status else "yes"
    row = {"converged": converged, "cold, s": cost.seconds, "memory, GB": cost.gigabytes}
    common.keep("national_cold", [row])


def overview(cost: common.Cost, table: pd.DataFrame) -> list[dict[str, object]]:
    done = table[table["status"] != "failed"]
    inside = {
        f"{name} inside in {share:.0%} of years": int(
            (done[f"{name}_inside"] >= share * done[f"{name}_years"] - 1e-9).sum()
        )
        for name, share in (("incidence", 0.9), ("mortality", 0.8))
    }
    counts = {"countries": len(table), "calibrated": len(done)}
    counts["converged"] = int((done["status"] == "converged").sum())
    return [counts | inside | {"minutes": cost.seconds / 60, "memory, GB": cost.gigabytes}]


def everywhere() -> None:
    cost = _calibrated("national_all", "--all", "--method", "fit")
    table = pd.read_csv(common.OUT / "national_all" / "countries.csv")
    common.keep("national_all", overview(cost, table))


if __name__ == "__main__":
    flags = {"--list": lambda: print(HIGH_BURDEN), "--cold": cold, "--all": everywhere}
    if len(sys.argv) == 2 and sys.argv[1] in flags:
        flags[sys.argv[1]]()
    elif len(sys.argv) in (2, 3):
        main(*sys.argv[1:])
    else:
        sys.exit(__doc__)
