"""A programme's levers in a model's equations, against closed forms."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Axis, Burden, Compartment, Flow, InputError, Lever, Parameter, Price, Programme
from tbjax.core.field.structure import output_names
from tbjax.core.programme.checking import check_programme
from tbjax.planning.prices import declared_prices
from tbjax.projection.scenarios import tallied_names

WELL, ILL = Compartment("well", infected=False), Compartment("ill")
SEX, DOSE = Axis("sex", ["female", "male"]), Axis("dose", ["none", "given"])
BURDENS = [Burden("episodes", "episodes"), Burden("tb_deaths", "deaths")]


def counts(y, moved, p):
    return {"episodes": moved("onset"), "tb_deaths": moved("tb_death")}


def lever(kind="visits", **fields):
    usual = {
        "action": "Visit {}",
        "coverage": 0.5,
        "counts": lambda y, moved, p: {kind: p[f"{kind}_coverage"] * y[ILL]},
        "services": {kind: "visits"},
        "prices": [Price(kind, "a visit", 1)],
    }
    return Lever(kind, "Visits", **usual | fields)


def cohort(*levers, start=None):
    """The ill die at 0.2 a year, and the well fall ill at 0.1."""
    return tbjax.Model(
        name="cohort",
        compartments=[WELL, ILL],
        parameters=[Parameter("death_rate", 0.2), Parameter("onset_rate", 0.1)],
        flows=lambda p: [
            Flow("tb_death", ILL, None, p.death_rate),
            Flow("onset", WELL, ILL, p.onset_rate),
        ],
        outputs=lambda y, moved, p: {"ill": y[ILL], "well": y[WELL]},
        start=lambda p: start or {ILL: 1000},
        start_year=2000,
        programme=Programme(levers=levers, burdens=BURDENS, counts=counts),
    )


def after_a_year(model, also=(), **values):
    solution = tbjax.solve(tbjax.include_programme(model, also), values, [2001], method="fixed")
    return {name: float(column[0]) for name, column in solution.items()}


def cure(p):
    return [Flow("cure", ILL, None, 3 * p.death_rate * p.visits_added)]


def test_effects_follow_the_added_coverage_and_counts_the_whole():
    model = cohort(
        lever(today=0.2, flows=cure, factors={"death_rate": lambda p: 1 - p.visits_added})
    )
    for coverage, added in (0.0, 0.0), (0.2, 0.0), (0.7, 0.5):
        found = after_a_year(model, visits_coverage=coverage)
        rate = 0.2 * (1 - added)  # The lever's own flow sees its factor too.
        assert_allclose(found["ill"], 1000 * np.exp(-rate * (1 + 3 * added)), rtol=1e-3)
        assert_allclose(found["visits"], 1e5 * (0.2 + added))
        assert_allclose(found["tb_deaths"], 1e5 * rate)


def test_a_lever_is_stratified_with_its_model_and_keeps_a_later_flow():
    by_sex = tbjax.stratify(
        cohort(lever(flows=cure)), SEX, start=[0.4, 0.6], differ={"death_rate": [1, 2]}
    )
    variant = by_sex.replace(flows=lambda p: [*by_sex.flows(p), Flow("emigration", ILL, None, 0.1)])
    left = np.exp(-0.1 - np.array([0.2, 0.4]) * (1 + 3 * 0.25))
    assert_allclose(
        after_a_year(variant, visits_coverage=0.25)["ill"], [400, 600] @ left, rtol=2e-3
    )


def test_an_axis_that_a_lever_brings_is_hidden_from_the_model():
    protect = lever(
        axis=DOSE,
        divides=[WELL],
        shares=lambda p: DOSE.of(0.75, 0.25),
        factors={"onset_rate": lambda p: DOSE.of(1, 1 - p.visits_added)},
    )
    found = after_a_year(cohort(protect, start={WELL: 1000}), visits_coverage=1.0)
    assert_allclose(found["well"], 750 * np.exp(-0.1) + 250, rtol=1e-4)


def test_a_lever_that_cannot_be_bought_is_included_only_when_named():
    model = cohort(lever(flows=cure), lever("doses", unavailable="not yet licensed"))
    first = tbjax.include_programme(model)
    assert tbjax.include_programme(first) is first
    assert "doses_coverage" not in first.defaults
    found = after_a_year(first, "doses", doses_coverage=0.3, visits_coverage=0.5)
    assert_allclose([found["doses"], found["visits"]], [3e4, 5e4])
    assert_allclose(found["ill"], 1000 * np.exp(-0.5), rtol=1e-3)


def test_a_bare_vector_field_takes_factors():
    halving = lever(factors={"death_rate": lambda p: 1 - p.visits_added})
    declared = Programme(
        levers=[halving],
        burdens=BURDENS,
        counts=lambda y, moved, p: {"episodes": 0.0, "tb_deaths": p.death_rate * y[ILL]},
    )
    model = cohort(halving).replace(
        flows=None, vector_field=lambda t, y, p: {ILL: -p.death_rate * y[ILL]}, programme=declared
    )
    assert_allclose(after_a_year(model, visits_coverage=0.5)["ill"], 1000 * np.exp(-0.1), rtol=1e-4)


def test_a_lever_is_what_it_was_when_it_was_built_also_after_pickling():
    cut = [0.5]
    model = cohort(lever(factors={"death_rate": lambda p: 1 - cut[0] * p.visits_added}))
    cut[0] = 1.0
    for each in model, pickle.loads(pickle.dumps(model)):
        assert_allclose(
            after_a_year(each, visits_coverage=1.0)["ill"], 1000 * np.exp(-0.1), rtol=1e-4
        )


def test_a_count_along_an_axis_is_added_up_unless_its_labels_are_declared():
    by_sex = lever(counts=lambda y, moved, p: {"visits": SEX.of(0.1, 0.3) * y.total})
    assert_allclose(after_a_year(cohort(by_sex))["visits"], 4e4)


def test_including_twice_gives_models_that_share_their_programs():
    model = cohort(lever(flows=cure))
    assert tbjax.include_programme(model) == tbjax.include_programme(model)


def test_adding_replaces_a_lever_of_the_same_kind():
    declared = cohort(lever(), lever("doses")).programme
    more = declared.adding(lever("tests"), dataclasses.replace(declared.levers[0], coverage=0.9))
    assert [(each.kind, each.coverage) for each in more.levers] == [
        ("visits", 0.9),
        ("doses", 0.5),
        ("tests", 0.5),
    ]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"coverage": 30}, "coverage of the lever visits, a share, is 30"),
        ({"action": "Visit people"}, "needs {} in its `action`"),
        ({"counts": None, "prices": ()}, "would be free"),
        ({"prices": ()}, "would be free"),
        ({"eligible": 0.23}, "number of people as `eligible`"),
        ({"factors": {"death_rate": lambda p: 0.4 * p.visits_added}}, "is 0, and must be 1"),
        (
            {"today": 0.4, "factors": {"death_rate": lambda p: 1 + p.visits_coverage}},
            "is 1.4, and must be 1",
        ),
        ({"flows": lambda p: [Flow("cure", ILL, None, 0.3)]}, "flow 'cure' is 0.3, and must be 0"),
        ({"factors": {"death_rate": lambda p: 1 - 30 * p.visits_added}}, "full coverage .* is -29"),
        ({"counts": lambda y, moved, p: {"visits": y.per_100k(y[ILL])}}, "visits does not grow"),
        ({"counts": lambda y, moved, p: {"visits": 2e7 * p.visits_coverage}}, "does not grow"),
        ({"prices": [3.0]}, "list of tbjax.Price"),
        ({"factors": {"death_rate": 0.5}}, "Give a function as the factor on death_rate"),
        ({"factors": {"deth_rate": lambda p: 1}}, "Did you mean death_rate"),
        ({"axis": DOSE}, "both an `axis` and the compartments"),
        ({"today": "visits_today"}, "entry of the model's `data`"),
        ({"counts": lambda y, moved, p: {"vists": 1.0}}, "returns 'vists', which is neither"),
        ({"counts": lambda y, moved, p: {}}, "declares visits, but no `counts` returns it"),
        (
            {"services": {"visits": "", "ill": ""}},
            "ill is both an output of the model and a service",
        ),
        ({"services": {"visits": "", "episodes": ""}}, "more than one service or burden named"),
        ({"prices": [Price("trips", "a trip", 1)]}, "price of trips: unknown service 'trips'"),
        (
            {"prices": [Price("visits", "one", 1), Price("visits", "one", 2)]},
            "two prices of visits",
        ),
        ({"flows": lambda p: [1 / 0]}, r"test_including.py, line \d+: ZeroDivisionError"),
    ],
)
def test_a_mistake_in_a_lever_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        model = tbjax.include_programme(cohort(lever(**fields)))
        output_names(model), tallied_names(model), declared_prices(model.programme, None)
        check_programme(model, 2001.0)


def test_a_programme_needs_deaths_and_episodes():
    with pytest.raises(InputError, match="needs a burden of deaths"):
        Programme(levers=[lever()], burdens=BURDENS[:1], counts=counts)
