"""From a model, its targets and the user's options to a `Density`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TypedDict

import numpy as np
import pandas as pd

from tbjax._errors import InputError, require_known
from tbjax._files import PathLike
from tbjax.core.definition.model import Model, Trend
from tbjax.core.definition.parameters import Parameter
from tbjax.core.field.structure import output_names, structure
from tbjax.core.solvers.solve import Solver, check_years
from tbjax.infer.problem import learnt, observed
from tbjax.infer.problem.density import Density
from tbjax.infer.problem.likelihood import (
    LIKELIHOODS,
    Grid,
    Observations,
    OwnLikelihood,
    cumulative_name,
)
from tbjax.infer.problem.series import error_model
from tbjax.infer.problem.trends import knot_prior, knot_years, scaled_to, trends_of
from tbjax.infer.results.meta import Chosen
from tbjax.tables.targets import Targets, TargetsLike, as_targets
from tbjax.tables.targets.conventions import Conventions, Inputs
from tbjax.tables.targets.rows import MID_YEAR, ROW_LIKELIHOODS, last_times

# Spans of years and lists of times come in blocks, so that places share a compiled program.
_YEAR_BLOCK, _TIME_BLOCK = 5, 32
# Long steps end at least this many years before the first target, so that their error has faded.
_SETTLING_YEARS = 10
# A model with fewer states is quick to solve in short steps throughout.
_MANY_STATES = 64
_MONTH = 1 / 12  # Periods shorter than this are left to the check of the steps.


class Options(TypedDict, total=False):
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
    last_seen = math.inf if until is None else until
    told = targets.notes if isinstance(targets, Targets) else ()
    model, targets = _prepared(model, targets, conventions, last_seen)
    declared = trends_of(model, conventions.trends)
    from_world = learnt.for_place(priors, declared, conventions, targets, last_seen)
    conventions = from_world.in_errors(conventions)
    outputs = output_names(model)
    default, own = _likelihoods(likelihood, targets)
    without = [without] if isinstance(without, str) else list(without)
    for name in without:
        require_known(name, [*outputs, *targets.optional["output"].unique()], "output to hide")

    kinds = {name: "own" if name in own else default for name in outputs}
    rows, cautions = observed.described(model, targets, conventions, kinds, until, without)
    _require_targets_left(rows, until, without)
    cautions += [
        f"There are no targets of {name} to hide."
        for name in without
        if name not in set(rows["output"])
    ]
    on_outputs = conventions.priors
    on_outputs = on_outputs(targets, last_seen) if callable(on_outputs) else on_outputs
    beliefs = observed.prior_rows(model, on_outputs, without)
    beliefs = beliefs[beliefs["output"].isin(outputs)]
    read = pd.concat([rows, beliefs]) if len(beliefs) else rows
    years, times = _years_and_times(model, read)
    end = _YEAR_BLOCK * math.ceil((math.ceil(times.max()) - 1) / _YEAR_BLOCK) + 1

    given = model.by_label(parameters or {})
    dispersions = observed.dispersions(model, rows)
    held = {p.name: given.pop(p.name) for p in dispersions if p.name in given}
    for parameter in dispersions:
        parameter.check(held.get(parameter.name, parameter.default))
    model.check_values(given)
    model.check_anchor(given)
    inputs = Inputs({}, (), [])
    if conventions.inputs:
        inputs = conventions.inputs(model, targets, last_seen, end)
    reported = {name: value for name, value in inputs.values.items() if name not in given}
    free = _free(model, given, anchor=default == "series" and model.anchor.output in outputs)
    fixed = (
        model.defaults
        | (model.by_label(dict(model.fixed_in_calibration)) if trends else {})
        | reported
        | given
    )
    fixed = {k: v for k, v in fixed.items() if k not in {parameter.name for parameter in free}}
    if model.is_anchored_by([*given, *(parameter.name for parameter in free)]):
        del fixed[model.anchor.parameter]
    declared = declared if trends else ()
    fitted = tuple(scaled_to(from_world.in_trend(t), rows[rows["seen"]]) for t in declared)
    if not free and not fitted:
        raise InputError(f"{model.name} has nothing to fit. Give a parameter a prior.")

    followed = [trend.scatter_of for trend in fitted]
    series = rows[rows["kind"].isin(observed.SERIES)]
    unseen = ~series["output"].isin(series.loc[series["seen"], "output"])
    errors = error_model(series[series["seen"] | unseen], conventions, targets.population, followed)
    seen_series = errors[errors["seen"]]
    parts = seen_series, rows[rows["seen"] & ~rows["kind"].isin(observed.SERIES)], beliefs
    seen = pd.concat([part for part in parts if len(part)], ignore_index=True)

    counted = tuple(n for n in outputs if n in set(rows.loc[rows["start"].notna(), "output"]))
    _refuse_periods_of_totals(model, counted)
    # Outputs that the conventions name are compared even where they have no targets, so that
    # places share a compiled program.
    named = {*conventions.errors, *seen["output"]}
    compared = (*(name for name in outputs if name in named), *map(cumulative_name, counted))
    density = Density(
        model=model,
        fixed=_arrays(fixed),
        fixed_dispersions=_arrays(held),
        inputs=tuple(s for s in inputs.schedules if s.parameter not in given),
        times=times,
        observations=Observations.of(seen, Grid(compared, times), conventions, own),
        knot_priors=tuple(knot_prior(trend, knot_years(trend, end)) for trend in fitted),
        free=free,
        trends=tuple((trend, knot_years(trend, end)) for trend in declared),
        dispersions=tuple(p for p in dispersions if p.name not in held),
        compared=compared,
        solver=_solver(model, rows, times, end, counted),
    )

    notes = [*inputs.notes, *from_world.notes]
    if model.anchor.level in free:
        notes.append(
            f"{model.anchor.level.name} is fitted in place of {model.anchor.parameter}, whose "
            "prior is not used."
        )
    notes += [f"{name} is held at {value:g}." for name, value in held.items()]
    if default == "series":
        notes += observed.unbounded_notes(seen_series)
        cautions += observed.widening_notes(seen_series, targets, conventions)
    if hidden := [name for name in without if name in set(rows["output"])]:
        notes.append(f"The targets of {' and '.join(hidden)} were hidden from the fit.")
    wanted = {*conventions.outputs, *read["output"], *(p.output for p in on_outputs)}
    return Problem(
        density=density,
        targets=targets,
        conventions=conventions,
        trends=fitted,
        rows=rows,
        errors=errors,
        own=own,
        years=years,
        reported=tuple(name for name in outputs if name in wanted),
        notes=(*targets.notes, *notes, *cautions),
        cautions=(*(note for note in targets.notes if note not in told), *cautions),
        options=Chosen(
            parameters=given,
            until=until,
            trends=trends,
            likelihood=default,
            own_likelihoods=list(own),
            without=without,
            reported=reported,
            learnt=from_world.stored(),
        ),
    )


def _arrays(values: Mapping[str, float]) -> dict[str, np.ndarray]:
    return {name: np.array(value, float) for name, value in values.items()}


def _prepared(
    model: Model, targets: TargetsLike, conventions: Conventions, until: float
) -> tuple[Model, Targets]:
    """The model with the place's data, and checked targets with what the conventions add."""
    outputs = output_names(model)
    if not (isinstance(targets, Targets) and targets.iso3):
        targets = as_targets(targets, outputs)
    if conventions.prepare:
        targets = conventions.prepare(targets, until)
    if conventions.data:
        model = model.replace(data=conventions.data(targets, until))
    if targets.iso3 or conventions.prepare:
        targets = as_targets(targets, outputs)
    return model, targets


