"""Sets of parameter values: drawn from the prior, on a grid, or from the user's table."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution
from scipy.special import ndtri

from tbjax._errors import InputError, require_between
from tbjax._files import PathLike
from tbjax.core.definition import priors
from tbjax.core.definition.model import Model
from tbjax.core.definition.parameters import Parameter
from tbjax.tables.reading.tables import InputTable, column_key, read_table

DESIGNS = ("random", "lhs", "sobol")
MAX_RUNS = 100_000_000
_MAX_GRID = 10_000_000  # A grid is held in memory, while draws are made as they are needed.
# Draws are made in blocks with their own seeds, so that chunks of any size see the same runs.
_BLOCK = 4096


def free_parameters(model: Model, fixed: Collection[str]) -> tuple[Parameter, ...]:
    """The parameters that have a prior, and are neither `fixed` nor set by the model's anchor."""
    taken = set(fixed)
    if model.is_anchored_by(fixed):
        taken.add(model.anchor.parameter)
    return tuple(p for p in model.parameters if p.prior is not None and p.name not in taken)


def _shuffled(index: np.ndarray, runs: int, keys: np.ndarray) -> np.ndarray:
    """Where a random permutation of `range(runs)` sends each index, without storing it.

    A Feistel network permutes the next square; what lands outside goes round again.
    """
    side = np.uint64(math.isqrt(runs - 1) + 1)
    result, again = index.astype(np.uint64), np.ones(index.size, bool)
    while again.any():
        left, right = np.divmod(result[again], side)
        for key in keys:
            mixed = (right + key) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, (left + (mixed >> np.uint64(32))) % side
        result[again] = left * side + right
        again = result >= runs
    return result


def _unit_block(design: str, runs: int, size: int, seed: int, block: int) -> np.ndarray:
    first = block * _BLOCK
    count = min(_BLOCK, runs - first)
    if design == "sobol":
        from scipy.stats import qmc

        engine = qmc.Sobol(size, seed=seed)
        with warnings.catch_warnings(action="ignore"):  # Any number of runs is allowed.
            return np.asarray(
                (engine.fast_forward(first) if first else engine).random(count) + 2.0**-31
            )
    uniform = np.random.default_rng([seed, block + 1]).random((count, size))
    if design == "random":
        return uniform
    keys = np.random.default_rng([seed, 0]).integers(2**63, size=(size, 6), dtype=np.uint64)
    strata = np.column_stack([_shuffled(first + np.arange(count), runs, key) for key in keys])
    return (strata + uniform) / runs


@eqx.filter_jit
def _draw(
    free: Sequence[Parameter], z: np.ndarray, fixed: Mapping[str, np.ndarray]
) -> dict[str, Array]:
    def one(row: ArrayLike) -> dict[str, Array]:
        values = priors.draw(free, jnp.asarray(row), fixed)
        return {parameter.name: values[parameter.name] for parameter in free}

    return jax.vmap(one)(z)


def from_unit_cube(
    free: Sequence[Parameter], unit: np.ndarray, fixed: Mapping[str, ArrayLike]
) -> dict[str, np.ndarray]:
    """The parameter values at these quantiles of their priors."""
    z = np.pad(ndtri(np.clip(unit, 1e-15, 1 - 1e-15)), ((0, -len(unit) % _BLOCK), (0, 0)))
    arrays = {name: np.asarray(value, float) for name, value in fixed.items()}
    blocks = [_draw(tuple(free), z[i : i + _BLOCK], arrays) for i in range(0, len(z), _BLOCK)]
    return {p.name: np.concatenate([b[p.name] for b in blocks])[: len(unit)] for p in free}


