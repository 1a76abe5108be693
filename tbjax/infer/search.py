"""The search for the posterior's other modes, and their weights."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from tbjax.batch.mapping import in_threads
from tbjax.infer.mode import Linearisation, lbfgs, levenberg_marquardt, linearise
from tbjax.infer.problem.density import Density

MOST_MODES = 8  # Each costs a warm-up of its own.
# The work of a start grows with the fitted numbers times the states. A model gets as many starts
# as this much work allows, within the two limits.
_WORK, _FEWEST_STARTS, _MOST_STARTS = 40_000, 4, 64
_SPREAD = 1.3  # Of the starts, in prior standard deviations: data may favour the prior's tails.
# A mode with less of the mass than this is dropped. The margin is wide because the masses are
# only those of a normal approximation.
_LEAST_SHARE = 1e-3
_MOST_LEFT_OUT = 0.01  # Of the mass, if there are too many modes to sample them all.
_SAME_POINT = 1.0  # In posterior standard deviations.
# Two points are on one hill unless the log density dips by this much on the line between them.
_VALLEY, _BETWEEN = 0.5, np.linspace(0, 1, 9)[1:-1]


class Modes(NamedTuple):
    """The modes that matter, the heaviest first, with their approximate shares of the mass."""

    points: list[Linearisation]
    shares: np.ndarray
    left_out: float  # The share of those beyond the `MOST_MODES`.
    highest: Linearisation  # The best fit. If it is a narrow spike, it is not among the `points`.

    @property
    def with_highest(self) -> list[Linearisation]:
        return [self.highest, *(point for point in self.points if point is not self.highest)]

    @property
    def problems(self) -> list[str]:
        if self.left_out <= _MOST_LEFT_OUT:
            return []
        return [
            f"The posterior has more than {MOST_MODES} modes, and those left out hold about "
            f"{self.left_out:.0%} of it. Fix some parameters, or give them narrower priors."
        ]


def listed(shares: np.ndarray) -> str:
    """Such as "60%, 30% and 10%"."""
    *first, last = (f"{share:.0%}" if share >= 0.01 else "under 1%" for share in shares)
    return f"{', '.join(first)} and {last}"


def usual_starts(density: Density) -> int:
    affordable = _WORK // (density.size * density.model.layout.size)
    return min(max(affordable, _FEWEST_STARTS), _MOST_STARTS)


def _log_mass(point: Linearisation) -> float:
    """Its height times its width, by Laplace's approximation."""
    return -point.loss - float(np.linalg.slogdet(point.precision)[1]) / 2


def _is_at(point: Linearisation, mode: Linearisation) -> bool:
    apart = point.z - mode.z
    return all(apart @ each.precision @ apart < _SAME_POINT**2 for each in (point, mode))


def _is_on_hill_of(density: Density, point: Linearisation, mode: Linearisation) -> bool:
    if _is_at(point, mode):
        return True
    valley = max(point.loss, mode.loss) + _VALLEY
    between = (point.z + share * (mode.z - point.z) for share in _BETWEEN)
    return all(linearise(density, z, outputs=False).loss < valley for z in between)


def _climbed(density: Density, known: Linearisation, starts: int, seed: int) -> list[Linearisation]:
    """Where each start leads. Those that are heading for the `known` mode stop early."""
    # A Latin hypercube covers the range of each parameter evenly, however many others there are.
    unit = stats.qmc.LatinHypercube(density.size, seed=np.random.default_rng([seed, 5]))
    points = _SPREAD * special.ndtri(unit.random(starts))

    def climb(z: np.ndarray) -> Linearisation:
        first = linearise(density, z)
        return levenberg_marquardt(density, first, until=lambda here: _is_at(here, known))

    return list(in_threads(climb, points))


def search(density: Density, found: list[Linearisation], starts: int, seed: int) -> Modes:
    """The modes among the points already `found`, best first, and those from more `starts`."""
    best, *others = found
    if not np.isfinite(best.loss):
        return Modes([best], np.ones(1), 0.0, best)
    if starts:
        others += _climbed(density, best, starts, seed)
    ends = [end for end in others if np.isfinite(end.loss)]
    modes = [best]

    def is_new(point: Linearisation) -> bool:
        if _log_mass(point) < max(map(_log_mass, modes)) + np.log(_LEAST_SHARE):
            return False
        if any(_is_at(point, mode) for mode in modes):  # Much the cheaper test.
            return False
        # A point well above a mode is not just part of that mode's hill.
        not_lower = [mode for mode in modes if mode.loss < point.loss + _VALLEY]
        return not any(_is_on_hill_of(density, point, mode) for mode in not_lower)

    for end in sorted(ends, key=lambda end: end.loss):
        if is_new(end) and is_new(top := lbfgs(density, end)):
            lower = [mode for mode in modes if mode.loss >= top.loss + _VALLEY]
            absorbed = [id(mode) for mode in lower if _is_on_hill_of(density, mode, top)]
            modes = [mode for mode in modes if id(mode) not in absorbed] + [top]

    modes.sort(key=_log_mass, reverse=True)
    shares = special.softmax([_log_mass(mode) for mode in modes])
    count = min(int(np.sum(shares >= _LEAST_SHARE)), MOST_MODES)
    highest = min(modes, key=lambda mode: mode.loss)
    return Modes(modes[:count], shares[:count], float(shares[MOST_MODES:].sum()), highest)
