"""Adaptive steps of Tsit5, in the form that compiles to machine code (see `tbjax.native`).

They hold one state at a time and give the outputs as they pass. The method and its control are
those of `tsit5_diffrax`, against which they are tested.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tbjax.core.field.dynamics import Dynamics, Vector
from tbjax.core.field.events import Events, Time, instant
from tbjax.core.field.partial_eval import Staged
from tbjax.core.solvers import tsit5_diffrax
from tbjax.core.solvers.solution import Checkpoint, Path, Times
from tbjax.core.solvers.solver import Solver
from tbjax.core.solvers.step_control import shortest_step

_ORDER = 5
# diffrax's defaults. The next step aims a little below the tolerance, so that few are rejected,
# and one odd estimate of the error can change the length only so far.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 10.0
# Runs side by side wait for each other only after this many of the times asked for. Holding the
# states at the others costs more than it saves in models with many states.
_TIMES_AT_ONCE, _MOST_STATES_HELD = 4, 100


def _try_step(
    field: Callable[[Time, Vector], Vector], y: Vector, change: Vector, h: Time
) -> tuple[Vector, Vector, Vector]:
    """One step from a state and its `change`: both at the step's end, and the error.

    `field` takes the time since the step's start.
    """
    tableau, changes = diffrax.Tsit5.tableau, [change]

    def move(weights: np.ndarray) -> Vector:
        terms = [h * weight * change for weight, change in zip(weights, changes, strict=True)]
        return sum(terms[1:], terms[0])

    for share, weights in zip(tableau.c, tableau.a_lower, strict=True):
        after = y + move(weights)
        changes.append(field(share * h, after))
    return after, changes[-1], move(tableau.b_error)


def _next_length(h: Time, square: Array) -> Time:
    """The length to try after a step with that mean square of error over tolerance."""
    factor = jnp.clip(_SAFETY * square ** (-0.5 / _ORDER), _LEAST_FACTOR, _MOST_FACTOR)
    return h * jnp.where(jnp.isnan(square), _LEAST_FACTOR, factor)


class _Progress(NamedTuple):
    t: Time
    y: Vector  # With its counts.
    change: Vector
    stale: Bool[Array, ""]  # `change` is from before a jump. A step of no length renews it.
    wanted: Time  # The length of the next step.
    tries: Array
    tick: Time  # When people next jump.
    held: Vector  # What the states that a jump empties held before the last.
    lowest: Array  # The fewest people that any state has held.


def in_groups(times: Times, states: int, solver: Solver) -> Float[Array, "groups members"]:
    """Ascending times in the rows that `adaptive` takes. The last is repeated to fill its row."""
    together = solver.many and states <= _MOST_STATES_HELD
    members = min(_TIMES_AT_ONCE, times.size) if together else 1
    return jnp.pad(times, (0, -times.size % members), mode="edge").reshape(-1, members)


def adaptive(
    dynamics: Dynamics,
    y0: Vector,
    times: Float[Array, "groups members"],
    solver: Solver,
    observe: Callable[[Time, Vector], PyTree],
    checkpoint: Checkpoint | None = None,
) -> tuple[PyTree, Bool[Array, ""], Array]:
    """Steps with error control, which land on each event and each of the ascending `times`.

    Returns what `observe` makes of the state and its counts at each time, whether all were
    reached, and the lowest state.
    """
    start, tolerance, period = dynamics.with_counts(y0), solver.tolerance, dynamics.period
    field = Staged(dynamics.counting_field, dynamics.example[0], start)
    events = Events(dynamics, centres=True)
    floor, longest = tsit5_diffrax.error_limits(dynamics, y0, tolerance)
    most_tries = tsit5_diffrax.MAX_STEPS + times.size

    emptied = np.zeros(0, int)
    if period is not None:
        emptied = np.setdiff1d(np.arange(y0.size), dynamics.network.landing)

    def renewed(now: _Progress, due: Bool[Array, ""]) -> tuple[Vector, Vector]:
        """The state after any jump, and its change. At every tick, a step would cost too much."""
        y = jnp.where(due, dynamics.jumped(now.y), now.y)
        return y, field(jax.lax.stop_gradient(now.t) + instant(), y)

    def after_any_jump(now: _Progress, passes_tick: Bool[Array, ""]) -> _Progress:
        """People jump if the run is at a tick and goes on past it. `change` is then up to date."""
        assert period is not None
        due = passes_tick & (now.t >= now.tick)
        y, change = jax.lax.cond(
            due | now.stale, renewed, lambda now, _: (now.y, now.change), now, due
        )
        tick = jnp.where(due, now.tick + period, now.tick)
        held = jnp.where(due, jax.lax.stop_gradient(now.y[emptied]), now.held)
        return now._replace(y=y, change=change, stale=jnp.array(False), tick=tick, held=held)

    def step(until: Time, now: _Progress) -> _Progress:
        coming = events.after(now.t)
        stop = jnp.minimum(until, coming.event)
        if period is not None:
            # A result at the very time of a tick is from before the jump.
            passes_tick = until > now.tick + tsit5_diffrax.tick_delay()
            now = after_any_jump(now, passes_tick)
            stop = jnp.where(passes_tick, jnp.minimum(stop, now.tick), stop)
        t, y = now.t, now.y
        h = jnp.where(now.stale, 0.0, jnp.minimum(now.wanted, stop - t))

        def inside(since: Time, y: Vector) -> Vector:
            """The field, never seen from the far side of an event at either end."""
            before_next = jnp.minimum(t + since, coming.event - instant())
            return field(jnp.maximum(before_next, jax.lax.stop_gradient(t) + instant()), y)

        after, change, error = _try_step(inside, y, now.change, h)
        # A state that refills after each jump is judged by its size when full, not from zero.
        size = jnp.maximum(abs(y), abs(after)).at[emptied].max(now.held)
        square = jnp.mean((error / (floor + tolerance * size)) ** 2)
        good, landed = square < 1, h >= stop - t
        # A step that was cut short says nothing against the length that was wanted.
        cut_short = good & (h < now.wanted)
        wanted = jnp.maximum(_next_length(h, square), jnp.where(cut_short, now.wanted, 0.0))
        hopeless = ~good & (wanted <= shortest_step(t))
        y = jnp.where(good, after, y)
        # `t + h` may miss the stop by a rounding, and would then take one more tiny step.
        end = jnp.where(landed, stop, t + h)
        return now._replace(
            t=jnp.where(good, end, t),
            y=y,
            change=jnp.where(good, change, now.change),
            # The field jumps where this step has landed, so `change` is from the wrong side.
            stale=good & landed & (coming.step <= stop + instant()),
            wanted=jax.lax.stop_gradient(jnp.minimum(wanted, longest)),
            # Using up the tries ends the loop, and the run fails.
            tries=jnp.where(hopeless, most_tries, now.tries + 1),
            lowest=jax.lax.stop_gradient(jnp.minimum(now.lowest, y[: y0.size].min())),
        )

    def reach(now: _Progress, group: Times) -> tuple[_Progress, PyTree]:
        """Step to the group's last time, and observe the state at each of its times."""

        def unfinished(carry: tuple[_Progress, Path]) -> Bool[Array, ""]:
            now, _ = carry
            return (now.t < group[-1]) & (now.tries < most_tries)

        def advance(carry: tuple[_Progress, Path]) -> tuple[_Progress, Path]:
            now, earlier = carry
            ahead = group[:-1] > now.t
            next_time = jnp.where(group > now.t, group, jnp.inf).min()
            after = step(next_time, now)
            # Each time's row follows the state until the run has reached that time.
            return after, jnp.where(ahead[:, None], after.y, earlier)

        earlier = jnp.tile(now.y, (group.size - 1, 1))
        now, earlier = jax.lax.while_loop(unfinished, advance, (now, earlier))
        states = jnp.vstack([earlier, now.y])
        return now, jax.lax.map(lambda row: observe(*row), (group, states))

    zero = jnp.zeros(())
    first = _Progress(
        t=zero,
        y=start,
        change=jnp.zeros_like(start),
        stale=jnp.array(True),  # So the first step computes `change`.
        wanted=jnp.array(dynamics.model.step),
        tries=zero,
        tick=zero,
        held=start[emptied],
        lowest=jax.lax.stop_gradient(y0.min()),
    )
    if checkpoint is not None:
        assert period is None
        reached = jnp.where(checkpoint.time > 0, checkpoint.state, y0)
        first = first._replace(t=checkpoint.time, y=dynamics.with_counts(reached))
    last, observed = jax.lax.scan(reach, first, times)
    return observed, (last.t >= times[-1, -1]) & jnp.isfinite(last.y).all(), last.lowest
