"""Models and their solution. Everything here is pure JAX."""

from tbjax._runtime import enable_cache

enable_cache()
