"""Each paper's experiments, beside its published figures. `tbjax reproduce` runs them."""

from tbjax.studies._individual_runs import individual_runs
from tbjax.studies._treatment_closed_forms import treatment_closed_forms

__all__ = ["individual_runs", "treatment_closed_forms"]
