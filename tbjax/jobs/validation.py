"""Scoring a folder of countries that were calibrated up to some year."""

from pathlib import Path

import pandas as pd

from tbjax import _files
from tbjax._errors import InputError
from tbjax.analysis.forecast_scores import forecasts_of, scores
from tbjax.evidence.sources.library import Library
from tbjax.jobs.loading import load_posterior

_SCORED = ("burden", "notifications")  # Notifications may be from a later report.


def require_years_to_score(library: Library, until: int) -> None:
    """Refuse, before any calibration, an `until` that hides nothing."""
    if all(until >= source.years.max() for kind in _SCORED for source in library.of_kind(kind)):
        raise InputError(f"WHO's estimates end in {library.last_year}. Give an earlier --until.")


def validate_many(folder: Path, countries: pd.DataFrame, until: int, to: float) -> pd.DataFrame:
    """Write every forecast, and the scores pooled over the countries whose calibration
    converged."""
    fitted = countries[countries["status"] != "failed"]
    frames = {
        iso3: _files.flagged(
            forecasts_of(load_posterior(folder / iso3), until, to), status == "converged"
        )
        for iso3, status in zip(fitted["iso3"], fitted["status"], strict=True)
    }
    frames = {iso3: rows for iso3, rows in frames.items() if len(rows)}
    if not frames:
        raise InputError(
            f"No country has both a calibration and targets from {until + 1} to {to:g}. "
            f"{folder / 'countries.csv'} has the cause of any failure."
        )
    rows = pd.concat(frames, names=["iso3", None]).reset_index(level=0)
    trusted = rows[rows["warning"].isna()] if "warning" in rows else rows
    # If none converged there is nothing else to show.
    table = _files.flagged(scores(trusted if len(trusted) else rows), len(trusted) > 0)
    with _files.locked(folder):
        _files.write(folder / "forecasts.csv", _files.csv_text(rows))
        _files.write(folder / "validation.csv", _files.csv_text(table))
    return table
