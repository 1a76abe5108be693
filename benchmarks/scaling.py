"""How time and memory grow with a model's states. Each size is a new process."""

import json
import queue
import sys
from typing import TYPE_CHECKING

from benchmarks import common

if TYPE_CHECKING:
    from tbjax import Model
    from tbjax.core.definition.values import Values
    from tbjax.core.definition.views import State

_CALLS_A_STEP = 6  # Of Tsit5.
_FIGURES = common.OUT / "figures.json"


def _steps(model: "Model") -> float:
    """The adaptive steps of a run at a sweep's tolerance, from the calls of the vector field."""
    import jax

    import tbjax

    def forces(y: "State", p: "Values") -> object:
        jax.debug.callback(lambda _: calls.put(1), y.total)
        return model.forces(y, p)

    calls = queue.SimpleQueue[int]()
    tbjax.solve(model.replace(forces=forces), {}, [2035], tolerance=1e-5).status.block_until_ready()
    jax.effects_barrier()
    return calls.qsize() / _CALLS_A_STEP


def _of_states(ages: int) -> dict[str, float]:
    import tbjax
    from benchmarks import stratified
    from tbjax.core.field.structure import structure

    model, count = stratified.build(ages), 16 * (12_000 // ages)
    seconds, compiling = common.timed(lambda: tbjax.sweep(model, count, progress=False), 2)
    edges, steps = structure(model).network.source.size, _steps(model)
    return {
        "states": model.layout.size,
        "edges": edges,
        "steps": steps,
        "ms a run": 1000 * seconds / count,
        "ns for each edge and step": 1e9 * seconds / count / edges / steps,
        "compile, s": compiling,
    }


def _apart(ages: int) -> dict[str, float]:
    arguments = ["-m", "benchmarks.scaling", ages]
    cost = common.run(arguments, JAX_ENABLE_COMPILATION_CACHE="0", BENCH_OUT=str(common.OUT))
    return json.loads(_FIGURES.read_text()) | {"memory, GB": cost.gigabytes}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _FIGURES.write_text(json.dumps(_of_states(int(sys.argv[1]))))
    else:
        common.keep("states", [_apart(ages) for ages in (3, 8, 27, 80, 267)])
