"""diffrax's step-size controllers, made to land on a model's events."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from tbjax._errors import InputError
from tbjax.core.definition.model import Model
from tbjax.core.field.dynamics import Vector
from tbjax.core.field.events import Time, instant
from tbjax.core.solvers.solver import DiffraxParts

_KINDS = {
    "solver": (diffrax.AbstractSolver, "Dopri8()"),
    "stepsize_controller": (diffrax.AbstractStepSizeController, "PIDController(1e-8, 1e-12)"),
    "adjoint": (diffrax.AbstractAdjoint, "ForwardMode()"),
}


def check_parts(parts: DiffraxParts, method: str, model: Model, until: float | None) -> None:
    """Refuse parts that are not diffrax's, or that cannot give a run to the year `until`."""
    if method != "adaptive":
        raise InputError(
            f"The method {method!r} does not use diffrax. Leave out `method`, or else `solver`, "
            "`stepsize_controller` and `adjoint`."
        )
    for name, part in parts._asdict().items():
        kind, example = _KINDS[name]
        if part is not None and not isinstance(part, kind):
            raise InputError(f"`{name}` must be one of diffrax's, such as diffrax.{example}.")
    if isinstance(parts.adjoint, diffrax.ImplicitAdjoint):
        raise InputError(
            "ImplicitAdjoint differentiates a steady state, not a run through time. Leave it out: "
            "a model with equilibrium=True has its start differentiated in that way."
        )
    control = parts.stepsize_controller
    adapts = isinstance(control, diffrax.AbstractAdaptiveStepSizeController)
    if adapts and not estimates_error(parts.solver):
        raise InputError(
            f"{type(parts.solver).__name__} has no estimate of its error for the controller to "
            "use. Leave out `stepsize_controller`, or wrap the solver in diffrax.HalfSolver."
        )
    if isinstance(control, diffrax.StepTo) and not isinstance(control.ts, jax.core.Tracer):
        with jax.core.eval_context():
            first, last = float(control.ts[0]), float(control.ts[-1])
        if first != model.start_year or (until is not None and last < until):
            raise InputError(
                f"The times of StepTo are calendar years. They must begin at the model's start, "
                f"{model.start_year:g}, and reach the last year asked for."
            )


def estimates_error(solver: diffrax.AbstractSolver | None) -> bool:
    """Whether a solver can take adaptive steps. `None` stands for the default."""
    return solver is None or isinstance(solver, diffrax.AbstractAdaptiveSolver)


def can_land(control: diffrax.AbstractStepSizeController) -> bool:
    """Whether a controller's steps may be cut short. Others have theirs laid out in advance."""
    return isinstance(
        control, diffrax.AbstractAdaptiveStepSizeController | diffrax.ConstantStepSize
    )


def shortest_step(t: Time) -> Time:
    """A step that fails at this length is lost in the rounding of `t`, and the run is given up."""
    return 4 * jnp.finfo(t.dtype).eps * t + jnp.finfo(t.dtype).eps ** 2


class _Control(NamedTuple):
    inner: PyTree
    landing: Bool[Array, ""]  # The step being tried was cut short to end at an event.
    wanted: Time  # Its length before that.
    lowest: Array  # The fewest people that any state has held.


class Landing(diffrax.AbstractStepSizeController):
    """Another controller, with steps that end just before each event and resume just after.

    The events' times carry gradients and the steps' lengths do not. diffrax scales each step
    from the last, which after a step cut short can multiply the solver's small errors by
    billions in the gradient with respect to an event's time.
    """

    inner: diffrax.AbstractStepSizeController
    next_event: Callable[[Time], Time] | None = eqx.field(static=True)
    states: int = eqx.field(static=True)
    start_year: float = eqx.field(static=True)

    @property
    def _reads_years(self) -> bool:
        """Whether the inner controller may have times of its own, which are calendar years."""
        return not isinstance(self.inner, diffrax.PIDController | diffrax.ConstantStepSize)

    def wrap(self, direction: Any) -> "Landing":
        return self

    def _end(self, start: Time, length: Time) -> tuple[Time, Bool[Array, ""]]:
        if self.next_event is None:
            return start + length, jnp.array(False)
        stop = self.next_event(start) - instant()
        landing = start + length >= stop
        return jnp.where(landing, stop, start + length), landing

    def init(self, terms: PyTree, t0: Time, t1: Time, y0: Vector, *rest: PyTree) -> PyTree:  # type: ignore[override]
        origin = self.start_year if self._reads_years else 0.0
        end, inner = self.inner.init(terms, origin + t0, origin + t1, y0, *rest)
        wanted = jax.lax.stop_gradient(jnp.asarray(end - origin - t0))
        end, landing = self._end(t0, wanted)
        return end, _Control(inner, landing, wanted, jax.lax.stop_gradient(y0[: self.states].min()))

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Time,
        t1: Time,
        y0: Vector,
        y1: Vector,
        args: None,
        error: Vector,
        order: float,
        state: _Control,
    ) -> PyTree:
        span = jnp.zeros_like(t0), t1 - t0
        if self._reads_years:
            span = self.start_year + t0, self.start_year + t1
        span, y0, y1, error = jax.lax.stop_gradient((span, y0, y1, error))
        keep, begin, end, jumped, inner, result = self.inner.adapt_step_size(
            *span, y0, y1, args, error, order, state.inner
        )
        keep = jnp.asarray(keep)
        landed = keep & state.landing
        start = jnp.where(keep, t1, t0) + jnp.where(landed, 2 * instant(), 0.0)
        if self._reads_years:
            start += begin - jnp.where(keep, span[1], span[0])  # Across a jump of its own.
            wanted = jnp.maximum(end - self.start_year - jax.lax.stop_gradient(start), instant())
        elif isinstance(self.inner, diffrax.ConstantStepSize):
            wanted = state.wanted
        else:
            # A step that was cut short says nothing against the length that was wanted.
            wanted = jnp.maximum(end - begin, jnp.where(landed, state.wanted, 0.0))
        end, landing = self._end(start, wanted)
        lowest = jnp.where(keep, jnp.minimum(state.lowest, y1[: self.states].min()), state.lowest)
        hopeless = ~keep & ~(wanted > shortest_step(t0))
        result = diffrax.RESULTS.where(hopeless, diffrax.RESULTS.dt_min_reached, result)
        made_jump = jumped if self.next_event is None else landed | jumped
        return keep, start, end, made_jump, _Control(inner, landing, wanted, lowest), result
