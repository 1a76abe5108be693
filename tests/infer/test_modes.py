"""Posteriors with several modes or an edge, and quick fits, against quadrature."""

import arviz
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tbjax
from tbjax.infer import importance, search
from tbjax.infer.mcmc import diagnostics
from tbjax.jobs.calibration import tables_of
from tbjax.projection.notes import method_notes
from tbjax.report.calibration import verdict
from tests.common import toy
from tests.infer.problems import algebraic, masses, measured

ERROR, BORDERS = 0.05, [-0.6, 0.7]
QUIET = {"trends": False, "progress": False}


def three_roots(x):
    return (x + 1.5) * (x - 0.2) * (x - 1.2) * jnp.exp(1.5 * x)


# The middle mode is the highest, but the first is wider, and has the most mass.
THREE = algebraic(lambda p: {"a": three_roots(p.x), "b": p.u + p.v}, ["x", "u", "v"])
TARGETS = measured(a=(0, ERROR), b=(1, 0.5))


def shares_of(result):
    x = result["posterior"]["x"].values.ravel()
    return np.bincount(np.digitize(x, BORDERS), minlength=3) / x.size


def test_nuts_samples_three_unequal_modes_in_their_shares(tmp_path, capsys):
    result = tbjax.sample(THREE, TARGETS, checkpoint=tmp_path / "chains.npz", **QUIET)
    exact = masses(three_roots, ERROR, BORDERS)
    assert result.converged
    error = np.sqrt(exact * (1 - exact) / diagnostics.MIN_ESS)
    assert (np.abs(shares_of(result) - exact) < 3 * error).all()
    assert_allclose(result.summary["mode_shares"], shares_of(result), atol=0.01)
    assert "3 modes" in " ".join(result.summary["notes"])
    assert_allclose(result["posterior"]["u"].mean(), 1 / 2.25, atol=3 * 0.75 / 20)
    resumed = tbjax.sample(THREE, TARGETS, checkpoint=tmp_path / "chains.npz", **QUIET)
    assert "Carrying on" in capsys.readouterr().err
    assert resumed["posterior"].equals(result["posterior"])


def test_a_quick_fit_weighs_modes_by_mass_and_begins_with_the_highest():
    result = tbjax.fit(THREE, TARGETS, draws=2000, **QUIET)
    exact = masses(three_roots, ERROR, BORDERS)
    assert result.summary["reliable"]
    assert exact.argmax() == 0
    assert_allclose(shares_of(result), exact, atol=0.03)
    assert_allclose(result.summary["mode_shares"], exact, atol=0.03)
    assert result.parameters["x"] == pytest.approx(0.2, abs=0.01)
    low, high = result.meta["intervals"]["x"]
    assert low < -1.5 < 0.2 < high
    assert "corrected" in verdict(result)[0]
    assert "warning" not in tables_of(result)["fit.csv"]


def test_modes_that_are_left_out_are_owned_up_to(monkeypatch):
    monkeypatch.setattr(search, "MOST_MODES", 1)
    quick = tbjax.fit(THREE, TARGETS, draws=100, **QUIET)
    assert not quick.summary["reliable"]
    assert "left out" in " ".join(quick.summary["notes"])


def test_chains_that_keep_to_their_own_modes_have_not_converged():
    walker = np.arange(16).repeat(100).reshape(4, 400)
    assert diagnostics.modes_are_mixed(np.random.default_rng(0).integers(2, size=(4, 400)), walker)
    assert not diagnostics.modes_are_mixed(walker // 8, walker)
    assert not diagnostics.modes_are_mixed(walker % 2, walker)  # Every chain has the same shares.


def test_a_quick_fit_of_a_funnel_says_everywhere_that_it_is_unreliable():
    groups = [f"eta{i}" for i in range(12)]
    model = algebraic(
        lambda p: {f"o{n}": jnp.exp(1.5 * p.s) * p[n] for n in groups}, ["s", *groups]
    )
    seen = np.random.default_rng(1).normal(scale=0.18, size=12)
    targets = measured(**{f"o{n}": (y, 0.1) for n, y in zip(groups, seen, strict=True)})
    result = tbjax.fit(model, targets, draws=100, **QUIET)
    assert result.converged  # The mode was found, so a command's exit status stays 0.
    assert result.summary["reliable"] is False
    tables = tables_of(result)
    told = [str(result), verdict(result)[0], *method_notes(result), result.summary["notes"][-1]]
    for words in [*told, tables["fit.csv"], tables["parameters.csv"]]:
        assert "unreliable" in words
    assert "unreliable" in tbjax.plot.fit(result, ["oeta0"]).get_suptitle()


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_smoothing_agrees_with_arviz(shape):
    logs = np.log(stats.genpareto.rvs(shape, size=4000, random_state=0))
    weights, k = importance.smoothed(logs)
    theirs, their_k = arviz.psislw(logs.copy())
    assert_allclose(k, their_k, atol=1e-6)
    assert_allclose(weights, np.exp(theirs), rtol=1e-5)


def test_the_edge_beyond_which_there_is_no_equilibrium_is_no_divergence():
    """Without reinfection, no transmission rate takes the incidence above a ceiling."""
    targets = pd.DataFrame(
        {"output": ["incidence"], "year": 2010, "value": 250, "low": 240, "high": 260}
    ).assign(likelihood="lognormal")
    result = tbjax.sample(toy(), targets, **QUIET)
    assert result.converged
    assert result.summary["ended_at_edge"] > 0.01 * result.summary["draws"]
    assert "no equilibrium" in result.summary["notes"][-1]

    # The ceiling is where everybody is infected at birth. Illness ends in cure or death.
    density = tbjax.log_density(toy(), targets, trends=False)
    p = {
        q.name: q.prior.icdf(np.random.default_rng(i).random(50_000))
        for i, q in enumerate(density.free)
    }
    leaving = p["detection_rate"] + 0.15 + 0.015
    rapid, reactivation = p["rapid"], p["reactivation_rate"]
    ill = (0.015 * rapid + reactivation) / (leaving - 0.15 * rapid + reactivation)
    possible = np.asarray(1e5 * ill * leaving > 250)
    assert 0.05 < 1 - possible.mean() < 0.5
    for name in "rapid", "reactivation_rate":
        quartiles = np.quantile(np.asarray(p[name])[possible], [0.1, 0.5, 0.9])
        below = [(result["posterior"][name].values < q).mean() for q in quartiles]
        assert_allclose(below, [0.1, 0.5, 0.9], atol=2 / np.sqrt(result.summary["min_ess_bulk"]))
