"""What a programme can add to the care of today, and what that takes.

Each intervention has a coverage, which is 0 by default. Today's coverage is part of the fitted
past, so only what lies above it has an effect, and a lower figure changes nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from tbjax import Flow, Model, Named
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import Moved, State
from tbjax.models._national import care
from tbjax.models._national.care import Care, Improvement
from tbjax.models._national.population import this_year
from tbjax.models._national.states import ADULTS, AGE, HIV, IS_ADULT, SPUTUM, VACCINE, States

# The kinds of which a country has some already. `Model.data` holds how much.
ESTABLISHED = ("contacts", "hiv_prevention", "molecular_testing", "short_regimen")
SERVICES = (
    *("people_screened", "xrays", "screening_tests", "screening_true_positives"),
    *("screening_false_positives", "routine_molecular_tests", "contacts_examined"),
    *("contact_therapy_courses", "hiv_therapy_courses", "contacts_given_food"),
    *("people_vaccinated", "first_line_starts", "long_regimen_starts", "short_regimen_starts"),
)
_MOST_VACCINATED = 0.99  # A campaign's rate is infinite at full coverage.
_NOBODY = 1e-9  # Keeps a share finite where there is nobody to take it of.
# A year. An infection is recent for about a year, so at most about half of them are then found in
# patients' households. It is a stand-in.
_MOST_CONTACT_RATE = 1.0
_UNDERWEIGHT_IN_TRIAL = 0.16  # Adults in India in 2019, when RATIONS began (WHO).
_UNDERWEIGHT_RISK_RATIO = 1.95  # WHO's Global Tuberculosis Report 2024, quoted second-hand.


def present_coverage(model: Model) -> dict[str, float]:
    """Today's coverage of each kind of intervention that the country has already."""
    return {kind: float(model.data[f"{kind}_today"]) for kind in ESTABLISHED}


def _added(p: Values, kind: str) -> Value:
    return jnp.maximum(p[f"{kind}_coverage"] - p.data[f"{kind}_today"], 0.0)


def improvement(s: States, p: Values) -> Improvement:
    """Molecular tests, the short regimen and disruption, which all work through routine care."""
    if not s.options.interventions:
        return Improvement()
    # Clinicians treat some of those whom a test misses, which narrows the gap between tests.
    by_smear = 1 - (1 - p.smear_sensitivity) * (1 - p.clinical_diagnosis_share)
    by_rapid_test = 1 - (1 - p.rapid_test_sensitivity) * (1 - p.clinical_diagnosis_share)
    gain = jnp.maximum(by_rapid_test - by_smear, 0.0) * p.data["pulmonary_share"]
    tested, more_tested = p.data["molecular_testing_today"], _added(p, "molecular_testing")
    sensitivity_ratio = 1 + more_tested * gain / (by_smear + tested * gain)

    success = 1 - this_year(p, "second_line").sum()
    setbacks_if_short = 1 / (1 + success * (jnp.maximum(p.short_regimen_odds_ratio, 1.0) - 1))
    return Improvement(
        access=sensitivity_ratio * (1 - p.disruption_coverage),
        newly_tested=more_tested / (1 - tested + _NOBODY),
        second_line_setbacks=1 - _added(p, "short_regimen") * (1 - setbacks_if_short),
    )


def prevention(s: States, p: Values) -> Value:
    """The factor on progression from the vaccine, and from therapy for people on ART."""
    if not s.options.interventions:
        return 1.0
    prevented = _added(p, "hiv_prevention") * p.hiv_therapy_efficacy
    if s.options.hiv:
        factor = HIV.of(1.0, 1.0, 1 - prevented)
    else:  # People on ART are not followed, so their part of all adults' risk is cut.
        factor = 1 - prevented * p.data["art_share_of_incidence"] * IS_ADULT
    return factor * VACCINE.of(1.0, 1 - p.vaccine_efficacy) if s.options.vaccine else factor


class Screening(NamedTuple):
    """For one adult in a year: the chance of being screened, tested, and put on treatment."""

    screened: Value
    tested_without_tb: Value
    tested_asymptomatic: Value
    tested_symptomatic: Value
    treated_without_tb: Value
    treated_asymptomatic: Value
    treated_symptomatic: Value


def screening(p: Values) -> Screening:
    """Three algorithms: an X-ray or a question about symptoms and then Xpert, or Xpert for all."""
    xray, symptoms, xpert = p.screening_coverage, p.symptom_screening, p.xpert_screening
    referred = xray * p.xray_positive_without_tb + symptoms * p.symptoms_without_tb
    asymptomatic = xray * p.xray_positive_asymptomatic + xpert
    symptomatic = xray * p.xray_positive_symptomatic + symptoms * p.symptoms_reported + xpert
    wrong = referred * p.xpert_positive_referred + xpert * p.xpert_positive_without_tb
    start = 1 - p.loss_before_treatment
    found = start * SPUTUM.of(1.0, 0.0)  # Xpert misses some, even of the disease that is in sputum.
    return Screening(
        screened=xray + symptoms + xpert,
        tested_without_tb=referred + xpert,
        tested_asymptomatic=asymptomatic,
        tested_symptomatic=symptomatic,
        treated_without_tb=start * wrong,
        treated_asymptomatic=found * asymptomatic * p.xpert_positive_asymptomatic,
        treated_symptomatic=found * symptomatic * p.xpert_positive_symptomatic,
    )


