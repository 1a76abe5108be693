"""`Intervention`: what a programme buys, in its own units, and the same in words."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple, cast

from tbjax._errors import InputError, require_known
from tbjax.core.definition.model import LAST_YEAR
from tbjax.core.definition.schedules import Scenario, Schedule


class Kind(NamedTuple):
    """One kind of intervention, for a reader who is not a modeller."""

    title: str
    action: str  # A sentence's opening, in which {} stands for the coverage.
    people: str  # What `people` counts.
    coverage: float  # The coverage of the scenario that is named after the kind.


KINDS = {
    "screening": Kind("Screening of adults", "Screen {} of adults a year", "adults", 0.2),
    "contacts": Kind(
        "Contact tracing",
        "Examine the households of {} of patients and give them preventive therapy",
        "household contacts",
        0.9,
    ),
    "hiv_prevention": Kind(
        "Preventive therapy in HIV care",
        "Protect {} of people on HIV treatment with preventive therapy",
        "courses for people on HIV treatment",
        0.9,
    ),
    "molecular_testing": Kind(
        "Rapid molecular tests",
        "Give a rapid molecular test to {} of people who are investigated for TB",
        "people investigated",
        0.9,
    ),
    "short_regimen": Kind(
        "Short regimen for resistant TB",
        "Treat {} of patients on second-line drugs with the six-month regimen, BPaLM",
        "patients on second-line drugs",
        0.9,
    ),
    "nutrition": Kind(
        "Food for households",
        "Give food to the households of {} of patients",
        "household contacts",
        0.8,
    ),
    "vaccine": Kind(
        "A new vaccine",
        "Vaccinate {} of adults, and then of those who turn 15",
        "adults",
        0.7,
    ),
    "disruption": Kind("A cut in services", "Lose {} of diagnosis and treatment", "patients", 0.2),
}


class Algorithm(NamedTuple):
    parameter: str
    words: str


ALGORITHMS = {
    "xray": Algorithm("screening_coverage", "by X-ray and then Xpert"),
    "symptoms": Algorithm("symptom_screening", "for symptoms and then by Xpert"),
    "xpert": Algorithm("xpert_screening", "by Xpert for all"),
}
_FIRST_YEAR = 1900  # An earlier year is a slip, such as 27 for 2027.


@dataclasses.dataclass(frozen=True)
class Intervention:
    """Something that a programme does, for a `Scenario` of the model `national`.

    It starts from the country's present coverage, and never lowers it. Where two interventions of
    one kind overlap, the higher coverage holds.

    Args:
        kind: "screening", "contacts", "hiv_prevention", "molecular_testing", "short_regimen",
            "nutrition", "vaccine", or "disruption" for services that are lost.
        start: The year in which it begins. 2027 is the first day of 2027.
        end: The year from which its coverage is full. Without it, that is so from the start.
        stop: The year from which coverage is today's again. Without it, it goes on.
        coverage: The share that is reached, from 0 to 1, with those who are reached today.
        people: The people who are reached in a year. Give this or `coverage`.
        algorithm: For screening: "xray" and then Xpert, which is the default; "symptoms" and
            then Xpert; or "xpert" for all.

    Examples:
        >>> import tbjax
        >>> screen = tbjax.Intervention("screening", 2027, 2029, people=5_000_000)
        >>> trace = tbjax.Intervention("contacts", 2027, coverage=0.9)
        >>> len(tbjax.Scenario("Screen and prevent", [screen, trace]).changes)
        2
    """

    kind: str
    start: float
    end: float | None = None
    _: dataclasses.KW_ONLY
    stop: float | None = None
    coverage: float | None = None
    people: float | None = None
    algorithm: str | None = None

    def __post_init__(self) -> None:
        require_known(self.kind, KINDS, "kind")
        for name in ("start", "end", "stop", "coverage", "people"):
            value = getattr(self, name)
            if not (_is_number(value) or (value is None and name != "start")):
                raise InputError(f"`{name}` must be a number, not {str(value)[:40]!r}.")
        self._check_years()
        self._check_size()
        if self.algorithm is not None:
            if self.kind != "screening":
                raise InputError(f"`algorithm` is for screening, not {self.kind}. Remove it.")
            require_known(self.algorithm, ALGORITHMS, "algorithm")

    def _check_years(self) -> None:
        for name in ("start", "end", "stop"):
            year = getattr(self, name)
            if year is not None and not _FIRST_YEAR <= year <= LAST_YEAR:
                raise InputError(f"`{name}` is {year:g}. Give a calendar year, such as 2027.")
        if self.full_from < self.start:
            raise InputError(
                f"`end` is {self.end:g}, before the start in {self.start:g}. Make it "
                f"{self.start:g} or later."
            )
        if self.stop is not None and (self.stop <= self.start or self.stop < self.full_from):
            raise InputError(
                f"`stop` is {self.stop:g}. It must come after `start`, and not before `end`, which "
                "is when coverage becomes full."
            )

    def _check_size(self) -> None:
        if (self.coverage is None) == (self.people is None):
            raise InputError("Give one of `coverage`, a share, and `people`, a number a year.")
        if self.coverage is not None and not 0 <= self.coverage <= 1:
            raise InputError(
                f"`coverage` is {self.coverage:g}. It is a share from 0 to 1: for 20%, write 0.2."
            )
        if self.people is None:
            return
        if self.kind == "disruption":
            raise InputError("A disruption takes `coverage`, the share of diagnosis that is lost.")
        if self.people < 0 or 0 < self.people < 1:
            raise InputError(
                f"`people` is {self.people:g}. It is a number of people a year; a share is "
                "`coverage`."
            )

    @property
    def full_from(self) -> float:
        """The year from which coverage is full."""
        return self.start if self.end is None else self.end

    @property
    def parameter(self) -> str:
        """The model's parameter that holds this coverage."""
        if self.algorithm is not None:
            return ALGORITHMS[self.algorithm].parameter
        return f"{self.kind}_coverage"


def _is_number(value: object) -> bool:
    """Whether it is finite, and small enough to be a float."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return number and abs(cast(float, value)) < 1e300


def scenario_of(
    name: str, entries: Sequence[Schedule | Intervention], description: str = "", file: str = ""
) -> Scenario:
    """A scenario that may have interventions, of which the class itself knows nothing."""
    return Scenario(name, cast(Sequence[Schedule], entries), description, file=file)


def percent(share: float) -> str:
    """A share in per cent, with a decimal only where it is small or nearly whole."""
    if 0 < share < 0.095:
        return f"{100 * share:.2g}%"
    return f"{math.floor(1000 * share) / 10:g}%" if 0.995 <= share < 1 else f"{share:.0%}"


def in_words(intervention: Intervention, coverage: float, today: float) -> str:
    """An intervention as a sentence without its full stop, given the share that it reaches."""
    kind = KINDS[intervention.kind]
    words = kind.action.format(percent(coverage))
    if intervention.kind == "screening":
        words += f", {ALGORITHMS[intervention.algorithm or 'xray'].words}"
    asides = [f"{percent(today)} today"] if today else []
    if intervention.people is not None:
        asides.insert(0, f"{intervention.people:,.0f} people a year")
    if asides:
        words += f" ({'; '.join(asides)})"
    words += f", from {intervention.start:g}"
    if intervention.full_from > intervention.start:
        words += f" and in full from {intervention.end:g}"
    if intervention.stop is not None:
        words += f", until {intervention.stop:g} begins"
    return words
