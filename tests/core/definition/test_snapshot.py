import functools
import importlib
import pickle
import subprocess
import sys
import types
import warnings

import cloudpickle
import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax import Compartment, Flow, InputError, Parameter
from tbjax.core.definition.snapshot import frozen
from tbjax.core.field.structure import structure

A = Compartment("A")
PARAMETERS = [Parameter("rate", 0.1, tbjax.lognormal(0.05, 0.2))]
FACTOR = 1.0


def flows(p):
    return [Flow("leave", A, None, p.rate * FACTOR)]


def outputs(y, moved, p):
    return {"left": y.total}


def start(p):
    return {A: 1.0}


def build(**changes):
    fields = {"flows": flows, "outputs": outputs, "start": start, "parameters": PARAMETERS}
    return tbjax.Model(name="m", compartments=[A], start_year=2000, **(fields | changes))


def test_a_new_model_sees_the_present_globals_and_an_old_one_keeps_its_own(monkeypatch):
    old = build()
    assert_allclose(tbjax.solve(old, {}, [2010])["left"], np.exp(-1), 1e-4)
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 2.0)
    assert_allclose(tbjax.solve(build(), {}, [2010])["left"], np.exp(-2), 1e-4)
    assert_allclose(tbjax.solve(old, {}, [2005, 2010])["left"][1], np.exp(-1), 1e-4)
    tbjax.sweep(old, 2, [2001], progress=False)  # Drawing from a prior must not hinder this.
    sent = pickle.loads(pickle.dumps(old))
    assert sent.flows(types.SimpleNamespace(rate=1.0))[0].rate == 1


NOTEBOOK = """
x = 1
array, table, nested = np.ones(1), pd.DataFrame({"a": [1]}), {"a": [1]}
settings = types.SimpleNamespace(x=1)
def helper(): return x
jitted = jax.jit(helper)
class Constants: x = 1
class Thing:
    def __init__(self): self.own = 1
    def method(self): return x * self.own
    @property
    def value(self): return self.method()
    def __call__(self): return self.value
thing = Thing()
def closure():
    inner = [1]
    return (lambda: inner[0]), inner
closed, inner = closure()
mapped = jax.vmap(lambda t: x + 0 * t)
@jax.custom_jvp
def custom(t): return x * t
custom.defjvps(lambda change, *_: x * change)
class Helpers:
    @staticmethod
    def static(): return x
    @classmethod
    def of_class(cls): return cls.static()
class Child(Thing):
    def method(self): return 2 * super().method() - 1
    @functools.cached_property
    def kept(self): return self.own
child = Child()
class Abstract(abc.ABC, typing.Generic[typing.TypeVar("T")]):
    @abc.abstractmethod
    def rate(self): ...
class Concrete(Abstract):
    def rate(self): return x
@dataclasses.dataclass(slots=True)
class Slotted: x: int = 1
class Typed(typing.NamedTuple):
    own: int
    def method(self): return x * self.own
class Attributes(dict): __getattr__ = dict.__getitem__
slotted, arguments, attributes = Slotted(), argparse.Namespace(x=1), Attributes(x=1)
record = collections.namedtuple("Record", "array")(array)
named = tbjax.Named(array, tbjax.Axis("a", ["only"]))
class Module(eqx.Module):
    array: np.ndarray
    def __call__(self): return x * self.array[0]
module = Module(array)
class Choice(enum.Enum):
    ONE = 1
    def rate(self): return x
@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered:
    own: float
    def rate(self): return x * self.own
registered = Registered(1.0)
@functools.cache
def cached(): return x
lock = threading.Lock()
"""
IMPORTS = """
import abc, argparse, collections, dataclasses, enum, functools, threading, types, typing
import equinox as eqx, jax, numpy as np, pandas as pd, tbjax
"""


def notebook():
    config = types.ModuleType("config")
    config.x, config.__file__ = 1, __file__
    cells = {"__name__": "__main__", "config": config}
    exec(IMPORTS + NOTEBOOK, cells)
    return cells


@pytest.mark.parametrize(
    ("function", "edit"),
    [
        ("lambda: helper()", "x = 2"),
        ("lambda: helper()", "def helper(): return 2"),
        ("lambda: jitted()", "jitted(); x = 2"),
        ("lambda: array[0]", "array[0] = 2"),
        ("lambda: table['a'][0]", "table.loc[0, 'a'] = 2"),
        ("lambda: [nested[k][0] for k in 'a'][0]", "nested['a'][0] = 2"),
        ("lambda: settings.x", "settings.x = 2"),
        ("lambda: Constants.x", "Constants.x = 2"),
        ("lambda: config.x", "config.x = 2"),
        ("thing", "x = 2"),
        ("thing.method", "thing.own = 2"),
        ("closed", "inner[0] = 2"),
        ("functools.partial(lambda a: a[0], array)", "array[0] = 2"),
        ("lambda: mapped(np.ones(1))[0]", "x = 2"),
        ("jax.jit(helper)", "x = 2"),
        ("lambda: custom(1)", "x = 2"),
        ("lambda: Helpers.of_class()", "x = 2"),
        ("lambda: Thing().value", "Thing.method = lambda self: 2"),
        ("lambda: child.method()", "x = 1.5"),
        ("lambda: Concrete().rate()", "x = 2"),
        ("lambda: slotted.x", "slotted.x = 2"),
        ("lambda: Typed(1).method()", "x = 2"),
        ("lambda: arguments.x", "arguments.x = 2"),
        ("lambda: attributes.x", "attributes['x'] = 2"),
        ("lambda: record.array[0]", "array[0] = 2"),
        ("lambda: named.sum()", "array[0] = 2"),
        ("lambda: module.array[0]", "array[0] = 2"),
        ("lambda: jax.jit(lambda r: r.own)(registered)", "registered.own = 2.0"),
    ],
)
def test_every_way_of_reading_a_variable_is_kept(function, edit):
    cells = notebook()
    before = frozen(eval(function, cells), "test")
    exec(edit, cells)
    assert (before(), frozen(eval(function, cells), "test")()) == (1, 2)
    if "child" not in function:  # Until Python 3.12, its cached property holds a lock.
        assert pickle.loads(pickle.dumps(before))() == 1
        assert frozen(eval(function, cells), "test")() == 2


