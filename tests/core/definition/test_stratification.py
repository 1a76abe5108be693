import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Axis, Flow, InputError, Parameter
from tbjax.core.field.dynamics import Dynamics
from tbjax.core.field.structure import structure
from tests.common import ROOT, toy

AGE, SEX = Axis("age", ["young", "old"]), Axis("sex", ["f", "m"])
CONTACTS = np.array([[0.9, 0.4], [0.2, 1.5]])


def field_and_outputs(model, y):
    @jax.jit
    def both(y):
        dynamics = Dynamics(model, model.defaults)
        return dynamics.field(jnp.zeros(()), y), dynamics.outputs(jnp.zeros(()), y)

    return both(np.concatenate([np.ravel(part) for part in y]))


def by_hand(y, force, birth_shares):
    S, L, I = y
    births = (0.015 * y.sum() + 0.15 * I.sum()) * np.array(birth_shares)
    change = [
        births - force * S,
        0.9 * force * S - 0.002 * L + 0.8 * I,
        0.1 * force * S + 0.002 * L - 0.95 * I,
    ]
    return (np.array(change) - 0.015 * y).ravel()


@pytest.mark.parametrize("population", ["total", "sum", "parts"])
def test_contacts_act_on_each_stratums_prevalence_but_not_on_infection_from_abroad(population):
    S, L, I = toy().compartments

    def forces(y, p):
        people = {"total": y.total, "sum": y.sum(), "parts": y[S] + y[L] + y[I]}[population]
        return {"infection": p.transmission_rate * y.sum(I) / people + 0.01, "births": y.deaths}

    model = tbjax.stratify(toy().replace(forces=forces), AGE, contacts=CONTACTS, births=[0.7, 0.3])
    y = np.random.default_rng(0).random((3, 2))
    force = 12 * CONTACTS @ (y[2] / y.sum(0)) + 0.01
    assert_allclose(field_and_outputs(model, y)[0], by_hand(y, force, [0.7, 0.3]))


def test_two_contact_matrices_multiply_and_an_empty_stratum_infects_nobody():
    by_age = tbjax.stratify(toy(), AGE, contacts=CONTACTS, start=[0.7, 0.3])
    model = tbjax.stratify(
        by_age,
        SEX,
        start=[0.4, 0.6],
        parameters=[Parameter("across", 0.3)],
        contacts=lambda p: [[1, p.across], [0.1, 1]],
        differ={"transmission_rate": [1, 2]},
    )
    y = np.random.default_rng(0).random((3, 2, 2))
    y[:, 1, 1] = 0
    prevalence = y[2] / np.maximum(y.sum(0), 1e-9)
    force = 12 * np.array([1, 2]) * (CONTACTS @ prevalence @ np.array([[1, 0.3], [0.1, 1]]).T)
    assert_allclose(
        field_and_outputs(model, y)[0], by_hand(y, force, np.outer([0.7, 0.3], [0.4, 0.6]))
    )


def test_strata_mix_evenly_when_a_force_reads_a_compartment_directly():
    ill = toy().compartments[2]
    model = toy().replace(
        forces=lambda y, p: {"infection": 12 * y[ill] / y.total, "births": y.deaths}
    )
    y = np.random.default_rng(0).random((3, 2))
    found, _ = field_and_outputs(tbjax.stratify(model, SEX, start=[0.5, 0.5]), y)
    assert_allclose(found, by_hand(y, 12 * y[2].sum() / y.sum(), [0.5, 0.5]))


def test_a_force_may_weigh_a_compartment_by_a_parameter_that_differs():
    ill = toy().compartments[2]

    def forces(y, p):
        return {"infection": (p.transmission_rate * y[ill]).sum() / y.total, "births": y.deaths}

    differ = {"transmission_rate": [1, 3]}
    model = tbjax.stratify(toy().replace(forces=forces), SEX, differ=differ, start=[0.5, 0.5])
    y = np.random.default_rng(0).random((3, 2))
    expected = by_hand(y, 12 * (y[2] @ [1, 3]) / y.sum(), [0.5, 0.5])
    assert_allclose(field_and_outputs(model, y)[0], expected)


def test_weights_that_differ_along_two_axes_are_added_up_over_both():
    ill = toy().compartments[2]

    def forces(y, p):
        return {"infection": jnp.sum(p.transmission_rate * y[ill]) / y.total, "births": y.deaths}

    model = toy().replace(forces=forces)
    for axis, factors in (AGE, [1, 2]), (SEX, [1, 3]):
        model = tbjax.stratify(model, axis, differ={"transmission_rate": factors}, start=[0.5, 0.5])
    y = np.random.default_rng(0).random((3, 2, 2))
    force = 12 * (y[2] * np.outer([1, 2], [1, 3])).sum() / y.sum()
    assert_allclose(field_and_outputs(model, y)[0], by_hand(y, force, np.full((2, 2), 0.25)))


def test_no_other_error_changes_what_a_compartment_means():
    ill = toy().compartments[2]

    def forces(y, p):
        share = y[ill] / y.total
        return {"infection": jnp.stack([p.transmission_rate]).mean() * share, "births": y.deaths}

    differ = {"transmission_rate": [1, 3]}
    model = tbjax.stratify(toy().replace(forces=forces), SEX, differ=differ, start=[0.5, 0.5])
    with pytest.raises(InputError, match="strata would be mixed up"):
        structure(model)


