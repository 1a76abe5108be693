"""What is known of a country beyond its targets: the tables of `Targets.evidence`.

A table is absent if nothing is known, and `Targets.account` says where each came from. Counts
are people, and a figure that is not known is NaN. `docs/data.md` explains each column.
"""

import pandas as pd

from tbjax._errors import InputError, require_known
from tbjax.tables.targets import Targets

FIVE_YEAR_AGES = tuple(range(0, 101, 5))
LIFE_TABLE_AGES = (0, 1, *FIVE_YEAR_AGES[1:])
CONTACT_AGES = tuple(range(0, 76, 5))

COLUMNS = {
    "population": ["year", *(f"age_{age}" for age in FIVE_YEAR_AGES)],
    "births": ["year", "births"],
    "life_table": ["year", *(f"age_{age}" for age in LIFE_TABLE_AGES)],
    "contacts": ["age", *(f"with_{age}" for age in CONTACT_AGES)],
    "outcomes": [
        *("cohort", "year", "patients"),
        *("success", "died", "failed", "lost", "not_evaluated"),
    ],
    "coverage": ["measure", "year", "count", "total"],
    "notified": ["year", "cases", "rate", "previous", "children", "resistant", "resistant_started"],
    "hiv": ["year", "prevalence_pct", "people", "new_infections", "art_pct"],
    "households": ["year", "size", "contacts"],
    "finance": [
        *("year", "first_line_drugs", "second_line_drugs", "preventive_drugs", "spending"),
        *("domestic", "global_fund", "usaid", "other_grants", "funding"),
    ],
    "underweight": ["year", "pct", "low", "high"],
    "surveys": ["year", "from_age", "prevalence", "low", "high", "participants"],
}
# Each table in words, and the file that gives it.
WHAT_AND_WHERE = {
    "population": ("population by age", "the UN's population by five-year age group"),
    "births": ("births", "the UN's demographic indicators"),
    "life_table": ("life table", "both files of the UN's abridged life table"),
    "contacts": ("contact matrix", "the UN's population by five-year age group"),
    "outcomes": ("treatment outcomes", "WHO's treatment outcomes"),
    "coverage": ("coverage of tests and treatment", "WHO's notifications"),
    "notified": ("notified cases", "WHO's notifications"),
    "hiv": ("figures on HIV", "the World Bank's or UNAIDS's estimates of HIV"),
    "households": ("household size", "WHO's estimates of household contacts"),
    "finance": ("finance data", "WHO's table of expenditure"),
    "underweight": ("prevalence of underweight", "WHO's estimates of underweight in adults"),
    "surveys": ("prevalence survey", "a table of surveys"),
}


def require(targets: Targets, name: str) -> pd.DataFrame:
    """A table that a model cannot do without. If it is absent, the error says what to add."""
    require_known(name, COLUMNS, "table of evidence")
    if name in targets.evidence:
        return targets.evidence[name]
    what, where = WHAT_AND_WHERE[name]
    if not targets.iso3:
        raise InputError(f"This model needs a country's {what}. Name the COUNTRY too.")
    reasons = [line for line in targets.account if " gave nothing" in line and what in line]
    advice = (
        f"The files have no {what} for {targets.name}, which this model needs. Run `tbjax data "
        f"download`, or add {where} with --data."
    )
    raise InputError(" ".join([advice, *reasons]))
