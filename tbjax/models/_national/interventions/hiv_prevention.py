"""Preventive therapy for people on antiretroviral therapy (ART)."""

import functools

from tbjax import Intervention, Lever, Model, Price, Targets
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import Moved, State
from tbjax.models._national import population
from tbjax.models._national.interventions.contacts import preventive_course
from tbjax.models._national.interventions.shared import ASSUMED, is_unreported
from tbjax.models._national.states import HIV, IS_ADULT, States
from tbjax.models._tables import Origin

_AYELE = Origin("paper", "Ayele et al. 2015, second-hand: a risk ratio of 0.65 (0.51 to 0.84)")
_PARAMETERS = (
    _AYELE.share(
        "hiv_therapy_efficacy",
        0.32,
        "Cut in progression on ART from preventive therapy",
        (0.16, 0.49),
    ),
    ASSUMED.years("hiv_therapy_duration", 3, "Protection from one preventive course, on ART"),
)


def _prevention(s: States, p: Values) -> Value:
    prevented = p.hiv_prevention_added * p.hiv_therapy_efficacy
    if s.options.hiv:
        return HIV.of(1.0, 1.0, 1 - prevented)
    # People on ART are not followed, so their part of all adults' risk is cut.
    return 1 - prevented * p.data["art_share_of_incidence"] * IS_ADULT


def _counts(s: States, y: State, moved: Moved, p: Values) -> dict[str, Value]:
    on_art = y.sum(hiv="on_art") if s.options.hiv else p.data["art_share_of_people"] * y.total
    return {"hiv_therapy_courses": p.hiv_prevention_coverage * on_art / p.hiv_therapy_duration}


def _prices(targets: Targets) -> list[Price]:
    return [preventive_course(targets, "hiv_therapy_courses")]


def _eligible(model: Model, targets: Targets, until: float, intervention: Intervention) -> float:
    on_art = float(model.data["art_share_of_people"]) * population.people_in(model, until).sum()
    return on_art / model.defaults["hiv_therapy_duration"]


def lever(s: States) -> Lever:
    return Lever(
        "hiv_prevention",
        "Preventive therapy in HIV care",
        action="Protect {} of people on HIV treatment with preventive therapy",
        coverage=0.9,
        today="hiv_prevention_today",
        unreported=functools.partial(is_unreported, "hiv_prevention_today"),
        people="courses for people on HIV treatment",
        eligible=_eligible,
        parameters=_PARAMETERS,
        factors={"prevention": functools.partial(_prevention, s)},
        counts=functools.partial(_counts, s),
        services={"hiv_therapy_courses": "preventive courses for people with HIV"},
        prices=_prices,
    )
