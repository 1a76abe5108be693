import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Change, InputError, Scenario
from tbjax.infer.results.posterior import best_draw
from tbjax.projection import counting
from tests.common import toy

FASTER = Scenario("faster", [Change("detection_rate", 2027, multiply=2.0)])


def in_ten_million(outputs, **fields):
    return toy().replace(
        start=lambda p: {c: 1e7 * share for c, share in toy().start(p).items()},
        outputs=outputs,
        **fields,
    )


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("per 100,000 a year", (1e5, 1)),
        ("Cases per 100 000 population per year", (1e5, 1)),
        ("/100k/yr", (1e5, 1)),
        ("per 1000 person-years", (1e3, 1)),
        ("per person a year", (1, 1)),
        ("% a year", (100, 1)),
        ("people a month", (None, 12)),
        ("per 100,000 adults a year", None),
        ("per year", None),
        ("thousands", None),
    ],
)
def test_a_unit_is_understood_or_refused(text, unit):
    model = toy().replace(units={"incidence": text})
    if unit is None:
        with pytest.raises(InputError, match="cannot be turned into people"):
            counting.declared_unit(model, "incidence")
    else:
        assert counting.declared_unit(model, "incidence") == unit


@pytest.mark.parametrize(
    ("incidence", "looks"),
    [
        (lambda y, moved: y.per_100k(moved("onset")), None),
        (lambda y, moved: 1.2e5 * moved("onset") / y.total, None),
        (lambda y, moved: moved("onset"), "a number of people"),
        (lambda y, moved: 0.002 * y.sum(toy().compartments[1]), "a number of people"),
        (lambda y, moved: moved("onset") / y.total, "a rate for one person"),
        (lambda y, moved: 1e3 * moved("onset") / y.total, "a rate per 1,000"),
    ],
)
def test_an_undeclared_unit_is_not_taken_on_trust(incidence, looks):
    def outputs(y, moved, p):
        return {"incidence": incidence(y, moved), "mortality": y.per_100k(0.05 * moved("onset"))}

    found = counting.unit_problem(in_ten_million(outputs), {"incidence": 200, "mortality": 10}, 1e7)
    assert found is None if looks is None else f"looks like {looks}" in found


def test_a_model_in_people_is_refused_until_it_says_so_and_then_counts_them():
    def outputs(y, moved, p):
        return {"incidence": moved("onset")}

    model = in_ten_million(outputs).with_priors(transmission_rate=tbjax.lognormal(4, 40))
    target = {"output": ["incidence"], "year": 2020, "value": 20_000, "low": 15e3, "high": 26e3}
    best = tbjax.fit(model, pd.DataFrame(target), trends=False, starts=1, progress=False)
    with pytest.raises(InputError, match="looks like a number of people"):
        tbjax.project(best, FASTER, population=1e7, progress=False)
    declared = model.replace(
        units={"incidence": "people a year"}, cumulative={"cases": "incidence"}
    )
    future = tbjax.project(best, FASTER, model=declared, progress=False)
    times = 2027 + (np.arange(900) + 0.5) / 100
    before, after = (
        tbjax.solve(model, best.parameters, times, schedules=changes)["incidence"].sum() / 100
        for changes in ((), FASTER)
    )
    averted = future.impact.set_index(["scenario", "quantity"])["median"]
    assert averted["faster", "cases_averted"] == pytest.approx(float(before - after), 1e-3)
    assert_allclose(future.draws["people"], 1e7, 1e-6)
    so_far = future.draws["model_cases"].sel(scenario="baseline").squeeze()  # At mid-year.
    assert so_far.attrs["units"] == "people"
    assert_allclose(np.diff(so_far), future.draws["cases"][0, 0, 1:], 1e-4)


def test_the_un_carries_the_population_on():
    un = pd.DataFrame({"year": [2020, 2021, 2022], "age_0": [10, 10, 5], "age_5": [90, 100, 100]})
    targets = tbjax.Targets(pd.DataFrame(), population={2020: 200}, evidence={"population": un})
    years = np.arange(2020, 2023)
    assert_allclose(counting.population(None, targets, years).people, [200, 220, 210])
    assert "UN" not in counting.population(None, targets, years, with_un=False).note
    alone = targets.replace(population={})
    assert_allclose(counting.population(None, alone, years).people, [100, 110, 105])
    assert_allclose(counting.population({2019: 10, 2020: 20}, targets, years).people, [20, 40, 80])
    with pytest.raises(InputError, match="The population is 0"):
        counting.population(0, targets, years)


def test_a_month_counts_for_a_month_wherever_it_falls(posterior):
    def month(start):
        cut = Change("transmission_rate", start, multiply=0.2)
        return [cut, Change("transmission_rate", start + 1 / 12, multiply=5.0)]

    scenarios = [Scenario(str(start), month(start)) for start in (2026.0, 2026.125)]
    future = tbjax.project(posterior, scenarios, 2026, draws=1600, progress=False)
    cases = future.draws["cases"].sel(year=2026, draw=best_draw(posterior))
    fitted, times = posterior.schedules, 2026 + (np.arange(960) + 0.5) / 960
    # The stored trends end in 2030, so those of 2026 are the fitted ones.
    right = [
        tbjax.solve(toy(), posterior.parameters, times, schedules=[*fitted, *changes])["incidence"]
        for changes in (month(2030.0), month(2026.0), month(2026.125))
    ]
    right = np.mean(right, axis=1)
    assert_allclose(cases[0] - cases[1:], right[0] - right[1:], 1e-3)
