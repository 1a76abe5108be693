import pandas as pd
import pytest

from tbjax.studies.comparison import Study


def test_verdicts_follow_their_rules():
    study = Study("t")
    for ours in 41, 46, 48:
        study.share("q", 42, ours)
    for ours in 21, 14, 12:
        study.relative("q", 20, ours, 13, 28)
    study.statement("q", False)
    study.correlation("q", 0.5, float("nan"))
    assert list(study.table["verdict"]) == ["match", "near", "miss"] * 2 + ["miss"] * 2


@pytest.mark.parametrize(
    ("model", "claim"),
    [
        ("mdr_treatment", "Each scenario lowers"),
        ("mixed_infection", "A survey of new cases sees less"),
        pytest.param("multistrain", "Without protection", marks=pytest.mark.slow),
        pytest.param("treatment_duration", "% cured under DOTS", marks=pytest.mark.slow),
        pytest.param("age_structured", "MDR dominates only", marks=pytest.mark.slow),
    ],
)
def test_reproduce_writes_its_folder(cli, tmp_path, model, claim):
    assert cli("reproduce", model, "--quick", "--out", tmp_path).status == 0
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert list(table) == ["quantity", "published", "ours", "verdict"]
    assert set(table.loc[table["quantity"].str.startswith(claim), "verdict"]) == {"match"}
    assert "too small to judge by" in (tmp_path / "report.html").read_text()
    assert list(tmp_path.glob("*.png"))
