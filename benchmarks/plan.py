"""`tbjax plan`: its times, and the signs of its answers in many countries.

    python -m benchmarks.plan times
    python -m benchmarks.plan signs FOLDER

FOLDER is the --out of `tbjax calibrate --model national` for several countries. `DATA` may name
the data files; without it, Viet Nam's embedded figures are timed.
"""

import dataclasses
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import tbjax
from benchmarks import common
from tbjax import _files
from tbjax.infer.results.posterior import fitted_model
from tbjax.jobs.planning import valuation_for
from tbjax.planning.economics import Accounts
from tbjax.planning.packages import Packages
from tbjax.planning.question import USUAL_LAST_YEAR, Question
from tbjax.planning.what_if.interventions import Interventions
from tbjax.planning.what_if.parameters import Horizon
from tbjax.projection.draws import status_quo_of
from tbjax.projection.interventions import scenario_of
from tbjax.projection.project import Scope, projected

DRAWS = 1000
SIGN_DRAWS = 200
KINDS = [lever.kind for lever in tbjax.models.national().programme.levers]


def frontier_seconds(folder: Path) -> float:
    """From a finished projection to the frontier, with the compiling that this needs."""
    posterior = tbjax.load(folder)
    status_quo = status_quo_of(posterior, fitted_model(posterior))
    question = Question.of(status_quo, [], USUAL_LAST_YEAR, None, valuation_for(status_quo))
    future = projected(posterior, question.scenarios, Scope(question.to, draws=DRAWS))
    began = time.perf_counter()
    accounts = Accounts(future.projection, question.valuation)
    Packages(future, accounts, question.scenarios, question.levers).frontier()
    return time.perf_counter() - began


def times() -> None:
    folder = common.OUT / "plan"
    shutil.rmtree(folder, ignore_errors=True)
    data = ["--data", common.DATA] if common.DATA else []
    plan = ["-m", "tbjax", "plan", "VNM", *data, "--out", folder]
    project = ["-m", "tbjax", "project", folder, *KINDS, "--to", USUAL_LAST_YEAR]
    arguments = f"tbjax.load({str(folder)!r}), {list(KINDS)}, {USUAL_LAST_YEAR}"
    alone = f"import tbjax; tbjax.project({arguments})"
    with tempfile.TemporaryDirectory() as cache:
        costs = {
            ("`plan VNM`, cold cache", 300): common.run(plan, TBJAX_CACHE_DIR=cache),
            ("`plan VNM` again, on its calibration", None): common.run(plan, TBJAX_CACHE_DIR=cache),
            ("`project`, eight scenarios, cached", 20): common.run(project, TBJAX_CACHE_DIR=cache),
            ("the same from Python, which writes no files", 20): common.run(
                ["-c", alone], TBJAX_CACHE_DIR=cache
            ),
        }
    with tempfile.TemporaryDirectory() as cache:
        costs["`project`, eight scenarios, cold", None] = common.run(project, TBJAX_CACHE_DIR=cache)
    rows = [
        {
            "work": label + " (not converged)" * bool(cost.status),
            "seconds": cost.seconds,
            "aim, s": aim,
            "memory, GB": cost.gigabytes,
        }
        for (label, aim), cost in costs.items()
    ]
    with tempfile.TemporaryDirectory() as cache:
        common.run(["-m", "benchmarks.plan", "frontier", folder], TBJAX_CACHE_DIR=cache)
    seconds = float((folder / "frontier_seconds.txt").read_text())
    common.keep("plan", [*rows, {"work": "the frontier, cold", "seconds": seconds, "aim, s": 60}])


def _signs(posterior: tbjax.Posterior) -> Iterator[dict[str, object]]:
    """A row for each kind of intervention, at its usual coverage and at half the usual rise."""
    status_quo = status_quo_of(posterior, fitted_model(posterior))
    scope = Scope(USUAL_LAST_YEAR, draws=SIGN_DRAWS, baseline="hold")
    what_if = Interventions(Horizon(posterior, status_quo, scope))
    valuation = valuation_for(status_quo)

    def averted(intervention: tbjax.Intervention) -> np.ndarray:
        future, worth, _ = what_if.outcome(scenario_of("it", [intervention]), valuation)
        assert worth is not None
        without, within = future.draws["deaths"].values
        return np.array([(without - within).sum(axis=-1), worth.dalys_averted])

    # `Interventions` does not solve what has no coverage, so `project` is asked about that.
    nothing = [dataclasses.replace(status_quo.usual(kind), coverage=0.0) for kind in KINDS]
    idle = tbjax.project(posterior, nothing, USUAL_LAST_YEAR, draws=8, progress=False).draws
    baseline = idle.sel(scenario="baseline", drop=True)
    for kind in KINDS:
        sign, usual = -1 if kind == "disruption" else 1, status_quo.usual(kind)
        half, whole = (sign * averted(status_quo.in_part(usual, share)) for share in (0.5, 1))
        yield {
            "kind": kind,
            "deaths": 100 * np.mean(whole[0] > 0),
            "DALYs": 100 * np.mean(whole[1] > 0),
            "more": 100 * np.mean((whole >= half).all(axis=0)),
            "nothing": idle.sel(scenario=kind, drop=True).equals(baseline),
        }


def signs(folder: Path) -> None:
    rows = []
    for path in sorted(folder.glob("*/posterior.nc")):
        rows += [{"country": path.parent.name} | row for row in _signs(tbjax.load(path))]
        print(path.parent.name, file=sys.stderr, flush=True)
    if not rows:
        raise SystemExit(f"{folder} has no folders of calibrations.")
    table = pd.DataFrame(rows)
    _files.write(common.OUT / "rows" / "signs.csv", table.to_csv(index=False))
    worst = table.assign(kind="`" + table["kind"] + "`").groupby("kind", sort=False)
    columns = {
        "countries": ("country", "size"),
        "right sign for deaths, %": ("deaths", "min"),
        "for DALYs, %": ("DALYs", "min"),
        "more does no less, %": ("more", "min"),
        "countries where a coverage of 0 gives the baseline": ("nothing", "sum"),
    }
    common.keep("plan_signs", worst.agg(**columns).reset_index())


if __name__ == "__main__":
    match sys.argv[1:]:
        case [] | ["times"]:
            times()
        case ["signs", name]:
            signs(Path(name))
        case ["frontier", name]:
            (Path(name) / "frontier_seconds.txt").write_text(str(frontier_seconds(Path(name))))
        case _:
            raise SystemExit(__doc__)
