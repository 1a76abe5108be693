"""What a solve returns."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Times: TypeAlias = Float[Array, " times"]
Path: TypeAlias = Float[Array, "times states"]


class Checkpoint(NamedTuple):
    """A state that an earlier run with the same past reached, from which another may go on.

    Only adaptive machine code does so. Its results for earlier times then mean nothing, and its
    counts start at this time. Other solvers, and any given a `time` of 0, solve from the start.
    """

    time: Float[Array, ""]  # In years from the model's start.
    state: Float[Array, " states"]


class Status(enum.IntEnum):
    """How a solve ended. The outputs of one that failed are NaN.

    A failure is a status and never an exception, so that one run cannot spoil a batch.

    Attributes:
        OK: The run was solved.
        NO_EQUILIBRIUM: No equilibrium was found to start from.
        SOLVER_FAILED: The solver ran out of steps, or a state was not finite.
        BEFORE_START: A year that was asked for lies before the model's start.
        NEGATIVE_STATE: The people in some state fell below zero, by more than the solver's
            error. A rate is negative, or a flow takes people who are not there.
        OUT_OF_BOUNDS: A value given to `solve` under `jit`, `grad` or `vmap` is outside its
            parameter's bounds. A plain value is refused with an `InputError`.

    Examples:
        >>> import tbjax
        >>> tbjax.Status(4).name
        'NEGATIVE_STATE'
    """

    OK = 0
    NO_EQUILIBRIUM = 1
    SOLVER_FAILED = 2
    BEFORE_START = 3
    NEGATIVE_STATE = 4
    OUT_OF_BOUNDS = 5


@jax.tree_util.register_pytree_node_class
class Solution(dict[str, Array]):
    """The outputs of `solve` by name, each with one value for each year asked for.

    It is a dict, and a JAX pytree: under `vmap`, every array gains a first axis.

    Args:
        outputs: The outputs by name.
        status: A `Status`, as an integer.
        states: The people in each state, with a row for each year and a column for each of
            `model.layout.names`.
        parameters: Every value used, including a transmission rate that the equilibrium set.
        cumulative: For each output that the solver counted, its integral from the model's start
            to each year: the output's unit times years.

    Examples:
        >>> import tbjax
        >>> solution = tbjax.solve(tbjax.models.multistrain(), {}, [2000, 2020])
        >>> int(solution.status), solution["incidence"].shape, solution.states.shape
        (0, (2,), (2, 41))
    """

    def __init__(
        self,
        outputs: Mapping[str, Array] | Iterable[tuple[str, Array]],
        status: Int[Array, "..."],
        states: Float[Array, "... states"],
        parameters: dict[str, Array],
        cumulative: dict[str, Array] | None = None,
    ) -> None:
        super().__init__(outputs)
        self.status, self.states, self.parameters = status, states, parameters
        self.cumulative = {} if cumulative is None else cumulative

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        """The arrays and the outputs' names, for JAX."""
        arrays = tuple(self.values()), self.status, self.states, self.parameters, self.cumulative
        return arrays, tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], children: tuple[Any, ...]) -> Solution:
        """The inverse of `tree_flatten`, for JAX.

        Args:
            names: The outputs' names.
            children: The arrays.
        """
        outputs, *rest = children
        return cls(zip(names, outputs, strict=True), *rest)


class Names(NamedTuple):
    """What the columns of a solver's results are."""

    outputs: tuple[str, ...]
    counted: tuple[str, ...]
    cumulative: Mapping[str, str]  # For each cumulative output, the counted one that it sums.


class Health(NamedTuple):
    """What decides a run's status."""

    started: Bool[Array, ""]  # Any equilibrium was found.
    solved: Bool[Array, ""]
    lowest: Float[Array, ""]  # The least share of the first population that any state held.


def negligible_share(tolerance: float) -> float:
    """The share of the population by which a solver's errors may take an empty state below 0."""
    return max(tolerance / 100, 1e-12, 10 * float(jnp.finfo(jnp.result_type(float)).eps))


def cleaned(states: Array, negligible: Array) -> Array:
    """The states with zero for those that are negligibly below it. The gradient is kept."""
    return states - jax.lax.stop_gradient(
        jnp.where((states < 0) & (states > -negligible), states, 0)
    )


def assemble(
    names: Names,
    results: Float[Array, "times outputs"],
    counts: Float[Array, "times counted"],
    states: Path,
    parameters: Mapping[str, Array],
    status: Int[Array, ""],
) -> Solution:
    """A solution from a solver's arrays, with NaN for the outputs of a run that failed."""
    results, counts = (jnp.where(status == 0, x, jnp.nan) for x in (results, counts))
    counted = dict(zip(names.counted, counts.T, strict=True))
    outputs = dict(zip(names.outputs, results.T, strict=True))
    outputs |= {name: counted[rate] for name, rate in names.cumulative.items()}
    return Solution(outputs, status, states, dict(parameters), counted)


def failed_unless(allowed: Bool[Array, ""], solution: Solution) -> Solution:
    """The solution, or one that is `OUT_OF_BOUNDS` if its values were not `allowed`."""
    outputs, counted = (
        {name: jnp.where(allowed, x, jnp.nan) for name, x in group.items()}
        for group in (solution, solution.cumulative)
    )
    status = jnp.where(allowed, solution.status, Status.OUT_OF_BOUNDS.value)
    return Solution(outputs, status, solution.states, solution.parameters, counted)


def status_of(health: Health, times: Times, tolerance: float) -> Int[Array, ""]:
    """The first cause of failure that applies."""
    causes = {
        Status.BEFORE_START: (times < 0).any(),
        Status.NO_EQUILIBRIUM: ~health.started,
        Status.NEGATIVE_STATE: health.lowest < -negligible_share(tolerance),
        Status.SOLVER_FAILED: ~health.solved,
    }
    return jnp.select(list(causes.values()), [status.value for status in causes])
