"""A sweep's finished chunks on disk, and their joining into one netCDF file."""

import contextlib
import dataclasses
import io
import json
import re
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from tbjax import _files, _progress
from tbjax._errors import InputError
from tbjax.data import storage


@dataclasses.dataclass
class Store:
    target: Path
    folder: Path
    identity: str

    def _path(self, part: range) -> Path:
        return self.folder / f"{self.identity}-{part.start}-{part.stop}.npz"

    def _finished(self) -> list[range]:
        found = (
            re.fullmatch(rf"{self.identity}-(\d+)-(\d+)\.npz", path.name)
            for path in self.folder.iterdir()
        )
        return sorted(
            (range(int(m[1]), int(m[2])) for m in found if m), key=lambda part: part.start
        )

    def missing(self, parts: Sequence[range]) -> list[range]:
        """What is left of the parts. Earlier chunks may have had another size."""
        done = np.zeros(parts[-1].stop, bool)
        for part in self._finished():
            try:
                with zipfile.ZipFile(self._path(part)) as archive:
                    done[part.start : part.stop] = whole = archive.testzip() is None
            except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
                whole = False
            if not whole:
                self._path(part).unlink()
        if done.any():
            _progress.say(f"Carrying on: {done.sum():,} runs were already finished.")
        left = []
        for part in parts:
            edges = part.start + np.flatnonzero(
                np.diff(np.r_[True, done[part.start : part.stop], True])
            )
            left += [range(first, last) for first, last in edges.reshape(-1, 2).tolist()]
        return left

    def add(self, part: range, chunk: xr.Dataset) -> None:
        variables = chunk.variables.items()
        layout = json.dumps([(name, variable.dims, variable.attrs) for name, variable in variables])
        arrays = [v.values.astype(str) if v.dtype == object else v.values for _, v in variables]
        buffer = io.BytesIO()
        np.savez(buffer, *arrays, layout=layout)
        _files.write(self._path(part), buffer.getbuffer())

    def join(self, runs: int, attrs: dict[str, Any]) -> None:
        parts = self._finished()
        # HDF5 does not fail cleanly on a full disk, so the room is checked first.
        needed = sum(self._path(part).stat().st_size for part in parts) * 1.1 + 1e6
        if shutil.disk_usage(self.folder).free < needed:
            raise OSError(f"{self.target} needs {needed / 1e6:,.0f} MB more on its disk")
        with (
            _files.replacing(self.target, self.folder) as temporary,
            h5netcdf.File(temporary, "w") as file,
        ):
            file.attrs.update(attrs)
            for part in parts:
                with np.load(self._path(part), allow_pickle=False) as chunk:
                    for index, (name, dims, notes) in enumerate(json.loads(str(chunk["layout"]))):
                        values = chunk[f"arr_{index}"]
                        if name not in file.variables:
                            _create(file, name, dims, values, runs).attrs.update(notes)
                        where = slice(part.start, part.stop) if dims[0] == "run" else slice(None)
                        file[name][where] = (
                            values.astype(object) if values.dtype.kind == "U" else values
                        )


def _create(file: Any, name: str, dims: list[str], values: np.ndarray, runs: int) -> Any:
    shape = [runs if dim == "run" else size for dim, size in zip(dims, values.shape, strict=True)]
    for dim, size in zip(dims, shape, strict=True):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    if values.dtype.kind == "U":
        return file.create_variable(name, tuple(dims), str)
    blocks = (min(shape[0], 2048), *shape[1:])
    return file.create_variable(name, tuple(dims), values.dtype, chunks=blocks, fletcher32=True)


@contextlib.contextmanager
def opened(target: Path, identify: Callable[[], str]) -> Iterator[Store]:
    """The chunks lie in a folder beside `target`, which goes once that is whole."""
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file, such as sweep.nc.")
    if target.exists():
        try:
            with storage.read(target, lazy=True) as earlier:
                ours = earlier.attrs["tbjax_kind"] == "sweep"
        except InputError:
            ours = False
        if not ours:
            raise InputError(
                f"{target} exists and is not a sweep that this tbjax can read. Choose another "
                "name, or delete it."
            )
    folder = target.with_name(f"{target.name}.parts")
    _files.require_folder(folder, ".lock", "a sweep's chunks")
    with _files.locked(folder):
        store = Store(target, folder, identify()[:16])
        yield store
        for chunk in folder.glob(f"{store.identity}-*.npz"):
            chunk.unlink()
        others = any(folder.glob("*.npz"))  # Of another sweep that was interrupted.
    if not others:
        shutil.rmtree(folder, ignore_errors=True)
