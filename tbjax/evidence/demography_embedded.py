"""The default demography: a few figures for India.

Quoted, rounded, from the United Nations' World Population Prospects 2024 (CC BY 3.0 IGO).
"""

import pandas as pd

from tbjax.evidence import quoted
from tbjax.evidence.demography import Demography

_MILLIONS_IN_1950 = {0: 52.0, 5: 79.3, 15: 66.5, 25: 52.3, 35: 40.3, 45: 28.1, 55: 16.9, 65: 10.7}
_BIRTHS = quoted.rows("india_births", "IND")
_DEATHS = quoted.rows("india_deaths", "IND").set_index("age").rename_axis(None)

INDIA = Demography(
    "that of India, from a few embedded figures of the UN's; give --demography for another country",
    pd.Series(_BIRTHS["rate"].to_numpy() / 1000, _BIRTHS["year"].to_numpy() + 0.5),
    pd.Series({1950.5: 0.0}),
    _DEATHS.T.rename(int) / 1000,
    pd.Series(_MILLIONS_IN_1950) * 1e6,
)
