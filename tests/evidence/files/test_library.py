import io
import zipfile

import numpy as np
import openpyxl
import pytest

import tbjax
from tbjax import InputError
from tests.evidence import who_tables as tables
from tests.evidence.who_tables import BURDEN, folder_of, rows, said

WORLD_BANK = """"Data Source","World Development Indicators",

"Last Updated Date","2025-07-01",

"Country Name","Country Code","Indicator Name","Indicator Code","2022","2023",
"World","WLD","Whatever it is called","{code}","130","",
"Namibia","NAM","Whatever it is called","{code}","12.5","",
"""


def read(path, country="NAM", **files):
    return tbjax.who.targets(country, data=folder_of(path, **files))


def test_every_file_is_accounted_for(tmp_path):
    folder_of(tmp_path / "deep" / "deeper", rr=tables.RESISTANCE)
    (tmp_path / "notes.pdf").write_bytes(b"%PDF")
    (tmp_path / "loop").symlink_to(tmp_path)
    targets = read(
        tmp_path,
        burden=BURDEN,
        old="iso3,year,e_inc_100k,e_inc_100k_lo,e_inc_100k_hi\nNAM,2010,5,4,6",
        elsewhere="iso3,year,newrel_coh\nKEN,2020,5",
        unreported="iso3,year,e_hh_size\nNAM,2020,",
        costs="item,year,cost\ntest,2020,5,from a quote",
        unnamed="iso3,year,value\nNAM,2020,5,ragged",
        empty="",
    )
    account = dict(line.split(" gave ", 1) for line in targets.account)
    assert account["deep/deeper/rr.csv"] == "rr_pct_new and rr_pct_retreated."
    for name, reason in {
        "old.csv": "burden.csv is a newer",
        "elsewhere.csv": "it does not list Namibia",
        "unreported.csv": "its rows for Namibia have no figures",
        "costs.csv": "it has no column for the country",
        "unnamed.csv": "neither its columns nor its name",
        "empty.csv": "it is empty",
        "notes.pdf": "only CSV files and workbooks",
    }.items():
        assert account[name].startswith(f"nothing: {reason}")
    assert set(targets.inputs) == {"burden.csv", "deep/deeper/rr.csv"}
    assert said(tbjax.who.targets("NAM", tmp_path), "only --data searches subfolders")


def test_a_file_that_is_named_must_be_known(tmp_path):
    folder_of(tmp_path, costs="item,cost\ntest,5")
    with pytest.raises(InputError, match="nor another that tbjax knows: it has no column for"):
        tbjax.who.targets("VNM", data=tmp_path / "costs.csv")


def test_files_without_burden_estimates_add_to_the_embedded_ones(tmp_path):
    targets = read(tmp_path, "VNM", rr=tables.RESISTANCE.replace("Namibia,NAM", "Viet Nam,VNM"))
    assert targets.embedded
    assert rows(targets.table, "incidence")[-1] == [2024, 182, 112, 264]
    assert rows(targets.table, "rr_pct_new") == [[2023, 4.5, 4, 5]]


def test_every_sheet_of_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title, text in ("rr", tables.RESISTANCE), ("tb", "iso3,year,e_inc_100k\nNAM,2023,450"):
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(tmp_path / "who.xlsx")
    targets = tbjax.who.targets("NAM", tmp_path / "who.xlsx")
    assert targets.table["value"].tolist() == [450, 4.5, 9]
    assert said(targets, "who.xlsx, sheet Sheet gave nothing")


@pytest.mark.parametrize(("year", "incidence"), [(2023, 450), (2024, 450), (2035, 1)])
def test_an_extract_gives_way_to_a_whole_report_unless_it_is_much_newer(tmp_path, year, incidence):
    thin = "Entity,Code,Year,Estimated incidence of all forms of tuberculosis\n" + "".join(
        f"Namibia,NAM,{y},1\n" for y in range(2000, year + 1)
    )
    assert rows(read(tmp_path, a=BURDEN, z=thin).table, "incidence")[-1][1] == incidence


