"""The names under which each column circulates, and the one name that tbjax uses for it.

That name is WHO's, as its downloads had it in 2025, wherever WHO has one.
"""

import dataclasses
import functools
import re

from tbjax.evidence import countries
from tbjax.evidence.kinds import table_kinds
from tbjax.evidence.sources.source import CODE, COUNTRY
from tbjax.tables.reading.ages import age_group
from tbjax.tables.reading.decoding import as_text
from tbjax.tables.reading.headers import Header

# In a table with a row for each indicator, the columns that name it and that hold its figures.
INDICATOR = (
    *("indicatorcode", "indicator_code", "series_code", "ind_code", "gho_(code)", "gho"),
    *("indicator", "indicator_name", "series_name", "ind_name", "gho_(display)"),
)
FIGURES = {
    "": (
        *("factvaluenumeric", "numericvalue", "numeric", "value_numeric", "rate_per_100000_n"),
        *("value", "data_value", "first_tooltip", "display_value"),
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
_PLACE_AND_TIME = {
    "iso3|iso3c|iso3(alpha)?code|iso3character.*|code|countrycode|spatialdim(valuecode)?": "iso3",
    "iso2|iso2code|iso2character.*": "iso2",
    "isonumeric.*|locid|locationcode|dimgeocodem49|m49(code)?": "iso_numeric",
    "country|countryorterritoryname|countryname|countrydisplay|entity|location(name)?": "country",
    "geonameshort|regionsubregioncountryorarea": "country",
    "year|period|time|timeperiod|timedim|dimtime|yearcode|yeardisplay|referencedate.*": "year",
}
_BOUNDS = {
    "((central|best)?estimate)?": "",
    "lo|low(er)?(bound|estimate)?|lci": "_lo",
    "hi|(high|upper)(bound|estimate)?|uci": "_hi",
}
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
_BOUND_WORDS = {
    "_lo": {"lo", "low", "lower", "lb", "lci", "min"},
    "_hi": {"hi", "high", "upper", "ub", "uci", "max"},
}
_ROWS_TO_JUDGE = 500  # How many show what is in a column that has no name.


@functools.cache
def _patterns() -> tuple[re.Pattern[str], list[str]]:
    """One pattern with a numbered group for each way to name a column, and the columns."""
    named = dict(_PLACE_AND_TIME)
    for kind in table_kinds().values():
        named |= {new.replace("_", ""): old for new, old in kind.renamed.items()}
        for heading, column in kind.headings.items():
            named |= {f"({heading})({bound})": column + end for bound, end in _BOUNDS.items()}
    groups = (f"(?P<n{index}>{pattern})" for index, pattern in enumerate(named))
    return re.compile("|".join(groups)), list(named.values())


@functools.lru_cache(maxsize=4096)
def standard_name(key: str) -> str | None:
    """tbjax's name for a column or an indicator that goes by another."""
    pattern, columns = _patterns()
    match = pattern.fullmatch(re.sub("[^a-z0-9]", "", key[:_LONGEST_HEADER]))
    return columns[int(match.lastgroup[1:])] if match and match.lastgroup else None


def standardised(keys: list[str]) -> list[str]:
    """A header in tbjax's names. A column that has one already wins over a look-alike."""
    columns = [key if age_group(key) else key.replace(".", "_") for key in keys]
    working = _WORKING_NAMES if "inc_lo" in columns else {}
    for index, key in enumerate(columns):
        name = standard_name(key) or working.get(key)
        if name and name not in columns:
            columns[index] = name
    # Beside the ages of contacts, a plain "age group" is that of the people who have them.
    if "age_of_contact" in columns and "age" not in columns:
        return ["age" if column == "age_group" else column for column in columns]
    return columns


def with_unnamed_named(header: Header) -> Header:
    """UNAIDS and R leave some columns without a name. Their cells show which they are."""
    columns, standard = list(header.columns), set(standardised(header.columns))
    if all(columns) or (standard.intersection(COUNTRY) and standard & {"year", "age"}):
        return header
    tests = {
        "year": lambda text: year_of(re.sub("[.,]0+$", "", text)) is not None,
        "iso3": lambda text: CODE.fullmatch(text) and countries.code_of(text),
        "country": lambda text: len(text) > 3 and countries.code_of(text),
        "age": age_group,
    }
    rows = header.first_rows(_ROWS_TO_JUDGE)
    for index in (index for index, key in enumerate(header.columns) if not key):
        texts = [text for row in rows if index < len(row) and (text := as_text(row[index]))]
        for name, fits in tests.items():
            if name not in standard and sum(bool(fits(t)) for t in texts) > len(texts) / 2:
                columns[index] = name
                standard.add(name)
                break
    return dataclasses.replace(header, columns=columns)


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


def bound_of(column: str) -> str:
    """The ending, `_lo` or `_hi`, of the bound that a word in a column's name makes it, if any."""
    words = set(re.findall("[a-z]+", column))
    return next((end for end, names in _BOUND_WORDS.items() if words & names), "")
