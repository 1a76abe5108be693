"""The published models that ship with tbjax."""

from tbjax.models._mdr_treatment import mdr_treatment
from tbjax.models._multistrain import multistrain

__all__ = ["mdr_treatment", "multistrain"]
