"""Adaptive steps by diffrax, which land on every event.

The method is Tsit5, an explicit Runge-Kutta pair of orders 5 and 4, or for stiff runs the
implicit Kvaerno5. A user of `solve` may choose any other.

References: Tsitouras 2011, Runge-Kutta pairs of order 5(4) satisfying only the first column
simplifying assumption, Comput Math Appl 62:770-775. Kværnø 2004, Singly diagonally implicit
Runge-Kutta methods with an explicit first stage, BIT Numer Math 44:489-502.
"""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from tbjax._errors import InputError
from tbjax.core.field.dynamics import Dynamics, Vector
from tbjax.core.field.events import Events, Time, instant
from tbjax.core.field.partial_eval import Staged
from tbjax.core.solvers.solution import Path, Times
from tbjax.core.solvers.solver import Solver
from tbjax.core.solvers.step_control import Landing, can_land, estimates_error

# Tsit5 is stable up to a rate of about 3.3 / step, so these reach some 3,000 a year for a century.
MAX_STEPS = 2**17
_MAX_IMPLICIT_STEPS = 2**13  # Stability does not shorten these, and each costs far more.
_CHECKPOINTS = 256  # States kept for a gradient. Most runs have fewer steps, and repeat none.
_LONGEST = 4  # Times the model's step. A trial step that overflows would leave NaN in gradients.
_PAST_THE_END = 0.01  # Years. A gradient at the very end of diffrax's span would be one-sided.


def tick_delay() -> float:
    """The years by which people jump after a tick, so that a result at the tick is from before."""
    return max(1e-7, 4 * instant())


def error_limits(dynamics: Dynamics, y0: Vector, tolerance: float) -> tuple[Array, float]:
    """The absolute tolerance, and the longest step.

    The first is tiny because shares of a strain that is just emerging are outputs.
    """
    share = max(1e-4 * tolerance**2, jnp.finfo(y0.dtype).eps ** 1.5)
    return share * jax.lax.stop_gradient(y0.sum()), _LONGEST * dynamics.model.step


class _Jumping(diffrax.AbstractAdaptiveSolver):
    """Another solver, but a step that starts at a tick of the clock first makes everybody jump."""

    term_structure: ClassVar = diffrax.AbstractTerm
    solver: diffrax.AbstractSolver
    jump: Callable[[Vector], Vector] = eqx.field(static=True)
    period: float = eqx.field(static=True)

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: PyTree, t0: Any, t1: Any, y0: Vector, args: None) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args), jnp.array(0)

    def step(
        self,
        terms: PyTree,
        t0: Any,
        t1: Any,
        y0: Vector,
        args: None,
        solver_state: PyTree,
        made_jump: Any,
    ) -> PyTree:
        state, ticks = solver_state
        due = t0 > ticks * self.period + tick_delay()
        y0 = jnp.where(due, self.jump(y0), y0)
        y1, error, dense, state, result = self.solver.step(
            terms, t0, t1, y0, args, state, made_jump | due
        )
        return y1, error, dense, (state, ticks + due), result

    def func(self, terms: PyTree, t0: Any, y0: Vector, args: None) -> Vector:
        return self.solver.func(terms, t0, y0, args)


def _next_event(dynamics: Dynamics) -> Callable[[Time], Time] | None:
    events, period = Events(dynamics, centres=True), dynamics.period
    if period is None:
        return (lambda t: events.after(t).event) if events.exist else None

    def next_event(t: Time) -> Time:
        tick = (jnp.floor((t - tick_delay()) / period) + 1) * period + tick_delay()
        event = events.after(t).event
        return jnp.where(event < tick - 4 * instant(), event, tick)

    return next_event


def _method_and_control(
    dynamics: Dynamics, y0: Vector, solver: Solver
) -> tuple[diffrax.AbstractSolver, diffrax.AbstractStepSizeController]:
    """Those that the user chose, or else ours."""
    method, control, _ = solver.parts
    floor, longest = error_limits(dynamics, y0, solver.tolerance)
    usual = diffrax.PIDController(rtol=solver.tolerance, atol=floor, dtmax=longest)
    if control is None:
        control = usual if estimates_error(method) else diffrax.ConstantStepSize()
    if solver.stiff:
        newton = diffrax.VeryChord(solver.tolerance, floor)  # type: ignore[arg-type]
        return diffrax.Kvaerno5(root_finder=newton), control
    if method is None:
        return diffrax.Tsit5(), control
    adapts = isinstance(control, diffrax.AbstractAdaptiveStepSizeController)
    return _with_tolerances(method, control if adapts else usual), control


