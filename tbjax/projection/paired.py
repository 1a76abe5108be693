"""Every draw under every scenario. Where the scenarios share their past, it is solved once."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from tbjax import _progress
from tbjax.projection.draws import Draws, Future, Runs


def paired_runs(
    future: Future, draws: Draws, members: Float[np.ndarray, "scenarios changes"], progress: bool
) -> Runs:
    """The runs, with a first axis for the scenarios and a second for the draws."""
    branch, rows = future.branch, np.tile(np.arange(draws.size), len(members))
    total = rows.size if branch is None else rows.size + draws.size
    with _progress.bar("Projecting", total, progress) as advance:
        past = states = None
        if branch is not None:
            # As many times as before, so that the compiled program is the same.
            until_branch = dataclasses.replace(future, times=np.minimum(future.times, branch))
            past = until_branch.runs(draws, advance=advance)
            assert past.state is not None
            # A draw that has failed is left out later, and must only not hold the others up.
            states = np.where(past.status[:, None] == 0, past.state, 1.0)[rows]
        runs = future.runs(draws.take(rows), members.repeat(draws.size, axis=0), advance, states)
    runs = jax.tree.map(lambda a: a.reshape(len(members), draws.size, *a.shape[1:]), runs)
    if past is not None:
        assert branch is not None
        _put_before(past, runs, int(future.columns(branch)))
    return runs


def _put_before(past: Runs, runs: Runs, column: int) -> None:
    """Write the `past` into every scenario's runs, before the time in that `column`."""
    for name, values in runs.outputs.items():
        values[..., :column] = past.outputs[name][:, :column]
    for name, totals in runs.cumulative.items():
        totals[..., column:] += past.cumulative[name][:, [column]] - totals[..., [column]]
        totals[..., :column] = past.cumulative[name][:, :column]
    runs.people[..., :column] = past.people[:, :column]
    runs.status[...] = np.where(past.status == 0, runs.status, past.status)
