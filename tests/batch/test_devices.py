"""What a GPU needs, as far as a CPU can show it."""

import os

import jax
import numpy as np
import pytest

import tbjax
from tbjax import _runtime
from tbjax.analysis import check_device
from tests.common import TOY, toy


@pytest.mark.parametrize("method", ["adaptive", "fixed"])
def test_no_product_in_float32_may_be_rounded_to_tf32(method):
    model = toy()

    def total(rate):
        solution = tbjax.solve(model, {"transmission_rate": rate}, [2020], method=method)
        return solution["incidence"].sum()

    with jax.enable_x64(False):
        program = jax.jit(jax.value_and_grad(total)).lower(8.0).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize(
    ("given", "preallocates"),
    [
        ({}, "false"),
        ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true"),
        ({"XLA_CLIENT_MEM_FRACTION": ".4"}, None),
    ],
)
def test_gpu_memory_is_taken_as_needed_unless_the_user_says(monkeypatch, given, preallocates):
    monkeypatch.setattr(os, "environ", {"JAX_ENABLE_X64": "1", **given})
    _runtime.configure()
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == preallocates


def test_a_gpus_way_of_sweeping_is_compared_with_the_cpus(cli, monkeypatch):
    monkeypatch.setenv("TBJAX_BATCHING", "vmap")
    result = cli("check", TOY, "--device", "--draws", 8)
    table = result.table()
    assert result.status == 0
    assert table["precision"].tolist() == ["float64", "float64", "float32"]
    assert 0 < table["difference"][2] < 1e-3
    assert (table["runs_per_second"] > 0).all()


def test_a_wrong_or_missing_output_is_a_difference():
    expected = np.array([[[1.0, 2.0]]])
    assert check_device._difference(expected * [1, 1.1], expected) == pytest.approx(0.1)
    assert check_device._difference(expected * [1, np.nan], expected) == np.inf