def test_a_stratified_model_keeps_its_shares_and_contacts_also_after_pickling():
    births, contacts = np.array([0.7, 0.3]), CONTACTS.copy()
    model = tbjax.stratify(toy(), AGE, births=tbjax.Named(births, AGE), contacts=lambda p: contacts)
    births[:], contacts[:] = 0.5, 1
    y = np.random.default_rng(0).random((3, 2))
    expected = by_hand(y, 12 * CONTACTS @ (y[2] / y.sum(0)), [0.7, 0.3])
    for each in model, pickle.loads(pickle.dumps(model)):
        assert_allclose(field_and_outputs(each, y)[0], expected)


def test_an_equilibrium_keeps_both_sexes():
    run = tbjax.solve(tbjax.stratify(toy(), SEX, start=[0.4, 0.6]), {}, [2000])
    assert_allclose(run["incidence_m"], 0.6 * tbjax.solve(toy(), {}, [2000])["incidence"], 1e-5)


def test_only_the_ill_are_divided():
    model = tbjax.stratify(
        toy(),
        Axis("smear", ["positive", "negative"]),
        compartments=toy().compartments[2:],
        parameters=[Parameter("positive", 0.6)],
        arrivals={"onset": lambda p: [p.positive, 1 - p.positive]},
        differ={"tb_death_rate": [2, 0.5]},
    )
    S, L, I = 0.6, 0.3, np.array([0.07, 0.03])
    force, dying = 12 * I.sum(), np.array([0.3, 0.075]) * I
    onset = (0.1 * force * S + 0.002 * L) * np.array([0.6, 0.4])
    expected = [
        0.015 + dying.sum() - force * S - 0.015 * S,
        0.9 * force * S - 0.017 * L + 0.8 * I.sum(),
        *(onset - dying - 0.815 * I),
    ]
    field, outputs = field_and_outputs(model, [S, L, I])
    assert_allclose(field, expected)
    assert_allclose(outputs["incidence_negative"], 1e5 * onset[1])
    assert_allclose(outputs["mortality_positive"], 1e5 * dying[0])


def test_only_the_infected_have_a_strain():
    _, latent, ill = toy().compartments
    model = tbjax.stratify(
        toy().replace(
            forces=lambda y, p: {"infection": 12 * y.sum(ill) / y.sum(), "births": y.deaths}
        ),
        Axis("strain", ["a", "b"]),
        compartments=[latent, ill],
        transmitted_by=["infection"],
    )
    S, L, I = 0.6, np.array([0.1, 0.2]), np.array([0.07, 0.03])
    field, _ = field_and_outputs(model, [S, L, I])
    assert_allclose(field[0], 0.03 - 12 * I.sum() * S - 0.015 * S)
    assert_allclose(field[3:], 1.2 * I * S + 0.002 * L - 0.965 * I)


def test_imports_that_would_all_be_children_are_pointed_out():
    base = toy()
    model = base.replace(
        flows=lambda p: [*base.flows(p), Flow("import", None, base.compartments[1], 0.001)]
    )
    ageing = {"moves": lambda p: {("young", "old"): 0.1}}
    with pytest.warns(UserWarning, match="arrivals"):
        structure(tbjax.stratify(model, AGE, **ageing))
    shared = tbjax.stratify(model, AGE, arrivals={"import": [0.1, 0.9]}, **ageing)
    field, _ = field_and_outputs(shared, [[1.0, 0], [0, 0], [0, 0]])
    assert_allclose(field[2:4], [0.0001, 0.0009])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"births": [0.5, 0.6]}, "add up to 1"),
        ({"contacts": np.eye(3)}, "shape"),
        ({"contacts": -np.eye(2)}, "negative"),
        ({"contacts": np.eye(2), "mixed": "foi", "start": [0.5, 0.5]}, "unknown force"),
        ({"start": [0.5, 0.5], "moves": lambda p: {("m", "f"): 0.1}}, "Nobody is born"),
        ({"compartments": slice(2, 3)}, "which sex people arrive in"),
        (
            {"compartments": slice(2, 3), "start": [0.5, 0.5], "differ": {"death_rate": [1, 2]}},
            "not divided",
        ),
        ({"arrivals": {"cure": [0.5, 0.5]}}, "flow into the strata"),
    ],
)
def test_strata_that_make_no_sense_are_refused(options, message):
    if "compartments" in options:
        options = options | {"compartments": toy().compartments[options["compartments"]]}
    with pytest.raises(InputError, match=message):
        structure(tbjax.stratify(toy(), SEX, **options))


@pytest.mark.parametrize(
    "rate",
    [
        lambda p: jnp.sum(jnp.array([p.rapid, 0.1 * p.rapid])),
        lambda p: (p.rapid * AGE.of(1, 2)).sum(),
    ],
)
def test_code_that_would_add_up_the_new_strata_is_refused(rate):
    model = toy().replace(
        flows=lambda p: [Flow("death", toy().compartments[0], None, rate(p))], forces=None
    )
    with pytest.raises(InputError, match="now differs by sex"):
        structure(tbjax.stratify(model, SEX, start=[0.5, 0.5], differ={"rapid": [1, 2]}))


def test_a_model_with_its_own_contact_matrix_can_be_stratified_further():
    model = tbjax.find_model(str(ROOT / "examples/ages.py"))
    by_sex = tbjax.stratify(model, SEX, start=[0.5, 0.5], contacts=[[0.7, 0.3], [0.2, 0.8]])
    y = np.random.default_rng(0).random(12)
    whole, _ = field_and_outputs(model, [y])
    halves, _ = field_and_outputs(by_sex, [np.repeat(y / 2, 2)])
    assert_allclose(halves, np.repeat(whole / 2, 2))
