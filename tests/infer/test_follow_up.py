"""Targets in years since entry, against exponential survival."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax.infer.problem.timing import mid_year_notes
from tbjax.tables.targets import as_targets
from tbjax.tables.targets.rows import is_after

ILL, RATE = tbjax.Compartment("ill"), 0.4
COHORT = tbjax.Model(
    name="cohort",
    compartments=[ILL],
    parameters=[tbjax.Parameter("rate", 0.3, tbjax.lognormal(0.05, 2))],
    flows=lambda p: [tbjax.Flow("death", ILL, None, p.rate)],
    outputs=lambda y, moved, p: {"alive_pct": 100 * y.total},
    start=lambda p: {ILL: 1.0},
    start_year=0,
)


def survivors(years, entry=0):
    alive = np.round(1e4 * np.exp(-RATE * np.array(years)))
    table = {"output": "alive_pct", "year": np.add(entry, years), "value": alive}
    return pd.DataFrame(table).assign(total=10_000, likelihood="binomial")


def test_years_since_entry_are_exact_in_the_fit_and_its_table():
    best = tbjax.fit(COHORT, survivors([0.5, 1, 3]), progress=False)
    assert best.parameters["rate"] == pytest.approx(RATE, abs=0.003)
    assert best.fit["year"].tolist() == [0, 0.5, 1, 2, 3]
    assert_allclose(best.fit["median"], 100 * np.exp(-RATE * best.fit["year"]), 0.01)
    assert not any("mid-year" in note for note in best.summary["notes"])


def test_until_is_exact_too():
    assert is_after(survivors([1, 2, 2.5, 3]), 2).tolist() == [False, False, True, True]


def test_mid_year_is_noted_soon_after_a_start_that_is_given():
    rows = survivors([1, 2], entry=2000).assign(start=np.nan)
    assert "1.5 years after its start" in mid_year_notes(COHORT.replace(start_year=2000), rows)[0]
    assert not mid_year_notes(COHORT.replace(start_year=1950), rows)


@pytest.mark.parametrize(
    ("entry", "message"), [([0, 2000], "also has calendar years"), (365, "0 to 200 years")]
)
def test_times_that_are_neither_kind_are_refused(entry, message):
    with pytest.raises(tbjax.InputError, match=message):
        as_targets(survivors([1, 2], entry), ["alive_pct"])


def test_a_model_in_calendar_years_refuses_them():
    with pytest.raises(tbjax.InputError, match="runs from 1950"):
        tbjax.fit(COHORT.replace(start_year=1950), survivors([1, 2]), progress=False)
