"""Age groups as files write them, and as spreadsheets mangle them."""

import calendar
import re
from typing import NamedTuple

_MONTHS = {name.casefold(): number for number, name in enumerate(calendar.month_abbr) if name}
# A spreadsheet takes these groups for dates: it saves 5-9 as "9-May", and 10-14 as "Oct-14".
_LIKE_DATES = [(1, 4), (5, 9), (5, 14), (10, 14)]
_SPAN = re.compile(r"(\d{1,3})[ _]*(?:-|\u2013|_|to)[ _]*(\d{1,3})")
_OPEN = re.compile(r"(\d{1,3})[ _]*(?:\+|plus)|(?:>=|\u2265)[ _]*(\d{1,3})")
_NAMED_DATE = re.compile(r"(\d{1,2})[-._ ]+([a-z]{3})\.?|([a-z]{3})[-._ ]+(\d{1,2})")
_FULL_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ _t]00:00(?::00)?)?")


class AgeGroup(NamedTuple):
    """The first and the last year of age. The oldest group has no last."""

    first: int
    last: int | None


def age_group(label: str) -> AgeGroup | None:
    """The group that a label such as "5-9", "5 to 9", "65+" or "65plus" names, if any."""
    text = label.strip().casefold()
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
