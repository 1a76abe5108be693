"""What became of each year's patients, from WHO's cohorts."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.evidence.country import COLUMNS
from tbjax.evidence.sources.reader import YEARS, CountryReader, Yearly, spans
from tbjax.tables.targets import LOST_ALIVE

# Each cohort's prefix since 2012, and the prefixes of its parts before then.
_COHORTS = {
    "new": ("newrel", ("new_sp", "new_snep")),
    "previous": ("ret_nrel", ("ret",)),
    "resistant": ("mdr", ()),
    "hiv": ("tbhiv", ("hiv_new_sp", "hiv_new_snep", "hiv_ret")),
}
# The parameters of mdr_treatment that each cohort fixes.
_PARAMETERS = {
    "new": ("first_line_response_new", "first_line_loss_new"),
    "previous": ("first_line_response_previous", "first_line_loss_previous"),
    "resistant": ("second_line_response", "second_line_loss"),
}
# A cohort with more patients than this unaccounted for describes the records, not the treatment.
_MOST_NOT_EVALUATED = 0.25


class Counts(NamedTuple):
    """So many of so many in a year: a row of `Targets.programme` or of the table `coverage`."""

    name: str
    year: int
    some: float
    total: float


def outcomes(reader: CountryReader) -> pd.DataFrame | None:
    """The table `outcomes`. A cohort for which no outcome was reported has no row."""
    columns, rows = reader.yearly("outcomes"), []
    for cohort, (prefix, earlier_parts) in _COHORTS.items():
        counts = _cohort(columns, prefix, ["succ"], "lost")
        if earlier_parts:
            earlier = sum(_cohort(columns, part, ["cur", "cmplt"], "def") for part in earlier_parts)
            counts = np.where(counts[0] > 0, counts, earlier)
        for index in np.flatnonzero(counts[1:].sum(axis=0) > 0):
            patients, *ends = counts[:, index].tolist()
            patients = max(patients, sum(ends))
            rows.append((cohort, int(YEARS[index]), patients, *ends, patients - sum(ends)))
    if not rows:
        return None
    reader.credit(columns.source, "treatment outcomes")
    return pd.DataFrame(rows, columns=COLUMNS["outcomes"])


def _cohort(columns: Yearly, prefix: str, successes: list[str], lost: str) -> np.ndarray:
    """The patients, and those who succeeded, died, failed or were lost; 0 if not reported."""
    patients = columns[f"{prefix}_coh"]
    success = columns.total(*(f"{prefix}_{ending}" for ending in successes))
    others = [np.nan_to_num(columns[f"{prefix}_{ending}"]) for ending in ("died", "fail", lost)]
    ends = np.where((patients > 0) & (success >= 0), [success, *others], 0)
    return np.vstack([np.nan_to_num(patients), ends])


def parameter_counts(table: pd.DataFrame, notes: list[str]) -> list[Counts]:
    """Response and loss, such that response x (1 - loss) is WHO's treatment success.

    Those who were not evaluated count among the lost. mdr_treatment has no death on treatment. In
    its second line, those who died count as not responding, since such patients stay ill until
    they die. In its first line they would be treated again and acquire resistance, so there they
    count as lost. `LOST_ALIVE` then has the share of the lost who can relapse.
    """
    rows, incomplete = [], dict[str, list[int]]()
    alive, gone = Counter[int](), Counter[int]()
    for cohort, year, patients, success, died, _, lost, unknown in table.to_numpy().tolist():
        if cohort not in _PARAMETERS:
            continue
        if unknown > _MOST_NOT_EVALUATED * patients:
            incomplete.setdefault(cohort, []).append(year)
            continue
        response, loss = _PARAMETERS[cohort]
        left = lost + unknown
        if cohort != "resistant":
            alive[year] += left
            left += died
            gone[year] += left
        if patients > left:
            rows.append(Counts(response, year, success, patients - left))
        rows.append(Counts(loss, year, left, patients))
    rows += [Counts(LOST_ALIVE, year, alive[year], gone[year]) for year in sorted(+gone)]
    if incomplete:
        which = "; ".join(f"{cohort} in {spans(years)}" for cohort, years in incomplete.items())
        notes.append(
            f"Over {_MOST_NOT_EVALUATED:.0%} of patients were not evaluated in these cohorts, so "
            f"their outcomes are in doubt, and the model mdr_treatment leaves them out: {which}."
        )
    return rows
