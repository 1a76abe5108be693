"""Each target with all that its likelihood needs, and notes on what was assumed for it.

`described` adds these columns to a table of targets:

- `kind`: the likelihood that the row names, or else "series", "intervals" or "own".
- `stated`: whether the user chose that likelihood.
- `seen`: whether the fit may use the row.
- `share`: whether the output is in per cent.
- `scale`: the factor from the output, or its integral over the period, to the prediction.
- `observed`, and `per`: what the likelihood is given, and what one of it is in the prediction's
  unit. For 30 of 200 people and a prediction in per cent, they are 30 and 0.5.
"""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax.core.definition.model import Model
from tbjax.core.definition.parameters import Parameter
from tbjax.core.definition.priors import lognormal
from tbjax.infer.problem import units
from tbjax.infer.problem.series import people_in, variance_in
from tbjax.tables.targets import OWN, Targets
from tbjax.tables.targets.conventions import Conventions, OutputPrior
from tbjax.tables.targets.reading import refuse_counts_as_rates
from tbjax.tables.targets.rows import COUNTS, PER, is_hidden, with_all_columns

SERIES = ("series", "intervals")
# Beyond chance, counts vary by between 1% and 100% of their mean. This is the square of that.
_DISPERSION_PRIOR = lognormal(1e-4, 1)
_WIDENED = 1.05  # A spread that grew by less is not worth a note.


def described(
    model: Model,
    targets: Targets,
    conventions: Conventions,
    kinds: Mapping[str, str],
    until: float | None,
    without: Collection[str],
) -> tuple[pd.DataFrame, list[str]]:
    """The targets' rows with the columns above, and notes for the user.

    `kinds` has, for each output, the kind of the rows that name no likelihood.
    """
    rows = with_all_columns(targets.table)
    by_default = rows["output"].map(kinds)
    named = (rows["likelihood"] != "") & (by_default != "own")
    rows = rows.assign(
        kind=rows["likelihood"].where(named, by_default),
        stated=named | (by_default == "own"),
        seen=~is_hidden(rows, until, without),
        share=[units.is_per_cent(model, name) for name in rows["output"]],
        scale=1.0,
        observed=rows["value"],
        per=1.0,
    )
    parts, notes = [], []
    for name, part in rows.groupby("output", sort=False):
        part, said = _with_populations(model, str(name), part, targets.population)
        part = _with_totals(model, str(name), part)
        limit = conventions.errors_of(str(name)).counts_below
        parts.append(_small_rates_as_counts(part, limit, targets.population))
        notes += said
    rows = pd.concat(parts).sort_index()
    own = rows[rows["output"].isin(users_outputs(targets))]
    refuse_counts_as_rates(own, lambda output: units.is_per_100k(model, output))
    return rows, notes


def users_outputs(targets: Targets) -> list[str]:
    """The outputs whose targets come, at least in part, from the user and not a country's data."""
    table = targets.evidence.get(OWN) if targets.iso3 else targets.table
    return [] if table is None else list(table["output"].unique())


def _with_populations(
    model: Model, output: str, rows: pd.DataFrame, population: Mapping[int, float]
) -> tuple[pd.DataFrame, list[str]]:
    """Turn a rate per 100,000 into a number of people, for the rows that count people."""
    notes = []
    if rows["population"].notna().any() and not units.may_be_per_100k(model, output):
        raise InputError(
            f"The targets of {output} have a `population`, which turns a rate per 100,000 into a "
            f"number of people, but {output} is no such rate. Leave the population out, or "
            "compute the output with y.per_100k."
        )
    lacking = rows["likelihood"].isin(COUNTS) & rows["population"].isna()
    if lacking.any() and units.is_per_100k(model, output):
        if population:
            people = people_in(rows["year"], population)
            rows = rows.assign(population=rows["population"].mask(lacking, people))
            notes.append(f"The counts of {output} are taken to be among the whole population.")
        else:
            notes.append(
                f"{output} is per 100,000, so its counts are taken to be among 100,000 people. If "
                "they are not, give the number of people in a column named `population`."
            )
    return rows.assign(scale=(rows["population"] / PER).fillna(1)), notes


