"""Courses of treatment, for patients in routine care and for those whom an intervention finds."""

from tbjax import Flow, Price, Targets
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import Moved
from tbjax.evidence.prices import Drugs, local_price, pace_tb
from tbjax.models._national import care
from tbjax.models._national.states import States
from tbjax.models._national.weighing import weighed

SERVICES = {
    "first_line_starts": "first-line courses",
    "long_regimen_starts": "long courses for resistant TB",
}
SECOND_LINE_DRUGS = Drugs("second_line_drugs", least=200, most=50_000)
_TO_SECOND_LINE = {"compartment": "second_line"}


def prices(targets: Targets) -> list[Price]:
    first_line = local_price(
        "first_line",
        "a course of first-line treatment",
        pace_tb(targets, india=142, south_africa=227, brazil=125),
        targets,
        local=0.75,
        services={"first_line_starts": 1},
        drugs=Drugs("first_line_drugs", least=10, most=2000),
    )
    long_regimen = local_price(
        "long_regimen",
        "a long course for resistant TB",
        pace_tb(targets, india=451, south_africa=543, brazil=3500),
        targets,
        local=0.5,
        services={"long_regimen_starts": 1},
        drugs=SECOND_LINE_DRUGS,
    )
    return [first_line, long_regimen]


def _courses(patients: Value, second_line: Value, p: Values) -> dict[str, Value]:
    """The courses that some `patients` take, of whom so many get `second_line` drugs."""
    return {
        "first_line_starts": patients - second_line,
        "long_regimen_starts": (1 - p.short_regimen_coverage) * second_line,
        "short_regimen_starts": p.short_regimen_coverage * second_line,
    }


def routine_courses(moved: Moved, p: Values) -> dict[str, Value]:
    """Those of routine care, where patients without TB are treated too."""
    diagnosed = moved("diagnosis")
    without_tb = weighed(care.notified_ratio(p) - care.reported_share(p), moved, "diagnosis")
    return _courses(diagnosed + without_tb, moved("diagnosis", destination=_TO_SECOND_LINE), p)


def case_finding(
    s: States,
    p: Values,
    name: str,
    without_symptoms: Value,
    with_symptoms: Value,
    force: str | None = None,
) -> list[Flow]:
    """Treatment for those who are found at these rates, whose test also shows resistance.

    A cohort's deaths are those of patients who came with symptoms. So nobody dies of TB that was
    found without them: they are cured as often as the cohort, and otherwise stay as they were.
    """
    routine, second_line = care.routine(s, p), care.second_line_start(p)
    on_right_drugs = second_line * routine.second_line.well
    on_wrong_drugs = (1 - second_line) * routine.first_line_if_resistant.well
    cured = {"susceptible": routine.first_line.well, "resistant": on_right_drugs + on_wrong_drugs}
    moves = care.starts(s, name, with_symptoms, second_line, force)
    for strain, share in cured.items():
        source, recovering = s.asymptomatic.at(strain=strain), s.recovering.at(strain=strain)
        moves += [
            Flow(name, source, recovering, without_symptoms * share, force),
            # This moves nobody. It is there so that their courses are counted.
            Flow(name, source, source, without_symptoms * (1 - share), force),
        ]
    return moves


def courses_of_found(
    name: str, moved: Moved, p: Values, without_tb: Value = 0.0
) -> dict[str, Value]:
    """The courses of those on the flows of `case_finding`, and of any treated `without_tb`."""
    silent_resistant = moved(name, source={"compartment": "asymptomatic", "strain": "resistant"})
    second_line = moved(name, destination=_TO_SECOND_LINE)
    second_line += care.second_line_start(p) * silent_resistant
    return _courses(moved(name) + without_tb, second_line, p)
