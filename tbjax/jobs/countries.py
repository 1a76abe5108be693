"""Calibrating countries: the model that each gets, and many into one folder."""

from __future__ import annotations

import dataclasses
import functools
import json
import tempfile
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import pandas as pd

from tbjax import _files, _progress, models
from tbjax._errors import InputError, require_known
from tbjax.batch.processes import in_processes
from tbjax.batch.workers import on_cluster
from tbjax.core.definition.model import Model
from tbjax.core.field.structure import output_names
from tbjax.core.finding import find_model, option_names
from tbjax.evidence import countries
from tbjax.evidence.demography import demography_from
from tbjax.evidence.sources.kinds import UN_KINDS
from tbjax.evidence.sources.library import Library
from tbjax.evidence.who.targets import targets_from
from tbjax.infer.problem import learnt
from tbjax.jobs import calibration, identity
from tbjax.jobs.loading import POSTERIOR
from tbjax.jobs.settings import Settings
from tbjax.models._choosing import chosen, with_every_option
from tbjax.report import takeaway
from tbjax.report.calibration import cautions
from tbjax.report.countries import LATEST, index, latest
from tbjax.report.workbook import About
from tbjax.tables.targets import Targets, as_targets, with_own

TABLE = "countries.csv"
_DOUBTS = ".doubts"  # What the report says against it, kept for the table of countries.
_SCORES = ("validation.csv", "forecasts.csv")  # Out of date once the table is replaced.
_FIGURES = ("max_rhat", "min_ess_bulk", "divergences", "seconds")
_INSIDE = ("incidence", "mortality")
_compiled_for: list[str] = []  # The model that this process last worked on.


@dataclasses.dataclass(frozen=True)
class Request:
    """The calibration that a user asked for. Each country's figures complete the model.

    With `own_demography`, a model that takes a demography gets each country's from the library.
    """

    model: str
    options: Mapping[str, object]
    settings: Settings
    own_demography: bool = False

    def for_country(self, library: Library, iso3: str) -> Request:
        """The same, with the country's demography among the options if that is called for."""
        wanted = self.own_demography and "demography" in option_names(self.model)
        if not wanted or "demography" in self.options or not any(map(library.of_kind, UN_KINDS)):
            return self
        options = {**self.options, "demography": demography_from(library, iso3)}
        return dataclasses.replace(self, options=options)

    def model_for(self, country: Targets, own: Path | None = None) -> tuple[Model, Targets]:
        """The model that a country's figures call for, and its targets, with a user's `own`."""
        options = dict(self.options)
        if own is not None:
            country = with_own(country, own, output_names(with_every_option(self.model, options)))
        model, targets = chosen(self.model, options, country, self.settings.until)
        if own is not None:
            as_targets(own, output_names(model))  # Refuses an output that the choice left out.
        return model, targets

    def model_and_targets(
        self, library: Library | None, country: Targets | None, own: Path | None
    ) -> tuple[Model, Targets]:
        """Those of a country, or else the model as named and a user's `own` targets alone."""
        if library is not None and country is not None:
            return self.for_country(library, country.iso3).model_for(country, own)
        assert own is not None
        model = find_model(self.model, **self.options)
        return model, as_targets(own, output_names(model))

    def check(self) -> Model:
        """Refuse what would fail in every country. The result has every parameter."""
        model = with_every_option(self.model, dict(self.options))
        model.check_values(self.settings.parameters)
        for output in self.settings.without:
            require_known(output, output_names(model), "output", "--without")
        if self.settings.priors:
            learnt.read(self.settings.priors)
        return model


@dataclasses.dataclass(frozen=True, eq=False)
class _Country:
    request: Request
    targets: Targets


@dataclasses.dataclass(frozen=True)
class _Task:
    """One country's files, as contents: a worker may not share our disk.

    Workers build the model from its name, or are sent a user's `own`. With a `folder`, they keep
    checkpoints there.
    """

    own: Model | None = None
    folder: Path | None = None
    job: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def model_for(self, country: _Country) -> tuple[Model, Targets]:
        if self.own is not None:
            return self.own, country.targets
        request = country.request
        if request.model not in models.__all__:
            options = tuple(request.options.items())
            return _from_file(request.model, options, self.job), country.targets
        return request.model_for(country.targets)

    def __call__(self, country: _Country) -> takeaway.Files:
        model, targets = self.model_for(country)
        forget_other_variants(model)
        checkpoint = self.folder and self.folder / targets.iso3 / calibration.CHECKPOINT
        settings = country.request.settings
        posterior = calibration.calibrate(model, targets, settings, checkpoint, progress=False)
        with tempfile.TemporaryDirectory() as folder:
            posterior.save(path := Path(folder) / POSTERIOR)
            stored = path.read_bytes()
        files = calibration.files_of(posterior) | identity.stamp_file(
            posterior, model, targets, settings
        )
        return {POSTERIOR: stored, _DOUBTS: " ".join(cautions(posterior)), **files}


