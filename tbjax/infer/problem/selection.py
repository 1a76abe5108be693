"""Which targets and priors on outputs a fit is given, and under which likelihood."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from tbjax._errors import InputError, require_known
from tbjax.core.definition.model import Model
from tbjax.core.field.structure import output_names
from tbjax.infer.problem import observed
from tbjax.infer.problem.likelihood import LIKELIHOODS, OwnLikelihood
from tbjax.tables.targets import Targets
from tbjax.tables.targets.conventions import Conventions
from tbjax.tables.targets.rows import ROW_LIKELIHOODS


class Selection(NamedTuple):
    rows: pd.DataFrame  # Every target, hidden or not: see `observed`.
    beliefs: pd.DataFrame  # The priors on outputs that are not hidden, as rows.
    with_priors: set[str]  # The outputs that have such a prior, hidden or not.
    likelihood: str  # That of the rows that name none.
    own: Mapping[str, OwnLikelihood]
    without: list[str]
    cautions: list[str]

    @property
    def read(self) -> pd.DataFrame:
        """All the rows at which the model has to be read."""
        if self.beliefs.empty:
            return self.rows
        return pd.concat([self.rows, self.beliefs])

    @property
    def hidden(self) -> list[str]:
        """Those of `without` that have targets."""
        return [name for name in self.without if name in set(self.rows["output"])]


def select(
    model: Model,
    targets: Targets,
    conventions: Conventions,
    likelihood: str | Mapping[str, OwnLikelihood],
    until: float | None,
    without: str | Sequence[str],
) -> Selection:
    """Check the options that concern the targets, which `fit` explains, and apply them."""
    outputs = output_names(model)
    default, own = _likelihoods(likelihood, targets)
    without = [without] if isinstance(without, str) else list(without)
    for name in without:
        require_known(name, [*outputs, *targets.optional["output"].unique()], "output to hide")

    kinds = dict.fromkeys(outputs, default) | dict.fromkeys(own, "own")
    rows, cautions = observed.described(model, targets, conventions, kinds, until, without)
    _require_targets_left(rows, until, without)
    for name in without:
        if name not in set(rows["output"]):
            cautions.append(f"There are no targets of {name} to hide.")

    priors = conventions.priors
    if callable(priors):
        priors = priors(targets, math.inf if until is None else until)
    beliefs = observed.prior_rows(model, priors, without)
    return Selection(
        rows=rows,
        beliefs=beliefs[beliefs["output"].isin(outputs)],
        with_priors={prior.output for prior in priors},
        likelihood=default,
        own=own,
        without=without,
        cautions=cautions,
    )


def _likelihoods(
    likelihood: str | Mapping[str, OwnLikelihood], targets: Targets
) -> tuple[str, Mapping[str, OwnLikelihood]]:
    """The likelihood of rows that name none, and the user's own by output."""
    if isinstance(likelihood, str):
        if likelihood in ROW_LIKELIHOODS:
            raise InputError(
                f"{likelihood} is a likelihood for single targets. Name it in a column "
                "`likelihood` of their table."
            )
        require_known(likelihood, LIKELIHOODS, "likelihood")
        return likelihood, {}
    if not isinstance(likelihood, Mapping) or not all(map(callable, likelihood.values())):
        raise InputError(
            'The likelihood is "series", "intervals", or a dictionary from outputs to functions '
            "of (predicted, rows, p) that return a numpyro distribution."
        )
    for name in likelihood:
        require_known(name, targets.table["output"].unique(), "output with targets")
    return "series", dict(likelihood)


def _require_targets_left(rows: pd.DataFrame, until: float | None, without: Sequence[str]) -> None:
    shown = rows[~rows["output"].isin(without)]
    if shown.empty:
        raise InputError(f"No target is left without {' and '.join(without)}. Hide fewer outputs.")
    if not shown["seen"].any():
        raise InputError(
            f"No target is left up to {until:g}; the first is for {shown['year'].min():g}."
        )


def counted_outputs(model: Model, rows: pd.DataFrame) -> tuple[str, ...]:
    """The outputs that have a target over a period, and so must be integrated over time."""
    with_periods = set(rows.loc[rows["start"].notna(), "output"])
    counted = tuple(name for name in output_names(model) if name in with_periods)
    for name in counted:
        if name in model.cumulative:
            raise InputError(
                f"{name} is a running total, so it cannot be integrated over a period. Give those "
                f"targets the output {model.cumulative[name]}, the rate that it adds up."
            )
    return counted
