import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import InputError, _files
from tbjax.tables.targets import as_targets, times_of, with_own
from tbjax.tables.targets.reading import refuse_counts_as_rates
from tbjax.tables.targets.rows import is_after

OUTPUTS = ["incidence", "notifications", "cases", "latent_pct"]


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "own.csv").write_text(text)
        return as_targets(tmp_path / "own.csv", OUTPUTS)

    return from_text


@pytest.mark.parametrize(
    "bounds",
    ["lower_bound,upper_bound", "Lower 95% CI,Upper 95% CI", "value_lo,value_hi", "LCL,UCL"],
)
def test_bounds_are_read_under_their_usual_names(read, bounds):
    table = read(f"output,year,value,{bounds}\nincidence,2019,50,40,70\n").table
    assert table.to_numpy().tolist() == [["incidence", 2019, 50, 40, 70]]


def test_a_column_that_is_not_used_is_named(read):
    notes = read("output,year,value,source,likelyhood\nincidence,2019,50,a,poisson\n").notes
    assert "'source' is not used" in notes[1]
    assert "Did you mean likelihood" in notes[2]


@pytest.mark.parametrize(
    "periods",
    [
        ("2020-01-01,2020-01-31", "2020-02-01,2020-02-29"),
        ("2020-01-01,2020-02-01", "2020-02-01,2020-03-01"),
        ("2020-01,2020-01", "2020-02,2020-02"),
        ("202001,202001", "202002,202002"),
        ("20200101,20200131", "20200201,20200229"),
        ("2020-01,2020-02", "2020-02,2020-03"),
        ("01/01/2020,31/01/2020", "01/02/2020,29/02/2020"),
        ("1/1/2020,1/31/2020", "2/1/2020,2/29/2020"),
        ("1 Jan 2020,31 Jan 2020", "February 2020,February 2020"),
        ("2020-01-01 00:00:00,2020-01-31 00:00:00", "2020-02-01T00:00,2020-02-29T23:59"),
        (f"2020,{2020 + 31 / 366}", f"{2020 + 31 / 366},{2020 + 60 / 366}"),
    ],
)
def test_two_months_however_they_are_written(read, periods):
    rows = "".join(f"cases,{period},7,Poisson\n" for period in periods)
    targets = read(f"output,start,end,value,likelihood\n{rows}")
    assert_allclose((targets.table[["start", "end"]] - 2020) * 366, [[0, 31], [31, 60]], atol=1e-8)
    pd.testing.assert_frame_equal(as_targets(targets, OUTPUTS).table, targets.table)


@pytest.mark.parametrize(
    ("period", "days"),
    [("2021-03-01,2021-04-01", 31), ("2021-03-01,2021-03-31", 31), ("2021Q2,2021Q2", 91)],
)
def test_a_lone_period(read, period, days):
    table = read(f"output,start,end,value\ncases,{period},7\n").table
    assert_allclose((table["end"] - table["start"]) * 365, days)


@pytest.mark.parametrize(
    ("period", "first", "days"),
    [
        ("2021Q2", 90, 91),
        ("2021-02", 31, 28),
        ("202102", 31, 28),
        ("2021W2", 10, 7),
        ("202102B", 59, 61),
        ("2021S2", 181, 184),
        ("2021July", 181, 365),
        ("April - June 2021", 90, 91),
    ],
)
def test_a_count_with_a_period_under_year_is_that_periods(read, period, first, days):
    table = read(f"output,year,value,likelihood\nnotifications,{period},7,poisson\n").table
    assert_allclose((table[["start", "end"]] - 2021) * 365, [[first, first + days]], atol=1e-8)


def test_a_rate_or_a_share_with_a_period_under_year_is_of_its_middle(read):
    targets = read(
        "output,year,value,likelihood,total\nincidence,2021S1,200,,\nlatent_pct,2021S1,5,binomial,20"
    )
    assert "start" not in targets.table
    assert_allclose(targets.table["year"], 2021 + 90.5 / 365, 1e-12)
    assert "a rate is taken to be for a whole year" in targets.notes[-1]


