"""Draws from the normal approximation around the mode, bent to follow the data.

The data fix a few combinations of the parameters very tightly, and these are curved. A plain
normal draw leaves along the tangent, and its outputs can miss the targets by far more than the
approximation says. So each draw is moved until its fit to the targets is the one that the linear
model promised for it.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from tbjax.batch.mapping import map_rows
from tbjax.infer.mode import Linearisation
from tbjax.infer.problem.density import Density, Point, loss_given, results_of, series_at, values_at

_CORRECTIONS = 12  # Each costs one solve of every draw. Few draws still gain after this many.


def _evaluated(shared: tuple[Density, Point], z: Point) -> tuple[Array, Array]:
    """The standardised predictions at `z`, with the errors of the mode; and the loss."""
    density, mode = shared
    results = results_of(density, series_at(density, z))
    standardised = density.observations.standardised(results, values_at(density, mode))
    return standardised, loss_given(density, results, z)


@eqx.filter_jit
def _slopes(density: Density, mode: Point, results: np.ndarray, jacobian: np.ndarray) -> Array:
    def standardised(step: Array) -> Array:
        linear = results + jacobian @ step
        return density.observations.standardised(linear, values_at(density, mode))

    return jax.jacfwd(standardised)(np.zeros(density.size))


def losses_at(density: Density, z: Float[np.ndarray, "points size"]) -> np.ndarray:
    """Infinite where the model cannot be solved. It shares the program of `laplace_draws`."""
    _, loss = map_rows(_evaluated, (density, z[0]), z, native=density.solver.native)
    return np.asarray(np.where(np.isfinite(loss), loss, np.inf))


def laplace_draws(
    density: Density, mode: Linearisation, draws: int, seed: int
) -> tuple[Float[np.ndarray, "draws size"], Float[np.ndarray, " draws"]]:
    """The mode and then `draws - 1` points around it, with the loss at each."""
    normal = np.random.default_rng([seed, 4]).normal(size=(density.size, draws))
    steps = np.linalg.solve(np.linalg.cholesky(mode.precision).T, normal).T
    steps[0] = 0
    results = np.stack([mode.outputs[name] for name in density.compared])
    jacobian = np.stack([mode.output_jacobians[name] for name in density.compared])
    slopes = np.asarray(_slopes(density, mode.z, results, jacobian))
    gain = np.linalg.solve(mode.precision, slopes.T).T  # From a miss to the step that mends it.

    def evaluated(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return map_rows(_evaluated, (density, mode.z), z, native=density.solver.native)

    def sizes(corrections: np.ndarray) -> np.ndarray:
        """In posterior standard deviations, squared. A draw that failed is infinitely far off."""
        squares = np.sum(corrections @ mode.precision * corrections, axis=1)
        return np.nan_to_num(squares, nan=np.inf)

    z = mode.z + steps
    standardised, loss = evaluated(z)
    promised = standardised[0] + steps @ slopes.T  # The first draw is the mode.
    corrections = (promised - standardised) @ gain
    lengths = np.ones((draws, 1))  # The share of its correction that each draw tries.
    for _ in range(_CORRECTIONS):
        tried = z + lengths * np.nan_to_num(corrections)
        standardised, tried_loss = evaluated(tried)
        left = (promised - standardised) @ gain
        better = sizes(left) < sizes(corrections)
        z[better] = tried[better]
        loss[better] = tried_loss[better]
        corrections[better] = left[better]
        lengths[~better] /= 2
    solved = np.isfinite(loss)
    return z[solved], loss[solved]
