"""Coordinates in which the posterior is nearly a standard normal.

The data fix a few combinations of parameters tightly and leave the rest free, so the posterior
is a thin, curved sheet of varying thickness. Whitening at the mode orders the directions from
the best known to the least. Each of the first few is then measured from its expected value
given those after it, in units of its spread there. Gauss-Newton gives both at any point, and a
regression over many points makes smooth functions of them.

The map is triangular, with an exact Jacobian: a poor one slows NUTS, but cannot bias it.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from tbjax.infer.density import Point
from tbjax.infer.optimise import Local

import os
BENT = int(os.environ.get("BENT",12))
FEATURES = int(os.environ.get("FEAT",300))
RIDGE = float(os.environ.get("RIDGE",1e-3))
WS = float(os.environ.get("WS",.7))


class Coordinates(eqx.Module):
    """`coordinates(u)` gives the point `z` and the log of the map's Jacobian determinant."""

    centre: Float[np.ndarray, " size"]
    basis: Float[np.ndarray, "size size"]
    # For each bent direction, its centre and log spread: linear terms, and ridge functions.
    constant: Float[np.ndarray, "bent 2"]
    linear: Float[np.ndarray, "bent 2 size"]
    ridges: Float[np.ndarray, "bent features size"]
    offsets: Float[np.ndarray, "bent features"]
    heights: Float[np.ndarray, "bent 2 features"]

    def __call__(self, u: Point) -> tuple[Point, Float[Array, ""]]:
        def bend(x: Array, layer: tuple[Array, ...]) -> tuple[Array, Array]:
            own, constant, linear, ridges, offsets, heights = layer
            centre, log_spread = constant + linear @ x + heights @ jnp.sqrt(1 + (ridges @ x + offsets) ** 2)
            log_spread = 3 * jnp.tanh(log_spread / 3)
            return jnp.where(own, centre + jnp.exp(log_spread) * x, x), log_spread

        own = np.eye(len(self.constant), u.size, dtype=bool)
        layers = own, self.constant, self.linear, self.ridges, self.offsets, self.heights
        x, log_spreads = jax.lax.scan(bend, jnp.asarray(u), layers, reverse=True)
        return self.centre + self.basis @ x, log_spreads.sum()


def whiten(centre: np.ndarray, precision: np.ndarray) -> Coordinates:
    stiffness, directions = np.linalg.eigh(precision)
    size = centre.size
    bent = min(BENT, size - 1)
    shapes = (2,), (2, size), (FEATURES, size), (FEATURES,), (2, FEATURES)
    basis = np.ascontiguousarray((directions / np.sqrt(stiffness))[:, ::-1])
    return Coordinates(centre, basis, *(np.zeros((bent, *shape)) for shape in shapes))


def straighten(flat: Coordinates, points: Sequence[Local], rng: np.random.Generator) -> Coordinates:
    x = np.linalg.solve(flat.basis, (np.array([p.z for p in points]) - flat.centre).T).T
    factors = np.linalg.cholesky(np.array([flat.basis.T @ p.precision @ flat.basis for p in points]))
    gradients = np.array([flat.basis.T @ p.gradient for p in points])
    misses = np.linalg.solve(factors, gradients[..., None])[..., 0]
    layers = []
    for k in range(len(flat.constant)):
        later = np.arange(x.shape[1]) > k
        tightness = factors[:, k, k]
        slopes = -factors[:, :, k] / tightness[:, None] * later
        centres = x[:, k] - misses[:, k] / tightness
        # Gauss-Newton is trusted less, the farther it has to reach.
        trust = 1 / (1 + np.mean(misses[:, : k + 1] ** 2, axis=1) / 4)
        layers.append(_regress(x * later, centres, slopes, tightness, trust, rng))
    if not layers:
        return flat
    return Coordinates(flat.centre, flat.basis, *map(np.stack, zip(*layers, strict=True)))


def _regress(x, centres, slopes, tightness, trust, rng):
    count, size = x.shape
    weights = trust * np.minimum(tightness, 3 * np.median(tightness)) ** 2
    weights /= weights.sum()
    # Ridges run in the directions along which the slope is seen to change.
    changes = slopes[rng.choice(count, FEATURES, p=weights)] - slopes[rng.choice(count, FEATURES, p=weights)]
    values, vectors = np.linalg.eigh(changes.T @ changes)
    used = x.any(axis=0)
    ridges = changes @ (vectors * np.maximum(values, 1e-12 + values[-1] * 1e-6) ** -0.25) @ vectors.T * used
    ridges *= (WS * rng.uniform(0.4, 1.6, FEATURES) / ((x @ ridges.T).std(axis=0) + 1e-12))[:, None]
    offsets = -np.sum(ridges * x[rng.choice(count, FEATURES)], axis=1) * 1.5
    along = x @ ridges.T + offsets
    features = np.hstack([np.ones((count, 1)), x, np.sqrt(1 + along**2)])
    directions = np.vstack([np.zeros(size), np.diag(used), ridges])
    steepness = np.hstack([np.ones((count, 1 + size)), along / np.sqrt(1 + along**2)])
    penalty = np.diag(np.r_[np.full(1 + size, 1e-9), np.ones(FEATURES)])
    gram = features.T @ (weights[:, None] * features)
    slope_gram = steepness.T @ (weights[:, None] * steepness) * (directions @ directions.T)
    target = features.T @ (weights * centres) + weights @ (steepness * (slopes @ directions.T))
    centre = scipy.linalg.solve(gram + slope_gram + RIDGE / count * penalty, target, assume_a="pos")
    w = trust / trust.sum()
    spread = np.linalg.solve(features.T @ (w[:, None] * features) + 3 / count * penalty, features.T @ (w * -np.log(tightness)))
    both = np.stack([centre, spread])
    return both[:, 0], both[:, 1 : 1 + size], ridges, offsets, both[:, 1 + size :]
