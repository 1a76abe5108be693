"""What a kind of published table declares. `tbjax.evidence.kinds` has a module for each."""

import dataclasses
from collections.abc import Collection, Mapping

UN_KINDS = ("births", "life_table", "population")
ENDS = ("", "_lo", "_hi")  # Those of the columns of an estimate and of its bounds.


def with_bounds(*columns: str) -> str:
    return " ".join(column + end for column in columns for end in ENDS)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TableKind:
    """How a kind of table is known. A set of columns is a text with spaces between their names.

    Attributes:
        name: Its name in `--data KIND=FILE`.
        label: The table in words.
        marks: Sets of columns, any one of which makes a table this kind. AGES stands for a
            column for each age group, and PERIODS for one for each five years.
        layouts: The columns that are read, as each of its publisher's releases has them. The user
            is told of those that a table lacks, in the layout that it is nearest to.
        essentials: A table that lacks these is an extract, and gives way to a whole one.
        renamed: The columns that a release renamed, by the new name.
        headings: The columns that go by a description or a code, by a pattern for that heading
            with only its letters and digits. Their bounds are found too.
        borrows: Columns that it repeats from another kind, and that do not make it that kind.
        breakdowns: The columns, such as `sex`, among whose rows its own reader chooses.
        ages: A pattern for the ages that its figures are of, if not everyone's.
        figure: Its one column, if a table of bare figures can be declared to be this kind.
        titles: Patterns for the names that publishers give to a table of those bare figures.
        whole_numbers: Whether it counts people, so that 1,234 and 1.234 are thousands.
        is_survey: Whether its rows are surveys, which may be dated within a year.
        service: Its name in WHO's service for downloads.
    """

    name: str
    label: str
    marks: tuple[str, ...]
    layouts: tuple[str, ...] = ()
    essentials: str = ""
    renamed: Mapping[str, str] = dataclasses.field(default_factory=dict)
    headings: Mapping[str, str] = dataclasses.field(default_factory=dict)
    borrows: str = ""
    breakdowns: str = ""
    ages: str = ""
    figure: str = ""
    titles: tuple[str, ...] = ()
    whole_numbers: bool = False
    is_survey: bool = False
    service: str = ""

    @property
    def columns(self) -> set[str]:
        """Those of all its layouts."""
        return {column for layout in self.layouts for column in layout.split()}

    def is_marked_by(self, present: Collection[str]) -> bool:
        return any(set(mark.split()).issubset(present) for mark in self.marks)

    def lacking(self, present: Collection[str]) -> list[str]:
        """The columns that a table lacks, of the layout of which it has the most."""
        return self._lacking_of(self.layouts, present)

    def lacking_marks(self, present: Collection[str]) -> list[str]:
        """The columns that would make a table this kind."""
        return self._lacking_of(self.marks, present)

    def _lacking_of(self, sets: tuple[str, ...], present: Collection[str]) -> list[str]:
        def nearness(columns: list[str]) -> tuple[int, int]:
            return sum(column in present for column in columns), -len(columns)

        nearest = max((text.split() for text in sets), key=nearness, default=[])
        later = {old: f"{old} (or {new})" for new, old in self.renamed.items()}
        return [later.get(column, column) for column in nearest if column not in present]
