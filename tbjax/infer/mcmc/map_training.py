"""Learning the layers of a `TransportMap` from Gauss-Newton at many points.

One Jacobian gives, for every direction at once, its expected value given the later directions,
the slope of that value, and its spread. Slopes make each point worth many, so a few hundred do.

The slope varies mostly within a few directions, which Constantine (2015) calls the active
subspace. A layer's network sees only those, each weighted by how much the slope varies along it.
That cuts its error at points that it has not seen about threefold.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from tbjax.batch.mapping import in_threads
from tbjax.infer.mcmc.transport_map import SLOW, ConditionalAffine, LayerInputs, TransportMap
from tbjax.infer.mode import Linearisation

_BATCH = 64
# Examples and batches are padded to these numbers, so that one compiled program serves all calls.
_MOST_POINTS, _MOST_STEPS = 1024, 3000
_LEARNING_RATE, _RAMP_STEPS = 0.015, 30  # The rate rises to its peak, then falls to zero.
# A layer gets all its steps if its slope varies by this much, in units of its spread. One that is
# straighter gets fewer, down to the second figure's share.
_VERY_CURVED, _FEWEST_STEPS = 8.0, 0.15
_FEATURE_POWER = 0.6  # A feature's weight is the slope's variation along it, to this power.
_FIRST_WEIGHTS = 0.3  # Their standard deviation. The networks' outputs start at zero.
_LEAST_SCALE, _TINY = 0.3, 1e-9
# Gauss-Newton is trusted half as much when it has to reach this many standard deviations.
_HALF_TRUST = 2.0
# An error in the log spread costs this much more than one in the centre, and is squared when it
# is below the second figure.
_SPREAD_WEIGHT, _SMALL_SPREAD_ERROR = 3.0, 0.1
_DRAWS_FOR_EACH_EFFECTIVE = 3  # Roughly, in the warm-up.
_LEAST_VARIANCE = 0.1  # A smaller one more likely means that the walkers were stuck.


class _Examples(NamedTuple):
    """What Gauss-Newton says of one direction, with a row for each point."""

    x: np.ndarray
    centre: np.ndarray
    slope: np.ndarray
    tightness: np.ndarray  # The inverse of the spread.
    trust: np.ndarray


def train_map(
    transport: TransportMap, points: Sequence[Linearisation], steps: int, rng: np.random.Generator
) -> TransportMap:
    """The map, with its layers trained anew on the last points."""
    points = [point for point in points if np.isfinite(point.loss)][-_MOST_POINTS:]
    if not points:
        return transport
    basis = transport.basis
    x = transport.whitened(np.array([point.z for point in points]))
    roots = np.linalg.cholesky([basis.T @ point.precision @ basis for point in points])
    gradients = np.array([basis.T @ point.gradient for point in points])
    misses = np.linalg.solve(roots, gradients[..., None])[..., 0]
    padding = np.arange(_MOST_POINTS) % len(points)
    batches = rng.integers(len(points), size=(_MOST_STEPS, _BATCH), dtype=np.int32)
    blank = ConditionalAffine.zeros(x.shape[1])
    inner = rng.normal(scale=_FIRST_WEIGHTS, size=blank.inner.shape)
    blank = dataclasses.replace(blank, inner=inner, offsets=rng.normal(size=blank.offsets.shape))

    def train(k: int) -> tuple[ConditionalAffine, LayerInputs]:
        tightness = roots[:, k, k]
        examples = _Examples(
            x,
            centre=x[:, k] - misses[:, k] / tightness,
            slope=-roots[:, :, k] / tightness[:, None] * (np.arange(x.shape[1]) > k),
            tightness=tightness,
            trust=1 / (1 + np.mean(misses[:, : k + 1] ** 2, axis=1) / _HALF_TRUST**2),
        )
        affine, inputs, curvature = _untrained(blank, np.asarray(later[k]), examples)
        own_steps = min(steps, _MOST_STEPS) * np.clip(curvature / _VERY_CURVED, _FEWEST_STEPS, 1)
        padded = jax.tree.map(lambda column: column[padding], examples)
        single = jax.tree.map(lambda a: np.asarray(a, np.float32), (affine, inputs, padded))
        return _train(*single, batches, int(own_steps)), inputs

    later = transport.inputs.later
    trained = in_threads(train, range(len(later)))
    affines, inputs = jax.tree.map(lambda *layers: np.stack(layers, dtype=float), *trained)
    return transport.replace(affines=affines, inputs=inputs)


def _untrained(
    blank: ConditionalAffine, later: np.ndarray, examples: _Examples
) -> tuple[ConditionalAffine, LayerInputs, float]:
    """The layer that is right on average; its inputs; and how much its slope varies."""
    weights = examples.trust / examples.trust.sum()
    origin, slope = weights @ examples.x, weights @ examples.slope
    tightness = np.exp(weights @ np.log(examples.tightness))
    deviations = examples.slope - slope
    # A far point can have a wild slope, which must not decide the features alone.
    sizes = np.linalg.norm(deviations, axis=1)
    steadied = weights / (1 + (sizes / (3 * np.median(sizes) + _TINY)) ** 2)
    variances, directions = np.linalg.eigh(deviations.T * steadied @ deviations)
    count = len(blank.quadratic)
    # `eigh` gives the smallest first, and the features are to be the largest.
    variation = np.sqrt(np.maximum(variances[::-1][:count], 0))
    directions = directions.T[::-1][:count] * later
    reach = np.sqrt(weights @ ((examples.x - origin) @ directions.T) ** 2) + _TINY
    importance = (variation / (variation[0] + _TINY)) ** _FEATURE_POWER
    scale = np.hypot(variation[0] * reach[0], _LEAST_SCALE)
    affine = dataclasses.replace(
        blank,
        linear=np.stack([slope / (SLOW * scale), np.zeros_like(slope)]),
        constant=np.array([weights @ examples.centre / scale, -np.log(tightness)]),
    )
    features = directions * (importance / reach)[:, None]
    inputs = LayerInputs(later, origin, features, scale)  # type: ignore[arg-type]
    return affine, inputs, float(tightness * variation[0])


@jax.jit
def _train(
    first: ConditionalAffine, inputs: LayerInputs, examples: _Examples, batches: Array, steps: int
) -> ConditionalAffine:
    adam = optax.scale_by_adam(b2=0.99)  # The usual 0.999 is slow to forget in so few steps.

    def error(affine: ConditionalAffine, example: _Examples) -> Array:
        (centre, log_spread), slope = jax.value_and_grad(affine, has_aux=True)(example.x, inputs)
        missed = (centre - example.centre) ** 2 + jnp.sum((slope - example.slope) ** 2)
        of_centre = jnp.sqrt(1 + example.tightness**2 * missed)
        of_spread = jnp.hypot(_SMALL_SPREAD_ERROR, log_spread + jnp.log(example.tightness))
        return example.trust * (of_centre + _SPREAD_WEIGHT * of_spread)

    def loss(affine: ConditionalAffine, batch: _Examples) -> Array:
        return jax.vmap(error, (None, 0))(affine, batch).mean()

    def step(index: Array, state: tuple) -> tuple:
        affine, moments = state
        batch = jax.tree.map(lambda column: column[batches[index]], examples)
        direction, moments = adam.update(jax.grad(loss)(affine, batch), moments)
        rate = jnp.float32(_LEARNING_RATE * jnp.minimum(index / _RAMP_STEPS, 1 - index / steps))
        return jax.tree.map(lambda old, move: old - rate * move, affine, direction), moments

    return jax.lax.fori_loop(0, steps, step, (first, adam.init(first)))[0]


def rescale(transport: TransportMap, z: np.ndarray) -> TransportMap:
    """The map with a mean and a dense mass matrix estimated from posterior draws."""
    size = z.shape[1]
    u = transport.replace(mean=np.zeros(size), mass=np.eye(size)).inverse(z)
    # Eigenvalues no larger or smaller than sampling noise alone would make are set back to 1.
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(u.T)))
    noise = np.sqrt(_DRAWS_FOR_EACH_EFFECTIVE * size / len(u))
    excess = np.maximum(np.abs(np.log(np.maximum(variances, _LEAST_VARIANCE))) - noise, 0)
    mass = directions * np.exp(np.sign(variances - 1) * excess / 2) @ directions.T
    return transport.replace(mean=u.mean(axis=0), mass=mass)
