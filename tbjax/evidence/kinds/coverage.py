"""Whom a country's programme tested and treated, and WHO's surveillance of drug resistance.

Each share divides a count by the patients whom WHO's data dictionary says that it is among.
"""

import statistics
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.evidence import quoted
from tbjax.evidence.kinds import contact_tracing, households
from tbjax.evidence.kinds.notifications import NOTIFICATIONS, patients
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable, once
from tbjax.evidence.sources.reported import Reported
from tbjax.evidence.sources.series import YEARS, Counts, added, first_of, is_empty, positive
from tbjax.evidence.sources.wording import spans

# The measures that are rows of `Targets.programme` too, for mdr_treatment.
PARAMETERS = ("second_line_start", "foreign_born", "dst_new", "dst_previous")
# These do not collapse from one year to the next, but their reporting does. A share under a third
# of the median of the last three is taken to be incomplete.
_STEADY = (*PARAMETERS, "rapid_test")
_COLLAPSE, _YEARS_COMPARED = 1 / 3, 3
_FEWEST_TO_JUDGE = 10  # A share of fewer patients moves that much by chance.
# A count may pass its total a little, since the two come from different registers. One that is
# this many times the total is of other patients.
_MISMATCH = 1.25
_COLUMNS = "measure year count total"
_TESTED = "r_rlt_new r_rlt_ret pulm_labconf_new pulm_labconf_ret"

SURVEILLANCE = TableKind(
    name="surveillance",
    label="WHO's drug resistance surveillance",
    marks=("year r_rlt_new", "year r_rlt_ret"),
    layouts=(_TESTED, f"{_TESTED} pulm_labconf_rec pulm_labconf_pulm_rereg"),
    renamed={"r_rlt_dst_new": "r_rlt_new", "r_rlt_dst_ret": "r_rlt_ret"},
    whole_numbers=True,
    service="dr_surveillance",
)


class _Share(NamedTuple):
    some: np.ndarray
    total: np.ndarray
    columns: Reported


@once
def reported_coverage(reader: CountryReader) -> list[Counts]:
    """The rows of the table `coverage`. A year that was not reported has none."""
    rows, doubted = [], []
    for measure, shares in _shares(reader).items():
        found, passed_over = _credible(measure, shares)
        rows += found
        if passed_over and measure in _STEADY:
            doubted.append(f"{measure} in {spans(passed_over)}")
    if doubted:
        reader.notes.append(
            "These programme figures are zero, far below other years' or above their total, "
            f"and are taken as not reported: {'; '.join(doubted)}."
        )
    return rows


def _shares(reader: CountryReader) -> dict[str, list[_Share]]:
    """The ways to find each measure, the preferred one first."""
    n, surveyed = reader.reported(NOTIFICATIONS), reader.reported(SURVEILLANCE)
    notified = patients(reader)

    def share(columns: Reported, some: np.ndarray, total: np.ndarray) -> list[_Share]:
        return [_Share(some, total, columns)]

    # r_rlt_* counts only confirmed pulmonary patients, and rdst_* counts all.
    confirmed_new = first_of(surveyed["pulm_labconf_new"], n["new_labconf"], n["pulm_labconf_new"])
    since_2025 = ("pulm_labconf_rec", "pulm_labconf_pulm_rereg")
    confirmed_previous = first_of(
        surveyed["pulm_labconf_ret"],
        surveyed.total(*since_2025),
        n.total("ret_rel_labconf", "ret_nrel", *since_2025),
    )
    rapid = first_of(
        positive(n.total("newinc_pulm_labconf_rdx", "newinc_pulm_clindx_rdx", "newinc_ep_rdx")),
        n["newinc_rdx"],
    )
    started = added(notified.resistant_started, n["unconf_rr_nfqr_tx"])
    return {
        "second_line_start": share(
            n,
            # Starts include patients found the year before, and so may pass the year's total.
            np.fmin(np.nan_to_num(notified.resistant_started), notified.resistant),
            notified.resistant,
        ),
        "foreign_born": share(
            n, n["notif_foreign"], notified.cases + np.nan_to_num(notified.retreated)
        ),
        "dst_new": share(surveyed, surveyed["r_rlt_new"], confirmed_new)
        + share(
            n, n["rdst_new"] + np.nan_to_num(n["rdst_unk"]) * (n["rdst_new"] > 0), notified.new
        ),
        "dst_previous": share(surveyed, surveyed["r_rlt_ret"], confirmed_previous)
        + share(n, n["rdst_ret"], notified.previous),
        "rapid_test": share(n, rapid, notified.cases)
        + share(n, n["rdxsurvey_newinc_rdx"], n["rdxsurvey_newinc"]),
        "bacteriologically_confirmed": share(n, notified.confirmed, notified.pulmonary),
        "pulmonary": share(n, notified.pulmonary, notified.cases),
        "short_regimen": share(n, first_of(n["dr_6m_tx"], n["mdrxdr_bpalm_tx"]), started),
        "contact_therapy": _contact_therapy(reader),
        "hiv_therapy": share(n, n["hiv_all_tpt"], n["hiv_all"]),
        "hiv_therapy_new": share(n, n["hiv_new_tpt"], n["hiv_new"])
        + share(n, n["hiv_elig_new_tpt"], n["hiv_elig_new"]),
        "art_in_tb": share(n, n["newrel_art"], n["newrel_hivpos"]),
    }


