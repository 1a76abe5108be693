"""The competing-rates scheme of papers that step by the month, as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from tbjax._errors import InputError
from tbjax.core.field.dynamics import Dynamics, Vector
from tbjax.core.field.partial_eval import Staged
from tbjax.core.field.rate_matrices import occupancy
from tbjax.core.indexing import add_up
from tbjax.core.solvers.grid import TimeGrid
from tbjax.core.solvers.solution import Path

_JUST_AFTER = 1e-9  # A change in a step's first instant holds for that step, despite rounding.


def _exposed(load: Vector, y: Vector) -> Vector:
    """The paper's Y, for each year of the step: the average number still there during it."""
    some = jnp.abs(load) > 1e-14
    return jnp.where(some, -jnp.expm1(-load) / jnp.where(some, load, 1.0), 1 - load / 2) * y


def flux(dynamics: Dynamics, h: float, t: Array, y: Vector) -> Float[Array, " edges"]:
    """The people who take each edge in the step from `t`, as a yearly rate: for outputs."""
    net = dynamics.network
    timed, rates = net.clock > 0, dynamics.hazards(t + _JUST_AFTER, y)
    load = h * add_up(rates * (~timed & (net.source != net.destination)), net.source, y.size)
    return rates * jnp.where(
        timed, occupancy(jnp.exp(-load) * y, net.source), occupancy(_exposed(load, y), net.source)
    )


class CompetingRates(diffrax.AbstractSolver):
    """Steps by `advance(t, y)`, which comes from the flows; it does not evaluate its term."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation
    advance: Callable[[Array, Vector], Vector] = eqx.field(static=True)

    def order(self, terms: PyTree) -> int:
        return 1

    def init(self, terms: PyTree, t0: Any, t1: Any, y0: Vector, args: None) -> None:
        return None

    def step(
        self,
        terms: PyTree,
        t0: Any,
        t1: Any,
        y0: Vector,
        args: None,
        solver_state: None,
        made_jump: Any,
    ) -> PyTree:
        y1 = self.advance(t0, y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: PyTree, t0: Any, y0: Vector, args: None) -> PyTree:
        return terms.vf(t0, y0, args)


def march(dynamics: Dynamics, y0: Vector, grid: TimeGrid, h: float) -> Path:
    """The state and its counts at each node of a regular grid, whose steps are `h` years long.

    Of a state with the total hazard r, exp(-r h) stay, and the rest are shared among the hazards
    by their rates. Clocks then move those who stayed. Nobody makes two moves in one step.
    """
    network = dynamics.require_flows("The discrete scheme")
    if network.shortest_clock < h - _JUST_AFTER:
        raise InputError(
            f"The step must be no longer than the shortest clock, {network.shortest_clock:g} years."
        )
    clock = network.clock
    hazards, clocks = dynamics.kernel(clock == 0), dynamics.kernel(clock > 0)

    def advance(t: Array, carried: Vector) -> Vector:
        if dynamics.period is not None:
            due = jnp.asarray(grid.ticks)[jnp.round(t / h).astype(int)] > 0
            carried = jnp.where(due, dynamics.jumped(carried), carried)
        y = carried[: y0.size]
        terms = dynamics.terms(t + _JUST_AFTER, y)
        load = h * hazards(terms, y)[1]
        change = hazards(terms, _exposed(load, y))[0] + clocks(terms, jnp.exp(-load) * y)[0]
        counts = dynamics.counts(t + _JUST_AFTER, y, flux(dynamics, h, t, y))
        return carried + h * jnp.concatenate([change, counts])

    first = dynamics.with_counts(y0)
    staged = Staged(advance, dynamics.example[0], first)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: dynamics.counting_field(t, y)),
        CompetingRates(lambda t, y: staged(t, y)),
        t0=0.0,
        t1=grid.nodes[-1],
        dt0=None,
        y0=first,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=diffrax.StepTo(jnp.asarray(grid.nodes)),
        max_steps=grid.ticks.size,
        throw=False,
    )
    return jnp.asarray(solution.ys)
