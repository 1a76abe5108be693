"""The share of adults whose body mass index is under 18.5."""

import numpy as np
import pandas as pd

from tbjax.evidence import quoted
from tbjax.evidence.sources.kinds import TableKind, with_bounds
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable
from tbjax.evidence.sources.series import yearly_table
from tbjax.evidence.sources.source import Source

_LARGEST_FRACTION = 0.5  # No country has had half of its adults underweight.

UNDERWEIGHT = TableKind(
    name="underweight",
    label="WHO's estimates of underweight in adults",
    marks=("year underweight_pct",),
    layouts=(with_bounds("underweight_pct"),),
    headings={"underweightpct": "underweight_pct"},
    ages=r"adults?( 18)?|(agegroup years)?18( ?plus)?( years)?",
    figure="underweight_pct",
    titles=(r"(prevalence of )?underweight( prevalence| (among|in) adults)?( bmi 18( 5)?)?",),
)


def _check(source: Source, _: np.ndarray) -> str:
    if 0 < source.largest("underweight_pct") < _LARGEST_FRACTION:
        return f"all its figures are under {_LARGEST_FRACTION}, so they look like fractions, not %"
    return ""


def _underweight(reader: CountryReader) -> pd.DataFrame | None:
    share = reader.estimate(UNDERWEIGHT, "underweight_pct", "the share underweight", _check)
    return yearly_table({"pct": share.value, "low": share.low, "high": share.high})


KINDS = (UNDERWEIGHT,)
TABLES = (
    EvidenceTable(
        "underweight",
        "year pct low high",
        "prevalence of underweight",
        KINDS,
        _underweight,
        quoted.WHO,
    ),
)
