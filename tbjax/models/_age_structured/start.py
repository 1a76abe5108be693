"""The state in 1950: the UN's ages, with TB at its equilibrium before any treatment."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tbjax.core.axes import Named
from tbjax.core.compartments import Compartment
from tbjax.core.values import Values
from tbjax.models._age_structured.equations import AGE, DS, NEW, A, L, U, infectiousness, rapid_progression


def _life_course(p: Values, force: Array) -> Float[Array, "ages 3"]:
    """The shares uninfected, latent and ill at each age, under a constant force of infection."""

    def half_year(rapid: Array) -> Array:
        relapse = p.reactivation_rate + p.reinfection_susceptibility * rapid * force
        rates = jnp.array(
            [
                [-force, 0, 0],
                [(1 - rapid) * force, -relapse, p.self_cure_rate],
                [rapid * force, relapse, -p.self_cure_rate - p.tb_death_rate],
            ]
        )
        small = rates / 64
        return jnp.linalg.matrix_power(jnp.eye(3) + small + small @ small / 2, 32)

    def grow_older(shares: Array, half: Array) -> tuple[Array, Array]:
        middle = half @ shares
        return half @ middle / middle.sum(), middle / middle.sum()

    halves = jax.vmap(half_year)(rapid_progression(p).values)
    return jax.lax.scan(grow_older, jnp.array([1.0, 0.0, 0.0]), halves)[1]


def start(p: Values) -> dict[Compartment, Any]:
    """Newton's method finds the force of infection that its own cases keep up."""
    people = p.data["population"]
    weights = p.transmission_rate * infectiousness(p).values * people / people.sum()

    def surplus(log_force: Array) -> Array:
        return jnp.log(weights @ _life_course(p, jnp.exp(log_force))[:, 2] + 1e-30) - log_force

    def improve(log_force: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(surplus, (log_force,), (jnp.ones_like(log_force),))
        # Where TB cannot last there is no root, and the force falls to nothing.
        return log_force + jnp.clip(value / jnp.maximum(-jax.lax.stop_gradient(slope), 1e-3), -3, 3), None

    log_force = jax.lax.scan(improve, jnp.log(0.3), length=12)[0]
    uninfected, latent, ill = (Named(people * shares, AGE) for shares in _life_course(p, jnp.exp(log_force)).T)
    return {U: uninfected, L.at(**DS, **NEW): latent, A.at(**DS, **NEW): ill}
