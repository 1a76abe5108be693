"""Fixed steps of SSPRK(3,2), a Runge-Kutta method of three stages and the second order.

It is strong-stability preserving: each stage is half a step of Euler's method, so states stay
non-negative while no exit rate exceeds 2 / step. The result is smooth in the parameters, which
NUTS needs, and its gradient is several times cheaper than the adaptive solver's.

Reference: Ketcheson 2008, Highly efficient strong stability-preserving Runge-Kutta methods with
low-storage implementations, SIAM J Sci Comput 30:2113-2136.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from tbjax.core.field.dynamics import Dynamics, Vector
from tbjax.core.field.partial_eval import Staged
from tbjax.core.solvers.grid import Step, TimeGrid, same_time
from tbjax.core.solvers.solution import Path

_STAGES = 3
# A state's load is its exit rate times the step. Above this load it is slowed, or the step is
# divided. That leaves room to bend smoothly towards the method's limit of 2.
SLOWED_ABOVE, _LOAD_LIMIT = 1.6, 2.0
_STEP_ERROR = 2e-3  # The share of any state by which a divided step may be wrong.
_SETTLED_LOAD = 4.0  # Under a higher load a state settles within the step, whatever its path.
_MOST_SUBSTEPS = 2**14  # In one step. Rates that need more are no model's, and the run fails.
# Gradients need a fixed number of steps. They have room for each step to be halved, and for a
# few short pulses. A run that needs more is slowed to fit, and has a gradient only if it still
# agrees with the true run to within a share.
_SPARE_SUBSTEPS, _GRADIENT_AGREEMENT = 256, 0.01

Hoisted: TypeAlias = Sequence[Array]


class _Stages(NamedTuple):
    y: Vector  # Where the next stage evaluates the field.
    summed: Vector  # The states of the stages so far.
    growth: Array  # Their changes of the whole population.


def stepper(
    dynamics: Dynamics, averaged: bool, length: float | None = None, looped: bool = False
) -> Staged[Vector]:
    """From a `Step` and the state with its counts, to those at the step's end.

    Args:
        dynamics: The model with its values.
        averaged: Whether ramps count by their average over the step, which is continuous in the
            time of a sudden change.
        length: The length that all steps share, if any, to be worked into the constants.
        looped: Whether the stages are a loop, and not written out one after another.
    """
    size = dynamics.layout.size

    def advance(step: Step, carried: Vector) -> Vector:
        if length is not None:
            step = step._replace(length=jnp.array(length))
        if dynamics.period is not None:
            carried = jnp.where(step.tick > 0, dynamics.jumped(carried), carried)
        h, y = step.length, carried[:size]

        def slopes(_: None, y: Vector) -> tuple[Vector, Vector, Array]:
            terms = dynamics.terms(step.middle, y, h if averaged else 0.0)
            return *dynamics.change_and_exit_rates(terms, y), terms.counts

        now = Staged(slopes, None, y)
        half = h / 2 * _slowing(h * now(None, y)[1])

        def stage(before: _Stages, _: None) -> tuple[_Stages, None]:
            change = now(None, before.y)[0]
            moved = before.y + half * change
            return _Stages(moved, before.summed + before.y, before.growth + change.sum()), None

        stages = _Stages(y, jnp.zeros_like(y), jnp.zeros_like(h))
        if looped:
            body = jax.checkpoint(stage, prevent_cse=False)
            stages = jax.lax.scan(body, stages, length=_STAGES)[0]
        else:
            for _ in range(_STAGES):
                stages = stage(stages, None)[0]
        after = (y + 2 * stages.y) / 3
        if dynamics.model.flows is not None:
            after = _with_total(after, y.sum() + h * stages.growth / _STAGES)
        # At the mean of the stages, a flow that is linear in the state is counted exactly.
        counts = now(None, stages.summed / _STAGES)[2]
        return jnp.concatenate([after, carried[size:] + h * counts])

    zero, y = dynamics.example
    return Staged(advance, Step(zero, zero, zero), dynamics.with_counts(y))


@jax.custom_jvp
def _slowing(load: Vector) -> Vector:
    """The factor on the change of each state: below 1 if it empties so fast that it could turn
    negative.

    Such a state sits at the balance of its inflow and outflow, which this leaves unchanged. The
    slowed load rises from `SLOWED_ABOVE` towards the limit, with no kink.
    """
    return _slowing_and_slope(load)[0]


@_slowing.defjvp
def _slowing_jvp(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Vector, Vector]:
    """A third of the operations of JAX's own derivative, which must allow for a kink."""
    factor, slope = _slowing_and_slope(*primals)
    return factor, slope * tangents[0]


