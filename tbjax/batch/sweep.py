"""`sweep`: many runs, in chunks, so that memory does not grow with their number."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tbjax import _files, _progress
from tbjax._errors import InputError, require_between, require_known, require_seed
from tbjax.batch import chunk_store, designs, sweep_files, workers
from tbjax.batch.simulate import Runner, warn_of_failures
from tbjax.core.definition.model import Model
from tbjax.core.definition.schedules import Scenario, Schedule
from tbjax.core.field.structure import output_names
from tbjax.tables import storage

RunsLike: TypeAlias = int | pd.DataFrame | Mapping[str, ArrayLike] | _files.PathLike
TOLERANCE = 1e-5  # Far finer than the spread between runs, and quicker than that of `solve`.
# A chunk of the default size is about a second's work, so that an interruption loses little.
_CHUNK_RUNS, _CHUNK_VALUES = 8192, 250_000  # The second counts runs times years.
_MOST_IN_MEMORY = 8e9  # Bytes of results. Joining the chunks takes as much again.
_CSV_CELL_BYTES = 14  # Ten digits, a point, leading zeros and a comma.


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """A sweep, any part of which can be run alone, anywhere."""

    runner: Runner
    runs: int
    design: str
    seed: int
    columns: Mapping[str, np.ndarray] | None = None
    labels: np.ndarray | None = None

    def parts(self, chunk_size: int | None = None) -> list[range]:
        size = chunk_size
        if size is None:
            size = max(1, min(_CHUNK_RUNS, _CHUNK_VALUES // self.runner.years.size))
        require_between(size, 1, designs.MAX_RUNS, "The chunk size")
        return [range(first, min(first + size, self.runs)) for first in range(0, self.runs, size)]

    def __call__(
        self, part: range, threads: int | None = None, advance: Callable[[int], None] | None = None
    ) -> xr.Dataset:
        model, fixed = self.runner.model, self.runner.fixed
        if self.columns is None:
            free = designs.free_parameters(model, fixed)
            columns = designs.prior_draws(
                free, {**model.defaults, **fixed}, self.design, self.runs, self.seed, part
            )
        else:
            columns = {
                name: values[part.start : part.stop] for name, values in self.columns.items()
            }
        if self.labels is None:
            labels = np.arange(part.start, part.stop)
        else:
            labels = self.labels[part.start : part.stop]
        return self.runner(columns, labels, threads, advance)

    @property
    def meta(self) -> dict[str, object]:
        """How the sweep was made, for its file."""
        runner, model = self.runner, self.runner.model
        solver = dataclasses.asdict(runner.solver)
        del solver["parts"]  # Only `solve` takes any.
        solver |= {"method": runner.solver.method, "scheme": runner.solver.scheme.name.lower()}
        return {
            "model": {
                "name": model.name,
                "options": dict(model.options),
                "file": model.file,
                "file_digest": model.file_digest,
            },
            "runs": self.runs,
            "design": self.design,
            "seed": self.seed,
            "fixed": {**model.defaults, **runner.fixed},
            "schedules": [dataclasses.asdict(schedule) for schedule in runner.schedules],
            "solver": solver,
            "float32": runner.float32,
        }

    def _size(self) -> tuple[int, int]:
        """How many numbers each run has by year, and how many it has once."""
        model, fixed = self.runner.model, self.runner.fixed
        varied = designs.free_parameters(model, fixed) if self.columns is None else self.columns
        return len(output_names(model)), len(varied) + len(fixed) + len(["run", "status"])

    @property
    def nbytes(self) -> int:
        """About the size of all the results in memory."""
        by_year, once = self._size()
        each = 4 if self.runner.float32 else 8
        return self.runs * (by_year * self.runner.years.size + once) * each

    @property
    def csv_bytes(self) -> int:
        """About the size of all the results as text, where each year has a row."""
        return self.runs * self.runner.years.size * (sum(self._size()) + 1) * _CSV_CELL_BYTES

    def identity(self) -> str:
        """Chunks on disk belong to this sweep if they share this. Two runs vouch for its code."""
        probe = self(range(min(2, self.runs))).to_dict(data="array")["data_vars"]
        table = [*(self.columns or {}).values(), np.asarray(self.labels).astype(str)]
        digests = [_files.digest(np.ascontiguousarray(column).tobytes()) for column in table]
        code = [_files.source_digest(), jax.__version__]
        return _files.digest(_files.json_text([code, self.meta, self.runner.years, digests, probe]))


def plan(runner: Runner, runs: RunsLike, design: str, seed: int) -> Sweep:
    """A sweep from a user's arguments, which are refused if they are wrong."""
    require_known(design, designs.DESIGNS, "design")
    require_seed(seed)
    if not isinstance(runs, int | float | np.number):
        columns, labels = designs.user_runs(runner.model, runs)
        if both := sorted(set(columns) & set(runner.fixed)):
            raise InputError(f"{both[0]} is both in the table of runs and fixed. Remove one.")
        return Sweep(runner, len(labels), "table", seed, columns, labels)
    require_between(float(runs), 1, designs.MAX_RUNS, "The number of runs")
    if not designs.free_parameters(runner.model, runner.fixed):
        raise InputError(f"No parameter of {runner.model.name} is left to draw. Give one a prior.")
    return Sweep(runner, int(runs), design, seed)


