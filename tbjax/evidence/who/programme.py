"""Whom a country's programme notified, tested and treated, and what it spent.

Each share divides a count by the patients whom WHO's data dictionary says that it is among.
"""

import statistics
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax.evidence.country import COLUMNS
from tbjax.evidence.sources.reader import (
    YEARS,
    CountryReader,
    Yearly,
    added,
    first_of,
    spans,
    yearly_table,
)
from tbjax.evidence.sources.source import Source
from tbjax.evidence.who.outcomes import Counts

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
_FINANCE = {
    "first_line_drugs": ("exp_cpp_dstb", "budget_cpp_dstb"),
    "second_line_drugs": ("exp_cpp_mdr", "budget_cpp_mdr"),
    "preventive_drugs": ("exp_cpp_tpt", "budget_cpp_tpt"),
    "spending": ("exp_tot",),
    "domestic": ("rcvd_tot_domestic",),
    "global_fund": ("rcvd_tot_gf",),
    "usaid": ("rcvd_tot_usaid",),
    "other_grants": ("rcvd_tot_grnt",),
    "funding": ("rcvd_tot_sources", "rcvd_tot"),
}


class Patients(NamedTuple):
    """Yearly counts of those notified. New patients include those of unknown history."""

    cases: np.ndarray  # New and relapse.
    retreated: np.ndarray  # Previously treated, but not relapses: they are not among `cases`.
    new: np.ndarray
    previous: np.ndarray  # Relapses and the retreated.
    confirmed: np.ndarray  # Of `cases`, the pulmonary ones that a laboratory confirmed.
    pulmonary: np.ndarray
    resistant: np.ndarray
    resistant_started: np.ndarray


class _Share(NamedTuple):
    some: np.ndarray
    total: np.ndarray
    source: Source | None


def patients(reader: CountryReader) -> Patients:
    """WHO changed its categories in 2013 and in 2025. Each year is read in its own."""
    n = reader.yearly("notifications")
    histories = ("new", "rec", "unk")
    confirmed_2025 = n.total(*(f"pulm_labconf_{history}" for history in histories))
    clinical_2025 = n.total(*(f"pulm_clindx_{history}" for history in histories))
    confirmed = first_of(n.total("new_labconf", "ret_rel_labconf"), confirmed_2025)
    clinical = first_of(n.total("new_clindx", "ret_rel_clindx"), clinical_2025)
    retreated = first_of(
        n["ret_nrel"],
        n.total("pulm_labconf_pulm_rereg", "pulm_clindx_pulm_rereg", "ep_ep_rereg"),
        n.total("ret_taf", "ret_tad", "ret_oth", "newret_oth"),
    )
    relapses = first_of(
        n.total("ret_rel_labconf", "ret_rel_clindx", "ret_rel_ep"),
        n.total("pulm_labconf_rec", "pulm_clindx_rec"),
        n["ret_rel"],
    )
    return Patients(
        cases=first_of(n["c_newinc"], confirmed_2025 + added(clinical_2025, n["ep_newinc"])),
        retreated=retreated,
        new=n.total("new_labconf", "new_clindx", "new_ep"),
        previous=added(relapses, retreated),
        confirmed=confirmed,
        pulmonary=confirmed + clinical,
        resistant=n.total("conf_rrmdr", "conf_rr_nfqr", "conf_rr_fqr"),
        resistant_started=first_of(
            _positive(n.total("rr_tx_lt12m", "rr_tx_gt12m_lt24m")),
            _positive(n.total("conf_rrmdr_tx", "conf_rr_nfqr_tx", "conf_rr_fqr_tx")),
        ),
    )


def _positive(series: np.ndarray) -> np.ndarray:
    """In WHO's tables a zero often means "not reported"."""
    return np.where(series > 0, series, np.nan)


def coverage(reader: CountryReader, notified: Patients) -> list[Counts]:
    """The rows of the table `coverage`. A year that was not reported has none."""
    rows, doubted = [], []
    for measure, shares in _shares(reader, notified).items():
        found, passed_over = _credible(reader, measure, shares)
        rows += found
        if passed_over and measure in _STEADY:
            doubted.append(f"{measure} in {spans(passed_over)}")
    if doubted:
        reader.notes.append(
            "These programme figures are zero, far below other years' or above their total, "
            f"and are taken as not reported: {'; '.join(doubted)}."
        )
    return rows


