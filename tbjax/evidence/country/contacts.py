"""Who meets whom: a country's contact matrix, or a stand-in made from its ages."""

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax.evidence.country import COLUMNS, CONTACT_AGES
from tbjax.evidence.sources.reader import CountryReader
from tbjax.evidence.sources.source import Source
from tbjax.tables.reading.ages import age_group

BANDS = (0, 5, 15, 35, 65)  # The first ages of the bands in which matrices are quoted.
YEAR = 2020  # That of the populations for which Prem et al. made their matrices.
_BAND_OF_GROUP = np.searchsorted(BANDS, CONTACT_AGES, side="right") - 1
# The daily contacts of a person in one band (row) with another (column), divided by the other's
# share of the population: the median of the 176 countries of Prem et al. 2021, PLoS Comput Biol
# 17:e1009098, all settings.
_TYPICAL_INTENSITY = np.array(
    [
        [26.9, 12.7, 11.4, 10.4, 9.04],
        [12.5, 54.3, 10.1, 12.1, 8.98],
        [8.83, 11.5, 26.2, 13.6, 8.61],
        [8, 10.3, 14.1, 18.9, 11.4],
        [4.82, 6.37, 6.86, 11, 15.2],
    ]
)


def contacts(reader: CountryReader) -> pd.DataFrame | None:
    """The country's matrix in the files, for five-year groups up to 75 and over."""
    source = reader.best("contacts")
    if source is None:
        return None
    table, rows = source.table, source.rows[reader.iso3]
    matrix = np.full((len(CONTACT_AGES),) * 2, np.nan)
    own = _groups(source, "age", rows)
    if "age_of_contact" in table.columns:
        table.require("mean_number_of_contacts")
        cells = own, _groups(source, "age_of_contact", rows)
        values = source.figures("mean_number_of_contacts", rows)
        matrix[cells] = values
        agrees = np.array_equal(matrix[cells], values)
    else:
        values = np.column_stack([source.figures(c, rows) for c in COLUMNS["contacts"][1:]])
        matrix[own] = values
        agrees = np.array_equal(matrix[own], values)
    if np.isnan(matrix).any() or not agrees:
        raise InputError(
            f"{table.name}: the contact matrix of {reader.iso3} needs one figure for each pair of "
            "five-year groups from 0 to 75 and over."
        )
    reader.credit(source, "the contact matrix")
    return _as_evidence(matrix)


def _groups(source: Source, column: str, rows: list[int]) -> list[int]:
    positions = []
    for row, text in zip(rows, source.table.texts(column, rows), strict=True):
        group = age_group(text)
        age = group.first if group else source.table.filled(column, [row])[0]
        if age not in CONTACT_AGES:
            where = source.table.where(row, column)
            raise InputError(f"{where}: {text!r} does not start a five-year group up to 75.")
        positions.append(CONTACT_AGES.index(int(age)))
    return positions


def from_bands(banded: np.ndarray, population: pd.DataFrame) -> pd.DataFrame:
    """A matrix for five-year groups, with each band's contacts spread over its people."""
    shares = _shares(population)
    within = shares / np.bincount(_BAND_OF_GROUP, shares)[_BAND_OF_GROUP]
    return _as_evidence(banded[np.ix_(_BAND_OF_GROUP, _BAND_OF_GROUP)] * within)


def typical(population: pd.DataFrame) -> pd.DataFrame:
    """The matrix of a country with these ages, whose people mix as in the median country."""
    shares = np.bincount(_BAND_OF_GROUP, _shares(population))
    return from_bands(_TYPICAL_INTENSITY * shares, population)


def _shares(population: pd.DataFrame) -> np.ndarray:
    """Each of the matrix's groups as a share of all people, and never quite zero."""
    row = int((population["year"] - YEAR).abs().argmin())
    people = np.add.reduceat(population.to_numpy(float)[row, 1:], np.arange(len(CONTACT_AGES)))
    return np.asarray(np.maximum(people, 1) / people.sum())


def _as_evidence(matrix: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(matrix.round(6), columns=COLUMNS["contacts"][1:])
    table.insert(0, "age", CONTACT_AGES)
    return table
