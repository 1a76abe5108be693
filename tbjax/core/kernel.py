"""From the rates of a model's edges to the change of its states, in as few operations as can be.

Every edge moves rate × force × source people. Edges whose rates are constant in time, and that
share a force and a source, share that product: their change is one matrix, built once, times a
short vector of products. Edges whose rates vary have a column each, in a matrix of 1 and -1.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tbjax.core.flows import Network
from tbjax.core.indexing import DENSE_LIMIT, add_up, join, take

Vector: TypeAlias = Float[Array, " states"]


class _Columns:
    """Products of a force and a source, and the edges (`column`, `destination`, `rate`) on them."""

    def __init__(
        self, size: int, force: np.ndarray, source: np.ndarray, column: np.ndarray, destination: np.ndarray, rate: Any
    ) -> None:
        self.size, self.force, self.source = size, force, source
        rate = rate * (destination != source[column])
        self.leaving = add_up(rate, column, source.size)
        # Each edge adds to its destination what it takes from its source: people are conserved.
        rows = np.concatenate([destination, source])
        columns = np.concatenate([column, np.arange(source.size)])
        entries = join([rate, -self.leaving])
        self.matrix: Any = None
        if size * source.size > DENSE_LIMIT:
            inside = np.flatnonzero(rows < size)
            self.rows, self.columns, self.entries = rows[inside], columns[inside], entries[inside]
        elif isinstance(entries, np.ndarray):
            matrix = np.zeros((size + 1, source.size))
            np.add.at(matrix, (rows, columns), entries)
            self.matrix = matrix[:size]
        else:
            self.matrix = jnp.zeros((size, source.size)).at[rows, columns].add(entries, mode="drop")

    def change(self, weights: Any, forces: Array, y: Vector) -> Vector:
        products = occupancy(y, self.source)
        if self.force.any():
            products = products * take(forces, self.force)
        if weights is not None:
            products = products * weights
        if self.matrix is not None:
            return self.matrix @ products
        return add_up(self.entries * take(products, self.columns), self.rows, self.size)

    def exit_rates(self, weights: Any, forces: Array) -> Vector:
        """In two parts, so that the one without forces can be computed before the loop."""
        leaving = jnp.asarray(self.leaving if weights is None else self.leaving * weights)
        total = add_up(leaving, np.where(self.force == 0, self.source, self.size), self.size)
        forced = np.flatnonzero((self.force > 0) & (self.source < self.size))
        if not forced.size:
            return total
        # Forces empty a state fast only in absurd epidemics, where this gradient is not worth its cost.
        leaving = jax.lax.stop_gradient(leaving[forced] * forces[self.force[forced]])
        return total + add_up(leaving, self.source[forced], self.size)


class Kernel:
    """`constants` has each flow's rates, or `None` if they change over time."""

    def __init__(self, net: Network, constants: Sequence[Any]) -> None:
        size = net.layout.size
        self._varies = [rate is None for rate in constants]
        varying = np.array(self._varies)[net.flow]
        self._steady = self._varying = None
        if not varying.all():
            (force, source), column = np.unique(
                [net.force[~varying], net.source[~varying]], axis=1, return_inverse=True
            )
            rates = join([rate for rate in constants if rate is not None])
            self._steady = _Columns(size, force, source, column.ravel(), net.destination[~varying], rates)
        if count := int(varying.sum()):
            force, source, destination = net.force[varying], net.source[varying], net.destination[varying]
            self._varying = _Columns(size, force, source, np.arange(count), destination, np.ones(count))

    def _parts(self, terms: Mapping[str, Any]) -> list[tuple[_Columns, Any]]:
        parts: list[tuple[_Columns, Any]] = [(self._steady, None)] if self._steady else []
        if self._varying:
            rates = [rate for rate, varies in zip(terms["rates"], self._varies, strict=True) if varies]
            parts.append((self._varying, join(rates)))
        return parts

    def change(self, terms: Mapping[str, Any], y: Vector) -> Vector:
        first, *rest = (part.change(weights, terms["forces"], y) for part, weights in self._parts(terms))
        return sum(rest, first)

    def exit_rates(self, terms: Mapping[str, Any]) -> Vector:
        first, *rest = (part.exit_rates(weights, terms["forces"]) for part, weights in self._parts(terms))
        return sum(rest, first)


def occupancy(y: Vector, source: np.ndarray) -> Float[Array, " edges"]:
    """The people in each source; 1 for the outside world."""
    outside = source == y.size
    people = take(y, np.where(outside, 0, source))
    return jnp.where(outside, 1.0, people) if outside.any() else people
