"""Tau-leaping: the flows as random moves of whole people."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tbjax.core.field.dynamics import Dynamics, Vector
from tbjax.core.field.partial_eval import Staged
from tbjax.core.field.rate_matrices import occupancy
from tbjax.core.indexing import add_up
from tbjax.core.solvers.grid import Step, TimeGrid
from tbjax.core.solvers.solution import Path

_FIRST_DRAW = 2**30  # Numbers the key of the first population, apart from those of the steps.


def leap(
    dynamics: Dynamics, y0: Vector, grid: TimeGrid, population: Array | np.ndarray, key: Array
) -> Path:
    """The people in each state at each node, from `population` people, followed by the counts.

    Those in a state are shared among its exits by one multinomial draw, so none is moved twice.
    The chances come from the step's midpoint, which makes the mean second-order accurate.
    Counts are of the moves that were drawn, not of those expected.
    """
    net, size = dynamics.require_flows("Tau-leaping"), y0.size
    scale = population / y0.sum()
    # Edges that join the same two states are one exit. Each state has a row of exits.
    moves = np.flatnonzero((net.source != net.destination) & (net.source < size))
    (source, destination), exit_of = np.unique(
        [net.source[moves], net.destination[moves]], axis=1, return_inverse=True
    )
    slot = np.arange(source.size) - np.searchsorted(source, source)
    width = int(slot.max()) + 2  # The last is for those who stay.
    targets = np.tile(np.arange(size)[:, None], width)
    targets[source, slot] = destination
    place = np.full(net.source.size, size * width)
    place[moves] = (source * width + slot)[exit_of.ravel()]
    born = np.where(net.source == size, net.destination, size)

    def expected(step: Step, people: Vector) -> tuple[Vector, Array]:
        """The state at the step's midpoint, and the people expected to take each edge."""
        t, h, y = step.middle, step.length, people / scale
        middle = jnp.maximum(y + h / 2 * dynamics.field(t, y, h), 0)
        return middle, h * scale * dynamics.hazards(t, middle, h) * occupancy(middle, net.source)

    zero, y = dynamics.example
    staged = Staged(expected, Step(zero, zero, zero), y)

    def advance(carried: Vector, row: tuple[Step, Array]) -> tuple[Vector, Vector]:
        step, (for_moves, for_births) = row
        if dynamics.period is not None:
            carried = jnp.where(step.tick > 0, dynamics.jumped(carried), carried)
        people, counts = jnp.round(carried[:size]), carried[size:]
        middle, taking = staged(step, people)
        leaving = add_up(taking, place, size * width).reshape(size, width)
        births = jnp.maximum(add_up(taking, born, size), 0)
        chances = leaving / jnp.maximum(jnp.maximum(people, leaving.sum(axis=1)), 1)[:, None]
        chances = chances.at[:, -1].set(jnp.maximum(1 - chances.sum(axis=1), 0))
        moved = multinomial(for_moves, people, chances).ravel()
        newborn = jax.random.poisson(for_births, births)
        if dynamics.counted:
            luck = _luck(moved, leaving.ravel())[place] * _luck(newborn, births)[born]
            h = jnp.where(step.length > 0, step.length, 1.0)
            counts += step.length * dynamics.counts(step.middle, middle, luck * taking / scale / h)
        carried = jnp.concatenate([add_up(moved, targets.ravel(), size) + newborn, counts])
        return carried, carried

    people = multinomial(jax.random.fold_in(key, _FIRST_DRAW), jnp.round(population), y0 / y0.sum())
    keys = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(key, index)))(
        np.arange(grid.ticks.size)
    )
    first = dynamics.with_counts(people)
    _, path = jax.lax.scan(advance, first, (jax.tree.map(jnp.asarray, grid.steps), keys))
    return jnp.concatenate([first[None], path])


def _luck(drawn: Array, expected: Array) -> Array:
    """The moves drawn for each one expected, and then 1 for the edges that are not drawn."""
    return jnp.append(drawn / jnp.where(expected > 0, expected, 1.0), 1.0)


def multinomial(key: Array, counts: Array, chances: Array) -> Array:
    """Counts shared along the last axis, by halves: far fewer rounds than one for each share."""
    width = chances.shape[-1]
    levels = (width - 1).bit_length()
    chances = jnp.pad(
        jnp.maximum(chances, 0), [(0, 0)] * (chances.ndim - 1) + [(0, 2**levels - width)]
    )
    counts = counts[..., None]
    for level, own in enumerate(jax.random.split(key, levels)):
        halves = chances.reshape(*chances.shape[:-1], 2**level, 2, -1).sum(-1)
        whole = halves.sum(-1)
        left = jax.random.binomial(own, counts, halves[..., 0] / jnp.where(whole > 0, whole, 1))
        counts = jnp.stack([left, counts - left], -1).reshape(*counts.shape[:-1], -1)
    return counts[..., :width]
