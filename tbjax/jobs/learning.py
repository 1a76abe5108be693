"""Learning priors from the countries of a library."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tbjax import _progress
from tbjax._errors import InputError
from tbjax.batch.processes import in_processes
from tbjax.batch.workers import on_cluster
from tbjax.core.definition.model import Model
from tbjax.evidence import countries
from tbjax.evidence.sources.library import Library
from tbjax.evidence.who.targets import targets_from
from tbjax.infer.empirical_bayes import LinearFit, learn, linear_fit, require_enough
from tbjax.infer.problem.learnt import COLUMNS
from tbjax.infer.problem.series import people_in
from tbjax.jobs.countries import Request, forget_other_variants, variant
from tbjax.models._choosing import marginal_options
from tbjax.tables.targets import Targets
from tbjax.tables.targets.rows import PER

# With fewer cases a year, chance moves a series by over 3%, and hides how fast TB itself changes.
FEWEST_CASES = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Country:
    request: Request
    targets: Targets

    @property
    def until(self) -> float | None:
        return self.request.settings.until


@dataclasses.dataclass(frozen=True)
class _Task:
    own: Model | None = None  # A user's model, for workers that may not have its file.

    def __call__(self, country: Country) -> LinearFit:
        request, targets = country.request, country.targets
        model, targets = (self.own, targets) if self.own else request.model_for(targets)
        forget_other_variants(model)
        return linear_fit(model, targets, country.until)


def _yearly_cases(targets: Targets, until: float | None) -> float:
    rows = targets.table[targets.table["output"] == "incidence"]
    rows = rows if until is None else rows[rows["year"] <= until]
    cases = rows["value"] * people_in(rows["year"], targets.population) / PER
    return float(np.mean(cases)) if len(rows) else 0.0


def _plain(request: Request, targets: Targets) -> Request:
    """Without yearly factors where it can be, since to leave out every jumpy series would make
    the world look smoother than it is."""
    spare = marginal_options(request.model, targets, request.settings.until)
    return dataclasses.replace(request, options={**dict.fromkeys(spare, False), **request.options})


def _teachers(
    library: Library, wanted: Sequence[str] | None, requests: Sequence[Request]
) -> tuple[list[Country], dict[Country, str]]:
    """The fits to make, in the order of their models; and why each other is left out.

    Countries that the user names are used however few their cases.
    """
    codes = [countries.resolve(name, library.names) for name in wanted or ()]
    found, left_out = [], {}
    for iso3 in dict.fromkeys(codes or sorted(library.ranked("burden")[0].rows)):
        try:
            targets = targets_from(library, iso3)
            plain = [_plain(request.for_country(library, iso3), targets) for request in requests]
        except InputError as error:
            _progress.say(f"{iso3} is left out. {error}")
            continue
        for country in (Country(request, targets) for request in plain):
            if not wanted and _yearly_cases(targets, country.until) < FEWEST_CASES:
                left_out[country] = f"Under {FEWEST_CASES:,} cases a year."
                continue
            try:
                model = country.request.model_for(targets)[0]
            except InputError as error:
                left_out[country] = str(error)
                continue
            if any(trend.scatter_of for trend in model.trends or ()):
                left_out[country] = "Yearly factors take up what trends and errors would show."
            else:
                found.append((variant(model), country))
    return [country for _, country in sorted(found, key=lambda pair: pair[0])], left_out


def _tell_left_out(causes: Mapping[Country, str], until: float | None) -> None:
    by_cause: dict[str, list[str]] = {}
    for country, cause in causes.items():
        if country.until == until:
            by_cause.setdefault(cause, []).append(country.targets.iso3)
    for cause, codes in by_cause.items():
        _progress.say(f"  Left out: {', '.join(sorted(codes))}. {cause}")


def learn_from(
    library: Library,
    wanted: Sequence[str] | None,
    request: Request,
    untils: Sequence[float | None],
    scheduler: str | None = None,
) -> pd.DataFrame:
    """The table of learnt priors, with rows for each of the last years in `untils`."""
    base = request.check()
    settings = [dataclasses.replace(request.settings, until=until) for until in untils]
    requests = [dataclasses.replace(request, settings=each) for each in settings]
    pending, left_out = _teachers(library, wanted, requests)
    for until in untils:
        require_enough(sum(country.until == until for country in pending))
    task, fits = _Task(base if base.file and scheduler else None), {}
    with _progress.bar(f"Making {len(pending)} fits", len(pending)) as advance:
        results = on_cluster(task, pending, scheduler) if scheduler else in_processes(task, pending)
        for country, result in results:
            if isinstance(result, Exception):
                left_out[country] = str(result) or type(result).__name__
            else:
                fits[country] = result
            advance(1)
    tables = []
    for until in untils:
        own = [fits[country] for country in pending if country.until == until and country in fits]
        _progress.say(f"Learning from {len(own)} countries{f', up to {until:g}' if until else ''}.")
        _tell_left_out(left_out, until)
        table, notes = learn(own)
        for note in notes:
            _progress.say(f"  {note}")
        tables.append(table)
    return pd.concat(tables, ignore_index=True).drop_duplicates(COLUMNS[:4])
