"""Each scheme under XLA, from a starting state to the states at the times asked for."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from tbjax.core.field.dynamics import Dynamics, Vector
from tbjax.core.solvers import competing_rates, ssprk, tau_leap, tsit5_diffrax
from tbjax.core.solvers.grid import grid_of
from tbjax.core.solvers.solution import Path, Times
from tbjax.core.solvers.solver import Scheme, Solver

KeyAndPopulation: TypeAlias = tuple[Array, Array | np.ndarray]


class Integrated(NamedTuple):
    """What a scheme found."""

    states: Path
    counts: Path
    solved: Bool[Array, ""]
    lowest: Array  # The fewest people that any state held at any step.
    scale: Array | float = 1.0  # The model's people for each one in `states`.


def integrate(
    dynamics: Dynamics, y0: Vector, times: Times, solver: Solver, noise: KeyAndPopulation | None
) -> Integrated:
    """The run by the solver's scheme, at `times` in years from the model's start."""
    match solver.scheme:
        case Scheme.EXPLICIT | Scheme.IMPLICIT:
            return _adaptive(dynamics, y0, times, solver)
        case Scheme.DIVIDED | Scheme.SMOOTH:
            return _fixed(dynamics, y0, times, solver)
        case Scheme.DISCRETE:
            return _discrete(dynamics, y0, times, solver)
        case Scheme.TAU_LEAP:
            assert noise is not None
            return _leaping(dynamics, y0, times, solver, noise)


def _adaptive(dynamics: Dynamics, y0: Vector, times: Times, solver: Solver) -> Integrated:
    carried, solved, lowest = tsit5_diffrax.adaptive(dynamics, y0, times, solver)
    states, counts = _apart(carried, y0)
    return Integrated(states, counts, solved, lowest)


def _fixed(dynamics: Dynamics, y0: Vector, times: Times, solver: Solver) -> Integrated:
    grid, first = grid_of(solver, dynamics, times), dynamics.with_counts(y0)
    if solver.scheme == Scheme.DIVIDED:
        carried = ssprk.march_dividing(dynamics, first, grid)
    else:
        carried = ssprk.march(dynamics, first, grid, solver.forward_mode)
    states, counts = _apart(carried, y0)
    return Integrated(
        states=grid.between(states, times),
        counts=grid.counts_between(counts, times),
        solved=grid.complete,
        lowest=_lowest(states),
    )


def _discrete(dynamics: Dynamics, y0: Vector, times: Times, solver: Solver) -> Integrated:
    grid = grid_of(solver, dynamics, times)
    states, counts = _apart(competing_rates.march(dynamics, y0, grid, solver.step), y0)
    return Integrated(
        states=grid.between(states, times),
        counts=grid.between(counts, times),  # Rates are level within a step of this scheme.
        solved=grid.complete,
        lowest=_lowest(states),
    )


def _leaping(
    dynamics: Dynamics, y0: Vector, times: Times, solver: Solver, noise: KeyAndPopulation
) -> Integrated:
    key, population = noise
    grid = grid_of(solver, dynamics, times)
    carried = tau_leap.leap(dynamics, y0, grid, population, key)
    # The nearest node, since a line between two would give parts of people.
    step, along = grid.locate(times)
    states, counts = _apart(carried[step + (along > 0.5)], y0)
    return Integrated(
        states=states,
        counts=counts,
        solved=grid.complete,
        lowest=jnp.zeros(()),
        scale=y0.sum() / population,
    )


def _apart(carried: Path, y0: Vector) -> tuple[Path, Path]:
    """The states, and the counts that solvers carry after them."""
    return carried[:, : y0.size], carried[:, y0.size :]


def _lowest(states: Path) -> Array:
    return jnp.nanmin(jax.lax.stop_gradient(states))
