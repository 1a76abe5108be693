"""The definition of a model. Everything else in tbjax is derived from it."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import html
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import Distribution

from tbjax._errors import InputError, require_known
from tbjax.core.definition.anchor import Anchor
from tbjax.core.definition.axes import Named, Numbers, Value
from tbjax.core.definition.compartments import Compartment, Layout
from tbjax.core.definition.flows import Flow
from tbjax.core.definition.parameters import Family, Parameter, Prior, scalars, split_prior
from tbjax.core.definition.schedules import Scenario, Schedule, as_schedules
from tbjax.core.definition.snapshot import Unchanging, frozen
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import Moved, State
from tbjax.core.programme.declaration import Programme

if TYPE_CHECKING:
    from tbjax.tables.targets.conventions import Conventions

T = TypeVar("T")

LAST_YEAR = 2500
BASELINES = ("trend", "hold")
# Results have these as dimensions or variables, beside the parameters and outputs.
_IN_RESULTS = ("run", "year", "status", "states", "chain", "draw")
_IN_VALUES = ("data", "jumps", "used")


class Fixed(Mapping[str, str]):
    """A mapping that cannot change, and so can be part of the key of a compiled program."""

    def __init__(self, items: Mapping[str, str] | Iterable[tuple[str, str]] = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> str:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def _pairs(
    items: Mapping[str, Value] | Iterable[tuple[str, Value]],
) -> tuple[tuple[str, Value], ...]:
    pairs = items.items() if isinstance(items, Mapping) else items
    return tuple(pairs)


def _static(default: object = None, converter: Callable[..., object] | None = None) -> Any:
    return eqx.field(default=default, static=True, converter=converter)


def _function(role: str, default: object = dataclasses.MISSING) -> Any:
    returns = Sequence if role == "flows" else Mapping
    return _static(default, functools.partial(frozen, role=f"`{role}`", returns=returns))


def _scalar_parameters(parameters: Iterable[Parameter]) -> tuple[Parameter, ...]:
    """Vector parameters as their members, and priors that are functions as they are now."""
    found = []
    for parameter in parameters:
        if not isinstance(parameter, Parameter):
            raise InputError(f"`parameters` must be a list of tbjax.Parameter, not {parameter!r}.")
        for scalar in scalars(parameter):
            prior = scalar.prior
            if not isinstance(prior, Distribution):
                prior = frozen(prior, f"the prior of {scalar.name}")
            found.append(
                scalar if prior is scalar.prior else dataclasses.replace(scalar, prior=prior)
            )
    return tuple(found)


def _hashable(tree: T) -> T:
    """Schedules with tuples in place of arrays, since they are part of a compiled program's key."""

    def nested(leaf: Value) -> Value:
        if not eqx.is_array(leaf) or isinstance(leaf, jax.core.Tracer):
            return leaf
        return tuple(map(nested, np.asarray(leaf))) if leaf.ndim else float(leaf)

    return jax.tree.map(nested, tree)


def _own_arrays(data: Mapping[str, Value]) -> Mapping[str, Value]:
    """A copy that later edits of the user's arrays do not reach."""

    def own(leaf: Value) -> Value:
        if hasattr(leaf, "to_numpy"):
            leaf = leaf.to_numpy()
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return {name: jax.tree.map(own, value) for name, value in data.items()}


@dataclasses.dataclass(frozen=True)
class Trend:
    """A smooth factor on a parameter, which calibration fits.

    The factor is 1 at the first knot, in `start`. The second knot is in 2000 and the others
    follow every `spacing` years. Its logarithm is straight between knots.

    Args:
        parameter: The parameter that the factor multiplies.
        slope: The prior standard deviation of the yearly change in the factor's logarithm.
        memory: The distance, in years, at which two slopes have a prior correlation of 1/e.
        spacing: The years between knots.
        start: The year of the first knot.
        scatter_of: The name of an output. Each calendar year from 2000 then has a factor of its
            own, whose prior spread is that of the output's targets about a smooth curve.
        drift: The prior mean of that yearly change. Far from the data, the slope returns to it.

    Examples:
        >>> import tbjax
        >>> model = tbjax.models.mdr_treatment()
        >>> model.replace(trends=[tbjax.Trend("detection_rate", slope=0.02)]).trends[0].spacing
        5
    """

    parameter: str
    slope: float = 0.04
    memory: float = 7.0
    spacing: int = 5
    start: int = 1990
    scatter_of: str | None = None
    drift: float = 0.0


