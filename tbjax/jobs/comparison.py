"""The folder that sets several calibrations side by side."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from tbjax import _files
from tbjax._errors import InputError
from tbjax.jobs.loading import POSTERIOR, load, load_posterior
from tbjax.jobs.projection import PROJECTION
from tbjax.projection.result import Projection
from tbjax.report import comparison, takeaway, workbook
from tbjax.report.comparison import Compared
from tbjax.report.page import Page
from tbjax.report.style import COLOURS

_MARKER = ".comparison"
MOST = len(COLOURS)  # Each needs a colour of its own.


def _names(paths: Sequence[Path]) -> list[str]:
    """What is left of each path without the folders that all of them share."""
    whole = [(path.parent if path.name == POSTERIOR else path).resolve() for path in paths]
    for path in whole:
        if whole.count(path) > 1:
            raise InputError(f"{path} is given twice. Give each calibration once.")
    if len({path.name for path in whole}) == len(whole):
        return [path.name for path in whole]
    levels = zip(*(path.parent.parts for path in whole), strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))
    return ["/".join(path.parts[shared:]) for path in whole]


def _economics(path: Path) -> pd.DataFrame | None:
    if not path.is_file():
        return None
    figures = dict.fromkeys(["median", "low", "high"], float)
    try:
        types = {"scenario": str, "quantity": str, **figures}
        missing = {name: [""] for name in figures}
        table = pd.read_csv(
            path, usecols=list(types), dtype=types, keep_default_na=False, na_values=missing
        )
    except ValueError:
        raise InputError(f"{path} has been changed. Run `tbjax project` there again.") from None
    return table.assign(scenario=table["scenario"].map(_files.unquoted))


def _read(name: str, path: Path) -> Compared:
    posterior, folder = load_posterior(path), path.parent if path.is_file() else path
    projection = load(folder / PROJECTION) if (folder / PROJECTION).is_file() else None
    digest = posterior.attrs["tbjax_digest"]
    if not isinstance(projection, Projection) or projection.meta["posterior"] != digest:
        return Compared(name, posterior)
    return Compared(name, posterior, projection, _economics(folder / "economics.csv"))


def compare_into(folder: Path, paths: Sequence[Path]) -> Page:
    """Write the page, with its figures, tables and workbook."""
    if not 2 <= len(paths) <= MOST:
        raise InputError(f"Give the folders of 2 to {MOST} calibrations, not {len(paths)}.")
    _files.require_folder(folder, _MARKER, "a comparison")
    compared = [_read(*pair) for pair in zip(_names(paths), paths, strict=True)]
    tables = comparison.tables(compared)
    page = comparison.page(compared, tables)
    units = {k: v for each in compared for k, v in each.posterior.meta["model"]["units"].items()}
    about = workbook.About([] if page.tone == "good" else [page.verdict], units=units)
    files = takeaway.published(page, {k: _files.csv_text(t) for k, t in tables.items()}, about)
    with _files.locked(folder):
        stale = [*workbook.TABLES, *takeaway.figures_in(folder)]
        _files.write_together(folder, _MARKER, lambda path: _files.write(path, ""), files, stale)
    return page
