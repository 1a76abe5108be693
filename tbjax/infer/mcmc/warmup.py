"""The warm-up: it learns the transport map and the step size, and carries the chains to where the
posterior is."""

import math
from collections.abc import Callable, Iterable
from typing import cast

import jax
import numpy as np

from tbjax.batch.mapping import in_threads
from tbjax.infer.mcmc import nuts
from tbjax.infer.mcmc.chains import WALKERS, Chains, join, walkers_at
from tbjax.infer.mcmc.map_training import rescale, train_map
from tbjax.infer.mcmc.nuts import Transitions, Tuning
from tbjax.infer.mcmc.transport_map import CURVED, TransportMap
from tbjax.infer.mode import Linearisation, linearise
from tbjax.infer.problem.density import Density

# Before any chain runs, the map is pretrained on its own draws: their spread, and how many.
_PRETRAINING = ((0.4, 48), (0.8, 80))
_PRETRAINING_STEPS = 600
# Each window of NUTS: its transitions, the draws that are linearised, and the steps of training.
_WINDOWS = ((16, 128, 1200), (24, 192, 3000))
_LAST_WINDOW = 20  # Transitions in the final map, which only set the step size.
STAGES = len(_PRETRAINING) + len(_WINDOWS) + 1

_FIRST_STEP_SIZE = 0.1
# Draws that only teach the map can be rough, and so cheap.
_ROUGH_ACCEPT, _ROUGH_DEPTH = 0.75, 6
# The chains start this many times as far out as the posterior's draws lie, so that R-hat can tell
# if they fail to meet. With several modes each warm-up must keep to its own, and starts closer.
WIDE_START, CLOSE_START = 2.0, 0.7
_DRAWING_IN, _MOST_DRAWINGS_IN = 0.8, 12  # A start that is absurd is moved in by this factor.
# Half of the draws that teach the map are first moved this many times as far from their mean. The
# walkers seldom visit the tails in the warm-up, and that is where they would later diverge.
_WIDENING = 1.4
# In a standard normal, a trajectory turns back after a length of about pi. If one of the second
# figure's depth goes further, its steps are shortened, which costs nothing.
_ENOUGH_LENGTH, _ROUND_DEPTH = 3.4, 4
# All walkers wait for the longest trajectory, so this share of the longest are cut short.
_CUT_SHORT = 0.25

_place = jax.jit(lambda transport, position: transport(position)[0])


def _is_flat(density: Density) -> bool:
    return density.observations.likelihood == "intervals"


def at_mode(
    density: Density,
    mode: Linearisation,
    count: int,
    target_accept: float,
    rng: np.random.Generator,
) -> Chains:
    """`count` chains at the mode, in the coordinates of the Laplace approximation."""
    # Intervals are flat inside, so the curvature at one point says nothing: the prior's serves.
    precision = np.eye(mode.z.size) if _is_flat(density) else mode.precision
    transport = TransportMap.whitening(mode.z, precision)
    walkers = walkers_at([mode] * count * math.ceil(WALKERS / count), transport, rng)
    return Chains(density, count, target_accept, transport, Tuning(_FIRST_STEP_SIZE), walkers)


