"""Posterior draws, carried into the future under sets of changes."""

from __future__ import annotations

import dataclasses
import math
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from numpy.typing import ArrayLike
from scipy import special

from tbjax._errors import InputError, require_between, require_seed
from tbjax.batch.mapping import map_rows, native_if_supported, numbers_in_run, with_stiff_retry
from tbjax.core.definition import priors
from tbjax.core.definition.model import Model, Trend
from tbjax.core.definition.schedules import Change, Scenario, Schedule
from tbjax.core.definition.values import Values
from tbjax.core.field.structure import structure
from tbjax.core.solvers.solution import Checkpoint, Solution
from tbjax.core.solvers.solve import Solver, check_years, prepare_schedules, run
from tbjax.infer.problem import trends
from tbjax.infer.results import replay
from tbjax.infer.results.posterior import Posterior, draws_of, fitted_trends, hidden_rows, inputs_of
from tbjax.projection.baseline import Course, continued, held
from tbjax.projection.files import first_time, where
from tbjax.projection.rollout import Rollout
from tbjax.projection.same_fit import StoredFit
from tbjax.projection.status_quo import StatusQuo
from tbjax.tables.targets.rows import MID_YEAR, last_times

Numbers: TypeAlias = Array | np.ndarray
_ROUNDING = 1e-9  # A change may take a parameter exactly to its bound.


class Draws(NamedTuple):
    """Parameter sets: every array has a row for each. Inside a run, it holds just one."""

    values: dict[str, Numbers]
    factors: list[Numbers]  # Each trend's factor at its knots.
    number: Int[Numbers, "..."]  # The place in the posterior, with its chains end to end.

    @property
    def size(self) -> int:
        return len(self.number)

    def take(self, rows: np.ndarray) -> Draws:
        return jax.tree.map(lambda column: column[rows], self)


class Runs(NamedTuple):
    """What each of some runs gave at each of a future's times."""

    outputs: dict[str, Float[np.ndarray, "runs times"]]
    cumulative: dict[str, Float[np.ndarray, "runs times"]]  # Of the outputs that are counted.
    people: Float[np.ndarray, "runs times"]  # In the model's own population.
    tallied: Float[np.ndarray, "runs years names"] | None  # What a `Tally` asks for.
    state: Float[np.ndarray, "runs states"] | None  # As the first of its years begins.
    status: Int[np.ndarray, " runs"]


class Tally(eqx.Module):
    """Outputs to integrate over each of some years. There are too many to keep at all times."""

    names: tuple[str, ...] = eqx.field(static=True)
    new_years: Float[np.ndarray, " years+1"]

    def of(self, solution: Solution, times: Numbers) -> tuple[Array, Array]:
        """The integrals by year and name, and the state at the start."""
        columns = jnp.searchsorted(times, self.new_years)
        totals = jnp.stack([solution.cumulative[name][columns] for name in self.names], axis=-1)
        return jnp.diff(totals, axis=0), solution.states[columns[0]]