def _household_contacts(s: States, y: State, p: Values, routine: Care) -> Value:
    """Those who live with the year's notified patients with TB of the lungs."""
    screen = screening(p)
    notified = care.reported_share(p) * y.sum({s.symptomatic: routine.diagnosis})
    found = {s.asymptomatic: screen.treated_asymptomatic, s.symptomatic: screen.treated_symptomatic}
    patients = p.data["pulmonary_share"] * notified + y.sum(found, age=ADULTS)
    return patients * p.data["contacts_per_patient"]


def _food_efficacy(p: Values) -> Value:
    """The trial's efficacy, scaled down where less of TB is due to undernutrition than in India."""

    def attributable(underweight: Value) -> Value:
        excess = underweight * (_UNDERWEIGHT_RISK_RATIO - 1)
        return excess / (1 + excess)

    relevance = attributable(p.data["underweight_share"]) / attributable(_UNDERWEIGHT_IN_TRIAL)
    return p.nutrition_efficacy * jnp.minimum(relevance, 1.0)


def forces(s: States, y: State, p: Values, routine: Care) -> Mapping[str, Value]:
    """The yearly chance that a person is the household contact of a new patient.

    It is far higher for those who are ill or recently infected, by as much as gives the yields
    that studies of contacts have found. Where TB hardly spreads, there are too few such people
    for those yields, so their chance bends towards a limit.
    """
    if not s.options.interventions:
        return {}
    contacts = _household_contacts(s, y, p, routine)

    def among(people: Value, share: Value) -> Value:
        expected = contacts * share
        return expected / (people**2 + (expected / _MOST_CONTACT_RATE) ** 2 + _NOBODY**2) ** 0.5

    return {
        "contact": contacts / y.total,
        "contact_if_recent": among(y.sum(s.recent), p.contacts_recent_share),
        "contact_if_ill": among(y.sum(*s.ill), p.contacts_ill_share),
    }


def _case_finding(
    s: States,
    p: Values,
    routine: Care,
    name: str,
    rates: tuple[Value, Value],
    force: str | None = None,
) -> list[Flow]:
    """Treatment for those found without and with symptoms, whose test also shows resistance.

    A cohort's deaths are those of patients who came with symptoms. So nobody dies of TB that was
    found without them: they are cured as often as the cohort, and otherwise stay as they were.
    """
    without_symptoms, with_symptoms = rates
    second_line = care.second_line_start(p)
    cured = {
        "susceptible": routine.first_line.well,
        "resistant": second_line * routine.second_line.well
        + (1 - second_line) * routine.first_line_if_resistant.well,
    }
    moves = care.starts(s, name, with_symptoms, second_line, force)
    for strain, share in cured.items():
        source, rate = s.asymptomatic.at(strain=strain), without_symptoms
        moves += [
            Flow(name, source, s.recovering.at(strain=strain), rate * share, force),
            Flow(name, source, source, rate * (1 - share), force),
        ]
    return moves


def _households(s: States, p: Values, routine: Care) -> list[Flow]:
    """Contacts are examined, and the rest given therapy. Food keeps a recent infection in check."""
    visited = _added(p, "contacts")
    found = visited * (1 - p.loss_before_treatment)
    cleared = visited * p.therapy_completion * p.therapy_efficacy
    contained = p.nutrition_coverage * _food_efficacy(p)
    susceptible, resistant = {"strain": "susceptible"}, {"strain": "resistant"}
    recent, remote = s.recent.at(**susceptible), s.remote.at(**susceptible)
    return [
        *_case_finding(s, p, routine, "contact_diagnosis", (found, found), "contact_if_ill"),
        # Preventive therapy is taken to do nothing against a resistant strain.
        Flow("preventive_therapy", recent, s.cleared, cleared, "contact_if_recent"),
        Flow("preventive_therapy", remote, s.cleared, cleared, "contact"),
        Flow("nutrition", recent, remote, contained * (1 - cleared), "contact_if_recent"),
        Flow(
            "nutrition",
            s.recent.at(**resistant),
            s.remote.at(**resistant),
            contained,
            "contact_if_recent",
        ),
    ]