class Model(eqx.Module, Unchanging):
    """A compartmental model. Time is in years, and rates are per year.

    A model never changes. It keeps a copy of the variables that its functions read, as they
    were when it was built. To use new values, build it again.

    Args:
        name: The name in results and reports.
        compartments: The states of health.
        parameters: The parameters. Those that are vectors are kept as one scalar for each label.
        start: `start(p)` returns the people in each compartment in `start_year`.
        outputs: `outputs(y, moved, p)` returns the outputs by name.
        flows: `flows(p)` returns the list of flows.
        forces: `forces(y, p)` returns, by name, the factors of flows that depend on the state.
        vector_field: `vector_field(t, y, p)` returns the change of each compartment in a year. It
            replaces `flows` and `forces`.
        start_year: The year in which every run starts.
        equilibrium: Whether runs start in equilibrium. `start` is then only a first guess.
        absent: Pairs of an axis's name and a label, whose states that equilibrium holds empty.
        schedules: The changes of parameters over time that are part of every run.
        scenarios: The scenarios that a projection runs unless it is given others.
        step: The step of the fixed-step solver, in years.
        data: Arrays by name, which the functions read as `p.data[name]`. Models that differ only
            in these share their compiled code.
        trends: The smooth factors that calibration fits. `None` means the usual ones.
        fixed_in_calibration: Values that parameters take when trends are fitted.
        description: A sentence for reports.
        source: The paper or program that the model comes from.
        limits: Sentences on what the model cannot say, for reports.
        options: The arguments that it was built with, which a stored result keeps.
        file: The file and name that it was loaded from. `find_model` sets it.
        file_digest: A digest of that file. `find_model` sets it.
        anchor: The parameter and output that tie the starting equilibrium to data.
        units: The unit of each output, such as "per 100,000 a year".
        cumulative: Further outputs, each with the name of the output that it is the integral of
            since `start_year`. They are counts, and no part of the population.
        baseline: What a projection does with fitted trends unless told: "trend" carries them on,
            and "hold" keeps them at their last values.
        conventions: How the model is calibrated to WHO's data, if not in the usual way.
        programme: Its interventions, services, prices and burdens, which a plan needs.

    Examples:
        >>> import tbjax
        >>> ill = tbjax.Compartment("ill")
        >>> model = tbjax.Model(
        ...     name="cohort",
        ...     compartments=[ill],
        ...     parameters=[tbjax.Parameter("death_rate", 0.15)],
        ...     flows=lambda p: [tbjax.Flow("death", ill, None, p.death_rate)],
        ...     outputs=lambda y, moved, p: {"alive": y.total},
        ...     start=lambda p: {ill: 1000},
        ...     start_year=2000,
        ... )
        >>> round(float(tbjax.solve(model, {}, [2010])["alive"][0]))
        223
    """

    _: dataclasses.KW_ONLY
    name: str = eqx.field(static=True)
    compartments: Sequence[Compartment] = eqx.field(static=True, converter=tuple)
    parameters: Sequence[Parameter] = eqx.field(static=True, converter=_scalar_parameters)
    start: Callable[[Values], Mapping[Compartment, Value]] = _function("start")
    outputs: Callable[[State, Moved, Values], Mapping[str, Value]] = _function("outputs")
    flows: Callable[[Values], Sequence[Flow]] | None = _function("flows", None)
    forces: Callable[[State, Values], Mapping[str, Value]] | None = _function("forces", None)
    vector_field: Callable[[Numbers, State, Values], Mapping[Compartment, Value]] | None = (
        _function("vector_field", None)
    )
    start_year: float = _static(1950.0, float)
    equilibrium: bool = _static(False)
    absent: Any = _static((), _pairs)
    schedules: Sequence[Schedule] = _static((), lambda x: _hashable(as_schedules(x)))
    scenarios: Sequence[Scenario] = _static((), lambda x: _hashable(tuple(x)))
    step: float = _static(0.25, float)
    data: Mapping[str, Value] = eqx.field(default_factory=dict, converter=_own_arrays)
    trends: Sequence[Trend] | None = _static(None, lambda x: x if x is None else tuple(x))
    fixed_in_calibration: Any = _static((), _pairs)
    description: str = _static("")
    source: str = _static("")
    limits: Sequence[str] = _static((), tuple)
    options: Any = _static((), _pairs)
    file: str = _static("")
    file_digest: str = _static("")
    anchor: Anchor = _static(Anchor())
    units: Mapping[str, str] = _static(Fixed(), Fixed)
    cumulative: Mapping[str, str] = _static(Fixed(), Fixed)
    baseline: str = _static("trend")
    conventions: Conventions | None = _static()
    programme: Programme | None = _static()

    def __check_init__(self) -> None:
        if (self.flows is None) == (self.vector_field is None):
            raise InputError(f"The model {self.name} needs one of `flows` and `vector_field`.")
        for role in ("start", "outputs", "flows", "forces", "vector_field"):
            function = getattr(self, role)
            if not callable(function) and (function is not None or role in ("start", "outputs")):
                raise InputError(f"`{role}` of the model {self.name} must be a function.")
        if not 0 < self.step < math.inf:
            raise InputError(f"The model {self.name} needs a positive `step`, in years.")
        require_known(self.baseline, BASELINES, "baseline")
        if not isinstance(self.programme, Programme | None):
            raise InputError(f"`programme` of the model {self.name} must be a tbjax.Programme.")
        self._check_parameter_names()
        self.check_schedules(self.schedules)
        for trend in self.trends or ():
            if trend.parameter not in self.families:
                self.parameter(trend.parameter)
        if self.anchor.parameter != Anchor().parameter:
            require_known(self.anchor.parameter, self.defaults, "parameter", "The anchor")

    def _check_parameter_names(self) -> None:
        seen = set(self.families)
        for parameter in self.parameters:
            if parameter.name in seen:
                raise InputError(
                    f"The model {self.name} has two parameters named {parameter.name}."
                )
            seen.add(parameter.name)
        for name in seen:
            if name in (*_IN_RESULTS, *_IN_VALUES) or name.startswith("_") or hasattr(Values, name):
                raise InputError(f"The parameter name {name!r} is reserved. Choose another.")

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.layout.size} states, {len(self.parameters)} parameters>"

    def _repr_html_(self) -> str:
        columns = ("name", "default", "unit", "meaning", "origin")
        rows = [columns, *([getattr(p, column) for column in columns] for p in self.parameters)]
        cells = ("".join(f"<td>{html.escape(str(cell))}</td>" for cell in row) for row in rows)
        title = html.escape(f"{self.name}: {self.layout.size} states. {self.description}")
        return f"<b>{title}</b><table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"

    @property
    def layout(self) -> Layout:
        """The position, name and labels of each state in the state vector."""
        return _layout(self.compartments)

    @property
    def defaults(self) -> dict[str, float]:
        """The default of each parameter."""
        return {parameter.name: parameter.default for parameter in self.parameters}

    @property
    def families(self) -> dict[str, Family]:
        """The vector parameters, by name."""
        return {p.family.name: p.family for p in self.parameters if p.family is not None}

    @property
    def anchored(self) -> bool:
        """Whether the anchor applies: the model has an equilibrium and the anchor's parameter."""
        return self.equilibrium and self.anchor.parameter in self.defaults

    def is_anchored_by(self, names: Collection[str]) -> bool:
        """Whether some values leave the anchor's parameter for the equilibrium to set.

        Args:
            names: The names that values are given for.
        """
        return self.anchored and self.anchor.level.name in names

    def by_label(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """The same values, with those of vector parameters given to their members.

        Args:
            values: Values by name. A vector parameter takes one number for all labels, a list,
                mapping or named array with one for each, or a row of them for each run.
        """
        families, found = self.families, dict[str, Value]()
        for name, value in values.items():
            members = families[name].split(value) if name in families else {name: value}
            if twice := members.keys() & found.keys():
                raise InputError(f"{min(twice)} is given both alone and in its vector. Give one.")
            found |= members
        return found

    def unit(self, output: str) -> str | None:
        """The unit declared for an output or for the one that it is a stratum of, if any.

        Args:
            output: The output's name, such as "incidence" or "incidence_child".
        """
        if output in self.units:
            return self.units[output]
        for labels in self.layout.labels.values():
            for label in dict.fromkeys(labels):
                whole = output.removesuffix(f"_{label}")
                if whole != output and self.unit(whole) is not None:
                    return self.unit(whole)
        return None

    def parameter(self, name: str, where: str = "") -> Parameter:
        """The parameter of that name.

        Args:
            name: The name of a scalar parameter, or of the anchor's level.
            where: The place that the name comes from, for the message if it is unknown.
        """
        known = {parameter.name: parameter for parameter in self.parameters}
        if self.anchored:
            known.setdefault(self.anchor.level.name, self.anchor.level)
        if name not in known and name in self.families:
            members = ", ".join(self.families[name].members)
            raise InputError(f"{name} is a vector. Here, name its members: {members}.")
        require_known(name, known, f"parameter of {self.name}", where)
        return known[name]

    def replace(self, **fields: Any) -> Model:
        """A copy with some fields changed.

        Args:
            **fields: Any arguments of `Model`.
        """
        for name in fields:
            require_known(
                name, [field.name for field in dataclasses.fields(self)], "field of Model"
            )
        return dataclasses.replace(self, **fields)

    def with_priors(self, **priors: Prior | Sequence[Prior | float] | float | None) -> Model:
        """A copy with other priors.

        Args:
            **priors: A prior for each parameter named. A number fixes the parameter there. A
                vector parameter takes one for all its labels, or a list.

        Examples:
            >>> import tbjax
            >>> model = tbjax.models.mdr_treatment().with_priors(tb_death_rate=0.2)
            >>> model.parameter("tb_death_rate").default
            0.2
        """
        families, chosen = self.families, {}
        for name, prior in priors.items():
            if name not in families:
                chosen[name] = prior
            elif isinstance(prior, Named | np.ndarray):
                chosen |= families[name].split(prior)
            else:
                chosen |= split_prior(families[name], prior)
        changed = {name: _with_prior(self.parameter(name), prior) for name, prior in chosen.items()}
        anchor = dataclasses.replace(
            self.anchor,
            level=changed.get(self.anchor.level.name, self.anchor.level),
            fitted=self.anchor.fitted and self.anchor.parameter not in chosen,
        )
        if anchor.level is not self.anchor.level and not (anchor.fitted and anchor.level.prior):
            raise InputError(
                f"{anchor.level.name} takes a prior only in place of {anchor.parameter}'s. To fix "
                "it, give it among the `parameters` of a run or a fit."
            )
        parameters = [changed.get(parameter.name, parameter) for parameter in self.parameters]
        return self.replace(parameters=parameters, anchor=anchor)

    def check_values(self, values: Mapping[str, Value]) -> None:
        """Refuse unknown names, and values out of range unless they are traced.

        Args:
            values: Values of scalar parameters, by name.
        """
        for name, value in values.items():
            parameter = self.parameter(name)
            if not isinstance(value, jax.core.Tracer):
                parameter.check(value)

    def check_anchor(self, names: Collection[str]) -> None:
        """Refuse values for both the anchor's level and the parameter that it sets.

        Args:
            names: The names that values are given for.
        """
        anchor = self.anchor
        if self.is_anchored_by(names) and anchor.parameter in names:
            raise InputError(f"{anchor.level.name} sets {anchor.parameter}. Give one of the two.")

    def check_outputs(self, names: Sequence[str]) -> None:
        """Refuse outputs that would hide something in a result, and units of misspelt outputs.

        Args:
            names: The name of every output, one for each label, and cumulative ones too.
        """
        parameters = {*self.defaults, *([self.anchor.level.name] if self.anchored else [])}
        for name in names:
            if name in parameters:
                raise InputError(
                    f"{self.name} has both a parameter and an output named {name}, and results "
                    "list them side by side. Rename one."
                )
            if name in _IN_RESULTS:
                raise InputError(f"The output name {name!r} is reserved. Choose another.")
            if names.count(name) > 1:
                raise InputError(f"{self.name} has two outputs named {name}. Rename one.")
        without_unit = [name for name in names if self.unit(name) is None]
        for name in self.units:
            used = any(output == name or output.startswith(f"{name}_") for output in names)
            # A unit that is merely left over, after `outputs` was replaced, does no harm.
            if not used and difflib.get_close_matches(name, without_unit, cutoff=0.8):
                require_known(name, without_unit, "output", "`units`")

    def check_schedules(self, schedules: Sequence[Schedule]) -> None:
        """Refuse schedules of unknown parameters, or that set a value out of range.

        Args:
            schedules: Any number of `Change` and `Knots`.
        """
        families = self.families
        for schedule in schedules:
            if not isinstance(schedule, Schedule):
                raise InputError(f"A schedule is a tbjax.Change or tbjax.Knots, not {schedule!r}.")
            name = schedule.parameter
            require_known(name, [*self.defaults, *families], f"parameter of {self.name}")
            axes = families[name].axes if name in families else ()
            for entry in jax.tree.leaves(schedule, is_leaf=lambda entry: isinstance(entry, Named)):
                if isinstance(entry, str):
                    self.parameter(entry, f"The schedule of {name}")
                elif isinstance(entry, Named) and not set(entry.axes) <= set(axes):
                    raise InputError(
                        f"The schedule of {name} differs along an axis that {name} does not have. "
                        "Make it a vector parameter, with a default such as AXIS.of(a, b)."
                    )
            parameter = self.parameter(next(iter(families[name].members)) if axes else name)
            for value in jax.tree.leaves(schedule.set):
                if not isinstance(value, str | jax.core.Tracer):
                    parameter.check(value)


def _with_prior(
    parameter: Parameter, prior: Prior | Sequence[Prior | float] | float | None
) -> Parameter:
    marked = dataclasses.replace(parameter, origin="user", source="with_priors")
    if isinstance(prior, Real):
        return dataclasses.replace(marked, default=prior, prior=None)
    return dataclasses.replace(marked, prior=prior)


@functools.lru_cache(maxsize=64)
def _layout(compartments: Sequence[Compartment]) -> Layout:
    return Layout(compartments)