def run_parts(
    plan: Sweep, parts: Sequence[range], threads: int | None, scheduler: str | None, progress: bool
) -> Iterator[tuple[range, xr.Dataset]]:
    """Each part with its result, as it is finished."""
    with _progress.bar("Running", plan.runs, progress, plan.runs - sum(map(len, parts))) as advance:
        if scheduler is None:
            yield from ((part, plan(part, threads, advance)) for part in parts)
            return
        for part, result in workers.on_cluster(plan, parts, scheduler):
            if isinstance(result, Exception):
                raise result
            advance(len(part))
            yield part, result


def _joined(chunks: Sequence[xr.Dataset]) -> xr.Dataset:
    """The chunks differ only in their runs. `xr.concat` would spend 5% of a sweep checking that."""
    first = chunks[0]

    def whole(name: Hashable) -> xr.Variable:
        own = first.variables[name]
        if "run" not in own.dims:
            return own
        parts = [chunk.variables[name].values for chunk in chunks]
        return xr.Variable(own.dims, np.concatenate(parts, own.get_axis_num("run")), own.attrs)

    coords = {name: whole(name) for name in first.coords}
    return xr.Dataset({name: whole(name) for name in first.data_vars}, coords, first.attrs)


def sweep(
    model: Model,
    runs: RunsLike,
    years: ArrayLike = range(2000, 2036, 5),
    *,
    seed: int = 0,
    design: str = "random",
    parameters: Mapping[str, float] | None = None,
    schedules: Scenario | Sequence[Schedule] = (),
    out: _files.PathLike | None = None,
    float32: bool = False,
    method: str = "adaptive",
    tolerance: float = TOLERANCE,
    step: float | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run a model many times: for draws from its prior, or for each row of a table.

    Args:
        model: The model to run.
        runs: A number of draws from the prior; or a table with a row for each run, as a
            DataFrame such as `grid` makes, lists by name, or a path. A column `run` has labels.
        years: The times of the outputs, in decimal years.
        seed: The same seed gives the same draws, however the work is divided.
        design: How to draw: "random", "lhs" (a Latin hypercube) or "sobol".
        parameters: Values to hold fixed, by name.
        schedules: Changes of parameters over time, or a `Scenario` of them.
        out: A file to write: CSV if its name ends in `.csv`, and otherwise netCDF. Chunks then
            go to disk as they finish, and the same call carries an interrupted sweep on.
        float32: Whether to compute in single precision, which is faster on a GPU.
        method: "adaptive", "fixed" or "discrete", as in `solve`.
        tolerance: The relative error allowed in each step of the adaptive method.
        step: The step of the other methods, in years. By default, the model's.
        chunk_size: The runs in each chunk on disk, or in each task on a cluster.
        threads: The threads to use on a CPU. By default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers then do the runs.
        progress: Whether to show progress.

    Returns:
        Each output by `run` and `year`, and the parameters and the solver's `status` by `run`.
        A run that fails has a status other than 0 and missing outputs. A netCDF file of over
        500 MB is read as its numbers are used; `close()` on the result then releases it.

    Examples:
        >>> import tbjax
        >>> model = tbjax.models.mdr_treatment()
        >>> runs = tbjax.sweep(model, 100, years=[2020, 2030], design="lhs", progress=False)
        >>> runs["incidence"].shape
        (100, 2)
    """
    runner = Runner.checked(
        model, years, parameters or {}, schedules, method, tolerance, step, float32=float32
    )
    whole = plan(runner, runs, design, seed)
    attrs = storage.stamp("sweep", whole.meta) | {"model": model.name}

    def run(parts: Sequence[range]) -> Iterator[tuple[range, xr.Dataset]]:
        return run_parts(whole, parts, threads, scheduler, progress)

    if out is None:
        _require_memory(whole)
        parts = whole.parts(chunk_size)
        done = dict(run(parts))
        result = _joined([done[part] for part in parts]).assign_attrs(attrs)
    else:
        result = _on_disk(whole, Path(out), chunk_size, run, attrs)
    warn_of_failures(result["status"].values)
    return result


def _require_memory(whole: Sweep) -> None:
    if whole.nbytes > _MOST_IN_MEMORY:
        raise InputError(
            f"This sweep is too large for memory, at {chunk_store.size_text(whole.nbytes)}. Give "
            "`out` a netCDF file, such as sweep.nc."
        )


def _on_disk(
    whole: Sweep,
    out: Path,
    chunk_size: int | None,
    run: Callable[[Sequence[range]], sweep_files.Chunks],
    attrs: dict[str, object],
) -> xr.Dataset:
    sweep_files.require_writable(out)
    as_csv = sweep_files.is_csv(out)
    if as_csv:  # Its result cannot be read from the file as it is used.
        _require_memory(whole)
    with chunk_store.opened(out, whole.identity()) as store:
        store.require_room(whole.nbytes, whole.csv_bytes if as_csv else whole.nbytes)
        for part, chunk in run(store.missing(whole.parts(chunk_size))):
            store.add(part, chunk)
        store.join(whole.runs, attrs)
        if as_csv:
            return _joined([chunk for _, chunk in store.chunks()]).assign_attrs(attrs)
        return sweep_files.read_netcdf(out)
