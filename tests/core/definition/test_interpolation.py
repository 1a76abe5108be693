"""Curves through tables, against SciPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, PchipInterpolator, interp1d

import tbjax
from tbjax import Compartment, Flow, Parameter
from tbjax.native import fallbacks

ILL = Compartment("ill")
# Nothing for years, and then a pulse of a few weeks that a solver could step over.
YEARS = np.array([2000, 2007.3, 2007.32, 2007.36, 2007.4, 2020])
RATES = np.array([0.0, 0.0, 9.0, 4.0, 0.0, 0.0])


def cohort(rate):
    return tbjax.Model(
        name="cohort",
        compartments=[ILL],
        parameters=[Parameter("scale", 1.0)],
        flows=lambda p: [Flow("death", ILL, None, rate(p))],
        outputs=lambda y, moved, p: {"alive": y.total},
        start=lambda p: {ILL: 1.0},
        start_year=2000,
    )


@pytest.mark.parametrize("rows", [2, 3, 7])
def test_the_smooth_curve_is_scipys_and_level_outside(rows):
    random, at = np.random.default_rng(rows), np.linspace(-1, 8, 200)
    ours = jax.jit(lambda points, values: tbjax.interpolate(at, points, values, smooth=True))
    for _ in range(50):
        points = np.cumsum(random.uniform(0.1, 1, rows))
        values = random.normal(size=rows).round(1)  # Some neighbours are equal.
        theirs = PchipInterpolator(points, values)(np.clip(at, points[0], points[-1]))
        assert_allclose(ours(points, values), theirs, atol=1e-12)


@pytest.mark.parametrize("smooth", [False, True])
def test_solvers_land_on_a_short_pulse_in_xla_and_machine_code(smooth):
    model = cohort(lambda p: tbjax.interpolate(p.year, YEARS, p.scale * RATES, smooth=smooth))
    area = np.trapezoid(RATES, YEARS)
    if smooth:
        area = PchipInterpolator(YEARS, RATES).integrate(2000, 2020)
    alive, slope = jax.jvp(
        lambda scale: tbjax.solve(model, {"scale": scale}, [2015])["alive"][0], (1.0,), (1.0,)
    )
    assert_allclose([alive, slope], [np.exp(-area), -area * np.exp(-area)], 1e-4)
    with fallbacks.recording() as found:
        swept = tbjax.sweep(model, {"scale": [1.0, 2.0]}, [2015], progress=False)
    assert not found
    assert_allclose(swept["alive"][:, 0], np.exp([-area, -2 * area]), 1e-4)


@pytest.mark.parametrize(
    "curve",
    [CubicSpline(YEARS, RATES), interp1d(YEARS, RATES), lambda x: np.interp(x, YEARS, RATES)],
)
def test_the_refusal_of_another_interpolator_names_ours(curve):
    with pytest.raises(tbjax.InputError, match=r"line \d+: .*tbjax\.interpolate"):
        tbjax.solve(cohort(lambda p: curve(p.year)), {}, [2015])


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [([2, 1], [0, 1], "must rise"), ([1, 2], [0], "one value"), ([1, 2], [0, np.nan], "missing")],
)
def test_a_bad_table_is_refused(points, values, message):
    with pytest.raises(tbjax.InputError, match=message):
        tbjax.interpolate(1.5, points, values)
