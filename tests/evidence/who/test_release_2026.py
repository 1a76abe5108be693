import csv
import io
import re

import pandas as pd
import pytest

import tbjax
from tbjax import InputError
from tbjax.evidence import country as evidence
from tbjax.evidence.files.columns import standardised
from tbjax.evidence.files.reading import read_content
from tbjax.evidence.files.recognising import File
from tbjax.evidence.sources.library import Library
from tbjax.evidence.who.targets import targets_from
from tbjax.tables.reading.headers import column_key
from tbjax.tables.reading.tables import InputTable
from tests.evidence.who_releases import PRISONS, RELEASE_2026, burden, filled, table
from tests.evidence.who_tables import BURDEN, EVERYTHING, folder_of, rows, said
from tests.tables.reading.test_tables import WAYS

OLD, NEW = range(2015, 2025), range(2015, 2026)


def read(path, country="NAM", **files):
    return tbjax.who.targets(country, data=folder_of(path, **files))


def series(targets, output):
    return {year: value for year, value, *_ in rows(targets.table, output)}


def test_a_withheld_series_comes_whole_from_the_report_before(tmp_path):
    targets = read(tmp_path, old=burden(OLD, 400, 50), new=burden(NEW, None, 45))
    assert series(targets, "incidence") == dict.fromkeys(OLD, 400)
    assert series(targets, "mortality") == dict.fromkeys(NEW, 45)
    assert said(targets, "new.csv withholds these estimates of Namibia: incidence. Each is taken")
    assert set(targets.inputs) == {"old.csv", "new.csv"}


def test_the_embedded_report_stands_in_if_no_file_has_the_one_before(tmp_path):
    targets = read(tmp_path, "IND", new=burden(NEW, None, 18, iso3="IND"))
    assert series(targets, "incidence") == series(tbjax.who.targets("IND"), "incidence")
    assert series(targets, "mortality") == dict.fromkeys(NEW, 18)
    assert targets.embedded
    assert said(targets, "withholds these estimates of India: incidence")
    with pytest.raises(InputError, match=r"no estimates of incidence.*Add an earlier report"):
        read(tmp_path, new=burden(NEW, None))


@pytest.mark.parametrize(("years", "used"), [(NEW, 380), (range(2023, 2026), 400)])
def test_a_newer_report_wins_unless_it_is_an_excerpt(tmp_path, years, used):
    targets = read(tmp_path, old=burden(OLD), new=burden(years, 380))
    assert series(targets, "incidence") == dict.fromkeys(NEW if used == 380 else OLD, used)
    assert said(targets, "new.csv has fewer years or columns") == (used == 400)


@pytest.mark.parametrize(("people", "found"), [(2_500_000, {2023: 4}), (50_000, {})])
def test_resistance_that_who_stopped_estimating_in_a_small_country_stays_out(
    tmp_path, people, found
):
    files = {
        "tb": f"iso3,year,e_pop_num,e_inc_100k\nNAM,2024,{people},40",
        "old": "iso3,year,e_rr_pct_new\nNAM,2023,4\nKEN,2023,2",
        "new": "iso3,year,e_rr_pct_new\nNAM,2024,\nKEN,2024,2",
    }
    assert series(read(tmp_path, **files), "rr_pct_new") == found


def cohort(prefix, endings, *counts):
    return dict(zip((f"{prefix}_{end}" for end in endings.split()), counts, strict=True))


def test_the_cohorts_of_2026(tmp_path):
    usual, late = "coh succ died fail lost", "coh succ died_after_tx fail lost_after_tx"
    outcomes = table(
        "outcomes",
        {"year": 2010}
        | cohort("new_sp", usual, 100, 80, 5, 3, 7)
        | cohort("new_snep", usual, 50, 40, 4, 0, 1),
        {"year": 2023}
        | cohort("rr_tx_lt12m", late, 30, 20, 3, 2, 4)
        | cohort("rr_tx_gt12m_lt24m", late, 10, 5, 2, 1, 2),
        {"year": 2024, "rr_tx_gt12m_lt24m_coh": 9}
        | cohort("nrr_tx", late, 900, 800, 40, 10, 30)
        | cohort("nrr_hiv_tx", late, 90, 70, 10, 1, 3)
        | cohort("rr_tx_lt12m", late, 40, 30, 4, 1, 5),
    )
    targets = read(tmp_path, burden=BURDEN, outcomes=outcomes)
    assert targets.evidence["outcomes"].to_numpy().tolist() == [
        ["new", 2010, 150, 120, 9, 3, 8, 10],
        ["new", 2024, 900, 800, 40, 10, 30, 20],
        ["resistant", 2023, 40, 25, 5, 3, 6, 1],
        ["resistant", 2024, 40, 30, 4, 1, 5, 0],
        ["hiv", 2024, 90, 70, 10, 1, 3, 6],
    ]
    assert said(targets, "the resistant cohort of 2024 has only short regimens")


