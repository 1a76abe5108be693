import tbjax
from tbjax import Compartment, Flow, Parameter, logit_normal, lognormal

S, L, I = Compartment("S", infected=False), Compartment("L"), Compartment("I")
PARAMETERS = [  # Stand-in values, for illustration.
    Parameter("transmission_rate", 12.0, lognormal(4, 40), unit="per year"),
    Parameter("rapid", 0.1, logit_normal(0.05, 0.2), bounds=(0, 1)),
    Parameter("reactivation_rate", 0.002, lognormal(0.001, 0.004)),
    Parameter("detection_rate", 0.8, lognormal(0.3, 2)),
    Parameter("tb_death_rate", 0.15), Parameter("death_rate", 0.015)]

def forces(y, p):
    return {"infection": p.transmission_rate * y.sum(I) / y.total, "births": y.deaths}

def flows(p):
    return [Flow("birth", None, S, force="births"),
            Flow("onset", S, I, p.rapid, force="infection"),
            Flow("infection", S, L, 1 - p.rapid, force="infection"),
            Flow("onset", L, I, p.reactivation_rate),
            Flow("cure", I, L, p.detection_rate),
            Flow("tb_death", I, None, p.tb_death_rate),
            *(Flow("death", X, None, p.death_rate) for X in (S, L, I))]

def outputs(y, moved, p):
    return {"incidence": y.per_100k(moved("onset")), "mortality": y.per_100k(moved("tb_death"))}

model = tbjax.Model(name="simple_tb", compartments=[S, L, I], parameters=PARAMETERS,
                    forces=forces, flows=flows, outputs=outputs,
                    start=lambda p: {S: 0.5, L: 0.49, I: 0.01}, equilibrium=True)
