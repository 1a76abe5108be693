"""`project`: a posterior under scenarios."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from tbjax._errors import InputError, require_between
from tbjax.batch.rejection import is_instant_value
from tbjax.batch.simulate import failures, unit_of
from tbjax.core.definition.model import Model
from tbjax.core.definition.schedules import Scenario
from tbjax.core.field.structure import output_names
from tbjax.infer.results.posterior import Posterior, fitted_model
from tbjax.models._national.interventions import SERVICES
from tbjax.projection import counting, files
from tbjax.projection.baseline import baseline_note, choose_baseline
from tbjax.projection.counting import COUNTED, PER_100K, Population, Unit
from tbjax.projection.draws import (
    Draws,
    Future,
    Runs,
    Tally,
    data_end,
    memberships,
    prepare,
    programme_of,
)
from tbjax.projection.end_tb import END_TB_FROM, zero_base_notes
from tbjax.projection.files import BASELINE, ScenarioLike
from tbjax.projection.interventions import Intervention
from tbjax.projection.paired import paired_runs
from tbjax.projection.programme import MODEL, Programme, equipped, idle_notes
from tbjax.projection.result import NOT_CONVERGED, Projection, ProjectionMeta
from tbjax.tables import storage
from tbjax.tables.targets import COLUMNS

LAST_PROJECTED = 2200
SINGLE_FIT = (
    "This comes from a single best fit, so it has no intervals or probabilities, and what it "
    "shows can differ from the posterior's answer even in sign. For advice, calibrate with NUTS."
)
AROUND_FIT = (
    "These draws are from a normal approximation around the best fit. What they show can differ "
    "from the posterior's answer, even in sign. For advice, calibrate with NUTS."
)
_ONE_SCENARIO = Scenario | Intervention | str | os.PathLike
# The outputs that DALYs are made from start with these.
_BURDENS = (
    *("incidence_age", "incidence_hiv_age", "mortality_age", "mortality_hiv_age"),
    *("symptomatic_prevalence", "on_treatment"),
)
_DIMS = ("scenario", "draw", "year")
_OWN_NAMES = (*_DIMS, *COUNTED, "people")  # A model's output of such a name is given another.


class Scenarios(NamedTuple):
    """Scenarios that are ready to run, and the model that has all that they need."""

    written: list[Scenario]  # As they were given, with their interventions.
    checked: list[Scenario]  # With schedules alone. The baseline is first in both.
    programme: Programme
    model: Model

    @classmethod
    def of(
        cls,
        given: ScenarioLike | Sequence[ScenarioLike],
        programme: Programme,
        costed: bool = False,
    ) -> "Scenarios":
        """Read and check scenarios. If `costed`, services are counted whatever they change."""
        several = [given] if isinstance(given, _ONE_SCENARIO) else given
        read = [files.read(scenario, programme) for scenario in several]
        written = [Scenario(BASELINE), *(s for s in read if s.name != BASELINE or s.changes)]
        model = equipped(programme.model, ["contacts_coverage"]) if costed else programme.model
        model = files.model_for(written, model)
        checked = [files.checked(scenario, programme, model) for scenario in written]
        names = [scenario.name for scenario in written]
        if len(set(names)) < len(names):
            twice = max(names, key=names.count)
            raise InputError(f"Two scenarios are named {twice!r}. Rename one.")
        return cls(written, checked, programme, model)

    @property
    def costed(self) -> bool:
        """Whether the model counts the services and burdens that costs and DALYs need."""
        return self.model.name == MODEL and bool(dict(self.model.options).get("interventions"))


class Projected(NamedTuple):
    """A projection, with what is needed to run other scenarios in the same draws."""

    projection: Projection
    future: Future
    draws: Draws
    states: np.ndarray | None  # Each draw's, as the first year of the future's tally begins.


def project(
    posterior: Posterior,
    scenarios: ScenarioLike | Sequence[ScenarioLike] = (),
    to: int = 2035,
    *,
    since: int | None = None,
    population: float | Mapping[int, float] | None = None,
    draws: int = 1000,
    seed: int = 0,
    model: Model | None = None,
    progress: bool = True,
    baseline: str | None = None,
) -> Projection:
    """Carry each draw of a calibration into the future, under a baseline and under scenarios.

    The model must still reproduce the stored fit. If it, a table that it reads or the draws have
    been edited since, the projection is refused.

    Args:
        posterior: The result of `sample` or `fit`, or one opened with `load`.
        scenarios: One or several, each a `Scenario`, the name of one of the model's, or the
            path of a TOML file. For `national`, also an `Intervention` or the name of a kind.
        to: The last year.
        since: The first year in which what is averted is counted. By default, each scenario's
            own first year.
        population: People, as one number or by year, in place of the targets' own.
        draws: The most draws to use. They are evenly spaced through the posterior.
        seed: For the future course of the trends, and the efficacies of interventions.
        model: The model that was fitted. It is needed only for a stored result of your own model.
        progress: Whether to show progress.
        baseline: "hold" keeps each fitted trend at its value in the last year of the data, which
            is today's programme held. "trend" carries the trends on. By default, the model's.

    Returns:
        The outputs of every draw, with tables of what each scenario averts and of End TB.

    Examples:
        >>> import tbjax
        >>> model, targets = tbjax.models.mdr_treatment(), tbjax.who.targets("VNM")
        >>> best = tbjax.fit(model, targets, progress=False)
        >>> change = tbjax.Change("transmission_rate", 2027, 2029, multiply=0.8)
        >>> control = tbjax.Scenario("control", [change])
        >>> future = tbjax.project(best, control, to=2035, baseline="hold", progress=False)
        >>> averted = future.impact.set_index(["scenario", "quantity"])["median"]
        >>> bool(averted["control", "cases_averted"] > 0)
        True
    """
    ready = Scenarios.of(scenarios, programme_of(posterior, fitted_model(posterior, model)))
    return projected(posterior, ready, to, since, population, draws, seed, progress, baseline)[0]


def projected(
    posterior: Posterior,
    scenarios: Scenarios,
    to: int,
    since: int | None,
    population: float | Mapping[int, float] | None,
    draws: int,
    seed: int,
    progress: bool,
    baseline: str | None,
) -> Projected:
    """The work of `project`, which explains the arguments."""
    model, found, targets = scenarios.model, scenarios.checked, posterior.targets
    baseline = choose_baseline(baseline, model)
    first_target, last_target = np.floor(targets.table["year"].agg(["min", "max"])).astype(int)
    require_between(to, first_target, LAST_PROJECTED, "The last year")
    first_whole = math.ceil(model.start_year)
    if since is not None:
        require_between(since, first_whole, to, "The first year counted")
    starts = {each.name: _first_year(each, last_target + 1) for each in found}
    counted_from = {
        name: min(start, to) if since is None else since for name, start in starts.items()
    }
    first = min(first_target, END_TB_FROM, *counted_from.values())
    years = np.arange(max(first, first_whole), to + 1)
    # The UN's embedded figures are there for the model whose population they are.
    with_un = not targets.embedded or model.name == MODEL
    people = counting.population(population, targets, years, with_un)
    first_counted = min(list(counted_from.values())[1:], default=to)
    tally = _tally(model, first_counted, years) if scenarios.costed else None
    outputs = output_names(model if tally is None else scenarios.programme.model)
    units = {
        name: counting.declared_unit(model, name) for name in COUNTED.values() if name in outputs
    }

    times = np.arange(years[0], to + 1.5, 0.5)  # Each year's start and middle, and the last's end.
    kept = None if tally is None else outputs
    future, rows = prepare(
        posterior, model, found, times, draws, seed, baseline, tuple(units), tally, kept
    )
    runs, solved, lost = _run_scenarios(future, rows, found, progress)
    shown = {name: f"model_{name}" if name in _OWN_NAMES else name for name in outputs}
    variables = {
        shown[name]: xr.Variable(
            _DIMS,
            runs.outputs[name][..., future.columns(years + 0.5)],
            {"units": unit_of(model, name)},
        )
        for name in outputs
    }
    people, in_people = _count(variables, future, runs, years, units, people)

    notes = [] if posterior.converged else [NOT_CONVERGED]
    notes.append(baseline_note(baseline, [t for t, _ in future.trends], data_end(posterior)))
    if posterior.summary["draws"] == 1:
        notes.append(SINGLE_FIT)
    elif posterior.summary["method"] == "fit":
        notes.append(AROUND_FIT)
    notes += _timing_notes(found, starts, last_target, to) + idle_notes(found)
    notes += [
        f"The model's output {name} is called {other} here."
        for name, other in shown.items()
        if name != other
    ]
    instants = targets.table.loc[is_instant_value(targets.table), COLUMNS]
    notes += [*zero_base_notes(instants), people.note]
    notes.append(
        f"What a scenario averts is counted from {since or 'its first year'} through {to}."
    )
    meta = ProjectionMeta(
        converged=posterior.converged,
        baseline=baseline,
        notes=notes + lost,
        outputs=list(shown.values()),
        since=counted_from,
        in_people=in_people,
        descriptions={each.name: each.description for each in found},
        seed=seed,
        posterior=posterior.attrs["tbjax_digest"],
        targets=instants.to_dict("list"),
        until=posterior.meta["options"]["until"],
    )
    rows = rows.take(solved)
    coords = {"scenario": np.array(list(starts), object), "draw": rows.number, "year": years}
    dataset = xr.Dataset(variables, coords, storage.stamp("projection", dict(meta)))
    if tally is not None and runs.tallied is not None:
        for name in shown.values():  # Seven figures are plenty, and halve a file of 100 MB.
            dataset[name].encoding["dtype"] = "float32"
        dataset["tallies"] = _in_people(runs.tallied, tally, dataset["people"])
    return Projected(
        Projection(dataset), future, rows, None if runs.state is None else runs.state[0]
    )


def _tally(model: Model, first: int, years: np.ndarray) -> Tally:
    """The services and burdens of each year from the `first`."""
    burdens = [name for name in output_names(model) if name.startswith(_BURDENS)]
    return Tally((*SERVICES, *burdens), np.arange(max(first, years[0]), years[-1] + 2.0))


def _in_people(tallied: np.ndarray, tally: Tally, people: xr.DataArray) -> xr.DataArray:
    years = tally.new_years[:-1].astype(int)
    coords = {"tally_year": years, "tally": np.array(tally.names, object)}
    counts = tallied * people.sel(year=years).values[:, None] / PER_100K
    return xr.DataArray(counts, coords, ("scenario", "draw", *coords))


def _run_scenarios(
    future: Future, rows: Draws, scenarios: Sequence[Scenario], progress: bool
) -> tuple[Runs, np.ndarray, list[str]]:
    """The runs by scenario, draw and time; the rows that were solved; and a note on any left out.

    A draw that fails in one scenario is left out of all, so that they stay paired.
    """
    runs = paired_runs(future, rows, memberships(scenarios), progress)
    solved, notes = (runs.status == 0).all(axis=0), []
    if not solved.all():
        causes = "; ".join(
            f"{scenario.name}: {failures(status)}"
            for scenario, status in zip(scenarios, runs.status, strict=True)
            if status.any()
        )
        if not solved.any():
            raise InputError(
                f"The solver failed in every draw ({causes}). A scenario may take a rate to an "
                "extreme."
            )
        notes.append(
            f"The solver failed in {np.sum(~solved)} of {rows.size} draws, which are left out "
            f"({causes})."
        )
        runs = jax.tree.map(lambda a: a[:, solved], runs)
    return runs, np.flatnonzero(solved), notes


def _count(
    variables: dict[str, xr.Variable],
    future: Future,
    runs: Runs,
    years: np.ndarray,
    declared: Mapping[str, Unit | None],
    known: Population | None,
) -> tuple[Population, bool]:
    """Add each year's cases, deaths and people. Returns the last, and whether they are real."""
    own = np.median(runs.people[0][:, future.columns(years + 0.5)], axis=0)
    peaks = {name: runs.outputs[name][0].max() for name, unit in declared.items() if unit is None}
    doubt = counting.doubt(future.model, peaks, own[0])
    units = {name: unit or Unit() for name, unit in declared.items()}
    whole = [name for name, unit in units.items() if unit.among is None]
    if whole:
        note = f"The model counts {whole[0]} in people, so the population is the model's own."
        known = Population(own, note if known is None else f"{note} No other is used.")
    if doubt and known:
        raise InputError(doubt)
    unknown = (
        "The population is not known, so nothing is given in people, and End TB's deaths are "
        f"taken as a rate. {doubt or ''}"
    )
    people = known or Population(np.full(years.size, PER_100K), unknown.strip())
    new_years = future.columns([*years, years[-1] + 1])
    for quantity, name in COUNTED.items():
        if name not in units:
            continue
        among, per_year = units[name]
        yearly = per_year * np.diff(runs.cumulative[name][..., new_years], axis=-1)
        counts = yearly if among is None else yearly * people.people / among
        variables[quantity] = xr.Variable(_DIMS, counts)
        variables[name].attrs["counts_people"] = int(among is None)
    variables["people"] = xr.Variable("year", people.people)
    return people, known is not None


def _first_year(scenario: Scenario, otherwise: int) -> int:
    starts = [files.first_time(change) for change in scenario.changes]
    return math.floor(min((start for start in starts if start is not None), default=otherwise))


def _timing_notes(
    scenarios: Sequence[Scenario], starts: Mapping[str, int], last_target: int, to: int
) -> list[str]:
    notes = []
    for scenario in scenarios:
        name, start = scenario.name, starts[scenario.name]
        if scenario.changes and start > to:
            notes.append(f"{name} starts after {to}, so it averts nothing here.")
        elif scenario.changes and start < last_target:
            notes.append(
                f"{name} starts in {start}, before the last target: it rewrites years that have "
                "passed."
            )
    return notes
