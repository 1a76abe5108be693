import io
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import settings

import tbjax
from tests.common import SHARED, STORED, toy

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the folder `shared`, with the real data, is not beside the checkout")
    return SHARED


@pytest.fixture(scope="session")
def posterior():
    """The stored NUTS posterior of the small example model."""
    return tbjax.Posterior.of(tbjax.load(STORED / "v1" / "nuts.nc"), toy())


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--disable-background-networking", "--disable-quic"]
        )


@pytest.fixture
def cli(capsys):
    """Run a command in this process."""
    from tbjax.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(
            status=stop.value.code, out=out, err=err, table=lambda: pd.read_csv(io.StringIO(out))
        )

    return run
