"""`plan`: from a calibration to what a programme should pay for."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from tbjax import _progress
from tbjax._errors import InputError, require_between, require_seed
from tbjax._files import PathLike
from tbjax.core.definition.model import Model
from tbjax.core.definition.schedules import Scenario
from tbjax.infer.results.posterior import Posterior, fitted_model
from tbjax.planning import dalys, information
from tbjax.planning.default_costs import ITEMS
from tbjax.planning.economics import Accounts
from tbjax.planning.information import Input
from tbjax.planning.own_costs import as_table
from tbjax.planning.packages import Package, Packages, levers_of
from tbjax.planning.valuation import USUAL_DISCOUNT, Valuation
from tbjax.projection.draws import programme_of
from tbjax.projection.files import BASELINE, ScenarioLike, first_time, where
from tbjax.projection.interventions import KINDS, Intervention
from tbjax.projection.programme import MODEL, Programme
from tbjax.projection.project import Projected, Scenarios, projected
from tbjax.projection.result import NOT_CONVERGED, Projection

USUAL_LAST_YEAR = 2040
_LAST_YEAR = 2100  # The UN's projections of people and of death rates end there.
# What a survey could measure, beside the inputs themselves.
_OF_THE_PAST = re.compile(r"_(19|20)\d\d$")  # No study can now measure `access_2021`.
_MEASURABLE = {
    "survey_prevalence": "Confirmed TB per 100,000 adults, as a prevalence survey would find",
    "infection_risk_pct": "Children's yearly risk of infection, in per cent",
    "mortality": "Deaths from TB per 100,000 a year",
}


class Question(NamedTuple):
    """What a plan is asked, checked before any work."""

    scenarios: Scenarios
    levers: list[Intervention]
    valuation: Valuation
    to: int
    budget: float | None

    @classmethod
    def of(
        cls,
        programme: Programme,
        scenarios: ScenarioLike | Sequence[ScenarioLike],
        to: int,
        budget: float | None,
        valuation: Valuation,
    ) -> "Question":
        usual = isinstance(scenarios, list | tuple) and not scenarios
        given = [programme.usual(kind) for kind in KINDS] if usual else scenarios
        ready = Scenarios.of(given, programme, costed=True)
        if len(ready.checked) == 1:
            raise InputError(f"A plan needs a scenario beside the {BASELINE}. Give one, or none.")
        first = programme.usual_start if usual else math.ceil(programme.data_end)
        require_between(to, first, _LAST_YEAR, "The last year")
        for scenario in () if usual else ready.checked:
            starts = [first_time(change) for change in scenario.changes]
            if starts and all(start is not None and start >= to + 1 for start in starts):
                raise InputError(
                    f"{where(scenario)}: it starts after {to}, the plan's last year. Start it "
                    "sooner, or give a later last year with --to."
                )
        # Nobody can buy a vaccine yet, so it is in a package only if a user's scenario has it.
        levers = levers_of(ready, to, ["disruption", "vaccine"] if usual else ["disruption"])
        if budget is not None:
            require_between(budget, 0, 10**13, "The budget, in US$ a year,")
            if not levers:
                raise InputError("A budget needs a scenario with an intervention to spend it on.")
        return cls(ready, levers, valuation, to, budget)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What `plan` returns. Money is in US$ of 2023, and `low` and `high` are 95% intervals.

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
        >>> posterior = tbjax.load("out/vnm")  # doctest: +SKIP
        >>> tbjax.plan(posterior).economics.query("quantity == 'cost_per_daly'")  # doctest: +SKIP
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


def plan(
    posterior: Posterior,
    scenarios: ScenarioLike | Sequence[ScenarioLike] = (),
    to: int = USUAL_LAST_YEAR,
    *,
    costs: Mapping[str, float] | PathLike | None = None,
    budget: float | None = None,
    threshold: float | None = None,
    discount: float = USUAL_DISCOUNT,
    draws: int = 1000,
    seed: int = 0,
    baseline: str | None = None,
    model: Model | None = None,
    progress: bool = True,
) -> Plan:
    """Project and cost interventions, and find the best package of them.

    Args:
        posterior: A calibration of the model `national`.
        scenarios: As for `project`. By default, one for each kind of intervention. A package may
            have each of their interventions at any coverage up to the scenario's.
        to: The last year in which costs, cases and deaths are counted.
        costs: Unit costs in US$, by item, or a file like a plan's `costs.csv`. They replace the
            country's defaults.
        budget: The most to spend beyond today's programme, in US$ a year on average.
        threshold: The most that is worth paying to avert a DALY, in US$. By default, the
            country's published figure or a share of its income a head.
        discount: The discount rate of costs and DALYs, in per cent a year.
        draws: The most posterior draws to use.
        seed: For the efficacies, the costs and the future course of the trends.
        baseline: "hold" or "trend", as in `project`. By default, today's programme is held.
        model: The model that was fitted, if it was your own variant of `national`.
        progress: Whether to show progress.

    Returns:
        What each scenario costs and averts, the best package, and what is worth measuring.

    Examples:
        >>> import tbjax
        >>> posterior = tbjax.load("out/vnm")  # doctest: +SKIP
        >>> screen = tbjax.Intervention("screening", 2027, 2029, people=5_000_000)
        >>> tbjax.plan(posterior, [screen, "contacts"], budget=20e6).best  # doctest: +SKIP
    """
    require_seed(seed)
    programme = programme_of(posterior, fitted_model(posterior, model))
    if programme.model.name != MODEL:
        raise InputError(
            f"A plan needs a calibration of the model {MODEL}, and this is of "
            f"{programme.model.name}. Run `tbjax plan COUNTRY`."
        )
    valuation = Valuation.of(programme, costs, threshold, discount)
    question = Question.of(programme, scenarios, to, budget, valuation)
    return answer(posterior, question, draws, seed, baseline, progress)


def answer(
    posterior: Posterior,
    question: Question,
    draws: int,
    seed: int,
    baseline: str | None,
    progress: bool,
) -> Plan:
    """The work of `plan`, which explains the arguments."""
    scenarios, levers, valuation, to, budget = question
    future = projected(posterior, scenarios, to, None, None, draws, seed, progress, baseline)
    accounts = Accounts(future.projection, valuation)
    best, table, alternatives = Scenario("best package"), pd.DataFrame(), []
    if levers:
        with _progress.bar("Searching for the best package", 3, progress) as advance:
            packages = Packages(future, accounts, scenarios, levers)
            advance(1)
            chosen: list[Package] = [] if budget is None else [packages.within(budget)]
            chosen.append(packages.worthwhile())
            alternatives = packages.second_thoughts(chosen[-1])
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
            _inputs(future, accounts, scenarios.programme), alternatives, valuation.threshold
        ),
        question,
    )


def _inputs(future: Projected, accounts: Accounts, programme: Programme) -> Iterator[Input]:
    """Everything that differs between the draws, and that a study could pin down."""
    for (name, item), values in zip(ITEMS.items(), accounts.prices.items.T, strict=True):
        yield Input(f"cost of {name}", f"The cost in US$ of {item.unit}", values)
    for (name, part), values in zip(dalys.PARTS.items(), accounts.prices.parts.T, strict=True):
        yield Input(f"weight of {name}", f"{part.meaning}, relative to our figure", values)
    meanings = {parameter.name: parameter.meaning for parameter in future.future.model.parameters}
    for name, column in future.draws.values.items():
        if name in meanings and not _OF_THE_PAST.search(name):
            yield Input(name, meanings[name], column)  # type: ignore[arg-type]
    now = future.projection.draws.sel(scenario=BASELINE, year=programme.last_year)
    for name, meaning in _MEASURABLE.items():
        yield Input(name, meaning, now[name].values)
