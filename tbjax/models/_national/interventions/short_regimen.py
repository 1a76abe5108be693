"""The six-month regimen for resistant TB, BPaLM. `treatment` counts its courses."""

import functools

import jax.numpy as jnp

from tbjax import Intervention, Lever, Model, Price, Targets
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.evidence.prices import local_price, pace_tb
from tbjax.models._national.interventions.shared import is_unreported, last_notified
from tbjax.models._national.interventions.treatment import SECOND_LINE_DRUGS
from tbjax.models._national.population import this_year
from tbjax.models._national.states import States
from tbjax.models._tables import Origin

_PRACTECAL = Origin(
    "derived",
    "7.5 in TB-PRACTECAL (success of 89% against 52%, second-hand), taken as the most that a "
    "programme gets",
)
_ODDS_RATIO = _PRACTECAL.ratio(
    "short_regimen_odds_ratio",
    3.1,
    "Odds of success on the six-month regimen, relative",
    (1.3, 7.5),
)
# Where second-line drugs are dear, so are those of the short regimen: six months' worth of 15.
_DRUGS = SECOND_LINE_DRUGS._replace(share=0.4)


def _setbacks(p: Values) -> Value:
    """The factor on deaths, failures and losses that gives the regimen's odds of success."""
    success = 1 - this_year(p, "second_line").sum()
    odds_ratio = jnp.maximum(p.short_regimen_odds_ratio, 1.0)
    if_short = 1 / (1 + success * (odds_ratio - 1))
    return 1 - p.short_regimen_added * (1 - if_short)


def _prices(targets: Targets) -> list[Price]:
    course = local_price(
        "short_regimen",
        "a six-month course for resistant TB",
        pace_tb(targets, india=417, south_africa=503, brazil=400),
        targets,
        local=0.5,
        services={"short_regimen_starts": 1},
        drugs=_DRUGS,
    )
    return [course]


def _eligible(model: Model, targets: Targets, until: float, intervention: Intervention) -> float:
    return last_notified("resistant_started", targets, until)


def lever(s: States) -> Lever:
    return Lever(
        "short_regimen",
        "Short regimen for resistant TB",
        action="Treat {} of patients on second-line drugs with the six-month regimen, BPaLM",
        coverage=0.9,
        today="short_regimen_today",
        unreported=functools.partial(is_unreported, "short_regimen_today"),
        people="patients on second-line drugs",
        eligible=_eligible,
        parameters=[_ODDS_RATIO],
        factors={"second_line_setbacks": _setbacks},
        services={"short_regimen_starts": "short courses for resistant TB"},
        prices=_prices,
    )
