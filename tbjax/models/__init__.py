"""The published models that ship with tbjax."""

from tbjax.models._mdr_treatment import mdr_treatment

__all__ = ["mdr_treatment"]
