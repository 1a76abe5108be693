"""Settings for all tests and notebooks. Their subprocesses inherit them."""

import os
import tempfile
from pathlib import Path

os.environ["TBJAX_DATA_DIR"] = tempfile.mkdtemp()  # No test sees the user's downloads.
os.environ.setdefault("TBJAX_CACHE_DIR", str(Path(__file__).parent / ".jax_cache"))
os.environ.pop("TBJAX_TRACEBACK", None)
os.environ["QUICK"] = "1"  # The notebooks run at a reduced size.
