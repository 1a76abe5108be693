"""From a model, its targets and the user's options to a `Density`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TypedDict

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax._files import PathLike
from tbjax.core.definition.model import Model, Trend
from tbjax.core.field.structure import output_names
from tbjax.infer.problem import learnt, observed, unknowns
from tbjax.infer.problem.density import Density
from tbjax.infer.problem.likelihood import (
    Observations,
    OwnLikelihood,
    ResultGrid,
    cumulative_name,
)
from tbjax.infer.problem.selection import Selection, counted_outputs, select
from tbjax.infer.problem.series import error_model
from tbjax.infer.problem.timing import fixed_steps, mid_year_notes, timing_of
from tbjax.infer.problem.trends import knot_prior, knot_years, scaled_to, trends_of
from tbjax.infer.results.meta import Chosen
from tbjax.tables.targets import Targets, TargetsLike, as_targets
from tbjax.tables.targets.conventions import Conventions, Inputs


class FitOptions(TypedDict, total=False):
    """What `fit`, `sample` and `log_density` have in common. `fit` explains each."""

    parameters: Mapping[str, float] | None
    until: float | None
    trends: bool
    likelihood: str | Mapping[str, OwnLikelihood]
    without: str | Sequence[str]
    priors: PathLike | None


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A density, with what reports need and compiled code must not see."""

    density: Density
    targets: Targets
    conventions: Conventions  # With what was learnt of the errors.
    trends: tuple[Trend, ...]  # With the priors that the density has.
    rows: pd.DataFrame  # Every target, hidden or not: see `observed`.
    errors: pd.DataFrame  # The `error_model` of the series; of a hidden one, if none of it is seen.
    own: Mapping[str, OwnLikelihood]
    years: np.ndarray  # The whole years that the targets span.
    reported: tuple[str, ...]  # The outputs that get rows in the table of the fit.
    notes: tuple[str, ...]
    cautions: tuple[str, ...]  # Those of the notes that the user should see at once.
    options: Chosen

    def refined(self, halvings: int = 1) -> Problem:
        """The same with shorter steps."""
        solver = self.density.solver
        for _ in range(halvings):
            solver = solver.refined()
        return dataclasses.replace(self, density=self.density.with_solver(solver))

    def narrowed(self) -> Problem:
        """The same, but its fixed steps compute only the outputs that are compared."""
        density = self.density
        kept = tuple(n for n in output_names(density.model) if n in density.compared)
        solver = dataclasses.replace(density.solver, kept=kept)
        return dataclasses.replace(self, density=density.with_solver(solver))

    def noting(self, note: str) -> Problem:
        return dataclasses.replace(self, notes=(*self.notes, note))


def build_problem(
    model: Model,
    targets: TargetsLike,
    conventions: Conventions,
    *,
    parameters: Mapping[str, float] | None = None,
    until: float | None = None,
    trends: bool = True,
    likelihood: str | Mapping[str, OwnLikelihood] = "series",
    without: str | Sequence[str] = (),
    priors: PathLike | None = None,
) -> Problem:
    """Prepare the targets, decide what is fitted, and put both into a density."""
    last_seen = math.inf if until is None else until
    already_told = targets.notes if isinstance(targets, Targets) else ()
    model, targets = prepared(model, targets, conventions, last_seen)
    declared = trends_of(model, conventions.trends)
    from_world = learnt.for_place(priors, declared, conventions, targets, last_seen)
    conventions = from_world.in_errors(conventions)

    selection = select(model, targets, conventions, likelihood, until, without)
    rows = selection.rows
    timing = timing_of(model, selection.read)

    given = unknowns.checked(model, rows, parameters or {})
    inputs = _inputs(model, targets, conventions, last_seen, timing.end, given.parameters)
    free = unknowns.free_parameters(model, given.parameters, selection.likelihood)
    fixed = unknowns.fixed_values(model, free, given.parameters, inputs.values, trends)
    if not trends:
        declared = ()
    fitted = tuple(scaled_to(from_world.in_trend(t), rows[rows["seen"]]) for t in declared)
    if not free and not fitted:
        raise InputError(f"{model.name} has nothing to fit. Give a parameter a prior.")

    errors = _errors_of_series(rows, conventions, targets, fitted)
    seen = _seen(selection, errors)
    counted = counted_outputs(model, rows)
    grid = ResultGrid(_compared(model, conventions, seen, counted), timing.times)
    dispersions = observed.dispersions(model, rows)
    density = Density(
        model=model,
        fixed=_arrays(fixed),
        fixed_dispersions=_arrays(given.dispersions),
        inputs=inputs.schedules,
        times=timing.times,
        observations=Observations.of(seen, grid, conventions, selection.own),
        knot_priors=tuple(knot_prior(trend, knot_years(trend, timing.end)) for trend in fitted),
        free=free,
        trends=tuple((trend, knot_years(trend, timing.end)) for trend in declared),
        dispersions=tuple(p for p in dispersions if p.name not in given.dispersions),
        compared=tuple(grid.names),
        solver=fixed_steps(model, rows, timing, counted),
    )

    notes = [*inputs.notes, *from_world.notes, *_notes(density, selection, errors)]
    cautions = _cautions(selection, errors, targets, conventions)
    new_on_targets = [note for note in targets.notes if note not in already_told]
    return Problem(
        density=density,
        targets=targets,
        conventions=conventions,
        trends=fitted,
        rows=rows,
        errors=errors,
        own=selection.own,
        years=timing.years,
        reported=_reported(model, conventions, selection),
        notes=(*targets.notes, *notes, *cautions),
        cautions=(*new_on_targets, *cautions),
        options=Chosen(
            parameters=given.parameters,
            until=until,
            trends=trends,
            likelihood=selection.likelihood,
            own_likelihoods=list(selection.own),
            without=selection.without,
            reported=inputs.values,
            learnt=from_world.stored(),
        ),
    )


