"""The kinds of table that tbjax reads, and the columns by which it knows them."""

from typing import NamedTuple

from tbjax.evidence.sources.columns import middle_of
from tbjax.tables.reading.ages import age_group


class Kind(NamedTuple):
    """`marks` has sets of columns, any one of which makes a table this kind. A table that lacks
    `essentials` is an extract, and gives way to a whole report that is not much older."""

    label: str
    marks: tuple[str, ...]
    essentials: tuple[str, ...] = ()


KINDS = {
    "burden": Kind(
        "WHO's burden estimates",
        ("year e_inc_100k",),
        ("e_inc_100k_lo", "e_inc_tbhiv_100k", "e_pop_num"),
    ),
    "mortality": Kind(
        "WHO's mortality estimates",
        ("year e_mort_100k", "year e_mort_exc_tbhiv_100k"),
        ("e_mort_100k", "e_mort_100k_lo", "e_mort_tbhiv_100k"),
    ),
    "resistance": Kind(
        "WHO's RR-TB estimates",
        ("year e_rr_pct_new", "year e_rr_pct_ret"),
        ("e_rr_pct_new_lo", "e_rr_pct_ret_lo"),
    ),
    "ages": Kind("WHO's incidence by age", ("year age_group best",)),
    "notifications": Kind(
        "WHO's notifications",
        ("year c_newinc", "year new_labconf", "year ep_newinc"),
        ("ret_nrel", "notif_foreign"),
    ),
    "outcomes": Kind(
        "WHO's treatment outcomes", ("year newrel_coh", "year new_sp_coh", "year mdr_coh")
    ),
    "surveillance": Kind(
        "WHO's drug resistance surveillance", ("year r_rlt_new", "year r_rlt_ret")
    ),
    "households": Kind("WHO's household contacts", ("year e_hh_size", "year e_hh_contacts")),
    "finance": Kind("WHO's finance data", ("year exp_tot", "year exp_cpp_dstb")),
    "underweight": Kind("underweight", ("year underweight_pct",)),
    "surveys": Kind("prevalence surveys", ("year prev case_type age_group",)),
    "symptoms": Kind("surveys' cases by symptoms", ("year screen_group cases",)),
    "infection": Kind("infection surveys", ("year ari",)),
    "hiv_pct": Kind("HIV prevalence", ("year hiv_pct",)),
    "hiv_people": Kind("people living with HIV", ("year hiv_people",)),
    "hiv_new_infections": Kind("new HIV infections", ("year hiv_new_infections",)),
    "art_pct": Kind("ART coverage", ("year art_pct",)),
    "contacts": Kind("contact matrices", ("age with_0", "age age_of_contact")),
    # AGES stands for a column for each age group, and PERIODS for one for each five years.
    "births": Kind("the UN's birth rates", ("year cbr",)),
    "life_table": Kind("the UN's life table", ("year age mx", "year mx_0", "age PERIODS")),
    "population": Kind(
        "the UN's population by age",
        ("year age poptotal", "year age popmale popfemale", "year AGES", "year e_pop_m04"),
    ),
}
UN_KINDS = ("births", "life_table", "population")
# Tables that come with the others and have nothing for a calibration, by a column that marks them.
UNUSED = {
    "variable_name": "it is WHO's data dictionary, which has no figures",
    "report_frequency": "it has provisional notifications by month, and only yearly ones are used",
}


def kinds_of(columns: list[str]) -> list[str]:
    """The kinds that a table with these columns is. One table may be several."""
    present = set(columns)
    if any(group and group.first == 0 for group in map(age_group, columns)):
        present.add("AGES")
    if any(map(middle_of, columns)):
        present.add("PERIODS")
    return [
        name
        for name, kind in KINDS.items()
        if any(present.issuperset(mark.split()) for mark in kind.marks)
    ]
