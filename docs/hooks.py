"""The parts of a model's page that MkDocs makes from its code: diagram, limits and parameters."""

import base64
import re

import pandas as pd

import tbjax
from tbjax.batch.designs import parameter_table
from tbjax.models._choosing import with_every_option
from tbjax.report.page import number

# Options that add parameters, and that no rule picks.
_ALSO = {"national": {"vaccine": True}}
_FEW_SOURCES = 8  # Up to this many, each source heads a table. Beyond, they are a column.
_COLUMNS = ["Name", "Default", "Prior's 95%", "Unit", "Meaning"]


def _table(parameters: pd.DataFrame, with_sources: bool) -> str:
    heads = [*_COLUMNS, "Origin and source"] if with_sources else _COLUMNS
    rows = [heads, ["---"] * len(heads)]
    for p in parameters.itertuples():
        prior = f"{number(p.prior_low)} to {number(p.prior_high)}" if p.prior_high > 0 else ""
        cells = [f"`{p.parameter}`", number(p.default), prior, p.unit, p.meaning]
        rows.append([*cells, f"**{p.origin}**: {p.source}"] if with_sources else cells)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)


def _parameters(name: str) -> list[str]:
    parameters = parameter_table(with_every_option(name, _ALSO.get(name, {})))
    groups = parameters.groupby(["origin", "source"], sort=False)
    if len(groups) > _FEW_SOURCES:
        return [_table(parameters, with_sources=True)]
    blocks = []
    for (origin, source), rows in groups:
        blocks += [f"**Origin: {origin}** ({source}).", _table(rows, with_sources=False)]
    return blocks


def _model(name: str) -> str:
    model = tbjax.find_model(name)
    picture = base64.b64encode(tbjax.plot.diagram(model)._repr_png_()).decode()  # type: ignore[attr-defined]
    blocks = ["## Diagram", f"![The flows of {name}](data:image/png;base64,{picture})"]
    blocks += ["## Limits", "\n".join(f"- {limit}" for limit in model.limits)]
    if model.scenarios:
        scenarios = "\n".join(f"- `{s.name}`. {s.description}" for s in model.scenarios)
        blocks += ["## Scenarios", scenarios]
    return "\n\n".join([*blocks, "## Parameters", *_parameters(name)])


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"<!-- model: (\w+) -->", lambda match: _model(match[1]), markdown)
