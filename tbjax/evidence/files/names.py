"""What a title or a file's name says that a table of bare figures measures.

A name is weak evidence, since "People living with HIV" also starts the names of shares and of
subgroups. So it counts only if every word of it belongs to a publisher's name for the indicator.
"""

import re

from tbjax.evidence import countries
from tbjax.evidence.kinds import table_kinds
from tbjax.evidence.sources.kinds import TableKind
from tbjax.tables.reading.decoding import UnknownTableError

_ENDING = re.compile(r"(\.(csv|tsv|txt|gz|zip|xlsx?|ods|json))+$")
# A date, a year, or the "(1)" that a browser adds to a second copy.
_STAMP = re.compile(r"(?<![0-9])(19|20)\d\d(-?\d\d-?\d\d)?(?![0-9])|\(\d\)$")
# UNAIDS's downloads start with the name of a topic.
_TOPIC = re.compile(
    r"^(people living with hiv|new hiv infections|treatment cascade|epidemic transition metrics) "
)
# These say who published a table, or that it is of everyone, and not what it measures.
_NEUTRAL = (
    "unaids|aidsinfo|who|world ?bank|data|estimates?|estimated|national|by country|countries"
    "|population|total|all ages|all|adults and children|both sexes"
)
_SUBGROUP = re.compile(
    r"\b(child(ren)?|(fe)?males?|(wo)?men|young|pregnant|patients|workers|15 24|0 14)\b"
)


def _words(name: str) -> str:
    text = _STAMP.sub(" ", _ENDING.sub("", name.casefold())).replace("%", " pct ")
    return " ".join(re.findall("[a-z0-9]+", text.replace("#", " number ")))


def _is_name_of(kind: TableKind, words: str) -> bool:
    if kind.figure and words == _words(kind.figure):
        return True
    rest, found = words, 0
    for title in kind.titles:
        rest, count = re.subn(rf"\b({title})\b", " ", rest)
        found += count
    unit = "pct|percent(age)?" if kind.figure.endswith("_pct") else "numbers?( of)?|counts?"
    ages = rf"|{kind.ages}" if kind.ages else ""
    left = re.sub(rf"\b({_NEUTRAL}|{unit}{ages})\b", " ", rest).split()
    # Codes are left out, since "per" and "and" are two.
    is_country = len("".join(left)) > 3 and countries.code_of(" ".join(left)) is not None
    return found > 0 and (not left or is_country)


def kind_named(name: str) -> TableKind | None:
    """The kind of table that goes by exactly this name, if any does."""
    words = _words(name)
    for text in words, _TOPIC.sub("", words):
        for kind in table_kinds().values():
            if _is_name_of(kind, text):
                return kind
    return None


def kind_described(descriptions: list[str]) -> TableKind:
    """The kind that a table's titles, sheet or file name, the most telling first."""
    for description in descriptions:
        if subgroup := _SUBGROUP.search(_words(description).replace("adults and children", "")):
            raise UnknownTableError(f"its name says {subgroup[0]!r}, and subgroups are not used")
        if kind := kind_named(description):
            return kind
    raise UnknownTableError(f"neither its columns nor its name say what it measures. {remedy()}")


def remedy() -> str:
    bare = ", ".join(kind.figure for kind in table_kinds().values() if kind.figure)
    return f"If it has one of these, name its column so, or give it as --data KIND=FILE: {bare}"
