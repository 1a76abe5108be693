"""Numbers as people write them: decimal commas, thousands separators, marks for "missing"."""

import math
import re
from collections.abc import Callable, Iterable

from tbjax.tables.reading.decoding import Cell

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", ".", "..", "...", "…", "-", "--"]
) | {"\u2013", "\u2014", "no data"}

_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ \u00a0\u202f\u2009'\u2019]\d{3})+(?:[.,]\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Most cells are like this, and can be read in only one way.
_PLAIN = re.compile(r"[0-9]{1,18}(?:\.(?:[0-9]{1,2}|[0-9]{4,30}))?|0\.[0-9]{3}")
_FORMS = {
    ".": re.compile(
        r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
    ),
    ",": re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+)?|,\d+)(?:e[+-]?\d+)?"),
}


def _tidy(cell: str) -> str:
    text = cell.strip().lower().replace("\u2212", "-")
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def looks_numeric(cell: Cell) -> bool:
    return isinstance(cell, float) or any(form.fullmatch(_tidy(cell)) for form in _FORMS.values())


def decimal_marks(cells: Iterable[Cell], enough: int = 200) -> set[str]:
    """The decimal marks shown by the first cells that can be read in only one way."""
    marks = []
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(_tidy(cell))]
            marks += fits if len(fits) == 1 else []
            if len(marks) >= enough:
                break
    return set(marks)


def parse(cell: Cell, decimal_mark: Callable[[str], str | None]) -> float:
    """The cell's number; NaN if it is missing. A `ValueError` says why it is neither.

    `decimal_mark` is asked about a cell like 1,234, which means two different things.
    """
    if isinstance(cell, float):
        return cell
    if not cell:
        return math.nan
    if _PLAIN.fullmatch(cell):
        return float(cell)
    text = _tidy(cell)
    if text in MISSING:
        return math.nan
    mark = next((mark for mark, form in _FORMS.items() if form.fullmatch(text)), None)
    if mark is None:
        hint = ". Leave out the % sign" if text.endswith("%") else ""
        raise ValueError(f"{cell[:40]!r} is not a number{hint}")
    if _EITHER.fullmatch(text):
        mark = decimal_mark(text)
        if mark is None:
            raise ValueError(
                f"{cell!r} could be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Save "
                "the file with commas between columns, decimal points and no thousands separators"
            )
    value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is too large")
    return value
