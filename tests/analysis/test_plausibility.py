"""A model whose outputs are known curves, against targets that it meets or misses by design."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import tbjax
from tbjax.analysis import plausibility
from tbjax.report import calibration
from tbjax.tables.targets.conventions import Conventions

YEARS = np.arange(2010, 2025)
INCIDENCE = 200 * 0.97 ** (YEARS - 2015)
PEOPLE = tbjax.Compartment("people")


def outputs(y, moved, p):
    incidence = p.level * 0.97 ** (p.year - 2015.5)
    return {
        "incidence": incidence,
        "notifications": 0.7 * incidence,
        "mortality": 0.1 * incidence,
        "survey_prevalence": 1.5 * incidence,
        "untreated_fatality_pct": p.fatality,
        "infection_risk_pct": p.risk,
    }


MODEL = tbjax.Model(
    name="curves",
    compartments=[PEOPLE],
    parameters=[
        tbjax.Parameter("level", 200, tbjax.lognormal(199.9, 200.1)),
        tbjax.Parameter("fatality", 50),
        tbjax.Parameter("risk", 1),
    ],
    flows=lambda p: [tbjax.Flow("death", PEOPLE, None, 0.01)],
    outputs=outputs,
    start=lambda p: {PEOPLE: 1.0},
    start_year=2000,
    conventions=Conventions(outputs=["untreated_fatality_pct", "infection_risk_pct"]),
)


def fitted(incidence=INCIDENCE, notified=0.7 * INCIDENCE, survey=300.0, people=1e7, **options):
    parts = [
        pd.DataFrame({"output": "incidence", "year": YEARS, "value": incidence}).assign(
            low=0.6 * incidence, high=1.6 * incidence
        ),
        pd.DataFrame({"output": "notifications", "year": YEARS, "value": notified}),
        pd.DataFrame({"output": ["survey_prevalence"], "year": 2015, "value": survey}),
    ]
    population = {int(year): people for year in YEARS}
    targets = tbjax.Targets(pd.concat(parts, ignore_index=True), "Here", population=population)
    return tbjax.fit(MODEL, targets, starts=1, progress=False, **options)


def test_a_gap_in_the_fall_of_mortality_is_a_doubt_too():
    rows = pd.DataFrame({"output": "mortality", "year": YEARS, "value": 20, "low": 10, "high": 40})
    assert plausibility.doubts(tbjax.fit(MODEL, rows, starts=1, progress=False)) == [
        "From 2015 to 2024 the model's mortality has a fall of 24%, where the targets have a fall "
        "of 0%."
    ]


def test_a_model_that_meets_everything_leaves_no_doubt():
    best = fitted()
    assert plausibility.doubts(best) == []
    table = pd.read_csv(io.StringIO(plausibility.files_of(best)["checks.csv"]))
    assert list(table) == plausibility.COLUMNS
    assert table.set_index("quantity")["median"].to_dict() == pytest.approx(
        {"untreated_fatality_pct": 50, "infection_risk_pct": 1}
    )
    assert set(table["verdict"]) == {"pass"}
    falls = plausibility.changes(best).set_index("year")
    assert falls.loc[2024, ["ours", "targets"]].tolist() == pytest.approx([100 - 100 * 0.97**9] * 2)


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        ({"notified": 0.7 * INCIDENCE / np.where(YEARS == 2022, 0.85, 1)}, "15% too low"),
        ({"survey": 450.0}, "survey_prevalence: 300 against 450 in 2015"),
        ({"incidence": np.where(YEARS < 2013, 500, INCIDENCE)}, "in only 12 of 15 years"),
        ({"incidence": np.full(15, 200.0)}, "a fall of 24%, where the targets have a fall of 0%"),
        ({"parameters": {"fatality": 25}}, "untreated_fatality_pct is 25, and should be 40 to 70"),
        ({"parameters": {"risk": 0.01}}, "infection_risk_pct is 0.01, and should be 0.1 to 8"),
    ],
)  # fmt: skip
def test_each_fault_is_named_in_the_reports_first_lines(changed, expected):
    best = fitted(**changed)
    (doubt,) = plausibility.doubts(best)
    assert expected in doubt
    assert calibration.verdict(best)[0].startswith(f"Use this run with care. {doubt}")


@pytest.mark.parametrize(
    "changed",
    [
        {"notified": 0.7 * INCIDENCE * np.where(YEARS == 2015, 1.3, 1)},  # Not a recent year.
        {"notified": 0.7 * INCIDENCE * np.where(YEARS == 2022, 1.3, 1), "people": 1e4},  # Chance.
        {"notified": 0.7 * INCIDENCE * np.where(YEARS == 2022, 1.3, 1), "until": 2021},
        {"survey": 450.0, "without": ["survey_prevalence"]},
    ],
)
def test_what_is_no_miss(changed):
    assert plausibility.doubts(fitted(**changed)) == []


def test_a_sampled_run_is_trusted_only_without_doubts(posterior, monkeypatch):
    assert plausibility.checks(posterior) is None
    assert calibration.verdict(posterior)[1] == "good"
    monkeypatch.setattr(plausibility, "doubts", lambda _: ["A target is missed."])
    text, tone = calibration.verdict(posterior)
    assert (tone, "can be trusted" in text) == ("caution", False)


def test_the_report_gives_the_targets_figure_beside_ours_for_a_past_milestone():
    page = calibration.report(fitted(incidence=np.full(15, 200.0))).html()
    assert "incidence rate 2020 14 0 20" in " ".join(re.sub("<[^>]*>", " ", page).split())
    assert "The model against benchmarks" in page
