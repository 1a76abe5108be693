"""`tbjax check --device`: whether JAX's device gives the CPU's answers, and how fast it sweeps."""

import multiprocessing
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from tbjax._errors import require_between, require_seed
from tbjax._runtime import keep_to_cpu
from tbjax.analysis.check_model import SMALLEST_SHARE, relative_errors, trial_years
from tbjax.batch import designs
from tbjax.batch.simulate import Runner
from tbjax.core.definition.model import Model
from tbjax.core.field.structure import output_names

_DEVICE_RUNS, _CPU_RUNS = 4096, 256  # It takes thousands to fill a GPU.
# The largest differences that pass. The two sides take different adaptive steps.
_AGREEMENT = {"float64": 1e-3, "float32": 1e-2}


class _Sweep(NamedTuple):
    outputs: np.ndarray  # By output, run and year.
    failed: int
    compile_seconds: float
    runs_per_second: float


def compare_with_cpu(model: Model, runs: int | None = None, seed: int = 0) -> pd.DataFrame:
    """Sweep the same draws on the CPU, and on JAX's default device in both precisions.

    Args:
        model: The model to sweep.
        runs: The number of draws from its prior. By default, enough to keep the device busy.
        seed: The same seed gives the same draws.

    Returns:
        A row for each sweep, the CPU's first, with its speed, its largest relative `difference`
        from the CPU's outputs, and whether it `agrees`.
    """
    if runs is None:
        runs = _CPU_RUNS if jax.default_backend() == "cpu" else _DEVICE_RUNS
    require_between(runs, 1, 1_000_000, "The number of draws")
    require_seed(seed)
    free = designs.free_parameters(model, {})
    drawn = designs.prior_draws(free, model.defaults, "lhs", runs, seed) if free else {}
    columns = {name: np.asarray(drawn[name]) for name in drawn}
    # JAX chooses its platform once, so the CPU's own way of sweeping needs another process.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), keep_to_cpu) as pool:
        reference = pool.submit(_timed_sweep, model, columns, runs, "float64").result()
    device = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    sweeps = [("cpu, for reference", "float64", reference)]
    sweeps += [(device, kind, _timed_sweep(model, columns, runs, kind)) for kind in _AGREEMENT]
    rows = []
    for name, precision, sweep in sweeps:
        difference = _difference(sweep.outputs, reference.outputs)
        rows.append(
            {
                "device": name,
                "precision": precision,
                "runs": runs,
                "failed": sweep.failed,
                "compile_seconds": round(sweep.compile_seconds, 1),
                "runs_per_second": round(sweep.runs_per_second, 1),
                "difference": difference,
                "agrees": sweep.failed < runs and difference <= _AGREEMENT[precision],
            }
        )
    return pd.DataFrame(rows)


def _timed_sweep(
    model: Model, columns: Mapping[str, np.ndarray], runs: int, precision: str
) -> _Sweep:
    runner = Runner.checked(model, trial_years(model), {}, (), float32=precision == "float32")
    seconds = []
    for _ in range(2):  # Only the first compiles.
        started = time.perf_counter()
        result = runner(columns, np.arange(runs))
        seconds.append(time.perf_counter() - started)
    outputs = np.stack([result[name].values for name in output_names(model)])
    failed = np.count_nonzero(result["status"].values)
    return _Sweep(outputs, int(failed), max(seconds[0] - seconds[1], 0.0), runs / seconds[1])


def _difference(ours: np.ndarray, expected: np.ndarray) -> float:
    """The largest of any output in any run. It is infinite if a run fails only on the device."""
    sizes = np.where(np.isfinite(expected), np.abs(expected), 0.0).max(axis=(1, 2), keepdims=True)
    floors = SMALLEST_SHARE * np.where(sizes > 0, sizes, 1.0)
    return float(relative_errors(ours, expected, floors).max())