def warm_up(
    chains: Chains,
    mode: Linearisation,
    rng: np.random.Generator,
    advance: Callable[[int], None],
    start_spread: float = WIDE_START,
) -> None:
    """Make the chains ready to draw. `advance(1)` is called after each of the `STAGES`."""
    transport = cast(TransportMap, chains.transport)
    flat, size = _is_flat(chains.density), mode.z.size
    points: list[Linearisation] = []

    def trained(steps: int) -> TransportMap:
        return transport if flat else train_map(transport, points, steps, rng)

    for spread, number in _PRETRAINING:
        positions = rng.normal(0, spread, (number, size))
        points += _linearise_all(chains.density, [_place(transport, u) for u in positions])
        transport = trained(_PRETRAINING_STEPS)
        advance(1)

    # The chains start apart, and the walkers of each chain start together.
    starts: list[Linearisation] = []
    for direction in rng.normal(size=(chains.count, size)):
        starts += [_start(chains.density, transport, mode, direction, start_spread)] * chains.forks
    seen = []
    for transitions, number, steps in _WINDOWS:
        chains.transport, chains.walkers = transport, walkers_at(starts, transport, rng)
        z = _adapt(chains, transitions, _ROUGH_ACCEPT, _ROUGH_DEPTH)["z"]
        starts = _linearise_all(chains.density, z[:, -1])
        seen.append(z[:, transitions // 4 :].reshape(-1, size))  # The first quarter is to settle.
        if not flat:
            near, far = np.split(rng.choice(seen[-1], number, replace=False), 2)
            points += _linearise_all(chains.density, [*near, *_widened(transport, far)]) + starts
        transport = rescale(trained(steps), np.concatenate(seen))
        advance(1)

    chains.transport, chains.walkers = transport, walkers_at(starts, transport, rng)
    last = _adapt(chains, _LAST_WINDOW, chains.target_accept, nuts.MAX_TREE_DEPTH - 1)
    step_size, depth = chains.tuning.step_size, _depth(last, chains.tuning.step_size)
    if depth == _ROUND_DEPTH:
        step_size = min(step_size, _ENOUGH_LENGTH / (2**depth - 1))
    chains.tuning = Tuning(step_size, depth)
    advance(1)


def _start(
    density: Density,
    transport: TransportMap,
    mode: Linearisation,
    direction: np.ndarray,
    spread: float,
) -> Linearisation:
    """A point as far out as `spread` times a typical draw, or else the farthest that is not absurd.

    It is absurd if the density has fallen twice as far as that of a normal would at a wide start.
    """
    position = spread * math.sqrt(direction.size) * direction / np.linalg.norm(direction)
    for _ in range(_MOST_DRAWINGS_IN):
        point = linearise(density, np.asarray(_place(transport, position)), outputs=False)
        if point.loss < mode.loss + WIDE_START**2 * direction.size:
            return point
        position = _DRAWING_IN * position
    return mode


def _widened(transport: TransportMap, z: np.ndarray) -> list[np.ndarray]:
    """The same points, spread out along the posterior's curved sheet."""
    u = transport.inverse(z)
    u[:, CURVED:] += (_WIDENING - 1) * (u - u.mean(axis=0))[:, CURVED:]
    return [_place(transport, position) for position in u]


def _linearise_all(density: Density, zs: Iterable[np.ndarray]) -> list[Linearisation]:
    return list(in_threads(lambda z: linearise(density, np.asarray(z), outputs=False), zs))


def _adapt(chains: Chains, transitions: int, target: float, max_depth: int) -> Transitions:
    """Transitions between which the step size moves towards the `target` rate of acceptance.

    All walkers share it: one that adapted alone in an easy region would diverge elsewhere. This
    is the method of Robbins and Monro, whose steps shrink each time that they change direction.
    """
    log_size = math.log(chains.tuning.step_size)
    turns, previous, blocks = 1, 0.0, []
    for _ in range(transitions):
        chains.tuning = Tuning(math.exp(log_size), max_depth)
        blocks.append(chains.walk(1))
        refused = 1 - np.nan_to_num(blocks[-1]["acceptance_rate"]).mean()
        # Refusals grow with the square of the step size, so this would be Newton's step.
        move = max((1 - refused / (1 - target)) / 2, -1.0)
        if move * previous < 0:
            turns += 1
        log_size += move / turns
        previous = move
    chains.tuning = Tuning(math.exp(log_size), max_depth)
    return join(blocks, axis=1)


def _depth(draws: Transitions, step_size: float) -> int:
    """The depth of tree within which most trajectories turn back, at this step size."""
    steps = (draws["n_steps"] + 1) * draws["step_size"] / step_size
    usual = np.quantile(steps[:, steps.shape[1] // 2 :], 1 - _CUT_SHORT)
    return min(max(round(math.log2(usual)), 2), nuts.MAX_TREE_DEPTH)
