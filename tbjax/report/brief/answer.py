"""The opening of the brief, in sentences. The terminal prints the same."""

import math

import pandas as pd

from tbjax.analysis import plausibility
from tbjax.infer.results.posterior import Posterior, is_reliable
from tbjax.planning import dalys
from tbjax.planning.packages import FOR_BUDGET, WORTHWHILE
from tbjax.planning.plan import Plan
from tbjax.projection.counting import people_for_one
from tbjax.projection.end_tb import END_TB_FROM
from tbjax.projection.files import BASELINE
from tbjax.projection.interventions import percent
from tbjax.projection.notes import burden_notes
from tbjax.report.brief import rounding
from tbjax.report.brief.options import Option, price_of_daly
from tbjax.report.brief.rounding import cost, count, estimate, listed, money, negated, so_many
from tbjax.report.page import Point
from tbjax.tables.money import ASSUMED, FAR, NEAR
from tbjax.tables.statistics import Summary, summarise

NOT_CONVERGED = (
    "Do not use these numbers: the fit of the model to the data did not converge. The annex on "
    "the model says why."
)
_LEVEL = 0.03  # A change smaller than this is called none.
_LEAST_RISE = 1e-4  # In coverage. Less than this is what the search leaves of nothing.
_SAFE_CHANCE = 80  # Per cent.
_WELL_SPENT = 0.8  # Of a budget.
_LARGE_SHARE = 0.5  # Of the programme's spending.


def lower(title: str) -> str:
    """A title inside a sentence. Its first letter changes, unless it opens as BCG does."""
    if title[:2].isupper() and title[:2].isalpha():
        return title
    return title[0].lower() + title[1:]


def lever_in_words(kind: str, plan: Plan) -> str:
    """A lever's title, for inside a sentence."""
    return lower(plan.question.scenarios.status_quo.lever(kind).title)


def summary_of(package: pd.Series, name: str) -> Summary:
    return Summary(package[name], package[f"{name}_low"], package[f"{name}_high"])


def _contents(package: pd.Series, plan: Plan) -> list[str]:
    """The interventions in a row of the plan's packages, each with its coverage."""
    today = plan.question.scenarios.status_quo.today
    return [
        f"{lever_in_words(lever.kind, plan)} at {percent(package[lever.kind])}"
        for lever in plan.question.levers
        if package[lever.kind] > today(lever.kind) + _LEAST_RISE
    ]


def _effect(package: pd.Series, to: int) -> str:
    """The cost is the mean, which is what a budget must meet."""
    cost = summary_of(package, "cost_per_year")._replace(median=package["expected_cost_per_year"])
    verb, size = ("save", negated(cost)) if cost.median < 0 else ("cost an extra", cost)
    price = estimate(size, lambda value: f"{money(value)} a year")
    deaths, cases = (so_many(summary_of(package, f"{n}_averted"), n) for n in ("deaths", "cases"))
    return f"That is expected to {verb} {price}, and to avert {deaths} and {cases} by {to}."


def _overspent(plan: Plan) -> str:
    """A sentence, if a budget goes well beyond what is worth its cost."""
    packages = plan.packages.set_index("package").loc[[FOR_BUDGET, WORTHWHILE]]
    (spent, enough), (all_health, health) = (
        packages[name] for name in ("expected_cost_per_year", "dalys_averted")
    )
    if not max(enough, 0) < _WELL_SPENT * spent or not all_health > 0:
        return ""
    price = money(plan.question.valuation.threshold.value)
    if not health > 0:
        return f" If a year of healthy life is worth {price}, none of that is worth its cost."
    smaller = f"{money(enough)} a year" if enough > 0 else "a package that costs nothing extra"
    return (
        f" If a year of healthy life is worth {price}, not all of that is worth its cost: "
        f"{smaller} gives "
        f"{min(health / all_health, 0.99):.0%} of the gain in health."
    )


def headline(plan: Plan) -> str:
    """What to fund, in a few sentences."""
    question = plan.question
    if plan.packages.empty:
        return "None of these scenarios adds a service that could be funded. Their effects follow."
    package = plan.packages.iloc[0]
    contents = listed(_contents(package, plan))
    if package["package"] == FOR_BUDGET:
        opening = f"With an extra {money(package['budget'])} a year"
        if not contents:
            return f"{opening}, none of the options studied can be afforded."
        effect = _effect(package, question.to)
        if package["expected_cost_per_year"] < _WELL_SPENT * package["budget"]:
            effect += " The options studied cannot use the rest of the budget."
        return f"{opening}, the most health comes from {contents}. {effect}{_overspent(plan)}"
    opening = f"If a year of healthy life is worth {money(question.valuation.threshold.value)}"
    if not contents:
        return (
            f"{opening}, none of the options that could be bought is expected to be worth its cost."
        )
    return f"{opening}, the package to fund is {contents}. {_effect(package, question.to)}"


