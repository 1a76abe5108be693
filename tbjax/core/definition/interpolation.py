"""A curve through a table, for a model's functions.

Reference: Fritsch and Butland 1984, A method for constructing local monotone piecewise cubic
interpolants, SIAM J Sci Stat Comput 5:300-304.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tbjax._errors import InputError
from tbjax.core.definition.axes import Named, Numbers, Value, elementwise


def interpolate(at: Value, points: Value, values: Value, *, smooth: bool = False) -> Value:
    """The value of a curve through a table. It is level before the first row and after the last.

    Any argument may be traced, so the values may be parameters. When `at` is the year, solvers
    land on the table's years.

    Args:
        at: Where to read the curve, such as `p.year`. It may be an array, or a named array.
        points: The table's years, or whatever else `at` is, in rising order.
        values: The curve's value at each of the points.
        smooth: Whether the curve is a monotone cubic (PCHIP), and not straight lines. It has no
            kink between its ends, and stays between the values of the two nearest rows, so a
            rate cannot turn negative.

    Returns:
        The curve's value, in the shape of `at`.

    Raises:
        InputError: If the points do not rise, or there is not one finite value for each.

    Examples:
        >>> import tbjax
        >>> years, rates = [2000, 2010, 2020], [0.0, 1.0, 1.0]
        >>> float(tbjax.interpolate(2005, years, rates))
        0.5
        >>> round(float(tbjax.interpolate(2005, years, rates, smooth=True)), 4)
        0.6875
    """
    points, values = _column(points, "points"), _column(values, "values")
    if points.size != values.size:
        raise InputError(
            f"interpolate needs one value for each point, not {values.size} for {points.size}."
        )
    if isinstance(points, np.ndarray) and (np.diff(points) <= 0).any():
        raise InputError("The points of interpolate must rise. Sort the table, and drop repeats.")

    def curve(x: Numbers) -> Array:
        x = jnp.asarray(x, float)
        if smooth and points.size > 2:
            return tbjax_cubic(x, points, values, _slopes(points, values))
        return jnp.interp(x, points, values)

    return elementwise(curve, at) if isinstance(at, Named) else curve(at)


def _column(entries: Value, name: str) -> Array | np.ndarray:
    """NumPy's array if the numbers are known, so that they can be checked."""
    entries = getattr(entries, "values", entries)  # Of a named array, or a column of pandas'.
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(entries))
    try:
        column = jnp.asarray(entries, float) if traced else np.asarray(entries, float)
    except (TypeError, ValueError):
        raise InputError(f"The {name} of interpolate must be a list of numbers.") from None
    if column.ndim != 1 or not column.size:
        raise InputError(f"The {name} of interpolate must be a flat list, and not empty.")
    if not traced and not np.isfinite(column).all():
        raise InputError(f"One of the {name} of interpolate is missing. Leave that row out.")
    return column


def _slopes(points: Numbers, values: Numbers) -> Array:
    """The curve's slope at each point: zero at a peak, and gentle enough never to overshoot."""
    widths = jnp.diff(points)
    chords = jnp.diff(values) / widths
    before, after = chords[:-1], chords[1:]
    # A weighted harmonic mean of the chords on the two sides.
    weight_before, weight_after = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    monotone = before * after > 0
    divisor = jnp.where(monotone, weight_before * after + weight_after * before, 1.0)
    inner = jnp.where(monotone, (weight_before + weight_after) * before * after / divisor, 0.0)
    first, last = _end_slope(widths, chords), _end_slope(widths[::-1], chords[::-1])
    return jnp.concatenate([first[None], inner, last[None]])


def _end_slope(widths: Array, chords: Array) -> Array:
    """That of the parabola through the first three points, within what keeps a cubic monotone."""
    slope = chords[0] + (chords[0] - chords[1]) * widths[0] / (widths[0] + widths[1])
    steepest = 3 * chords[0]
    return jnp.clip(slope, jnp.minimum(steepest, 0.0), jnp.maximum(steepest, 0.0))


# The search for events knows this by name, and takes its first two arguments as a table's times.
@jax.jit
def tbjax_cubic(x: Array, points: Array, values: Array, slopes: Array) -> Array:
    # Not `clip`, whose derivative at the first and last points would be halved.
    x = jnp.where(x < points[0], points[0], jnp.where(x > points[-1], points[-1], x))
    row = jnp.clip(jnp.searchsorted(points, x, side="right") - 1, 0, points.size - 2)
    width, rise = points[row + 1] - points[row], values[row + 1] - values[row]
    along = (x - points[row]) / width
    # Hermite's cubic, as the straight line and a bend that is zero at both of its ends.
    bend = (1 - along) * (width * slopes[row] - rise) - along * (width * slopes[row + 1] - rise)
    return values[row] + along * (rise + (1 - along) * bend)
