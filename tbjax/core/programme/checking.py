"""Mistakes in a programme that would give a wrong answer and no error. Nothing is solved."""

from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np

from tbjax._errors import InputError
from tbjax.core.definition.axes import Value, plain
from tbjax.core.definition.model import Model
from tbjax.core.definition.snapshot import ModelFunction
from tbjax.core.definition.values import Values
from tbjax.core.definition.views import Moved, State
from tbjax.core.field.structure import structure
from tbjax.core.programme.declaration import Programme, services_of
from tbjax.core.programme.including import with_coverages
from tbjax.core.programme.lever import Lever, coverage_parameters

_MOVING = 1e-3  # The share of a state's people on each edge, in the made-up state that is tried.
# Where people double, a rate per 100,000 that falls below this share of itself counts no people.
_NOT_PEOPLE = 0.6


def has_users_code(programme: Programme) -> bool:
    """Whether a user wrote any of its functions. tbjax's own are checked by its tests."""
    functions: list[object] = [programme.counts]
    for lever in programme.levers:
        functions += [lever.counts, lever.flows, *lever.factors.values()]
    return any(isinstance(function, ModelFunction) for function in functions)


def check_programme(model: Model, year: float) -> None:
    """Try the levers of a model that includes them, at their default parameters in that year."""
    programme = model.programme
    assert programme is not None
    levers = [lever for lever in programme.levers if lever.kind in (programme.included or ())]

    def values(coverages: Mapping[str, float]) -> Values:
        base = {name: jnp.array(x, float) for name, x in {**model.defaults, **coverages}.items()}
        return Values(base, model.schedules, jnp.array(year), model.data, families=model.families)

    today = with_coverages(levers, values({}))
    for lever in levers:
        if lever.axis is None:  # Otherwise it may well act, on a label that nobody has yet.
            _require_idle(lever, today)
        _require_positive(lever, with_coverages(levers, values({_parameter(lever): 1.0})))
    _require_people(model, programme, values({_parameter(lever): 0.5 for lever in levers}))


def _parameter(lever: Lever) -> str:
    return coverage_parameters(lever)[0]


def _effects(lever: Lever, p: Values) -> Iterator[tuple[str, np.ndarray, float | None]]:
    """Each factor and rate in words, its values, and the value at which it does nothing."""
    for name, factor in lever.factors.items():
        yield f"its factor on {name}", _numbers(factor(p)), 1.0
    for flow in lever.flows(p) if lever.flows else ():
        # It may be the force that has the coverage in it.
        yield (
            f"the rate of its flow {flow.name!r}",
            _numbers(flow.rate),
            None if flow.force else 0.0,
        )


def _numbers(value: Value) -> np.ndarray:
    return np.ravel(plain(value))


def _require_idle(lever: Lever, p: Values) -> None:
    for what, numbers, idle in _effects(lever, p):
        if idle is not None and not np.allclose(numbers, idle):
            raise InputError(
                f"The lever {lever.kind} would change the fitted past: with nothing added, {what} "
                f"is {numbers[np.argmax(abs(numbers - idle))]:.3g}, and must be {idle:g}. Let its "
                f"effect follow p.{lever.kind}_added, as in `1 + 0.5 * p.{lever.kind}_added` for "
                "a factor."
            )


def _require_positive(lever: Lever, p: Values) -> None:
    for what, numbers, _ in _effects(lever, p):
        if not (numbers >= 0).all():
            raise InputError(
                f"At full coverage of the lever {lever.kind}, {what} is {numbers.min():.3g}. It "
                "cannot be negative or missing. Write an efficacy of 30% as 0.3."
            )


def _require_people(model: Model, programme: Programme, p: Values) -> None:
    """A count is a number of the model's people, so it must grow when they do."""
    edges = structure(model).edges

    def per_100k(people: float) -> Mapping[str, Value]:
        moved = (
            None if edges is None else Moved(jnp.full(edges.source.size, _MOVING * people), edges)
        )
        state = State(jnp.full(model.layout.size, people), model.layout, moved=moved)
        return model.outputs(state, moved, p)  # type: ignore[arg-type]

    before, after = per_100k(1.0), per_100k(2.0)
    declared = [*services_of(programme), *(burden.name for burden in programme.burdens)]
    own = structure(model).output_names
    for name in before:
        by_label = name not in own and any(each.startswith(f"{name}_") for each in declared)
        first, second = _numbers(before[name]).sum(), _numbers(after[name]).sum()
        if (name in declared or by_label) and first > 0 and second < _NOT_PEOPLE * first:
            raise InputError(
                f"The count of {name} does not grow with the population, so it is no number of the "
                "model's people. Count them with y.sum, y.total or moved, and without per_100k: "
                "tbjax scales them to the place."
            )
