"""Every command gives the same answers in machine code, by diffrax, and as on a GPU."""

import shutil

import pandas as pd
import pytest

from tests.common import STORED, TOY, toy_targets

WAYS = {
    "default": {},
    "diffrax": {"TBJAX_NATIVE": "0"},
    "vmap": {"TBJAX_NATIVE": "0", "TBJAX_BATCHING": "vmap"},
}
STORED_RESULT = f"FOLDER --model {TOY}"
# Each command, the file with its answer if that is not printed, and the agreement required. The
# solvers take different steps, so they agree to some tens of their tolerances.
COMMANDS = {
    "simulate": (f"simulate {TOY} --set rapid=0.15", None, 1e-6),
    "sweep": (f"sweep {TOY} -n 40 --out FOLDER/s.csv", "s.csv", 1e-3),
    "calibrate": (
        f"calibrate --targets FOLDER/t.csv --model {TOY} --method fit --out FOLDER/fit",
        "fit/fit.csv",
        1e-3,
    ),
    "project": (f"project {STORED_RESULT} FOLDER/l.toml --draws 50 --population 1e6", None, 1e-4),
    "reach": (
        f"reach {STORED_RESULT} --levers FOLDER/l.toml --reduction 20 --draws 50",
        None,
        3e-3,
    ),
    "sensitivity": (f"sensitivity {STORED_RESULT} --method gradient -n 5", None, 1e-3),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_same_answers(name, cli, tmp_path, monkeypatch):
    command, file, tolerance = COMMANDS[name]
    tables = {}
    # The two slowest to compile leave out plain diffrax, which solves as "vmap" does.
    ways = [way for way in WAYS if way != "diffrax" or name not in ("reach", "sensitivity")]
    for way in ways:
        for variable in "TBJAX_NATIVE", "TBJAX_BATCHING":
            monkeypatch.delenv(variable, raising=False)
        for variable, value in WAYS[way].items():
            monkeypatch.setenv(variable, value)
        folder = tmp_path / way
        folder.mkdir()
        shutil.copy(STORED / "v1" / "nuts.nc", folder / "posterior.nc")
        toy_targets().to_csv(folder / "t.csv", index=False)
        (folder / "l.toml").write_text(
            '[[change]]\nparameter = "detection_rate"\nstart = 2026\nmultiply = 4\n'
        )
        result = cli(*(word.replace("FOLDER", str(folder)) for word in command.split()))
        assert result.status == 0, result.err
        tables[way] = pd.read_csv(folder / file) if file else result.table()
    assert tables["default"].select_dtypes("float").fillna(0).to_numpy().any()
    for way in ways[1:]:
        pd.testing.assert_frame_equal(tables[way], tables["default"], rtol=tolerance, atol=1e-4)
