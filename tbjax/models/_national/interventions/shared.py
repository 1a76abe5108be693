"""What several interventions need: the sources of their figures, and the country's reports."""

import numpy as np

from tbjax import InputError, Targets
from tbjax.models._national.inputs import Country
from tbjax.models._tables import Origin

NOBODY = 1e-9  # Keeps a share finite where there is nobody to take it of.
TESTS = Origin("program", "testperformance.csv of ERC-TBornotTB/ScreeningTradeOffs")
ASSUMED: Origin = Origin("stand-in", "an assumption about care, which the data cannot check")


def is_unreported(entry: str, targets: Targets, until: float) -> bool:
    """Whether that entry of the model's data is a stand-in for this country."""
    country = Country(targets, until)
    country.data()
    return entry in country.missing


def last_notified(column: str, targets: Targets, until: float) -> float:
    """The latest count of the country's patients, from a column of its notifications."""
    count = Country(targets, until).latest("notified", column)
    if np.isnan(count):
        raise InputError(
            "The country's number of patients is not known, so `people` cannot be turned into "
            "a share. Give `coverage`."
        )
    return count
