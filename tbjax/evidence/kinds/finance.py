"""A programme's budgets, spending and use of health services. Money is US dollars of each year."""

import numpy as np
import pandas as pd

from tbjax.evidence import quoted
from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import CountryReader, EvidenceTable
from tbjax.evidence.sources.series import first_of, positive, stacked_table, yearly_table

# The ends of WHO's names for its columns.
_DRUGS = {"first_line_drugs": "dstb", "second_line_drugs": "mdr", "preventive_drugs": "tpt"}
_FUNDERS = {"domestic": "domestic", "global_fund": "gf", "usaid": "usaid", "other_grants": "grnt"}
_LINES = {"first_line": "dstb", "second_line": "mdr"}
_CATEGORIES = {
    "laboratories": "lab",
    "staff": "staff",
    "first_line_drugs": "fld",
    "first_line_programme": "prog",
    "second_line_drugs": "sld",
    "second_line_programme": "mdrmgt",
    "preventive_drugs": "tpt",
    "tb_hiv": "tbhiv",
    "patient_support": "patsup",
    "research": "orsrvy",
    "other": "oth",
    "total": "tot",
}
_LONGEST_TREATMENT_DAYS = 2 * 365


def _layout(*patterns: tuple[str, dict[str, str]]) -> str:
    return " ".join(pattern.format(end) for pattern, ends in patterns for end in ends.values())


BUDGETS = TableKind(
    name="budget",
    label="WHO's budgets",
    marks=("year budget_tot", "year cf_tot", "year budget_cpp_dstb"),
    layouts=(
        _layout(
            ("budget_cpp_{}", _DRUGS), ("budget_{0} cf_{0}", _CATEGORIES), ("cf_tot_{}", _FUNDERS)
        ),
    ),
    service="budget",
)
EXPENDITURE = TableKind(
    name="expenditure",
    label="WHO's expenditure and use of services",
    marks=("year exp_tot", "year rcvd_tot", "year exp_cpp_dstb", "year hcfvisit_dstb"),
    layouts=(
        _layout(
            ("exp_cpp_{}", _DRUGS),
            ("exp_{0} rcvd_{0}", _CATEGORIES),
            ("rcvd_tot_{}", _FUNDERS | {"all": "sources"}),
            ("hcfvisit_{0} hospd_{0}_prct hospd_{0}_dur", _LINES),
        ),
    ),
    renamed={
        f"hospd_{measure}_{line}": f"hospd_{line}_{measure}"
        for measure in ("prct", "dur")
        for line in _LINES.values()
    },
    service="expenditure_utilisation",
)


def _finance(reader: CountryReader) -> pd.DataFrame | None:
    """The cost of drugs is what was spent, or else what was budgeted."""
    spent, budgeted = reader.reported(EXPENDITURE), reader.reported(BUDGETS)
    series = {
        name: first_of(positive(spent[f"exp_cpp_{end}"]), positive(budgeted[f"budget_cpp_{end}"]))
        for name, end in _DRUGS.items()
    }
    series["spending"] = spent["exp_tot"]
    series |= {name: spent[f"rcvd_tot_{end}"] for name, end in _FUNDERS.items()}
    series["funding"] = first_of(spent["rcvd_tot_sources"], spent["rcvd_tot"])
    table = yearly_table(series)
    if table is not None:
        spent.credit("spending")
        budgeted.credit("budgets")
    return table


def _by_part(
    reader: CountryReader, key: str, parts: dict[str, str], starts: dict[str, str]
) -> pd.DataFrame | None:
    """A table with the column of WHO's that each of `starts` makes with each part's end."""
    spent, budgeted = reader.reported(EXPENDITURE), reader.reported(BUDGETS)
    found: dict[str, dict[str, np.ndarray]] = {part: {} for part in parts}
    for name, start in starts.items():
        columns = budgeted if start.startswith(("budget", "cf")) else spent
        series = {part: columns[f"{start}_{end}"] for part, end in parts.items()}
        # WHO adds up the empty cells of a year that was not reported, and prints 0.
        reported = np.nansum(list(series.values()), axis=0) > 0
        for part, figures in series.items():
            found[part][name] = np.where(reported, figures, np.nan)
        if reported.any():
            columns.credit("budgets" if columns is budgeted else "spending")
    return stacked_table(key, found)


def _budget(reader: CountryReader) -> pd.DataFrame | None:
    starts = {"required": "budget", "expected": "cf", "received": "rcvd", "spent": "exp"}
    return _by_part(reader, "category", _CATEGORIES, starts)


def _funders(reader: CountryReader) -> pd.DataFrame | None:
    return _by_part(reader, "funder", _FUNDERS, {"expected": "cf_tot", "received": "rcvd_tot"})


def _care(reader: CountryReader) -> pd.DataFrame | None:
    """For each patient. Some countries enter the visits or days of all their patients."""
    columns = reader.reported(EXPENDITURE)
    most = _LONGEST_TREATMENT_DAYS, "the days in two years"
    table = stacked_table(
        "treatment",
        {
            line: {
                "visits": positive(columns.up_to(f"hcfvisit_{end}", *most)),
                "hospital_pct": columns.up_to(f"hospd_{end}_prct", 100, "100%"),
                "hospital_days": positive(columns.up_to(f"hospd_{end}_dur", *most)),
            }
            for line, end in _LINES.items()
        },
    )
    if table is not None:
        columns.credit("use of services")
    return table


KINDS = (EXPENDITURE, BUDGETS)
TABLES = (
    EvidenceTable(
        "finance",
        " ".join(["year", *_DRUGS, "spending", *_FUNDERS, "funding"]),
        "finance data",
        KINDS,
        _finance,
        quoted.WHO,
    ),
    EvidenceTable(
        "budget",
        "category year required expected received spent",
        "budget by category",
        KINDS[::-1],
        _budget,
    ),
    EvidenceTable("funders", "funder year expected received", "funders", KINDS, _funders),
    EvidenceTable(
        "care",
        "treatment year visits hospital_pct hospital_days",
        "use of services",
        (EXPENDITURE,),
        _care,
    ),
)
