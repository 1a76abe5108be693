"""Random small models, with pulses, fast rates and strata, agree with SciPy in every path."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Axis, Compartment, Flow, Named, Parameter
from tests.core.solvers.reference import PATHS, START, TOLERANCES, in_pieces, solved

YEARS = [2001.5, 2003.25, 2006]
BIRTHS, DEATH = 30.0, 0.02
# A pulse from `a` to `b`, in the ways that people write one. Each is 1 within it and 0 outside.
WAYS = [
    lambda p, a, b: jnp.where((p.year >= a) & (p.year < b), 1.0, 0.0),
    lambda p, a, b: p.ramp(a, a) - p.ramp(b, b),
    lambda p, a, b: p.earlier(0.3).ramp(a - 0.3, a - 0.3) * (p.earlier(1.0).year < b - 1),
    lambda p, a, b: 1.0 * (jnp.abs(p.year - (a + b) / 2) < (b - a) / 2),
    lambda p, a, b: jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([a, b]), p.year)],
    lambda p, a, b: jnp.maximum(jnp.sign(p.year - a) + jnp.sign(b - p.year) - 1, 0),
]


class RandomModel:
    """A ring of compartments in strata that mix, with one fast flow and two pulses."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.count, self.strata = rng.integers(3, 6), rng.integers(1, 4)
        self.first = rng.uniform(10, 500, (self.count, self.strata))
        self.contacts = rng.uniform(0, 3, (self.strata, self.strata))
        self.onward = 10 ** rng.uniform(-1.5, 0.5, (self.count, self.strata))
        self.onward[rng.integers(2, self.count)] = 10 ** rng.uniform(1, 2.7, self.strata)
        self.pulses = []
        for number in range(2):
            source, destination = rng.choice(self.count, 2, replace=False)
            start, length = rng.uniform(2000.2, 2005), 10 ** rng.uniform(-2.5, 0)
            rate = rng.uniform(0.3, 2) / length
            way = WAYS[(2 * seed + number) % len(WAYS)]
            self.pulses.append((source, destination, start, start + length, rate, way))

    def model(self):
        group = Axis("group", range(self.strata))
        parts = [Compartment(f"c{number}", group) for number in range(self.count)]

        def flows(p):
            ring = zip(parts, [*parts[1:], parts[0]], self.onward, strict=True)
            return [
                Flow("birth", None, parts[0], Named(np.full(self.strata, BIRTHS), group)),
                Flow("infection", parts[0], parts[1], force="infection"),
                *(Flow("onward", a, b, Named(rate, group)) for a, b, rate in ring),
                *(Flow("death", part, None, DEATH) for part in parts),
                *(
                    Flow("pulse", parts[i], parts[j], rate * way(p, a + p.delay, b + p.delay))
                    for i, j, a, b, rate, way in self.pulses
                ),
            ]

        return tbjax.Model(
            name="random",
            compartments=parts,
            parameters=[Parameter("delay", 0.5)],
            forces=lambda y, p: {
                "infection": Named(self.contacts @ y[parts[1]].values / y.total, group)
            },
            flows=flows,
            outputs=lambda y, moved, p: {"pulsed": moved("pulse")},
            start=lambda p: {
                a: Named(row, group) for a, row in zip(parts, self.first, strict=True)
            },
            start_year=START,
            cumulative={"reached": "pulsed"},
        )

    def by_scipy(self):
        """The states, and then the people whom pulses have moved."""

        def field(year, carried):
            y = carried[:-1].reshape(self.first.shape)
            onward = self.onward * y
            change, pulsed = np.roll(onward, 1, axis=0) - onward - DEATH * y, 0.0
            infected = self.contacts @ y[1] / y.sum() * y[0]
            change[0] += BIRTHS - infected
            change[1] += infected
            for source, destination, start, end, rate, _ in self.pulses:
                moved = rate * (start < year < end) * y[source]
                change[source] -= moved
                change[destination] += moved
                pulsed += moved.sum()
            return np.append(change, pulsed)

        breaks = [year for pulse in self.pulses for year in pulse[2:4]]
        return in_pieces(field, np.append(self.first, 0), YEARS, breaks)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 8))]
)
def test_every_path_agrees_with_scipy(seed):
    random = RandomModel(seed)
    model, theirs = random.model(), random.by_scipy()
    for path in PATHS:
        ours = solved(path, model, YEARS, {"delay": 0.0})
        assert ours.status == 0, path
        found = np.column_stack([ours.states, ours["reached"]])
        assert_allclose(found, theirs, TOLERANCES[path], err_msg=path)
