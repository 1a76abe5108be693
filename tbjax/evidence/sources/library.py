"""All the tables at hand, and the files that gave none."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

from tbjax.evidence.sources.source import Source

# An extract must be this many years newer, for each essential that it lacks, to be preferred.
YEARS_FOR_AN_ESSENTIAL = 1.5
_MOST_REASONS = 5  # How many of the files that gave nothing an error message names.


class Unused(NamedTuple):
    """A file or sheet that holds no table of use, and the kind that it looks like, if any."""

    label: str
    reason: str
    resembles: str = ""

    @property
    def sentence(self) -> str:
        return f"{self.label} gave nothing: {self.reason}."


def handicap(source: Source, kind: str) -> float:
    """The years that count against a table for the essential columns that it lacks."""
    lacking = set(source.kind(kind).essentials.split()) - set(source.table.columns)
    return YEARS_FOR_AN_ESSENTIAL * len(lacking)


@dataclasses.dataclass(frozen=True, eq=False)
class Library:
    """It is `embedded` if its burden estimates are those quoted in the package."""

    sources: tuple[Source, ...] = ()
    unused: tuple[Unused, ...] = ()
    embedded: bool = False

    def __add__(self, other: Library) -> Library:
        """Both, but a table that is in both only once."""

        def identity(source: Source) -> tuple[object, ...]:
            return source.table.digest, source.label, *(kind.name for kind in source.kinds)

        held = set(map(identity, self.sources))
        sources = self.sources + tuple(s for s in other.sources if identity(s) not in held)
        # A file may be met in a folder, and also be given by itself with its kind.
        labels = {source.label for source in sources}
        unused = (u for u in self.unused + other.unused if u.label not in labels)
        return Library(sources, tuple(dict.fromkeys(unused)), self.embedded or other.embedded)

    @property
    def passed_over(self) -> tuple[str, ...]:
        """A sentence for each file or sheet that holds no table of use."""
        return tuple(unused.sentence for unused in self.unused)

    def with_reasons(self, advice: str) -> str:
        """An error message, and after it what kept files from being of use."""
        likely_first = sorted(self.unused, key=lambda unused: not unused.resembles)
        reasons = [f"{s.label}: {remark}." for s in self.sources for remark in s.remarks]
        reasons += [unused.sentence for unused in likely_first]
        return " ".join([advice, *reasons[:_MOST_REASONS]])

    def of_kind(self, kind: str) -> list[Source]:
        return [s for s in self.sources if any(own.name == kind for own in s.kinds)]

    def ranked(self, kind: str) -> list[Source]:
        """The best first: the one that reaches the latest year, and then the fuller one."""

        def rank(source: Source) -> tuple[float, int, str]:
            worth = source.last_years[kind] - handicap(source, kind)
            return worth, len(source.table.rows), source.label

        sources = self.of_kind(kind)
        return sorted(sources, key=rank, reverse=True) if len(sources) > 1 else sources

    @functools.cached_property
    def names(self) -> dict[str, str]:
        """The countries that have burden estimates, by code."""
        sources = reversed(self.ranked("burden"))
        return {iso3: name for source in sources for iso3, name in source.names.items()}

    @property
    def last_year(self) -> int:
        """The last year of any burden estimates."""
        return max(source.last_years["burden"] for source in self.of_kind("burden"))
