"""An intervention as a schedule of its coverage."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from tbjax.core.definition.axes import Numbers, Value
from tbjax.core.definition.schedules import Change, Entry, Scenario
from tbjax.core.definition.values import Values
from tbjax.projection.interventions import percent

NEVER = 1e4  # The year in which an intervention stops if it is not told to.
# At no strength, a rollout sits on the kink at today's coverage. Its slope is taken just above.
JUST_ABOVE = 1e-9
_ROUNDING = 1e-9


class Rollout(Change):
    """Coverage rises from `today`'s to `set`, and stays there until `stop`.

    With `people`, the coverage is that many out of each year's `pool`, and `set` is only its
    value in the first full year.
    """

    kind: str = eqx.field(default="", static=True, kw_only=True)
    stop: Entry = eqx.field(default=NEVER, kw_only=True)
    today: Entry = eqx.field(default=0.0, kw_only=True)
    people: Entry = eqx.field(default=None, kw_only=True)
    pool: Callable[[Values], Value] | None = eqx.field(default=None, static=True, kw_only=True)

    def apply(self, value: Numbers, p: Values) -> Numbers:  # type: ignore[override]
        full = self.set
        if self.people is not None and self.pool is not None:
            full = jnp.minimum(self.people / self.pool(p), 1)
        done = p.ramp(self.start, self.end) * (1 - p.ramp(self.stop, self.stop))
        coverage = self.today + self.strength * done * jnp.maximum(full - self.today, 0.0)
        return jnp.where(self.strength > 0, jnp.maximum(value, coverage), value)


def _coverage_in(rollout: Rollout, year: float) -> float:
    if year >= rollout.stop:
        return 0.0
    return rollout.set * np.interp(year, [rollout.start - _ROUNDING, rollout.end], [0, 1])


def overcovered(rollouts: Sequence[Rollout]) -> str | None:
    """A kind whose algorithms add up to more than everybody at some time, if there is one."""
    for kind in dict.fromkeys(rollout.kind for rollout in rollouts):
        own = [rollout for rollout in rollouts if rollout.kind == kind]
        # The sum is greatest when one has just become full, or is about to stop.
        for year in {r.end for r in own} | {r.stop - _ROUNDING for r in own}:
            shares: dict[str, float] = {}
            for rollout in own:
                higher = max(shares.get(rollout.parameter, 0.0), _coverage_in(rollout, year))
                shares[rollout.parameter] = higher
            if sum(shares.values()) > 1 + _ROUNDING:
                return kind
    return None


def idle_notes(scenarios: Sequence[Scenario]) -> list[str]:
    """A sentence for each intervention that asks for no more than the place has."""
    return [
        f"In {scenario.name}, a coverage of {percent(change.set)} adds nothing, since today's is "
        f"{percent(change.today)} ({change.kind})."
        for scenario in scenarios
        for change in scenario.changes
        if isinstance(change, Rollout) and change.today > 0 and change.set <= change.today
    ]
