"""A country's evidence: `targets` reads it, and `download` gets the current public files."""

from tbjax.evidence.who.download import download
from tbjax.evidence.who.targets import targets

__all__ = ["download", "targets"]
