"""A TB model by age and HIV, of any size: `peers/summer_model.py` is the same in summer2."""

import itertools
from typing import Any

import tbjax
from tbjax import Axis, Compartment, Flow, Parameter, lognormal

S, E, L, I, R = COMPARTMENTS = [Compartment(name) for name in "SELIR"]
PARAMETERS = [
    Parameter("transmission_rate", 12, lognormal(8, 18)),
    Parameter("progression_rate", 0.2, lognormal(0.12, 0.3)),
    Parameter("reactivation_rate", 0.001, lognormal(0.0005, 0.002)),
    Parameter("detection_rate", 1.0, lognormal(0.5, 2)),
    Parameter("hiv_rate", 0.002, lognormal(0.0005, 0.008)),
]


def _flows(p: Any) -> list[Flow]:
    return [
        Flow("birth", None, S, force="births"),
        *(Flow("infection", X, E, risk, "infection") for X, risk in [(S, 1), (L, 0.3), (R, 0.6)]),
        Flow("containment", E, L, 1.5),
        Flow("onset", E, I, p.progression_rate),
        Flow("onset", L, I, p.reactivation_rate),
        Flow("cure", I, R, 0.2 + p.detection_rate * p.ramp(1970, 2010)),
        Flow("tb_death", I, None, 0.2),
        *(Flow("death", X, None, 0.015) for X in COMPARTMENTS),
    ]


def build(ages: int = 5) -> tbjax.Model:
    """With 15 states for each age group."""
    core = tbjax.Model(
        name="stratified",
        compartments=COMPARTMENTS,
        parameters=PARAMETERS,
        flows=_flows,
        forces=lambda y, p: {
            "infection": p.transmission_rate * y.sum(I) / y.total,
            "births": y.deaths,
        },
        outputs=lambda y, moved, p: {"incidence": y.per_100k(moved("onset"))},
        start=lambda p: {S: 0.6, L: 0.395, I: 0.005},
        step=0.5,
    )
    age = Axis("age", [str(group) for group in range(ages)])
    by_age = tbjax.stratify(
        core,
        age,
        differ={"progression_rate": [0.5 + group / ages for group in range(ages)]},
        moves=lambda p: dict.fromkeys(itertools.pairwise(age.labels), 1 / 15),
        start=[1 / ages] * ages,
    ).replace(outputs=core.outputs)
    return tbjax.stratify(
        by_age,
        Axis("hiv", ["negative", "untreated", "treated"]),
        differ={"progression_rate": [1, 5, 2], "reactivation_rate": [1, 30, 8]},
        moves=lambda p: {
            ("negative", "untreated"): p.hiv_rate * p.ramp(1980, 1995),
            ("untreated", "treated"): 0.3 * p.ramp(2003, 2015),
        },
    ).replace(outputs=core.outputs)
