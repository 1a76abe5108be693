"""Models of real size: derivatives, sweeps and whole calibrations, each in a new process.

The pilot is a model of 120 states that needs the folder `shared` beside the checkout.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from benchmarks import common

PILOT = Path(os.environ.get("PILOT", common.ROOT.parent / "shared" / "cases" / "pilot.py"))
POINTS = 8  # A gradient is timed for one point alone, and for this many side by side.
_FIGURES = common.OUT / "figures.json"


def _pilot() -> dict[str, float]:
    import jax
    import numpy as np

    import tbjax
    from tbjax.infer.mode import linearise

    sys.path.append(str(PILOT.parent))
    import pilot

    targets, fixed, _ = pilot.targets("VNM")
    density = tbjax.log_density(pilot.model("VNM"), targets, parameters=fixed)
    z = np.random.default_rng(0).normal(0, 0.3, (POINTS, density.size))
    alone = jax.jit(jax.grad(lambda z: density(z)))
    together = jax.jit(jax.vmap(jax.grad(lambda z: density(z))))
    many, for_gradient = common.timed(lambda: together(z).block_until_ready(), 9)
    jacobian, for_jacobian = common.timed(lambda: linearise(density, z[0], False), 9)
    one = common.timed(lambda: alone(z[0]).block_until_ready(), 9)[0]
    return {
        f"pilot: a gradient, among {POINTS}, ms": 1000 * many / POINTS,
        "pilot: a gradient alone, ms": 1000 * one,
        "pilot: a Jacobian, ms": 1000 * jacobian,
        f"pilot: compiling {POINTS} gradients and the Jacobian, s": for_gradient + for_jacobian,
    }


def _age_structured() -> dict[str, float]:
    import tbjax

    model, runs = tbjax.models.age_structured(), 128
    seconds = common.timed(lambda: tbjax.sweep(model, runs, progress=False), 1)[0]
    return {"`age_structured`: a run of a sweep, ms": 1000 * seconds / runs}


def _measure() -> dict[str, float]:
    figures = {}
    for function in [_pilot, _age_structured] if PILOT.exists() else [_age_structured]:
        with tempfile.TemporaryDirectory() as cache:
            arguments = ["-m", "benchmarks.large_models", function.__name__]
            common.run(arguments, TBJAX_CACHE_DIR=cache, BENCH_OUT=str(common.OUT))
        figures |= json.loads(_FIGURES.read_text())
    command = "calibrate VNM --method fit --model treatment_duration"
    with tempfile.TemporaryDirectory() as folder:
        for state in "cold", "cached":
            cost = common.command(f"{command} --who --out {folder}/{state}", folder)
            figures[f"`{command}`, {state}, s"] = cost.seconds
    return figures


def _pilot_by_nuts() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cost = common.run([PILOT, "nuts", "VNM"], TBJAX_CACHE_DIR=cache)
    verdict = (common.OUT / "log.txt").read_text().splitlines()[-1].split()[1]
    row = {"converged": "yes" if verdict == "ok" else "no", "cold, s": cost.seconds}
    common.keep("pilot", [row | {"memory, GB": cost.gigabytes}])


def main() -> None:
    rows = [{"work": work, "time": time} for work, time in _measure().items()]
    common.keep("large_models", rows)
    if PILOT.exists():
        _pilot_by_nuts()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _FIGURES.write_text(json.dumps(globals()[sys.argv[1]]()))
    else:
        main()
