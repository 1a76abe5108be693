"""What became of each year's patients, from WHO's cohorts."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.evidence import quoted
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable, once
from tbjax.evidence.sources.reported import Reported
from tbjax.evidence.sources.series import YEARS, Counts, first_of
from tbjax.evidence.sources.wording import spans
from tbjax.tables.targets import LOST_ALIVE


class _Prefixes(NamedTuple):
    """Those of a cohort's columns. WHO changed its cohorts in 2012, and in its report of 2026."""

    before_2012: tuple[str, ...]
    since_2012: str
    since_2026: tuple[str, ...]


_REGIMENS = {"rr_tx_lt12m": "short", "rr_tx_gt12m_lt24m": "long"}
_COHORTS = {
    # The cohort of the report of 2026 has all first-line patients, the retreated among them.
    "new": _Prefixes(("new_sp", "new_snep"), "newrel", ("nrr_tx",)),
    "previous": _Prefixes(("ret",), "ret_nrel", ()),
    "resistant": _Prefixes((), "mdr", tuple(_REGIMENS)),
    "hiv": _Prefixes(("hiv_new_sp", "hiv_new_snep", "hiv_ret"), "tbhiv", ("nrr_hiv_tx",)),
}
_COLUMNS = "cohort year patients success died failed lost not_evaluated"
# The parameters of mdr_treatment that each cohort fixes.
_PARAMETERS = {
    "new": ("first_line_response_new", "first_line_loss_new"),
    "previous": ("first_line_response_previous", "first_line_loss_previous"),
    "resistant": ("second_line_response", "second_line_loss"),
}
# A cohort with more patients than this unaccounted for describes the records, not the treatment.
_MOST_NOT_EVALUATED = 0.25


def _layout(is_of_2026: bool) -> str:
    columns = []
    for early, main, late in _COHORTS.values():
        endings = {main: "succ died fail lost"}
        if is_of_2026:
            endings |= dict.fromkeys(early, "succ died fail lost")
            endings |= dict.fromkeys(late, "succ died_after_tx fail lost_after_tx")
        else:
            # Only a smear-positive patient could be counted as cured.
            endings |= {p: f"{'' if 'snep' in p else 'cur'} cmplt died fail def" for p in early}
        columns += [f"{p}_{end}" for p, ends in endings.items() for end in ["coh", *ends.split()]]
    return " ".join(columns)


_DESCRIBED_COHORTS = {
    "allnewandrelapsecases": "newrel",
    "previouslytreatedpatientsexcluding": "ret_nrel",
    "mdrtbcases": "mdr",
}
_DESCRIBED_OUTCOMES = {
    "cohortsize": "coh",
    "treatmentsuccess.*": "succ",
    "treatmentfailed": "fail",
    "died": "died",
    "losttofollowup": "lost",
}
OUTCOMES = TableKind(
    name="outcomes",
    label="WHO's treatment outcomes",
    marks=tuple(f"year {p}_coh" for p in ("newrel", "new_sp", "mdr", "nrr_tx", *_REGIMENS)),
    layouts=(_layout(is_of_2026=False), _layout(is_of_2026=True)),
    headings={
        f"outcomesfor{cohort_words}.*{outcome_words}": f"{cohort}_{outcome}"
        for cohort_words, cohort in _DESCRIBED_COHORTS.items()
        for outcome_words, outcome in _DESCRIBED_OUTCOMES.items()
    },
    whole_numbers=True,
    service="outcomes",
)


@once
def reported_outcomes(reader: CountryReader) -> pd.DataFrame | None:
    """A cohort for which no outcome was reported has no row."""
    columns, rows = reader.reported(OUTCOMES), []
    for cohort, prefixes in _COHORTS.items():
        counts = _cohort(columns, prefixes.since_2012)
        for part in prefixes.before_2012, prefixes.since_2026:
            counts = np.where(counts[0] > 0, counts, _sum_of(columns, part))
        for index in np.flatnonzero(_has_outcomes(counts)):
            patients, *ends = counts[:, index].tolist()
            patients = max(patients, sum(ends))
            rows.append((cohort, int(YEARS[index]), patients, *ends, patients - sum(ends)))
    if not rows:
        return None
    columns.credit("treatment outcomes")
    _remark_on_regimens(columns)
    return pd.DataFrame(rows, columns=_COLUMNS.split())


def _cohort(columns: Reported, prefix: str) -> np.ndarray:
    """The patients, and those who succeeded, died, failed or were lost; 0 if not reported."""

    def either(*endings: str) -> np.ndarray:
        return np.nan_to_num(first_of(*(columns[f"{prefix}_{ending}"] for ending in endings)))

    patients = either("coh")
    success = first_of(columns[f"{prefix}_succ"], columns.total(f"{prefix}_cur", f"{prefix}_cmplt"))
    others = either("died", "died_after_tx"), either("fail"), either("lost", "def", "lost_after_tx")
    return np.vstack([patients, np.where((patients > 0) & (success >= 0), [success, *others], 0)])


def _has_outcomes(counts: np.ndarray) -> np.ndarray:
    return np.asarray(counts[1:].sum(axis=0) > 0)


def _sum_of(columns: Reported, prefixes: tuple[str, ...]) -> np.ndarray:
    total = np.zeros((5, YEARS.size))
    for prefix in prefixes:
        counts = _cohort(columns, prefix)
        # Long regimens are reported a year after short ones, so their patients are not yet due.
        total += counts * _has_outcomes(counts) if prefix in _REGIMENS else counts
    return total


def _remark_on_regimens(columns: Reported) -> None:
    by_regimen = ~(_cohort(columns, "mdr")[0] > 0)
    short, long = (_has_outcomes(_cohort(columns, prefix)) for prefix in _REGIMENS)
    for regimen, alone in ("short", short & ~long), ("long", long & ~short):
        if years := YEARS[alone & by_regimen].tolist():
            columns.remark(f"the resistant cohort of {spans(years)} has only {regimen} regimens")


def _quoted_outcomes(iso3: str) -> pd.DataFrame:
    table = quoted.rows("outcomes", iso3)
    evaluated = table[["success", "died", "failed", "lost"]].sum(axis=1)
    return table.assign(not_evaluated=table["patients"] - evaluated)


COHORTS = EvidenceTable(
    "outcomes",
    _COLUMNS,
    "treatment outcomes",
    (OUTCOMES,),
    reported_outcomes,
    quoted.WHO,
    _quoted_outcomes,
)
KINDS = (OUTCOMES,)
TABLES = (COHORTS,)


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
