"""`stratify`: a larger model from a model and a new axis, without writing its flows again."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from tbjax._errors import InputError, require_known
from tbjax.core.definition.axes import (
    AddsUpStrata,
    Axis,
    Named,
    Numbers,
    Value,
    axes_of,
    pick,
    unseen,
)
from tbjax.core.definition.compartments import Compartment
from tbjax.core.definition.flows import Flow
from tbjax.core.definition.model import Model
from tbjax.core.definition.parameters import Parameter
from tbjax.core.definition.snapshot import frozen
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import Moved, State, contact_axis
from tbjax.core.programme.declaration import Equations, changed

Entry: TypeAlias = float | Callable[[Values], Value]
Shares: TypeAlias = Sequence[float] | Callable[[Values], Sequence[Numbers] | Named]
Moves: TypeAlias = Callable[[Values], Mapping[tuple[str, str], Value]]
Rewire: TypeAlias = Callable[[Flow, Values], Sequence[Flow]]

# Outputs that are also given for each stratum, per 100,000 of the whole population.
_BY_STRATUM = ("incidence", "mortality", "prevalence", "notifications")
_ROUNDING = 1e-9  # How far from 1 a sum of shares may be.


def stratify(
    model: Model,
    axis: Axis,
    *,
    differ: Mapping[str, Sequence[Entry]] | None = None,
    parameters: Sequence[Parameter] = (),
    moves: Moves | None = None,
    start: Sequence[float] | None = None,
    absent: Sequence[str] = (),
    transmitted_by: Sequence[str] = (),
    rewire: Rewire | None = None,
    compartments: Sequence[Compartment] | None = None,
    births: Shares | None = None,
    arrivals: Mapping[str, Shares] | None = None,
    contacts: Numbers | Callable[[Values], Numbers] | None = None,
    mixed: Sequence[str] = ("infection",),
) -> Model:
    """The model with its compartments divided along a new axis.

    Args:
        model: A model with flows.
        axis: The new axis.
        differ: For a parameter's name, one entry for each label: a factor on its value, or a
            function of `p` that returns the value. Inside `y.sum` such a parameter weighs those
            who infect, and as a factor on a force, those who are infected.
        parameters: Further parameters, for the functions given here to use.
        moves: `moves(p)` returns the yearly rate for pairs of labels, such as ageing from
            `("child", "adult")`. People move in every compartment that is divided.
        start: Each stratum's share at the start. By default, everybody is in the first.
        absent: Labels that a starting equilibrium holds empty.
        transmitted_by: Names of forces. They make the axis one of strains: each strain has its
            own copy of the force, and its flows give people that strain.
        rewire: `rewire(flow, p)` returns the flows that replace each flow, for whatever else
            is special.
        compartments: The compartments to divide. By default, all.
        births: Each stratum's share of those who enter the model, or a function of `p` that
            returns the shares. By default they follow `start` if nobody changes stratum, as with
            sex, and otherwise all enter the first, as with age.
        arrivals: The same for single flows, by name, whose source is `None` or is not divided.
            Flows from a compartment that is not divided follow `start` by default.
        contacts: A square matrix, or a function of `p` that returns one. Row i, column j is the
            contact that one person of stratum i has with all of stratum j. The force on i is the
            sum over j of that entry times the force that j's people exert among themselves. By
            default, strata mix evenly.
        mixed: The names of the forces that `contacts` applies to.

    Returns:
        The larger model. Of the outputs incidence, mortality, prevalence and notifications, it
        also has each stratum's part, such as `incidence_child`. The parts add up to the whole.

    Examples:
        >>> import tbjax
        >>> SEX = tbjax.Axis("sex", ["female", "male"])
        >>> model = tbjax.models.mdr_treatment()
        >>> by_sex = tbjax.stratify(model, SEX, start=[0.5, 0.5], differ={"tb_death_rate": [1, 2]})
        >>> by_sex.layout.size == 2 * model.layout.size
        True
    """
    if model.flows is None:
        raise InputError(f"Stratifying needs flows, and {model.name} is a bare vector field.")
    if not isinstance(axis, Axis):
        raise InputError("Stratify along a tbjax.Axis(name, labels).")
    if axis.name in model.layout.labels:
        raise InputError(f"{model.name} already has an axis named {axis.name!r}.")
    for name, entries in (differ or {}).items():
        require_known(name, [*model.defaults, *model.families], f"parameter of {model.name}")
        if not isinstance(entries, Sequence | np.ndarray) or len(entries) != len(axis):
            raise InputError(
                f"{name} needs one entry for each of the {len(axis)} labels of {axis.name}."
            )
    for label in absent:
        axis.index(label)
    divided = _divided(model, compartments)
    if contacts is not None and (len(divided) < len(model.compartments) or transmitted_by):
        raise InputError("`contacts` needs an axis that divides everybody, and is not of strains.")
    if births is None and not (moves or rewire or transmitted_by):
        births = start
    strata = _Strata(
        model=model,
        axis=axis,
        divided=divided,
        differ={
            name: [frozen(entry, f"`differ` of {name}") for entry in entries]
            for name, entries in (differ or {}).items()
        },
        moves=frozen(moves, "`moves`", Mapping),
        shares=None if start is None else _shares(axis, start, "`start`"),
        absent=tuple(str(label) for label in absent),
        transmitted_by=_names(transmitted_by),
        rewire=frozen(rewire, "`rewire`", Sequence),
        births=None if births is None else _shares_now(axis, births, "`births`"),
        arrivals={
            name: _shares_now(axis, shares, f"`arrivals` of {name}")
            for name, shares in (arrivals or {}).items()
        },
        contacts=None if contacts is None else _contacts_now(axis, contacts),
        mixed=_names(mixed),
    )
    programme = model.programme
    if programme is not None:
        programme = changed(programme, strata=(*programme.strata, strata.around))
    return model.replace(
        programme=programme,
        compartments=[strata.end(compartment) for compartment in model.compartments],
        parameters=[*model.parameters, *parameters],
        flows=strata.flows,
        forces=strata.forces if model.forces or contacts is not None else None,
        outputs=strata.outputs,
        start=strata.start,
        absent=[*model.absent, *((axis.name, label) for label in absent)],
    )


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _divided(model: Model, compartments: Sequence[Compartment] | None) -> frozenset[str]:
    """The names of the compartments to divide."""
    if compartments is None:
        return frozenset(model.layout.compartments)
    if not compartments:
        raise InputError("`compartments` needs at least one compartment to divide.")
    for compartment in compartments:
        model.layout.free_axes(compartment)  # Refuses what is not one of the model's.
    return frozenset(compartment.name for compartment in compartments)


def _shares(axis: Axis, shares: Sequence[Numbers] | Named, role: str) -> Named:
    array = shares if isinstance(shares, Named) else axis.of(*shares)
    if not isinstance(array.values, jax.core.Tracer):
        if not np.all(abs(array.sum(axis) - 1) <= _ROUNDING) or (array.values < 0).any():
            raise InputError(f"The shares in {role} must add up to 1, and none be negative.")
        return array.map(lambda values: values.copy())  # The user may yet edit theirs.
    return array / array.sum(axis)  # Shares that are fitted must not create or lose people.


def _shares_now(axis: Axis, shares: Shares, role: str) -> Callable[[Values], Named]:
    return _function_of_p(shares, functools.partial(_shares, axis, role=role), role)


def _contact_matrix(axis: Axis, matrix: Numbers) -> Named:
    if isinstance(matrix, Named):
        matrix = matrix.values if matrix.axes[0] == axis else matrix.values.T
    named = Named(matrix, axis, contact_axis(axis))
    if isinstance(named.values, jax.core.Tracer):
        return named
    if not (np.isfinite(named.values) & (named.values >= 0)).all():
        raise InputError("`contacts` has an entry that is missing or negative.")
    return named.map(np.array)


def _contacts_now(
    axis: Axis, contacts: Numbers | Callable[[Values], Numbers]
) -> Callable[[Values], Named]:
    return _function_of_p(contacts, functools.partial(_contact_matrix, axis), "`contacts`")


def _function_of_p(
    given: Numbers | Callable[[Values], Numbers], checked: Callable[[Numbers], Named], role: str
) -> Callable[[Values], Named]:
    """An array, or a function that returns one, as it is now. Pickle would refuse a lambda."""
    if callable(given):
        return functools.partial(_checked_result, frozen(given, role), checked)
    return functools.partial(_constant, checked(given))


def _checked_result(
    function: Callable[[Values], Numbers], checked: Callable[[Numbers], Named], p: Values
) -> Named:
    return checked(function(p))


def _constant(array: Named, p: Values) -> Named:
    return array


@dataclasses.dataclass(frozen=True, eq=False)
class _Strata:
    """The model's own functions, run with parameters that are arrays along the axis."""

    model: Model
    axis: Axis
    divided: frozenset[str]
    differ: Mapping[str, Sequence[Entry]]
    moves: Moves | None
    shares: Named | None
    absent: tuple[str, ...]
    transmitted_by: tuple[str, ...]
    rewire: Rewire | None
    births: Callable[[Values], Named] | None
    arrivals: Mapping[str, Callable[[Values], Named]]
    contacts: Callable[[Values], Named] | None
    mixed: tuple[str, ...]

    def around(self, added: Equations) -> Equations:
        """What a programme adds to the model, for the strata.

        Moves between strata, contacts and strains are the model's own, and must not come twice.
        """
        model = self.model.replace(**added._asdict())
        strata = dataclasses.replace(
            self, model=model, moves=None, arrivals={}, contacts=None, transmitted_by=()
        )
        return Equations(strata.flows, strata.forces, strata.outputs)

    def values(self, p: Values) -> Values:
        def along(name: str) -> Callable[[Values], Named]:
            def by_label(p: Values) -> Named:
                entries = [e(p) if callable(e) else e * p[name] for e in self.differ[name]]
                labels = [{self.axis.name: label} for label in self.axis.labels]
                return self.axis.of(*map(pick, entries, labels))

            return by_label

        return p.overlaid({name: along(name) for name in self.differ})

    def view(self, y: State) -> State:
        """The state as the smaller model knows it."""
        return dataclasses.replace(y, hidden=(*y.hidden, self.axis))

    def is_divided(self, end: Compartment | None) -> bool:
        return end is not None and end.name in self.divided

    def end(self, end: Compartment) -> Compartment:
        return end.divided(self.axis) if self.is_divided(end) else end

    def start(self, p: Values) -> dict[Compartment, Value]:
        shares = self.shares
        if shares is None:
            shares = self.axis.of(1.0, *[0.0] * (len(self.axis) - 1))
        return {part: people * shares for part, people in self.model.start(self.values(p)).items()}

    def flows(self, p: Values) -> list[Flow]:
        assert self.model.flows is not None
        with unseen((self.axis, False)):
            plain = self.model.flows(self.values(p))
        entering = [
            f for f in plain if self.is_divided(f.destination) and not self.is_divided(f.source)
        ]
        for name in self.arrivals:
            require_known(
                name, [flow.name for flow in entering], "flow into the strata", "`arrivals`"
            )
        flows = list[Flow]()
        for flow in plain:
            flow = self._stratified(flow, p)
            flows += self.rewire(flow, p) if self.rewire else [flow]
        moves = self.moves(p) if self.moves else {}
        for pair, rate in moves.items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise InputError(f"`moves` gives a rate for pairs of labels, not for {pair!r}.")
            for compartment in filter(self.is_divided, self.model.compartments):
                before, after = (self.end(compartment).at(**{self.axis.name: x}) for x in pair)
                own_rate = pick(rate, {self.axis.name: pair[0]})
                flows.append(Flow(f"{pair[0]}_to_{pair[1]}", before, after, own_rate))
        self._check_entry(entering, list(moves))
        return flows

    def _stratified(self, flow: Flow, p: Values) -> Flow:
        axis, rate = self.axis, flow.rate
        source = flow.source and self.end(flow.source)
        destination = flow.destination and self.end(flow.destination)
        if flow.force in self.transmitted_by:
            if source is not None and self.is_divided(source):
                source = source.at(**{axis.name: axis.alias(f"{axis.name}_before")})
        elif self.is_divided(source):
            pass  # People keep their stratum, or leave it behind.
        elif destination is not None and self.is_divided(destination):
            shares = self._arriving(flow, p)
            if shares is None:
                first = {axis.name: axis.labels[0]}
                destination, rate = destination.at(**first), pick(rate, first)
            else:
                rate = rate * shares
        elif axis in axes_of(rate):
            raise InputError(
                f"The rate of the flow {flow.name!r} differs by {axis.name}, but its people are "
                "not divided so. Divide its compartment too, or give it a parameter of its own."
            )
        return dataclasses.replace(flow, source=source, destination=destination, rate=rate)

    def _arriving(self, flow: Flow, p: Values) -> Named | None:
        """Each stratum's share of a flow that comes from outside them. None means the first."""
        if flow.name in self.arrivals:
            return self.arrivals[flow.name](p)
        if flow.source is None:
            return self.births(p) if self.births else None
        if self.shares is None:
            raise InputError(
                f"The flow {flow.name!r} does not say which {self.axis.name} people arrive in. "
                f"Give their shares: arrivals={{{flow.name!r}: [...]}}."
            )
        return self.shares

    def _check_entry(self, entering: Sequence[Flow], moves: Sequence[tuple[str, str]]) -> None:
        """Speak up where sending everybody to the first stratum is unlikely to be meant."""
        by_default = [f for f in entering if f.source is None and f.name not in self.arrivals]
        if self.births or self.rewire or self.transmitted_by or not by_default:
            return
        axis, first = self.axis, self.axis.labels[0]
        marked = not all(compartment.infected for compartment in self.model.compartments)
        for flow in by_default:
            if marked and flow.destination and flow.destination.infected and not self.absent:
                warnings.warn(
                    f"Everybody on the flow {flow.name!r} arrives with the {axis.name} {first}. "
                    f"Give their shares: arrivals={{{flow.name!r}: [...]}}.",
                    stacklevel=2,
                )
        if not self.model.equilibrium or len(by_default) < len(entering):
            return
        reached = {first}
        for _ in axis.labels:
            reached |= {str(after) for before, after in moves if str(before) in reached}
        for label in axis.labels:
            if label not in reached and label not in self.absent:
                message = (
                    f"Nobody is born into or moves to the {axis.name} {label}, so the equilibrium "
                    "has nobody there. Give each stratum's share of `births`."
                )
                if self.shares is not None and self.shares.at(**{axis.name: label}) > 0:
                    raise InputError(message)
                warnings.warn(message, stacklevel=2)

    def forces(self, y: State, p: Values) -> dict[str, Value]:
        y = self.view(y)
        forces = self._forces(y, p)
        if self.transmitted_by:
            by_strain = self._forces(dataclasses.replace(y, keep=(*y.keep, self.axis)), p)
            for name in self.transmitted_by:
                require_known(name, forces, "force")
                if self.axis not in axes_of(by_strain[name]):
                    raise InputError(
                        f"The force {name!r} must count people with y.sum to be split by strain."
                    )
                forces[name] = by_strain[name]
        if self.contacts is not None:
            for name in self.mixed:
                require_known(name, forces, "force", "`mixed`, which `contacts` applies to")
            forces |= self._through_contacts(y, p, self.contacts(p))
        for flow in y.flows:
            along_the_axis = self.axis in axes_of(forces.get(flow.force or ""))
            if along_the_axis and flow.force not in self.transmitted_by:
                self._require_strata(flow, y)
        return forces

    def _forces(self, y: State, p: Values) -> dict[str, Value]:
        forces = self.model.forces
        return self._run(lambda y: forces(y, self.values(p)), y) if forces else {}

    def _run(self, function: Callable[[State], Mapping[str, Value]], y: State) -> dict[str, Value]:
        """A function of the smaller model. One rule decides what `y[ill]` means in it.

        It is all the strata together, unless the function adds the strata up itself, as
        `(p.weight * y[ill]).sum()` does if the weight differs. Then it is an array along the axis,
        throughout the function. Only running the function shows whether it has such a sum.
        """
        read_before = len(y.indexed)
        try:
            with unseen((self.axis, self.axis in y.keep), (contact_axis(self.axis), True)):
                return dict(function(y))
        except AddsUpStrata as found:
            adds_up_people = len(y.indexed) > read_before
            # Under a contact matrix, it is the matrix that adds up the strata.
            if found.axis != self.axis or not adds_up_people or y.contacts:
                raise
        shown = tuple(axis for axis in y.hidden if axis != self.axis)
        return dict(function(dataclasses.replace(y, hidden=shown)))

    def _through_contacts(self, y: State, p: Values, matrix: Named) -> dict[str, Value]:
        within = self._forces(dataclasses.replace(y, contacts=(*y.contacts, self.axis)), p)
        # What is left of a force where nobody is infected, such as infection acquired abroad,
        # does not come through contacts.
        healthy = [c.name for c in y.layout.compartments.values() if not c.infected]
        without_tb = dict.fromkeys(self.mixed, 0.0)
        if healthy:
            people = jnp.asarray(y.layout.mask({"compartment": healthy}), float)
            without_tb = self._forces(dataclasses.replace(y, vector=people), p)
        others, mixed = contact_axis(self.axis), {}
        for name in self.mixed:
            if others not in axes_of(within[name]):
                raise InputError(f"The force {name!r} counts no people, so it has no contacts.")
            from_people = within[name] - without_tb[name]
            mixed[name] = (matrix * from_people).sum(others) + without_tb[name]
        return mixed

    def _require_strata(self, flow: Flow, y: State) -> None:
        """A force along the axis, on a flow that is not, would be added up over the strata."""
        ends = [*y.layout.free_axes(flow.source), *y.layout.free_axes(flow.destination)]
        if self.axis not in ends and not self.rewire:
            raise InputError(
                f"The force {flow.force!r} differs by {self.axis.name}, but the flow {flow.name!r} "
                "does not. Weigh people inside the sum instead: y.sum({A: p.rate})."
            )

    def outputs(self, y: State, moved: Moved, p: Values) -> dict[str, Value]:
        y = self.view(y)

        def of(y: State, moved: Moved) -> dict[str, Value]:
            return self._run(lambda y: self.model.outputs(y, moved, self.values(p)), y)

        outputs = of(y, moved)
        for name, value in outputs.items():
            if self.axis in axes_of(value):
                raise InputError(
                    f"The output {name!r} multiplies a total by a parameter that differs by "
                    f"{self.axis.name}. "
                    "Weigh people inside the sum instead: y.sum({A: p.rate})."
                )
        for label in self.axis.labels:
            only = {self.axis.name: label}
            part = of(y.only(**only), moved.only(**only))
            outputs |= {f"{name}_{label}": part[name] for name in _BY_STRATUM if name in part}
        return outputs
