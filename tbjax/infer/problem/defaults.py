"""The conventions for a model that brings none. They suit WHO's series for TB."""

import dataclasses

from tbjax.core.definition.model import Model
from tbjax.infer.problem.reported import programme_inputs
from tbjax.tables.outputs import COMMON
from tbjax.tables.targets import Targets
from tbjax.tables.targets.conventions import Conventions, Inputs, SeriesErrors

# WHO's yearly estimates come from one model, so their errors persist from year to year. Many of
# its bounds are degenerate, so a spread is at least 10%.
_ESTIMATES = SeriesErrors(floor=0.1, unbounded=0.1, correlation=0.9, independent=0.2)
# The bounds of incidence and mortality are taken most seriously. Most of these series are far
# smoother than their bounds, so their own scatter says how much of the error is independent.
_BURDEN = dataclasses.replace(_ESTIMATES, floor=0.05, independent=None)
# Notifications rise and fall with reporting as well as diagnosis, and COVID-19 cut them.
_NOTIFICATIONS = dataclasses.replace(
    _ESTIMATES, unbounded=0.25, disrupted_years=(2020, 2021), disruption=0.25
)


def _programme(model: Model, targets: Targets, until: float, end: float) -> Inputs:
    return Inputs(*programme_inputs(model, targets, until, end))


DEFAULTS = Conventions(
    errors={
        "incidence": _BURDEN,
        "mortality": _BURDEN,
        "notifications": _NOTIFICATIONS,
        "rr_pct_new": _ESTIMATES,
        "rr_pct_retreated": _ESTIMATES,
    },
    other_errors=_ESTIMATES,
    outputs=tuple(COMMON),
    trends=("transmission_rate", "detection_rate", "tb_death_rate"),
    step_tolerance=0.02,  # A fifth of the 10% that most of these targets are allowed.
    inputs=_programme,
)


def conventions_of(model: Model) -> Conventions:
    return model.conventions or DEFAULTS
