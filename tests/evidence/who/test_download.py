import gzip
import http.server
import io
import json
import threading
import zipfile
from urllib.parse import parse_qs, urlparse

import pandas as pd
import pytest

import tbjax
from tbjax import InputError
from tests.evidence import who_releases
from tests.evidence import who_tables as tables

WHO = {
    "estimates": tables.BURDEN,
    "mdr_rr_estimates": tables.RESISTANCE,
    "notifications": tables.NOTIFICATIONS,
    "outcomes": tables.OUTCOMES,
    "dr_surveillance": tables.SURVEILLANCE,
    "estimates_age_sex": tables.AGES,
}
UN = {
    "Demographic_Indicators_Medium": tables.un_files()["indicators"],
    "PopulationByAge5GroupSex_Medium": tables.un_files()["people"],
    "Life_Table_Abridged_Medium_1950-2023": tables.un_files(range(1950, 2021, 5))["life"],
    "Life_Table_Abridged_Medium_2024-2100": tables.un_files(range(2025, 2051, 5))["life"],
}


def world_bank(code):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("API.csv", f"Country Code,Indicator Code,2020\nNAM,{code},12\n")
        archive.writestr("Metadata_Country.csv", "Country Code,Region\nNAM,Africa\n")
    return file.getvalue()


SERVED = (
    {name: text.encode() for name, text in WHO.items()}
    | {f"WPP2024_{name}.csv.gz": gzip.compress(text.encode()) for name, text in UN.items()}
    | {code: world_bank(code) for code in ("SH.DYN.AIDS.ZS", "SH.HIV.ARTC.ZS")}
)
REPOSITORY = {
    "TB_burden_2026-08-25.csv": who_releases.burden(range(2022, 2026), 380),
    "TB_ppm_2026-08-25.csv": who_releases.filled("providers"),
    "TB_unhlm_2026-08-25.csv": "iso3,iso_numeric,g_whoregion,year,ms_review\nNAM,516,AFR,2026,1\n",
}


def repository(start):
    """The files, and listings of two folders in the shape of GitHub's."""
    files = [{"name": n, "type": "file", "download_url": f"{start}/{n}"} for n in REPOSITORY]
    top = [{"name": "reported_data", "type": "dir", "url": f"{start}/reported_data"}, files[0]]
    texts = REPOSITORY | {"listing": json.dumps(top), "reported_data": json.dumps(files[1:])}
    return {name: text.encode() for name, text in texts.items()}


@pytest.fixture
def server():
    """The three publishers, on loopback. Put a fault in `faults` under a table's name."""
    faults = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlparse(self.path)
            table = parse_qs(url.query).get("ds", [url.path.split("/")[-1]])[0]
            served = SERVED | repository(f"http://127.0.0.1:{self.server.server_port}")
            fault, body = faults.get(table), served.get(table, b"")
            body = {
                "html": b"<!DOCTYPE html><p>Maintenance\n",
                "other": b"a,b\n1,2\n",
                "unmeasured": body[:-5],
            }.get(fault, body)
            self.send_response(503 if fault == "error" or not body else 200)
            if fault != "unmeasured":
                self.send_header("Content-Length", str(len(body) + 50 * (fault == "cut")))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}/csv", faults
        running.shutdown()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("error", "503"),
        ("cut", "cut short"),
        ("unmeasured", "cut short"),
        ("html", "web page"),
        ("other", "not that table"),
    ],
)
def test_downloads_are_found_later_and_a_bad_reply_replaces_nothing(
    server, cli, tmp_path, monkeypatch, fault, message
):
    address, faults = server
    monkeypatch.setenv("TBJAX_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert cli("data", "download", "--address", address).status == 0
    before = cli("targets", "NAM").out
    assert "rr_pct_new,2023,4.5,4,5" in before
    faults["mdr_rr_estimates"] = fault
    result = cli("data", "download", "--address", address)
    assert result.status == 2
    assert message in result.err
    assert "5 tables were saved" in result.err
    assert cli("targets", "NAM").out == before


def test_the_uns_extracts_give_what_its_files_do(server, tmp_path, monkeypatch):
    address, _ = server
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    whole = tbjax.who.targets("NAM", data=tables.folder_of(tmp_path / "whole", **WHO, **UN))
    monkeypatch.setenv("TBJAX_DATA_DIR", str(tmp_path))
    saved = tbjax.who.download(address=address, un_address=address, world_bank_address=address)
    assert len(saved) == len(SERVED)
    # The downloads also complete a folder that has only WHO's files.
    for data in None, tables.folder_of(tmp_path / "own", burden=tables.BURDEN):
        found = tbjax.who.targets("NAM", data=data)
        for name in "population", "births", "life_table":
            pd.testing.assert_frame_equal(found.evidence[name], whole.evidence[name])
        assert found.evidence["hiv"].dropna(axis=1).to_numpy().tolist() == [[2020, 12, 12]]
    assert found.programme.empty


def test_tables_that_fail_do_not_lose_the_others(server, tmp_path, monkeypatch):
    address, faults = server
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    faults["estimates"] = "error"
    faults["SH.DYN.AIDS.ZS"] = faults["WPP2024_Demographic_Indicators_Medium.csv.gz"] = "unmeasured"
    faults["WPP2024_PopulationByAge5GroupSex_Medium.csv.gz"] = "other"
    with pytest.raises(InputError, match=r"503.*unpacked.*cut short.*not that table.*8 tables"):
        tbjax.who.download(
            tmp_path, address=address, un_address=address, world_bank_address=address
        )
    assert len(list(tmp_path.rglob("*.*"))) == 8


@pytest.mark.parametrize(
    ("fault", "incidence", "releases"),
    [
        ({}, 380, [2024, 2026]),
        ({"listing": "other"}, 450, [2024]),
        ({"TB_burden_2026-08-25.csv": "cut", "TB_ppm_2026-08-25.csv": "error"}, 450, [2024]),
        ({"estimates": "error"}, 380, [2024, 2026]),
    ],
)
def test_both_of_whos_addresses_are_tried_and_each_release_has_its_folder(
    server, cli, tmp_path, monkeypatch, fault, incidence, releases
):
    address, faults = server
    faults |= fault
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    mirrors = "--address", address, "--repository-address", f"{address}/listing"
    result = cli("data", "download", "--out", tmp_path, *mirrors)
    assert result.status == 0
    assert f"release of {releases[-1]} is the newest got of: burden" in result.err
    assert ("Could not download WHO's repository" in result.err) == ("listing" in fault)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"WHO_release_{y}" for y in releases
    ]
    assert not list(tmp_path.rglob("*unhlm*"))
    targets = tbjax.who.targets("NAM", tmp_path)
    assert tables.rows(targets.table, "incidence")[-1][1] == incidence
    assert "outcomes" in targets.evidence
