"""A country's programme as it stands, which turns interventions into schedules of the model."""

import dataclasses
import math
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from tbjax._errors import InputError
from tbjax.core.definition.axes import Numbers
from tbjax.core.definition.model import Model
from tbjax.core.definition.schedules import Change, Entry, Scenario
from tbjax.core.definition.values import Values
from tbjax.models._national import national
from tbjax.models._national.inputs import Country
from tbjax.models._national.interventions import present_coverage
from tbjax.models._national.population import FIRST_YEAR, this_year
from tbjax.models._national.states import CHILDREN
from tbjax.projection.interventions import ALGORITHMS, KINDS, Intervention, percent
from tbjax.tables.targets import Targets

MODEL = "national"  # The model that has interventions.
# WHO reports a year's figures late in the next, and a plan made from them starts a year later.
_YEARS_TO_PLAN = 3
_YEARS_TO_SCALE_UP = 2
_YEARS_TO_VACCINE = 2  # A stand-in for the wait until one is licensed.
_NEVER = 1e4  # The year in which an intervention stops if it is not told to.
_ROUNDING = 1e-9
# At no strength, a rollout sits on the kink at today's coverage. Its slope is taken just above.
JUST_ABOVE = 1e-9
_SCREENING = [algorithm.parameter for algorithm in ALGORITHMS.values()]


class Rollout(Change):
    """An intervention as a schedule: coverage rises from `today`'s to `set`, until `stop`.

    With `people`, the coverage is that many out of each year's adults, and `set` is only its value
    in the first full year.
    """

    stop: Entry = eqx.field(default=_NEVER, kw_only=True)
    today: Entry = eqx.field(default=0.0, kw_only=True)
    people: Entry = eqx.field(default=None, kw_only=True)

    def apply(self, value: Numbers, p: Values) -> Numbers:  # type: ignore[override]
        full = self.set
        if self.people is not None:
            full = jnp.minimum(self.people / this_year(p, "population")[len(CHILDREN) :].sum(), 1)
        done = p.ramp(self.start, self.end) * (1 - p.ramp(self.stop, self.stop))
        coverage = self.today + self.strength * done * jnp.maximum(full - self.today, 0.0)
        return jnp.where(self.strength > 0, jnp.maximum(value, coverage), value)


def equipped(model: Model, parameters: Iterable[str]) -> Model:
    """The model with any of these parameters that its interventions would add. Else, itself."""
    lacking = set(parameters) - set(model.defaults)
    if model.name != MODEL or not lacking:
        return model
    for option in ("interventions", "vaccine"):
        larger = national(**dict(model.options) | {option: True})
        if lacking <= set(larger.defaults):
            break
    if lacking.isdisjoint(larger.defaults):
        return model
    own = {parameter.name: parameter for parameter in model.parameters}
    kept = [own.get(parameter.name, parameter) for parameter in larger.parameters]
    return larger.replace(data=model.data, parameters=kept)