class Future(eqx.Module):
    """What all draws share. Every change is present in every run, at a strength that may be 0.

    So one compiled program serves all scenarios, and the solver takes the same steps in each
    until it starts: differences from the baseline are the scenario's, not the solver's.
    """

    model: Model
    fixed: dict[str, np.ndarray]
    inputs: tuple[Schedule, ...]
    changes: tuple[Schedule, ...]
    times: Float[np.ndarray, " times"]  # In ascending order.
    trends: tuple[tuple[Trend, tuple[float, ...]], ...] = eqx.field(static=True)
    solver: Solver = eqx.field(default_factory=Solver, static=True)
    tally: Tally | None = None

    def schedules(self, draw: Draws, strengths: Numbers) -> tuple[Schedule, ...]:
        fitted = (
            trends.schedule(trend, years, factors)
            for (trend, years), factors in zip(self.trends, draw.factors, strict=True)
        )
        scaled = (
            dataclasses.replace(change, strength=change.strength * strengths[index])
            for index, change in enumerate(self.changes)
        )
        return (*self.inputs, *fitted, *scaled)

    def values(self, draw: Draws) -> dict[str, Numbers | float]:
        return {**self.model.defaults, **self.fixed, **draw.values}

    def at(self, times: ArrayLike) -> Future:
        """The same future at these times alone."""
        return dataclasses.replace(self, times=np.unique(np.asarray(times, float)))

    def columns(self, times: ArrayLike) -> np.ndarray:
        """Where these times are among the future's own."""
        return np.searchsorted(self.times, np.asarray(times, float))

    @property
    def branch(self) -> float | None:
        """The year until which all scenarios are the same, if runs can be resumed there."""
        if self.tally is None or self.model.cumulative or structure(self.model, False).period:
            return None
        year = float(self.tally.new_years[0])
        later = [isinstance(c, Rollout) and (first_time(c) or 0) >= year for c in self.changes]
        return year if later and all(later) else None

    def solve(
        self,
        draw: Draws,
        strengths: Numbers,
        forward_mode: bool = False,
        checkpoint: Checkpoint | None = None,
    ) -> Solution:
        """One run, inside compiled code."""
        solver = self.solver
        if not solver.native:
            solver = dataclasses.replace(solver, forward_mode=forward_mode)
        schedules, times = self.schedules(draw, strengths), jnp.asarray(self.times)
        return run(self.model, self.values(draw), times, schedules, solver, None, checkpoint)

    def each(
        self,
        function: Callable[[tuple, PyTree], tuple],
        shared: tuple,
        rows: PyTree,
        advance: Callable[[int], None] | None = None,
        directions: int = 1,
    ) -> tuple:
        """`function((future, *shared), row)` for each row, with the fastest solver that succeeds.

        The function returns a tuple that ends in the solver's status. `directions` is the number
        of derivatives that it takes, for their memory.
        """

        def solve(solver: Solver, rows: PyTree) -> tuple:
            return map_rows(
                function,
                (dataclasses.replace(self, solver=solver), *shared),
                rows,
                advance=None if solver.stiff else advance,
                native=solver.native,
                numbers_per_row=directions * numbers_in_run(self.model, solver, self.times.size),
            )

        fastest = native_if_supported(self.solver, self.model)
        return with_stiff_retry(solve, fastest, rows, lambda results: results[-1])

    def runs(
        self,
        draws: Draws,
        strengths: np.ndarray | None = None,
        advance: Callable[[int], None] | None = None,
        states: np.ndarray | None = None,
    ) -> Runs:
        """Run each draw, with a strength for each change or a row of them. By default, none.

        Given their `states` at the `branch`, the runs' results hold only from then on, and
        cumulative ones only as differences.
        """
        strengths = np.broadcast_to(
            0.0 if strengths is None else strengths, (draws.size, len(self.changes))
        )
        checkpoint = None
        if self.branch is not None:  # Runs with and without `states` share one compiled program.
            time = 0.0 if states is None else self.branch - self.model.start_year
            states = np.zeros((draws.size, self.model.layout.size)) if states is None else states
            checkpoint = Checkpoint(np.full(draws.size, time), states)  # type: ignore[arg-type]
        return Runs(*self.each(_run, (), (draws, strengths, checkpoint), advance))


def _run(shared: tuple[Future], row: tuple[Draws, Array, Checkpoint | None]) -> tuple:
    (future,), (draw, strengths, checkpoint) = shared, row
    solution, tally = future.solve(draw, strengths, checkpoint=checkpoint), future.tally
    names = () if tally is None else tally.names
    cumulative = {name: x for name, x in solution.cumulative.items() if name not in names}
    tallied = (None, None) if tally is None else tally.of(solution, future.times)
    return dict(solution), cumulative, solution.states.sum(axis=-1), *tallied, solution.status


def data_end(posterior: Posterior) -> float:
    """The time of the last target that the calibration saw."""
    table = posterior.targets.table
    seen = table[~hidden_rows(posterior, table)]
    if replay.GROUP not in posterior.children:  # Older results put every target half a year on.
        return float(seen["year"].max() + MID_YEAR)
    return float(last_times(seen).max())