def _slowing_and_slope(load: Vector) -> tuple[Vector, Vector]:
    load, room = jnp.maximum(load, SLOWED_ABOVE), _LOAD_LIMIT - SLOWED_ABOVE
    excess = load - SLOWED_ABOVE
    scale = 1 / ((excess + room) * load)
    factor = 1 - excess * excess * scale
    return factor, scale * excess * ((2 * excess + _LOAD_LIMIT) * excess * scale - 2)


def _with_total(y: Vector, total: Array) -> Vector:
    """Slowing a state makes or loses people. This gives back the total that the flows imply."""
    now = y.sum()
    return y * (total / jnp.where(now == 0, 1.0, now))


def march(dynamics: Dynamics, first: Vector, grid: TimeGrid, forward_mode: bool) -> Path:
    """The state and its counts at each node, with ramps averaged and fast states slowed."""
    staged = stepper(dynamics, averaged=True)
    prepared = jax.vmap(staged.prepare)(jax.tree.map(jnp.asarray, grid.steps))
    # The rule for derivatives is made for reverse mode; many tangents at once would swamp it.
    path = _path.fun if forward_mode else _path
    return path(staged.finish, first, prepared, staged.hoisted)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _path(
    finish: Callable[..., Vector], first: Vector, prepared: Sequence[Array], hoisted: Hoisted
) -> Path:
    def advance(y: Vector, now: Sequence[Array]) -> tuple[Vector, Vector]:
        after = finish(now, y, hoisted)
        return after, after

    return jnp.concatenate([first[None], jax.lax.scan(advance, first, prepared)[1]])


@functools.partial(_path.defjvp, symbolic_zeros=True)
def _path_jvp(
    finish: Callable[..., Vector], primals: PyTree, tangents: PyTree
) -> tuple[Path, Path]:
    """The exact derivative of the steps, with the parameters' part taken out of the loop.

    That part is independent from step to step, so it is done for all steps at once. The loop
    is left with the state's own derivative, which stores nothing.
    """
    first, prepared, hoisted = primals
    path = _path(finish, *primals)

    def all_steps(prepared: Sequence[Array], hoisted: Hoisted) -> Path:
        return jax.vmap(finish, (0, 0, None))(prepared, path[:-1], hoisted)

    _, pushes = jvp_of_moving(all_steps, primals[1:], tangents[1:])

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(change: Vector, step: PyTree) -> tuple[Vector, Vector]:
        now, y, push = step
        change = push + jax.jvp(lambda y: finish(now, y, hoisted), (y,), (change,))[1]
        return change, change

    change = jnp.zeros_like(first) if isinstance(tangents[0], SymbolicZero) else tangents[0]
    changes = jax.lax.scan(advance, change, (prepared, path[:-1], pushes))[1]
    return path, jnp.concatenate([change[None], changes])


