"""Everything in the API reference explains its arguments and result, and its example runs."""

import dataclasses
import doctest
import inspect
import pkgutil
import re
import shutil

import pytest

import tbjax
from tests.common import ROOT

LISTED = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)


def resolve(name):
    first, *rest = name.split(".")[1:]
    if first not in tbjax.__all__:
        return pkgutil.resolve_name(name)
    found = getattr(tbjax, first)
    for part in rest:
        found = getattr(found, part)
    return found


def public(module):
    for name in module.__all__:
        thing = getattr(module, name)
        yield from public(thing) if inspect.ismodule(thing) else [f"{module.__name__}.{name}"]


def test_every_public_name_is_listed():
    assert set(public(tbjax)) <= set(LISTED)


def unexplained(function, text):
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    return [name for name in names if not re.search(rf"^\s+\*{{0,2}}{name}:", text, re.MULTILINE)]


@pytest.mark.parametrize("name", LISTED)
def test_the_arguments_and_the_result_are_explained(name):
    thing = resolve(name)
    text = inspect.getdoc(thing)
    assert ">>>" in text
    if not inspect.isclass(thing):
        assert unexplained(thing, text) == []
        assert "Returns:" in text
        return
    if dataclasses.is_dataclass(thing) and name.count(".") == 1:
        assert unexplained(thing, text) == []
    for member, value in vars(thing).items():
        if not member.startswith("_") and inspect.isfunction(value) and value.__doc__:
            assert unexplained(value, value.__doc__) == [], member


@pytest.mark.parametrize("name", LISTED)
def test_the_example_runs(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(resolve(name), name, globs={}):
        runner.run(example)
        skipped = [line for line in example.examples if line.options.get(doctest.SKIP)]
        assert not skipped or name == "tbjax.who.download"  # That one needs the network.
    assert runner.tries
    assert not runner.failures
