"""Timing, errors, and the folder in which each benchmark leaves its tables."""

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil

ROOT = Path(__file__).parents[1]
OUT = Path(os.environ.get("BENCH_OUT", "out/benchmarks")).resolve()
TABLES = OUT / "tables"
WHO = Path(os.environ["WHO"]).resolve() if os.environ.get("WHO") else None
DATA = Path(os.environ["DATA"]).resolve() if os.environ.get("DATA") else WHO
PEERS_PYTHON = os.environ.get("PEERS_PYTHON", ".venv-peers/bin/python")


def on_one_core() -> None:
    """With no cache of compiled code. Call it once JAX is imported, and before it runs."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    sys.modules["jax"].config.update("jax_enable_compilation_cache", False)


def timed(function: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The median time of later calls, and what the first took beyond that to compile."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    median = float(np.median(seconds[1:]))
    return median, max(seconds[0] - median, 0.0)


def error(states: Any, exact: np.ndarray) -> float:
    """The largest relative error in a state that holds more than a billionth of the people."""
    counted = exact > 1e-9 * exact.sum(axis=-1, keepdims=True)
    errors = np.abs(np.asarray(states)[counted] / exact[counted] - 1)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def matched(
    solve: Callable[[float], Any], exact: np.ndarray, ours: float, loosest: float = 1e-3
) -> tuple[float, float]:
    """The loosest tolerance at which a peer is as accurate as we are, and its error there."""
    for tolerance in 10 ** np.arange(np.log10(loosest), -12.1, -0.25):
        if (theirs := error(solve(tolerance), exact)) <= ours:
            break
    return tolerance, theirs


def keep(name: str, rows: Sequence[dict[str, Any]] | pd.DataFrame) -> None:
    """Leave a table for `benchmarks.publish`, and print it. Give years as text."""
    TABLES.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(rows)
    # JSON tells text from numbers. From CSV, the year "2008" would come back as a count.
    table.to_json(TABLES / f"{name}.json", orient="split", index=False, double_precision=15)
    print(table.to_string(index=False), flush=True)


def kept() -> dict[str, pd.DataFrame]:
    """Every table that `keep` has left, by name."""
    files = TABLES.glob("*.json")
    return {file.stem: pd.DataFrame(**json.loads(file.read_text("utf-8"))) for file in files}


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    status: int


def run(arguments: Sequence[object], **environment: str) -> Cost:
    """Run Python in `OUT`, with the tbjax of this checkout.

    Memory is the peak of the resident sum over all its processes.
    """
    OUT.mkdir(parents=True, exist_ok=True)
    began, peak, ended = time.perf_counter(), [0], threading.Event()
    environment |= {"PYTHONPATH": str(ROOT), "WHO": str(WHO or "")}

    def watch() -> None:
        while not ended.wait(0.1):
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak[0] = max(peak[0], sum(member.memory_info().rss for member in family))

    with (OUT / "log.txt").open("a") as log:
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=OUT,
            env=os.environ | environment,
            stdout=log,
            stderr=subprocess.STDOUT,
        )
        threading.Thread(target=watch).start()
        try:
            status = process.wait()
        finally:
            ended.set()
    if status not in (0, 3):
        raise SystemExit(f"{arguments} failed; see {OUT / 'log.txt'}.")
    return Cost(time.perf_counter() - began, peak[0] / 1e9, status)


def command(text: str, cache: str, **environment: str) -> Cost:
    """A tbjax command, in which `--who` stands for WHO's files if `WHO` names them."""
    words = [
        part
        for word in text.split()
        for part in ([word] if word != "--who" else ["--who", WHO] if WHO else [])
    ]
    return run(["-m", "tbjax", *words], TBJAX_CACHE_DIR=cache, **environment)