@pytest.mark.parametrize(
    "function", ["module", "lambda: Choice.ONE.rate()", "registered.rate", "lambda: cached()"]
)
def test_code_that_cannot_be_copied_is_watched(function):
    cells = notebook()
    before = frozen(eval(function, cells), "test")
    with warnings.catch_warnings(action="error"):
        assert before() == before() == 1
    cells["x"] = 2
    with pytest.warns(UserWarning, match="has changed since the model was built"):
        before()


def test_what_pickle_refuses_is_shared():
    cells = notebook()
    assert frozen(eval("lambda: lock", cells), "test")() is cells["lock"]
    assert jax.grad(lambda rate: frozen(lambda: 3 * rate, "test")())(1.0) == 3


def test_a_librarys_wrapper_keeps_its_markers_and_the_librarys_own_variables():
    marker = object()
    assert frozen(lambda: marker, "test")() is marker
    once = eqx.debug.assert_max_traces(lambda: 1, max_traces=1)
    assert frozen(once, "test")() == 1
    assert eqx.debug.get_num_traces(once) == 1


def test_modules_beside_the_model_are_kept_also_in_another_process(tmp_path, monkeypatch):
    (tmp_path / "my_tables").mkdir()
    (tmp_path / "my_tables" / "rates.py").write_text("import my_tables\nx = 1\ndef get(): return x")
    (tmp_path / "my_equations.py").write_text(
        "import my_tables.rates\nfrom my_tables.rates import get\n"
        "def total(): return my_tables.rates.x + 10 * get()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    equations = importlib.import_module("my_equations")
    before = frozen(equations.total, "test")
    equations.my_tables.rates.x = 2
    assert (before(), frozen(equations.total, "test")()) == (11, 22)
    assert "my_equations" not in cloudpickle.list_registry_pickle_by_value()
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)())"
    other = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(before))
    assert int(other) == 11


def test_a_wrapper_keeps_the_function_inside_it_as_that_was_built(monkeypatch):
    old = build()
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 2.0)
    p = types.SimpleNamespace(rate=1.0)
    partial = functools.partial(lambda inner, more, p: [*inner(p), *more(p)], old.flows, flows)
    for wrapper in partial, lambda p: [*old.flows(p), *flows(p)]:
        assert [flow.rate for flow in old.replace(flows=wrapper).flows(p)] == [1, 2]


def test_a_name_defined_after_the_model_is_kept_from_its_first_use():
    cells = {"__name__": "__main__"}
    function = frozen(eval("lambda: late", cells), "test")
    cells["late"] = 1
    with pytest.warns(UserWarning, match="late, which was not yet defined"):
        assert function() == 1
    cells["late"] = 2
    assert function() == 1


def test_a_file_is_run_again_however_it_gets_its_numbers(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(
        "import os, tbjax\n"
        "model = tbjax.models.mdr_treatment().with_priors(tb_death_rate=float(os.getenv('RATE')))"
    )
    for rate in 0.1, 0.2:
        monkeypatch.setenv("RATE", str(rate))
        assert tbjax.find_model(str(tmp_path / "mine.py")).defaults["tb_death_rate"] == rate


def test_a_file_is_run_again_when_its_table_or_neighbour_may_have_changed(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import pathlib, tbjax, my_neighbour\n"
        "rate = float(pathlib.Path(__file__).with_name('rate').read_text()) * my_neighbour.x\n"
        "model = tbjax.models.mdr_treatment().with_priors(tb_death_rate=rate)\n"
    )
    for text, factor in ("0.1", "1"), ("0.2", "1.5"):
        (tmp_path / "rate").write_text(text)
        (tmp_path / "my_neighbour.py").write_text(f"x = {factor}")
        model = tbjax.find_model(str(tmp_path / "mine.py"))
        assert model.defaults["tb_death_rate"] == float(text) * float(factor)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"flows": lambda p: flows(p) * len(range(p.rate))},
            r"test_snapshot.py, line \d+: .*whole number",
        ),
        ({"flows": lambda p: flows(p) if p.year > 2000 else []}, "jnp.where"),
        ({"flows": lambda p: [Flow("x", A, None, np.exp(p.rate))]}, "jax.numpy"),
        ({"flows": lambda p: [Flow("x", A, None, p.data["mu"])]}, "KeyError: 'mu'"),
        ({"flows": lambda p: undefined}, r"line \d+: NameError"),
        ({"flows": lambda p: [Flow("x", "A", None)]}, "Compartment or None"),
        ({"flows": lambda p: [Flow("x", A, None, "rate")]}, "p.detection_rate"),
        ({"flows": lambda p: [Flow("x", A, None, clock=p.rate)]}, "cannot be a parameter"),
        ({"outputs": lambda y, moved, p: y.total}, "must return a dict"),
        ({"outputs": lambda y, p: {}}, "positional arguments.*`outputs`"),
        ({"outputs": lambda y, moved, p: {"a": y.sum("A")}}, "Compartment itself"),
        ({"start": {A: 1.0}}, "must be a function"),
        ({"parameters": {"rate": 0.1}}, "list of tbjax.Parameter"),
    ],
)
def test_slips_in_a_models_code_are_input_errors(changes, message):
    with pytest.raises(InputError, match=message):
        structure(build(**changes))