@dataclasses.dataclass(frozen=True, eq=False)
class Programme:
    """What interventions start from.

    Args:
        model: The model that was fitted, or is to be, with its country's data.
        targets: The country's targets.
        data_end: The time of the last target that the fit sees.
    """

    model: Model
    targets: Targets
    data_end: float

    @property
    def last_year(self) -> int:
        """The latest year with an estimate of incidence. Other series may run a year further."""
        table = self.targets.table
        years = table.loc[
            (table["output"] == "incidence") & (table["year"] <= self.data_end), "year"
        ]
        return math.floor(years.max() if len(years) else self.data_end)

    @property
    def usual_start(self) -> int:
        """The year in which a plan starts by default, and to which its costs are discounted."""
        return max(self.last_year + _YEARS_TO_PLAN, math.ceil(self.data_end))

    def today(self, kind: str) -> float:
        """The present coverage of a kind of intervention."""
        return present_coverage(self.model).get(kind, 0.0)

    def unreported(self) -> list[str]:
        """The kinds of intervention whose present coverage is a stand-in."""
        country = Country(self.targets, self.data_end)
        country.data()
        return [kind for kind in KINDS if f"{kind}_today" in country.missing]

    def usual(self, kind: str) -> Intervention:
        """The intervention of the scenario that is named after its kind."""
        self._require_model(kind)
        start = self.usual_start + (_YEARS_TO_VACCINE if kind == "vaccine" else 0)
        end = None if kind == "disruption" else start + _YEARS_TO_SCALE_UP
        coverage, today = KINDS[kind].coverage, self.today(kind)
        if today:  # Where the usual coverage is all but reached, half of the gap is closed.
            coverage = max(coverage, math.ceil(100 * (1 + today) / 2) / 100)
        return Intervention(kind, start, end, coverage=coverage)

    def _require_model(self, kind: str) -> None:
        if self.model.name != MODEL:
            raise InputError(
                f"The model {self.model.name} has no intervention {kind}. Use `tbjax plan`, or "
                f"calibrate with --model {MODEL}; or move a parameter with a [[change]]."
            )

    def _people(self, year: float, bands: slice = slice(None)) -> float:
        people = np.asarray(self.model.data["population"])[:, bands].sum(axis=1)
        return float(np.interp(year, FIRST_YEAR + 0.5 + np.arange(people.size), people))

    def _notified(self, column: str) -> float:
        table = self.targets.evidence.get("notified")
        known = () if table is None else table[table["year"] <= self.data_end][column].dropna()
        if not len(known):
            raise InputError(
                "The country's number of patients is not known, so `people` cannot be turned into "
                "a share. Give `coverage`."
            )
        return float(np.asarray(known)[-1])

    def eligible(self, intervention: Intervention) -> float:
        """The people whom it could reach in a year: adults when it is in full, or else today's."""
        kind, data = intervention.kind, self.model.data
        defaults = equipped(self.model, ["contacts_coverage"]).defaults
        adults = self._people(intervention.full_from, slice(len(CHILDREN), None))
        if kind == "screening":
            return adults
        if kind == "vaccine":  # Each adult is vaccinated once, in one of the campaign's years.
            return adults / max(intervention.full_from - intervention.start, 1)
        if kind == "hiv_prevention":
            on_art = float(data["art_share_of_people"]) * self._people(self.data_end)
            return on_art / defaults["hiv_therapy_duration"]
        if kind == "short_regimen":
            return self._notified("resistant_started")
        if kind == "molecular_testing":
            return self._notified("cases") * defaults["tested_per_patient"]
        contacts = float(data["pulmonary_share"] * data["contacts_per_patient"])
        return self._notified("cases") * contacts

    def coverage(self, intervention: Intervention) -> float:
        """The share that an intervention reaches in its first full year."""
        self._require_model(intervention.kind)
        if intervention.people is None:
            assert intervention.coverage is not None
            return float(intervention.coverage)
        eligible = self.eligible(intervention)
        if intervention.people > eligible:
            raise InputError(
                f"`people` is {intervention.people:,.0f} a year, but {intervention.kind} could "
                f"reach only about {float(f'{eligible:.3g}'):,.0f} a year "
                f"({KINDS[intervention.kind].people}). Give fewer, or give `coverage`."
            )
        return intervention.people / eligible if intervention.people else 0.0

    def rollout(self, intervention: Intervention) -> Rollout:
        """The schedule of an intervention, which is refused if it cannot be done."""
        coverage, first = self.coverage(intervention), math.ceil(self.data_end)
        if intervention.start < first:
            raise InputError(
                f"It starts in {intervention.start:g}, but the model is fitted to data through "
                f"{first - 1}, which show what was done until then. Start in {first} or later."
            )
        return Rollout(
            intervention.parameter,
            float(intervention.start),
            float(intervention.full_from),
            set=coverage,
            stop=_NEVER if intervention.stop is None else float(intervention.stop),
            today=self.today(intervention.kind),
            people=intervention.people if intervention.kind == "screening" else None,
        )

    def in_part(self, intervention: Intervention, share: float) -> Intervention:
        """The intervention with a share of its rise above today's coverage."""
        if intervention.people is not None and intervention.kind == "screening":
            return dataclasses.replace(intervention, people=round(share * intervention.people))
        today = self.today(intervention.kind)
        coverage = today + share * max(self.coverage(intervention) - today, 0.0)
        return dataclasses.replace(intervention, coverage=min(coverage, 1.0), people=None)


def overscreened(rollouts: Sequence[Rollout]) -> bool:
    """Whether the algorithms of screening add up to more than all adults at some time."""
    screening = [rollout for rollout in rollouts if rollout.parameter in _SCREENING]
    for year in {r.end for r in screening} | {r.stop - _ROUNDING for r in screening}:
        shares = dict.fromkeys(_SCREENING, 0.0)
        for r in screening:
            done = np.interp(year, [r.start - _ROUNDING, r.end], [0, 1]) if year < r.stop else 0
            shares[r.parameter] = max(shares[r.parameter], done * r.set)
        if sum(shares.values()) > 1 + _ROUNDING:
            return True
    return False


def idle_notes(scenarios: Sequence[Scenario]) -> list[str]:
    """A sentence for each intervention that asks for no more than the country has."""
    return [
        f"In {scenario.name}, a coverage of {percent(change.set)} adds nothing, since today's is "
        f"{percent(change.today)} ({change.parameter.removesuffix('_coverage')})."
        for scenario in scenarios
        for change in scenario.changes
        if isinstance(change, Rollout) and 0 < change.today >= change.set
    ]