def test_the_time_of_a_row_and_whether_until_hides_it():
    table = pd.DataFrame(
        {
            "output": "cases",
            "value": 1,
            "year": [2019, 2019.25, pd.Timestamp("2019-01-01"), None, None],
            "start": [None, None, None, 2019, 2019],
            "end": [None, None, None, 2020, 2021],
        }
    )
    table = as_targets(table, OUTPUTS).table
    assert_allclose(times_of(table), [2019.5, 2019.25, 2019 + 0.5 / 365, 2019.5, 2020], 1e-12)
    assert is_after(table, 2019).tolist() == [False, False, False, False, True]
    assert is_after(table, 2019.1).tolist() == [False, True, False, True, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,value,se\ncases,2019,5,1", "'se' seems to give the uncertainty"),
        ("year,month,value\ncases,2019,5,1", "'month' cannot be read"),
        ("start,end,value\ncases,01/02/2020,01/03/2020,1", "with the day or with the month"),
        ("start,end,value\ncases,2020-02-30,2020-03-01,1", "row 2, column start.*not a number or"),
        ("start,end,value\ncases,2020,2020,1", "runs from 2020 to 2021"),
        ("start,end,value\ncases,2020,,1", "both a `start` and an `end`"),
        ("year,value\ncases,2020,1\ncases,2020.5,2", "a whole year means mid-year"),
        ("year,value,likelihood\ncases,2019,5,poison", "Did you mean poisson"),
        ("year,value,likelihood\ncases,2019,5.5,poisson", "must be whole"),
        ("year,value,likelihood\nlatent_pct,2019,5,poisson", "Use the likelihood binomial"),
        ("year,value,likelihood\nlatent_pct,2019,5,binomial", "5 of how many"),
        ("year,value,likelihood,total\nlatent_pct,2019,5,binomial,4", "5 of how many"),
        ("year,value,total\nlatent_pct,2019,5,40", "`total` is for the likelihood binomial"),
        ("year,value,population\nincidence,2019,5,4000", "Name a likelihood"),
        ("year,value,likelihood\ncases,2019,5,normal", "needs a `low` below its `high`"),
        ("year,value,low,high,likelihood\ncases,2019,5,0,9,lognormal", "a `low` above 0"),
    ],
)
def test_what_cannot_be_right_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(f"output,{text}\n")


@pytest.mark.parametrize(("incidence", "notified"), [(176, 102_503), (176, 9000), (30_000, 100)])
def test_a_count_is_no_rate(read, incidence, notified):
    rows = f"output,year,value\nincidence,2019,{incidence}\nnotifications,2019,{notified}\n"
    refuse_counts_as_rates(read(rows).table, lambda output: False)
    with pytest.raises(InputError, match="no rate per 100,000"):
        refuse_counts_as_rates(read(rows).table, lambda output: True)


@pytest.mark.parametrize("cells", ["0.0007,0.0006,0.0008", "0.07,,"])
def test_a_rate_for_each_person_or_a_per_cent_is_no_rate_per_100_000(read, cells):
    head = "output,year,value,low,high\nnotifications,2019,"
    refuse_counts_as_rates(read(head + cells).table, lambda output: False)
    refuse_counts_as_rates(read(head + "0.07,0,1").table, lambda output: True)
    with pytest.raises(InputError, match=r"too small for a rate per 100,000.* 70\b"):
        refuse_counts_as_rates(read(head + cells).table, lambda output: True)


def test_a_users_rows_are_on_the_scale_of_the_countrys_and_its_survey_counts_once():
    def added(output, value):
        own = pd.DataFrame({"output": [output], "year": 2017, "value": value})
        both = with_own(tbjax.who.targets("ZAF"), own, [output])
        return as_targets(both, [output]).table

    assert added("survey_prevalence", 850)["year"].tolist() == [2017]
    with pytest.raises(InputError, match=r"at most 0\.74, and those of South Africa"):
        added("incidence", 0.74)


def test_a_users_rows_replace_a_countrys_for_the_same_years(read):
    country = tbjax.who.targets("VNM")
    year = country.table.query("output == 'notifications'")["year"].max()
    own = read(
        "output,year,start,end,value,likelihood,total\n"
        f"notifications,,{year}-03,{year}-03,8000,poisson,\nlatent_pct,2018,,,300,binomial,1000\n"
    )
    both = with_own(country, own, OUTPUTS)
    assert (both.iso3, both.population) == ("VNM", country.population)
    assert len(both.table) == len(country.table) + 1
    used = as_targets(both, OUTPUTS).table
    assert used.query(f"output == 'notifications' and year >= {year}")["value"].tolist() == [8000]
    assert used.query("output == 'latent_pct'")["total"].tolist() == [1000]


def test_targets_are_restored_whole(read):
    evidence = {
        "plain": pd.DataFrame({"year": [2000, 2001], "x": [0.1, np.nan], "text": ["a", None]}),
        "indexed": pd.DataFrame(
            {0: [np.inf, 1 / 3], 5: [True, False]}, pd.Index([1950, 1955], name="year")
        ),
        "empty": pd.DataFrame({"year": np.array([], int)}),
    }
    targets = read("output,year,start,end,value\ncases,,2020,2021,3\ncases,2019,,,4\n")
    targets = targets.replace(evidence=evidence, account=("A file gave nothing.",))
    restored = tbjax.Targets.from_dict(json.loads(_files.json_text(targets.to_dict())))
    pd.testing.assert_frame_equal(restored.table, targets.table)
    assert restored.account == targets.account
    for name, table in evidence.items():
        pd.testing.assert_frame_equal(restored.evidence[name], table, check_exact=True)
