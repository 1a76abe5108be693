"""The parameters of `national`, from `parameters.csv`. Each intervention has its own.

`low` and `high` there are the prior's central 95%, and a parameter without them is fixed.
"Second-hand" marks a figure that was taken from a summary of its source and not checked against
the source itself. A stand-in has no source: none is a matter of TB's natural history.
"""

import csv
from pathlib import Path

from tbjax import Parameter
from tbjax.models._national.states import Options
from tbjax.models._tables import Origin

_TABLE = Path(__file__).with_name("parameters.csv")


def _parameter(row: dict[str, str]) -> Parameter:
    prior = (float(row["low"]), float(row["high"])) if row["low"] else None
    # The kind is "rate", "share", "ratio" or "years", and gives the unit and the bounds.
    make = getattr(Origin(row["origin"], row["source"]), row["kind"])
    return make(row["name"], float(row["default"]), row["meaning"], prior)


def parameters(options: Options) -> list[Parameter]:
    """Those of the parts that every country has, and of the parts that the options switch on."""
    switched_off = [part for part, on in options._asdict().items() if not on]
    with _TABLE.open(encoding="utf-8", newline="") as file:
        return [_parameter(row) for row in csv.DictReader(file) if row["part"] not in switched_off]
