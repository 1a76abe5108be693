"""A quick fit's check of itself, and its correction, by Pareto-smoothed importance sampling.

Points are proposed around each mode, and weighted by the true density over the proposal's. If the
weights have a light tail, points drawn in proportion to them follow the posterior.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from tbjax.infer.laplace import losses_at
from tbjax.infer.problem.density import Density
from tbjax.infer.search import Modes

# Weights can be trusted if the shape k of their tail is at most the first figure, which is the
# usual limit, and they are worth as many independent draws as NUTS must have.
MAX_PARETO_K, MIN_ESS = 0.7, 400
_FREEDOM = 7  # Of the proposals, which are Student's t: their tails should outlast the posterior's.
# The points of each round. Every round moves the proposals to where the last found the mass.
_ROUNDS = (1000, 4000, 4000, 8000)
_MOST_POINTS = 40_000  # In a round, if many draws are wanted.
_HOPELESS = 0.005  # With less than this share of effective points, there is nothing to learn from.
_LEAST_SHARE = 0.05  # Of a round's points, for each mode, before the shares are scaled to 1.


class Weighted(NamedTuple):
    z: Float[np.ndarray, "points size"]
    loss: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]  # They add up to 1.
    pareto_k: float

    @property
    def ess(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def reliable(self) -> bool:
        return self.pareto_k <= MAX_PARETO_K and self.ess >= MIN_ESS

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The indices of equally weighted points, in no order, with as few repeats as can be."""
        evenly = (rng.random() + np.arange(count)) / count
        chosen = np.searchsorted(np.cumsum(self.weights) / self.weights.sum(), evenly)
        return rng.permutation(np.minimum(chosen, len(self.z) - 1))


def _generalised_pareto(excesses: np.ndarray) -> tuple[float, float]:
    """The shape and scale for sorted excesses, by the estimator of Zhang and Stephens.

    ArviZ has the same, but under other names in its versions 0 and 1.
    """
    count = len(excesses)
    places = np.arange(30 + int(math.sqrt(count))) + 0.5
    quartile = excesses[int(count / 4 + 0.5) - 1]
    # A grid of the shape over the scale. Each ratio has one best shape, and a likelihood there.
    ratios = (np.sqrt(len(places) / places) - 1) / (3 * quartile) - 1 / excesses[-1]
    shapes = np.log1p(np.outer(ratios, excesses)).mean(axis=1)
    ratio = special.softmax(count * (np.log(ratios / shapes) - shapes - 1)) @ ratios
    shape = np.log1p(ratio * excesses).mean()
    # A weak prior, worth ten points, draws the shape towards a half.
    return float((count * shape + 5) / (count + 10)), float(shape / ratio)


def smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights whose largest are replaced by a fitted tail's quantiles, and that tail's shape k."""
    # The floor keeps the ratio of any two within the range of a float.
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -600))
    count = math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    cut, *tail = np.argsort(weights)[-count - 1 :]
    excesses = weights[tail] - weights[cut]
    if excesses[count // 4 - 1] == 0:  # A handful of points have all the weight.
        return weights / weights.sum(), math.inf
    shape, scale = _generalised_pareto(excesses)
    with np.errstate(over="ignore"):
        quantiles = stats.genpareto.ppf((np.arange(count) + 0.5) / count, shape, scale=scale)
    weights[tail] = np.minimum(weights[cut] + quantiles, 1)
    return weights / weights.sum(), shape


class _Proposal(NamedTuple):
    """A mixture with a Student's t for each mode."""

    shares: Float[np.ndarray, " modes"]
    centres: Float[np.ndarray, "modes size"]
    scales: Float[np.ndarray, "modes size size"]  # Each is a matrix like a covariance.

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = []
        numbers = rng.multinomial(count, self.shares)
        for number, centre, scale in zip(numbers, self.centres, self.scales, strict=True):
            normal = rng.normal(size=(number, centre.size)) @ np.linalg.cholesky(scale).T
            parts.append(centre + normal / np.sqrt(rng.chisquare(_FREEDOM, (number, 1)) / _FREEDOM))
        return np.vstack(parts)

    def log_parts(self, z: np.ndarray) -> Float[np.ndarray, "modes points"]:
        """What each mode adds to the density, but for a constant."""
        parts = []
        for share, centre, scale in zip(*self, strict=True):
            root = np.linalg.cholesky(scale)
            squares = np.sum(np.linalg.solve(root, (z - centre).T) ** 2, axis=0)
            fall = (_FREEDOM + centre.size) / 2 * np.log1p(squares / _FREEDOM)
            parts.append(np.log(share) - np.log(np.diag(root)).sum() - fall)
        return np.array(parts)

    def moved_to(self, points: Weighted) -> "_Proposal":
        """With the moments of the weighted points, as far as there are enough to tell them."""
        claimed = special.softmax(self.log_parts(points.z), axis=0) * points.weights
        centres, scales = self.centres.copy(), self.scales.copy()
        for mode, weights in enumerate(claimed / claimed.sum(axis=1, keepdims=True)):
            effective, size = 1 / (weights @ weights), points.z.shape[1]
            mean = weights @ points.z
            covariance = (points.z - mean).T * weights @ (points.z - mean)
            centres[mode] += effective / (effective + size) * (mean - centres[mode])
            scales[mode] += effective / (effective + 3 * size) * (covariance - scales[mode])
        return _Proposal(_floored(claimed.sum(axis=1)), centres, scales)


def _floored(shares: np.ndarray) -> np.ndarray:
    raised = np.maximum(shares, _LEAST_SHARE)
    return np.asarray(raised / raised.sum())


def weighted_points(
    density: Density, modes: Modes, draws: int, rng: np.random.Generator
) -> Weighted:
    """The last round's points. The first round is too small to be relied on, and only guides."""
    proposal = _Proposal(
        _floored(modes.shares),
        np.array([mode.z for mode in modes.points]),
        np.linalg.inv([mode.precision for mode in modes.points]),
    )
    for index, count in enumerate(_ROUNDS):
        if index:
            count = min(max(count, 4 * draws), _MOST_POINTS)
        z = proposal.draw(count, rng)
        loss = losses_at(density, z)
        if np.isinf(loss).all():
            return Weighted(z, loss, np.full(count, 1 / count), math.inf)
        log_weights = -loss - special.logsumexp(proposal.log_parts(z), axis=0)
        points = Weighted(z, loss, *smoothed(log_weights))
        if (index and points.reliable) or points.ess < _HOPELESS * count:
            break
        proposal = proposal.moved_to(points)
    return points
