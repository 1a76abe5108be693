import pytest

from tbjax.native import binding


@pytest.fixture(autouse=True)
def always_compiling(monkeypatch):
    """Some of these tests alter the compiler in memory, which a fingerprint cannot see. They must
    neither recall sound code nor leave unsound code for others."""
    monkeypatch.setattr(binding, "fingerprint", lambda *_: None)
