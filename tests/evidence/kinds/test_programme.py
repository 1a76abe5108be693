import numpy as np
import pandas as pd
import pytest

import tbjax
from tbjax import InputError
from tests.evidence.who_tables import BURDEN, folder_of, said


def read(path, **files):
    return tbjax.who.targets("NAM", folder_of(path, burden=BURDEN, **files))


def table(columns, *lines):
    return f"iso3,year,{columns}\n" + "".join(f"NAM,{line}\n" for line in lines)


def shares(targets, measure):
    found = targets.evidence["coverage"].query("measure == @measure")
    return dict(zip(found["year"], found["count"] / found["total"], strict=True))


def test_a_zero_or_a_collapse_is_a_year_that_was_not_reported(tmp_path):
    targets = read(
        tmp_path,
        n=table(
            "c_newinc,conf_rrmdr,conf_rrmdr_tx",
            "2014,900,50,3",
            "2015,900,40,36",
            "2016,900,40,50",
            "2017,900,40,0",
        ),
        s=table(
            "pulm_labconf_new,r_rlt_new",
            "2017,400,40",
            "2018,400,360",
            "2019,400,380",
            "2020,400,8",
            "2021,400,0",
            "2022,400,2000",
        ),
    )
    assert shares(targets, "second_line_start") == {2015: 0.9, 2016: 1}
    assert shares(targets, "dst_new") == {2017: 0.1, 2018: 0.9, 2019: 0.95}
    assert said(targets, "second_line_start in 2014 and 2017; dst_new in 2020 to 2022")


def test_each_count_of_tests_has_its_own_denominator(tmp_path):
    targets = read(
        tmp_path,
        n=table(
            "c_newinc,new_labconf,new_clindx,new_ep,rdst_new",
            "2016,1000,500,400,100,600",
            "2017,1000,500,400,100,650",
            "2018,1000,500,400,100,700",
        ),
        s=table("pulm_labconf_new,r_rlt_new,r_rlt_ret", "2017,450,9,", "2018,450,405,70"),
    )
    assert shares(targets, "dst_new") == {2016: 0.6, 2017: 0.65, 2018: 0.9}
    assert said(targets, "dst_previous lacks the number of patients to divide by in 2018")


def test_those_born_abroad_are_among_all_patients(tmp_path):
    targets = read(tmp_path, n=table("c_newinc,ret_nrel,notif_foreign", "2022,800,200,400"))
    assert shares(targets, "foreign_born") == {2022: 0.4}


def test_the_categories_of_2025(tmp_path):
    confirmed = "pulm_labconf_new,pulm_labconf_rec,pulm_labconf_unk,pulm_labconf_pulm_rereg"
    targets = read(
        tmp_path,
        n=table(
            f"c_newinc,{confirmed},pulm_clindx_new,pulm_clindx_rec,pulm_clindx_unk,ep_newinc,ep_ep_rereg,"
            "notif_foreign,conf_rr_nfqr,conf_rr_fqr,conf_rr_nfqr_tx,rr_tx_lt12m,rr_tx_gt12m_lt24m",
            "2025,,500,80,20,20,150,40,10,200,5,205,45,5,10,30,15",
        ),
        s=table(f"{confirmed},r_rlt_dst_new,r_rlt_dst_ret", "2025,500,80,20,20,400,90"),
    )
    assert targets.evidence["notified"].iloc[-1][["cases", "previous"]].tolist() == [1000, 145]
    assert {m: shares(targets, m)[2025] for m in targets.evidence["coverage"]["measure"]} == {
        "second_line_start": 0.9,
        "foreign_born": 0.2,
        "dst_new": 0.8,
        "dst_previous": 0.9,
        "bacteriologically_confirmed": 0.75,
        "pulmonary": 0.8,
    }


