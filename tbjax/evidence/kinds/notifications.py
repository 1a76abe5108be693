"""The patients whom a country notified to WHO."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax.evidence import quoted
from tbjax.evidence.kinds import burden
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable, once
from tbjax.evidence.sources.series import (
    added,
    first_of,
    is_empty,
    positive,
    usual_ratio,
    yearly_table,
)

# The columns that this module and `coverage` read in every release.
_IN_EVERY_RELEASE = """
    c_newinc new_labconf new_clindx new_ep ret_rel_labconf ret_rel_clindx ret_rel_ep ret_nrel
    ret_rel ret_taf ret_tad ret_oth newret_oth notif_foreign newrel_m014 newrel_f014
    newinc_rdx newinc_pulm_labconf_rdx newinc_pulm_clindx_rdx newinc_ep_rdx
    rdst_new rdst_ret rdst_unk conf_rrmdr conf_rr_nfqr conf_rr_fqr
    conf_rrmdr_tx conf_rr_nfqr_tx conf_rr_fqr_tx unconf_rr_nfqr_tx mdrxdr_bpalm_tx dr_6m_tx
    newrel_hivpos newrel_art hiv_all hiv_all_tpt hiv_new hiv_new_tpt hiv_elig_new hiv_elig_new_tpt
"""
_UNTIL_2025 = "newrel_sexunk014 rdxsurvey_newinc rdxsurvey_newinc_rdx"
_SINCE_2026 = """
    pulm_labconf_new pulm_labconf_rec pulm_labconf_unk pulm_labconf_pulm_rereg
    pulm_clindx_new pulm_clindx_rec pulm_clindx_unk pulm_clindx_pulm_rereg
    ep_newinc ep_ep_rereg rr_tx_lt12m rr_tx_gt12m_lt24m
"""

NOTIFICATIONS = TableKind(
    name="notifications",
    label="WHO's notifications",
    marks=("year c_newinc", "year new_labconf", "year ep_newinc"),
    layouts=(_IN_EVERY_RELEASE + _UNTIL_2025, _IN_EVERY_RELEASE + _SINCE_2026),
    essentials="ret_nrel notif_foreign",
    headings={"totalofnewandrelapsecases.*|totnewrel": "c_newinc"},
    figure="c_newinc",
    whole_numbers=True,
    service="notifications",
)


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


@once
def patients(reader: CountryReader) -> Patients:
    """WHO changed its categories in 2013 and in 2025. Each year is read in its own."""
    n = reader.reported(NOTIFICATIONS)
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
            positive(n.total("rr_tx_lt12m", "rr_tx_gt12m_lt24m")),
            positive(n.total("conf_rrmdr_tx", "conf_rr_nfqr_tx", "conf_rr_fqr_tx")),
        ),
    )


@once
def notification_rate(reader: CountryReader) -> np.ndarray:
    """New and relapse cases per 100,000: WHO's own rate, or else the count over the people."""
    published = burden.published_notification_rate(reader)
    counted = 1e5 * patients(reader).cases / burden.total_population(reader)
    has_rate = not is_empty(published)
    ratio = usual_ratio(counted, published if has_rate else burden.incidence(reader).value)
    if ratio > burden.OTHER_UNITS or ratio < 1 / burden.OTHER_UNITS:
        raise InputError(
            f"{reader.ranked(NOTIFICATIONS)[0].table.name}: the notified cases (c_newinc) of "
            f"{reader.name} are {ratio:.2g} times what its burden estimates imply. Both c_newinc "
            "and the population (e_pop_num) must be numbers of people."
        )
    if has_rate or is_empty(counted):
        return published
    reader.reported(NOTIFICATIONS).credit("notifications")
    return np.asarray(counted.round(2))


def _notified(reader: CountryReader) -> pd.DataFrame | None:
    found, n = patients(reader), reader.reported(NOTIFICATIONS)
    if is_empty(found.cases):
        return None
    n.credit("notified cases")
    return yearly_table(
        {
            "cases": found.cases,
            "rate": notification_rate(reader),
            "previous": found.previous,
            "children": n.total("newrel_m014", "newrel_f014", "newrel_sexunk014"),
            "resistant": found.resistant,
            "resistant_started": found.resistant_started,
        }
    )


def _notified_or_quoted(reader: CountryReader) -> pd.DataFrame | None:
    """The embedded notifications go only with the embedded estimates, being of their report."""
    table = _notified(reader)
    if table is None and reader.library.embedded:
        reader.account.quote(quoted.WHO, "notified cases")
        return quoted.rows("notified", reader.iso3)
    return table


KINDS = (NOTIFICATIONS,)
TABLES = (
    EvidenceTable(
        "notified",
        "year cases rate previous children resistant resistant_started",
        "notified cases",
        KINDS,
        _notified_or_quoted,
    ),
)
