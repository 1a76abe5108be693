import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.numpy import minimum
from numpy.testing import assert_allclose
from scipy import special

from tbjax import Axis, InputError, Named
from tbjax.core.definition.snapshot import frozen

AGE, SEX = Axis("age", ["young", "old"]), Axis("sex", ["f", "m"])
MATRIX = np.array([[1.0, 2.0], [3.0, 5.0]])
BY_AGE, BY_SEX = AGE.of(0.5, 2.0), SEX.of(1.0, 3.0)


@pytest.mark.parametrize(
    ("function", "expected", "axes"),
    [
        (lambda x, s: jnp.exp(x), np.exp([0.5, 2]), [AGE]),
        (lambda x, s: np.exp(x), np.exp([0.5, 2]), [AGE]),
        (lambda x, s: jax.nn.sigmoid(x), special.expit([0.5, 2]), [AGE]),
        (lambda x, s: minimum(x, s), [[0.5, 0.5], [1, 2]], [AGE, SEX]),
        (lambda x, s: jnp.where((x > 1) & (s == 3), x, 0.0), [[0, 0], [0, 2]], [AGE, SEX]),
        (lambda x, s: jnp.clip(x, max=s), [[0.5, 0.5], [1, 2]], [AGE, SEX]),
        (lambda x, s: jnp.sum(x * s, axis=AGE), [2.5, 7.5], [SEX]),
        (lambda x, s: jnp.cumsum(x), [0.5, 2.5], [AGE]),
        (lambda x, s: jnp.interp(x, np.array([0.0, 4]), np.array([0.0, 1])), [0.125, 0.5], [AGE]),
        (lambda x, s: MATRIX @ x, [4.5, 11.5], [AGE]),
        (lambda x, s: jnp.asarray(MATRIX) @ x, [4.5, 11.5], [AGE]),
        (lambda x, s: jnp.dot(MATRIX, x), [4.5, 11.5], [AGE]),
        (lambda x, s: x @ MATRIX, [6.5, 11], [AGE]),
        (
            lambda x, s: Named(MATRIX, AGE, AGE.alias("met")) @ (s * x),
            [[4.5, 13.5], [11.5, 34.5]],
            [AGE, SEX],
        ),
        (lambda x, s: jnp.sum(x) * s, [2.5, 7.5], [SEX]),
    ],
)
def test_functions_within_a_model_line_arrays_up_by_name(function, expected, axes):
    found = jax.jit(lambda *arrays: frozen(function, "test")(*arrays))(BY_AGE, BY_SEX)
    assert list(found.axes) == axes
    assert_allclose(found.values, expected)


def test_outside_a_model_jax_gives_a_plain_array_and_operators_keep_names():
    assert_allclose(jnp.exp(BY_AGE), np.exp([0.5, 2]))
    assert (jnp.array(2.0) * BY_AGE).axes == (np.float64(2) * BY_AGE).axes == (AGE,)


def test_outside_a_model_jaxs_other_functions_ask_for_the_plain_array():
    with pytest.raises(TypeError, match=r"give JAX its \.values"):
        jnp.sum(BY_AGE)


def test_a_table_is_put_in_the_order_of_the_labels():
    table = pd.DataFrame(MATRIX, index=["old", "young"], columns=["f", "m"])
    assert_allclose(Named(table, AGE, SEX).values, MATRIX[::-1])


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: Named(MATRIX, AGE, AGE), "alias"),
        (lambda: MATRIX @ (BY_AGE * BY_SEX), "which axis"),
        (lambda: np.eye(3) @ BY_AGE, "which axis"),
        (lambda: max(BY_AGE, 1), "jnp.maximum"),
        (lambda: BY_AGE[0], "labels in place of positions"),
        (lambda: BY_AGE.sum(SEX), "added up"),
        (lambda: Axis("age", "young"), "list of labels"),
    ],
)
def test_slips_are_explained(slip, message):
    with pytest.raises(InputError, match=message):
        slip()