def _likelihoods(
    likelihood: str | Mapping[str, OwnLikelihood], targets: Targets
) -> tuple[str, Mapping[str, OwnLikelihood]]:
    """The likelihood of rows that name none, and the user's own by output."""
    if isinstance(likelihood, str):
        if likelihood in ROW_LIKELIHOODS:
            raise InputError(
                f"{likelihood} is a likelihood for single targets. Name it in a column "
                "`likelihood` of their table."
            )
        require_known(likelihood, LIKELIHOODS, "likelihood")
        return likelihood, {}
    if not isinstance(likelihood, Mapping) or not all(map(callable, likelihood.values())):
        raise InputError(
            'The likelihood is "series", "intervals", or a dictionary from outputs to functions '
            "of (predicted, rows, p) that return a numpyro distribution."
        )
    for name in likelihood:
        require_known(name, targets.table["output"].unique(), "output with targets")
    return "series", dict(likelihood)


def _require_targets_left(rows: pd.DataFrame, until: float | None, without: Sequence[str]) -> None:
    shown = rows[~rows["output"].isin(without)]
    if shown.empty:
        raise InputError(f"No target is left without {' and '.join(without)}. Hide fewer outputs.")
    if not shown["seen"].any():
        raise InputError(
            f"No target is left up to {until:g}; the first is for {shown['year'].min():g}."
        )


def _refuse_periods_of_totals(model: Model, counted: Sequence[str]) -> None:
    for name in counted:
        if name in model.cumulative:
            raise InputError(
                f"{name} is a running total, so it cannot be integrated over a period. Give those "
                f"targets the output {model.cumulative[name]}, the rate that it adds up."
            )


def _years_and_times(model: Model, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The whole years that the rows span; and, in order, every time at which to read the model."""
    needed = check_years(model, np.union1d(last_times(rows), rows["start"].dropna()))
    years = np.arange(math.floor(needed.min()), math.ceil(needed.max()))
    years = years[years + MID_YEAR >= model.start_year]
    times = np.union1d(needed, years + MID_YEAR)
    return years, np.pad(times, (0, -times.size % _TIME_BLOCK), mode="edge")


def _solver(
    model: Model, rows: pd.DataFrame, times: np.ndarray, end: float, counted: tuple[str, ...]
) -> Solver:
    """Fixed steps that are no longer than the shortest period, or than the shortest clock."""
    step, shortest = model.step, (rows["end"] - rows["start"]).min()
    edges = structure(model).edges
    if edges is not None:
        shortest = np.fmin(shortest, edges.shortest_clock)
    while step > shortest and step > _MONTH:
        step /= 2
    quiet_until = None
    if model.layout.size >= _MANY_STATES or step < model.step:
        quiet_until = _YEAR_BLOCK * math.floor((times.min() - _SETTLING_YEARS) / _YEAR_BLOCK)
    solver = Solver.stepping("fixed", model, end, step, quiet_until)
    return solver.counting(*counted).native_if_supported(model)


def _free(model: Model, given: Collection[str], anchor: bool) -> tuple[Parameter, ...]:
    """The parameters to fit, with the anchor's level in place of the parameter that it sets."""
    free = [p for p in model.parameters if p.prior is not None and p.name not in given]
    if model.is_anchored_by(given):
        return tuple(p for p in free if p.name != model.anchor.parameter)
    if not (anchor and model.anchored and model.anchor.fitted):
        return tuple(free)
    low, high = model.parameter(model.anchor.parameter).bounds
    if low > 0 or high < math.inf:  # A value that the equilibrium sets could leave the bounds.
        return tuple(free)
    return tuple(model.anchor.level if p.name == model.anchor.parameter else p for p in free)
