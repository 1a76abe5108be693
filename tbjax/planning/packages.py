"""Packages of interventions: the one worth funding, the best for a budget, and the frontier."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.core.definition.schedules import Scenario
from tbjax.core.programme.burden import DEATHS, EPISODES
from tbjax.planning.economics import Accounts, cost_per_daly
from tbjax.planning.information import Alternative
from tbjax.planning.response import COST_PER_YEAR, Response
from tbjax.planning.search import Search
from tbjax.planning.valuation import Worth
from tbjax.projection.interventions import Intervention, interventions_in, scenario_of
from tbjax.projection.project import Projected
from tbjax.projection.scenarios import Scenarios
from tbjax.tables.statistics import summarise

_FRONTIER_DRAWS = 128  # For the gradients along the frontier. The package chosen uses all.
_FRONTIER_BUDGETS = 8
_ROUND_BUDGETS = (1, 2, 5)  # Times a power of ten.
_DECIMALS = 4  # Of a coverage that is written out.
WORTHWHILE, FOR_BUDGET, FRONTIER = "worthwhile", "budget", "frontier"


class Package(NamedTuple):
    """A mix of interventions, with what it costs and averts in each draw."""

    role: str  # WORTHWHILE, FOR_BUDGET or FRONTIER.
    budget: float  # In US$ a year; missing if there was no limit.
    strengths: np.ndarray
    interventions: list[Intervention]  # Those with any strength.
    worth: Worth
    cost_per_year: np.ndarray
    cases_averted: np.ndarray
    deaths_averted: np.ndarray

    @property
    def scenario(self) -> Scenario:
        return scenario_of("best package", self.interventions)


def levers_of(scenarios: Scenarios, to: int, left_out: Sequence[str]) -> list[Intervention]:
    """Of each kind in the scenarios, the intervention with the highest coverage, if it adds any.

    A kind is one lever, whatever its algorithm, since its algorithms reach the same people.
    """
    status_quo, levers = scenarios.status_quo, dict[str, Intervention]()
    planned = [entry for each in scenarios.written for entry in interventions_in(each)]
    for entry in sorted(planned, key=lambda entry: (-status_quo.coverage(entry), entry.start)):
        if status_quo.adds(entry) and entry.start < to + 1 and entry.kind not in left_out:
            levers.setdefault(entry.kind, entry)
    return sorted(levers.values(), key=planned.index)


def round_budgets(everything: float) -> list[float]:
    """Nothing, and the largest round sums below the cost of `everything`."""
    if not everything > 1:
        return []
    powers = range(math.floor(math.log10(everything)) + 1)
    sums = [float(first * 10**power) for power in powers for first in _ROUND_BUDGETS]
    return [0.0, *[each for each in sums if each < everything][-_FRONTIER_BUDGETS:]]


class Packages:
    """Finds packages of some `levers` in the draws of a projection."""

    def __init__(
        self,
        projected: Projected,
        accounts: Accounts,
        scenarios: Scenarios,
        levers: Sequence[Intervention],
    ) -> None:
        self.levers, self._programme = levers, scenarios.status_quo
        self._threshold = accounts.valuation.threshold.value
        self.first_year = math.floor(min(lever.start for lever in levers))
        years = int(accounts.years[-1]) + 1 - self.first_year
        rollouts = [self._programme.rollout(lever) for lever in levers]
        self.response = Response(projected, accounts, rollouts, years)
        self._accounts = accounts
        self._search = Search(self.response)

    def _in_part(self, lever: Intervention, strength: float) -> Intervention:
        if strength == 1:
            return lever
        part = self._programme.in_part(lever, strength)
        if part.coverage is None:
            return part
        return dataclasses.replace(part, coverage=round(part.coverage, _DECIMALS))

    def package(self, strengths: np.ndarray, role: str, budget: float = math.nan) -> Package:
        """The package of these strengths."""
        worth, extra = self.response.worth(strengths), self.response.extra(strengths)
        used = zip(self.levers, strengths.tolist(), strict=True)
        cases = 0.0 - self._accounts.total(extra, EPISODES).sum(axis=1)
        deaths = 0.0 - self._accounts.total(extra, DEATHS).sum(axis=1)
        interventions = [self._in_part(lever, strength) for lever, strength in used if strength]
        yearly = worth.yearly_cost.sum(axis=-1) / self.response.years
        return Package(role, budget, strengths, interventions, worth, yearly, cases, deaths)

    def worthwhile(self) -> Package:
        """The package with the greatest expected net benefit at the threshold."""
        return self.package(
            self._search.worthwhile(self._threshold, self.response.draws), WORTHWHILE
        )

    def within(self, budget: float) -> Package:
        """The package expected to avert the most DALYs for that many US$ a year."""
        return self.package(self._search.within(budget, self.response.draws), FOR_BUDGET, budget)

    def frontier(self) -> list[Package]:
        """The best package for each of some round budgets, and last, every lever in full."""
        everything = np.ones(len(self.levers))
        budgets = round_budgets(self.response.expected(everything)[COST_PER_YEAR])
        found = [
            self.package(self._search.within(budget, _FRONTIER_DRAWS), FRONTIER, budget)
            for budget in budgets
        ]
        return [*found, self.package(everything, FRONTIER)]

    def alternatives_to(self, chosen: Package) -> list[Alternative]:
        """What adding each lever in full, or dropping it, would change."""
        found = []
        for index, lever in enumerate(self.levers):
            for change, strength in (("add", 1.0), ("drop", 0.0)):
                if chosen.strengths[index] == strength:
                    continue
                strengths = chosen.strengths.copy()
                strengths[index] = strength
                other = self.response.worth(strengths)
                gained = other.dalys_averted - chosen.worth.dalys_averted
                found.append(
                    Alternative(lever.kind, change, gained, other.cost - chosen.worth.cost)
                )
        return found

    def table(self, packages: Sequence[Package]) -> pd.DataFrame:
        """The table of `packages.csv`: a row for each, with the coverage of each lever."""
        rows, status_quo = [], self._programme
        for package in packages:
            row: dict[str, str | float] = {"package": package.role, "budget": package.budget}
            for lever, strength in zip(self.levers, package.strengths, strict=True):
                row[lever.kind] = status_quo.coverage(self._in_part(lever, float(strength)))
            row["expected_cost_per_year"] = package.cost_per_year.mean()
            row["expected_dalys_averted"] = package.worth.dalys_averted.mean()
            row["expected_cost"] = package.worth.cost.mean()
            summaries = {
                "cost_per_year": summarise(package.cost_per_year),
                "dalys_averted": summarise(package.worth.dalys_averted),
                "deaths_averted": summarise(package.deaths_averted),
                "cases_averted": summarise(package.cases_averted),
                "cost_per_daly": cost_per_daly(package.worth),
            }
            for name, (median, low, high) in summaries.items():
                row |= {name: median, f"{name}_low": low, f"{name}_high": high}
            rows.append(row)
        return pd.DataFrame(rows)
