"""Contact tracing: patients' households are examined, and the rest given preventive therapy."""

import functools

from tbjax import Flow, Intervention, Lever, Model, Price, Targets
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import Moved, State
from tbjax.evidence.prices import local_price, pace_tb
from tbjax.models._national import care
from tbjax.models._national.interventions import screening, treatment
from tbjax.models._national.interventions.shared import (
    ASSUMED,
    NOBODY,
    is_unreported,
    last_notified,
)
from tbjax.models._national.states import ADULTS, States
from tbjax.models._tables import Origin

# A year. An infection is recent for about a year, so at most about half of them are then found in
# patients' households. It is a stand-in.
_MOST_CONTACT_RATE = 1.0
_RECENT = Origin(
    "derived",
    "51.5% of contacts are infected (Fox et al. 2013) against 23% of everybody (Houben and Dodd "
    "2016), which leaves at most 37%",
)
_THERAPY = Origin(
    "derived", "a risk ratio of 0.37 in Martinez et al. 2020, second-hand; the range is ours"
)
_PARAMETERS = (
    Origin("paper", "Fox et al. 2013").share(
        "contacts_ill_share", 0.031, "Household contacts who have TB", (0.021, 0.045)
    ),
    _RECENT.share(
        "contacts_recent_share", 0.28, "Household contacts who have a recent infection", (0.2, 0.37)
    ),
    _THERAPY.share(
        "therapy_efficacy",
        0.63,
        "Susceptible infections that a completed preventive course clears",
        (0.5, 0.75),
    ),
    ASSUMED.share("therapy_completion", 0.89, "Preventive courses that are completed"),
)


def _of_patients(s: States, y: State, p: Values, weight: Value = 1.0) -> Value:
    """Those who live with the year's notified patients with TB of the lungs, each so weighed."""
    adult = screening.chances(p)
    notified = y.sum(
        {s.symptomatic: weight * care.reported_share(p) * care.routine(s, p).diagnosis}
    )
    found = {
        s.asymptomatic: weight * adult.treated_asymptomatic,
        s.symptomatic: weight * adult.treated_symptomatic,
    }
    patients = p.data["pulmonary_share"] * notified + y.sum(found, age=ADULTS)
    return patients * p.data["contacts_per_patient"]


def household_contacts(s: States, y: State, p: Values) -> Value:
    """All who could be served in a year. Patients without TB have households too."""
    return _of_patients(s, y, p, care.notified_ratio(p) / care.reported_share(p))


def _forces(s: States, y: State, p: Values) -> dict[str, Value]:
    """The yearly chance that a person is the household contact of a new patient.

    It is far higher for those who are ill or recently infected, by as much as gives the yields
    that studies of contacts have found. Where TB hardly spreads, there are too few such people
    for those yields, so their chance bends towards a limit.
    """
    contacts = _of_patients(s, y, p)

    def among(people: Value, share: Value) -> Value:
        expected = contacts * share
        fewest = expected / _MOST_CONTACT_RATE
        return expected / (people**2 + fewest**2 + NOBODY**2) ** 0.5

    return {
        "contact": contacts / y.total,
        "contact_if_recent": among(y.sum(s.recent), p.contacts_recent_share),
        "contact_if_ill": among(y.sum(*s.ill), p.contacts_ill_share),
    }


def cleared(p: Values) -> Value:
    """The share of contacts' susceptible infections that the added therapy clears."""
    return p.contacts_added * p.therapy_completion * p.therapy_efficacy


def _flows(s: States, p: Values) -> list[Flow]:
    found = p.contacts_added * (1 - p.loss_before_treatment)
    # Preventive therapy is taken to do nothing against a resistant strain.
    recent, remote = s.recent.at(strain="susceptible"), s.remote.at(strain="susceptible")
    return [
        *treatment.case_finding(s, p, "contact_diagnosis", found, found, "contact_if_ill"),
        Flow("preventive_therapy", recent, s.cleared, cleared(p), "contact_if_recent"),
        Flow("preventive_therapy", remote, s.cleared, cleared(p), "contact"),
    ]


def _counts(s: States, y: State, moved: Moved, p: Values) -> dict[str, Value]:
    examined = p.contacts_coverage * household_contacts(s, y, p)
    return {
        "contacts_examined": examined,
        "contact_therapy_courses": examined * (1 - p.contacts_ill_share),
        **treatment.courses_of_found("contact_diagnosis", moved, p),
    }


def _outputs(y: State, moved: Moved, p: Values) -> dict[str, Value]:
    return {"notifications": y.per_100k(moved("contact_diagnosis"))}


def preventive_course(targets: Targets, service: str) -> Price:
    """The price of preventive therapy, which is the same whoever takes it."""
    return local_price(
        "preventive_course",
        "a course of preventive therapy",
        pace_tb(targets, india=35, south_africa=84, brazil=23),
        targets,
        local=0.5,
        services={service: 1},
    )


def _prices(targets: Targets) -> list[Price]:
    examination = local_price(
        "contact",
        "a household contact examined",
        pace_tb(targets, india=32, south_africa=37, brazil=25),
        targets,
        local=0.75,
        services={"contacts_examined": 1},
    )
    return [examination, preventive_course(targets, "contact_therapy_courses")]


def eligible(model: Model, targets: Targets, until: float, intervention: Intervention) -> float:
    """The household contacts of the latest year's patients."""
    each = float(model.data["pulmonary_share"] * model.data["contacts_per_patient"])
    return last_notified("cases", targets, until) * each


def lever(s: States) -> Lever:
    return Lever(
        "contacts",
        "Contact tracing",
        action="Examine the households of {} of patients and give them preventive therapy",
        coverage=0.9,
        today="contacts_today",
        unreported=functools.partial(is_unreported, "contacts_today"),
        people="household contacts",
        eligible=eligible,
        parameters=_PARAMETERS,
        flows=functools.partial(_flows, s),
        forces=functools.partial(_forces, s),
        outputs=_outputs,
        counts=functools.partial(_counts, s),
        services={
            "contacts_examined": "contacts examined",
            "contact_therapy_courses": "preventive courses for contacts",
        },
        prices=_prices,
    )
