import numpy as np
import pytest

import tbjax
from tbjax import InputError
from tbjax.evidence import countries
from tests.evidence import who_tables as tables
from tests.evidence.who_tables import BURDEN, folder_of


def rows(targets, output):
    return targets.table.query("output == @output").to_numpy()[:, 1:].tolist()


def test_tables_are_known_by_their_columns(tmp_path):
    from tbjax.infer.problem.reported import programme_inputs

    files = {f"file{i}": text for i, text in enumerate(list(tables.EVERYTHING.values())[:6])}
    targets = tbjax.who.targets("Namibia", folder_of(tmp_path, other="a,b\n1,2\n", **files))
    assert rows(targets, "rr_pct_retreated") == [[2023, 9, 8, 10]]
    assert targets.optional.to_numpy().tolist()[0] == ["incidence_age_0-4", 2023, 10, 5, 20]
    values, (testing, unreported), _ = programme_inputs(
        tbjax.models.mdr_treatment(), targets, np.inf, 2026
    )
    assert values == {
        "first_line_response_new": 3500 / 3600,
        "first_line_loss_new": 0.1,
        "relapse_after_loss": 0.4,  # Nobody is reported to have died, so the default stands.
    }
    assert (testing.set[0], testing.set[-1], testing.strength, unreported.strength) == (
        0,
        2500 / 4000,
        1,
        0,
    )
    assert (
        programme_inputs(tbjax.models.mdr_treatment(), targets, 2021, 2026)[0][
            "first_line_loss_new"
        ]
        == 0.1
    )


def test_the_newest_report_is_taken_whole(tmp_path):
    old = "iso3,year,e_inc_100k\nNAM,1990,999\nNAM,2013,888\nPRK,2013,400\nANT,2005,7\n"
    folder = folder_of(tmp_path, a_new=BURDEN, z_old=old)
    targets = tbjax.who.targets("NAM", folder)
    assert [row[0] for row in rows(targets, "incidence")] == [2022, 2023]
    assert "a_new.csv, to 2023 (of 2 reports, the newest)" in targets.notes[0]
    assert "the newest that lists ANT" in tbjax.who.targets("ANT", folder).notes[0]
    with pytest.raises(InputError, match="no estimates of incidence"):
        tbjax.who.targets("PRK", folder)


RATE = "Estimated incidence (all forms) per 100 000 population"
GHO = "Incidence of tuberculosis (per 100 000 population per year)"


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        (
            f'Country or territory name,Year,{RATE},"{RATE}, low bound","{RATE}, high bound",Estimated number of incident cases (all forms)\nTurkey,2013,20,18,23,15000',
            True,
        ),
        (
            "IndicatorCode,Indicator,Location type,SpatialDimValueCode,Location,Period "
            f"type,Period,FactValueNumeric,FactValueNumericLow,FactValueNumericHigh,Value\nMDG_0000000020,{GHO},Country,TUR,Türkiye,Year,2013,20,18,23,20 "
            "[18-23]\nTB_e_inc_num,Cases,Country,TUR,Türkiye,Year,2013,9,8,10,9",
            True,
        ),
        (
            "GHO (CODE),YEAR (DISPLAY),COUNTRY "
            "(CODE),Numeric,Low,High\nMDG_0000000020,2013,TUR,20,18,23",
            True,
        ),
        (f"Location,Indicator,Period,First Tooltip\nTurkey,{GHO},2013,20 [18 – 23]", True),
        (
            "Entity,Code,Year,Estimated incidence of all forms of "
            "tuberculosis\nWorld,OWID_WRL,2013,150\nAfrica,,2013,250\nTurkey,TUR,2013,20",
            False,
        ),
        ("iso_numeric,year,e_inc_100k\n792,2013,20", False),
    ],
)
def test_other_layouts(tmp_path, text, bounds):
    targets = tbjax.who.targets("türkiye", folder_of(tmp_path, table=text))
    np.testing.assert_equal(
        rows(targets, "incidence"), [[2013, 20, *([18, 23] if bounds else [np.nan] * 2)]]
    )
    assert any("spread of 10%" in note for note in targets.notes) != bounds


