"""Settings for all tests and notebooks. Their subprocesses inherit them."""

import os
import tempfile
from collections.abc import Generator
from pathlib import Path

import pytest

os.environ["TBJAX_DATA_DIR"] = tempfile.mkdtemp()  # No test sees the user's downloads.
os.environ.setdefault("TBJAX_CACHE_DIR", str(Path(__file__).parent / ".jax_cache"))
os.environ.pop("TBJAX_TRACEBACK", None)
os.environ["QUICK"] = "1"  # The notebooks run at a reduced size.


Report = pytest.TestReport | pytest.CollectReport


def _without_skips_in_ci(report: Report) -> Report:
    """CI has the real data and every tool, so a skip there would only hide an untested part."""
    in_ci = os.environ.get("CI", "").lower() in ("true", "1")
    if in_ci and report.skipped and not hasattr(report, "wasxfail"):
        *_, reason = report.longrepr
        report.outcome = "failed"
        report.longrepr = f"No test may skip in CI. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport() -> Generator[None, Report, Report]:
    return _without_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report() -> Generator[None, Report, Report]:
    return _without_skips_in_ci((yield))
