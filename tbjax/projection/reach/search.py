"""Searching over the levers' strengths, each from 0 to 1, by SLSQP with exact gradients."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array
from scipy import optimize

from tbjax._errors import InputError
from tbjax.projection.draws import Draws, Future
from tbjax.projection.rollout import JUST_ABOVE

WithGradient: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]

_SEARCH_DRAWS = 128  # The mix of levers is found on these; its size, on all.
_MARGIN = 2e-5  # Covers the solver's error, so that `project` confirms the answer.
# One draw's rank jumps as the levers move, so the search follows a mean of the draws near the
# quantile. This standard deviation of its weights, in probability, takes in about twenty.
_BANDWIDTH = 0.06
_FAILED_RATIO = 1e9  # A run that fails counts as missing the target.
_SLSQP = {"maxiter": 20, "ftol": 1e-5}  # The goal is smooth and nearly linear in the strengths.
_UNUSED = 1e-6  # A strength below this is a rounding of 0.
_ROUGH, _FINE = 0.02, 1e-3  # The relative precision of a mix's size while searching, and at last.
_REFINEMENTS, _WORTHWHILE = 2, 0.998  # A new mix must cost less than this share of the last.


def _level_and_slopes(shared: tuple[Future, str, np.ndarray], draw: Draws) -> tuple[Array, ...]:
    future, output, strengths = shared

    def level(strengths: np.ndarray) -> tuple[Array, tuple[Array, Array]]:
        solution = future.solve(draw, strengths, forward_mode=True)
        return solution[output][-1], (solution[output][-1], solution.status)

    slopes, (value, status) = jax.jacfwd(level, has_aux=True)(strengths)
    return value, slopes, status


class Goal:
    """The log of an output at one time over its value at an earlier one, at a quantile of draws.

    It is below its value here with the `probability` given.
    """

    def __init__(
        self,
        future: Future,
        draws: Draws,
        output: str,
        times: tuple[float, float],
        probability: float,
    ) -> None:
        self._future, self._draws, self._output = future, draws, output
        self._times, self._probability = times, probability
        self._earlier = self._levels(None, times[0])
        if not (self._earlier > 0).all():
            raise InputError(
                f"{output} is zero or missing in {int(times[0])}, so it cannot fall from there."
            )
        self._few = np.unique(np.linspace(0, draws.size - 1, _SEARCH_DRAWS).astype(int))
        self._cached_ratios = functools.cache(self._ratios)
        self._cached_rough = functools.cache(self._rough)

    def _levels(self, strengths: np.ndarray | None, time: float) -> np.ndarray:
        runs = self._future.runs(self._draws, strengths)
        return runs.outputs[self._output][:, self._future.columns(time)]

    def _ratios(self, strengths: tuple[float, ...]) -> np.ndarray:
        ratios = self._levels(np.array(strengths), self._times[1]) / self._earlier
        return np.log(np.nan_to_num(ratios, nan=_FAILED_RATIO).clip(np.finfo(float).tiny))

    def _rough(self, strengths: tuple[float, ...]) -> tuple[float, np.ndarray]:
        levels, slopes, _ = self._future.at(self._times).each(
            _level_and_slopes,
            (self._output, np.maximum(strengths, JUST_ABOVE)),
            self._draws.take(self._few),
            directions=len(strengths),
        )
        ratios = levels / self._earlier[self._few]
        order = np.argsort(ratios)
        quantiles = (np.arange(order.size) + 0.5) / order.size
        weights = np.exp(-0.5 * ((quantiles - self._probability) / _BANDWIDTH) ** 2)
        usable = np.isfinite(levels[order]) & np.isfinite(slopes[order]).all(axis=1)
        if not usable.any():
            raise InputError(
                f"{self._output} is missing or has no gradient in every draw. The levers may take "
                "a rate to an extreme; `tbjax check` looks for other causes."
            )
        order, weights = order[usable], weights[usable] / weights[usable].sum()
        return weights @ np.log(ratios[order]), weights @ (slopes[order] / levels[order, None])

    def ratios(self, strengths: np.ndarray) -> np.ndarray:
        """The log of the ratio in each draw."""
        return self._cached_ratios(tuple(strengths))

    def exact(self, strengths: np.ndarray) -> float:
        """The goal, from all the draws."""
        rank = math.ceil(round(self._probability * self._draws.size, 9))
        return float(np.sort(self.ratios(strengths))[rank - 1])

    def rough(self, strengths: np.ndarray) -> tuple[float, np.ndarray]:
        """The goal from a few draws, smoothed, with its gradient."""
        return self._cached_rough(tuple(strengths))


def minimise(
    function: WithGradient, start: np.ndarray, limit: WithGradient | None = None
) -> np.ndarray:
    """The strengths that minimise `function`, keeping `limit` at most 0."""
    constraints = []
    if limit is not None:
        constraints.append(
            {"type": "ineq", "fun": lambda s: -limit(s)[0], "jac": lambda s: -limit(s)[1]}
        )
    found = optimize.minimize(
        function,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * start.size,
        constraints=constraints,
        options=_SLSQP,
    )
    return np.where(found.x < _UNUSED, 0, np.minimum(found.x, 1))


def best_for_budget(goal: Goal, prices: np.ndarray, budget: float) -> np.ndarray:
    """The strengths that lower the goal most, and cost no more than `budget`."""
    total = prices.sum()
    even = np.full(prices.size, min(1, budget / total))
    found = minimise(goal.rough, even, lambda s: ((prices @ s - budget) / total, prices / total))
    if prices @ found > budget:  # SLSQP meets a constraint only to its tolerance.
        found = found * (budget / (prices @ found))
    return min(found, even, np.zeros(prices.size), key=goal.exact)


def cheapest_enough(goal: Goal, prices: np.ndarray, wanted: float) -> np.ndarray:
    """The cheapest strengths that bring the goal down to `wanted`, or else the nearest."""
    nothing, everything = np.zeros(prices.size), np.ones(prices.size)
    if goal.exact(nothing) <= wanted:
        return nothing
    best = min(minimise(goal.rough, everything), everything, key=goal.exact)
    if goal.exact(best) > wanted - _MARGIN:
        return best
    answer, total = _just_enough(goal, wanted, best, best, _ROUGH), prices.sum()
    for _ in range(_REFINEMENTS if prices.size > 1 else 0):
        aim = goal.rough(answer)[0]  # The few draws are off by a little, which this takes out.

        def shortfall(strengths: np.ndarray, aim: float = aim) -> tuple[float, np.ndarray]:
            value, gradient = goal.rough(strengths)
            return value - aim, gradient

        mix = minimise(lambda s: (prices @ s / total, prices / total), answer, shortfall)
        if prices @ mix > _WORTHWHILE * prices @ answer:
            break
        other = _just_enough(goal, wanted, mix, best, _ROUGH)
        if prices @ other < prices @ answer:
            answer = other
    return _just_enough(goal, wanted, answer, best, _FINE)


def _just_enough(
    goal: Goal, wanted: float, mix: np.ndarray, best: np.ndarray, precision: float
) -> np.ndarray:
    """The first point that is enough on a path from nothing (0) through `mix` (1) to `best` (2)."""
    enough = {}

    def shortfall(along: float) -> float:
        strengths = min(along, 1) * mix + max(along - 1, 0) * (best - mix)
        short = goal.exact(strengths) - wanted + _MARGIN
        if short <= 0:
            enough[along] = strengths
        return short

    bracket = (0, 1) if shortfall(1) <= 0 else (1, 2)
    optimize.brentq(shortfall, *bracket, rtol=precision)
    return enough[min(enough)]
