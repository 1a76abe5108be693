"""A plan for Viet Nam from a quick fit. All share its shapes, so that little is compiled."""

import contextlib
import dataclasses
import io
import itertools
import re
import shutil
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Change, Scenario
from tbjax.cli import main
from tbjax.infer.results.posterior import fitted_model
from tbjax.jobs import calibration
from tbjax.jobs.planning import plan, valuation_for
from tbjax.planning.economics import Accounts
from tbjax.planning.packages import Packages
from tbjax.planning.question import Question
from tbjax.projection import files
from tbjax.projection.draws import memberships, status_quo_of
from tbjax.projection.interventions import Intervention
from tbjax.projection.paired import paired_runs
from tbjax.projection.project import Scope, projected
from tbjax.projection.scenarios import Scenarios
from tbjax.report.brief import rounding
from tbjax.report.brief.answer import headline
from tbjax.report.brief.sections import _further, brief
from tbjax.studies import national as study_of_national
from tbjax.studies.comparison import Study
from tests.report.test_pages import NASTY, opened

TO, BUDGET = 2033, 20e6
KINDS = [
    *("screening", "contacts", "hiv_prevention", "molecular_testing", "short_regimen"),
    *("nutrition", "vaccine", "disruption"),
]
PLAN = ["plan", "VNM", "--method", "fit", "--draws", "64", "--to", str(TO)]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, out, err = tmp_path_factory.mktemp("plan"), io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main([*PLAN, "--budget", str(BUDGET), "--out", str(folder)])
    assert stop.value.code == 0, err.getvalue()
    posterior = tbjax.load(folder)
    status_quo = status_quo_of(posterior, fitted_model(posterior))
    return SimpleNamespace(
        folder=folder, out=out.getvalue(), posterior=posterior, status_quo=status_quo
    )


def table(folder, name):
    return pd.read_csv(folder / name).drop(columns="warning").set_index(["scenario", "quantity"])


def valued(made, scenarios):
    future = tbjax.project(made.posterior, scenarios, TO, progress=False)
    return future, Accounts(future, valuation_for(made.status_quo)).worth


def test_each_kind_helps_and_a_disruption_kills(made):
    economics, impact = table(made.folder, "economics.csv"), table(made.folder, "impact.csv")
    assert list(economics) == ["median", "low", "high"]
    assert list(economics.index.unique("scenario")) == list(KINDS)
    for kind in KINDS:
        for row in economics.loc[kind, "dalys_averted"], impact.loc[kind, "deaths_averted"]:
            assert row["high"] < 0 if kind == "disruption" else row["low"] > 0
    assert economics.loc[("screening", "cost"), "low"] > 0


def test_a_quick_fit_that_fails_its_check_says_so_in_every_table_and_plot(made):
    assert made.posterior.summary["reliable"] is False
    for file in made.folder.glob("*.csv"):
        if file.name != "costs.csv":  # An input, which owes nothing to the fit.
            assert set(pd.read_csv(file)["warning"]) == {"unreliable quick fit"}, file.name
    assert "unreliable" in made.out
    future = tbjax.load(made.folder / "projection.nc")
    assert "unreliable" in tbjax.plot.fan(future).get_suptitle()


def test_no_coverage_changes_exactly_nothing_and_more_never_averts_less(made):
    usual = [made.status_quo.usual(kind) for kind in KINDS]
    future, worth = valued(made, [dataclasses.replace(each, coverage=0) for each in usual])
    assert not future.impact[["median", "low", "high"]].any(axis=None)
    assert not any(np.any([each.cost, each.dalys_averted]) for each in worth.values())
    _, half = valued(made, [made.status_quo.in_part(each, 0.5) for each in usual])
    _, full = valued(made, usual)
    for kind in KINDS:
        assert (full[kind].dalys_averted / half[kind].dalys_averted > 1.2).all()


