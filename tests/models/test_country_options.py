"""HIV, imported infection and yearly factors, and the rule that picks them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax.models import mdr_treatment
from tbjax.models._choosing import RULES, chosen, marginal_options
from tbjax.tables import scatter

YEARS = np.arange(2000, 2025)
STATED = ["incidence", "mortality", "notifications", "rr_pct_new"]


def series(output, values, width=0.2):
    values = np.broadcast_to(values, YEARS.shape)
    bounds = {"low": values * (1 - width), "high": values * (1 + width)}
    return pd.DataFrame({"output": output, "year": YEARS, "value": values} | bounds)


def country(incidence=200.0, hiv=0.0, foreign=None):
    table = pd.concat([series("incidence", incidence), series("mortality", incidence / 10)])
    counts = [] if foreign is None else [("foreign_born", 2010, foreign, 100)]
    return tbjax.Targets(
        table,
        "Somewhere",
        iso3="XXX",
        optional=series("incidence_hiv", hiv * incidence),
        programme=pd.DataFrame(counts, columns=["parameter", "year", "count", "total"]),
    )


def test_each_option_switched_off_by_its_parameters_is_the_plain_model():
    off = {"hiv_infection_rate": 0, "imported_infection_rate": 0, "local_transmission_left": 1}
    whole = mdr_treatment(hiv=True, imported=True, yearly=True)
    runs = {name: [value, whole.defaults[name]] for name, value in off.items()}
    found = tbjax.simulate(whole, runs, [1990, 2020], states=True)
    plain = tbjax.simulate(mdr_treatment(), {}, [1990, 2020])
    assert_allclose(found[STATED].sel(run=0).to_dataarray(), plain[STATED].to_dataarray(), 1e-4)
    assert_allclose(found["states"].sum("state"), 1, 1e-9)
    assert (found["incidence_hiv"].sel(run=1) > 0).all()


def test_hiv_that_does_no_harm_spreads_as_its_rates_say():
    """With no death at all, the share infected is one minus the exponential of the rate's sum."""
    model = mdr_treatment(hiv=True).replace(equilibrium=False)
    harmless = dict.fromkeys(["death_rate", "tb_death_rate", "hiv_death_rate"], 0)
    result = tbjax.simulate(model, harmless | {"hiv_infection_rate": 0.01}, [1995, 2003, 2010])
    assert_allclose(result["hiv_pct"][[0, 2]], -100 * np.expm1([-0.075, -0.1875]), 1e-5)
    assert result["art_pct"][1] == pytest.approx(0, abs=1e-6)
    assert 0 < result["art_pct"][2] < -100 * np.expm1(-0.25 * 7 / 12 * 7 / 2)


def test_imports_alone_infect_at_their_own_rate():
    """Nobody infects, reactivates or relapses, and latency gives no protection."""
    quiet = [
        "transmission_rate",
        "reactivation_rate",
        "latent_protection",
        "imported_resistant_share",
    ]
    quiet += ["first_line_relapse_new", "first_line_relapse_previous", "relapse_after_loss"]
    model = mdr_treatment(imported=True).replace(equilibrium=False)
    result = tbjax.simulate(model, dict.fromkeys(quiet, 0), [2020])
    assert_allclose(result["incidence"], 1e5 * 0.0003 * 0.12, 1e-3)


@pytest.mark.parametrize(
    ("targets", "expected"),
    [
        (country(), set()),
        (country(hiv=0.09), set()),
        (country(hiv=0.11), {"hiv"}),
        (country(8.0), {"imported"}),
        (country(8.0, foreign=20), set()),
        (country(30.0), set()),
        (country(30.0, foreign=70), {"imported"}),
        (country(90.0, foreign=70), set()),
        (country(200.0 * 1.5 ** (-1.0) ** YEARS), {"yearly"}),
        (country(200 * 0.9 ** (YEARS - 2010)), set()),
    ],
)
def test_the_rule(targets, expected):
    assert {name for name, on in tbjax.choose_model(targets).options if on} == expected


def test_the_rule_sees_no_hidden_year_and_gives_way_to_an_option():
    targets = country(hiv=0.5 * (YEARS > 2014))
    assert dict(tbjax.choose_model(targets).options)["hiv"]
    assert not dict(tbjax.choose_model(targets, until=2014).options)["hiv"]
    assert dict(tbjax.choose_model(pd.concat([targets.table, targets.optional])).options)["hiv"]
    model, noted = chosen("mdr_treatment", {"hiv": False}, targets, None)
    assert model is mdr_treatment()
    assert "left out, as the option hiv asks. By the data, 20.0% of incidence" in noted.notes[0]


def test_rounding_is_half_of_whos_last_digit():
    low, high = np.array([0, 0.46, 10, 12, 100, 1200]), np.array([0, 0.5, 11, 99, 321, 2410])
    below, above = (
        np.array([0, 0.005, 0.05, 0.5, 0.5, 5]),
        np.array([0.005, 0.005, 0.5, 0.5, 0.5, 5]),
    )
    for share, expected in (0.99, True), (1.01, False):
        assert (scatter.inside(high + share * above, low, high, True) == expected).all()
        assert (scatter.inside(low - share * below, low, high, True) == expected)[1:].all()
    assert not scatter.inside(high + 0.5 * above, low, high, False).any()


def test_a_small_country_with_zeros_and_gaps_is_followed_and_projected(tmp_path):
    cases = np.random.default_rng(0).poisson(2.5, YEARS.size)
    assert (cases == 0).any()
    whole = country(cases * 1e5 / 15_000)
    targets = whole.replace(
        table=whole.table.query("year not in (2007, 2008)"), population={2010: 15_000}
    )
    best = tbjax.fit(tbjax.choose_model(targets), targets, starts=1, progress=False)
    assert best.summary["years_inside_bounds"]["incidence"] == [23, 23]
    best.save(tmp_path / "posterior.nc")
    future = tbjax.project(tbjax.load(tmp_path), to=2030, progress=False).table
    again = future.query("output == 'incidence' and year <= 2024")["median"]
    assert_allclose(again, best.fit.query("output == 'incidence'")["median"], 1e-3)


def test_hiv_fitted_to_tb_alone_is_near_the_published_prevalence(shared):
    targets = tbjax.who.targets("ZAF", shared / "data/who")
    model = tbjax.choose_model(targets)
    best = tbjax.fit(model, targets, progress=False)
    for output in "incidence", "mortality", "incidence_hiv", "mortality_hiv":
        assert best.summary["years_inside_bounds"][output][0] >= 20
    published = pd.read_csv(shared / "data/hiv/hiv_prevalence_15_49_worldbank.csv")
    prevalence = published.query("`Country Code` == 'ZAF' and Year == 2015")["Value"].item()
    ours = tbjax.simulate(model, best.parameters, [2015.5], schedules=best.schedules)["hiv_pct"]
    assert prevalence / 2 < ours.item() < 2 * prevalence


@pytest.mark.parametrize(("jump", "needed"), [(0.05, False), (0.12, True)])
def test_national_gets_yearly_factors_for_a_scatter_beyond_the_bounds_own_error(jump, needed):
    """The bounds imply 0.10, and a smooth curve stays inside them for either size of jump."""
    targets = country(200.0 * np.exp(jump * (-1.0) ** YEARS))
    assert not RULES["mdr_treatment"]["yearly"].judge(targets, np.inf).needed
    assert RULES["national"]["yearly"].judge(targets, np.inf).needed == needed
    assert marginal_options("national", targets, None) == ["yearly"] * needed
