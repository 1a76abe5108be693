"""A few of WHO's estimates, so that tbjax can be tried without a network."""

from tbjax.evidence import quoted
from tbjax.evidence.kinds.burden import BURDEN, MORTALITY
from tbjax.evidence.kinds.resistance import RESISTANCE
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.library import Library
from tbjax.evidence.sources.source import Source
from tbjax.tables.reading.tables import InputTable

SOURCE = "WHO, Global Tuberculosis Report 2025"
NOTICE = (
    f"This uses the embedded figures: six years for four countries, quoted from {SOURCE}. "
    "For all countries and years, run `tbjax data download`, or give WHO's files with --data."
)
STAND_IN = (
    f"The embedded figures are six years quoted from {SOURCE}. For every year, add that report's "
    "burden estimates with --data."
)


def _report(*kinds: TableKind) -> Source:
    table = InputTable.from_frame(quoted.table(kinds[0].name), SOURCE)
    return Source(table, list(kinds), f"The embedded extract of {kinds[0].label}", file="")


def library(with_resistance: bool = True) -> Library:
    burden = _report(BURDEN, MORTALITY)
    return Library((burden, _report(RESISTANCE)) if with_resistance else (burden,), embedded=True)