def test_a_past_that_is_solved_once_gives_what_whole_runs_give(made):
    usual = Scenarios.of([made.status_quo.usual(kind) for kind in KINDS], made.status_quo)
    _, future, draws, _ = projected(made.posterior, usual, Scope(TO, draws=8))
    assert 2025 < future.branch < TO
    members = memberships(usual.checked)
    paired = paired_runs(future, draws, members, progress=False)
    for scenario, strengths in enumerate(members):
        ours = jax.tree.map(lambda values, scenario=scenario: values[scenario], paired)
        whole = future.runs(draws, strengths)
        jax.tree.map(lambda a, b: assert_allclose(a, b, 2e-4, 1e-6 * np.abs(b).max()), ours, whole)


def test_the_tallies_are_the_projections_people(made):
    draws = tbjax.load(made.folder / "projection.nc").draws.sel(scenario="screening")
    tallies, table = draws["tallies"].sel(tally_year=2030), made.posterior.targets.evidence
    deaths = tallies.sel(tally=tallies["tally"].str.startswith("mortality_age")).sum("tally")
    assert_allclose(deaths, draws["deaths"].sel(year=2030))
    people = table["population"].set_index("year").loc[2030]
    adults = people.drop(["age_0", "age_5", "age_10"]).sum()
    assert_allclose(tallies.sel(tally="people_screened"), 0.2 * adults, rtol=0.01)


def test_the_best_package_is_confirmed_by_a_projection(made):
    best = files.read(made.folder / "best-package.toml", made.status_quo)
    chosen = {entry.kind: entry for entry in best.changes}
    none = {kind: dataclasses.replace(made.status_quo.usual(kind), coverage=0) for kind in KINDS}
    _, together = valued(made, Scenario("best", list((none | chosen).values())))
    row, worth = pd.read_csv(made.folder / "packages.csv").iloc[0], together["best"]
    assert 0.99 * BUDGET < row["expected_cost_per_year"] <= BUDGET
    assert_allclose(worth.dalys_averted.mean(), row["expected_dalys_averted"], rtol=2e-3)
    assert_allclose(worth.yearly_cost.mean(), row["expected_cost_per_year"], rtol=5e-3)


@pytest.fixture(scope="module")
def packages(made):
    question = Question.of(made.status_quo, [], TO, None, valuation_for(made.status_quo))
    future = projected(made.posterior, question.scenarios, Scope(TO, draws=64))
    accounts = Accounts(future.projection, question.valuation)
    return Packages(future, accounts, question.scenarios, question.levers)


def test_a_death_that_two_would_avert_counts_once(packages):
    """Screening and rapid tests find the same people. Contact tracing gains from both."""
    screening, tests = np.eye(packages.response.size)[[0, 3]]
    mixes = screening, 4 * screening, 2 * screening + tests, 2 * screening, tests
    some, more, both, *apart = (packages.package(mix, "").deaths_averted for mix in mixes)
    assert (more < 4 * some).all()
    assert both.mean() < sum(apart).mean()


def test_the_gradient_is_that_of_finite_differences(packages):
    response = packages.response
    at, steps = np.full(response.size, 0.4), 0.05 * np.eye(response.size)
    differences = [(response.expected(at + h) - response.expected(at - h)) / 0.1 for h in steps]
    # The gradient takes each weight's mean, which 64 draws match only to a few per cent.
    assert_allclose(response.slopes(at, 64)[0], np.array(differences)[:, 0], rtol=0.05)


def test_the_best_package_beats_every_point_of_a_grid_at_its_budget(packages):
    response = packages.response
    levels = [[0, 0.03, 0.3], *[[0, 1]] * (response.size - 1)]
    grid = np.array([response.expected(np.array(point)) for point in itertools.product(*levels)])
    for budget in 2e6, 8e6, BUDGET, 60e6:
        best = packages.within(budget)
        assert best.cost_per_year.mean() <= budget
        assert best.worth.dalys_averted.mean() >= grid[grid[:, 2] <= budget, 0].max()


