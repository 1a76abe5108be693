"""`sensitivity`: which parameters an output depends on, over a prior or a posterior."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.stats import qmc

from tbjax import _progress
from tbjax._errors import InputError, require_between, require_known, require_seed
from tbjax.analysis.check_model import NAN_GRADIENT
from tbjax.batch import designs
from tbjax.batch.simulate import failures
from tbjax.core.definition.model import Model
from tbjax.core.definition.parameters import Parameter
from tbjax.core.field.structure import output_names
from tbjax.core.solvers.solve import check_years
from tbjax.infer.problem.trends import variable_name
from tbjax.infer.results.posterior import Posterior, fitted_model, is_reliable
from tbjax.projection.baseline import choose_baseline
from tbjax.projection.draws import Draws, Future, prepare, without_anchor
from tbjax.tables import statistics

_RUNS = {"prcc": 2000, "sobol": 1024, "gradient": 100}
_RANKED_BY = {"prcc": "prcc", "sobol": "total", "gradient": "elasticity"}
_PROBES = 16  # Points at which priors are tested for depending on each other.


def _derivatives(shared: tuple[Future, str], draw: Draws) -> tuple[Array, Array, Array, Array]:
    """The output by time, its derivatives and elasticities by time and parameter; the status."""
    future, output = shared
    names = list(future.model.defaults)
    point = jnp.array([future.values(draw)[name] for name in names], float)

    def result(x: Array) -> tuple[Array, tuple[Array, Array]]:
        varied = draw._replace(values=dict(zip(names, x, strict=True)))
        solution = future.solve(varied, np.zeros(0), forward_mode=True)
        return solution[output], (solution[output], solution.status)

    slopes, (values, status) = jax.jacfwd(result, has_aux=True)(point)
    return values, slopes, slopes * point / values[:, None], status


def sensitivity(
    source: Model | Posterior,
    output: str,
    year: float | Sequence[float],
    *,
    method: str = "prcc",
    runs: int | None = None,
    seed: int = 0,
    model: Model | None = None,
    progress: bool = True,
    baseline: str | None = None,
) -> pd.DataFrame:
    """Rank a model's parameters by their influence on an output.

    Args:
        source: A model, for its prior or its defaults; or a calibration, for its draws.
        output: The name of the output.
        year: One time or several, in decimal years.
        method: "prcc" gives partial rank correlations. "sobol" gives shares of variance, over a
            prior only. "gradient" gives exact elasticities: the per cent change in the output
            for one per cent more of a parameter at all times.
        runs: The size of the sample: by default 2,000 for "prcc", and 100 posterior draws for
            "gradient". "sobol" rounds it up to a power of two, by default 1,024, and runs that
            many times two more than the number of parameters.
        seed: The same seed gives the same sample.
        model: The model that was fitted. It is needed only for a stored result of your own model.
        progress: Whether to show progress.
        baseline: For a calibration, "hold" or "trend", as in `project`. By default, the model's.

    Returns:
        A row for each `parameter` and `year`, the most influential first. The other columns are
        `prcc` and `p_value`; or `first_order` and `total`, each with a 95% interval; or
        `elasticity` and `derivative`, with the 95% interval of the first over a posterior.

    Examples:
        >>> import tbjax
        >>> model = tbjax.models.mdr_treatment()
        >>> table = tbjax.sensitivity(model, "incidence", 2020, runs=200, progress=False)
        >>> list(table)
        ['parameter', 'year', 'prcc', 'p_value']
    """
    require_known(method, _RUNS, "method")
    runs = _RUNS[method] if runs is None else runs
    require_between(runs, 1, 10**6, "The number of runs")
    require_seed(seed)
    model = source if isinstance(source, Model) else fitted_model(source, model)
    require_known(output, output_names(model), "output")
    years = check_years(model, year)
    attrs: dict[str, str | bool] = {"output": output, "converged": True}
    if isinstance(source, Model):
        if baseline is not None:
            raise InputError("A baseline is for a calibration: a model alone has no fitted trends.")
        inputs = pd.DataFrame(_design(model, method, runs, seed))
        future = Future(model, {}, (), (), np.unique(years), ())
        columns = {str(name): column.to_numpy() for name, column in inputs.items()}
        rows = Draws(columns, [], np.arange(len(inputs)))
    else:
        baseline = choose_baseline(baseline, model)
        attrs |= {"converged": source.converged, "baseline": baseline}
        attrs["reliable"] = is_reliable(source)
        _require_suitable(source, method)
        future, rows = prepare(source, model, [], years, runs, seed, baseline)
        inputs = _fitted_inputs(source, future, rows)

    with _progress.bar("Running", rows.size, progress) as advance:
        if method == "gradient":
            future, rows = without_anchor(future.at(years), rows)
            values, slopes, elasticities, status = future.each(
                _derivatives, (output,), rows, advance, directions=len(model.defaults)
            )
        else:
            results = future.runs(rows, advance=advance)
            values, status = results.outputs[output], results.status
    tables = []
    for when, column in zip(years, future.columns(years), strict=True):
        what, now = f"{output} in {when:g}", values[:, column]
        usable = _usable(what, now, status, all_needed=method == "sobol")
        if method == "prcc":
            table = statistics.partial_rank_correlations(inputs[usable], now[usable])
        elif method == "sobol":
            a, b, *mixed = now.reshape(inputs.shape[1] + 2, -1)
            table = statistics.sobol_indices(a, b, np.array(mixed), seed)
            table.insert(0, "parameter", inputs.columns)
        else:
            table = _elasticities(model, what, slopes[usable, column], elasticities[usable, column])
        table.insert(1, "year", when)
        tables.append(table.sort_values(_RANKED_BY[method], key=abs, ascending=False))
    table = pd.concat(tables, ignore_index=True)
    table.attrs = attrs
    return table


def _usable(what: str, values: np.ndarray, status: np.ndarray, all_needed: bool) -> np.ndarray:
    """The runs that gave a number. The others are reported, or refused."""
    usable = np.isfinite(values)
    if usable.all():
        return usable
    problem = f"{what} is missing in {np.sum(~usable):,} of {usable.size:,} runs"
    advice = "Choose a later year or another output."
    if status.any():
        problem, advice = f"{problem} ({failures(status)})", "`tbjax check` looks for the cause."
    if all_needed or not usable.any():
        raise InputError(f"{problem}. {advice}")
    warnings.warn(f"{problem}, which are left out.", stacklevel=3)
    return usable


def _design(model: Model, method: str, runs: int, seed: int) -> dict[str, np.ndarray]:
    """The parameters' values in each run of a method, over a model's prior."""
    if method == "gradient":
        return {name: np.array([value], float) for name, value in model.defaults.items()}
    free = designs.free_parameters(model, {})
    if not free:
        raise InputError(f"No parameter of {model.name} has a prior. Use the method gradient.")
    if method == "prcc":
        return designs.prior_draws(free, model.defaults, "lhs", runs, seed)
    _require_independent(model, free)
    a, b = np.hsplit(qmc.Sobol(2 * len(free), seed=seed).random_base2((runs - 1).bit_length()), 2)
    mixed = [np.where(own, b, a) for own in np.eye(len(free), dtype=bool)]
    return designs.from_unit_cube(free, np.concatenate([a, b, *mixed]), model.defaults)


def _require_independent(model: Model, free: Sequence[Parameter]) -> None:
    """Refuse priors of which one moves when only another's quantile does."""
    first, second = np.random.default_rng(0).random((2, _PROBES, len(free)))
    mixed = [np.where(own, second, first) for own in np.eye(len(free), dtype=bool)]
    drawn = designs.from_unit_cube(free, np.concatenate([first, *mixed]), model.defaults)
    for parameter in free:
        before, *after = drawn[parameter.name].reshape(-1, _PROBES)
        for other, values in zip(free, after, strict=True):
            if other is not parameter and not np.allclose(values, before, rtol=1e-9, atol=0):
                raise InputError(
                    "Sobol indices share out variance among independent inputs, but the prior of "
                    f"{parameter.name} depends on {other.name}. Use prcc or gradient."
                )