@pytest.mark.parametrize(
    "text",
    [
        "GHO,YEAR,REGION,COUNTRY,Display Value,Numeric,Low,High\nMDG_0000000020,2022,AFR,NAM,12 [9-15],12.5,9,15",
        "IND_CODE,DIM_TIME,DIM_GEO_CODE_M49,GEO_NAME_SHORT,RATE_PER_100000_N,RATE_PER_100000_NL,RATE_PER_100000_NU\nMDG_0000000020,2022,516,Namibie,12.5,9,15\nMDG_0000000020,2022,953,Africa,200,1,300",
        "iso3,year,e.inc.100k,e.inc.100k.lo,e.inc.100k.hi\nNAM,2022,12.5,9,15",
        "iso3,year,inc,inc.lo,inc.hi,inc.sd\nNAM,2022,12.5,9,15,1.5",
        "iso3,year,e_inc_100k,e_inc_100k_lower,e_inc_100k_upper\nNAM,2022,12.5,9,15",
        "Series Name,Series Code,Country Name,Country Code,2022 [YR2022],2023 [YR2023]\nTB,SH.TBS.INCD,Namibia,NAM,12.5 [9 - 15],..\nGDP,NY.GDP,Namibia,NAM,5,5",
    ],
)
def test_layouts_of_incidence(tmp_path, text):
    assert rows(read(tmp_path, table=text).table, "incidence") == [[2022, 12.5, 9, 15]]


def test_the_world_banks_archive(tmp_path):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("API.csv", WORLD_BANK.format(code="SH.DYN.AIDS.ZS"))
        archive.writestr("Metadata_Country.csv", "Country Code,Region\nNAM,Africa\n")
    (tmp_path / "download.zip").write_bytes(file.getvalue())
    targets = read(tmp_path, tb=WORLD_BANK.format(code="SH.TBS.INCD"))
    for table, output in (targets.table, "incidence"), (targets.optional, "hiv_pct"):
        np.testing.assert_equal(rows(table, output), [[2022, 12.5, np.nan, np.nan]])
    with pytest.raises(InputError, match="Unknown country"):
        tbjax.who.targets("WLD", data=tmp_path)


@pytest.mark.parametrize(
    ("bounds", "cells", "words"),
    [
        ("ci_low,ci_high", "9,15", "ci_low, ci_high gave nothing: the bounds of e_inc_100k must"),
        ("e_inc_100k_lo,e_inc_100k_hi", "9,", "e_inc_100k_hi gave nothing: no year has both"),
    ],
)
def test_bounds_that_give_nothing_are_named(tmp_path, bounds, cells, words):
    targets = read(tmp_path, table=f"iso3,year,e_inc_100k,{bounds}\nNAM,2022,12.5,{cells}")
    assert targets.table[["low", "high"]].isna().all(axis=None)
    assert said(targets, words)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("iso3,year,e_inc_100k\nNAM,2022,102503", "102,503 cannot be a rate per 100,000"),
        ("iso3,year,e_inc_100k,c_newinc_100k\nNAM,2022,5,75000", "c_newinc_100k: 75,000 cannot"),
        ("iso3,year,e_inc_100k,e_rr_pct_new\nNAM,2022,5,350", "350 cannot be a percentage"),
        ("iso3,year,e_inc_100k\nNAM,2022,5\nNAM,2022,6", "row 3: NAM has different figures"),
        ("iso3,year,e_inc_100k\nNAM,2022,-5", "row 2, column e_inc_100k: the figure is negative"),
    ],
)
def test_figures_that_cannot_be_right_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, table=text)


def test_old_notifications_give_a_rate(tmp_path):
    targets = read(
        tmp_path,
        a="iso3,year,e_pop_num,e_inc_100k\nNAM,2012,2000000,500",
        b='iso3,year,tot_newrel\nNAM,2012,"9,000"\nTotal,,"9,000"',
    )
    assert rows(targets.table, "notifications")[0][:2] == [2012, 450]


def test_ages_by_sex_and_in_halves_are_added_up(tmp_path):
    ages = "iso3,year,age_group,sex,risk_factor,best,lo,hi\n" + "\n".join(
        f"NAM,2023,{cells}"
        for cells in (
            "0-4,f,all,104,52,208",
            "0-4,m,all,156,78,312",
            "0-14,a,all,999,0,9999",
            "9-May,a,all,26,0,52",
            "Oct-14,a,all,52,26,78",
            "15-24,m,all,500,400,600",
            "0-4,a,hiv,7,5,9",
        )
    )
    optional = read(tmp_path, burden=BURDEN, ages=ages).optional
    by_age = optional[optional["output"].str.contains("age")]
    assert by_age["output"].tolist() == ["incidence_age_0-4", "incidence_age_5-14"]
    np.testing.assert_allclose(by_age[["value", "low", "high"]], [[10, 5, 20], [3, 1, 5]])
