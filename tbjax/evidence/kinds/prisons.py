"""The number of people in prison, as the World Prison Brief counts them."""

import pandas as pd

from tbjax.evidence.kinds.burden import people_in_any_year
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable
from tbjax.evidence.sources.series import usual_ratio, yearly_table

# Of all people. Countries hold between about 1 in 10,000 and 1 in 50.
_LEAST_SHARE, _MOST_SHARE = 2e-5, 0.05

PRISONS = TableKind(
    name="prisons",
    label="prison populations",
    marks=("year prison_population",),
    layouts=("prison_population",),
    headings={"prisonpopulation(total)?": "prison_population"},
    figure="prison_population",
    titles=("prison populations?",),
    whole_numbers=True,
)


def _prisons(reader: CountryReader) -> pd.DataFrame | None:
    columns, people = reader.reported(PRISONS), people_in_any_year(reader)
    held = columns.up_to("prison_population", _MOST_SHARE * people, f"{_MOST_SHARE:.0%} of all")
    if usual_ratio(held, people) < _LEAST_SHARE:
        columns.remark("prison_population is too small for a number of people, and may be a rate")
        return None
    table = yearly_table({"people": held})
    if table is not None:
        columns.credit("the prison population")
    return table


KINDS = (PRISONS,)
TABLES = (EvidenceTable("prisons", "year people", "prison population", KINDS, _prisons),)