def test_the_frontier_rises_ever_more_slowly(made):
    rows = pd.read_csv(made.folder / "packages.csv").query("package == 'frontier'")
    slopes = np.diff(rows["expected_dalys_averted"]) / np.diff(rows["expected_cost_per_year"])
    assert (slopes > 0).all()
    assert (slopes[1:] < 1.02 * slopes[:-1]).all()


def test_each_step_of_the_frontier_is_priced_against_the_one_before():
    frontier = pd.DataFrame(
        {"expected_cost": [-5, 995, 9995, 9999], "expected_dalys_averted": [10, 20, 23, 23]}
    )
    prices = [" ".join(price.split()) for price in _further(frontier)]
    assert prices == ["saves money", "US$ 100", "US$ 3,000", "none"]


def test_the_page_opens_with_the_answer_and_rounds_as_the_terminal_does(made, browser, tmp_path):
    tab = opened(browser, (made.folder / "report.html").read_text("utf-8"), tmp_path / "brief.html")
    assert "the most health comes from" in tab.inner_text("h1 + p")
    assert "quick fit" in tab.inner_text("section:first-of-type")
    assert tab.locator("nav a").count() == tab.locator("h2").count()
    page = " ".join(tab.inner_text("section:has(h2:text('The options compared'))").split())
    for cell in pd.read_csv(io.StringIO(made.out)).drop(columns="warning").to_numpy().ravel():
        assert re.sub("[()]", "", cell) in re.sub("[()]", "", page)
    assert len(tab.pdf()) > 10_000


@pytest.mark.parametrize(
    ("enough", "health", "told"),
    [
        (14e6, 950, "US$ 14 million a year gives 95% of the gain"),
        (-1e6, 100, "costs nothing extra gives 10% of the gain"),
        (0, 0, "none of that is worth its cost"),
        (49e6, 990, None),
        (80e6, 1200, None),
    ],
)
def test_a_budget_that_goes_beyond_what_is_worth_buying_is_told_so(made, enough, health, told):
    packages = pd.read_csv(made.folder / "packages.csv").head(2)
    packages[["expected_cost_per_year", "dalys_averted"]] = [[50e6, 1000], [enough, health]]
    question = Question.of(made.status_quo, [], TO, BUDGET, valuation_for(made.status_quo))
    text = " ".join(headline(SimpleNamespace(packages=packages, question=question)).split())
    assert told in text if told else "worth" not in text


def test_a_users_words_stay_text_and_a_failed_fit_is_said_first(made, browser, tmp_path):
    scenarios = [Scenario(NASTY + kind, [made.status_quo.usual(kind)], NASTY) for kind in KINDS]
    scenarios[6] = Scenario("vaccine", [Intervention("vaccine", 2029, coverage=0)])
    result = plan(made.posterior, scenarios, TO, progress=False)
    attrs = result.projection.draws.attrs
    attrs["tbjax_meta"] = attrs["tbjax_meta"].replace('"converged": true', '"converged": false')
    tab = opened(browser, brief(result, made.posterior).html(), tmp_path / "brief.html")
    assert tab.inner_text("h1 + p").startswith("Do not use these numbers")
    assert NASTY in tab.inner_text("td")
    assert "Adds nothing" in tab.inner_text("table")


def test_edited_costs_are_used_without_fitting_again(made, cli, tmp_path, monkeypatch):
    folder = shutil.copytree(made.folder, tmp_path / "plan")
    costs = pd.read_csv(folder / "costs.csv")
    costs.assign(cost=2 * costs["cost"]).to_csv(folder / "costs.csv", index=False)
    edited = (folder / "costs.csv").read_text()
    monkeypatch.setattr(calibration, "calibrate", lambda *_: pytest.fail("it fitted again"))
    assert cli(*PLAN, "--costs", folder / "costs.csv", "--out", folder).status == 0
    before, after = (table(each, "economics.csv") for each in (made.folder, folder))
    for quantity, factor in ("cost", 2), ("cost_per_daly", 2), ("dalys_averted", 1):
        assert_allclose(after.xs(quantity, level=1), factor * before.xs(quantity, level=1))
    assert (folder / "costs.csv").read_text() == edited


