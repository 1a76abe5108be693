"""What if some parameters changed? For a calibration of any model."""

import dataclasses
from typing import NamedTuple

from tbjax.core.definition.schedules import Scenario
from tbjax.infer.results.posterior import Posterior
from tbjax.planning.valuation import Worth
from tbjax.projection.project import Projected, Scope, projected
from tbjax.projection.result import Projection
from tbjax.projection.scenarios import Scenarios
from tbjax.projection.status_quo import StatusQuo


class Outcome(NamedTuple):
    """A projection whose last scenario is the one asked about; and its worth, if it is costed."""

    projection: Projection
    worth: Worth | None = None
    years: int = 0  # Those over which its cost is averaged.


@dataclasses.dataclass(frozen=True, eq=False)
class Horizon:
    """A calibration, and the options of `project` that all its scenarios share."""

    posterior: Posterior
    status_quo: StatusQuo
    scope: Scope

    def projected(self, scenarios: Scenarios) -> Projected:
        return projected(self.posterior, scenarios, self.scope)

    def outcome(self, scenario: Scenario) -> Outcome:
        """Each new set of parameters is compiled. Their values and dates are then quick."""
        given = [scenario] if scenario.changes else []
        return Outcome(self.projected(Scenarios.of(given, self.status_quo)).projection)