def test_outcomes_add_up_and_give_whos_success(tmp_path):
    from tbjax.infer.problem.reported import programme_inputs

    targets = read(
        tmp_path,
        o=table(
            "mdr_coh,mdr_succ,mdr_died,mdr_fail,mdr_lost,new_sp_coh,new_sp_cur,new_sp_cmplt,new_sp_def,new_snep_coh,new_snep_cmplt",
            "2010,,,,,,100,70,10,15,50,45",
            "2020,100,64,16,2,15,,,,,,",
            "2021,100,0,0,0,0,,,,,,",
            "2022,100,30,5,0,5,,,,,,",
        ),
    )
    assert targets.evidence["outcomes"].to_numpy().tolist() == [
        ["new", 2010, 150, 125, 0, 0, 15, 10],
        ["resistant", 2020, 100, 64, 16, 2, 15, 3],
        ["resistant", 2022, 100, 30, 5, 0, 5, 60],
    ]
    values = programme_inputs(tbjax.models.mdr_treatment(), targets, np.inf, 2026)[0]
    assert values["second_line_response"] * (1 - values["second_line_loss"]) == pytest.approx(0.64)
    assert said(targets, "leaves them out: resistant in 2022")


def test_those_who_die_on_first_line_treatment_neither_fail_nor_relapse(tmp_path):
    from tbjax.infer.problem.reported import programme_inputs

    def values(cohort):
        columns = "newrel_coh,newrel_succ,newrel_died,newrel_fail,newrel_lost"
        targets = read(tmp_path, o=table(columns, f"2020,{cohort}"))
        return programme_inputs(tbjax.models.mdr_treatment(), targets, np.inf, 2026)[0]

    found = values("1000,760,100,40,100")
    assert found["first_line_response_new"] * (1 - found["first_line_loss_new"]) == 0.76
    assert found["first_line_response_new"] == 0.95
    assert found["first_line_loss_new"] * found["relapse_after_loss"] == pytest.approx(0.1 * 0.4)
    assert values("1000,860,0,40,100")["relapse_after_loss"] == 0.4


def test_every_country(shared):
    from tbjax.evidence.who.targets import open_library, targets_from

    library, read, refused = open_library(data=shared / "data"), {}, []
    for iso3 in library.ranked("burden")[0].rows:
        try:
            read[iso3] = targets_from(library, iso3)
        except InputError:
            refused.append(iso3)
    assert (len(read), refused) == (216, ["PRK"])

    def stacked(name):
        tables = {c: t.evidence[name] for c, t in read.items() if name in t.evidence}
        return pd.concat(tables, names=["iso3", None]).reset_index(level=0)

    programme = pd.concat({c: t.programme for c, t in read.items() if len(t.programme)})
    coverage, outcomes = stacked("coverage"), stacked("outcomes")
    for counts in programme, coverage:
        assert (counts["count"] / counts["total"]).between(0, 1).all()
    assert coverage.query("count == 0 and (total >= 10 or measure != 'foreign_born')").empty

    who = pd.read_csv(shared / "data/who/TB_outcomes_2025-11-27.csv.gz").set_index(["iso3", "year"])
    yearly = programme.droplevel(1).set_index(["year", "parameter"], append=True)
    yearly = (yearly["count"] / yearly["total"]).unstack().rename_axis(["iso3", "year"])
    for cohort, response, loss, success in (
        ("new", "first_line_response_new", "first_line_loss_new", who["c_new_tsr"]),
        ("previous", "first_line_response_previous", "first_line_loss_previous", who["c_ret_tsr"]),
        ("resistant", "second_line_response", "second_line_loss", 100 * who.mdr_succ / who.mdr_coh),
    ):
        counts = outcomes[outcomes["cohort"] == cohort].set_index(["iso3", "year"])
        for ours in counts["success"] / counts["patients"], yearly[response] * (1 - yearly[loss]):
            differences = (100 * ours - success).dropna()
            assert len(differences) > 1500
            assert differences.abs().max() < 2

    for former in "ANT", "SCG":
        assert any("describes no real country" in note for note in read.pop(former).notes)
    for iso3, targets in read.items():
        people = targets.evidence["population"].set_index("year").sum(axis=1)
        assert people[2024] == pytest.approx(targets.population[2024], rel=1e-3), iso3
        assert {"births", "life_table", "contacts"} <= set(targets.evidence)
        percentages = targets.optional[targets.optional["output"].str.contains("pct")]
        assert percentages["value"].between(0, 100).all()
    for iso3 in "POL", "FRA", "AUT", "NLD":
        assert min(shares(read[iso3], "second_line_start").values()) > 0.5
    assert min(shares(read["ZAF"], "dst_new").values()) > 0.55
