"""A page with all that a reader can take from it: each figure as a file, and a workbook."""

import dataclasses
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from tbjax.report import workbook
from tbjax.report.page import DPI, Drawing, Link, Page, Picture, Section, render
from tbjax.report.workbook import About

FIGURES, WORKBOOK = "figures", "results.xlsx"
PAGES = ("report.html", "calibration.html", "index.html")
_FIGURE = re.compile(rf"{FIGURES}/[a-z0-9-]+\.(svg|png)")
_LONGEST_NAME = 60

Files = dict[str, str | bytes]


def _name(description: str, taken: Iterable[str]) -> str:
    """A file's name without its ending, which any file system can hold."""
    words = "-".join(re.findall("[a-z0-9]+", description.lower()))[:_LONGEST_NAME].strip("-")
    name, taken = f"{FIGURES}/{words or 'figure'}", set(taken)
    numbered = (f"{name}-{number}" for number in range(2, len(taken) + 2))
    return name if name not in taken else next(other for other in numbered if other not in taken)


def _drawn(figure: Figure) -> tuple[bytes, bytes]:
    png, svg = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=DPI)
    figure.set_layout_engine("none")  # The layout is the slow part, and it is done.
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return png.getvalue(), svg.getvalue()


def _images(drawing: Drawing, name: str, folder: Path | None) -> tuple[bytes, bytes]:
    if isinstance(drawing, Figure):
        return _drawn(drawing)
    paths = [folder / f"{name}.{ending}" for ending in ("png", "svg")] if folder else []
    if paths and all(path.is_file() for path in paths):
        png, svg = (path.read_bytes() for path in paths)
        if png.startswith(b"\x89PNG"):
            return png, svg
    return _drawn(drawing())


def page_files(
    page: Page, name: str, tables: Iterable[str] = (), drawn_in: Path | None = None
) -> Files:
    """The page under this `name` and its figures. It links to them, the workbook and the `tables`.

    A figure that is given as a function is not drawn again if the folder `drawn_in` has it.
    """
    files: Files = {}
    sections, names = [], list[str]()
    for section in page.sections:
        pictures = {}
        for description, drawing in section.figures.items():
            names.append(stem := _name(description, names))
            png, svg = _images(drawing, stem, drawn_in)
            files |= {f"{stem}.png": png, f"{stem}.svg": svg}
            pictures[description] = Picture(png, stem)
        sections.append(dataclasses.replace(section, figures=pictures))  # type: ignore[arg-type]
    links = [Link("every table, with its units and warnings, as an Excel workbook", WORKBOOK)]
    links += [Link(workbook.TABLES[table].meaning, table) for table in tables]
    text = [f"Each figure is in the folder {FIGURES}, as SVG and as PNG."] if names else []
    sections.append(Section("Files to take away", text, links=[*links, *page.links]))
    files[_list_of(name)] = "\n".join(files)
    return files | {name: render(page.title, page.verdict, page.tone, sections)}


def published(
    page: Page,
    tables: Mapping[str, str],
    about: About,
    name: str = "report.html",
    drawn_in: Path | None = None,
) -> Files:
    """The page, its figures, its `tables` as CSV, and the workbook that is made from those."""
    book = workbook.of(tables, page.title, page.verdict, about)
    return {**tables, WORKBOOK: book, **page_files(page, name, tables, drawn_in)}


def pngs(page: Page, files: Files) -> dict[str, str | bytes]:
    """The PNG of each of a page's figures, by its description, from the files that were made."""
    descriptions = [description for section in page.sections for description in section.figures]
    images = [content for name, content in files.items() if name.endswith(".png")]
    return dict(zip(descriptions, images, strict=True))


def _list_of(page: str) -> str:
    """The file that lists a page's figures."""
    return f".{page}.figures"


def figures_in(folder: Path, pages: Iterable[str] = PAGES) -> list[str]:
    """The figures of a folder's pages, and their lists. Any other file there is the user's own."""
    found = set()
    for name in map(_list_of, pages):
        if (folder / name).is_file():
            lines = (folder / name).read_text("utf-8", "replace").splitlines()
            # These files may be deleted, so a line that names anything else is passed over.
            found |= {name, *filter(_FIGURE.fullmatch, lines)}
    return sorted(found)