def _require_suitable(posterior: Posterior, method: str) -> None:
    if method == "sobol":
        raise InputError(
            "Sobol indices share out variance among independent inputs, and a posterior's "
            "parameters depend on each other. Use prcc or gradient, or give the model for its "
            "prior."
        )
    if method == "prcc" and posterior.summary["draws"] == 1:
        raise InputError(
            "A single best fit has no spread to correlate. Use gradient, or calibrate with NUTS."
        )
    if not posterior.converged:
        warnings.warn("Do not use these numbers: the calibration did not converge.", stacklevel=3)


def _fitted_inputs(posterior: Posterior, future: Future, rows: Draws) -> pd.DataFrame:
    """The fitted parameters, and each trend's factor at every knot but the first, where it is 1."""
    inputs = {name: rows.values[name] for name in posterior.meta["free"] if name in rows.values}
    for (trend, knots), factors in zip(future.trends, rows.factors, strict=True):
        for knot, column in zip(knots[1:], factors.T[1:], strict=True):
            if np.ptp(column) > 0:
                inputs[f"{variable_name(trend)}[{knot:g}]"] = column
    return pd.DataFrame(inputs)


def _elasticities(
    model: Model, what: str, slopes: np.ndarray, elasticities: np.ndarray
) -> pd.DataFrame:
    names = np.array(list(model.defaults))
    finite = np.isfinite(slopes)
    usable = finite.all(axis=1)
    if not usable.all():
        problem = (
            f"{what} has no gradient with respect to {', '.join(names[~finite.all(axis=0)][:5])} "
            f"in {np.sum(~usable):,} of {usable.size:,} runs"
        )
        if not usable.any():
            raise InputError(f"{problem}. {NAN_GRADIENT}")
        warnings.warn(f"{problem}, which are left out. {NAN_GRADIENT}", stacklevel=3)
    if not np.isfinite(elasticities[usable]).all():
        raise InputError(
            f"{what} is zero, so it has no elasticities. Choose a later year or another output."
        )
    is_date = np.array([parameter.unit == "year" for parameter in model.parameters])
    # A per cent of a date means nothing.
    summary = statistics.summarise(np.where(is_date, np.nan, elasticities[usable]))
    table = pd.DataFrame({"parameter": names.tolist(), "elasticity": summary.median})
    if usable.sum() > 1:
        table = table.assign(low=summary.low, high=summary.high)
    return table.assign(derivative=np.median(slopes[usable], axis=0))
