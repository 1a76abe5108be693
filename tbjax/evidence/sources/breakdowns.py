"""Columns that narrow a row to a part of a country: a state, a sex, an age or a group.

A column of quarters or months narrows it too, to a part of its year.
"""

import re
from collections.abc import Sequence

from tbjax.evidence import countries
from tbjax.evidence.sources.kinds import TableKind
from tbjax.tables.reading import numbers

_AGES = {"age", "ages", "agegroup", "agegrp"}
_WORDS = _AGES | {
    *("state", "states", "province", "provinces", "region", "regions", "subregion", "district"),
    *("county", "city", "municipality", "oblast", "department", "governorate", "prefecture"),
    *("division", "zone", "area", "place", "site", "facility", "subnational", "location"),
    *("admin1", "admin2", "adm1", "adm2", "residence", "urban", "rural", "setting", "sector"),
    *("sex", "gender", "group", "subgroup", "subpopulation", "stratum", "strata", "ethnicity"),
    *("quintile", "disaggregation", "dim1", "dim2", "dim3", "hivstatus"),
}
_OTHER_NAMES = {"hiv_status", "population_type", "key_population", "risk_factor", "population"}
# A column with one of these words describes another column, or the whole country.
_ABOUT = {"type", "id", "description", "who", "income", "parent", "sdg", "unaids", "wb"}
_MOST_WORDS = 3
_WHOLE = re.compile(
    r"a|t|(sex )?btsx|(all|both)( (sexes|ages|areas|people|persons|groups|regions|states))?"
    r"|(agegroup )?yearsall|(residenceareatype )?totl|total( population)?|overall|persons"
    r"|national|nationwide|(whole )?country|general( population)?|(fe)?males? and (fe)?males?"
)
# Publishers put the part of the world in a column that others use for a part of the country.
_PART_OF_THE_WORLD = re.compile(
    r"(afr|amr|emr|eur|sear?|wpr)o?|.*(africa|asia|america|europe|pacific|caribbean|oceania"
    r"|mediterranean|middle east).*"
)

PARTS_OF_A_YEAR = {"quarter", "qtr", "trimester", "semester", "half", "month", "week", "period"}
_WHOLE_YEAR = re.compile(r"all|total|annual|yearly|((full|whole) )?year|jan\w* dec\w*|\d{4}( 0)?")


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())


def is_breakdown(column: str) -> bool:
    """Whether a column's name says that it may narrow a row."""
    words = set(_words(column))
    if column in _OTHER_NAMES or column == "area_type" or column in PARTS_OF_A_YEAR:
        return True
    # A longer name describes figures, as in "prevalence at ages 15 to 49".
    return len(words) <= _MOST_WORDS and bool(words & _WORDS) and not words & _ABOUT


def narrows(column: str, cell: str, iso3: str, kinds: Sequence[TableKind]) -> bool:
    """Whether this cell of a breakdown makes its row that of a part of the country."""
    text, words = " ".join(_words(cell)), set(_words(column))
    if cell.casefold() in numbers.MISSING:
        return False
    if column in PARTS_OF_A_YEAR:
        # A survey measures a level, so its month only dates it.
        return not _WHOLE_YEAR.fullmatch(text) and not all(kind.is_survey for kind in kinds)
    if numbers.looks_numeric(cell):
        # Under a plain "sex" or "state", a number is a code. Under a longer name it is a figure.
        return column in _WORDS or column == "age_group"
    own_ages = [kind.ages for kind in kinds if kind.ages]
    if any(re.fullmatch(ages, text) for ages in own_ages):
        return False
    if own_ages and (words & _AGES or text == "all ages"):
        return True
    if words & {"region", "subregion"} and _PART_OF_THE_WORLD.fullmatch(text):
        return False
    return not _WHOLE.fullmatch(text) and countries.code_of(cell) != iso3