def prior_draws(
    free: Sequence[Parameter],
    fixed: Mapping[str, ArrayLike],
    design: str,
    runs: int,
    seed: int,
    part: range | None = None,
) -> dict[str, np.ndarray]:
    """The runs in `part` of a design of `runs` draws."""
    part = range(runs) if part is None else part
    blocks = range(part.start // _BLOCK, math.ceil(part.stop / _BLOCK))
    unit = np.concatenate([_unit_block(design, runs, len(free), seed, block) for block in blocks])
    return from_unit_cube(free, unit[part.start % _BLOCK :][: len(part)], fixed)


class _ParameterRow(NamedTuple):
    parameter: str
    default: float
    prior_low: float
    prior_high: float
    unit: str
    meaning: str
    origin: str
    source: str


def _prior_intervals(model: Model, free: Sequence[Parameter]) -> dict[str, np.ndarray]:
    """The central 95% of each prior: exact, or from draws if it depends on other parameters."""
    if not free:
        return {}
    ends = np.array([0.025, 0.975])
    exact = from_unit_cube(free, np.tile(ends[:, None], len(free)), model.defaults)
    draws = prior_draws(free, model.defaults, "lhs", _BLOCK, 0)
    return {
        p.name: exact[p.name]
        if isinstance(p.prior, Distribution)
        else np.quantile(draws[p.name], ends)
        for p in free
    }


def parameter_table(model: Model, free: Sequence[Parameter] | None = None) -> pd.DataFrame:
    """Each parameter with its default, the central 95% of its prior, its meaning and source."""
    free = free_parameters(model, {}) if free is None else free
    intervals = _prior_intervals(model, free)
    added = [p for p in free if p.name not in model.defaults]  # The level of the anchor.
    rows = []
    for p in (*added, *model.parameters):
        low, high = (float(f"{end:.4g}") for end in intervals.get(p.name, (np.nan, np.nan)))
        rows.append(
            _ParameterRow(p.name, p.default, low, high, p.unit, p.meaning, p.origin, p.source)
        )
    return pd.DataFrame(rows, columns=_ParameterRow._fields)


def grid(**values: Sequence[float] | np.ndarray) -> pd.DataFrame:
    """Every combination of some parameters' values, as a table for `sweep` or `simulate`.

    Args:
        **values: For each parameter, the values that it takes.

    Returns:
        A column for each parameter and a row for each combination. The last varies fastest.

    Examples:
        >>> import tbjax
        >>> tbjax.grid(transmission_rate=[8, 12], detection_rate=[0.5, 1.0])
           transmission_rate  detection_rate
        0                  8             0.5
        1                  8             1.0
        2                 12             0.5
        3                 12             1.0
    """
    require_between(math.prod(map(len, values.values())), 1, _MAX_GRID, "The size of the grid")
    return pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(
        index=False
    )


def user_runs(
    model: Model, runs: pd.DataFrame | Mapping[str, ArrayLike] | PathLike
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A checked column for each parameter, and a label for each run."""
    names = [*model.defaults, *([model.anchor.level.name] if model.anchored else [])]
    by_key = {column_key(name): name for name in [*names, "run"]}
    if isinstance(runs, Mapping):
        given = model.by_label(runs)
        try:
            runs = pd.DataFrame({k: np.asarray(v) if np.ndim(v) else v for k, v in given.items()})
        except ValueError:
            raise InputError(
                "Give each parameter one number, or a list as long as the others."
            ) from None
    if isinstance(runs, pd.DataFrame):
        frame = runs.reset_index() if runs.index.name == "run" else runs
        table = InputTable.from_frame(frame, "The parameter table")
    else:
        # A lone, misspelt column must still be found as the header, to be named below.
        table = read_table(runs, by_key.__contains__, or_first_row=True)
    table.require_known(by_key)
    if not table.rows or table.columns == ["run"]:
        raise InputError(f"{table.name} needs at least one parameter and one row.")
    columns = {}
    for key in table.columns:
        if key != "run":
            parameter = model.parameter(by_key[key])
            columns[parameter.name] = values = table.filled(key)
            if not parameter.allows(values).all():
                row = int(parameter.allows(values).argmin())
                parameter.check(values[row], table.where(row, key))
    return columns, _labels(table)


def _labels(table: InputTable) -> np.ndarray:
    if "run" not in table.columns:
        return np.arange(len(table.rows))
    labels = table.texts("run")
    if labels[-1].casefold() in ("total", "totals", "sum"):
        raise InputError(
            f"{table.where(len(labels) - 1, 'run')}: a total is no run. Remove the row."
        )
    wrong = pd.Index(labels).duplicated() | (np.array(labels) == "")
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.where(row, 'run')}: the label {labels[row]!r} is empty or used before."
        )
    whole = all(
        label.isascii() and label.isdigit() and len(label) < 18 and label == str(int(label))
        for label in labels
    )
    return np.array(labels, int if whole else object)
