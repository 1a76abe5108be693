import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import tbjax
from tbjax import Change, InputError, Knots, Scenario
from tbjax.infer.results.posterior import best_draw
from tbjax.projection import baseline, end_tb
from tests.common import STORED, TOY, toy

FASTER = Scenario("faster", [Change("detection_rate", 2026, multiply=2.0)])


@pytest.fixture(scope="module")
def held(posterior):
    return tbjax.project(posterior, FASTER, baseline="hold", draws=1600, progress=False)


def test_a_place_with_no_case_in_most_years_is_projected_at_its_uncertain_average():
    trend = tbjax.Trend("yearly_onset", slope=3.5, scatter_of="incidence")
    factors = np.tile([1, 0.05, 0.05, 200, 0.05, 0.05, 9999], (4000, 1))
    fitted = baseline.Course(tuple(np.arange(1999.0, 2006)), factors)
    later = baseline.continued(trend, fitted, 2030, [0], seen=2004.5).factors[:, 6:]
    assert (later == later[:, :1]).all()
    # One weight of five has a beta distribution, with parameters 1 and 4.
    assert_allclose(np.quantile(later, 0.975), 200 * (1 - 0.025**0.25), rtol=0.05)
    assert abs(later.mean() - 40.04) < 4 * later[:, 0].std() / np.sqrt(4000)
    assert_allclose(baseline.continued(trend, fitted, 2030, None, 2004.5).factors[:, 6:], 40.04)


def test_no_fall_is_given_from_a_year_without_deaths():
    years, dims = np.arange(2015, 2026), ("scenario", "draw", "year")
    level = (dims, np.linspace(1e-3, 1, 11)[None, None])
    variables = dict.fromkeys(["incidence", "mortality", "deaths"], level)
    coords = {"scenario": ["baseline"], "year": years}
    draws = xr.Dataset(variables | {"people": ("year", np.ones(11))}, coords)
    targets = pd.DataFrame({"output": ["incidence", "mortality"], "year": 2015, "value": [2, 0]})
    for table in end_tb.changes(draws, targets), end_tb.milestones(draws, targets):
        assert set(table["indicator"]) == {"incidence"}
    (note,) = end_tb.zero_base_notes(targets)
    assert "mortality is 0 in 2015" in note


def test_hold_is_the_fit_until_the_data_end_and_level_trends_after(posterior, held):
    def level(trend):
        years = np.array([*(year for year in trend.years if year < 2024.5), 2024.5])
        factors = np.exp(np.interp(years, trend.years, np.log(trend.multiply)))
        return Knots(trend.parameter, years, multiply=factors, log=True)

    years = held.draws["year"].values
    schedules = [level(trend) for trend in posterior.schedules]
    right = tbjax.solve(toy(), posterior.parameters, years + 0.5, schedules=schedules)
    ours = held.draws["incidence"].sel(scenario="baseline", draw=best_draw(posterior))
    assert_allclose(ours, right["incidence"], 1e-4)

    carried = tbjax.project(posterior, draws=1600, progress=False)
    assert (held.baseline, carried.baseline) == ("hold", "trend")
    both = [each.draws["incidence"].sel(scenario="baseline") for each in (held, carried)]
    assert_allclose(*(each.sel(year=slice(2024)) for each in both), 1e-4)
    assert np.log(both[0].sel(year=2035)).std() < np.log(both[1].sel(year=2035)).std()


def test_the_baseline_is_named_everywhere(held):
    words = "today's programme held"
    assert words in repr(held)
    assert words in held.notes[0]
    for table in held.table, held.impact, held.end_tb:
        assert table.attrs["baseline"] == "hold"
    for figure in tbjax.plot.fan(held), tbjax.plot.scenarios(held):
        assert words in figure.axes[0].get_xlabel()
    assert tbjax.load(STORED / "v1" / "projection.nc").baseline == "trend"


def test_a_past_milestone_has_the_reported_fall_beside_ours():
    best = tbjax.load(STORED / "v1" / "fit.nc")
    future = tbjax.project(best, progress=False)
    assert any("even in sign" in note for note in future.notes)
    table = future.end_tb.set_index(["indicator", "year"])
    data = best.targets.table.set_index(["output", "year"])["value"]
    fitted = best.fit.set_index(["output", "year"])["median"]
    last, people = data["incidence"].index.max(), best.targets.population
    assert table.loc[("incidence", 2025), "reported_year"] == last
    for column, series in ("reported_pct", data), ("fitted_pct", fitted):
        fall = 100 * (1 - series["incidence", last] / series["incidence", 2015])
        assert table.loc[("incidence", 2025), column] == pytest.approx(fall, abs=0.01)
    deaths = [data["mortality", year] * people[year] for year in (2015, last)]
    assert table.loc[("deaths", 2025), "reported_pct"] == pytest.approx(
        100 * (1 - deaths[1] / deaths[0])
    )
    assert table.query("year > 2025")["reported_pct"].isna().all()


def test_a_what_if_needs_no_file_and_what_it_replaces_is_kept(cli, tmp_path, held):
    shutil.copy(STORED / "v1" / "nuts.nc", tmp_path / "posterior.nc")
    command = ["project", tmp_path, "--model", TOY, "--baseline", "hold", "--draws", 1600]
    first = cli(*command, "--multiply", "detection_rate=2", "--start", 2026, "--name", "faster")
    assert_allclose(first.table()["median"], held.impact["median"], 1e-8)
    assert "earlier projection" not in first.err
    for name in "projection.csv", "impact.csv", "end_tb.csv":
        assert set(pd.read_csv(tmp_path / name)["baseline"]) == {"hold"}

    second = cli(*command, "--set", "rapid=0.05")
    assert "what if: rapid becomes 0.05 in 2025" in second.err
    assert "lacks or has changed (faster)" in second.err
    assert tbjax.load(tmp_path / "projection-previous.nc").scenarios == ["baseline", "faster"]

    for arguments, message in [
        (["--multiply", "detection=2"], "Did you mean detection_rate"),
        (["--multiply", "rapid=-1"], "is negative"),
        (["--set", "rapid=0.1", "--start", "nan"], "must be a number"),
        (["--start", 2030], "Add --multiply or --set"),
    ]:
        refused = cli(*command, *arguments)
        assert (refused.status, message in refused.err) == (2, True)


def test_the_model_declares_the_default(posterior):
    model = toy().replace(baseline="hold")
    assert tbjax.project(posterior, model=model, draws=2, progress=False).baseline == "hold"
    with pytest.raises(InputError, match="Did you mean hold"):
        tbjax.project(posterior, baseline="held")