def _contact_therapy(reader: CountryReader) -> list[_Share]:
    """Of WHO's estimate of all household contacts. Programmes list far fewer in some countries."""
    estimated, traced = households.columns(reader), reader.reported(contact_tracing.TRACING)
    contacts, treated = estimated["e_hh_contacts"], traced["newinc_con_prevtx"]
    if reader.evidence(households.TABLE) is None and not is_empty(treated + traced["newinc_con"]):
        traced.remark("contact_therapy is of the contacts listed, for lack of an estimate of all")
        return [_Share(treated, traced["newinc_con"], traced)]
    return [
        _Share(estimated["newinc_con_prevtx"], contacts, estimated),
        _Share(treated, contacts, traced),
        _Share(estimated["e_prevtx_hh_contacts_pct"] / 100 * contacts, contacts, estimated),
    ]


def _credible(measure: str, shares: list[_Share]) -> tuple[list[Counts], list[int]]:
    """A measure's rows, and the years whose figures were all passed over."""
    rows: list[Counts] = []
    passed_over, earlier = [], list[float]()
    given = [(share.total > 0) & (share.some >= 0) for share in shares]
    for index in np.flatnonzero(np.any(given, axis=0)):
        usual = _usual_share(measure, shares[0], earlier)
        for share, is_given in zip(shares, given, strict=True):
            some, total = float(share.some[index]), float(share.total[index])
            if is_given[index] and _is_credible(measure, some, total, usual):
                rows.append(Counts(measure, int(YEARS[index]), min(some, total), total))
                share.columns.credit(measure)
                if total >= _FEWEST_TO_JUDGE:
                    earlier.append(min(some / total, 1))
                break
        else:
            passed_over.append(int(YEARS[index]))
    for share in shares:
        alone = YEARS[(share.some > 0) & ~np.any(given, axis=0)].tolist()
        if alone and measure in PARAMETERS:
            clause = f"{measure} lacks the number of patients to divide by in {spans(alone)}"
            share.columns.remark(clause)
    return rows, passed_over


def _usual_share(measure: str, share: _Share, earlier: list[float]) -> float:
    """What a year's share is compared with, to see whether it has collapsed."""
    if measure == "second_line_start":
        # Tests spread from nothing, but most of those who are found resistant were always treated.
        judged = share.total >= _FEWEST_TO_JUDGE
        return float(np.max(share.some[judged] / share.total[judged], initial=0))
    recent = earlier[-_YEARS_COMPARED:]
    return statistics.median_low(recent) if recent and measure in _STEADY else 0.0


def _is_credible(measure: str, some: float, total: float, usual: float) -> bool:
    if some == 0:
        # Of a handful of patients, none may well have been born abroad.
        return measure == "foreign_born" and total < _FEWEST_TO_JUDGE
    if some > _MISMATCH * total:
        return False
    return total < _FEWEST_TO_JUDGE or some / total >= _COLLAPSE * usual


def _coverage(reader: CountryReader) -> pd.DataFrame | None:
    """Beside the embedded estimates, a file that has some measures leaves the embedded figures
    for the others in place."""
    rows = [tuple(row) for row in reported_coverage(reader)]
    embedded = quoted.rows("coverage", reader.iso3)
    embedded = embedded[~embedded["measure"].isin([row[0] for row in rows])]
    if len(embedded) and (reader.library.embedded or not rows):
        reader.account.quote(quoted.WHO, *(embedded["measure"] if rows else [COVERAGE.words]))
        rows += embedded.itertuples(index=False, name=None)
    return pd.DataFrame(rows, columns=_COLUMNS.split()) if rows else None


COVERAGE = EvidenceTable(
    "coverage",
    _COLUMNS,
    "coverage of tests and treatment",
    (NOTIFICATIONS, SURVEILLANCE),
    _coverage,
)
KINDS = (SURVEILLANCE,)
TABLES = (COVERAGE,)
