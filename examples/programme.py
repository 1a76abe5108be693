"""A small model with two interventions of its own. Every figure here is a stand-in.

tbjax plan VNM --model examples/programme.py:model --out out/own
"""

import tbjax
from tbjax import Burden, Compartment, Flow, Lever, Parameter, Price, logit_normal, lognormal

S, R = Compartment("susceptible", infected=False), Compartment("recovered")
E, L, I = Compartment("recent"), Compartment("remote"), Compartment("ill")
PARAMETERS = [
    Parameter("transmission_rate", 8.0, lognormal(3, 25)),
    Parameter("early_rate", 0.1, lognormal(0.06, 0.16), meaning="Falling ill soon after infection"),
    Parameter("late_rate", 0.001, lognormal(0.0005, 0.002), meaning="Falling ill long after it"),
    Parameter("detection_rate", 0.8, lognormal(0.3, 2), meaning="Diagnosis and cure"),
    Parameter("tb_death_rate", 0.1, lognormal(0.04, 0.25), meaning="Death from untreated TB"),
    Parameter("death_rate", 0.015)]

def forces(y, p):
    return {"infection": p.transmission_rate * y.sum(I) / y.total, "births": y.deaths}

def flows(p):
    return [Flow("birth", None, S, force="births"),
            Flow("infection", S, E, force="infection"),
            *(Flow("infection", X, E, 0.3, force="infection") for X in (L, R)),
            Flow("stabilisation", E, L, 1.0), Flow("clearance", L, S, 0.03),
            Flow("onset", E, I, p.early_rate), Flow("onset", L, I, p.late_rate),
            Flow("treatment", I, R, p.detection_rate), Flow("self_cure", I, L, 0.15),
            Flow("tb_death", I, None, p.tb_death_rate),
            *(Flow("death", X, None, p.death_rate) for X in (S, E, L, I, R))]

def outputs(y, moved, p):
    return {"incidence": y.per_100k(moved("onset")), "mortality": y.per_100k(moved("tb_death"))}

# One lever acts on a parameter of the model...
outreach = Lever(
    "outreach", "Community outreach", action="Visit {} of people a year at home", coverage=0.3,
    parameters=[Parameter("outreach_gain", 0.6, lognormal(0.3, 1.2),
                          meaning="The rise in diagnosis among people who are visited")],
    factors={"detection_rate": lambda p: 1 + p.outreach_gain * p.outreach_added},
    counts=lambda y, moved, p: {"visits": p.outreach_coverage * y.total},
    services={"visits": "home visits"},
    prices=[Price("visits", "a home visit", 1.5)])

# ... and the other adds a flow. It treats all who test positive, however old their infection.
therapy = Lever(
    "mass_therapy", "Mass preventive therapy", coverage=0.05,
    action="Test {} of people a year for infection, and treat those who have it",
    parameters=[Parameter("therapy_efficacy", 0.6, logit_normal(0.4, 0.8), bounds=(0, 1),
                          meaning="The infections that a preventive course clears")],
    flows=lambda p: [Flow("therapy", X, R, p.therapy_efficacy * p.mass_therapy_added)
                     for X in (E, L)],
    counts=lambda y, moved, p: {"skin_tests": p.mass_therapy_coverage * y.total,
                                "preventive_courses": p.mass_therapy_coverage * y.sum(E, L, R)},
    services={"skin_tests": "tests for infection", "preventive_courses": "preventive courses"},
    prices=[Price("skin_tests", "a test for infection", 5),
            Price("preventive_courses", "a course of preventive therapy", 30)])

def counts(y, moved, p):
    return {"episodes": moved("onset"), "tb_deaths": moved("tb_death"), "people_ill": y.sum(I),
            "courses": moved("treatment")}

programme = tbjax.Programme(
    levers=[outreach, therapy], counts=counts,
    services={"courses": "courses of treatment"},
    prices=[Price("courses", "a course of treatment", 200)],
    burdens=[Burden("episodes", "episodes", ages=(15, 100)), Burden("people_ill", "illness"),
             Burden("tb_deaths", "deaths", ages=(35, 100))])

model = tbjax.Model(name="small_programme", compartments=[S, E, L, I, R], parameters=PARAMETERS,
                    forces=forces, flows=flows, outputs=outputs, programme=programme,
                    baseline="hold",  # Compare with today's programme, not with past trends.
                    start=lambda p: {S: 0.6, E: 0.02, L: 0.3, I: 0.004, R: 0.076}, equilibrium=True)
