"""Calibrating many countries into one folder, here or on a cluster."""

import dataclasses
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tbjax import __version__, _files, _progress
from tbjax._errors import InputError
from tbjax.batch.workers import on_cluster
from tbjax.core.model import Model
from tbjax.data import countries
from tbjax.data.targets import Targets
from tbjax.data.who_files import Library
from tbjax.data.who_targets import targets_from
from tbjax.jobs import calibration
from tbjax.jobs.calibration import Settings
from tbjax.jobs.loading import POSTERIOR
from tbjax.report.countries import index

TABLE = "countries.csv"
_INPUTS = ".inputs"  # The digest of what a country's result was made from.
_FIGURES = ("max_rhat", "min_ess_bulk", "divergences", "seconds")
_INSIDE = ("incidence", "mortality")


@dataclasses.dataclass(frozen=True)
class _Task:
    """One country's files, as contents: a worker may not share our disk."""

    model: Model
    settings: Settings

    def __call__(self, targets: Targets, checkpoint: Path | None = None) -> dict[str, str | bytes]:
        posterior = calibration.calibrate(
            self.model, targets, self.settings, checkpoint, progress=False
        )
        with tempfile.TemporaryDirectory() as folder:
            posterior.save(path := Path(folder) / POSTERIOR)
            files: dict[str, str | bytes] = {
                POSTERIOR: path.read_bytes(),
                _INPUTS: self.identity(targets),
            }
        return {**files, **calibration.files_of(posterior)}

    def identity(self, targets: Targets) -> str:
        """It rests on the country's own figures, so a change to another's does not count."""
        figures = targets.replace(inputs={}, notes=()).to_dict()
        model = [self.model.name, self.model.options, self.model.file_digest]
        return _files.digest(
            _files.json_text([__version__, model, dataclasses.asdict(self.settings), figures])
        )

    def is_done(self, folder: Path, targets: Targets) -> bool:
        whole = all(
            (folder / name).exists()
            for name in (POSTERIOR, _INPUTS, "summary.json", "fit.csv", "report.html")
        )
        return whole and (folder / _INPUTS).read_text() == self.identity(targets)


def _run_here(
    task: _Task, pending: Sequence[Targets], folder: Path
) -> Iterator[tuple[Targets, Any]]:
    for targets in pending:
        try:
            yield targets, task(targets, folder / targets.iso3 / calibration.CHECKPOINT)
        except OSError:
            raise  # A full disk would fail every country.
        except Exception as error:
            yield targets, error


def _store(folder: Path, files: dict[str, str | bytes]) -> None:
    content = files.pop(POSTERIOR)
    with _files.locked(folder):
        _files.write_together(
            folder, POSTERIOR, lambda path: _files.write(path, content), files, calibration.DERIVED
        )
        (folder / calibration.CHECKPOINT).unlink(missing_ok=True)


def _row(folder: Path) -> dict[str, Any]:
    summary = json.loads((folder / "summary.json").read_text())
    row = {
        "status": "converged" if summary["converged"] else "not_converged",
        "cause": " ".join(summary["problems"]),
    }
    for output in _INSIDE:
        row[f"{output}_inside"], row[f"{output}_years"] = summary["years_inside_bounds"].get(
            output, (0, 0)
        )
    return row | {key: summary[key] for key in _FIGURES}


def calibrate_many(
    folder: Path,
    library: Library,
    wanted: Sequence[str] | None,
    model: Model,
    settings: Settings,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Each country wanted, or all in the newest report. One that fails does not stop the rest."""
    names = library.names
    codes = [
        countries.resolve(country, names)
        for country in wanted or sorted(library.of_kind("burden")[0].rows)
    ]
    _files.require_folder(folder, ".countries", "calibrations of several countries")
    task, failures, pending = _Task(model, settings), {}, []
    for iso3 in dict.fromkeys(codes):
        try:
            targets = targets_from(library, iso3)
        except InputError as error:
            failures[iso3] = str(error)
            continue
        if not task.is_done(folder / iso3, targets):
            calibration.require_own_folder(folder / iso3, model, targets)
            pending.append(targets)
    with (
        _files.locked(folder),
        _progress.bar(f"Calibrating {len(pending)} countries", len(pending)) as advance,
    ):
        _files.write(folder / ".countries", "")
        results = (
            _run_here(task, pending, folder)
            if scheduler is None
            else on_cluster(task, pending, scheduler)
        )
        for targets, result in results:
            if isinstance(result, Exception):
                failures[targets.iso3] = str(result) or type(result).__name__
            else:
                _store(folder / targets.iso3, result)
            advance(1)
        rows = [
            {"iso3": iso3, "country": names.get(iso3) or countries.name_of(iso3)}
            | (
                {"status": "failed", "cause": failures[iso3]}
                if iso3 in failures
                else _row(folder / iso3)
            )
            for iso3 in dict.fromkeys(codes)
        ]
        counts = [f"{output}_{what}" for output in _INSIDE for what in ("inside", "years")]
        table = pd.DataFrame(
            rows, columns=["iso3", "status", "country", *counts, *_FIGURES, "cause"]
        )
        fits = {
            iso3: pd.read_csv(folder / iso3 / "fit.csv")
            for iso3 in table["iso3"]
            if iso3 not in failures
        }
        text = _files.csv_text(table)
        _files.write_together(
            folder,
            TABLE,
            lambda path: _files.write(path, text),
            {"index.html": index(table, fits, model.name)},
        )
    return table
