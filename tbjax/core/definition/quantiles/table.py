"""A quantile function for a distribution that has only a density.

The density is integrated once, in NumPy. What is left for compiled code is a cubic Hermite
spline, which is plain arithmetic and has exact derivatives.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

from tbjax._errors import InputError
from tbjax.core.definition.axes import Numbers

# The spline covers normal numbers up to 8, a tail of 6e-16. Beyond, it goes on in a straight line.
_REACH = 8.0
_SPACING = 1 / 32  # A cubic's error is about spacing⁴ / 384, or 2e-9.
_KNOTS = np.linspace(-_REACH, _REACH, round(2 * _REACH / _SPACING) + 1)
# Panels of the quadrature end at these normal numbers too, so that the outermost knots are exact.
_TARGETS = np.concatenate([np.arange(-10, -_REACH, 0.125), _KNOTS, np.arange(10, _REACH, -0.125)])
_FIRST_EDGES = np.sinh(np.linspace(-13, 13, 2601))  # Out to 2e5 on the unbounded scale.
_ROUNDS = 10  # Each round narrows a panel up to 500 times.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_CHUNK = 4096  # Densities are computed in arrays of one size, which JAX compiles for once.
_LOST_MASS = 1e-4  # A density whose integral is further than this from 1 was not resolved.

LogDensity = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Scale:
    """A map from the whole line to a distribution's support, on which its tails are tame."""

    low: float
    high: float
    centre: float = 0.0
    width: float = 1.0

    def value(self, u: Numbers, xp: ModuleType = jnp) -> Numbers:
        """The point of the support, computed with NumPy or with `jax.numpy`."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            logistic = special.expit if xp is np else jax.nn.sigmoid
            return self.low + (self.high - self.low) * logistic(u)
        if math.isfinite(self.low):
            return self.low + xp.exp(u)
        if math.isfinite(self.high):
            return self.high - xp.exp(-u)
        return self.centre + self.width * (xp.exp(u) - xp.exp(-u)) / 2

    def log_slope(self, u: np.ndarray) -> np.ndarray:
        """The logarithm of the derivative of `value`."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            return math.log(self.high - self.low) + special.log_expit(u) + special.log_expit(-u)
        if math.isfinite(self.low):
            return u
        if math.isfinite(self.high):
            return -u
        return math.log(self.width / 2) + np.logaddexp(u, -u)


@dataclasses.dataclass(frozen=True, eq=False)
class QuantileTable:
    """`table(z)` is the quantile at which a standard normal has `z`."""

    scale: Scale
    coefficients: np.ndarray  # For each power from 0 to 3, one for each piece of the spline.

    def __call__(self, z: Numbers) -> Numbers:
        position = (z + _REACH) / _SPACING + 1  # The first and last pieces are the straight lines.
        piece = jnp.clip(jnp.floor(position), 0, self.coefficients.shape[1] - 1)
        t, index = position - piece, piece.astype(int)
        a, b, c, d = (jnp.asarray(row).at[index].get(mode="clip") for row in self.coefficients)
        return self.scale.value(a + t * (b + t * (c + t * d)))


def tabulate(prior: dist.Distribution, low: float, high: float, name: str) -> QuantileTable:
    """The table of a distribution whose support runs from `low` to `high`."""
    scale = Scale(low, high)
    with np.errstate(all="ignore"), jax.enable_x64(True), jax.core.eval_context():
        u, slopes, mass = _knots(_log_density(prior, scale))
        if not (math.isfinite(low) or math.isfinite(high)) and mass > 0:
            left, centre, right = scale.value(np.interp([-1, 0, 1], _KNOTS, u), np)
            scale = Scale(low, high, float(centre), float(right - left))
            u, slopes, mass = _knots(_log_density(prior, scale))
    if not abs(mass - 1) < _LOST_MASS:
        raise InputError(
            f"The density of the prior {type(prior).__name__} of {name} integrates to {mass:.4g}, "
            "not to 1. Give a proper, continuous distribution with valid arguments."
        )
    return QuantileTable(scale, _hermite(u, slopes * _SPACING))


def _log_density(prior: dist.Distribution, scale: Scale) -> LogDensity:
    """The log density on the unbounded scale.

    Beta and Gamma can have mass nearer to their ends than a float can be, so they are written
    on that scale directly.
    """
    if type(prior) is dist.Beta:
        a, b = float(prior.concentration1), float(prior.concentration0)
        return lambda u: a * special.log_expit(u) + b * special.log_expit(-u) - special.betaln(a, b)
    if type(prior) in (dist.Gamma, dist.Chi2):
        a, rate = float(prior.concentration), float(prior.rate)
        return lambda u: a * (u + np.log(rate)) - rate * np.exp(u) - special.gammaln(a)
    log_prob = jax.jit(prior.log_prob)

    def log_density(u: np.ndarray) -> np.ndarray:
        x = np.pad(scale.value(u.ravel(), np), (0, -u.size % _CHUNK), mode="edge")
        found = np.concatenate([np.asarray(log_prob(chunk)) for chunk in x.reshape(-1, _CHUNK)])
        found = found[: u.size].reshape(u.shape) + scale.log_slope(u)
        return np.where(np.isfinite(found), found, -np.inf)

    return log_density


def _knots(log_density: LogDensity) -> tuple[np.ndarray, np.ndarray, float]:
    """The quantile at each knot, its slope, and the density's integral.

    Each round integrates by Gauss-Legendre panels, and adds an edge where it expects each knot.
    """
    edges = _FIRST_EDGES
    for _ in range(_ROUNDS):
        half = np.diff(edges)[:, None] / 2
        inside = log_density(edges[:-1, None] + half * (1 + _POINTS))
        panels = special.logsumexp(inside + np.log(half * _WEIGHTS), axis=1)
        # Each tail is added up from its own end, in logarithms, and so loses no digits.
        below = np.logaddexp.accumulate(np.append(-np.inf, panels))
        above = np.logaddexp.accumulate(np.append(-np.inf, panels[::-1]))[::-1]
        total = below[-1]
        if not np.isfinite(total):
            return _KNOTS, _KNOTS, 0.0
        z = np.where(
            below < above, special.ndtri_exp(below - total), -special.ndtri_exp(above - total)
        )
        z = np.maximum.accumulate(np.clip(z, -40, 40))
        u = np.interp(_KNOTS, z, edges)
        edges = np.union1d(edges, np.interp(_TARGETS, z, edges))
    log_normal = -(_KNOTS**2 + math.log(2 * math.pi)) / 2
    return u, np.exp(log_normal - log_density(u) + total), float(np.exp(total))


def _hermite(u: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The cubics through these values with these slopes, and a straight line at each end."""
    rise = np.diff(u)
    # Slopes of at most three times the rise on either side keep a cubic monotone.
    slopes = np.fmin(slopes, 3 * np.minimum(np.append(rise, rise[-1]), np.append(rise[0], rise)))
    left, right = slopes[:-1], slopes[1:]
    cubics = [u[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    first, last = [u[0] - slopes[0], slopes[0], 0, 0], [u[-1], slopes[-1], 0, 0]
    return np.column_stack([first, np.array(cubics), last])
