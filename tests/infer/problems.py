"""Posteriors that are known exactly. The model's outputs are plain functions of its parameters."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import tbjax
from tbjax import Compartment, Flow, Parameter

Z95 = stats.norm.ppf(0.975)
GRID = np.linspace(-6, 6, 240_001)


def algebraic(outputs, names):
    """Each parameter is standard normal under the prior, and `outputs(p)` is a dictionary."""
    well, ill = Compartment("well", infected=False), Compartment("ill")
    return tbjax.Model(
        name="algebraic",
        compartments=[well, ill],
        start=lambda p: {well: 1.0},
        start_year=2019,
        parameters=[Parameter(n, 0.0, dist.Normal(0, 1), bounds=(-np.inf, np.inf)) for n in names],
        flows=lambda p: [Flow("onset", well, ill, 0.1)],
        outputs=lambda y, moved, p: {k: 100 + v + 0 * y.total for k, v in outputs(p).items()},
    )


def measured(**figures):
    """Targets from each output's value and standard error."""
    value, error = np.array(list(figures.values()), float).T
    table = pd.DataFrame({"output": list(figures), "year": 2019, "value": 100 + value})
    return table.assign(
        low=100 + value - Z95 * error, high=100 + value + Z95 * error, likelihood="normal"
    )


def masses(curve, error, borders):
    """By quadrature: the posterior's mass between borders, given that `curve(x)` is about zero."""
    weights = stats.norm.pdf(GRID) * stats.norm.pdf(curve(GRID), scale=error)
    return np.bincount(np.digitize(GRID, borders), weights) / weights.sum()
