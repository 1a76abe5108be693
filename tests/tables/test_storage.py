"""Calibrations of each format open whole. Never regenerate the files in tests/stored."""

import json

import numpy as np
from numpy.testing import assert_allclose

import tbjax
from tbjax.infer.results.meta import migrated
from tbjax.infer.results.posterior import fitted_model, hidden_rows, parameter_table
from tbjax.jobs.calibration import files_of
from tbjax.tables import storage
from tests.common import STORED


def test_format_1_gains_what_it_lacked_and_loses_nothing():
    old = tbjax.load(STORED / "v1/fit.nc")
    stored, meta = storage.meta_of(old), old.meta
    assert (meta["options"]["without"], meta["dispersions"], old.targets.evidence) == ([], [], {})
    assert meta["options"].items() >= stored["options"].items()
    assert old.summary == stored["summary"]
    assert "start_incidence" not in old.parameters
    row = parameter_table(old).set_index("parameter").loc["detection_rate"]
    assert row["median"] == old.parameters["detection_rate"]
    assert np.isnan(row["low"])


def test_format_1_owns_up_to_its_shifted_dates():
    stored = storage.meta_of(tbjax.load(STORED / "v1/nuts.nc"))
    stored["targets"]["table"]["year"][0] += 0.25
    assert "half a year after its date" in migrated(stored, 1)["summary"]["notes"][-1]


def test_format_2_with_counts_evidence_and_a_hidden_output():
    """Viet Nam's embedded figures, with made-up quarterly counts and a made-up survey."""
    result = tbjax.load(STORED / "v2/fit.nc")
    assert result.attrs["tbjax_format"] == 2
    assert result.targets.evidence["population"]["year"].dtype == int
    quarters = result.fit.dropna(subset="start")
    assert quarters["target"].tolist() == [24_100, 26_900]
    assert set(result.fit[hidden_rows(result, result.fit)]["output"]) == {"mortality"}
    files = files_of(result)
    assert json.loads(files["summary.json"])["draws"] == 5
    assert "notifications_dispersion" in files["parameters.csv"]

    model = fitted_model(result)
    again = tbjax.simulate(model, result.parameters, [2024.5], schedules=result.schedules)
    fitted = result.fit.query("output == 'incidence' and year == 2024")
    assert_allclose(again["incidence"], fitted["median"], 1e-4)