def jvp_of_moving(
    function: Callable[..., PyTree], primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.jvp`, but only with respect to the arguments whose tangents are not known to be 0."""
    moving = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tuple(tangents))
    varied, held = eqx.partition(tuple(primals), moving)
    return jax.jvp(
        lambda varied: function(*eqx.combine(varied, held)),
        (varied,),
        (eqx.filter(tuple(tangents), moving),),
    )


def march_dividing(dynamics: Dynamics, first: Vector, grid: TimeGrid) -> Path:
    """The state and its counts at each node, with steps divided until nothing is slowed."""
    staged, (zero, _) = stepper(dynamics, averaged=False), dynamics.example
    needs = Staged(functools.partial(_parts_needed, dynamics), Step(zero, zero, zero), first)
    steps = jax.tree.map(jnp.asarray, grid.steps)
    return _divided_path(staged, needs, first, steps, staged.hoisted, needs.hoisted)


def _parts_needed(dynamics: Dynamics, step: Step, carried: Vector) -> Array:
    """Into how many parts a step must be divided, judged by the rates at its two ends."""
    y, h = carried[: dynamics.layout.size], step.length
    if dynamics.period is not None:
        y = jnp.where(step.tick > 0, dynamics.jumped(y), y)

    def at(t: Array) -> Array:
        change, exit_rates = dynamics.change_and_exit_rates(dynamics.terms(t, y), y)
        load, moved = h * exit_rates, abs(h * change)
        share = moved / (abs(y) + moved + np.finfo(y.dtype).tiny)
        # In n parts, a state is wrong by about share * (load / n)**2 / 12.
        accurate = jnp.minimum(load, _SETTLED_LOAD) * jnp.sqrt(share / (12 * _STEP_ERROR))
        return jnp.maximum(load / SLOWED_ABOVE, accurate).max()

    ends = step.start + jnp.array([same_time(), h - same_time()])
    return jnp.maximum(jnp.ceil(jax.vmap(at)(ends).max()), 1)


def _divide(
    staged: Staged[Vector],
    needs: Staged[Array],
    first: Vector,
    steps: Step,
    hoisted: Hoisted,
    needs_hoisted: Hoisted,
) -> tuple[Path, Int[Array, " steps"]]:
    """The path, and the number of parts in each step."""

    def advance(y: Vector, step: Step) -> tuple[Vector, tuple[Vector, Array]]:
        needed = needs(step, y, needs_hoisted)
        possible = needed <= _MOST_SUBSTEPS
        parts = jnp.where(possible, needed, 1).astype(int)

        def substep(index: Array, y: Vector) -> Vector:
            return staged(_part(step, index, parts), y, hoisted)

        y = jnp.where(possible, jax.lax.fori_loop(0, parts, substep, y), jnp.nan)
        return y, (y, parts)

    path, parts = jax.lax.scan(advance, first, steps)[1]
    return jnp.concatenate([first[None], path]), parts


def _part(step: Step, index: Array, parts: Array) -> Step:
    length = step.length / parts
    return Step(step.start + index * length, length, jnp.where(index == 0, step.tick, 0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _divided_path(
    staged: Staged[Vector],
    needs: Staged[Array],
    first: Vector,
    steps: Step,
    hoisted: Hoisted,
    needs_hoisted: Hoisted,
) -> Path:
    return _divide(staged, needs, first, steps, hoisted, needs_hoisted)[0]


@functools.partial(_divided_path.defjvp, symbolic_zeros=True)
def _divided_path_jvp(
    staged: Staged[Vector], needs: Staged[Array], primals: PyTree, tangents: PyTree
) -> tuple[Path, Path]:
    """The derivative of the same substeps, laid end to end in a loop of fixed length."""
    path, parts = _divide(staged, needs, *jax.lax.stop_gradient(primals))
    spare = parts.size + _SPARE_SUBSTEPS
    fitting = jnp.minimum(1.0, spare / jnp.maximum((parts - 1).sum(), 1))
    parts = 1 + jnp.floor((parts - 1) * fitting).astype(int)
    ends, places = jnp.cumsum(parts), jnp.arange(parts.size + spare)
    owner = jnp.minimum(jnp.searchsorted(ends, places, side="right"), parts.size - 1)

    def again(first: Vector, steps: Step, hoisted: Hoisted) -> Path:
        owners = jax.tree.map(lambda field: field[owner], steps)
        fine = _part(owners, places - (ends - parts)[owner], parts[owner])
        fine = fine._replace(length=jnp.where(places < ends[-1], fine.length, 0.0))

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def advance(y: Vector, step: Step) -> tuple[Vector, Vector]:
            after = staged(step, y, hoisted)
            return after, after

        return jnp.concatenate([first[None], jax.lax.scan(advance, first, fine)[1][ends - 1]])

    same, change = jvp_of_moving(again, primals[:3], tangents[:3])
    scale: Float[Array, " states"] = abs(path).max(axis=0)
    agrees = (abs(same - path) <= _GRADIENT_AGREEMENT * scale).all()
    return path + (same - jax.lax.stop_gradient(same)), change * jnp.where(agrees, 1.0, jnp.nan)
