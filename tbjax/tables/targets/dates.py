"""Times in a table of targets: decimal years, dates, and periods such as months and quarters."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbjax._errors import InputError
from tbjax.tables.reading import numbers
from tbjax.tables.reading.decoding import as_text
from tbjax.tables.reading.tables import InputTable

_DAY = datetime.timedelta(days=1)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_CLOCK = re.compile(r"[ t]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)?(z|[+-]\d\d:?\d\d)?$")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})")
_YEAR_AND_MONTH = re.compile(r"(?P<year>\d{4})[-/m](?P<month>\d{1,2})")
_MONTH_AND_YEAR = re.compile(r"(?P<month>\d{1,2})[-/](?P<year>\d{4})")
# Equal parts of a year, by their length in months: quarters, and DHIS2's halves and sixths.
_PARTS_OF_A_YEAR = {
    re.compile(r"(?P<year>\d{4})[- ]?q(?P<part>[1-4])"): 3,
    re.compile(r"q(?P<part>[1-4])[- ]?(?P<year>\d{4})"): 3,
    re.compile(r"(?P<year>\d{4})[- ]?[sh](?P<part>[12])"): 6,
    re.compile(r"(?P<year>\d{4})0(?P<part>[1-6])b"): 2,
}
# DHIS2's 202001 and 20200131, its weeks, and its financial years such as 2020April.
_DIGITS = re.compile(r"((?:18|19|20|21)\d\d)(\d\d)(\d\d)?")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d{1,2})")
_FINANCIAL_YEAR = re.compile(r"(\d{4})(april|july|oct|nov)")
_RUN_OF_MONTHS = re.compile(r"([a-z]{3,9}) ?(?:-|\u2013|to) ?([a-z]{3,9}) (\d{4})")
_NAMED_MONTHS = (
    re.compile(r"(?:(?P<day>\d{1,2})[- ])?(?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4})"),
    re.compile(r"(?P<month>[a-z]{3,9})\.? (?P<day>\d{1,2}),? (?P<year>\d{4})"),
)
_EMPTY = numbers.MISSING | {"nat"}


class Span(NamedTuple):
    """A day or a longer period: its first day, and the first day after it."""

    first: datetime.date
    after: datetime.date


class Times(NamedTuple):
    """Decimal years for each row, NaN where a cell is empty, and notes on how they were read."""

    year: np.ndarray
    start: np.ndarray
    end: np.ndarray
    notes: list[str]


def decimal_year(day: datetime.date) -> float:
    """The time at which a day begins."""
    return day.year + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))


def _day(year: int, month: int, day: int) -> Span:
    first = datetime.date(year, month, day)
    return Span(first, first + _DAY)


def _months(year: int, month: int, count: int) -> Span:
    years_on, next_month = divmod(month - 1 + count, 12)
    return Span(datetime.date(year, month, 1), datetime.date(year + years_on, next_month + 1, 1))


def _span(text: str, day_first: bool) -> Span:
    """A `ValueError` says that the text is no date."""
    if match := _YEAR_FIRST.fullmatch(text):
        return _day(*map(int, match.groups()))
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        return _day(int(match[4]), int(month), int(day))
    if match := _YEAR_AND_MONTH.fullmatch(text) or _MONTH_AND_YEAR.fullmatch(text):
        return _months(int(match["year"]), int(match["month"]), 1)
    if match := _DIGITS.fullmatch(text):
        year, number = int(match[1]), int(match[2])
        return _day(year, number, int(match[3])) if match[3] else _months(year, number, 1)
    if match := _WEEK.fullmatch(text):
        monday = datetime.date.fromisocalendar(int(match[1]), int(match[2]), 1)
        return Span(monday, monday + 7 * _DAY)
    for form, length in _PARTS_OF_A_YEAR.items():
        if match := form.fullmatch(text):
            return _months(int(match["year"]), length * (int(match["part"]) - 1) + 1, length)
    return _span_in_words(text)


def _month_named(word: str) -> int:
    return [name.startswith(word) for name in _MONTHS].index(True) + 1


def _span_in_words(text: str) -> Span:
    if match := _FINANCIAL_YEAR.fullmatch(text):
        return _months(int(match[1]), _month_named(match[2]), 12)
    if match := _RUN_OF_MONTHS.fullmatch(text):
        first, last = _month_named(match[1]), _month_named(match[2])
        if first <= last:
            return _months(int(match[3]), first, last - first + 1)
    for form in _NAMED_MONTHS:
        if match := form.fullmatch(text):
            year, number = int(match["year"]), _month_named(match["month"])
            if match["day"]:
                return _day(year, number, int(match["day"]))
            return _months(year, number, 1)
    raise ValueError(text)


def _is_day_first(texts: Sequence[str], name: str) -> bool:
    """Whether dates such as 01/02/2020 start with the day. The table as a whole must show it."""
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in matches)
    month_first = any(int(match[3]) > 12 for match in matches)
    unclear = [match[0] for match in matches if int(match[1]) != int(match[3])]
    if unclear and day_first == month_first:
        raise InputError(
            f"{name}: the date {unclear[0]} could start with the day or with the month. Write "
            "dates as year-month-day, such as 2020-03-31."
        )
    return day_first


def _cells(table: InputTable, column: str, texts: list[str], day_first: bool) -> list[Span | float]:
    cells: list[Span | float] = []
    for row, text in enumerate(texts):
        if text in _EMPTY:
            cells.append(np.nan)
            continue
        if numbers.looks_numeric(text):
            number = float(table.numbers(column, [row])[0])
            text = as_text(number)  # A spreadsheet may have formatted DHIS2's 202001 as a number.
            if not _DIGITS.fullmatch(text):
                cells.append(number)
                continue
        try:
            cells.append(_span(text, day_first))
        except (ValueError, OverflowError):
            raise InputError(
                f"{table.where(row, column)}: {text[:40]!r} is not a number or a date. Write a "
                "year such as 2020 or 2020.25, a day such as 2020-03-31, a month such as 2020-03, "
                "or a quarter such as 2020Q1."
            ) from None
    return cells


def _ends_are_included(periods: list[tuple[str, Span, Span]]) -> bool:
    """Whether a period's last date is part of it, given each row's output, start and end.

    January is written both as 01-01 to 01-31 and as 01-01 to 02-01. Periods that follow one
    another show which is meant.
    """
    if any(start == end for _, start, end in periods):
        return True
    starts = {(output, start.first) for output, start, _ in periods}
    touching = sum((output, end.first) in starts for output, _, end in periods)
    following = sum((output, end.after) in starts for output, _, end in periods)
    if touching != following:
        return following > touching
    # Failing that, days that are a whole number of months apart leave the last one out.
    return not all(
        end.after - end.first == _DAY and start.first.day == end.first.day
        for _, start, end in periods
    )


def read_times(table: InputTable, outputs: Sequence[str], is_counted: Sequence[bool]) -> Times:
    """The columns `year`, `start` and `end`.

    A date or a period under `year` stands for its middle. But where a row `is_counted`, the period
    is the one in which its people were counted.
    """
    texts = {
        column: [_CLOCK.sub("", text.casefold()) for text in table.texts(column)]
        if column in table.columns
        else [""] * len(outputs)
        for column in ("year", "start", "end")
    }
    day_first = _is_day_first([text for column in texts.values() for text in column], table.name)
    years, starts, ends = (_cells(table, name, cells, day_first) for name, cells in texts.items())
    periods = [
        (output, start, end)
        for output, start, end in zip(outputs, starts, ends, strict=True)
        if isinstance(start, Span) and isinstance(end, Span)
    ]
    included = _ends_are_included(periods) if periods else True
    notes = []
    if any(isinstance(end, Span) for end in ends):
        notes.append(
            "Each period includes the date under `end`."
            if included
            else "Each period stops just before the date under `end`."
        )

    def decimal(cells: list[Span | float], along: float) -> np.ndarray:
        """Each date as the time that lies the share `along` of the way through it."""
        return np.array(
            [
                (1 - along) * decimal_year(cell.first) + along * decimal_year(cell.after)
                if isinstance(cell, Span)
                else cell
                for cell in cells
            ]
        )

    start, end = decimal(starts, 0), decimal(ends, float(included))
    is_period = np.isnan(start) & np.isnan(end)
    is_period &= [isinstance(cell, Span) and cell.after - cell.first > _DAY for cell in years]
    counted = is_period & is_counted
    start[counted], end[counted] = decimal(years, 0)[counted], decimal(years, 1)[counted]
    if counted.any():
        notes.append("A count with a period under `year` is taken to be that period's total.")
    if (is_period & ~counted).any():
        notes.append(
            "A rate or share with a period under `year` is compared with the model in the middle "
            "of that period, and a rate is taken to be for a whole year."
        )
    return Times(decimal(years, 0.5), start, end, notes)
