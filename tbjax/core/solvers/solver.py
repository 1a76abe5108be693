"""`Solver`: the choice of a method, and everything about it that compiled code must know."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import NamedTuple

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Array

from tbjax._errors import InputError, require_between
from tbjax.core.definition.model import Model
from tbjax.core.field.structure import room_for_events, structure, warn_of_unseen_events
from tbjax.core.solvers.transformable import Mode
from tbjax.native import primitive

ROUNDING = 1e-9  # Of a step: a ratio of times this close to a whole number is that number.
# Quiet years take steps up to this many times as long, and of at most a year: active TB lasts
# about that long, and longer steps would slow it.
_LONGEST_STRIDE, _LONGEST_QUIET_STEP = 4, 1.0
USUAL_END = 2100  # The year up to which a model is checked when the years are not known.


class Scheme(enum.Enum):
    """A way of stepping through time. `docs/solvers.md` describes each."""

    EXPLICIT = enum.auto()  # Adaptive steps of Tsit5.
    IMPLICIT = enum.auto()  # Adaptive steps of Kvaerno5, for a run that is too stiff for those.
    # Fixed steps that also land on every ramp's ends and every year asked for, and are divided
    # where rates are fast. It is what a user gets from `method="fixed"`.
    DIVIDED = enum.auto()
    # Fixed steps that average ramps and slow fast states. That is cheaper, and smooth in the
    # parameters, so calibrations use it.
    SMOOTH = enum.auto()
    DISCRETE = enum.auto()  # Competing rates.
    TAU_LEAP = enum.auto()


_STEPPING = {"fixed": Scheme.SMOOTH, "discrete": Scheme.DISCRETE, "tau_leap": Scheme.TAU_LEAP}
_IN_MACHINE_CODE = (Scheme.EXPLICIT, Scheme.SMOOTH)


class DiffraxParts(NamedTuple):
    """What a user has chosen in place of the parts of the adaptive method."""

    solver: diffrax.AbstractSolver | None = None
    stepsize_controller: diffrax.AbstractStepSizeController | None = None
    adjoint: diffrax.AbstractAdjoint | None = None


class Solver(eqx.Module):
    """How to solve. Each distinct solver is compiled anew.

    Attributes:
        scheme: The way of stepping.
        tolerance: The relative tolerance of adaptive steps.
        step: The length of a fixed step, in years.
        steps: The number of such steps from the model's start to the last year.
        forward_mode: Whether derivatives will be taken in forward mode.
        native: Whether to run in machine code.
        many: Whether machine code will solve many runs side by side.
        counted: The outputs to integrate over time, for `Solution.cumulative`.
        kept: The outputs to compute, or `None` for all. Cumulative outputs are always kept.
        quiet: The years, from the start, in which `stride` fixed steps are taken as one.
        stride: See `quiet`.
        event_steps: The fixed steps that are added to land on switches in the model's code.
        events_move: Whether the times of those switches depend on parameters.
        parts: The user's own choices among diffrax's classes.
    """

    scheme: Scheme = eqx.field(default=Scheme.EXPLICIT, static=True)
    tolerance: float = eqx.field(default=1e-6, static=True)
    step: float = eqx.field(default=0.0, static=True)
    steps: int = eqx.field(default=0, static=True)
    forward_mode: bool = eqx.field(default=False, static=True)
    native: bool = eqx.field(default=False, static=True)
    many: bool = eqx.field(default=False, static=True)
    counted: tuple[str, ...] = eqx.field(default=(), static=True, converter=tuple)
    kept: tuple[str, ...] | None = eqx.field(default=None, static=True)
    quiet: float = eqx.field(default=0.0, static=True)
    stride: int = eqx.field(default=1, static=True)
    event_steps: int = eqx.field(default=0, static=True)
    events_move: bool = eqx.field(default=False, static=True)
    parts: DiffraxParts = eqx.field(default_factory=DiffraxParts)

    @classmethod
    def stepping(
        cls,
        method: str,
        model: Model,
        until: float,
        step: float | None = None,
        quiet_until: float | None = None,
    ) -> Solver:
        """A solver with fixed steps.

        Args:
            method: "fixed", "discrete" or "tau_leap". "fixed" gives the smooth scheme, from which
                `divided` makes the other.
            model: The model to be solved.
            until: The last year that will be asked for.
            step: The length of a step in years; by default the model's.
            quiet_until: For "fixed", the first year that will be asked for. Steps before it are
                longer, and machine code gives no outputs there.
        """
        step = model.step if step is None else step
        require_between(step, 1e-4, 10, "The step, in years,")
        facts = structure(model)
        if facts.period is not None and not _divides(step, facts.period):
            raise InputError(
                f"The step must divide the {facts.period:g} years between the model's jumps."
            )
        warn_of_unseen_events(model, until, step, adaptive=False)
        steps = max(1, math.ceil((until - model.start_year) / step - ROUNDING))
        solver = cls(_STEPPING[method], step=step, steps=steps)
        if method == "discrete":
            return solver
        if method == "fixed" and quiet_until is not None:
            solver = solver._quiet_until(model, quiet_until)
        return dataclasses.replace(
            solver,
            event_steps=room_for_events(model, solver.nodes),
            events_move=facts.moving_switches > 0,
        )

    def _quiet_until(self, model: Model, year: float) -> Solver:
        facts, stride = structure(model), 1
        for longer in range(2, _LONGEST_STRIDE + 1):
            length = longer * self.step
            fits = facts.period is None or _divides(length, facts.period)
            if fits and length <= _LONGEST_QUIET_STEP + ROUNDING:
                stride = longer
        length, jumps = stride * self.step, facts.plain_jumps
        # Long steps end before the first two jumps that one of them could hold together.
        short = (np.diff(jumps) < length - ROUNDING) & (jumps[1:] > model.start_year)
        end = jumps[:-1][short].min(initial=year) - model.start_year
        count = min(math.floor(end / length + ROUNDING), (self.steps - 1) // stride)
        return dataclasses.replace(self, quiet=max(count, 0) * length, stride=stride)

    @property
    def method(self) -> str:
        """The user's word for the family that the scheme belongs to."""
        if self.scheme in (Scheme.EXPLICIT, Scheme.IMPLICIT):
            return "adaptive"
        if self.scheme in (Scheme.DIVIDED, Scheme.SMOOTH):
            return "fixed"
        return self.scheme.name.lower()

    @property
    def stiff(self) -> bool:
        """Whether this is the second try, for stiff runs."""
        return self.scheme == Scheme.IMPLICIT

    @property
    def quiet_steps(self) -> int:
        """The number of long steps."""
        return round(self.quiet / (self.stride * self.step))

    @property
    def nodes(self) -> np.ndarray:
        """The years from the start at which fixed steps begin and end, but for any events."""
        first = self.quiet_steps * self.stride
        long, short = np.arange(0, first, self.stride), np.arange(first, self.steps + 1)
        return np.concatenate([long, short]) * self.step

    def counting(self, *outputs: str) -> Solver:
        """The same, but it also integrates these outputs over time."""
        return dataclasses.replace(self, counted=dict.fromkeys([*self.counted, *outputs]))  # type: ignore[arg-type]

    def keep(self, outputs: Mapping[str, Array]) -> dict[str, Array]:
        """Those of the outputs that are `kept`."""
        return {name: x for name, x in outputs.items() if self.kept is None or name in self.kept}

    def divided(self) -> Solver:
        """The same fixed steps, but divided at events and where rates are fast."""
        return dataclasses.replace(self, scheme=Scheme.DIVIDED)

    def refined(self) -> Solver:
        """The same with every fixed step half as long."""
        return dataclasses.replace(self, step=self.step / 2, steps=self.steps * 2)

    def for_mode(self, mode: Mode) -> Solver:
        """The same, with the loop that has the derivatives of this mode, unless one was chosen."""
        if self.parts.adjoint is not None or mode == Mode.REVERSE:
            return self
        if mode == Mode.FORWARD:
            return dataclasses.replace(self, forward_mode=True)
        return dataclasses.replace(self, parts=self.parts._replace(adjoint=diffrax.DirectAdjoint()))

    def for_stiff(self) -> Solver | None:
        """The solver to try on a run that this one failed on, if there is any."""
        chosen = self.parts.solver is not None or self.parts.stepsize_controller is not None
        if self.scheme != Scheme.EXPLICIT or chosen:
            return None
        return dataclasses.replace(self, scheme=Scheme.IMPLICIT, native=False)

    def native_if_supported(self, model: Model, many: bool = False) -> Solver:
        """The same in machine code, if this machine and method allow it.

        Adaptive steps then have no reverse-mode gradient, and fixed steps return no states. For
        `many` runs, it is worth compiling for longer.
        """
        if self.method == "adaptive":
            warn_of_unseen_events(model, USUAL_END, model.step, adaptive=True)
        if self.scheme not in _IN_MACHINE_CODE or not primitive.available():
            return self
        return dataclasses.replace(self, native=True, many=many)


def _divides(part: float, whole: float) -> bool:
    return whole / part > 0.5 and abs(whole / part - round(whole / part)) < ROUNDING
