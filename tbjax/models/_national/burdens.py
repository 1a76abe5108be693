"""What DALYs are made from: people who fall ill or die in a year, and years lived ill."""

import math

from tbjax import Burden
from tbjax.core.definition.axes import Value
from tbjax.core.definition.views import Moved, State
from tbjax.models._national.disease import FALLING_ILL
from tbjax.models._national.states import AGE, WITH_HIV, States

_AGES = dict(zip(AGE.labels, [(0, 5), (5, 15), (15, 35), (35, 65), (65, math.inf)], strict=True))
# The Global Burden of Disease study's weights, quoted second-hand.
_ILL, _ILL_WITH_HIV = 0.333, 0.41
# These two are stand-ins. Patients recover steadily, from the full weight to none.
_ON_TREATMENT = _ILL / 2
_HIV_DEATH_RATE = 0.02  # A year, on top of the life table's.


def burdens(s: States) -> list[Burden]:
    found = [
        Burden("symptomatic_prevalence", "illness", weight=_ILL),
        Burden("on_treatment", "illness", weight=_ON_TREATMENT, words="a year on treatment"),
    ]
    for output, measure in (("incidence", "episodes"), ("mortality", "deaths")):
        for band, ages in _AGES.items():
            everybody = Burden(f"{output}_age_{band}", measure, ages=ages)
            found.append(everybody)
            if s.options.hiv:
                with_hiv = Burden(
                    f"{output}_hiv_age_{band}",
                    measure,
                    ages=ages,
                    death_rate=_HIV_DEATH_RATE,
                    part_of=everybody.name,
                )
                found.append(with_hiv)
    if s.options.hiv:
        ill_with_hiv = Burden(
            "symptomatic_prevalence_hiv",
            "illness",
            weight=_ILL_WITH_HIV,
            words="a year with TB and HIV",
            part_of="symptomatic_prevalence",
        )
        found.append(ill_with_hiv)
    return found


def counts(s: States, y: State, moved: Moved) -> dict[str, Value]:
    people = {
        "incidence_age": moved(*FALLING_ILL, by=AGE),
        "mortality_age": moved("tb_death", by=AGE),
        "symptomatic_prevalence": y.sum(s.symptomatic),
        "on_treatment": y.sum(*s.treated),
    }
    if s.options.hiv:
        with_hiv = moved.only(hiv=WITH_HIV)
        people |= {
            "incidence_hiv_age": with_hiv(*FALLING_ILL, by=AGE),
            "mortality_hiv_age": with_hiv("tb_death", by=AGE),
            "symptomatic_prevalence_hiv": y.sum(s.symptomatic, hiv=WITH_HIV),
        }
    return people