@functools.lru_cache(1)
def _from_file(name: str, options: tuple[tuple[str, object], ...], job: str) -> Model:
    """Once for each job and process: a model that is built again is compiled again."""
    return find_model(name, **dict(options))


def variant(model: Model) -> str:
    return f"{model.name} {model.options}"


def forget_other_variants(model: Model) -> None:
    """Countries come sorted by model, so the programs of an earlier one are done with."""
    if _compiled_for not in ([], [variant(model)]):
        jax.clear_caches()
    _compiled_for[:] = [variant(model)]


def _is_done(folder: Path, model: Model, targets: Targets, settings: Settings) -> bool:
    needed = (_DOUBTS, "summary.json", "fit.csv", "report.html")
    if not all((folder / name).exists() for name in needed):
        return False
    try:
        return identity.is_in(folder, model, targets, settings)
    except InputError:  # Its result is damaged.
        return False


def _store(folder: Path, files: takeaway.Files) -> None:
    content = files.pop(POSTERIOR)
    with _files.locked(folder):
        calibration.store(folder, lambda path: _files.write(path, content), files)


def _row(folder: Path) -> dict[str, str | float]:
    summary = json.loads((folder / "summary.json").read_text())
    row: dict[str, str | float] = {
        "status": "converged" if summary["converged"] else "not_converged",
        "options": " ".join(name for name, on in summary["model_options"].items() if on is True),
        "cause": " ".join([*summary["problems"], (folder / _DOUBTS).read_text("utf-8")]).strip(),
    }
    for output in _INSIDE:
        counts = summary["years_inside_bounds"].get(output, (0, 0))
        row[f"{output}_inside"], row[f"{output}_years"] = counts
    return row | {key: summary[key] for key in _FIGURES}


def _write_index(
    folder: Path, names: dict[str, str], failures: dict[str, str], model: str
) -> pd.DataFrame:
    rows = [
        {"iso3": iso3, "country": name}
        | (
            {"status": "failed", "cause": failures[iso3]}
            if iso3 in failures
            else _row(folder / iso3)
        )
        for iso3, name in names.items()
    ]
    counts = [f"{output}_{what}" for output in _INSIDE for what in ("inside", "years")]
    table = pd.DataFrame(
        rows, columns=["iso3", "status", "country", "options", *counts, *_FIGURES, "cause"]
    )
    fits = {iso3: pd.read_csv(folder / iso3 / "fit.csv") for iso3 in names if iso3 not in failures}
    figures = [latest(fits[iso3]) if iso3 in fits else {} for iso3 in names]
    table = table.join(pd.DataFrame(figures, columns=LATEST))
    page, text = index(table, fits, model), _files.csv_text(table)
    files = takeaway.published(page, {TABLE: text}, About([page.verdict]), "index.html")
    del files[TABLE]
    _files.write_together(folder, TABLE, lambda path: _files.write(path, text), files, _SCORES)
    return table


def calibrate_many(
    folder: Path,
    library: Library,
    wanted: Sequence[str] | None,
    request: Request,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Each country wanted, or all in the newest report. One that fails does not stop the rest."""
    listed, base = library.names, request.check()
    wanted = wanted or sorted(library.ranked("burden")[0].rows)
    codes = [countries.resolve(country, listed) for country in wanted]
    names = {iso3: listed.get(iso3) or countries.name_of(iso3) for iso3 in codes}
    _files.require_folder(folder, ".countries", "calibrations of several countries")
    task = _Task(base if base.file and scheduler else None, None if scheduler else folder)
    failures, waiting = {}, []
    for iso3 in names:
        try:
            country = _Country(request.for_country(library, iso3), targets_from(library, iso3))
            model, targets = task.model_for(country)
        except InputError as error:
            failures[iso3] = str(error)
            continue
        if not _is_done(folder / iso3, model, targets, request.settings):
            calibration.require_own_folder(folder / iso3, model, country.targets)
            waiting.append((variant(model), country))
    pending = [country for _, country in sorted(waiting, key=lambda pair: pair[0], reverse=True)]
    label = f"Calibrating {len(pending)} of {len(names)} countries"
    with _files.locked(folder), _progress.bar(label, len(pending)) as advance:
        _files.write(folder / ".countries", "")
        results = on_cluster(task, pending, scheduler) if scheduler else in_processes(task, pending)
        for country, result in results:
            if isinstance(result, OSError) and not scheduler:
                raise result  # A full disk would fail every country.
            if isinstance(result, Exception):
                failures[country.targets.iso3] = str(result) or type(result).__name__
            else:
                _store(folder / country.targets.iso3, result)
            advance(1)
        return _write_index(folder, names, failures, base.name)
