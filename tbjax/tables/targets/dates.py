"""Times in a table of targets: decimal years, dates, months and quarters."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbjax._errors import InputError
from tbjax.tables.reading import numbers
from tbjax.tables.reading.tables import Table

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
_QUARTERS = (
    re.compile(r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])"),
    re.compile(r"q(?P<quarter>[1-4])[- ]?(?P<year>\d{4})"),
)
_NAMED_MONTHS = (
    re.compile(r"(?:(?P<day>\d{1,2})[- ])?(?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4})"),
    re.compile(r"(?P<month>[a-z]{3,9})\.? (?P<day>\d{1,2}),? (?P<year>\d{4})"),
)
_EMPTY = numbers.MISSING | {"nat"}


class Span(NamedTuple):
    """A day, month or quarter: its first day, and the first day after it."""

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
    for form in _QUARTERS:
        if match := form.fullmatch(text):
            return _months(int(match["year"]), 3 * int(match["quarter"]) - 2, 3)
    for form in _NAMED_MONTHS:
        if match := form.fullmatch(text):
            number = [name.startswith(match["month"]) for name in _MONTHS].index(True) + 1
            year = int(match["year"])
            return (
                _day(year, number, int(match["day"])) if match["day"] else _months(year, number, 1)
            )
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


def _cells(table: Table, column: str, texts: list[str], day_first: bool) -> list[Span | float]:
    cells: list[Span | float] = []
    for row, text in enumerate(texts):
        if text in _EMPTY:
            cells.append(np.nan)
        elif numbers.looks_numeric(text):
            cells.append(float(table.numbers(column, [row])[0]))
        else:
            try:
                cells.append(_span(text, day_first))
            except (ValueError, OverflowError):
                raise InputError(
                    f"{table.where(row, column)}: {text[:40]!r} is not a number or a date. Write "
                    "a year such as 2020 or 2020.25, a day such as 2020-03-31, or a month such as "
                    "2020-03."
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


def read_times(table: Table, outputs: Sequence[str]) -> Times:
    """The columns `year`, `start` and `end`. A date under `year` stands for its middle."""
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

    return Times(decimal(years, 0.5), decimal(starts, 0), decimal(ends, float(included)), notes)
