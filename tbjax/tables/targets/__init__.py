"""Targets: the figures that a model is fitted to, and where they came from."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from tbjax._errors import InputError
from tbjax._files import PathLike
from tbjax.tables.reading.tables import InputTable, read_table
from tbjax.tables.targets import frames, reading
from tbjax.tables.targets.rows import COLUMNS, calendar_years, tidy, times_of

__all__ = ["COLUMNS", "PROGRAMME_COLUMNS", "Targets", "as_targets", "times_of", "with_own"]

PROGRAMME_COLUMNS = ["parameter", "year", "count", "total"]
# A row of `programme` that fixes no parameter: of the patients lost, those who are still alive.
LOST_ALIVE = "first_line_lost_alive"
OWN = "own_targets"  # The name in `evidence` of the rows that a user added to a country's.
# Reports date one survey by its first or its last year, so this near means the same survey.
SAME_SURVEY_YEARS = 2
_OF_SURVEYS = ("survey_prevalence", "asymptomatic_pct")


def _no_rows(columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(columns=columns)


@dataclasses.dataclass(frozen=True, eq=False)
class Targets:
    """The figures that a model is fitted to, with what else is known of the place.

    `tbjax.who.targets` makes one for a country. Wherever targets are asked for, a plain table or
    a file will also do.

    Args:
        table: A row for each target, with the columns `output`, `year`, `value`, `low` and
            `high`, in the output's unit. The bounds are a 95% interval, and may be empty. A whole
            year means mid-year, but a number up to 200 is exactly that many years since entry.
            The page on calibration explains the optional columns `likelihood`, `total`,
            `population`, `start` and `end`.
        name: The place, for titles.
        iso3: The country's code. A country's targets for outputs that a model lacks are left out
            with a note, where a user's own would be refused.
        population: The number of people, by year.
        programme: Counts that fix parameters, such as patients lost out of a cohort, with the
            columns `parameter`, `year`, `count` and `total`.
        optional: More targets, for the models that have those outputs.
        notes: Sentences about the sources, for the report.
        inputs: The SHA-256 digest of each file that was read, by its name.
        embedded: Whether the figures are the few that ship with tbjax.
        evidence: The place's other tables by name, such as its population by age. They are
            stored with a calibration.
        account: A sentence for each file or sheet: what it gave, or why it gave nothing.
        gaps: For each table that `evidence` lacks, the sentences of `account` about the files
            that should have given it.

    Examples:
        >>> import pandas as pd, tbjax
        >>> table = pd.DataFrame({"output": ["incidence"], "year": [2020], "value": [180.0]})
        >>> tbjax.Targets(table, "North", population={2020: 2e6}).name
        'North'
    """

    table: pd.DataFrame
    name: str = ""
    _: dataclasses.KW_ONLY
    iso3: str = ""
    population: Mapping[int, float] = dataclasses.field(default_factory=dict)
    programme: pd.DataFrame = dataclasses.field(default_factory=lambda: _no_rows(PROGRAMME_COLUMNS))
    optional: pd.DataFrame = dataclasses.field(default_factory=lambda: _no_rows(COLUMNS))
    notes: tuple[str, ...] = ()
    inputs: Mapping[str, str] = dataclasses.field(default_factory=dict)
    embedded: bool = False
    evidence: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    account: tuple[str, ...] = ()
    gaps: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Targets for {self.name or 'a place'}\n{self._overview().to_string()}"

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        title = html.escape(self.name or "a place")
        return f"<b>Targets for {title}</b>{self._overview().to_html()}<ul>{notes}</ul>"

    def _overview(self) -> pd.DataFrame:
        when = "year" if "year" in self.table else "start"
        by_output = self.table.sort_values(when).groupby("output")
        return by_output.agg(
            years=(when, "size"), first=(when, "min"), last=(when, "max"), latest=("value", "last")
        )

    def replace(self, **fields: Any) -> Targets:
        """A copy with some fields changed.

        Args:
            **fields: The new values, by the names of the class's arguments.

        Returns:
            The copy.
        """
        return dataclasses.replace(self, **fields)

    def to_dict(self) -> dict[str, Any]:
        """The fields as lists and dictionaries, as a calibration stores them.

        Returns:
            What `from_dict` takes.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in ("table", "programme", "optional"):
            fields[name] = fields[name].to_dict("list")
        fields["evidence"] = {name: frames.packed(table) for name, table in self.evidence.items()}
        if not self.gaps:  # So that the release before can still read such targets.
            del fields["gaps"]
        return fields

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Targets:
        """Targets from their stored form.

        Args:
            fields: What `to_dict` returned, in this version or an earlier one.

        Returns:
            The targets.
        """

        def rows(name: str) -> pd.DataFrame:
            table = pd.DataFrame(fields[name])
            numbers = [c for c in table if c not in ("output", "year", "likelihood")]
            return table.astype(dict.fromkeys(numbers, float))

        restored = {
            "table": rows("table"),
            "optional": rows("optional"),
            "programme": pd.DataFrame(fields["programme"]),
            "population": {int(year): people for year, people in fields["population"].items()},
            "notes": tuple(fields["notes"]),
            "account": tuple(fields.get("account", ())),
            "gaps": {name: tuple(reasons) for name, reasons in fields.get("gaps", {}).items()},
            "evidence": {k: frames.unpacked(v) for k, v in fields.get("evidence", {}).items()},
        }
        return cls(**{**fields, **restored})