def _with_totals(model: Model, output: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Scale the rows that are a share: of a total, or on average over a period."""
    of_total = rows["total"].notna()
    if of_total.any():
        everybody = units.value_for_everybody(model, output)
        if everybody is None:
            raise InputError(
                f"A binomial target needs an output that is a share, in per cent, and {output} is "
                "not. Compute the share with tbjax.percent, or use the likelihood poisson."
            )
        rows = rows.assign(per=(everybody / rows["total"]).fillna(1))
    averaged = (of_total | rows["share"]) & rows["start"].notna()
    return rows.assign(scale=rows["scale"].mask(averaged, 1 / (rows["end"] - rows["start"])))


def _small_rates_as_counts(
    rows: pd.DataFrame, limit: float, population: Mapping[int, float]
) -> pd.DataFrame:
    """Read yearly rates that have no bounds as counts, if they average under `limit` cases.

    The years that the fit sees decide that, where there are any.
    """
    yearly_rate = rows["start"].isna() & ~rows["share"]
    plain = (rows["kind"] == "series") & rows["low"].isna() & yearly_rate
    if not population or not plain.any():
        return rows
    one_case = PER / people_in(rows["year"], population)
    cases = (rows["value"] / one_case).round()
    deciding = plain & rows["seen"] if (plain & rows["seen"]).any() else plain
    if cases[deciding].mean() >= limit:
        return rows
    return rows.assign(
        kind=rows["kind"].mask(plain, "negative_binomial"),
        observed=rows["observed"].mask(plain, cases),
        per=rows["per"].mask(plain, one_case),
    )


def prior_rows(
    model: Model, priors: Sequence[OutputPrior], without: Collection[str]
) -> pd.DataFrame:
    """The priors on outputs, as rows of the kind "prior"."""
    table = pd.DataFrame(
        [(p.output, p.year, p.low, p.high) for p in priors if p.output not in without],
        columns=["output", "year", "low", "high"],
    )
    return with_all_columns(table.assign(value=np.nan)).assign(
        kind="prior", scale=1.0, share=[units.is_per_cent(model, name) for name in table["output"]]
    )


def dispersion_name(output: str) -> str:
    return re.sub(r"\W", "_", output) + "_dispersion"


def dispersions(model: Model, rows: pd.DataFrame) -> list[Parameter]:
    """One for each output with negative-binomial rows, unless the model has its own."""
    return [
        Parameter(
            dispersion_name(output),
            0.01,
            _DISPERSION_PRIOR,
            meaning=f"The variance of a count of {output} is its mean, plus this times its square",
            origin="stand-in",
            source="spans a variation beyond chance of 1 to 100%",
            bounds=(1e-9, np.inf),
        )
        for output in rows.loc[rows["kind"] == "negative_binomial", "output"].unique()
        if dispersion_name(output) not in model.defaults
    ]


def unbounded_notes(errors: pd.DataFrame) -> list[str]:
    unbounded = errors[errors["low"].isna()].drop_duplicates("output")
    return [
        f"Targets of {name} that have no bounds are given a spread of {spread:.0%}."
        for name, spread in zip(unbounded["output"], unbounded["spread"], strict=True)
    ]


def widening_notes(errors: pd.DataFrame, targets: Targets, conventions: Conventions) -> list[str]:
    """Notes on the user's own rows of `error_model` that are not taken as they were given."""
    own = errors
    if targets.iso3:
        keys = ["output", "year"]
        own = errors.merge(targets.evidence.get(OWN, errors[:0])[keys].drop_duplicates())
    notes = []
    for name, rows in own.groupby("output", sort=False):
        everything = errors[errors["output"] == name]
        used = np.sqrt(variance_in(rows["year"].to_numpy(float), everything, conventions))
        widened = used > _WIDENED * rows["implied"].to_numpy()
        if widened.any():
            implied, least = 100 * rows["implied"][widened].min(), used[widened].min()
            notes.append(
                f"The bounds of {widened.sum()} of your {len(rows)} targets of {name} were "
                f"widened, as for a series of estimates: they imply an error as small as "
                f"{implied:.2g}%, and at least {least:.0%} is used. To have your bounds taken as "
                "given, add a column `likelihood` that says lognormal or normal."
            )
        unbounded = rows[rows["low"].isna()]
        if unbounded["start"].notna().any() and (unbounded["value"] % 1 == 0).all():
            notes.append(
                f"The targets of {name} look like counts, but get the errors of a series of "
                "estimates. Add a column `likelihood` that says poisson or negative_binomial."
            )
    return notes
