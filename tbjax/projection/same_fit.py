"""Refusing to project with a model, table or draws that no longer give the stored fit."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from tbjax._errors import InputError
from tbjax.infer.results import replay
from tbjax.infer.results.posterior import Posterior
from tbjax.tables.outputs import unit
from tbjax.tables.targets.rows import MID_YEAR

# Solvers differ by up to about 1e-4 between machines and releases, and by more in an output that
# is still growing from next to nothing. So a gap counts only if it is above all three of these.
_RELATIVE = 0.003
_OF_LARGEST = 3e-4  # Of the output's largest value.
_NEGLIGIBLE = 1e-4  # In an output that is per 100,000 or in per cent.
_MOST_EXTRA_TIMES = 40  # Monthly targets would otherwise make every run stop hundreds of times.
_ADVICE = "Undo the change, or calibrate again."


@dataclasses.dataclass(frozen=True, eq=False)
class StoredFit:
    """What some `draws` gave at some `times` when they were fitted.

    The outputs have a row for each draw; or, if `medians`, one row for the median of them all.
    """

    draws: Int[np.ndarray, " draws"]
    times: Float[np.ndarray, " times"]
    outputs: Mapping[str, Float[np.ndarray, "rows times"]]
    medians: bool

    @classmethod
    def of(cls, posterior: Posterior) -> "StoredFit":
        if replay.GROUP not in posterior.children:
            return cls._from_table(posterior)
        record = posterior[replay.GROUP].to_dataset()
        if record.attrs["draws_digest"] != replay.digest(posterior["posterior"].to_dataset()):
            raise InputError(
                f"The draws of this result have changed since they were fitted. {_ADVICE} To try "
                "another value of a parameter, use a scenario."
            )
        names = map(str, record["replayed_output"].values)
        outputs = dict(zip(names, record["values"].values, strict=True))
        return cls(record["replayed_draw"].values, record["replayed_time"].values, outputs, False)

    @classmethod
    def _from_table(cls, posterior: Posterior) -> "StoredFit":
        """Older results have only the table of the fit, whose rows are half a year on."""
        table = posterior.fit.pivot_table("median", "year", "output", dropna=False)
        outputs = {str(name): column.to_numpy(float)[None] for name, column in table.items()}
        draws = np.arange(posterior.summary["draws"])
        return cls(draws, table.index.to_numpy(float) + MID_YEAR, outputs, True)

    def thinned(self, solved_anyway: np.ndarray, until: float) -> "StoredFit":
        """The same at times up to `until`, of which few are not `solved_anyway`."""
        wanted = self.times <= max(until, self.times[0])
        keep = wanted & np.isin(self.times, solved_anyway)
        extra = np.flatnonzero(wanted & ~keep)
        if extra.size:
            keep[extra[np.linspace(0, extra.size - 1, _MOST_EXTRA_TIMES).round().astype(int)]] = 1
        outputs = {name: values[:, keep] for name, values in self.outputs.items()}
        return dataclasses.replace(self, times=self.times[keep], outputs=outputs)

    def require(self, outputs: Mapping[str, np.ndarray], model: str) -> None:
        """Refuse `outputs`, by draw and time, unless they are the stored ones.

        An output that the model has gained or lost since does not matter, unless all are lost.
        """
        shared = [name for name in self.outputs if name in outputs]
        if not shared:
            raise InputError(f"{model} has none of the outputs that were fitted. {_ADVICE}")
        for name in shared:
            then, now = self.outputs[name], outputs[name]
            if self.medians:
                now = np.median(now, axis=0, keepdims=True)
            excess = _excess(then, now, _NEGLIGIBLE if unit(name) else 0.0)
            if excess.max() > 1:
                worst = np.unravel_index(excess.argmax(), excess.shape)
                raise InputError(
                    f"{model} no longer reproduces this calibration: {name} at "
                    f"{self.times[worst[1]]:g} was {then[worst]:.4g} when it was fitted, and is "
                    f"{now[worst]:.4g} now. The model, a table that it reads or the draws have "
                    f"changed. {_ADVICE}"
                )


def _excess(then: np.ndarray, now: np.ndarray, negligible: float) -> np.ndarray:
    """Each gap as a multiple of what is allowed. One that was missing then cannot be compared."""
    known = np.isfinite(then)
    size = np.where(known, np.abs(then), 0.0)
    floor = max(_OF_LARGEST * size.max(), negligible, np.finfo(float).eps)
    gap = np.where(np.isfinite(now), np.abs(now - then), np.inf)
    return np.where(known, gap / np.maximum(_RELATIVE * size, floor), 0.0)
