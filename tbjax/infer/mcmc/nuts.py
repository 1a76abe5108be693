"""numpyro's No-U-Turn Sampler, for several walkers in lock-step.

The walkers go through the density together under `vmap`, one in each vector lane of a CPU, or all
at once on a GPU. Each has its own random numbers, so its path does not depend on its neighbours.
"""

from typing import NamedTuple, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer import hmc_util

from tbjax.core.solvers.solution import Status
from tbjax.infer.mcmc.atlas import Atlas
from tbjax.infer.mcmc.transport_map import TransportMap
from tbjax.infer.problem.density import Density, value_and_status

BLOCK = 25  # The most transitions in one call. Progress and checkpoints come between calls.
MAX_TREE_DEPTH = 8
# A trajectory has diverged wherever it ends, if its kinetic energy is this far over
# twice the usual.
_RUNAWAY = 20.0


class Walkers(NamedTuple):
    """Each field has a row for each walker. `potential` is minus the log density at `position`."""

    position: np.ndarray
    potential: np.ndarray
    gradient: np.ndarray
    key: np.ndarray
    chart: np.ndarray  # The map of an `Atlas` in which the position is. With one map, it is 0.


class Tuning(NamedTuple):
    step_size: float
    max_depth: int = MAX_TREE_DEPTH  # A trajectory has fewer than 2**max_depth steps.


class Transitions(TypedDict):
    """The points drawn, and their statistics under ArviZ's names where it has one."""

    z: np.ndarray
    lp: np.ndarray
    energy: np.ndarray
    diverging: np.ndarray
    at_edge: np.ndarray  # The trajectory ended where the model has no equilibrium.
    mode: np.ndarray  # The chart.
    n_steps: np.ndarray
    acceptance_rate: np.ndarray
    step_size: np.ndarray


def advance(
    density: Density,
    transport: TransportMap | Atlas,
    tuning: Tuning,
    walkers: Walkers,
    transitions: int,
) -> tuple[Walkers, Transitions]:
    """Up to `BLOCK` transitions. The draws are by walker, then by transition."""
    # As arrays, so that other numbers need no new compilation.
    step_size = jax.device_put(np.array(tuning.step_size))
    max_depth = jax.device_put(np.array(tuning.max_depth))
    count = jax.device_put(np.array(transitions))
    moved = _advance(density, transport, walkers, step_size, max_depth, count)
    walkers, draws = jax.device_get(moved)
    return walkers, jax.tree.map(lambda values: values[:transitions].swapaxes(0, 1), draws)


def _placed(transport: TransportMap | Atlas, chart: Array | np.ndarray, position: Array) -> tuple:
    return transport(chart, position) if isinstance(transport, Atlas) else transport(position)


def _potential(
    density: Density, transport: TransportMap | Atlas, chart: Array | np.ndarray, position: Array
) -> tuple[Array, Array, Array]:
    """The potential, its gradient, and the status of the solve."""

    def potential(position: Array) -> tuple[Array, Array]:
        z, log_volume = _placed(transport, chart, position)
        value, status = value_and_status(density, z)
        return -value - log_volume, status

    (value, status), gradient = jax.value_and_grad(potential, has_aux=True)(position)
    return value, gradient, status


def _jump(density: Density, atlas: Atlas, walker: Walkers) -> Walkers:
    """Two Gibbs steps on the chart: one holds the point still, and the other the position.

    The first lets a walker cross the border between two charts. The second carries it to the like
    place in another mode, with a chance in proportion to the mass there.
    """
    key, for_border, for_jump = jax.random.split(walker.key, 3)
    positions, log_shares = atlas.locate(atlas(walker.chart, walker.position)[0])
    position = positions[jax.random.categorical(for_border, log_shares)]
    potentials, gradients, _ = jax.lax.map(
        lambda chart: _potential(density, atlas, chart, position), jnp.arange(len(atlas))
    )
    chart = jax.random.categorical(for_jump, -jnp.where(jnp.isnan(potentials), jnp.inf, potentials))
    return Walkers(position, potentials[chart], gradients[chart], key, chart)  # type: ignore[arg-type]


def _transition(
    density: Density,
    transport: TransportMap | Atlas,
    walker: Walkers,
    step_size: Array,
    max_depth: Array,
) -> tuple[Walkers, dict[str, Array]]:
    if isinstance(transport, Atlas):
        walker = _jump(density, transport, walker)
        step_size *= transport.step_sizes[walker.chart]
    key, for_momentum, for_tree = jax.random.split(walker.key, 3)
    momentum = jax.random.normal(for_momentum, walker.position.shape)
    start = hmc_util.IntegratorState(walker.position, momentum, walker.potential, walker.gradient)

    def leapfrog(step: Array, _: Array, state: tuple) -> hmc_util.IntegratorState:
        position, momentum, _, gradient = state
        half = momentum - step / 2 * gradient
        position += step * half
        potential, gradient, status = _potential(density, transport, walker.chart, position)
        momentum = half - step / 2 * gradient
        # The posterior ends where the model has no equilibrium. NUTS rightly turns back there,
        # but calls that a divergence. An infinite gradient marks this end of the tree as an edge.
        calm = half @ half / 2 < half.size + _RUNAWAY
        at_edge = calm & (status == Status.NO_EQUILIBRIUM)
        gradient = jnp.where(at_edge, jnp.inf, jnp.where(jnp.isinf(gradient), jnp.nan, gradient))
        return hmc_util.IntegratorState(position, momentum, potential, gradient)

    # The map holds a dense mass matrix, so the sampler's own is the identity.
    tree = hmc_util.build_tree(
        leapfrog,
        hmc_util.euclidean_kinetic_energy,
        start,
        jnp.ones(momentum.size),
        step_size,
        for_tree,
        max_tree_depth=(max_depth, MAX_TREE_DEPTH),
    )
    at_edge = jnp.isinf(tree.z_left_grad[0]) | jnp.isinf(tree.z_right_grad[0])
    z, log_volume = _placed(transport, walker.chart, tree.z_proposal)
    moved = Walkers(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad, key, walker.chart)
    return moved, {
        "z": z,
        "lp": -tree.z_proposal_pe - log_volume,
        "energy": tree.z_proposal_energy,
        "diverging": tree.diverging & ~at_edge,
        "at_edge": at_edge,
        "mode": walker.chart,
        "n_steps": tree.num_proposals.astype(int),
        "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
        "step_size": step_size,
    }


@eqx.filter_jit
def _advance(
    density: Density,
    transport: TransportMap | Atlas,
    walkers: Walkers,
    step_size: Array,
    max_depth: Array,
    transitions: Array,
) -> tuple[Walkers, dict[str, Array]]:
    count, size = walkers.position.shape

    def transition(walker: Walkers) -> tuple[Walkers, dict[str, Array]]:
        return _transition(density, transport, walker, step_size, max_depth)

    def step(index: Array, state: tuple) -> tuple:
        walkers, draws = state
        walkers, new = jax.vmap(transition)(walkers)
        return walkers, {name: draws[name].at[index].set(new[name]) for name in draws}

    types = {"diverging": bool, "at_edge": bool, "n_steps": int, "mode": int}
    empty = {
        name: jnp.zeros((BLOCK, count), types.get(name, float))
        for name in Transitions.__annotations__
    }
    empty["z"] = jnp.zeros((BLOCK, count, size))
    return jax.lax.fori_loop(0, transitions, step, (walkers, empty))