@pytest.mark.slow
def test_project_costs_interventions_and_keeps_the_plan_and_edits(made, cli, tmp_path):
    folder, before = (
        shutil.copytree(made.folder, tmp_path / "plan"),
        table(made.folder, "economics.csv"),
    )
    (folder / "costs.csv").write_text(edited := "item,cost\ncontact,1\n")
    result = cli("project", folder, *KINDS, "--to", TO)
    assert_allclose(table(folder, "economics.csv"), before)
    assert (folder / "costs-edited-1.csv").read_text() == edited
    assert "costs-edited-1.csv" in result.err
    assert "what to pay for" in (folder / "earlier-plan" / "report.html").read_text("utf-8")
    assert not (folder / "packages.csv").exists()


@pytest.mark.parametrize("other", [["--seed", 1], ["--method", "nuts"], ["--option", "hiv=true"]])
def test_other_inputs_are_fitted_anew(made, cli, monkeypatch, other):
    def stop(*_):
        raise tbjax.InputError("It fits anew.")

    monkeypatch.setattr(calibration, "calibrate", stop)
    assert "It fits anew." in cli(*PLAN, *other, "--out", made.folder).err


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--costs", "item,cost\ncontact,-1\n", "own.txt, row 2"),
        (
            "--scenario",
            '[[intervention]]\nkind="vaccine"\nstart=2020\ncoverage=1',
            "intervention 1",
        ),
        ("--scenario", '[[intervention]]\nkind="vaccine"\nstart=2060\ncoverage=1', "starts after"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, tmp_path, flag, text, message):
    (path := tmp_path / "own.txt").write_text(text)
    result = cli("plan", "VNM", flag, path, "--out", tmp_path / "out")
    assert (result.status, message in result.err) == (2, True)
    assert not (tmp_path / "out").exists()


def test_figures_are_rounded_as_people_say_them():
    figures = [0, 0.0456, 7.24, 99.6, 1234, -45_678, 999_000, 1.26e9]
    words = ["0", "0.046", "7.2", "100", "1,200", "-46,000", "1 million", "1.3 billion"]
    assert list(map(rounding.count, figures)) == words


@pytest.mark.slow
def test_reach_takes_interventions_beside_a_change(made):
    entries = [
        Intervention("screening", 2027, coverage=0.9),
        Intervention("contacts", 2027, coverage=0.9),
        Change("detection_rate", 2027, multiply=1.2),
    ]
    held = tbjax.project(made.posterior, to=2035, progress=False).end_tb
    wanted = held.query("indicator == 'incidence' and year == 2035")["median"].item() + 15
    costs = {"screening": 100, "contacts": 1, "detection_rate": 5}
    answer = tbjax.reach(
        made.posterior, Scenario("most", entries), reduction=wanted, costs=costs, progress=False
    )
    assert answer.reached
    assert 0 < answer.scenario.changes[0].coverage < 0.9
    again = files.parse(files.to_toml(answer.scenario).encode(), "answer.toml")
    incidence = tbjax.project(made.posterior, again, progress=False).draws["incidence"]
    falls = 100 * (1 - incidence.sel(year=2035) / incidence.sel(year=2015))
    assert float((falls[1] >= wanted).mean()) == pytest.approx(0.8, abs=0.02)


@pytest.mark.slow
def test_the_simulated_trial_does_more_the_more_it_tests(made):
    study = Study("t")
    study_of_national.act3(study, made.posterior, 0)
    ratios = study.sections[0].table.set_index("")["prevalence ratio"].str.split().str[0]
    fewer, more = ratios[["ours, 40% tested", "ours, 80% tested"]].astype(float)
    # Three rounds that each found everybody whom they tested, with no new disease, would do this.
    assert 0.6**3 < fewer < 1
    assert 0.2**3 < more < fewer
