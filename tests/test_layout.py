"""The source stays easy to find one's way in. import-linter checks the layers."""

import ast
import graphlib
import pkgutil

import grimp
import pytest

from tests.common import ROOT

SOURCES = sorted((ROOT / "tbjax").rglob("*.py"))


def test_no_module_imports_itself_in_a_circle():
    graph = grimp.build_graph("tbjax", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(SOURCES)


@pytest.mark.parametrize("script", sorted(ROOT.glob("benchmarks/**/*.py")), ids=lambda p: p.stem)
def test_what_a_benchmark_imports_from_tbjax_is_there(script):
    """No test runs the benchmarks, so a name that moved would otherwise go unnoticed."""
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("tbjax"):
            for alias in node.names:
                pkgutil.resolve_name(f"{node.module}.{alias.name}")
