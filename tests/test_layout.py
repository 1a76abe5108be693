"""The source stays easy to find one's way in. import-linter checks the layers."""

import graphlib

import grimp

from tests.common import ROOT

SOURCES = sorted((ROOT / "tbjax").rglob("*.py"))


def test_no_module_imports_itself_in_a_circle():
    graph = grimp.build_graph("tbjax", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(SOURCES)