def _now(plan: Plan, posterior: Posterior) -> Point:
    year = plan.question.scenarios.status_quo.last_year
    now = plan.projection.draws.sel(scenario=BASELINE, year=year)
    cases, deaths = (summarise(now[name].values) for name in ("cases", "deaths"))
    text = (
        f"In {year}, by this model, {so_many(cases, 'people fell ill with TB')} and "
        f"{so_many(deaths, 'died of it')}."
    )
    targets = pd.DataFrame(plan.projection.meta["targets"])
    rates = targets[targets["year"] == year].groupby("output")["value"].mean()

    def fitted(output: str) -> str:
        each = people_for_one(plan.question.scenarios.model, output, now["people"].values)
        return count(rates[output] * float(each))

    if "incidence" in rates and "mortality" in rates:
        text += f" It was fitted to estimates of {fitted('incidence')} and {fitted('mortality')}."
    if "notifications" in rates and posterior.targets.iso3:
        text += f" The programme reported {fitted('notifications')} patients."
    return Point("TB now.", text)


def _heading(plan: Plan, posterior: Posterior) -> Point:
    to, projection = plan.question.to, plan.projection
    year = plan.question.scenarios.status_quo.last_year
    if plausibility.years_without_cases(posterior):  # The last year's own figure is mostly chance.
        year += 1
    baseline = projection.draws.sel(scenario=BASELINE)
    incidence = baseline["incidence"]
    change = summarise((incidence.sel(year=to) / incidence.sel(year=year) - 1).values)
    moves = f"{'falls' if change.median < 0 else 'rises'} by {abs(change.median):.0%}"
    if abs(change.median) < _LEVEL:
        moves = "is about the same"
    text = "If today's programme is kept" if projection.baseline == "hold" else "If trends go on"
    text += f", the rate of new TB {moves} from {year} to {to}"
    if not math.isnan(change.low):
        low, high = (f"a {'fall' if x < 0 else 'rise'} of {abs(x):.0%}" for x in change[1:])
        text += f" (anything from {low} to {high})"
    first = min(since for name, since in projection.meta["since"].items() if name != BASELINE)
    deaths = summarise(baseline["deaths"].sel(year=slice(first, None)).sum("year").values)
    text += f". From {first} to {to}, {so_many(deaths, 'people would die of TB')}."
    goals = projection.end_tb.query("scenario == @BASELINE and indicator == 'incidence'")
    goals = goals[goals["year"] > first].dropna(subset="probability")
    if len(goals):
        goal = goals.iloc[-1]
        text += (
            f" The chance of meeting the End TB goal, a fall of {goal['milestone_pct']}% from "
            f"{END_TB_FROM} to {goal['year']}, is {rounding.chance(100 * goal['probability'])}."
        )
    return Point("Where it is heading.", text)


def _one_option(option: Option) -> str:
    if option.dalys.median == 0:
        return f"{option.title}: adds nothing to today's programme."
    text = f"{option.title}{option.scale}: averts {count(option.deaths.median)} deaths"
    if not option.priced:
        return f"{text}. What a year of healthy life would cost is not known."
    if option.cost_per_year.median < 0:
        text += f" and {cost(option.cost_per_year).text} a year"
    else:
        price = price_of_daly(option.cost_per_daly).text
        text += f" for {cost(option.cost_per_year).text} a year, or {price} a DALY"
    return text + (f". It is {option.unavailable}." if option.unavailable else ".")


def _choices(plan: Plan, options: list[Option]) -> list[Point]:
    threshold, to = money(plan.question.valuation.threshold.value), plan.question.to
    helpful = [_one_option(option) for option in options if not option.harms]
    text = (
        f"Each is taken alone, to {to}, and the best value is first. A DALY is a year of healthy "
        f"life lost, and we take one to be worth {threshold}."
    )
    points = [Point("The options.", text, helpful)] if helpful else []
    if plan.question.budget is not None:
        worthwhile = plan.packages.set_index("package").loc[WORTHWHILE]
        contents = listed(_contents(worthwhile, plan))
        text = f"At {threshold} a DALY, none of the options is expected to be worth its cost."
        if contents:
            text = f"At {threshold} a DALY, the package to fund is {contents}. "
            text += _effect(worthwhile, to)
        points.append(Point("Whatever the budget.", text))
    return points


def _donors(posterior: Posterior) -> str:
    table = posterior.targets.evidence.get("finance")
    if table is None or not (table["funding"] > 0).any():
        return ""
    latest = table[table["funding"] > 0].sort_values("year").iloc[-1]
    share = latest[["global_fund", "usaid", "other_grants"]].sum() / latest["funding"]
    if not 0.005 <= share <= 1:
        return ""
    return (
        f" Donors gave {share:.0%} of the TB funding reported for {latest['year']:.0f}. How much "
        "care would go with their money is for you to judge."
    )


def _harm(option: Option, plan: Plan, posterior: Posterior) -> Point:
    deaths, cases = (
        so_many(negated(option.deaths), "deaths"),
        so_many(negated(option.cases), "cases"),
    )
    text = f"{option.description} That adds {deaths} and {cases} by {plan.question.to}."
    donors = _donors(posterior) if option.is_cut else ""
    return Point(f"{option.title}.", text + donors)


