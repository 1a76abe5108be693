import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.common import TOY
from tests.data.who_tables import BURDEN


@pytest.fixture
def command(tmp_path):
    (tmp_path / "burden.csv").write_text(
        BURDEN.replace("1200,900,1500", "160,120,230").replace("450,310,620", "150,110,220"),
        "utf-8",
    )
    return ["calibrate", "--who", tmp_path / "burden.csv", "--model", TOY, "--method", "fit"]


def test_a_failure_is_recorded_and_finished_countries_are_not_run_again(cli, command, tmp_path):
    out = tmp_path / "out"
    first = cli(*command, "--all", "--out", out)
    table = pd.read_csv(out / "countries.csv", index_col="iso3")
    assert first.status == 3
    assert table["status"].to_dict() == dict.fromkeys(["CIV", "HKG", "NAM"], "converged") | {
        "PRK": "failed"
    }
    assert "no estimates" in table.loc["PRK", "cause"]
    assert 'href="CIV/report.html">Côte d&#39;Ivoire' in (out / "index.html").read_text("utf-8")

    before = {iso3: (out / iso3 / "posterior.nc").read_bytes() for iso3 in ("CIV", "HKG")}
    command[2].write_text(
        command[2].read_text("utf-8").replace("120,80,170", "130,80,170"), "utf-8"
    )
    assert cli(*command, "CIV", "Hong Kong", "--out", out).status == 0
    assert [(out / iso3 / "posterior.nc").read_bytes() == old for iso3, old in before.items()] == [
        False,
        True,
    ]


def test_a_cluster_gives_the_same_results(cli, command, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        assert (
            cli(
                *command,
                "CIV",
                "HKG",
                "--scheduler",
                cluster.scheduler_address,
                "--out",
                tmp_path / "far",
            ).status
            == 0
        )
    cli(*command, "CIV", "--out", tmp_path / "near")
    assert_allclose(
        *(pd.read_csv(tmp_path / name / "fit.csv")["median"] for name in ("far/CIV", "near"))
    )
