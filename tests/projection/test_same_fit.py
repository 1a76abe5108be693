import pytest

import tbjax
from tbjax import Change, Flow, InputError, Scenario
from tests.common import toy, toy_targets

LEVER = Scenario("lever", [Change("detection_rate", 2026, multiply=2.0)])


def edited():
    """The example with a hundredth more reactivation, as if a table that it reads had changed."""
    _, latent, ill = toy().compartments
    return toy().replace(flows=lambda p: [*toy().flows(p), Flow("onset", latent, ill, 2e-4)])


@pytest.fixture(scope="module")
def best():
    targets = toy_targets().astype({"year": float})
    targets.loc[targets["year"] == 2024, "year"] = 2024.25
    return tbjax.fit(toy(), targets, starts=1, progress=False)


def test_an_edited_model_is_refused_by_everything_that_runs_a_calibration(posterior, best):
    options = {"model": edited(), "progress": False}
    for result in posterior, best:
        with pytest.raises(InputError, match=r"no longer reproduces .* was .* now"):
            tbjax.project(result, **options)
    with pytest.raises(InputError, match="no longer reproduces"):
        tbjax.reach(best, LEVER, **options)
    with pytest.raises(InputError, match="no longer reproduces"):
        tbjax.sensitivity(best, "incidence", 2030, method="gradient", **options)


def test_edited_draws_are_refused(posterior, best):
    for result in posterior, best:
        changed = tbjax.Posterior.of(result.copy(deep=True), toy())
        changed["posterior"]["detection_rate"].values[...] *= 1.1
        with pytest.raises(InputError, match=r"draws .*have changed"):
            tbjax.project(changed, progress=False)


@pytest.mark.parametrize("baseline", ["hold", "trend"])
def test_an_honest_result_projects_even_to_a_year_before_its_data_end(best, baseline, tmp_path):
    best.save(tmp_path / "best.nc")
    stored = tbjax.load(tmp_path / "best.nc")
    future = tbjax.project(stored, to=2016, model=toy(), baseline=baseline, progress=False)
    fitted = best.fit.query("output == 'incidence' and year == 2016")["median"].item()
    assert future.draws["incidence"].sel(year=2016).item() == pytest.approx(fitted, 1e-4)
