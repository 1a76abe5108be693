"""In CI, a test cannot skip. The rule is in the `conftest.py` at the root."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.common import ROOT

IN_A_FIXTURE = """
import pytest

@pytest.fixture
def shared():
    pytest.skip("no data")

def test_it(shared): ...
"""
OF_A_MODULE = """
import pytest

pytest.skip("no data", allow_module_level=True)
"""


@pytest.mark.parametrize("skipping", [IN_A_FIXTURE, OF_A_MODULE], ids=["fixture", "module"])
@pytest.mark.parametrize("ci", ["true", ""])
def test_a_skip_fails_only_in_ci(tmp_path, skipping, ci):
    shutil.copy(ROOT / "conftest.py", tmp_path)
    (tmp_path / "test_skipping.py").write_text(skipping)
    (tmp_path / "test_passing.py").write_text("def test_it(): ...")
    run = subprocess.run(
        [sys.executable, "-m", "pytest"],
        cwd=tmp_path,
        env=os.environ | {"CI": ci, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert (run.returncode != 0) == bool(ci)
    assert ("No test may skip in CI. Skipped: no data" in run.stdout) == bool(ci)
