"""A user's functions, as they were when the model was built."""

from tbjax.core.definition.snapshot.copying import Unchanging
from tbjax.core.definition.snapshot.function import ModelFunction, blame, frozen

__all__ = ["ModelFunction", "Unchanging", "blame", "frozen"]