def test_a_newer_file_of_reports_corrects_and_withdraws_but_loses_no_other_year(tmp_path):
    old = "iso3,year,newinc_con,newinc_con_tb\nNAM,2021,100,1\nNAM,2022,200,2\nNAM,2023,300,3"
    new = "iso3,year,newinc_con\nNAM,2022,\nNAM,2023,310\nNAM,2024,400"
    found = read(tmp_path, burden=BURDEN, old=old, new=new).evidence["contact_tracing"]
    found = found.set_index("year")
    assert found["listed"].dropna().to_dict() == {2021: 100, 2023: 310, 2024: 400}
    assert found["found"].dropna().to_dict() == {2021: 1, 2022: 2, 2023: 3}


def test_contacts_and_therapy(tmp_path):
    cells = {"newinc_con": 9000, "newinc_con_screen": 7000, "newinc_con_prevtx": 3000}
    traced = table("contact_tracing", {"year": 2023, "newinc_con_tb": 70} | cells)
    targets = read(tmp_path, burden=BURDEN, traced=traced)
    assert targets.evidence["contact_tracing"].iloc[0, :5].tolist() == [2023, 9000, 7000, 70, 3000]
    assert rows(targets.evidence["coverage"], "contact_therapy") == [[2023, 3000, 9000]]
    assert said(targets, "contact_therapy is of the contacts listed")
    targets = read(tmp_path, households="iso3,year,e_hh_contacts\nNAM,2023,16000")
    assert rows(targets.evidence["coverage"], "contact_therapy") == [[2023, 3000, 16000]]


def test_a_table_that_repeats_notified_cases_displaces_no_embedded_figure(tmp_path):
    traced = "iso3,year,newinc_con,newinc_con_prevtx,c_newinc\nVNM,2023,17000,12000,104000"
    alone, targets = tbjax.who.targets("VNM"), read(tmp_path, "VNM", traced=traced)
    pd.testing.assert_frame_equal(targets.evidence["notified"], alone.evidence["notified"])
    pd.testing.assert_frame_equal(targets.evidence["coverage"], alone.evidence["coverage"])


def test_budgets_spending_and_care(tmp_path):
    budget = table(
        "budget",
        {"year": 2025, "budget_cpp_dstb": 60, "budget_cpp_mdr": 900, "budget_lab": 7, "cf_lab": 5}
        | {"cf_tot_gf": 4, "cf_tot_usaid": 0},
        {"year": 2026, "budget_tot": 0, "cf_tot": 0},
    )
    spent = table(
        "expenditure",
        {"year": 2025, "exp_cpp_mdr": 850, "rcvd_lab": 3, "exp_lab": 2, "rcvd_tot_gf": 1}
        | {"hcfvisit_dstb": 51000, "hcfvisit_mdr": 20, "hospd_prct_mdr": 30, "hospd_dur_mdr": 45},
    )
    targets = read(tmp_path, burden=BURDEN, budget=budget, spent=spent)
    found = targets.evidence
    assert found["finance"].iloc[0, :3].tolist() == [2025, 60, 850]
    assert found["budget"].to_numpy().tolist() == [["laboratories", 2025, 7, 5, 3, 2]]
    assert rows(found["funders"], "global_fund") == [[2025, 4, 1]]
    assert rows(found["funders"], "usaid")[0][:2] == [2025, 0]
    assert found["care"].to_numpy().tolist() == [["second_line", 2025, 20, 30, 45]]
    assert said(targets, "hcfvisit_dstb is over the days in two years in 2025")


def test_providers_groups_deaths_and_prisons(tmp_path):
    group = {"prisoners": 7000, "prisoners_screen": 3000, "newrel_prisoners": 90}
    targets = read(
        tmp_path,
        burden=BURDEN,
        notified="iso3,year,c_newinc\nNAM,2022,7500",
        providers=table(
            "providers", {"year": 2022, "priv_new_dx": 600, "priv_wrd": 200, "pub_new_dx": 8000}
        ),
        groups=table("risk_groups", {"year": 2022, "hcw_tb_notified": 8, "district": 34} | group),
        deaths=table(
            "registered_deaths",
            {"year": 2023, "total_deaths_vr": 20000, "r00_r99_deaths_vr": 900, "tbdeaths_vr": 700},
            {"year": 2024, "total_deaths_vr": 7, "r00_r99_deaths_vr": 3, "tbdeaths_vr": 4},
        ),
        prisons=PRISONS,
    )
    found = targets.evidence
    assert found["providers"].to_numpy().tolist() == [["private", 2022, 600, 200]]
    assert rows(found["risk_groups"], "prisoners") == [[2022, 7000, 3000, 90]]
    assert rows(found["risk_groups"], "health_workers")[0][-1] == 8
    assert found["registered_deaths"].to_numpy().tolist() == [[2023, 700, 20000, 900]]
    assert found["prisons"].to_numpy().tolist() == [[2020, 7400]]
    assert said(targets, "pub_new_dx is over all notified cases in 2022")
    assert said(targets, "too few deaths of all causes for the country in 2024")


