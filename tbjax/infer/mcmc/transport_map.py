"""A transport map: coordinates in which the posterior is nearly a standard normal.

The data fix a few combinations of parameters tightly and leave the rest free, so the posterior
is a thin, curved sheet of varying thickness. Whitening at the mode orders the directions from
the best known to the least. Each of the first few is then measured from its expected value
given those after it, in units of its spread there; `map_training` learns both.

The map is triangular, with an exact Jacobian: a poor one slows NUTS, but cannot bias it. Sampling
through such a map is the method of Parno and Marzouk (2014), and with neural networks that of
Hoffman et al. (2019, arXiv:1903.03704).
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tbjax.infer.problem.density import Point

Weights: TypeAlias = Array | np.ndarray  # They are kept in NumPy between calls.

CURVED = 8  # The directions that get a layer. The rest are seldom known well enough to need one.
FEATURES, UNITS = 32, 48  # The inputs and the hidden units of each layer's network.
# The terms that have a weight for each input, or each pair of them, learn this much more slowly.
SLOW = 0.1
_OUTPUT_RATES = np.array([1, SLOW], np.float32)  # The spread varies far less than the centre.
_MOST_LOG_SPREAD = 3.0  # A soft limit, so that no far point can make a layer overflow.


class LayerInputs(NamedTuple):
    """What a layer sees of a point, and the scale of its centre. Training holds these fixed."""

    later: Float[Weights, "*layers size"]  # 1 for the directions after the layer's own, and else 0.
    origin: Float[Weights, "*layers size"]
    features: Float[Weights, "*layers features size"]
    scale: Float[Weights, "*layers"]


class ConditionalAffine(eqx.Module):
    """One direction's centre and log spread, given the later ones.

    Both are linear in those, plus a small network of a few features. The centre has a quadratic
    term too.
    """

    linear: Float[Weights, "*layers 2 size"]
    constant: Float[Weights, "*layers 2"]
    quadratic: Float[Weights, "*layers features features"]
    inner: Float[Weights, "*layers 2 units features"]
    offsets: Float[Weights, "*layers 2 units"]
    outer: Float[Weights, "*layers 2 units"]

    @classmethod
    def zeros(cls, size: int, *layers: int) -> ConditionalAffine:
        count = min(FEATURES, size)
        shapes = (2, size), (2,), (count, count), (2, UNITS, count), (2, UNITS), (2, UNITS)
        return cls(*(np.zeros((*layers, *shape)) for shape in shapes))

    def __call__(self, x: Point, inputs: LayerInputs) -> tuple[Array, Array]:
        x = (x - inputs.origin) * inputs.later
        features = inputs.features @ x
        gate, value = self.inner @ features + self.offsets
        hidden = jnp.sqrt(1 + gate**2) * value
        centre, log_spread = (
            self.constant + SLOW * self.linear @ x + _OUTPUT_RATES * (self.outer @ hidden)
        )
        centre += SLOW * features @ self.quadratic @ features
        limited = log_spread * jax.lax.rsqrt(1 + (log_spread / _MOST_LOG_SPREAD) ** 2)
        return inputs.scale * centre, limited


class TransportMap(eqx.Module):
    """`transport(u)` gives the point `z`, and the log determinant of its Jacobian."""

    centre: Float[np.ndarray, " size"]
    basis: Float[np.ndarray, "size size"]
    affines: ConditionalAffine
    inputs: LayerInputs
    mean: Float[np.ndarray, " size"]
    mass: Float[np.ndarray, "size size"]  # The root of a dense inverse mass matrix.

    @classmethod
    def whitening(cls, centre: np.ndarray, precision: np.ndarray) -> TransportMap:
        """The Laplace approximation, with nothing curved yet."""
        stiffness, directions = np.linalg.eigh(precision)
        basis = np.ascontiguousarray((directions / np.sqrt(stiffness))[:, ::-1])
        size, layers = centre.size, min(CURVED, centre.size)
        affines = ConditionalAffine.zeros(size, layers)
        later = np.triu(np.ones((layers, size)), 1)
        features = np.zeros((*affines.quadratic.shape[:2], size))
        inputs = LayerInputs(later, np.zeros((layers, size)), features, np.ones(layers))  # type: ignore[arg-type]
        return cls(centre, basis, affines, inputs, np.zeros(size), np.eye(size))

    def replace(self, **fields: object) -> TransportMap:
        return dataclasses.replace(self, **fields)  # type: ignore[arg-type]

    def __call__(self, u: Point) -> tuple[Point, Float[Array, ""]]:
        def apply(x: Array, step: tuple) -> tuple[Array, Array]:
            own, layer, inputs = step
            centre, log_spread = layer(x, inputs)
            return jnp.where(own, centre + jnp.exp(log_spread) * x, x), log_spread

        own = np.eye(self.affines.constant.shape[0], u.size, dtype=bool)
        first = jnp.asarray(self.mean + self.mass @ u)
        x, log_spreads = jax.lax.scan(apply, first, (own, self.affines, self.inputs), reverse=True)
        return self.centre + self.basis @ x, log_spreads.sum()

    def whitened(self, z: Float[np.ndarray, "points size"]) -> Float[np.ndarray, "points size"]:
        return np.linalg.solve(self.basis, (z - self.centre).T).T

    def inverse(self, z: Float[np.ndarray, "points size"]) -> Float[np.ndarray, "points size"]:
        x = np.array([_straightened(self, point) for point in self.whitened(z)])
        return np.linalg.solve(self.mass, (x - self.mean).T).T

    def straightened(self, x: Point) -> tuple[Array, Float[Array, ""]]:
        """A whitened point as it was before the layers, and their log determinant there."""
        each = jax.vmap(lambda layer, inputs: layer(x, inputs))
        centres, log_spreads = each(self.affines, self.inputs)
        curved = (x[: centres.size] - centres) / jnp.exp(log_spreads)
        return jnp.concatenate([curved, x[centres.size :]]), log_spreads.sum()


_straightened = jax.jit(lambda transport, x: transport.straightened(x)[0])
