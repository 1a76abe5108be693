"""Lists in words."""

from collections.abc import Iterable, Sequence

import numpy as np

_MOST_LISTED = 10


def in_words(items: Iterable[object]) -> str:
    """A list such as "a, b and c", without repeats."""
    texts: Sequence[str] = list(dict.fromkeys(map(str, items)))
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def some_of(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = len(names) - _MOST_LISTED
    return in_words([*names[:_MOST_LISTED], f"{more:,} more"] if more > 0 else names)


def spans(years: Iterable[int]) -> str:
    """Years in words, with runs as "2019 to 2023"."""
    ordered = sorted(set(years))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return in_words(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)


def columns_named(names: Sequence[str]) -> str:
    return f"the column{'s' if len(names) > 1 else ''} {some_of(names)}"
