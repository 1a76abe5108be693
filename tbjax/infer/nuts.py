"""numpyro's NUTS as a pure `init` and `advance`, so that chains can share one compiled kernel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from tbjax.infer.coordinates import Coordinates
from tbjax.infer.density import Density, Point

BLOCK = 25  # Transitions in one call: progress and checkpoints come between calls.


@dataclasses.dataclass(frozen=True)
class Settings:
    warmup: int
    target_accept: float
    max_tree_depth: int = 8
    adapt: bool = True


def _potential(density: Density, coordinates: Coordinates) -> Callable[[Point], Any]:
    def potential(u: Point) -> Any:
        z, log_volume = coordinates(u)
        return -density(z) - log_volume

    return potential


def _kernel(settings: Settings, start: ParamInfo, key: Any) -> tuple[HMCState, Callable[..., HMCState]]:
    first, transition = hmc(potential_fn_gen=_potential)
    state = first(
        start,
        settings.warmup,
        step_size=0.1,
        dense_mass=False,
        adapt_mass_matrix=settings.adapt,
        target_accept_prob=settings.target_accept,
        trajectory_length=None,
        max_tree_depth=settings.max_tree_depth,
        model_args=(None, None),  # Not evaluated: `start` brings its potential and gradient.
        rng_key=key,
    )
    return state, transition


@functools.partial(jax.jit, static_argnums=0)
def init(settings: Settings, u: Point, potential: Any, gradient: Point, key: Any) -> HMCState:
    return _kernel(settings, ParamInfo(u, potential, gradient), key)[0]


@eqx.filter_jit
def advance(
    settings: Settings, density: Density, coordinates: Coordinates, state: HMCState
) -> tuple[HMCState, dict[str, Any]]:
    """`BLOCK` transitions, and the draws with ArviZ's names for their statistics."""
    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    transition = _kernel(settings, here, state.rng_key)[1]

    def step(state: HMCState, _: None) -> tuple[HMCState, dict[str, Any]]:
        state = transition(state, (density, coordinates))
        return state, {
            "u": state.z,
            "z": coordinates(state.z)[0],
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }

    return jax.lax.scan(step, state, length=BLOCK)