def test_an_early_report_of_resistance_says_that_it_is_mdr(tmp_path):
    targets = tbjax.who.targets(
        "NAM",
        folder_of(
            tmp_path,
            a=BURDEN,
            b="iso3,year,e_new_mdr_pcnt,e_new_mdr_pcnt_lo,e_new_mdr_pcnt_hi\nNAM,2013,3.8,2.7,5.1",
        ),
    )
    assert rows(targets, "rr_pct_new") == [[2013, 3.8, 2.7, 5.1]]
    assert any("multidrug" in note for note in targets.notes)


@pytest.mark.parametrize(
    ("names", "code"),
    [
        (["vnm", "VN", 704, "Vietnam", "VIET NAM"], "VNM"),
        (["Swaziland", "eswatini"], "SWZ"),
        (["NA", "516"], "NAM"),
        (["4", "004"], "AFG"),
        (["Côte d’Ivoire", "cote divoire"], "CIV"),
        (["Congo"], "COG"),
        (["Guinea"], "GIN"),
        (["DR Congo"], "COD"),
    ],
)
def test_countries(names, code):
    assert {countries.resolve(name, {}) for name in names} == {code}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Korea", "ambiguous.*KOR.*PRK"),
        ("Vietnma", "Did you mean Vietnam"),
        ("KEN", "tbjax data download"),
    ],
)
def test_countries_that_cannot_be_found(name, message):
    with pytest.raises(InputError, match=message):
        tbjax.who.targets(name)


def test_the_embedded_figures_are_whos(shared):
    files = [
        shared / "data/who" / name
        for name in (
            "TB_burden_countries_2025-11-27.csv",
            "MDR_RR_TB_burden_estimates_report2025_resaved.csv",
        )
    ]
    for country in "VNM", "IND", "PHL", "ZAF":
        embedded = tbjax.who.targets(country)
        assert "embedded" in embedded.notes[0]
        assert (
            len(embedded.table.merge(tbjax.who.targets(country, files).table))
            == len(embedded.table)
            == 24
        )


def test_every_name_in_whos_files_finds_its_country(shared):
    from tbjax.evidence.who.targets import open_library

    names = open_library(shared / "data/who").names
    assert [countries.resolve(name, names) for name in names.values()] == list(names)


def test_demography_in_the_uns_own_layout(tmp_path):
    place = "ISO3_code,Location,Variant,Time"
    folder = folder_of(
        tmp_path,
        indicators=f"{place},Births,CBR,CNMR\nNAM,Namibia,Medium,1950,20,40,-2\nNAM,Namibia,High,1950,25,50,0\nKEN,Kenya,Medium,1950,300,51,0\n",
        life=f"{place},Sex,AgeGrpStart,mx\n"
        + "".join(
            f"NAM,Namibia,Medium,1950,{sex},{age},{mx}\n"
            for sex, mx in (("Total", 0.02), ("Male", 0.03))
            for age in (0, 50)
        ),
    )
    with pytest.raises(InputError, match="no population of 1950 by age for NAM"):
        tbjax.demography("NAM", folder)
    folder_of(
        tmp_path,
        people=f"{place},AgeGrpStart,PopTotal\nNAM,Namibia,Medium,1950,0,400\nNAM,Namibia,Medium,1950,50,100\n",
    )
    arrays = tbjax.demography("Namibia", folder).arrays()
    np.testing.assert_allclose(
        [arrays["birth_rate"][0], arrays["death_rate"].max(), arrays["migrated"][10]],
        [0.04, 0.02, -0.02],
    )
    np.testing.assert_allclose(arrays["population"][50:].sum(), 1e5 * np.exp(-0.02))
