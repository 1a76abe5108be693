"""Small models and tables that many tests share."""

import functools
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
SHARED, STORED = ROOT.parent / "shared", ROOT / "tests" / "stored"
TOY = f"{ROOT / 'examples' / 'simple_tb.py'}:model"
BARE = f"{ROOT / 'examples' / 'vector_field.py'}:model"
COMMAND = [sys.executable, "-m", "tbjax"]


@functools.cache
def toy(name=TOY):
    from tbjax.core.finding import find_model

    return find_model(name)


def toy_targets():
    years = np.arange(2000, 2025, 4)
    incidence = np.round(250 * 0.98 ** (years - 2000))
    rows = [("incidence", y, v, 0.8 * v, 1.25 * v) for y, v in zip(years, incidence, strict=True)]
    rows += [("mortality", y, v / 6, v / 8, v / 4) for y, v in zip(years, incidence, strict=True)]
    return pd.DataFrame(rows, columns=["output", "year", "value", "low", "high"])


def central_difference(function, x, h=1e-4):
    return (function(x + h) - function(x - h)) / (2 * h)


def kill_when(command, ready):
    """Start a process, and kill it outright as soon as `ready()`."""
    process = subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + 300
        while not ready():
            assert process.poll() is None, "it ended before it could be killed"
            assert time.monotonic() < deadline
            time.sleep(0.005)
    finally:
        process.kill()
        process.wait()
