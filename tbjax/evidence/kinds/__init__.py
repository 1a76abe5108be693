"""A module for each kind of published table: how it is known, checked and read.

A module lists the published tables that it knows in `KINDS`, and the tables of `Targets.evidence`
that it makes in `TABLES`. Every module in this folder is found, so a new kind needs no other file.
"""

import functools
import importlib
import pkgutil
from types import ModuleType

from tbjax.evidence.sources.kinds import TableKind
from tbjax.evidence.sources.reader import EvidenceTable


def _modules() -> list[ModuleType]:
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return [importlib.import_module(f"{__name__}.{name}") for name in names]


@functools.cache
def table_kinds() -> dict[str, TableKind]:
    return {kind.name: kind for module in _modules() for kind in module.KINDS}


@functools.cache
def evidence_tables() -> dict[str, EvidenceTable]:
    return {table.name: table for module in _modules() for table in module.TABLES}