TargetsLike: TypeAlias = Targets | pd.DataFrame | PathLike


def _noting(targets: Targets, notes: Iterable[str]) -> tuple[str, ...]:
    """Checking the same targets twice must not repeat their notes."""
    return (*targets.notes, *(note for note in notes if note not in targets.notes))


def as_targets(targets: TargetsLike, outputs: Iterable[str]) -> Targets:
    """Checked targets for a model with these outputs, from a table or a file."""
    outputs = list(outputs)
    if isinstance(targets, pd.DataFrame):
        targets = Targets(targets)
    if not isinstance(targets, Targets):
        path, table = Path(targets), read_table(targets, reading.is_known)
        rows, notes = reading.checked(table, outputs)
        return Targets(
            rows,
            path.name.split(".")[0],
            notes=(f"Targets are from {path.name}.", *notes),
            inputs={path.name: table.digest},
        )
    if targets.iso3:
        return _for_outputs(targets, outputs)
    rows, notes = reading.checked(InputTable.from_frame(targets.table, "The targets"), outputs)
    return targets.replace(table=rows, notes=_noting(targets, notes))


def _not_covered(rows: pd.DataFrame, by: pd.DataFrame) -> pd.DataFrame:
    """Those `rows` whose output has no target in `by` in the same calendar year, or from the
    same survey."""
    covered = set()
    for output, years in zip(by["output"], calendar_years(by), strict=True):
        near = SAME_SURVEY_YEARS if output in _OF_SURVEYS else 0
        covered |= {(output, year) for year in range(years.start - near, years.stop + near)}
    free = [
        not any((output, year) in covered for year in years)
        for output, years in zip(rows["output"], calendar_years(rows), strict=True)
    ]
    return rows.loc[free]


def _stacked(*tables: pd.DataFrame) -> pd.DataFrame:
    return tidy(pd.concat([table for table in tables if len(table)] or tables[:1]))


def _for_outputs(country: Targets, outputs: list[str]) -> Targets:
    lacking = sorted(set(country.table["output"]) - set(outputs))
    rows = _stacked(country.table, _not_covered(country.optional, country.table))
    rows = rows[rows["output"].isin(outputs)]
    if rows.empty:
        raise InputError(f"The model has none of the targets' outputs: {', '.join(lacking)}.")
    notes = []
    if lacking:
        notes.append(f"The model has no {' or '.join(lacking)}: those targets are not used.")
    return country.replace(table=tidy(rows), notes=_noting(country, notes))


def with_own(country: Targets, own: TargetsLike, outputs: Iterable[str]) -> Targets:
    """A country's targets with a user's added, for a model with these outputs.

    Where both have an output in the same calendar year, the user's replace the country's.
    """
    added = as_targets(own, outputs)
    reading.refuse_other_scale(added.table, _stacked(country.table, country.optional), country.name)
    kept = _not_covered(country.table, added.table)
    optional = _not_covered(country.optional, added.table)
    replaced = len(country.table) + len(country.optional) - len(kept) - len(optional)
    source = ", ".join(added.inputs) or "Your table"
    note = (
        f"{source} adds targets of {', '.join(added.table['output'].unique())} to those of "
        f"{country.name}: {len(added.table)} in all. They replace {replaced} of the country's own."
    )
    remarks = [text for text in added.notes if text != f"Targets are from {source}."]
    return country.replace(
        table=_stacked(kept, added.table),
        optional=optional.reset_index(drop=True),
        notes=(*country.notes, note, *remarks),
        inputs={**country.inputs, **added.inputs},
        evidence={**country.evidence, OWN: added.table},
    )
