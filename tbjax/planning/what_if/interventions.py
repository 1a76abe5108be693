"""What if a programme did more, or less? For a model that declares one.

One compiled program has a rollout for each kind of intervention, and starts where the data end.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from tbjax._errors import InputError
from tbjax.batch.simulate import failures
from tbjax.core.definition.schedules import Scenario
from tbjax.core.programme.burden import DEATHS, EPISODES
from tbjax.core.solvers.solver import Solver
from tbjax.planning.economics import Accounts
from tbjax.planning.packages import Packages, levers_of
from tbjax.planning.question import require_outputs
from tbjax.planning.valuation import Valuation, Worth
from tbjax.planning.what_if.parameters import Horizon, Outcome
from tbjax.projection import files
from tbjax.projection.counting import PER_100K
from tbjax.projection.draws import Draws, Future
from tbjax.projection.interventions import Intervention, interventions_in, scenario_of
from tbjax.projection.restart import from_state, restarted
from tbjax.projection.result import Projection
from tbjax.projection.rollout import Rollout
from tbjax.projection.scenarios import Scenarios
from tbjax.tables import storage

_REMEMBERED = 32  # Epidemics, so that new costs or a pinned scenario need no new runs.
_COUNTED = {"cases": EPISODES, "deaths": DEATHS}


def _course(shared: tuple[Future, Array], row: tuple[Draws, Array]) -> tuple:
    (future, strengths), (draw, state) = shared, row
    assert future.tally is not None
    solution = from_state(future, state).solve(draw, strengths)
    mid_years = solution["incidence"][1::2]
    return future.tally.of(solution, future.times)[0], mid_years, solution.status


class Interventions:
    """The epidemic and its costs under any mix of interventions, one of each kind."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon, self._programme = horizon, horizon.status_quo
        require_outputs(self._programme)
        self.first_year = math.ceil(self._programme.data_end)
        if horizon.scope.to < self.first_year:
            raise InputError(f"The data run through {self.first_year - 1}. Give a later --to.")
        levers = self._programme.levers.values()
        idle = [
            Intervention(lever.kind, self.first_year, coverage=0, algorithm=algorithm)
            for lever in levers
            for algorithm in list[str | None](lever.algorithms) or [None]
        ]
        self._idle = self._rollouts(idle)
        nothing = Scenarios.of(scenario_of("nothing", idle), self._programme)
        self._past = horizon.projected(nothing)
        future, draws = restarted(self._past, list(self._idle.values()))
        self._future = dataclasses.replace(
            future,
            times=np.arange(self.first_year, horizon.scope.to + 1.5, 0.5),
            solver=Solver(kept=("incidence",), counted=future.solver.counted),
        )
        self._rows = draws, self._past.states
        whole = self._past.projection.draws
        self._tallies = whole.sizes["tally"]
        self._baseline = whole[["incidence", "mortality", *_COUNTED, "people"]].isel(
            scenario=[0, 0]
        )
        self._people = whole["people"].sel(year=whole["tally_year"].values).values
        self._solved = functools.lru_cache(_REMEMBERED)(self._solve)
        self._accounts = functools.lru_cache(1)(functools.partial(Accounts, self._past.projection))

    def _rollouts(self, planned: Sequence[Intervention]) -> dict[str, Rollout]:
        """By the parameter that each moves."""
        rollouts = map(self._programme.rollout, planned)
        return {rollout.parameter: rollout for rollout in rollouts}

    def _solve(self, planned: tuple[Intervention, ...]) -> tuple[np.ndarray, np.ndarray]:
        """By draw and year: the tallies in people, and the incidence."""
        chosen = self._rollouts(planned)
        rollouts: Sequence[Rollout] = list((self._idle | chosen).values())
        changes = jax.tree.map(lambda leaf: np.array(leaf, float), tuple(rollouts))
        future = dataclasses.replace(self._future, changes=changes)
        strengths = np.array([name in chosen for name in self._idle], float)
        tallied, incidence, status = future.each(_course, (strengths,), self._rows)
        if status.any():
            raise InputError(f"The solver failed ({failures(status)}). Try a milder scenario.")
        return tallied * self._people[:, None] / PER_100K, incidence

    def warm_up(self) -> None:
        """Compile, so that the first slider need not wait."""
        self._solved(())

    def _planned(self, scenario: Scenario) -> list[Intervention]:
        planned = interventions_in(scenario)
        by_coverage = {each.kind for each in planned if each.people is None}
        if len(by_coverage) < len(scenario.changes):
            raise InputError(
                "Here a scenario has one intervention of each kind, with a `coverage`. Use `tbjax "
                "project` for any other."
            )
        return planned

    def outcome(self, scenario: Scenario, valuation: Valuation) -> Outcome:
        """The same as `project` gives with the horizon's options, to the solver's tolerance."""
        planned, status_quo, to = self._planned(scenario), self._programme, self._horizon.scope.to
        name = scenario.name
        description = files.checked(scenario, status_quo, self._past.future.model).description
        since = min([*(math.floor(each.start) for each in planned), to])
        acting = [each for each in planned if status_quo.adds(each) and each.start < to + 1]
        draws, years = self._baseline.copy(deep=True), np.arange(self.first_year, to + 1)
        extra = np.zeros((draws.sizes["draw"], years.size, self._tallies))
        if acting:
            begun = years >= math.floor(min(each.start for each in acting))
            (tallies, incidence), before = self._solved(tuple(acting)), self._solved(())
            extra = (tallies - before[0]) * begun[:, None]
            draws["incidence"].values[1, :, -years.size :] += (incidence - before[1]) * begun
        accounts = self._accounts(valuation)
        for quantity, measure in _COUNTED.items():
            draws[quantity].values[1, :, -years.size :] += accounts.total(extra, measure)
        meta = self._past.projection.meta
        meta["since"] = {files.BASELINE: since, name: since}
        meta["descriptions"] = {name: description}
        draws = draws.assign_coords(scenario=np.array([files.BASELINE, name], object))
        draws.attrs = storage.stamp("projection", dict(meta))
        worth = Worth.of(extra, accounts.ledger, accounts.prices)
        return Outcome(Projection(draws), worth, to + 1 - since)

    def best(self, scenario: Scenario, valuation: Valuation, budget: float) -> Scenario:
        """What a budget should buy of the scenario's interventions, up to their coverages."""
        self._planned(scenario)
        scenarios = Scenarios.of(scenario, self._programme)
        levers = levers_of(scenarios, self._horizon.scope.to, [])
        if any(self._programme.lever(lever.kind).cut for lever in levers):
            raise InputError("A cut in services cannot be part of a package. Switch it off first.")
        if not levers:
            raise InputError("Switch on the interventions to choose among, at their most.")
        packages = Packages(self._past, self._accounts(valuation), scenarios, levers)
        return scenario_of(scenario.name, packages.within(budget).interventions)