def _with_tolerances(method: diffrax.AbstractSolver, control: PyTree) -> diffrax.AbstractSolver:
    """An implicit solver takes the tolerances that it lacks from the controller.

    diffrax would see to that, but cannot through the wrappers that land on events.
    """
    if isinstance(method, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda m: m.solver, method, _with_tolerances(method.solver, control))
    if not isinstance(method, diffrax.AbstractImplicitSolver):
        return method
    unset = diffrax.Kvaerno5().root_finder.rtol
    names = [n for n in ("rtol", "atol", "norm") if getattr(method.root_finder, n) is unset]
    values = [getattr(control, name) for name in names]
    return eqx.tree_at(lambda m: [getattr(m.root_finder, n) for n in names], method, values)


def _adjoint(
    solver: Solver, control: diffrax.AbstractStepSizeController
) -> diffrax.AbstractAdjoint:
    chosen = solver.parts.adjoint
    if isinstance(chosen, diffrax.BacksolveAdjoint):
        # `Landing` runs only forwards, so the way back needs the plain controller.
        return diffrax.BacksolveAdjoint(**{"stepsize_controller": control, **chosen.kwargs})
    if chosen is not None:
        return chosen
    if solver.forward_mode:
        return diffrax.ForwardMode()
    return diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)


def _check_events(
    dynamics: Dynamics, control: diffrax.AbstractStepSizeController, backsolves: bool
) -> None:
    """Refuse or warn of a user's parts that would miss the events of a model that has some."""
    name, controller = dynamics.model.name, type(control).__name__
    if backsolves:
        raise InputError(
            f"BacksolveAdjoint would step over the events of {name} on its way back, and give "
            "wrong gradients. Leave out `adjoint`, or use RecursiveCheckpointAdjoint."
        )
    if can_land(control):
        return
    if dynamics.period is not None:
        raise InputError(
            f"{controller} cannot land on the jumps of people in {name}. Use an adaptive "
            "controller, or ConstantStepSize."
        )
    warnings.warn(
        f"{controller} does not land on the events of {name}. Put their years among its steps.",
        RuntimeWarning,
        stacklevel=2,
    )


def adaptive(
    dynamics: Dynamics, y0: Vector, times: Times, solver: Solver
) -> tuple[Path, Bool[Array, ""], Array]:
    """The state and its counts at `times`, whether they were reached, and the lowest state."""
    first = dynamics.with_counts(y0)
    field = Staged(dynamics.counting_field, dynamics.example[0], first)
    method, control = _method_and_control(dynamics, y0, solver)
    adjoint, next_event = _adjoint(solver, control), _next_event(dynamics)
    model, backsolves = dynamics.model, isinstance(adjoint, diffrax.BacksolveAdjoint)
    if next_event is not None:
        _check_events(dynamics, control, backsolves)
    if not can_land(control):
        next_event = None
    if dynamics.period is not None:
        method = _Jumping(method, dynamics.jumped, dynamics.period)
    end = jax.lax.stop_gradient(times.max()) + _PAST_THE_END
    first_step: float | None = solver.step or model.step
    if isinstance(control, diffrax.StepTo):
        end, first_step = control.ts[-1] - model.start_year, None
    order = jnp.argsort(times)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, hoisted: field(t, y, hoisted)),
        method,
        t0=0.0,
        t1=end,
        dt0=first_step,
        y0=first,
        # That adjoint differentiates only with respect to what is passed here.
        args=field.hoisted if backsolves else None,
        saveat=diffrax.SaveAt(ts=jnp.maximum(times[order], 0.0), controller_state=True),
        stepsize_controller=Landing(control, next_event, y0.size, model.start_year),
        adjoint=adjoint,
        max_steps=_MAX_IMPLICIT_STEPS if solver.stiff else MAX_STEPS,
        throw=False,
    )
    assert solution.ys is not None
    assert solution.controller_state is not None
    reached = solution.result == diffrax.RESULTS.successful
    return solution.ys[jnp.argsort(order)], reached, solution.controller_state.lowest
