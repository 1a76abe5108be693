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

from tbjax.infer.mcmc.transport_map import TransportMap
from tbjax.infer.problem.density import Density

BLOCK = 25  # The most transitions in one call. Progress and checkpoints come between calls.
MAX_TREE_DEPTH = 8


class Walkers(NamedTuple):
    """Each field has a row for each walker. `potential` is minus the log density at `position`."""

    position: np.ndarray
    potential: np.ndarray
    gradient: np.ndarray
    key: np.ndarray


class Tuning(NamedTuple):
    step_size: float
    max_depth: int = MAX_TREE_DEPTH  # A trajectory has fewer than 2**max_depth steps.


class Transitions(TypedDict):
    """The points drawn, and their statistics under ArviZ's names."""

    z: np.ndarray
    lp: np.ndarray
    energy: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    acceptance_rate: np.ndarray
    step_size: np.ndarray


def advance(
    density: Density, transport: TransportMap, tuning: Tuning, walkers: Walkers, transitions: int
) -> tuple[Walkers, Transitions]:
    """Up to `BLOCK` transitions. The draws are by walker, then by transition."""
    # As arrays, so that other numbers need no new compilation.
    step_size = jax.device_put(np.array(tuning.step_size))
    max_depth = jax.device_put(np.array(tuning.max_depth))
    count = jax.device_put(np.array(transitions))
    moved = _advance(density, transport, walkers, step_size, max_depth, count)
    walkers, draws = jax.device_get(moved)
    return walkers, jax.tree.map(lambda values: values[:transitions].swapaxes(0, 1), draws)


@eqx.filter_jit
def _advance(
    density: Density,
    transport: TransportMap,
    walkers: Walkers,
    step_size: Array,
    max_depth: Array,
    transitions: Array,
) -> tuple[Walkers, dict[str, Array]]:
    def potential(position: Array) -> Array:
        z, log_volume = transport(position)
        return -density(z) - log_volume

    kinetic = hmc_util.euclidean_kinetic_energy
    leapfrog = hmc_util.velocity_verlet(potential, kinetic)[1]
    count, size = walkers.position.shape

    def transition(walker: Walkers) -> tuple[Walkers, dict[str, Array]]:
        key, for_momentum, for_tree = jax.random.split(walker.key, 3)
        momentum = jax.random.normal(for_momentum, (size,))
        start = hmc_util.IntegratorState(
            walker.position, momentum, walker.potential, walker.gradient
        )
        # The map holds a dense mass matrix, so the sampler's own is the identity.
        tree = hmc_util.build_tree(
            leapfrog,
            kinetic,
            start,
            jnp.ones(size),
            step_size,
            for_tree,
            max_tree_depth=(max_depth, MAX_TREE_DEPTH),
        )
        z, log_volume = transport(tree.z_proposal)
        moved = Walkers(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad, key)
        return moved, {
            "z": z,
            "lp": -tree.z_proposal_pe - log_volume,
            "energy": tree.z_proposal_energy,
            "diverging": tree.diverging,
            "n_steps": tree.num_proposals.astype(int),
            "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
            "step_size": step_size,
        }

    def step(index: Array, state: tuple) -> tuple:
        walkers, draws = state
        walkers, new = jax.vmap(transition)(walkers)
        return walkers, {name: draws[name].at[index].set(new[name]) for name in draws}

    types = {"diverging": bool, "n_steps": int}
    empty = {
        name: jnp.zeros((BLOCK, count), types.get(name, float))
        for name in Transitions.__annotations__
    }
    empty["z"] = jnp.zeros((BLOCK, count, size))
    return jax.lax.fori_loop(0, transitions, step, (walkers, empty))