def _shares(reader: CountryReader, notified: Patients) -> dict[str, list[_Share]]:
    """The ways to find each measure, the preferred one first."""
    n, surveyed = reader.yearly("notifications"), reader.yearly("surveillance")
    households = reader.yearly("households")

    def share(columns: Yearly, some: np.ndarray, total: np.ndarray) -> list[_Share]:
        return [_Share(some, total, columns.source)]

    # r_rlt_* counts only confirmed pulmonary patients, and rdst_* counts all.
    confirmed_new = first_of(surveyed["pulm_labconf_new"], n["new_labconf"], n["pulm_labconf_new"])
    since_2025 = ("pulm_labconf_rec", "pulm_labconf_pulm_rereg")
    confirmed_previous = first_of(
        surveyed["pulm_labconf_ret"],
        surveyed.total(*since_2025),
        n.total("ret_rel_labconf", "ret_nrel", *since_2025),
    )
    rapid = first_of(
        _positive(n.total("newinc_pulm_labconf_rdx", "newinc_pulm_clindx_rdx", "newinc_ep_rdx")),
        n["newinc_rdx"],
    )
    started = added(notified.resistant_started, n["unconf_rr_nfqr_tx"])
    return {
        "second_line_start": share(
            n,
            # Starts include patients found the year before, and so may pass the year's total.
            np.minimum(np.nan_to_num(notified.resistant_started), notified.resistant),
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
        "contact_therapy": share(
            households, households["newinc_con_prevtx"], households["e_hh_contacts"]
        )
        + share(
            households,
            households["e_prevtx_hh_contacts_pct"] / 100 * households["e_hh_contacts"],
            households["e_hh_contacts"],
        ),
        "hiv_therapy": share(n, n["hiv_all_tpt"], n["hiv_all"]),
        "hiv_therapy_new": share(n, n["hiv_new_tpt"], n["hiv_new"])
        + share(n, n["hiv_elig_new_tpt"], n["hiv_elig_new"]),
        "art_in_tb": share(n, n["newrel_art"], n["newrel_hivpos"]),
    }


def _credible(
    reader: CountryReader, measure: str, shares: list[_Share]
) -> tuple[list[Counts], list[int]]:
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
                reader.credit(share.source, measure)
                if total >= _FEWEST_TO_JUDGE:
                    earlier.append(min(some / total, 1))
                break
        else:
            passed_over.append(int(YEARS[index]))
    for share in shares:
        alone = YEARS[(share.some > 0) & ~np.any(given, axis=0)].tolist()
        if alone and share.source and measure in PARAMETERS:
            clause = f"{measure} lacks the number of patients to divide by in {spans(alone)}"
            reader.remark(share.source, clause)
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


def notified_table(
    reader: CountryReader, notified: Patients, rate: np.ndarray
) -> pd.DataFrame | None:
    """The table `notified`."""
    n = reader.yearly("notifications")
    if not (notified.cases >= 0).any():
        return None
    reader.credit(n.source, "notified cases")
    children = n.total("newrel_m014", "newrel_f014", "newrel_sexunk014")
    series = [notified.cases, rate, notified.previous, children]
    return yearly_table(
        COLUMNS["notified"], [*series, notified.resistant, notified.resistant_started]
    )


def households(reader: CountryReader) -> pd.DataFrame | None:
    """The mean size of a household, and the contacts of the year's confirmed patients."""
    columns = reader.yearly("households")
    table = yearly_table(
        COLUMNS["households"], [columns["e_hh_size"].round(2), columns["e_hh_contacts"]]
    )
    if table is not None:
        reader.credit(columns.source, "household size and contacts")
    return table


def finance(reader: CountryReader) -> pd.DataFrame | None:
    """US dollars of each year. The cost of drugs is what was spent, or else what was budgeted."""
    columns, series = reader.yearly("finance"), []
    for name, choices in _FINANCE.items():
        figures = [columns[choice] for choice in choices]
        series.append(first_of(*(map(_positive, figures) if name.endswith("drugs") else figures)))
    table = yearly_table(COLUMNS["finance"], series)
    if table is not None:
        reader.credit(columns.source, "the costs of drugs and the sources of funds")
    return table