def status_quo_of(posterior: Posterior, model: Model) -> StatusQuo:
    """What the interventions of this calibration's scenarios start from."""
    return StatusQuo(model, posterior.targets, data_end(posterior))


def normals(name: str, total: int, seed: int) -> np.ndarray:
    """A standard normal number for each draw, for an uncertain input that the fit does not see.

    They are its quantiles in a random order, so few are enough, and a single draw gets the median.
    The order rests on the `name`, and so is the same whatever else is drawn.
    """
    order = np.random.default_rng([seed, zlib.crc32(name.encode())]).permutation(total)
    return special.ndtri((order + 0.5) / total)


def efficacies(posterior: Posterior, model: Model, seed: int) -> dict[str, np.ndarray]:
    """For each posterior draw, the uncertain parameters that the model has for interventions."""
    if model.programme is None:
        return {}
    of_levers = {p.name for lever in model.programme.levers for p in lever.parameters}
    unfitted = of_levers - {*posterior.meta["fixed"], *draws_of(posterior)}
    added = [p for p in model.parameters if p.name in unfitted and p.prior is not None]
    if not added:
        return {}
    total = posterior.summary["draws"]
    z = np.array([normals(parameter.name, total, seed) for parameter in added])
    drawn = jax.jit(lambda z: priors.draw(added, z, model.defaults))(z)
    return {parameter.name: np.asarray(drawn[parameter.name]) for parameter in added}


def prepare(
    posterior: Posterior,
    model: Model,
    scenarios: Sequence[Scenario],
    times: ArrayLike,
    draws: int,
    seed: int,
    baseline: str,
    counted: Sequence[str] = (),
    tally: Tally | None = None,
    kept: Sequence[str] | None = None,
) -> tuple[Future, Draws]:
    """The future of a calibration, and up to `draws` evenly spaced draws to run in it.

    It is refused unless the model still reproduces the stored fit. That check shares the compiled
    program of `Future.runs`, so the future has some of the fit's times as well as `times`.
    `counted` names the outputs that the solver is to integrate, and `kept` those to compute, if
    not all. The years of a `tally` must be among the `times`.
    """
    require_between(draws, 1, 10**6, "The number of draws")
    require_seed(seed)
    asked = check_years(model, times)
    held_from = data_end(posterior) if baseline == "hold" else math.inf
    stored = StoredFit.of(posterior).thinned(asked, held_from)
    total, unfitted = posterior.summary["draws"], efficacies(posterior, model, seed)

    seen = max(data_end(posterior), stored.times.max())

    def select(numbers: np.ndarray) -> tuple[list[tuple[float, ...]], Draws]:
        own_seed = seed if total > 1 else None
        knots, rows = _selected(posterior, numbers, held_from, asked.max(), own_seed, seen)
        rows.values.update({name: column[numbers] for name, column in unfitted.items()})
        return knots, rows

    knots, rows = select(np.linspace(0, total - 1, min(draws, total)).round().astype(int))
    tallied = () if tally is None else tally.names
    future = Future(
        model,
        {name: np.array(value, float) for name, value in posterior.meta["fixed"].items()},
        inputs_of(posterior),
        prepare_schedules(model, [change for each in scenarios for change in each.changes]),
        np.union1d(asked, stored.times),
        tuple(zip((trend for trend, *_ in fitted_trends(posterior)), knots, strict=True)),
        Solver(kept=None if kept is None else tuple(kept)).counting(*counted, *tallied),
        tally,
    )
    _check_bounds(future.at(asked), rows, scenarios)
    again, columns = future.runs(select(stored.draws)[1]), future.columns(stored.times)
    stored.require({name: values[:, columns] for name, values in again.outputs.items()}, model.name)
    return future, rows


