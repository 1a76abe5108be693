"""Age groups as files write them, and as spreadsheets mangle them."""

import calendar
import re
from typing import NamedTuple

_MONTHS = {name.casefold(): number for number, name in enumerate(calendar.month_abbr) if name}
# A spreadsheet takes these groups for dates: it saves 5-9 as "9-May", and 10-14 as "Oct-14".
_LIKE_DATES = [(1, 4), (5, 9), (5, 14), (10, 14)]
_SPAN = re.compile(r"(\d{1,3})[ _]*(?:-|\u2013|_|to)[ _]*(\d{1,3})")
_OPEN = re.compile(r"(\d{1,3})[ _]*(?:\+|plus)|(?:>=|\u2265)[ _]*(\d{1,3})")
# As R's `cut` and socialmixr write them: [5,10) and [75,Inf).
_HALF_OPEN = re.compile(r"\[[ _]*(\d{1,3})[ _]*[,;][ _]*(\d{1,3}|inf)[ _]*(?:\)|\[|(?<=inf)\])")
# R puts an X before a header that starts with a digit, and writes 5-9 as X5.9 and 75+ as X75.
_R_NAME = re.compile(r"x(\d{1,3})\.(\d{1,3})?")
_UNIT = re.compile(r"[ _]*(?:years?|yrs?)$")
_NAMED_DATE = re.compile(r"(\d{1,2})[-._ ]+([a-z]{3})\.?|([a-z]{3})[-._ ]+(\d{1,2})")
_FULL_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ _t]00:00(?::00)?)?")


class AgeGroup(NamedTuple):
    """The first and the last year of age. The oldest group has no last."""

    first: int
    last: int | None


def age_group(label: str) -> AgeGroup | None:
    """The group that a label such as "5-9", "5 to 9", "[5,10)" or "65+" names, if any."""
    text = _UNIT.sub("", label.strip().casefold())
    if interval := _HALF_OPEN.fullmatch(text):
        return AgeGroup(int(interval[1]), None if interval[2] == "inf" else int(interval[2]) - 1)
    if mangled := _R_NAME.fullmatch(text):
        return AgeGroup(int(mangled[1]), int(mangled[2]) if mangled[2] else None)
    if span := _SPAN.fullmatch(text):
        first, last = int(span[1]), int(span[2])
        return AgeGroup(first, last) if first <= last else None
    if oldest := _OPEN.fullmatch(text):
        return AgeGroup(int(oldest[1] or oldest[2]), None)
    parts = _parts_of_date(text)
    return next((AgeGroup(*group) for group in _LIKE_DATES if set(group) <= parts), None)


def _parts_of_date(text: str) -> set[int]:
    if named := _NAMED_DATE.fullmatch(text):
        return {int(named[1] or named[4]), _MONTHS.get(named[2] or named[3], 0)}
    if full := _FULL_DATE.fullmatch(text):
        return {int(part) % 100 for part in full.groups()}
    return set()
