"""The names under which each column circulates, and the one name that tbjax uses for it.

That name is WHO's, as its downloads had it in 2025, wherever WHO has one.
"""

import functools
import re

from tbjax.tables.reading.ages import age_group

COUNTRY = ("iso3", "iso_numeric", "iso2", "country")  # The most trusted first.
# In a table with a row for each indicator, the columns that name it and that hold its figures.
INDICATOR = (
    *("indicatorcode", "indicator_code", "series_code", "ind_code", "gho_(code)", "gho"),
    *("indicator", "indicator_name", "series_name", "ind_name", "gho_(display)"),
)
FIGURES = {
    "": (
        *("factvaluenumeric", "numericvalue", "numeric", "value_numeric", "rate_per_100000_n"),
        *("value", "first_tooltip", "display_value"),
    ),
    "_lo": (
        *("factvaluenumericlow", "value_numeric_lower", "rate_per_100000_nl"),
        *("low", "lo", "lower", "lower_bound"),
    ),
    "_hi": (
        *("factvaluenumerichigh", "value_numeric_upper", "rate_per_100000_nu"),
        *("high", "hi", "upper", "upper_bound"),
    ),
}

# Patterns for a header with all but its letters and digits left out.
_RATE = "per100000(population|people)?(peryear)?"
_PLACE_AND_TIME = {
    "iso3|iso3c|iso3(alpha)?code|iso3character.*|code|countrycode|spatialdim(valuecode)?": "iso3",
    "iso2|iso2code|iso2character.*": "iso2",
    "isonumeric.*|locid|locationcode|dimgeocodem49|m49(code)?": "iso_numeric",
    "country|countryorterritoryname|countryname|countrydisplay|entity|location": "country",
    "geonameshort|regionsubregioncountryorarea": "country",
    "year|period|time|timedim|dimtime|yearcode|yeardisplay|referencedate.*": "year",
}
_WHO = {
    "estimatedtotalpopulation(number)?": "e_pop_num",
    "casenotificationrate.*per100000.*": "c_newinc_100k",
    "totalofnewandrelapsecases.*|totnewrel": "c_newinc",
    # The report of 2026 renamed these two.
    "rrltdstnew": "r_rlt_new",
    "rrltdstret": "r_rlt_ret",
}
_OTHERS = {
    "agegrpstart|agex": "age",
    "crudebirthrate.*": "cbr",
    "netmigrationrate.*": "cnmr",
    "birthsthousands": "births",
    "centraldeathrate.*": "mx",
    "agecontactor": "age",
    "agecotactee|agecontactee": "age_of_contact",  # The first is its authors' spelling.
}
_WITH_BOUNDS = {
    f"(estimated)?incidence(allforms|oftuberculosis|oftb){_RATE}": "e_inc_100k",
    "estimatedincidenceofallformsoftuberculosis|mdg0000000020|shtbsincd": "e_inc_100k",
    f"tuberculosisincidence{_RATE}|einc100k": "e_inc_100k",
    f"estimatedincidenceoftbcaseswhoarehivpositive{_RATE}|einctbhiv100k": "e_inc_tbhiv_100k",
    f"estimatedmortalityoftbcasesallforms{_RATE}|emort100k": "e_mort_100k",
    f"estimatedmortalityoftbcasesallformsexcludinghiv{_RATE}": "e_mort_exc_tbhiv_100k",
    f"deathsduetotuberculosisamonghivnegativepeople{_RATE}": "e_mort_exc_tbhiv_100k",
    "mdg0000000017|emortexctbhiv100k": "e_mort_exc_tbhiv_100k",
    f"estimatedmortalityoftbcaseswhoarehivpositive{_RATE}|emorttbhiv100k": "e_mort_tbhiv_100k",
    "estimatedpercentageofnewtbcaseswithrifampicinresistanttb": "e_rr_pct_new",
    "errpctnew|enewmdrpcnt": "e_rr_pct_new",
    "estimatedpercentageofpreviouslytreatedtbcaseswithrifampicinresistanttb": "e_rr_pct_ret",
    "errpctret|eretmdrpcnt": "e_rr_pct_ret",
    "hivpct|shdynaidszs|prevalenceofhivtotalofpopulationages1549": "hiv_pct",
    "artpct|shhivartczs|antiretroviraltherapycoverageofpeoplelivingwithhiv": "art_pct",
    "hivpeople": "hiv_people",
    "hivnewinfections": "hiv_new_infections",
    "underweightpct": "underweight_pct",
    "prev": "prev",
    "ari": "ari",
}
_BOUNDS = {"": "", "lo|low(er)?(bound)?|lci": "_lo", "hi|(high|upper)(bound)?|uci": "_hi"}
_COHORTS = {
    "allnewandrelapsecases": "newrel",
    "previouslytreatedpatientsexcluding": "ret_nrel",
    "mdrtbcases": "mdr",
}
_OUTCOMES = {
    "cohortsize": "coh",
    "treatmentsuccess.*": "succ",
    "treatmentfailed": "fail",
    "died": "died",
    "losttofollowup": "lost",
}
_PATTERNS = (
    _PLACE_AND_TIME
    | _WHO
    | _OTHERS
    | {
        f"({pattern})({bound})": name + end
        for pattern, name in _WITH_BOUNDS.items()
        for bound, end in _BOUNDS.items()
    }
    | {
        f"outcomesfor{cohort_words}.*{outcome_words}": f"{cohort}_{outcome}"
        for cohort_words, cohort in _COHORTS.items()
        for outcome_words, outcome in _OUTCOMES.items()
    }
)
_NAMES = list(_PATTERNS.values())
_ANY_PATTERN = re.compile("|".join(f"(?P<n{i}>{p})" for i, p in enumerate(_PATTERNS)))
_LONGEST_HEADER = 300
# WHO's working files, whose names have dots, and are these where there is an `inc_lo`.
_WORKING_NAMES = {"pop": "e_pop_num", "newinc": "c_newinc_100k"} | {
    short + end: name + end
    for short, name in {
        "inc": "e_inc_100k",
        "inc_h": "e_inc_tbhiv_100k",
        "mort": "e_mort_100k",
        "mort_h": "e_mort_tbhiv_100k",
        "mort_nh": "e_mort_exc_tbhiv_100k",
    }.items()
    for end in ("", "_lo", "_hi")
}
_YEAR = re.compile(r"(?:x|yr)?((?:19|20|21)\d\d)(?:_0|_\[yr\d{4}\])?")
_PERIOD = re.compile(r"x?(\d{4})[-\u2013_](\d{4})")
_BOUND_WORD = re.compile(r"(^|[^a-z])(lo|low|lower|hi|high|upper|[lu]?ci|bound|lb|ub)($|[^a-z])")


