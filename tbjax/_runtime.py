"""The process-wide JAX settings that tbjax wants. What the user's environment sets wins."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=1000000000"
_EXTRA_OPTIONS = "--xla_backend_extra_options"
_FLOAT64 = "jax_enable_x64"
_DEVICES = "jax_num_cpu_devices"
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_GPU_MEMORY = (_PREALLOCATE, "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")


def configure() -> None:
    """Ask for float64, whole-loop compilation and GPU memory on demand, without importing JAX."""
    if "JAX_ENABLE_X64" not in os.environ:
        _ask_for_float64()
    # JAX would take 75% of a GPU's memory in each process, which leaves too little for a second.
    if not any(name in os.environ for name in _GPU_MEMORY):
        os.environ[_PREALLOCATE] = "false"
    # Lets XLA compile a solver's loop as one function: 4 times faster on jax 0.10. It is read
    # when the backend starts. An unknown flag aborts XLA, but an unknown extra option does not.
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = bool(flags) and not flags.startswith("-")
    if _EXTRA_OPTIONS not in flags and not names_a_file:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_LOOP_OPTION}".strip()


def keep_to_cpu() -> None:
    """Make a new process, in which JAX has not started, compute on the CPU in the usual way."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.pop("TBJAX_BATCHING", None)
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_platforms", "cpu")


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Products of float32 matrices that are traced in here keep all their digits.

    On a recent GPU, JAX would round their factors to TF32, which has about three. The setting is
    not made for the whole process, where it would slow the user's other programs.
    """
    import jax

    if jax.config.read(_FLOAT64):
        yield
        return
    with jax.default_matmul_precision("highest"):
        yield


def _ask_for_float64() -> None:
    if "jax" not in sys.modules:
        os.environ["JAX_ENABLE_X64"] = "1"
        return
    import jax

    if jax.config.read(_FLOAT64):
        return
    jax.config.update(_FLOAT64, True)
    if _jax_has_started():
        warnings.warn(
            "tbjax has turned on float64, though JAX has already computed in float32. To keep "
            "float32, set the environment variable JAX_ENABLE_X64=0.",
            stacklevel=4,
        )


def _jax_has_started() -> bool:
    """Whether JAX has computed anything. From then on it refuses another number of devices.

    To ask for its devices or arrays would start it, and so fix settings that the user may yet make.
    """
    import jax

    devices = jax.config.values[_DEVICES]
    try:
        jax.config.update(_DEVICES, devices + 2)
    except RuntimeError:
        return True
    jax.config.update(_DEVICES, devices)
    return False
