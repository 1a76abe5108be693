"""The best mix of levers, by sequential quadratic programming.

Costs and health are nearly quadratic in the strengths: returns diminish, and interventions
overlap. So their curvature is measured once, from differences of exact gradients. Each step then
solves the quadratic problem around the present mix, which needs no run of the model.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from tbjax.planning.response import COST, COST_PER_YEAR, DALYS

CURVATURE_DRAWS = 32  # The curvature sets only how fast the steps converge, not where to.
_MOST_STEPS = 8  # Two or three are usual.
_SETTLED = 2e-3  # No strength moves by more than this in a last step.
_UNSPENT = 2e-4  # The share of the budget that a step aims to leave, so as to end within it.
_AT_BOUND = 1e-4  # A strength this close to 0 or 1 is there.
# Levers differ a thousandfold in size, so the smallest is felt only at a tight tolerance.
_SLSQP = {"maxiter": 300, "ftol": 1e-13}


class Responding(Protocol):
    """What the search needs of a `Response`."""

    size: int

    def expected(self, strengths: np.ndarray) -> np.ndarray: ...

    def slopes(self, strengths: np.ndarray, draws: int) -> np.ndarray: ...


class _Quadratic(NamedTuple):
    """The DALYs averted and both costs, to the second order around a `centre`."""

    centre: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray

    def at(self, strengths: np.ndarray) -> np.ndarray:
        move = strengths - self.centre
        return self.value + (self.gradient + self.curvature @ move / 2) @ move

    def slopes(self, strengths: np.ndarray) -> np.ndarray:
        return self.gradient + self.curvature @ (strengths - self.centre)


def _maximum(model: _Quadratic, gain: np.ndarray, budget: float | None) -> np.ndarray:
    """The strengths with the greatest weighted sum `gain` of the model's results."""
    size = model.centre.size
    scales = np.abs(model.gradient).sum(axis=1) + np.finfo(float).tiny
    loss, unit = -gain / (np.abs(gain) @ scales), scales[COST_PER_YEAR]
    limits = []
    if budget is not None:
        limits.append(
            {
                "type": "ineq",
                "fun": lambda s: (budget - model.at(s)[COST_PER_YEAR]) / unit,
                "jac": lambda s: -model.slopes(s)[COST_PER_YEAR] / unit,
            }
        )
    # Overlap can make either of two levers best alone, so there are several starts.
    results = [
        optimize.minimize(
            lambda s: (loss @ model.at(s), loss @ model.slopes(s)),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * size,
            constraints=limits,
            options=_SLSQP,
        )
        for start in (model.centre, np.zeros(size), *np.eye(size))
    ]

    def overspent(strengths: np.ndarray) -> bool:
        return any(limit["fun"](strengths) < -1e-9 for limit in limits)  # type: ignore[operator]

    best = min(results, key=lambda result: (overspent(result.x), result.fun)).x
    return np.where(best < _AT_BOUND, 0.0, np.where(best > 1 - _AT_BOUND, 1.0, best))


class Search:
    """Finds the best mixes of one response's levers."""

    def __init__(self, response: Responding) -> None:
        self._response, middle = response, np.full(response.size, 0.5)
        gradient = response.slopes(middle, CURVATURE_DRAWS)
        ends = [response.slopes(middle + 0.5 * e, CURVATURE_DRAWS) for e in np.eye(response.size)]
        curvature = (np.stack(ends, axis=-1) - gradient[..., None]) / 0.5
        curvature = (curvature + curvature.swapaxes(1, 2)) / 2
        self._model = _Quadratic(middle, response.expected(middle), gradient, curvature)

    def _climb(
        self, gain: np.ndarray, budget: float | None, draws: int, allowed: Callable[..., bool]
    ) -> np.ndarray:
        response, aim = self._response, None
        if budget is not None:
            least = np.abs(self._model.gradient[COST_PER_YEAR]).min()
            aim = budget - _UNSPENT * max(budget, least)
        strengths, tried = _maximum(self._model, gain, aim), [np.zeros(response.size)]
        for _ in range(_MOST_STEPS):
            value, gradient = response.expected(strengths), response.slopes(strengths, draws)
            self._model = self._model._replace(centre=strengths, value=value, gradient=gradient)
            tried.append(strengths)
            strengths = _maximum(self._model, gain, aim)
            promised = gain @ (self._model.at(strengths) - value)
            still = np.abs(strengths - tried[-1]).max() < _SETTLED
            if allowed(value) and still and promised <= _UNSPENT * abs(gain @ value):
                break
        feasible = [mix for mix in tried if allowed(response.expected(mix))]
        return max(feasible, key=lambda mix: gain @ response.expected(mix))

    def within(self, budget: float, draws: int) -> np.ndarray:
        """The mix that averts the most DALYs for a cost a year of at most `budget`.

        Both are means over all draws. The gradients come from up to `draws` of them.
        """
        gain = np.eye(3)[DALYS]
        return self._climb(gain, budget, draws, lambda value: value[COST_PER_YEAR] <= budget)

    def worthwhile(self, threshold: float, draws: int) -> np.ndarray:
        """The mix with the greatest mean net benefit, if a DALY is worth `threshold`."""
        gain = np.eye(3)[DALYS] - np.eye(3)[COST] / threshold
        return self._climb(gain, None, draws, lambda _: True)
