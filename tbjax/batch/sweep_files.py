"""The file that a sweep ends in, netCDF or CSV, written chunk by chunk."""

import io
from collections.abc import Iterable, Mapping
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from tbjax import _files
from tbjax._errors import InputError
from tbjax.tables import storage

# Endings that promise a format which a sweep does not write. Any other means netCDF.
_OTHER_FORMATS = (
    *(".xlsx", ".xls", ".ods", ".tsv", ".txt", ".json", ".html", ".parquet", ".feather"),
    *(".npy", ".npz", ".pkl", ".rds", ".rdata", ".dta", ".mat", ".zarr", ".zip", ".gz"),
)
_BLOCK_NUMBERS = 2**16  # In each block with a checksum: half of the megabyte that HDF5 caches.
_LARGEST_LOADED = 500e6  # Bytes. A larger result is read from its file as it is used.
Chunks = Iterable[tuple[range, xr.Dataset]]


def is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def require_writable(target: Path) -> None:
    """Refuse a name that promises another format, or a file that is not an earlier sweep."""
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file, such as sweep.nc.")
    if target.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"A sweep cannot be written as {target.suffix}. End the name in .nc for netCDF, or "
            "in .csv."
        )
    if target.exists() and not _is_sweep(target):
        raise InputError(
            f"{target} exists and is not a sweep that this tbjax can read. Choose another "
            "name, or delete it."
        )


def _is_sweep(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.readline(10**6)
    if is_csv(path) and header.startswith(b"run,year,") and header.endswith(b",status\n"):
        return True
    try:
        with storage.read(path, lazy=True) as earlier:
            return bool(earlier.attrs["tbjax_kind"] == "sweep")
    except InputError:
        return False


def write_csv(path: Path, chunks: Chunks) -> None:
    """A row for each run and year, with the outputs, the parameters and the status."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for part, chunk in chunks:
            rows = chunk.to_dataframe(["run", "year"]).reset_index()
            file.write(_files.csv_text(rows, header=part.start == 0))


class _ForgivingFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one, and may crash.

    The first error is kept in `error`, and later writes are dropped.
    """

    error: OSError | None = None

    def write(self, content: bytes) -> int:  # type: ignore[override]
        whole = rest = memoryview(content).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def write_netcdf(path: Path, chunks: Chunks, runs: int, attrs: Mapping[str, object]) -> None:
    """One file for all `runs`, with only a chunk in memory at a time."""
    with _ForgivingFile(path, "w+") as raw:
        try:
            with h5netcdf.File(raw, "w") as file:
                file.attrs.update(attrs)
                for part, chunk in chunks:
                    if raw.error:
                        break
                    _put(file, part, chunk, runs)
        finally:
            if raw.error:  # It is the cause of whatever else went wrong.
                raise raw.error


def _put(file: h5netcdf.File, part: range, chunk: xr.Dataset, runs: int) -> None:
    for name, variable in chunk.variables.items():
        if name not in file.variables:
            _create(file, str(name), variable, runs)
        values = variable.values
        where = slice(part.start, part.stop) if variable.dims[0] == "run" else slice(None)
        file[name][where] = values.astype(object) if values.dtype.kind == "U" else values


def _create(file: h5netcdf.File, name: str, variable: xr.Variable, runs: int) -> None:
    sizes = {dim: runs if dim == "run" else size for dim, size in variable.sizes.items()}
    for dim, size in sizes.items():
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    if variable.dtype.kind in "UO":
        created = file.create_variable(name, variable.dims, h5py.string_dtype())
    else:
        first, *rest = sizes.values()
        blocks = (min(first, max(1, _BLOCK_NUMBERS // int(np.prod(rest)))), *rest)
        created = file.create_variable(
            name, variable.dims, variable.dtype, chunks=blocks, fletcher32=True
        )
    created.attrs.update(variable.attrs)


def read_netcdf(path: Path) -> xr.Dataset:
    """The sweep, with its file closed. A large one opens it again when its numbers are used."""
    with xr.open_dataset(path, engine="h5netcdf") as result:
        if path.stat().st_size <= _LARGEST_LOADED:
            return result.load()
        result.variables["status"].load()
        close = result._close
    result.set_close(close)  # So that it can be closed again.
    return result