def _selected(
    posterior: Posterior,
    numbers: np.ndarray,
    held_from: float,
    until: float,
    seed: int | None,
    seen: float,
) -> tuple[list[tuple[float, ...]], Draws]:
    """Each trend's knots, and some of the draws with their trends held or carried on."""
    values: dict[str, Numbers] = {
        name: column[numbers] for name, column in draws_of(posterior).items() if column.ndim == 1
    }
    courses = []
    for index, (trend, years, factors) in enumerate(fitted_trends(posterior)):
        fitted = Course(tuple(years), factors[numbers])
        # Yearly factors are scatter, not a trend: to hold the last would make one odd year last.
        if held_from < math.inf and not trend.scatter_of:
            courses.append(held(fitted, held_from))
        else:
            own_seed = None if seed is None else [seed, index]
            courses.append(continued(trend, fitted, until, own_seed, seen))
    draws = Draws(values, [course.factors for course in courses], numbers)
    return [course.years for course in courses], draws


def without_anchor(future: Future, draws: Draws) -> tuple[Future, Draws]:
    """The same draws, with the anchor's parameter in place of the starting level that set it."""
    level = future.model.anchor.level.name
    fixed = {name: value for name, value in future.fixed.items() if name != level}
    values = {name: value for name, value in draws.values.items() if name != level}
    return dataclasses.replace(future, fixed=fixed), draws._replace(values=values)


def memberships(scenarios: Sequence[Scenario]) -> np.ndarray:
    """For each scenario, a strength of 1 for its own changes and 0 for the others'."""
    owners = np.repeat(np.arange(len(scenarios)), [len(scenario.changes) for scenario in scenarios])
    return (owners == np.arange(len(scenarios))[:, None]).astype(float)


def _scalars(model: Model, name: str) -> list[str]:
    """The parameter of that name, or the members of the vector of that name."""
    return list(model.families[name].members) if name in model.families else [name]


@eqx.filter_jit
def _extremes(future: Future, draws: Draws, members: np.ndarray) -> dict[str, tuple[Array, Array]]:
    """The least and greatest value, in each scenario, of each parameter that is changed."""
    model = future.model
    names = {name for change in future.changes for name in _scalars(model, change.parameter)}
    dates = [(c.start, c.end) if isinstance(c, Change) else c.years for c in future.changes]
    corners = [jnp.ravel(year) for year in jax.tree.leaves(dates) if eqx.is_array(year)]
    years = jnp.minimum(jnp.concatenate([future.times, *corners]), future.times.max())

    def of_run(draw: Draws, strengths: Numbers) -> dict[str, Array]:
        schedules = (*model.schedules, *future.schedules(draw, strengths))

        def values_at(year: Array) -> dict[str, Array]:
            p = Values(future.values(draw), schedules, year, model.data, families=model.families)
            return {name: jnp.asarray(p[name]) for name in sorted(names)}

        return jax.vmap(values_at)(years)

    values = jax.vmap(jax.vmap(of_run, (None, 0)), (0, None))(draws, members)
    return {name: (x.min(axis=(0, 2)), x.max(axis=(0, 2))) for name, x in values.items()}


def _check_bounds(future: Future, draws: Draws, scenarios: Sequence[Scenario]) -> None:
    if all(isinstance(change, Rollout) for change in future.changes):  # Checked when made.
        return
    extremes = jax.device_get(_extremes(future, draws, memberships(scenarios)))
    for number, scenario in enumerate(scenarios):
        # Of two changes to one parameter, it is the later that goes too far.
        last_changes = {
            name: index
            for index, change in enumerate(scenario.changes)
            for name in _scalars(future.model, change.parameter)
        }
        for name, index in last_changes.items():
            low, high = future.model.parameter(name).bounds
            for value in (extreme[number] for extreme in extremes[name]):
                if value > high + _ROUNDING or value < low - _ROUNDING:
                    raise InputError(
                        f"{where(scenario, index)}: it takes {name} to {value:.4g}, outside its "
                        f"range of {low:g} to {high:g}. Use a milder factor, or `set`."
                    )
