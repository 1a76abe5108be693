"""`check`: the usual mistakes in a model, and where they are."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tbjax._errors import require_between, require_seed
from tbjax.batch import designs
from tbjax.batch.mapping import map_rows
from tbjax.batch.simulate import Runner
from tbjax.core.definition.model import Model
from tbjax.core.definition.snapshot import blame
from tbjax.core.field.dynamics import Dynamics
from tbjax.core.field.structure import structure
from tbjax.core.solvers.solution import Solution, Status
from tbjax.core.solvers.solve import Solver, run
from tbjax.native import fallbacks
from tbjax.tables.outputs import is_share

NAN_GRADIENT = (
    "Look for 0/0, the log or root of 0, or an exponential that overflows: in place of "
    "1 / (1 + exp(-x)), write jax.nn.sigmoid(x)."
)
_ADVICE = {
    Status.NO_EQUILIBRIUM: "Give a `start` nearer the equilibrium, or look for people who pile up.",
    Status.SOLVER_FAILED: "Look for a negative or huge rate, or a division by zero.",
    Status.NEGATIVE_STATE: "Look for a negative rate, or a flow of people who are not there.",
}
_TIMES, _LAST_YEAR, _LEAST_SPAN = 18, 2035, 10  # The runs cover the span of a usual projection.
_FOLLOW_UP = 50  # Years, for a cohort.
_NEGLIGIBLE = 1e-8  # Of the population: the adaptive solver's error in an empty state.
_MOST_LISTED = 5
# The two adaptive solvers take different steps, at a tolerance of 1e-6 for each step. An output
# far below its largest value is ruled by their absolute errors, and is compared with a share of it.
_OUTPUT_AGREEMENT, SMALLEST_SHARE = 1e-3, 1e-2
# Fixed steps are the same in both compilers, so their gradients differ only by rounding.
_GRADIENT_AGREEMENT, _GRADIENT_RUNS = 1e-5, 4


class Finding(NamedTuple):
    severity: str
    where: str
    problem: str


class _Trials(NamedTuple):
    """The runs by diffrax. Every array has a row for each."""

    solution: Solution
    gradient: Float[Array, "runs parameters"]  # Of a weighted sum of the outputs.
    change: Float[Array, "runs times states"]  # The vector field.
    least_hazard: Float[Array, "runs edges"] | None


def check(model: Model, *, draws: int = 32, seed: int = 0) -> pd.DataFrame:
    """Run a model at its defaults and at draws from its prior, and list what looks wrong.

    This looks for errors in the model's code, failed runs, negative states and rates, people who
    are not conserved, and parameters that are unused or have no gradient. It also compares the
    outputs and gradients of machine code with those of diffrax, and names any line of the model
    that cannot run in machine code.

    Args:
        model: The model to check.
        draws: The number of draws from the prior.
        seed: The same seed gives the same draws.

    Returns:
        A row for each finding, with its `severity` ("error" or "warning"), `where` it is and the
        `problem`. A table with no rows is a pass.

    Examples:
        >>> import tbjax
        >>> ill = tbjax.Compartment("ill")
        >>> model = tbjax.Model(
        ...     name="decay",
        ...     compartments=[ill],
        ...     parameters=[tbjax.Parameter("death_rate", 0.02), tbjax.Parameter("spare", 1.0)],
        ...     flows=lambda p: [tbjax.Flow("death", ill, None, p.death_rate)],
        ...     outputs=lambda y, moved, p: {"alive": y.total},
        ...     start=lambda p: {ill: 1.0},
        ... )
        >>> tbjax.check(model)["where"].tolist()
        ['flows', 'parameter spare']
    """
    require_between(draws, 1, 10_000, "The number of draws")
    require_seed(seed)
    try:
        findings = list(_findings(model, draws, seed))
    except Exception as error:  # Whatever the model's own code raises is a finding.
        code = getattr(model.flows or model.vector_field, "__code__", None)
        source = model.file.rpartition(":")[0] or (code.co_filename if code else "")
        findings = [Finding("error", "the model's code", blame(error, Path(source)))]
    return pd.DataFrame(findings, columns=Finding._fields)


def trial_years(model: Model) -> np.ndarray:
    """The times at which a check reads the model. One that starts at 0 counts years since entry."""
    last = model.start_year + _FOLLOW_UP if model.start_year == 0 else _LAST_YEAR
    return np.linspace(model.start_year, max(last, model.start_year + _LEAST_SPAN), _TIMES)


def _findings(model: Model, draws: int, seed: int) -> Iterator[Finding]:
    structure(model)  # Errors in the model's code are plainest here.
    free = designs.free_parameters(model, {})
    drawn = designs.prior_draws(free, model.defaults, "lhs", draws, seed) if free else {}
    table = pd.concat([pd.DataFrame([model.defaults]), pd.DataFrame(drawn)], ignore_index=True)
    table = table.fillna(model.defaults).astype(float)
    for parameter in free:
        if not parameter.allows(table[parameter.name]).all():
            problem = "Its prior gives values outside its bounds."
            yield Finding("error", f"parameter {parameter.name}", problem)
    years = trial_years(model)
    trials = map_rows(
        _trial, (model, years), table.to_numpy(), numbers_per_row=2 * model.layout.size * _TIMES
    )
    yield from _failures(model, years, table, trials.solution.status)
    yield from _people(model, years, trials)
    yield from _outputs(trials.solution)
    yield from _parameters(model, trials)
    if Solver().native_if_supported(model).native and (trials.solution.status == 0).any():
        yield from _machine_code(model, years, table.to_numpy(), trials.solution)


def _weighted_sum(solution: Solution, scales: np.ndarray | float = 1.0) -> Array:
    outputs = jnp.stack(list(solution.values()))
    # Uneven weights, so that no two effects cancel.
    weights = np.linspace(1, 2, outputs.size).reshape(outputs.shape)
    return jnp.sum(weights * jnp.nan_to_num(outputs) / scales)


def _solve(model: Model, x: Array, years: np.ndarray, solver: Solver) -> Solution:
    return run(model, dict(zip(model.defaults, x, strict=True)), jnp.asarray(years), (), solver)


def _trial(shared: tuple[Model, np.ndarray], x: Array) -> _Trials:
    model, years = shared

    def total(x: Array) -> tuple[Array, Solution]:
        solution = _solve(model, x, years, Solver())
        return _weighted_sum(solution), solution

    gradient, solution = jax.grad(total, has_aux=True)(x)
    dynamics = Dynamics(model, dict(zip(model.defaults, x, strict=True)))
    along = jnp.asarray(years - model.start_year), solution.states
    least = jnp.nanmin(jax.vmap(dynamics.hazards)(*along), axis=0) if model.flows else None
    return _Trials(solution, gradient, jax.vmap(dynamics.field)(*along), least)


def _failures(
    model: Model, years: np.ndarray, table: pd.DataFrame, status: np.ndarray
) -> Iterator[Finding]:
    status, again = np.array(status), np.flatnonzero(status == Status.SOLVER_FAILED)
    if again.size:  # A runner goes on to the implicit solver.
        columns = {name: table[name].to_numpy()[again] for name in model.defaults}
        status[again] = Runner.checked(model, years, {}, (), fast=False)(columns, again)["status"]
    stiff = np.sum(status[again] == Status.OK)
    if stiff:
        yield Finding(
            "warning",
            "solving",
            f"{stiff} of {status.size} runs need the implicit solver, which is far slower. Look "
            "for a rate of thousands a year.",
        )
    for code in np.unique(status[status != Status.OK]):
        count = f"{Status(code).name} in {np.sum(status == code)} of {status.size} runs."
        yield Finding("error", "solving", f"{count} {_ADVICE.get(code, '')}")


def _people(model: Model, years: np.ndarray, trials: _Trials) -> Iterator[Finding]:
    """Negative states and rates, and people who appear or vanish."""
    followed = np.isin(trials.solution.status, [Status.OK, Status.NEGATIVE_STATE])
    states, names = np.asarray(trials.solution.states)[followed], model.layout.names
    people = np.abs(states).sum(axis=-1, keepdims=True)
    negative = (states < -_NEGLIGIBLE * people).any(axis=0)
    for index in np.flatnonzero(negative.any(axis=0))[:_MOST_LISTED]:
        first = years[negative[:, index].argmax()]
        yield Finding("error", f"state {names[index]}", f"It is negative by {first:.0f}.")
    if trials.least_hazard is None:
        leaks = np.abs(trials.change[followed].sum(axis=-1, keepdims=True) / people)
        if np.nanmax(leaks, initial=0) > _NEGLIGIBLE:
            yield Finding(
                "warning",
                "vector_field",
                f"People are not conserved: the changes add up to {np.nanmax(leaks):.2g} of the "
                "population a year. That is right only if births and deaths differ.",
            )
        return
    network, outside = structure(model).network, len(names)
    backwards = (trials.least_hazard[followed] < -_NEGLIGIBLE).any(axis=0)
    for name in dict.fromkeys(network.name[np.asarray(backwards)]):
        yield Finding("error", f"flow {name}", "Its rate is negative in some runs.")
    if (network.destination == outside).any() and not (network.source == outside).any():
        problem = "People are not conserved: some die, and none is born. Add a flow from None."
        yield Finding("warning", "flows", problem)


def _outputs(solution: Solution) -> Iterator[Finding]:
    solved = solution.status == Status.OK
    for name, all_values in solution.items():
        values = all_values[solved]
        if values.size and not np.isfinite(values).any():
            yield Finding("error", f"output {name}", "It is never a number.")
        elif np.isinf(values).any() or (np.isnan(values).any() and not is_share(name)):
            problem = "It is sometimes not a number. For a share, use tbjax.percent."
            yield Finding("warning", f"output {name}", problem)


def _parameters(model: Model, trials: _Trials) -> Iterator[Finding]:
    solved, used = trials.solution.status == Status.OK, structure(model).used
    for parameter, slopes in zip(model.parameters, trials.gradient[solved].T, strict=True):
        where = f"parameter {parameter.name}"
        if parameter.name not in used:
            yield Finding("warning", where, "It is never used.")
        elif not np.isfinite(slopes).all():
            count = f"{np.sum(~np.isfinite(slopes))} of {solved.size} runs"
            yield Finding("error", where, f"Its gradient is NaN in {count}. {NAN_GRADIENT}")
        elif slopes.size and not slopes.any():
            yield Finding(
                "warning" if parameter.prior is None else "error",
                where,
                "Its gradient is always zero, so it cannot be fitted. For a switch in time, use "
                "p.ramp.",
            )


def _machine_code(
    model: Model, years: np.ndarray, points: np.ndarray, reference: Solution
) -> Iterator[Finding]:
    """Sweeps and calibrations run in machine code, which must agree with diffrax and XLA."""
    solved = np.asarray(reference.status == Status.OK)
    expected = np.stack(list(reference.values()), axis=1)[solved]
    sizes = np.where(np.isfinite(expected), np.abs(expected), 0.0).max(axis=(0, 2))
    scales = np.where(sizes > 0, sizes, 1.0)[:, None]
    with fallbacks.recording() as found:
        differences = [
            *_output_errors(model, years, points[solved], expected, scales),
            *_gradient_errors(model, years, points[solved][:_GRADIENT_RUNS], scales),
        ]
    for fallback in found:
        yield Finding("warning", "machine code", str(fallback))
    yield from differences


def _output_errors(
    model: Model, years: np.ndarray, points: np.ndarray, expected: np.ndarray, scales: np.ndarray
) -> Iterator[Finding]:
    solver = Solver().native_if_supported(model)

    # A new function, so that it is compiled here and any fallback is heard of again.
    def outputs(model: Model, x: Array) -> dict[str, Array]:
        return dict(_solve(model, x, years, solver))

    found = map_rows(
        outputs, model, points, native=True, numbers_per_row=model.layout.size * _TIMES
    )
    names = structure(model).output_names
    ours = np.stack([found[name] for name in names], axis=1)
    errors = relative_errors(ours, expected, SMALLEST_SHARE * scales).max(axis=(0, 2))
    if errors.max() > _OUTPUT_AGREEMENT:
        yield Finding(
            "warning",
            f"output {names[errors.argmax()]}",
            f"Machine code and diffrax differ in it by {_per_cent(errors.max())}. Look for a "
            "switch that depends on the state; TBJAX_NATIVE=0 keeps to diffrax.",
        )


def _gradient_errors(
    model: Model, years: np.ndarray, points: np.ndarray, scales: np.ndarray
) -> Iterator[Finding]:
    """The gradients are those of the fixed steps that a calibration takes."""
    if not model.parameters:
        return
    plain = Solver.stepping("fixed", model, years.max())

    def elasticities(solver: Solver) -> np.ndarray:
        def total(x: Array) -> Array:
            return _weighted_sum(_solve(model, x, years, solver), scales)

        gradient = jax.jit(jax.grad(total))
        return np.array([gradient(x) for x in points]) * np.where(points == 0, 1.0, points)

    ours, expected = elasticities(plain.native_if_supported(model)), elasticities(plain)
    errors = relative_errors(ours, expected, SMALLEST_SHARE).max(axis=0)
    if errors.max() > _GRADIENT_AGREEMENT:
        yield Finding(
            "warning",
            f"parameter {model.parameters[errors.argmax()].name}",
            f"Its gradients in machine code and in XLA differ by {_per_cent(errors.max())}. "
            "TBJAX_NATIVE=0 keeps to XLA.",
        )


def relative_errors(
    ours: np.ndarray, expected: np.ndarray, floor: np.ndarray | float
) -> np.ndarray:
    """Infinite where only ours is missing. A missing expected value is another finding."""
    known = np.isfinite(expected)
    safe = np.where(known, expected, 0.0)
    errors = np.where(np.isfinite(ours), np.abs(ours - safe), np.inf)
    return np.where(known, errors / np.maximum(np.abs(safe), floor), 0.0)


def _per_cent(error: float) -> str:
    return f"{100 * error:.2g}%" if np.isfinite(error) else "a value that is missing in the first"