def _vaccination(s: States, p: Values) -> list[Flow]:
    """A campaign among adults follows each rise in coverage, and then those who turn 15 get it.

    The vaccine's trial had only people who were infected. It may take in fewer of the others.
    """
    ageing = Named(this_year(p, "ageing"), AGE)
    moves = []
    for state in s.well:
        name = "vaccination" if state.infected else "vaccination_of_uninfected"
        take = 1.0 if state.infected else p.vaccine_take_if_uninfected
        coverage = take * jnp.minimum(p.vaccine_coverage, _MOST_VACCINATED)
        last_year = take * jnp.minimum(p.earlier(1.0).vaccine_coverage, _MOST_VACCINATED)
        campaign = jnp.maximum(jnp.log((1 - last_year) / (1 - coverage)), 0.0)
        at_fifteen = AGE.of(0, coverage, 0, 0, 0)
        unprotected, protected = (state.at(vaccine=label) for label in VACCINE.labels)
        moves += [
            Flow(name, unprotected, protected, campaign * IS_ADULT),
            Flow(name, unprotected, protected.at(age=AGE.next), ageing * at_fifteen),
            Flow("ageing", unprotected, unprotected.at(age=AGE.next), ageing * (1 - at_fifteen)),
            Flow("ageing", protected, protected.at(age=AGE.next), ageing),
            Flow("waning", protected, unprotected, 1 / p.vaccine_duration),
        ]
    return moves


def flows(s: States, p: Values, routine: Care) -> list[Flow]:
    if not s.options.interventions:
        return []
    screen = screening(p)
    found = (screen.treated_asymptomatic * IS_ADULT, screen.treated_symptomatic * IS_ADULT)
    return [
        *_case_finding(s, p, routine, "screening", found),
        *_households(s, p, routine),
        *(_vaccination(s, p) if s.options.vaccine else []),
    ]


def _adults_without_tb(s: States, y: State) -> Value:
    return y.sum(*s.well, s.recovering, age=ADULTS)


def patients_found(s: States, y: State, moved: Moved, p: Values) -> Value:
    """Those whom screening and contact tracing put on treatment in a year, rightly or not."""
    if not s.options.interventions:
        return 0.0
    wrongly = screening(p).treated_without_tb * _adults_without_tb(s, y)
    return moved("screening", "contact_diagnosis") + wrongly


def _vaccinated(moved: Moved, p: Values) -> Value:
    return moved("vaccination") + moved("vaccination_of_uninfected") / p.vaccine_take_if_uninfected


def services(s: States, y: State, moved: Moved, p: Values, routine: Care) -> dict[str, Value]:
    """What the programme delivers in a year, in people, with what it delivers today."""
    screen, healthy = screening(p), _adults_without_tb(s, y)
    adults = healthy + y.sum(*s.ill, age=ADULTS)
    ill = {s.asymptomatic: screen.tested_asymptomatic, s.symptomatic: screen.tested_symptomatic}

    def covered(kind: str) -> Value:
        return p.data[f"{kind}_today"] + _added(p, kind)

    # Patients without TB are treated too, and their households visited, to no effect.
    with_false = care.notified_ratio(p) / care.reported_share(p)
    contacts = with_false * _household_contacts(s, y, p, routine)
    diagnosed = moved("diagnosis")
    on_art = y.sum(hiv="on_art") if s.options.hiv else p.data["art_share_of_people"] * y.total

    to_second_line = {"compartment": "second_line"}
    silent_resistant = {"compartment": "asymptomatic", "strain": "resistant"}
    actively = ("screening", "contact_diagnosis")
    second_line = moved("diagnosis", *actively, destination=to_second_line)
    second_line += care.second_line_start(p) * moved(*actively, source=silent_resistant)
    false_routine = (with_false - 1) * care.reported_share(p) * diagnosed
    all_starts = diagnosed + false_routine + patients_found(s, y, moved, p)
    return {
        "people_screened": screen.screened * adults,
        "xrays": p.screening_coverage * adults,
        "screening_tests": screen.tested_without_tb * healthy + y.sum(ill, age=ADULTS),
        "screening_true_positives": moved("screening"),
        "screening_false_positives": screen.treated_without_tb * healthy,
        "routine_molecular_tests": covered("molecular_testing") * p.tested_per_patient * diagnosed,
        "contacts_examined": covered("contacts") * contacts,
        "contact_therapy_courses": covered("contacts") * contacts * (1 - p.contacts_ill_share),
        "hiv_therapy_courses": covered("hiv_prevention") * on_art / p.hiv_therapy_duration,
        "contacts_given_food": p.nutrition_coverage * contacts,
        "people_vaccinated": _vaccinated(moved, p) if s.options.vaccine else 0.0,
        "first_line_starts": all_starts - second_line,
        "long_regimen_starts": (1 - covered("short_regimen")) * second_line,
        "short_regimen_starts": covered("short_regimen") * second_line,
    }
