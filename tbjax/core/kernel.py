"""From the rates of a model's edges to the change of its states, in as few operations as can be.

Every edge moves rate × force × source people. Edges whose rates are constant in time, and that
share a force and a source, share that product. So the field is one matrix, built once, times
one short vector of products. A large model's matrix is kept as a list of entries.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tbjax.core.flows import Network
from tbjax.core.indexing import DENSE_LIMIT, add_up, join, take


class Kernel:
    """`constants` has each flow's rates, or `None` if they change over time."""

    def __init__(self, network: Network, constants: Sequence[Any]) -> None:
        self._size = size = network.layout.size
        self._varying = [rate is None for rate in constants]
        varying = np.array(self._varying)[network.flow]
        own = np.where(varying, 1 + np.arange(varying.size), 0)
        (own, self._force, self._source), column = np.unique(
            [own, network.force, network.source], axis=1, return_inverse=True
        )
        column, width = column.ravel(), own.size
        self._shared = int(np.sum(own == 0))
        counts = np.bincount(network.flow)
        rates = join([np.ones(n) if r is None else r for r, n in zip(constants, counts, strict=True)])
        moves = network.source != network.destination
        self._leaving = add_up(rates * moves, column, width)

        # Each edge adds to its destination and takes from its source: people are conserved.
        rows = np.concatenate([network.destination, self._source])
        columns = np.concatenate([column, np.arange(width)])
        entries = join([rates * moves, -self._leaving])
        self._matrix = None
        if size * width <= DENSE_LIMIT:
            self._matrix = jnp.zeros((size, width)).at[rows, columns].add(entries, mode="drop")
        else:
            inside = np.flatnonzero(rows < size)
            self._rows, self._columns, self._entries = rows[inside], columns[inside], entries[inside]

    def _weights(self, terms: Mapping[str, Any]) -> Any:
        moving = [r for r, varies in zip(terms["rates"], self._varying, strict=True) if varies]
        return join([np.ones(self._shared), *moving]) if moving else 1.0

    def change(self, terms: Mapping[str, Any], y: Float[Array, " states"]) -> Float[Array, " states"]:
        products = self._weights(terms) * take(terms["forces"], self._force) * occupancy(y, self._source)
        if self._matrix is not None:
            return self._matrix @ products
        return add_up(self._entries * take(products, self._columns), self._rows, self._size)

    def exit_rates(self, terms: Mapping[str, Any]) -> Float[Array, " states"]:
        """In two parts, so that the one without forces can be computed before the loop."""
        leaving, size = self._leaving * self._weights(terms), self._size
        total = add_up(leaving, np.where(self._force == 0, self._source, size), size)
        forced = np.flatnonzero((self._force > 0) & (self._source < size))
        if not forced.size:
            return total
        leaving = take(jnp.asarray(leaving), forced) * take(terms["forces"], self._force[forced])
        return total + add_up(leaving, self._source[forced], size)


def occupancy(y: Float[Array, " states"], source: np.ndarray) -> Float[Array, " edges"]:
    """The people in each source; 1 for the outside world."""
    outside = source == y.size
    people = take(y, np.where(outside, 0, source))
    return jnp.where(outside, 1.0, people) if outside.any() else people