def doubts(posterior: Posterior) -> list[str]:
    """What is wrong with the fit, or thin in its evidence."""
    found = plausibility.doubts(posterior, in_words=True)
    summary = posterior.summary
    if not is_reliable(posterior):
        found.append(
            "This is a quick fit, and it failed its own check: its figures, ranges and chances are "
            "unreliable, and so is its choice of package. For advice, have the plan made again "
            "without --method fit."
        )
    elif summary["method"] == "fit":
        found.append(
            "This is a quick fit, whose ranges and chances are rough. For advice, have the plan "
            "made again without --method fit."
        )
    if summary["embedded_data"]:
        found.append(
            "The model saw only a few built-in figures. For advice, download WHO's full data "
            "(tbjax data download) and make the plan again."
        )
    return found


def _package_name(plan: Plan) -> str:
    """With a budget, the brief has two packages."""
    return "the package" if plan.question.budget is None else "the package for your budget"


def _close_calls(plan: Plan, options: list[Option]) -> list[str]:
    """The parts of the recommended package that may well not be worth their cost."""
    if plan.packages.empty:
        return []
    package, today = plan.packages.iloc[0], plan.question.scenarios.status_quo.today
    levers = [lever.kind for lever in plan.question.levers]
    funded = [[kind] for kind in levers if package[kind] > today(kind) + _LEAST_RISE]
    return [
        f"{option.title} is in {_package_name(plan)}, but taken alone, the chance that it is worth "
        f"its cost is {rounding.chance(option.chance)}."
        for option in options
        if [lever.kind for lever in option.levers] in funded and option.chance < _SAFE_CHANCE
    ]


def _beside_spending(plan: Plan, posterior: Posterior) -> list[str]:
    """The package's cost against what the programme spends, if it is a large part of that."""
    table = posterior.targets.evidence.get("finance")
    if table is None or plan.packages.empty or not (table["spending"] > 0).any():
        return []
    latest = table[table["spending"] > 0].sort_values("year").iloc[-1]
    share = plan.packages["expected_cost_per_year"].iloc[0] / latest["spending"]
    if share < _LARGE_SHARE:
        return []
    return [
        f"{_package_name(plan).capitalize()} would add {share:.0%} to the "
        f"{money(latest['spending'])} that the TB programme reported spending in "
        f"{latest['year']:.0f}. Some of it may fall on other budgets. For a smaller package, see "
        "the best use of a budget."
    ]


def _trust(plan: Plan, posterior: Posterior, options: list[Option]) -> Point:
    text = (
        "These are a model's estimates. The ranges in brackets are 95% intervals, which allow for "
        "doubt about the epidemic, each option's effect and its cost, but not for the model being "
        "wrong."
    )
    if not plausibility.doubts(posterior):
        benchmarks = "" if plausibility.checks(posterior) is None else " and the usual benchmarks"
        text += f" The model meets its data{benchmarks}."
    bullets = doubts(posterior)
    status_quo = plan.question.scenarios.status_quo
    bullets += burden_notes(plan.projection.draws, status_quo.programme)
    if not dalys.has_life_table(posterior.targets):
        bullets.append(dalys.stand_in_note())
    bullets += [
        f"Today's coverage of {lever_in_words(lever.kind, plan)} is not reported, and is taken as "
        f"{percent(status_quo.today(lever.kind))}. If it is higher, there is less to gain."
        for lever in plan.question.levers
        if status_quo.is_unreported(lever.kind)
    ]
    bullets += _close_calls(plan, options) + _beside_spending(plan, posterior)
    borrowed = int(plan.costs["carried"].isin([NEAR, FAR, ASSUMED]).sum())
    if borrowed:
        share = "All" if borrowed == len(plan.costs) else f"{borrowed} of the"
        bullets.append(
            f"{share} {len(plan.costs)} unit costs are assumed, or come from another "
            "country. Put your own in costs.csv before you set a budget."
        )
    if plan.question.valuation.threshold.stand_in:
        bullets.append("The worth of a DALY is a rough guide, and no policy of this country's.")
    return Point("How far to trust this.", text, bullets)


def verdict(plan: Plan, posterior: Posterior) -> tuple[str, str]:
    """The sentences at the very top, and their tone."""
    if not plan.converged:
        return NOT_CONVERGED, "bad"
    words = headline(plan)
    if plan.question.nominal:
        words += " Every figure is for 100,000 people: for the place's own, give its --population."
    if not is_reliable(posterior):
        return f"{words} These figures are unreliable, for the reasons below.", "caution"
    if doubts(posterior):
        return f"{words} Use this with care, for the reasons below.", "caution"
    return words, "good"


def points(plan: Plan, posterior: Posterior, options: list[Option]) -> list[Point]:
    """The answer, as paragraphs."""
    return [
        _now(plan, posterior),
        _heading(plan, posterior),
        *_choices(plan, options),
        *(_harm(option, plan, posterior) for option in options if option.harms),
        _trust(plan, posterior, options),
    ]
