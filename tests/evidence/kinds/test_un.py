import numpy as np
import pytest

import tbjax
from tbjax import InputError
from tbjax.evidence import country as evidence
from tests.evidence.who_tables import BURDEN, folder_of, said, un_files

TITLE = "United Nations\nPopulation Division\nFile POP/02-1: {} by five-year age group\nMedium fertility variant\n\n"
WORKBOOK = (
    'Index,Variant,"Region, subregion, country or area *",Country code,Reference date (as of 1 July),0-4,9-May,0-14,10+\n'
    "1,Estimates,Micronesia,954,1950,9,9,9,9\n2,Estimates,Micronesia (Fed. States of),583,1950,1 200,900,3 000,5 000\n"
    "3,High,Micronesia (Fed. States of),583,1950,1,1,1,1\n"
)
PERIODS = [f"{year}-{year + 5}" for year in range(1950, 2100, 5)]


def test_the_uns_workbooks_with_numeric_codes_and_periods(tmp_path):
    folder_of(
        tmp_path,
        both=TITLE.format("Total population (both sexes combined)") + WORKBOOK,
        men=TITLE.format("Male population") + WORKBOOK.replace("1 200", "600"),
        tables=TITLE.format("Deaths (both sexes combined)") + WORKBOOK.replace("1 200", "60"),
        births=f"Crude birth rate by country\n\nVariant,Country code,{','.join(PERIODS)}\nMedium variant,583{',40' * 30}\n",
        life='Variant,Country code,Period,Age (x),"Central death rate m(x,n)"\n'
        + "".join(f"Estimates,583,{p},{age},0.02\n" for p in PERIODS for age in (0, 1, 5)),
    )
    found = tbjax.demography("FSM", tmp_path)
    assert found.population.to_dict() == {0: 1_200_000, 5: 900_000, 10: 5_000_000}
    assert found.birth_rate.index[0] == found.death_rate.index[0] == 1953
    assert (set(found.birth_rate), set(found.death_rate[5])) == ({0.04}, {0.02})


def test_both_halves_of_the_life_table_are_needed(tmp_path):
    halves = {"a": range(1950, 2024), "b": range(2024, 2051)}
    lives = {name: un_files(years)["life"] for name, years in halves.items()}
    lives["b"] = lives["b"].replace("Total,0,0.0002", "Total,0,0.0012")
    others = un_files() | {"burden": BURDEN}
    del others["life"]
    for name, life in lives.items():
        folder = folder_of(tmp_path / name, **others, life=life)
        with pytest.raises(InputError, match=r"life table of NAM covers only .* two files"):
            tbjax.demography("NAM", folder)
        targets = tbjax.who.targets("NAM", data=folder)
        with pytest.raises(InputError, match=r"no life table for Namibia.*covers only"):
            evidence.require(targets, "life_table")
    infants = tbjax.demography("NAM", folder_of(tmp_path / "both", **others, **lives)).death_rate[0]
    # The period from 2020 has four years of one file and one of the other.
    np.testing.assert_allclose(infants[[2017.5, 2022.5, 2027.5]], [0.0002, 0.0004, 0.0012])


@pytest.mark.parametrize(("others_end", "dissolved"), [(2023, True), (2005, False)])
def test_the_population_is_held_only_for_a_state_that_is_no_longer_counted(
    tmp_path, others_end, dissolved
):
    burden = (
        "iso3,year,e_pop_num,e_inc_100k,e_inc_100k_lo,e_inc_100k_hi\n"
        f"NAM,2005,2100000,450,310,620\nCIV,{others_end},31000000,120,80,170\n"
    )
    folder = folder_of(tmp_path, burden=burden, people=un_files(range(1950, 2006, 5))["people"])
    targets = tbjax.who.targets("NAM", data=folder)
    assert any("describes no real country" in note for note in targets.notes) == dissolved
    assert ("population" in targets.evidence) == dissolved
    if dissolved:
        assert targets.evidence["population"].set_index("year").loc[2050].sum() == 2_100_000


def test_series_that_all_end_early_say_so(tmp_path):
    found = tbjax.demography("NAM", folder_of(tmp_path, **un_files(range(1950, 2021, 5))))
    assert "last rates are held" in found.source
    targets = tbjax.who.targets("NAM", data=folder_of(tmp_path, burden=BURDEN))
    assert not {"population", "births", "life_table"} & set(targets.evidence)
    assert said(targets, "covers only about 1950 to 2020, and 1950 to 2050 is needed")


def bands(years, people=100_000):
    names = ["04", "514", "1524", "2534", "3544", "4554", "5564", "65"]
    head = ",".join(f"e_pop_{sex}{band}" for band in names for sex in "mf")
    return f"iso3,year,{head}\n" + "".join(f"NAM,{y}{f',{people}' * 16}\n" for y in years)


def test_the_table_nearest_to_whos_total_sets_the_level_and_a_finer_one_the_shape(tmp_path):
    files = un_files() | {"burden": BURDEN, "bands": bands(range(2000, 2031), 160_000)}
    people = tbjax.who.targets("NAM", data=folder_of(tmp_path, **files)).evidence["population"]
    assert people["year"].tolist() == list(range(1950, 2051))
    for year in 1950, 2020:
        groups = people.set_index("year").loc[year, ["age_0", "age_5", "age_10", "age_100"]]
        assert groups.tolist() == [320_000, 160_000, 160_000, 40_000]


def test_broad_bands_alone_are_split_and_carried_back_by_the_births(tmp_path):
    files = {"burden": BURDEN, "bands": bands(range(2010, 2051)), "b": un_files()["indicators"]}
    targets = tbjax.who.targets("NAM", data=folder_of(tmp_path, **files))
    people = targets.evidence["population"].set_index("year")
    sums = np.add.reduceat(people.loc[2020].to_numpy(), [0, 1, 3, 5, 7, 9, 11, 13])
    np.testing.assert_allclose(sums, 200_000, atol=1)
    assert (np.diff(people.loc[2020, "age_65":]) <= 0).all()
    assert people.loc[1950].sum() == pytest.approx(63_500 / 0.03025, abs=2)
    assert said(targets, "as a stand-in, the ages of 2010 hold before it")


def test_people_given_for_thousands_are_not_used(tmp_path):
    people = un_files()["people"].replace(",100\n", ",100000\n")
    targets = tbjax.who.targets("NAM", data=folder_of(tmp_path, burden=BURDEN, people=people))
    assert "population" not in targets.evidence
    assert said(targets, "far from WHO's total")