def _arrays(values: Mapping[str, float]) -> dict[str, np.ndarray]:
    return {name: np.array(value, float) for name, value in values.items()}


def prepared(
    model: Model, targets: TargetsLike, conventions: Conventions, until: float
) -> tuple[Model, Targets]:
    """The model with the place's data, and checked targets with what the conventions add."""
    outputs = output_names(model)
    if not (isinstance(targets, Targets) and targets.iso3):
        targets = as_targets(targets, outputs)
    if conventions.prepare:
        targets = conventions.prepare(targets, until)
    if conventions.data:
        model = model.replace(data={**model.data, **conventions.data(targets, until)})
    if targets.iso3 or conventions.prepare:
        targets = as_targets(targets, outputs)
    return model, targets


def _inputs(
    model: Model,
    targets: Targets,
    conventions: Conventions,
    until: float,
    end: float,
    given: Collection[str],
) -> Inputs:
    """What the place's data set in the model, but for the parameters that the user has given."""
    if not conventions.inputs:
        return Inputs({}, (), [])
    inputs = conventions.inputs(model, targets, until, end)
    return Inputs(
        values={name: value for name, value in inputs.values.items() if name not in given},
        schedules=tuple(s for s in inputs.schedules if s.parameter not in given),
        notes=inputs.notes,
    )


def _errors_of_series(
    rows: pd.DataFrame, conventions: Conventions, targets: Targets, trends: Sequence[Trend]
) -> pd.DataFrame:
    """The `error_model` of the series, from only the years that the fit sees.

    A series that is hidden whole has no such years, but needs errors for its predictive interval.
    """
    series = rows[rows["kind"].isin(observed.SERIES)]
    hidden_whole = ~series["output"].isin(series.loc[series["seen"], "output"])
    followed = [trend.scatter_of for trend in trends]
    used = series[series["seen"] | hidden_whole]
    return error_model(used, conventions, targets.population, followed)


def _seen(selection: Selection, errors: pd.DataFrame) -> pd.DataFrame:
    """All the rows of the likelihood: series with their errors, other targets, and priors."""
    rows = selection.rows
    others = rows[rows["seen"] & ~rows["kind"].isin(observed.SERIES)]
    parts = errors[errors["seen"]], others, selection.beliefs
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def _compared(
    model: Model, conventions: Conventions, seen: pd.DataFrame, counted: Sequence[str]
) -> tuple[str, ...]:
    """The series that the likelihood reads: outputs, and then integrals of outputs."""
    # Outputs that the conventions name are compared even where they have no targets, so that
    # places share a compiled program.
    named = {*conventions.errors, *seen["output"]}
    outputs = [name for name in output_names(model) if name in named]
    return (*outputs, *map(cumulative_name, counted))


def _reported(model: Model, conventions: Conventions, selection: Selection) -> tuple[str, ...]:
    wanted = {*conventions.outputs, *selection.rows["output"], *selection.with_priors}
    return tuple(name for name in output_names(model) if name in wanted)


def _notes(density: Density, selection: Selection, errors: pd.DataFrame) -> list[str]:
    """What the report should say of how the fit was set up."""
    notes, anchor = mid_year_notes(density.model, selection.rows), density.model.anchor
    if anchor.level in density.free:
        notes.append(
            f"{anchor.level.name} is fitted in place of {anchor.parameter}, whose prior is not "
            "used."
        )
    for name, value in density.fixed_dispersions.items():
        notes.append(f"{name} is held at {value:g}.")
    if selection.likelihood == "series":
        notes += observed.unbounded_notes(errors[errors["seen"]])
    if selection.hidden:
        notes.append(f"The targets of {' and '.join(selection.hidden)} were hidden from the fit.")
    return notes


def _cautions(
    selection: Selection, errors: pd.DataFrame, targets: Targets, conventions: Conventions
) -> list[str]:
    """Where the targets are not taken as the user may have meant them."""
    cautions = list(selection.cautions)
    if selection.likelihood == "series":
        cautions += observed.widening_notes(errors[errors["seen"]], targets, conventions)
    return cautions
