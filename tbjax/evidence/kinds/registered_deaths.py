"""The deaths that a country's civil registration recorded, as it reported them to WHO."""

import numpy as np
import pandas as pd

from tbjax.evidence.kinds.burden import people_in_any_year
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable
from tbjax.evidence.sources.series import yearly_table

# Deaths of all causes, for each person and year. The lowest rate of any country is about 0.001.
_FEWEST_DEATHS, _MOST_DEATHS = 0.0005, 0.05

REGISTERED_DEATHS = TableKind(
    name="registered_deaths",
    label="WHO's registered deaths",
    marks=("year tbdeaths_vr",),
    layouts=("tbdeaths_vr total_deaths_vr r00_r99_deaths_vr",),
    figure="tbdeaths_vr",
    whole_numbers=True,
)


def _registered_deaths(reader: CountryReader) -> pd.DataFrame | None:
    columns, people = reader.reported(REGISTERED_DEATHS), people_in_any_year(reader)
    most = _MOST_DEATHS * people, f"{_MOST_DEATHS:.0%} of the population"
    all_causes = columns.up_to("total_deaths_vr", *most)
    tb = columns.up_to("tbdeaths_vr", *most)
    ill_defined = columns["r00_r99_deaths_vr"]
    # Many countries enter zeros, or only the deaths of their TB patients. Neither is a register.
    no_register = (all_causes < _FEWEST_DEATHS * people) | (all_causes == 0) | (tb > all_causes)
    why = "its row has too few deaths of all causes for the country"
    series = {
        "tb": np.where(no_register, np.nan, tb),
        "all_causes": columns.without(all_causes, no_register, why),
        "ill_defined": np.where(no_register, np.nan, ill_defined),
    }
    table = yearly_table(series)
    if table is not None:
        columns.credit("registered deaths")
    return table


KINDS = (REGISTERED_DEATHS,)
TABLES = (
    EvidenceTable(
        "registered_deaths",
        "year tb all_causes ill_defined",
        "registered deaths",
        KINDS,
        _registered_deaths,
    ),
)
