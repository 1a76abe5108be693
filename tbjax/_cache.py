"""Compiled programs on disk, so that a second process need not compile them again.

XLA's programs go through JAX's own cache, and `tbjax.native` keeps its machine code beside them.
A cache that fails only costs time.
"""

import atexit
import contextlib
import functools
import os
import re
import warnings
from pathlib import Path

import jax
import platformdirs

from tbjax._errors import InputError

_MEGABYTES = 1000  # The default limit: some hundred models' worth.
_WORTH_KEEPING = 0.1  # Seconds of compiling. JAX's own 1 would leave out most of a quick command.
# Only files named as JAX and `tbjax.native` name theirs are ever removed, whatever the folder.
_ENTRY = re.compile(r".*-[0-9a-f]{64}-cache|tbjax_[0-9a-f]{32}\.o")
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


@functools.cache
def install() -> None:
    """Give JAX's cache a folder, unless the user has. That is a setting of the whole process."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    path = Path(os.environ.get("TBJAX_CACHE_DIR") or platformdirs.user_cache_dir("tbjax"))
    limit = _limit()
    if limit == 0:
        return
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(path))
    if jax.config.values[_THRESHOLD] == 1.0 and _THRESHOLD.upper() not in os.environ:
        jax.config.update(_THRESHOLD, _WORTH_KEEPING)
    # JAX's own limit on size locks the folder for every read, and fails on files that it did not
    # write. We prune at the start too, since a process that is killed does not at its end.
    prune(path, limit)
    atexit.register(prune, path, limit)
    # JAX compiles again what it cannot read, and carries on if it cannot write.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def folder() -> Path | None:
    """The folder of JAX's cache, be it ours or the user's. None if that is off or not local."""
    path = jax.config.values["jax_compilation_cache_dir"]
    if not path or "://" in path or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return Path(path)


def _limit() -> float:
    """The most bytes to keep."""
    if jax.config.values["jax_compilation_cache_max_size"] >= 0:
        return float(jax.config.values["jax_compilation_cache_max_size"])
    text = os.environ.get("TBJAX_CACHE_MB") or str(_MEGABYTES)
    if not re.fullmatch(r"\d+(\.\d*)?", text):
        raise InputError(f"TBJAX_CACHE_MB is {text!r}; it must be a number of megabytes.")
    return float(text) * 1e6


def prune(path: Path, limit: float) -> None:
    """Remove the entries that were used longest ago, until at most `limit` bytes are left."""
    entries = []
    with contextlib.suppress(OSError), os.scandir(path) as files:
        for file in files:
            with contextlib.suppress(OSError):  # Another process may have removed it.
                if _ENTRY.fullmatch(file.name):
                    status = file.stat()
                    last_used = max(status.st_atime, status.st_mtime)
                    entries.append((last_used, status.st_size, file.path))
    size = sum(entry[1] for entry in entries)
    for _, own_size, name in sorted(entries):
        if size <= limit:
            break
        with contextlib.suppress(OSError):
            os.remove(name)
        size -= own_size
