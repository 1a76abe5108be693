"""From a calibration to what a programme should pay for."""

import dataclasses
import re
from collections.abc import Iterator

import pandas as pd

from tbjax import _progress
from tbjax.core.definition.schedules import Scenario
from tbjax.infer.results.posterior import Posterior
from tbjax.planning import dalys, information
from tbjax.planning.economics import Accounts
from tbjax.planning.information import Input
from tbjax.planning.packages import Package, Packages
from tbjax.planning.prices import as_table
from tbjax.planning.question import Question
from tbjax.projection.files import BASELINE
from tbjax.projection.project import Projected, Scope, projected
from tbjax.projection.result import NOT_CONVERGED, Projection
from tbjax.projection.status_quo import StatusQuo

_OF_THE_PAST = re.compile(r"_(19|20)\d\d$")  # No study can now measure `access_2021`.


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What `plan` returns. Money is in US$, and `low` and `high` are 95% intervals.

    Args:
        projection: The scenarios' epidemics, with the cases and deaths that each averts.
        economics: `scenario, quantity, median, low, high`. The quantities include `cost`,
            `dalys_averted` and `cost_per_daly`.
        resources: The people screened, tested and treated and the cost, by scenario and year.
        costs: The unit costs that were used, with their sources.
        best: The package to fund, ready for `project`: the best for the budget, or without one,
            all that is worth its cost at the threshold.
        packages: That package, and the frontier of the best ones for other budgets.
        information: The uncertain inputs that could change the choice, the most valuable first.
        question: What was asked, with the defaults filled in.

    Examples:
        >>> import tbjax
        >>> model = tbjax.find_model("examples/programme.py:model")
        >>> best = tbjax.fit(model, tbjax.who.targets("VNM"), progress=False)
        >>> result = tbjax.plan(best, progress=False)
        >>> isinstance(result, tbjax.Plan), list(result.economics)
        (True, ['scenario', 'quantity', 'median', 'low', 'high'])
    """

    projection: Projection
    economics: pd.DataFrame
    resources: pd.DataFrame
    costs: pd.DataFrame
    best: Scenario
    packages: pd.DataFrame
    information: pd.DataFrame
    question: Question

    @property
    def converged(self) -> bool:
        """Whether the calibration converged. If not, these numbers must not be used."""
        return self.projection.converged

    def __repr__(self) -> str:
        medians = self.economics.pivot_table(
            "median", "scenario", "quantity", sort=False, dropna=False
        )
        shown = medians[["cost", "dalys_averted", "cost_per_daly"]]
        lines = [] if self.converged else [NOT_CONVERGED]
        lines += [
            self.question.valuation.in_words(),
            shown.to_string(float_format="{:,.0f}".format),
        ]
        return "\n".join(lines)


def answer(
    posterior: Posterior,
    question: Question,
    draws: int,
    seed: int,
    baseline: str | None,
    progress: bool,
) -> Plan:
    """The work of `plan`, which explains the arguments."""
    scenarios, levers, valuation = question.scenarios, question.levers, question.valuation
    scope = Scope(question.to, None, question.population, draws, seed, baseline, progress)
    future = projected(posterior, scenarios, scope)
    accounts = Accounts(future.projection, valuation)
    best, table, alternatives = Scenario("best package"), pd.DataFrame(), []
    if levers:
        with _progress.bar("Searching for the best package", 3, progress) as advance:
            packages = Packages(future, accounts, scenarios, levers)
            advance(1)
            chosen: list[Package] = []
            if question.budget is not None:
                chosen.append(packages.within(question.budget))
            chosen.append(packages.worthwhile())
            alternatives = packages.alternatives_to(chosen[-1])
            advance(1)
            best, table = chosen[0].scenario, packages.table([*chosen, *packages.frontier()])
            advance(1)
    return Plan(
        future.projection,
        accounts.economics(),
        accounts.resources(),
        as_table(valuation.costs),
        best,
        table,
        information.worth_knowing(
            _inputs(future, accounts, scenarios.status_quo), alternatives, valuation.threshold
        ),
        question,
    )


def _inputs(future: Projected, accounts: Accounts, status_quo: StatusQuo) -> Iterator[Input]:
    """Everything that differs between the draws, and that a study could pin down."""
    for price, values in zip(accounts.valuation.costs, accounts.prices.items.T, strict=True):
        yield Input(f"cost of {price.item}", f"The cost in US$ of {price.unit}", values)
    for (name, part), values in zip(dalys.PARTS.items(), accounts.prices.parts.T, strict=True):
        yield Input(f"weight of {name}", f"{part.meaning}, relative to our figure", values)
    meanings = {parameter.name: parameter.meaning for parameter in future.future.model.parameters}
    for name, column in future.draws.values.items():
        if name in meanings and not _OF_THE_PAST.search(name):
            yield Input(name, meanings[name] or name, column)  # type: ignore[arg-type]
    now = future.projection.draws.sel(scenario=BASELINE, year=status_quo.last_year)
    for name, meaning in status_quo.programme.measurable.items():
        yield Input(name, meaning, now[name].values)
