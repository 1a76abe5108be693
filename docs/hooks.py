"""Parts of the manual that MkDocs makes from the code: diagrams, parameter tables and the API."""

import base64
import re
from typing import Any

import tbjax
from tbjax.batch.designs import parameter_table
from tbjax.models._choosing import widest
from tbjax.report.page import number


def _model(name: str) -> str:
    model = tbjax.find_model(name)
    picture = base64.b64encode(tbjax.plot.diagram(model)._repr_png_()).decode()  # type: ignore[attr-defined]
    lines = ["## Diagram", f"![The flows of {name}](data:image/png;base64,{picture})", "## Limits"]
    lines += ["\n".join(f"- {limit}" for limit in model.limits), "## Scenarios"]
    lines += ["\n".join(f"- `{s.name}`. {s.description}" for s in model.scenarios), "## Parameters"]
    for (origin, source), rows in parameter_table(widest(name, {})).groupby(
        ["origin", "source"], sort=False
    ):
        table = ["| Name | Default | Prior's 95% | Unit | Meaning |", "|---|---|---|---|---|"]
        for p in rows.itertuples():
            prior = f"{number(p.prior_low)} to {number(p.prior_high)}" if p.prior_high > 0 else ""
            table.append(
                f"| `{p.parameter}` | {number(p.default)} | {prior} | {p.unit} | {p.meaning} |"
            )
        lines += [f"**Origin: {origin}** ({source}).", "\n".join(table)]
    return "\n\n".join(lines)


def _api() -> str:
    sections = {"tbjax": [getattr(tbjax, name) for name in tbjax._HOMES]}
    for name in tbjax._SUBMODULES:
        module = getattr(tbjax, name)
        sections[module.__name__] = [getattr(module, member) for member in module.__all__]
    return "\n\n".join(
        f"## {title}\n\n" + "\n\n".join(f"::: {x.__module__}.{x.__name__}" for x in things)
        for title, things in sections.items()
    )


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"<!-- model: (\w+) -->", lambda match: _model(match[1]), markdown)
    return re.sub("<!-- api -->", lambda _: _api(), markdown)
