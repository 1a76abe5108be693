"""Several transport maps, one for each mode, between which the walkers jump.

A walker is at a position in one map, its chart. The pair is drawn from the posterior times the
chart's share of that point. A point's shares add up to 1, so the points alone follow the
posterior exactly, however the maps overlap and whatever their weights. Poor maps only make jumps
rarer, which the diagnostics see.
"""

from __future__ import annotations

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tbjax.infer.mcmc.transport_map import TransportMap, Weights
from tbjax.infer.problem.density import Point

# Each map claims points as a Student's t in its own coordinates would. These degrees of freedom
# leave it next to no claim on another mode, yet the border between two is no steep wall.
_FREEDOM = 30


class Atlas(eqx.Module):
    """`atlas(chart, u)` gives the point `z`, and what to add to its log density in that chart."""

    maps: TransportMap  # Every array has a first axis for the chart.
    unwhitening: Float[np.ndarray, "charts size size"]  # The inverse of each map's basis.
    unmassing: Float[np.ndarray, "charts size size"]  # And of its mass.
    log_scales: Float[np.ndarray, " charts"]  # The constant that a map's own volume leaves out.
    log_weights: Float[np.ndarray, " charts"]
    step_sizes: Float[np.ndarray, " charts"]

    @classmethod
    def of(
        cls, maps: Sequence[TransportMap], weights: np.ndarray, step_sizes: Sequence[float]
    ) -> Atlas:
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *maps)
        return cls(
            maps=stacked,
            unwhitening=np.linalg.inv(stacked.basis),
            unmassing=np.linalg.inv(stacked.mass),
            log_scales=np.linalg.slogdet(stacked.basis @ stacked.mass)[1],
            log_weights=np.log(weights),
            step_sizes=np.array(step_sizes, float),
        )

    def __len__(self) -> int:
        return len(self.log_weights)

    def locate(self, z: Point) -> tuple[Float[Array, "charts size"], Float[Array, " charts"]]:
        """The point's position in each chart, and the logarithm of each chart's share of it."""

        def in_chart(own: TransportMap, unwhitening: Weights, unmassing: Weights) -> tuple:
            x, log_volume = own.straightened(unwhitening @ (z - own.centre))
            return unmassing @ (x - own.mean), log_volume

        positions, log_volumes = jax.vmap(in_chart)(self.maps, self.unwhitening, self.unmassing)
        falls = (_FREEDOM + z.size) / 2 * jnp.log1p(jnp.sum(positions**2, axis=1) / _FREEDOM)
        claims = self.log_weights - falls - log_volumes - self.log_scales
        return positions, jax.nn.log_softmax(claims)

    def __call__(
        self, chart: Int[Array | np.ndarray, ""], u: Point
    ) -> tuple[Point, Float[Array, ""]]:
        own, log_scale = jax.tree.map(lambda a: a[chart], (self.maps, self.log_scales))
        z, log_volume = own(u)
        return z, log_volume + log_scale + self.locate(z)[1][chart]
