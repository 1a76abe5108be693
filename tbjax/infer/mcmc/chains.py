"""Chains of NUTS, each drawn by several walkers at once, with checkpoints.

Four chains would leave most of a processor's vector lanes empty. So each chain forks at its
starting point into walkers, and its draws are theirs, joined. R-hat between such chains is in
effect the nested R-hat of Margossian et al. (2024), which was made for many short runs.
"""

import dataclasses
import io
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import jax
import numpy as np

from tbjax import _files
from tbjax.batch.mapping import batching, cores, in_threads
from tbjax.infer.mcmc import nuts
from tbjax.infer.mcmc.atlas import Atlas
from tbjax.infer.mcmc.nuts import Transitions, Tuning, Walkers
from tbjax.infer.mcmc.transport_map import TransportMap
from tbjax.infer.mode import Linearisation
from tbjax.infer.problem.density import Density, Point
from tbjax.native import primitive

# Two cores of eight lanes. It is the same on every machine, so that a seed gives the same draws.
WALKERS = 16


@dataclasses.dataclass
class Chains:
    """`walkers` has those of the first chain first. `walked` is by walker and transition."""

    density: Density
    count: int
    target_accept: float
    transport: TransportMap | Atlas
    tuning: Tuning  # With an atlas, its step size is a factor on that of each chart.
    walkers: Walkers
    walked: Transitions | None = None
    wanted: int = 0  # Shorter chains than this have been tried, and found wanting.
    retries: int = 0

    @property
    def forks(self) -> int:
        """The walkers of each chain."""
        return len(self.walkers.position) // self.count

    @property
    def length(self) -> int:
        return 0 if self.walked is None else self.forks * self.walked["lp"].shape[1]

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each statistic by chain and draw, with the `walker` that drew it.

        The first halves of a chain's walkers come before their second halves, so that split R-hat
        sees a drift that they all share.
        """

        def by_chain(values: np.ndarray) -> np.ndarray:
            halves = np.array_split(values, 2, axis=1)
            return np.hstack([half.reshape(self.count, -1, *values.shape[2:]) for half in halves])

        if self.walked is None:
            return {}
        walker, _ = np.indices(self.walked["lp"].shape)
        return jax.tree.map(by_chain, {**self.walked, "walker": walker})

    def run(self, draws: int) -> None:
        """Add at least that many draws to every chain."""
        new = self.walk(math.ceil(draws / self.forks))
        self.walked = new if self.walked is None else join([self.walked, new], axis=1)

    def walk(self, transitions: int) -> Transitions:
        """Move every walker on, in groups that fill the lanes of a core."""
        total, width = len(self.walkers.position), self._width()

        def of_group(first: int) -> tuple[Walkers, Transitions]:
            # A short last group repeats its last walker, so that all groups share a program.
            rows = np.minimum(np.arange(first, first + width), total - 1)
            walkers, blocks = Walkers(*(field[rows] for field in self.walkers)), []
            for done in range(0, transitions, nuts.BLOCK):
                count = min(nuts.BLOCK, transitions - done)
                walkers, block = nuts.advance(
                    self.density, self.transport, self.tuning, walkers, count
                )
                blocks.append(block)
            return walkers, join(blocks, axis=1)

        groups = list(in_threads(of_group, range(0, total, width)))
        self.walkers, draws = jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *groups)
        return draws

    def _width(self) -> int:
        total = len(self.walkers.position)
        if batching() == "vmap":
            return total
        if not self.density.solver.native:
            return 1
        # A group waits for its longest trajectory, so more cores mean smaller groups.
        return min(primitive.lanes(), math.ceil(total / cores()))

    def try_shorter_steps(self) -> None:
        """Drop the draws so far, and shorten the steps. Every second time, they are half as long
        as they were, and there may be twice as many."""
        step_size, depth = self.tuning
        deeper = min(depth + self.retries % 2, nuts.MAX_TREE_DEPTH)
        self.tuning = Tuning(step_size / math.sqrt(2), deeper)
        self.walked, self.wanted, self.retries = None, 0, self.retries + 1

    def _state(self) -> tuple:
        return self.transport, self.tuning, self.walkers, self.wanted, self.retries

    def save(self, path: Path, identity: str) -> None:
        buffer = io.BytesIO()
        walked = {f"walked_{name}": values for name, values in (self.walked or {}).items()}
        np.savez(buffer, *jax.tree.leaves(self._state()), run=identity, **walked)  # type: ignore[arg-type]
        _files.write(path, buffer.getbuffer())

    def restore(self, path: Path, identity: str) -> bool:
        """Take up a checkpoint of the same run. Any other, or a damaged one, is ignored."""
        leaves, tree = jax.tree.flatten(self._state())
        try:
            with np.load(path, allow_pickle=False) as stored:
                if stored["run"] != identity:
                    return False
                leaves = [stored[f"arr_{index}"] for index in range(len(leaves))]
                names = [name for name in stored if name.startswith("walked_")]
                walked = {name.removeprefix("walked_"): stored[name] for name in names}
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return False
        self.transport, tuning, self.walkers, wanted, retries = jax.tree.unflatten(tree, leaves)
        self.tuning = Tuning(float(tuning.step_size), int(tuning.max_depth))
        self.walked = Transitions(**walked) if walked else None  # type: ignore[typeddict-item]
        self.wanted, self.retries = int(wanted), int(retries)
        return True


def across_modes(each: Sequence[Chains], shares: np.ndarray) -> Chains:
    """One set of chains from a set for each mode. They start in different modes."""
    first, total = each[0], len(each[0].walkers.position)
    if len(each) == 1:
        return first
    maps = [cast(TransportMap, chains.transport) for chains in each]
    atlas = Atlas.of(maps, shares, [chains.tuning.step_size for chains in each])
    charts = np.arange(total) * len(each) // total
    # The potentials are those of the separate maps, but a transition begins by finding them anew.
    walkers = jax.tree.map(
        lambda *fields: np.stack(fields)[charts, np.arange(total)], *(c.walkers for c in each)
    )
    tuning = Tuning(1.0, max(chains.tuning.max_depth for chains in each))
    return dataclasses.replace(
        first, transport=atlas, tuning=tuning, walkers=walkers._replace(chart=charts)
    )


def join(parts: Sequence[Transitions], axis: int) -> Transitions:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)


@jax.jit
def _potential_at(
    transport: TransportMap, position: Point, loss: float, gradient: Point
) -> tuple[jax.Array, jax.Array]:
    """The potential and its gradient in the map's coordinates, from the loss and its gradient in
    `z`. The chain rule saves solving the model again."""
    (_, log_volume), pull_back = jax.vjp(transport, position)
    (by_position,) = pull_back((gradient, np.array(-1.0, log_volume.dtype)))
    return loss - log_volume, by_position


def walkers_at(
    points: Sequence[Linearisation], transport: TransportMap, rng: np.random.Generator
) -> Walkers:
    positions = transport.inverse(np.array([point.z for point in points]))
    values = [
        _potential_at(transport, position, point.loss, point.gradient)
        for position, point in zip(positions, points, strict=True)
    ]
    potentials, gradients = (np.array(column) for column in zip(*values, strict=True))
    keys = rng.integers(2**32, size=(len(points), 2), dtype=np.uint32)
    return Walkers(positions, potentials, gradients, keys, np.zeros(len(points), int))
