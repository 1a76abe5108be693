"""`reach`: its arguments, and its answer in words and as a scenario."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from tbjax import _progress
from tbjax._errors import InputError, require_between, require_known
from tbjax._files import PathLike
from tbjax.core.definition.model import Model
from tbjax.core.definition.schedules import Scenario
from tbjax.core.field.structure import output_names
from tbjax.infer.results.posterior import Posterior, fitted_model
from tbjax.projection import files
from tbjax.projection.baseline import BASELINES, choose_baseline
from tbjax.projection.draws import prepare, status_quo_of
from tbjax.projection.end_tb import END_TB, END_TB_FROM
from tbjax.projection.interventions import scenario_of
from tbjax.projection.project import LAST_PROJECTED
from tbjax.projection.reach import search
from tbjax.projection.reach.levers import at_strength, changes_of, name_of, prices_of


@dataclasses.dataclass(frozen=True, eq=False)
class Answer:
    """What `reach` returns.

    Args:
        reached: Whether the target can be met. If not, the rest is the nearest to it.
        message: The answer in a sentence, with its baseline.
        scenario: The levers at their chosen strengths, ready for `project`.
        levers: A row for each lever: its change, `scale_up_pct` (the share of its full scale-up
            that is used, in per cent) and its `cost`.
        reduction: The fall from 2015, in per cent, that is reached with the probability asked for.
        probability: The share of draws that meet the target. It is missing if there is none.
        cost: The cost of all the levers together, in the units of `costs`.
        baseline: "hold" or "trend": what the levers are added to.

    Examples:
        >>> import tbjax
        >>> model, targets = tbjax.models.mdr_treatment(), tbjax.who.targets("VNM")
        >>> best = tbjax.fit(model, targets, progress=False)
        >>> answer = tbjax.reach(best, "faster_detection", reduction=99, progress=False)
        >>> answer.reached
        False
    """

    reached: bool
    message: str
    scenario: Scenario
    levers: pd.DataFrame
    reduction: float
    probability: float
    cost: float
    baseline: str = "trend"

    def __repr__(self) -> str:
        return f"{self.message}\n{self.levers.to_string(index=False)}"


def reach(
    posterior: Posterior,
    levers: files.ScenarioLike,
    *,
    output: str = "incidence",
    year: int = 2035,
    reduction: float | None = None,
    probability: float = 0.8,
    costs: Mapping[str, float] | PathLike | None = None,
    budget: float | None = None,
    draws: int = 1000,
    seed: int = 0,
    model: Model | None = None,
    progress: bool = True,
    baseline: str | None = None,
) -> Answer:
    """Find the least scale-up that reaches a target, or the greatest fall that a budget buys.

    Args:
        posterior: A calibration, which its model must still reproduce.
        levers: A scenario whose changes are the most that could be done, each to another
            parameter: a `Scenario`, a name or a file. Each is scaled between nothing and that.
            Interventions are levers too, each between today's coverage and its own.
        output: The output that is to fall.
        year: The year by which it is to have fallen.
        reduction: The fall wanted from 2015, in per cent. By default, End TB's milestone.
        probability: The share of draws that must meet the target.
        costs: What each lever costs in full, by parameter or by an intervention's kind, or a
            table of `parameter,cost`. A part of a lever costs that part. By default, each costs 1.
        budget: The most to spend, in the units of `costs`.
        draws: The most draws to use.
        seed: For the future course of the trends.
        model: The model that was fitted. It is needed only for a stored result of your own model.
        progress: Whether to show progress.
        baseline: "hold" or "trend", as in `project`. By default, the model's.

    Returns:
        The strength of each lever, and a scenario of them. `project` confirms it, given the same
        `draws`, `seed` and `baseline`.

    Examples:
        >>> import tbjax
        >>> model, targets = tbjax.models.mdr_treatment(), tbjax.who.targets("VNM")
        >>> best = tbjax.fit(model, targets, progress=False)
        >>> most = tbjax.Scenario("most", [tbjax.Change("transmission_rate", 2027, multiply=0.1)])
        >>> answer = tbjax.reach(best, most, reduction=50, progress=False)
        >>> answer.reached, round(answer.reduction)
        (True, 50)
    """
    model = fitted_model(posterior, model)
    baseline = choose_baseline(baseline, model)
    status_quo = status_quo_of(posterior, model)
    written = files.read(levers, status_quo)
    model = files.model_for([written], status_quo)
    levers, changes = files.checked(written, status_quo, model), changes_of(written)
    require_known(output, output_names(model), "output")
    require_between(year, END_TB_FROM + 1, LAST_PROJECTED, "The year")
    require_between(probability, 0.01, 0.999, "The probability")
    prices = prices_of(costs, [name_of(change) for change in changes])
    if budget is not None:
        require_between(budget, 0, math.inf, "The budget")
        if costs is None:
            raise InputError("A budget needs the levers' costs.")
    elif reduction is None:
        reduction = _milestone(output, year)
    wanted = math.inf if reduction is None else _log_ratio(reduction)

    times = END_TB_FROM + 0.5, year + 0.5
    with _progress.bar("Searching", 2, progress) as advance:
        future, rows = prepare(posterior, model, [levers], times, draws, seed, baseline)
        goal = search.Goal(future, rows, output, times, probability)
        advance(1)
        if budget is None:
            strengths = search.cheapest_enough(goal, prices, wanted)
        else:
            strengths = search.best_for_budget(goal, prices, budget)
        advance(1)

    achieved, reached = -100 * math.expm1(goal.exact(strengths)), goal.exact(strengths) <= wanted
    sure = f"with probability {probability:g}"
    if posterior.summary["draws"] == 1:
        sure = "in the best fit, which can be far from the posterior's answer"
    elif rows.size == 1:
        sure = "in one draw, which says nothing of uncertainty"
    message = (
        f"{_subject(reached, reduction, budget, strengths)} lowers {output} by at least "
        f"{achieved:.1f}% from {END_TB_FROM} to {year}, {sure}. The baseline is {baseline!r}, "
        f"{BASELINES[baseline]}."
    )
    if not posterior.converged:
        message = f"Do not use these numbers: the calibration did not converge. {message}"
    chosen = [
        at_strength(*pair, status_quo) for pair in zip(changes, strengths.tolist(), strict=True)
    ]
    table = pd.DataFrame([dataclasses.asdict(change) for change in chosen]).astype({"end": float})
    table = table.assign(scale_up_pct=100 * strengths, cost=prices * strengths)
    chance = math.nan if reduction is None else float(np.mean(goal.ratios(strengths) <= wanted))
    scenario = scenario_of(f"{levers.name}, as needed"[: files.LONGEST_NAME], chosen, message)
    cost = float(prices @ strengths)
    return Answer(reached, message, scenario, table, achieved, chance, cost, baseline)


def _milestone(output: str, year: int) -> float:
    if year not in END_TB.get(output, {}):
        raise InputError(
            f"End TB has no milestone for {output} in {year}. Give the reduction wanted, in per "
            "cent."
        )
    return END_TB[output][year]


def _log_ratio(reduction: float) -> float:
    if 0 < reduction < 1 or not -1000 <= reduction < 100:
        raise InputError(
            f"The reduction is {reduction:g}. It is in per cent and below 100: for a half, write "
            "50."
        )
    return math.log1p(-reduction / 100)


def _subject(
    reached: bool, reduction: float | None, budget: float | None, strengths: np.ndarray
) -> str:
    """The opening of the answer's sentence."""
    if not reached:
        means = "these levers" if budget is None else "this budget"
        return f"A fall of {reduction:g}% is out of reach of {means}. The nearest"
    if budget is not None:
        return "The best use of the budget"
    if strengths.any():
        return "The least scale-up that is enough"
    return "No scale-up is needed: the baseline"