def library_of(**files):
    parts = (read_content(t.encode(), File(name, name, name)) for name, t in files.items())
    return sum(parts, Library())


@pytest.fixture(scope="module")
def whole():
    return targets_from(library_of(**RELEASE_2026, prisons=PRISONS), "NAM")


def test_the_whole_release_is_read_and_lacks_nothing(whole):
    assert set(whole.inputs) == {*RELEASE_2026, "prisons"}
    assert not said(whole, "lacks")
    assert not said(whole, "not used")
    assert all(list(found) == evidence.COLUMNS[name] for name, found in whole.evidence.items())


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_the_release_gives_the_same(tmp_path, whole, way):
    for name, text in (RELEASE_2026 | {"prisons": PRISONS}).items():
        (tmp_path / f"{name}.csv").write_bytes(WAYS[way](list(csv.reader(io.StringIO(text)))))
    other = tbjax.who.targets("NAM", data=tmp_path)
    assert set(other.evidence) == set(whole.evidence)
    for name, found in whole.evidence.items():
        pd.testing.assert_frame_equal(other.evidence[name], found)


OTHER_TABLES = ("surveys", "symptoms", "infection", "contacts", "indicators", "people", "life")
TABLES = (
    {f"{kind} 2026": text for kind, text in RELEASE_2026.items()}
    | {f"{kind} 2025": filled(kind, 2025) for kind in ("outcomes", "notifications", "surveillance")}
    | {name: EVERYTHING[name] for name in OTHER_TABLES}
    | {"people": EVERYTHING["people"].replace("PopMale,PopFemale", "A,B"), "prisons": PRISONS}
)
CODES = "year sex age_group risk_factor measure unit case_type area_type is_national screen_group"


@pytest.mark.parametrize("name", TABLES)
def test_each_column_that_is_used_is_named_if_it_is_missing(name, monkeypatch):
    base = Library() if name == "burden 2026" else library_of(tb=RELEASE_2026["burden"])

    def told(lines):
        csv.writer(text := io.StringIO()).writerows(lines)
        library = base + library_of(file=text.getvalue())
        if not library.of_kind("burden"):
            return library.with_reasons("")
        try:
            return " ".join(s for s in targets_from(library, "NAM").account if s.startswith("file"))
        except InputError as error:
            return str(error)

    # The columns that are used are the codes, and those whose figures are seen to be asked for.
    asked, numbers = set(CODES.split()), InputTable.numbers

    def watched(self, column, rows=None):
        if self.name == "file":
            asked.add(column)
        return numbers(self, column, rows)

    lines = list(csv.reader(io.StringIO(TABLES[name])))
    with monkeypatch.context() as patch:
        patch.setattr(InputTable, "numbers", watched)
        assert "lacks the col" not in told(lines)
    ours = standardised([column_key(heading) for heading in lines[0]])
    used = [index for index, column in enumerate(ours) if column in asked]
    assert len(used) > 1 + (name != "prisons")
    for index in used:
        message = told([line[:index] + line[index + 1 :] for line in lines])
        # WHO's columns must go by the file's own name. The UN's go by many, so ours will do.
        column = ours[index] if name in OTHER_TABLES else lines[0][index]
        assert re.search(rf"\b{column}(es)?\b", message), (column, message)


def test_the_tables_of_programmes_and_groups_for_every_country(shared):
    from tbjax.evidence.who.targets import open_library

    folder = shared / "evidence/countries"
    library = open_library(data=[shared / "data/who/TB_burden_countries_2025-11-27.csv", folder])
    spent = pd.read_csv(folder / "who_budget_and_expenditure.csv").groupby("iso3")["exp_tot"].sum()
    held = pd.read_csv(folder / "prison_population.csv")
    # One row has more prisoners in Palau than it has people.
    held = held.query("iso3 != 'PLW' or prison_population < 1000")
    held = held.groupby("iso3")["prison_population"].sum()
    for iso3 in sorted(set(library.names) - {"PRK"}):
        found = targets_from(library, iso3).evidence
        total = found["budget"].query("category == 'total'")["spent"] if "budget" in found else []
        assert pd.Series(total, dtype=float).sum() == spent.get(iso3, 0), iso3
        assert (found["prisons"]["people"].sum() if "prisons" in found else 0) == held.get(iso3, 0)
