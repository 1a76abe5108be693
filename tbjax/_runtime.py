"""The process-wide JAX settings that tbjax wants. What the user's environment sets wins."""

import os
import sys
import warnings

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=1000000000"
_EXTRA_OPTIONS = "--xla_backend_extra_options"
_FLOAT64 = "jax_enable_x64"
_DEVICES = "jax_num_cpu_devices"


def configure() -> None:
    """Ask for float64 and whole-loop compilation, without importing JAX."""
    if "JAX_ENABLE_X64" not in os.environ:
        _ask_for_float64()
    # Lets XLA compile a solver's loop as one function: 4 times faster on jax 0.10. It is read
    # when the backend starts. An unknown flag aborts XLA, but an unknown extra option does not.
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = bool(flags) and not flags.startswith("-")
    if _EXTRA_OPTIONS not in flags and not names_a_file:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_LOOP_OPTION}".strip()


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
