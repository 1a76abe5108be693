"""The model of `benchmarks.stratified` in summer2. It runs in the peers' own environment.

It reads the runs, the exact states and our error from a file, and prints its own figures.
"""

import functools
import itertools
import json
import os
import sys
from typing import Any

# Its JAX runs loops several times faster this way.
os.environ["XLA_FLAGS"] = "--xla_cpu_use_thunk_runtime=false"

import jax
import numpy as np
import summer2
from summer2 import Multiply, Stratification
from summer2.functions.time import get_linear_interpolation_function
from summer2.parameters import Parameter

from benchmarks import common

COMPARTMENTS, AGES, HIV = list("SELIR"), list("01234"), ["negative", "untreated", "treated"]


def _ramp(start: float, end: float) -> Any:
    return get_linear_interpolation_function(np.array([start, end], float), np.array([0.0, 1.0]))


def _stratify(model: Any, name: str, labels: list[str], start: Any, **factors: Any) -> None:
    strata = Stratification(name, labels, COMPARTMENTS)
    strata.set_population_split(dict(zip(labels, start, strict=True)))
    for flow, values in (factors | {"birth": np.eye(len(labels))[0].tolist()}).items():
        strata.set_flow_adjustments(flow, dict(zip(labels, map(Multiply, values), strict=True)))
    model.stratify_with(strata)


def _move(model: Any, axis: str, before: str, after: str, rate: Any) -> None:
    for X in COMPARTMENTS:
        model.add_transition_flow(f"{axis}_{before}_{X}", rate, X, X, {axis: before}, {axis: after})


def build() -> Any:
    model = summer2.CompartmentalModel((1950, 2035), COMPARTMENTS, ["I"], timestep=17)
    model.set_initial_population({"S": 0.6, "L": 0.395, "I": 0.005})
    model.add_replacement_birth_flow("birth", "S")
    for X, risk in ("S", 1), ("L", 0.3), ("R", 0.6):
        model.add_infection_frequency_flow(
            f"infection_{X}", risk * Parameter("transmission_rate"), X, "E"
        )
    model.add_transition_flow("containment", 1.5, "E", "L")
    model.add_transition_flow("fast", Parameter("progression_rate"), "E", "I")
    model.add_transition_flow("slow", Parameter("reactivation_rate"), "L", "I")
    model.add_transition_flow(
        "cure", 0.2 + Parameter("detection_rate") * _ramp(1970, 2010), "I", "R"
    )
    model.add_death_flow("tb_death", 0.2, "I")
    model.add_universal_death_flows("death", 0.015)
    _stratify(model, "group", AGES, [0.2] * 5, fast=[0.5 + group / 5 for group in range(5)])
    for before, after in itertools.pairwise(AGES):
        _move(model, "group", before, after, 1 / 15)
    _stratify(model, "hiv", HIV, [1.0, 0.0, 0.0], fast=[1, 5, 2], slow=[1, 30, 8])
    _move(model, "hiv", *HIV[:2], Parameter("hiv_rate") * _ramp(1980, 1995))
    _move(model, "hiv", *HIV[1:], 0.3 * _ramp(2003, 2015))
    return model


def main(path: str) -> None:
    given = dict(np.load(path))
    exact, ours = given.pop("exact"), float(given.pop("error"))
    first = {name: float(values[0]) for name, values in given.items()}

    def states(tolerance: float) -> Any:
        arguments = {"rtol": tolerance, "atol": 1e-4 * tolerance}
        run = build().get_runner(first, solver_args=arguments)._run_func
        return lambda values: run(parameters=values)["outputs"]

    def checked(tolerance: float) -> Any:
        few = {name: values[: len(exact)] for name, values in given.items()}
        return jax.lax.map(states(tolerance), few)

    tolerance, error = common.matched(checked, exact, ours, loosest=1e-5)
    one, rows = states(tolerance), []
    for batch in 1, 16, 128:  # One after another, or `vmap` in batches.
        groups = {name: values.reshape(-1, batch).squeeze() for name, values in given.items()}
        many = jax.jit(functools.partial(jax.lax.map, one if batch == 1 else jax.vmap(one)))
        seconds, compiling = common.timed(lambda f=many, x=groups: f(x).block_until_ready(), 2)
        rows.append(
            {"rate": len(given["hiv_rate"]) / seconds, "compile": compiling, "error": error}
        )
    print(json.dumps(max(rows, key=lambda row: row["rate"])))


if __name__ == "__main__":
    main(sys.argv[1])
