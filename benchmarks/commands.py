"""Whole commands: their time and peak memory (on Linux), from a cold and from a warm cache."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COLD, WARM = "cold", "cached"
SCENARIOS = "--scenario dst_retreatment dst_all novel_regimen faster_detection preventive_therapy"
LEVERS = """
[[change]]
parameter = "detection_rate"
start = 2027
end = 2030
multiply = 4

[[change]]
parameter = "transmission_rate"
start = 2027
end = 2030
multiply = 0.4
"""
STUDIES = (
    "multistrain",
    "mdr_treatment",
    "treatment_duration",
    "age_structured",
    "mixed_infection",
)
GROUPS = {
    "quick": [(WARM, "--help"), (WARM, "targets VNM {who}")],
    "fit": [(cache, "calibrate VNM {who} --method fit --out fit") for cache in (COLD, WARM)],
    "nuts": [(COLD, "calibrate VNM {who} --out VNM")]
    + [(WARM, f"calibrate {c} {{who}} --out {c}") for c in ("IND", "PHL", "ZAF")],
    # These need the folder that "nuts" makes.
    "project": [
        (cache, command)
        for command in (f"project VNM {SCENARIOS}", "reach VNM --levers levers.toml --reduction 35")
        for cache in (COLD, WARM)
    ],
    "models": [
        (COLD, f"calibrate VNM {{who}} --method fit --model {m} --out fit_{m}") for m in STUDIES[2:]
    ],
    "sweep": [(COLD, "sweep multistrain -n 100000 --out sweep.nc")],
    "million": [(COLD, "sweep multistrain -n 1000000 --out million.nc")],
    "reproduce": [(COLD, f"reproduce {m} {{who}} --out {m}") for m in STUDIES],
}


def measure(command: str, cache: str, folder: Path) -> str:
    began = time.perf_counter()
    with (folder / "log.txt").open("a") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "tbjax", *command.split()],
            cwd=folder,
            env=os.environ | {"TBJAX_CACHE_DIR": cache},
            stdout=log,
            stderr=log,
        )
        _, status, usage = os.wait4(process.pid, 0)
    result = (
        f"{time.perf_counter() - began:.1f} s, {usage.ru_maxrss / 1e6:.2f} GB, exit "
        f"{os.waitstatus_to_exitcode(status)}"
    )
    if (summary := folder / command.split()[-1] / "summary.json").exists():
        found = json.loads(summary.read_text())
        result += (
            f", {[found[key] for key in ('max_rhat', 'min_ess_bulk', 'divergences', 'draws')]}"
        )
        result += f", inside: {found['years_inside_bounds']['incidence']}"
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"among {', '.join(GROUPS)}")
    parser.add_argument("--who", type=Path)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "levers.toml").write_text(LEVERS)
    with tempfile.TemporaryDirectory() as caches:
        cache = caches
        for group in arguments.groups or GROUPS:
            for state, template in GROUPS[group]:
                cache = tempfile.mkdtemp(dir=caches) if state == COLD else cache
                command = template.format(
                    who=f"--who {arguments.who.resolve()}" if arguments.who else ""
                )
                print(
                    f"{template.replace(' {who}', '')} ({state}): "
                    f"{measure(command, cache, arguments.out)}",
                    flush=True,
                )