@functools.lru_cache(maxsize=4096)
def standard_name(key: str) -> str | None:
    """tbjax's name for a column or an indicator that goes by another."""
    match = _ANY_PATTERN.fullmatch(re.sub("[^a-z0-9]", "", key[:_LONGEST_HEADER]))
    return _NAMES[int(match.lastgroup[1:])] if match and match.lastgroup else None


def standardised(keys: list[str]) -> list[str]:
    """A header in tbjax's names. A column that has one already wins over a look-alike."""
    columns = [key if age_group(key) else key.replace(".", "_") for key in keys]
    working = _WORKING_NAMES if "inc_lo" in columns else {}
    for index, key in enumerate(columns):
        name = standard_name(key) or working.get(key)
        if name and name not in columns:
            columns[index] = name
    return columns


def is_known(key: str) -> bool:
    """Whether a cell is likely to be part of a header."""
    if not key[:1].isalpha():
        return False
    if key in INDICATOR or any(key in names for names in FIGURES.values()):
        return True
    return key.startswith(("e_", "e.", "with_", "variable_name")) or standard_name(key) is not None


def year_of(column: str) -> int | None:
    """The year that a column such as "2019" or "2019 [YR2019]" holds."""
    match = _YEAR.fullmatch(column)
    return int(match[1]) if match else None


def middle_of(period: str) -> float | None:
    """The middle of one of the UN's periods, such as "1950-1955", which start in mid-year."""
    match = _PERIOD.fullmatch(period)
    return (int(match[1]) + int(match[2])) / 2 + 0.5 if match else None


def looks_like_bound(column: str) -> bool:
    return _BOUND_WORD.search(column) is not None
