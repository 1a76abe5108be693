"""How well `national` predicts in the high-burden countries. It needs `DATA`.

    python -m benchmarks.forecasts scores          # Five years on from each of three cut-offs
    python -m benchmarks.forecasts agreement       # The normal approximation beside NUTS
    python -m benchmarks.forecasts old_report      # From WHO's report of 2014 alone
    python -m benchmarks.forecasts spans FOLDER    # The width of the projections to 2035

FOLDER is the --out of `tbjax calibrate --model national` for several countries. The scores are
those of `tbjax validate`; this makes them without the reports, and pools the cut-offs.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import tbjax
from benchmarks import common
from benchmarks.national import HIGH_BURDEN
from tbjax import _files
from tbjax.analysis.forecast_scores import YEARS_AHEAD, forecasts_of, scores
from tbjax.batch.processes import in_processes
from tbjax.evidence.sources.library import Library
from tbjax.evidence.who.targets import open_library, targets_from
from tbjax.jobs.calibration import Settings, calibrate
from tbjax.jobs.countries import Request, variant
from tbjax.jobs.learning import learn_from
from tbjax.tables.targets import Targets

# The latest whose five years end before the pandemic, and every third year before it.
CUT_OFFS = (2008, 2011, 2014)
# The first five in the alphabet that have a prevalence survey before the last cut-off.
COMPARED = ("CHN", "ETH", "IDN", "MMR", "NGA")
OLD_REPORT, OLD_UNTIL, OLD_TO = "TB_burden_countries_2015-02-03.csv", 2013, 2019
OUTPUTS = ["incidence", "notifications"]
HEADINGS = {
    "interval_score": "interval score",
    "mean_error_pct": "mean error, %",
    "coverage_pct": "in 95%",
    "coverage_50_pct": "in 50%",
    "change_interval_score": "change: score",
    "change_mean_error_pct": "change: error, %",
    "change_coverage_pct": "change: in 95%",
    "change_coverage_50_pct": "change: in 50%",
}


class Task(NamedTuple):
    targets: Targets
    settings: Settings
    to: int

    def model(self) -> tuple[tbjax.Model, Targets]:
        return Request("national", {}, self.settings).model_for(self.targets)


def _forecast(task: Task) -> pd.DataFrame:
    settings = task.settings
    posterior = calibrate(*task.model(), settings, progress=False)
    assert settings.until is not None
    rows = forecasts_of(posterior, settings.until, task.to)
    if rows.empty:
        raise tbjax.InputError("It has no targets to score.")
    rows = rows.query("output in @OUTPUTS")
    about = {"iso3": task.targets.iso3, "until": settings.until, "method": settings.method}
    return rows.assign(**about, converged=posterior.converged)


def _forecasts(name: str, tasks: Sequence[Task]) -> pd.DataFrame:
    """Those of the calibrations that converged. The others are named."""
    frames = []
    for task, rows in in_processes(_forecast, sorted(tasks, key=lambda t: variant(t.model()[0]))):
        if isinstance(rows, Exception) or not rows["converged"].all():
            cause = rows if isinstance(rows, Exception) else "It did not converge."
            print(f"{task.targets.iso3}, {task.settings.until}: {cause}", file=sys.stderr)
        else:
            frames.append(rows)
    rows = pd.concat(frames, ignore_index=True)
    _files.write(common.OUT / "rows" / f"{name}.csv", rows.to_csv(index=False))
    return rows


def _shown(rows: pd.DataFrame) -> pd.DataFrame:
    table = scores(rows).sort_values("output", kind="stable")
    table["forecaster"] = "`" + table["forecaster"] + "`"
    return table[["output", "forecaster", *HEADINGS]].rename(columns=HEADINGS)


def _countries(library: Library, codes: Sequence[str]) -> list[Targets]:
    return [targets_from(library, iso3) for iso3 in codes]


def at_cut_offs() -> None:
    countries = _countries(open_library(None, [common.DATA]), HIGH_BURDEN.split())
    tasks = [Task(c, Settings("fit", y), y + YEARS_AHEAD) for c in countries for y in CUT_OFFS]
    rows = _forecasts("cut_offs", tasks)
    common.keep("national_forecasts", _shown(rows))
    each = pd.concat({until: scores(own) for until, own in rows.groupby("until")}, names=["until"])
    measures = {"incidence": "mean_error_pct", "notifications": "interval_score"}
    tables = []
    for output, measure in measures.items():
        own = each[each["output"] == output].reset_index()
        table = own.pivot_table(measure, "until", "forecaster", sort=False).rename(
            columns="`{}`".format
        )
        model = own[own["forecaster"] == "model"].set_index("until")
        for column in ("change_coverage_pct", "change_coverage_50_pct"):
            table[HEADINGS[column]] = model[column]
        table.insert(0, "measure", f"{output}, {HEADINGS[measure]}")
        tables.append(table.rename(index=str).reset_index(names="cut-off"))
    common.keep("national_cut_offs", pd.concat(tables))


def agreement() -> None:
    countries, until = _countries(open_library(None, [common.DATA]), COMPARED), CUT_OFFS[-1]
    to = until + YEARS_AHEAD
    tasks = [Task(c, Settings(method, until), to) for c in countries for method in ("nuts", "fit")]
    rows = _forecasts("agreement", tasks).query("forecaster == 'model' and year == @to")
    shown = [
        f"{row.change_median:+.0f} ({row.change_low:+.0f} to {row.change_high:+.0f})"
        for row in rows.itertuples()
    ]
    table = rows.assign(shown=shown).pivot(
        index="iso3", columns=["output", "method"], values="shown"
    )
    table = table.sort_index(axis="columns")
    table.columns = [f"{output}, `{method}`" for output, method in table.columns]
    common.keep("national_agreement", table.reset_index(names="country"))


def old_report() -> None:
    """The priors are learnt from that report too, so that no later estimate of TB plays a part."""
    assert common.DATA is not None
    later = ("burden_", "aggregates_")  # WHO's other estimates, which are all from later reports.
    files = [
        path
        for path in sorted(common.DATA.rglob("*.csv*"))
        if path.name == OLD_REPORT or not any(word in path.name for word in later)
    ]
    library, priors = open_library(None, files), common.OUT / "rows" / "old_priors.csv"
    table = learn_from(library, None, Request("national", {}, Settings("fit")), [OLD_UNTIL])
    _files.write(priors, _files.csv_text(table))
    settings = Settings("fit", OLD_UNTIL, priors=priors)
    tasks = [Task(c, settings, OLD_TO) for c in _countries(library, HIGH_BURDEN.split())]
    common.keep("national_old_report", _shown(_forecasts("old_report", tasks)))


def _spans(path: Path) -> dict[str, object]:
    posterior, row = tbjax.load(path), {"country": path.parent.name}
    for baseline in ("hold", "trend"):
        future = tbjax.project(posterior, to=2035, baseline=baseline, progress=False)
        incidence = future.draws["incidence"].isel(scenario=0)
        ratio = incidence.sel(year=2035) / incidence.sel(year=2024)
        low, median, high = np.quantile(ratio, [0.025, 0.5, 0.975])
        row |= {baseline: median, f"{baseline}, high over low": high / low}
    return row


def spans(folder: Path) -> None:
    paths = sorted(folder.glob("*/posterior.nc"))
    rows = pd.DataFrame([row for _, row in in_processes(_spans, paths)]).sort_values("country")
    print(rows.to_string(index=False))
    summary = []
    for baseline in ("hold", "trend"):
        span = rows.set_index("country")[f"{baseline}, high over low"]
        summary.append(
            {
                "baseline": f"`{baseline}`",
                "countries": len(span),
                "median span": span.median(),
                "spans at most 3": int((span <= 3).sum()),
                "widest": f"{span.max():.1f} ({span.idxmax()})",
            }
        )
    common.keep("national_spans", summary)


if __name__ == "__main__":
    parts = {"scores": at_cut_offs, "agreement": agreement, "old_report": old_report}
    match sys.argv[1:]:
        case ["spans", name]:
            spans(Path(name))
        case [name] if name in parts and common.DATA:
            parts[name]()
        case _:
            raise SystemExit(__doc__)
