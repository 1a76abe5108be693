"""Any table as plain lists that strict JSON can hold, and back again without loss."""

import math
from typing import TypeAlias, TypedDict

import pandas as pd

Plain: TypeAlias = str | float | bool | None


class Column(TypedDict):
    label: Plain
    dtype: str
    cells: list[Plain]


class Packed(TypedDict):
    index: list[Column]  # One for each level; none if the rows are only numbered.
    columns: list[Column]


def _plain(cell: object) -> Plain:
    if pd.isna(cell):
        return None
    if isinstance(cell, float) and math.isinf(cell):
        return str(cell)
    return cell if isinstance(cell, str | int | float) else str(cell)


def _column(values: pd.Series | pd.Index) -> Column:
    return {
        "label": _plain(values.name.item() if hasattr(values.name, "item") else values.name),
        "dtype": str(values.dtype),
        "cells": [_plain(cell) for cell in values.tolist()],
    }


def _series(column: Column) -> pd.Series:
    return pd.Series(column["cells"], dtype=object, name=column["label"]).astype(column["dtype"])


def packed(table: pd.DataFrame) -> Packed:
    numbered = table.index.names == [None] and table.index.equals(pd.RangeIndex(len(table)))
    levels = [] if numbered else range(table.index.nlevels)
    return {
        "index": [_column(table.index.get_level_values(level)) for level in levels],
        "columns": [_column(values) for _, values in table.items()],
    }


def unpacked(stored: Packed) -> pd.DataFrame:
    table = pd.DataFrame({column["label"]: _series(column) for column in stored["columns"]})
    levels = [_series(level) for level in stored["index"]]
    return table.set_index(levels) if levels else table
