"""One self-contained HTML page from headings, text, figures and tables. All text is escaped."""

import base64
import dataclasses
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tbjax import __version__


@dataclasses.dataclass
class Section:
    title: str
    text: Sequence[str] = ()
    figures: Mapping[str, Figure] = dataclasses.field(default_factory=dict)  # By description.
    table: pd.DataFrame | None = None
    bullets: Sequence[str] = ()
    sortable: bool = False


@dataclasses.dataclass
class Sketch:
    """A small drawing in a table's cell: shapes as (CSS class, x, y), each from 0 to 1."""

    description: str
    shapes: Sequence[tuple[str, Any, Any]]

    @property
    def polylines(self) -> list[tuple[str, str]]:
        return [
            (
                kind,
                " ".join(
                    f"{120 * a:.1f},{35 - 34 * b:.1f}"
                    for a, b in zip(x, y, strict=True)
                    if math.isfinite(a + b)
                ),
            )
            for kind, x, y in self.shapes
        ]


@dataclasses.dataclass
class Link:
    text: str
    target: str


def number(value: float) -> str:
    """Three significant figures, and no exponent for everyday sizes."""
    if not math.isfinite(value):
        return ""
    if abs(value) >= 999.5:
        return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.0f}"
    return f"{value:.3g}"


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("tbjax.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
_ENVIRONMENT.filters.update(image=_image, number=number)
_ENVIRONMENT.tests.update(
    sketch=lambda cell: isinstance(cell, Sketch),
    link=lambda cell: isinstance(cell, Link),
    figure=lambda cell: isinstance(cell, int | float | np.number) and not isinstance(cell, bool),
)


def render(title: str, verdict: str, tone: str, sections: Sequence[Section]) -> str:
    """`tone` colours the opening verdict: "good", "caution" or "bad"."""
    template = _ENVIRONMENT.get_template("page.html")
    return template.render(
        title=title, verdict=verdict, tone=tone, sections=sections, version=__version__
    )
