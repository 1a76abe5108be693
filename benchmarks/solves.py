"""One solve, one gradient and many solves, beside SciPy's `solve_ivp` at the same accuracy."""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import tbjax
from tbjax.batch.mapping import cores
from tests.models import plain_equations


def timed(label: str, function: Callable[[], Any], repeats: int = 5) -> float:
    """Prints the first call, which compiles, and the median of the later ones."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    median = float(np.median(seconds[1:]))
    print(f"{label}: {1000 * median:.1f} ms (first call {seconds[0]:.1f} s)", flush=True)
    return median


def error(ours: Any, exact: Any) -> float:
    """The largest relative error in a state that holds more than a billionth of the people."""
    counted = exact > 1e-9 * exact.sum(axis=-1, keepdims=True)
    return float(np.abs(np.asarray(ours)[counted] / exact[counted] - 1).max())


def scipy_runs(
    field: Any, runs: list[dict[str, float]], starts: Any, years: Any, rtol: float
) -> np.ndarray:
    atol = max(1e-4 * rtol**2, 1e-16) * starts[0].sum()
    return np.array(
        [
            solve_ivp(
                field(v), years[[0, -1]], y0, "RK45", years, rtol=rtol, atol=atol, max_step=2
            ).y.T
            for v, y0 in zip(runs, starts, strict=True)
        ]
    )


def against_scipy(name: str, runs: list[dict[str, float]], years: Any, tolerance: float) -> float:
    """SciPy's seconds for one run, at the loosest tolerance that is as accurate as ours."""
    model, field = getattr(tbjax.models, name)(), getattr(plain_equations, f"{name}_field")
    ours = tbjax.simulate(model, pd.DataFrame(runs), years, tolerance=tolerance, states=True)[
        "states"
    ].values
    exact = scipy_runs(field, runs, ours[:, 0], years, 1e-11)
    rtol = next(
        r
        for r in 10 ** -np.arange(3, 11, 0.5)
        if error(scipy_runs(field, runs, ours[:, 0], years, r), exact) <= error(ours, exact)
    )
    label = f"SciPy, {len(runs)} runs of {name}, error under our {error(ours, exact):.1e}"
    return timed(label, lambda: scipy_runs(field, runs, ours[:, 0], years, rtol), 2) / len(runs)


def solve_and_gradient(name: str, years: Any, method: str) -> None:
    model = getattr(tbjax.models, name)()
    values = {p.name: np.array(p.default, float) for p in model.parameters if p.prior is not None}

    def result(values: Any) -> Any:
        return tbjax.solve(model, values, years, method=method)["rr_incidence"].sum()

    for label, function in ("solve", jax.jit(result)), ("gradient", jax.jit(jax.grad(result))):
        timed(f"{name}, {method}, one {label}", lambda function=function: function(values))


def mdr_treatment() -> None:
    years = np.array([1960.0, 2000, 2013, 2035])
    against_scipy("mdr_treatment", [tbjax.models.mdr_treatment().defaults], years, 1e-6)
    for method in "adaptive", "fixed":
        solve_and_gradient("mdr_treatment", years, method)


def multistrain() -> None:
    model, years = tbjax.models.multistrain(), np.array([1954.0, 2000, 2013, 2035])
    double, single = (
        tbjax.sweep(model, 2000, years[1:], progress=False, float32=flag) for flag in (False, True)
    )
    ours = (
        timed(
            "multistrain, 10,000 runs",
            lambda: tbjax.sweep(model, 10_000, years[1:], progress=False),
            2,
        )
        / 10_000
    )
    runs = (
        double[[p.name for p in model.parameters if p.prior]]
        .isel(run=slice(8))
        .to_dataframe()
        .to_dict("records")
    )
    theirs = against_scipy("multistrain", runs, years, 1e-5)
    print(
        f"Throughput: {theirs / ours:.0f} times SciPy's on one core, "
        f"{theirs / ours / cores():.0f} times core for core"
    )
    errors = (
        np.abs(single / double - 1)[["incidence", "rr_pct_new", "pre_xdr_prevalence"]]
        .sel(year=[2013, 2035])
        .to_dataarray()
    )
    print(
        f"float32: median error {errors.median():.1e}, worst {errors.max():.1e}, "
        f"{int((single['status'] != 0).sum())} failed"
    )


def age_structured() -> None:
    solve_and_gradient("age_structured", np.array([2049.5]), "fixed")
    timed(
        "age_structured, adaptive, one solve",
        lambda: tbjax.solve(tbjax.models.age_structured(), {}, [2049.5]),
    )


def individuals() -> None:
    import resource

    for population, years in (10**5, 100), (10**6, 20), (10**7, 5):
        options = {"population": population, "runs": cores(), "to": 1950 + years}
        seconds = timed(
            f"{population:,} people",
            lambda options=options: tbjax.studies.individual_runs(**options),
            1,
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"  {cores() * population * years * 12 / seconds / 1e6:.0f} million person-months a "
            f"second, {peak:.1f} GB at most"
        )


if __name__ == "__main__":
    print(f"jax {jax.__version__}, {jax.default_backend()}, {cores()} cores")
    for benchmark in mdr_treatment, multistrain, age_structured, individuals:
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
