"""`tbjax targets` and `tbjax data`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tbjax._errors import require_known
from tbjax._progress import say
from tbjax.cli import common
from tbjax.cli.help import Command

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer(help="Get the current public files.", no_args_is_help=True, rich_markup_mode=None)


def _mirror(whose: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar="URL", help=f"A mirror of {whose}.")
    return option


def targets(
    country: Annotated[str, typer.Argument(metavar="COUNTRY", help="A code or a name.")],
    who: common.Who = None,
    data: common.Data = None,
    show: Annotated[
        str,
        typer.Option(
            metavar="TABLE",
            help="Another table: optional (surveys, HIV, ages), programme, outcomes, coverage, "
            "budget, population and so on.",
        ),
    ] = "targets",
) -> None:
    """Show a country's figures, and what each file gave.

    They are in the format of --targets.

    Example: tbjax targets VNM --data data/ --show optional
    """
    from tbjax.evidence import country as evidence
    from tbjax.evidence.who import targets as who_targets

    require_known(show, ["targets", "optional", "programme", *evidence.COLUMNS], "table")
    found = who_targets.targets(country, who, data=data)
    common.describe(found)
    if show == "targets" and len(found.optional):
        say(_optional_in_words(found.optional))
    tables = {"targets": found.table, "optional": found.optional, "programme": found.programme}
    common.show(tables[show] if show in tables else evidence.require(found, show))


def _optional_in_words(optional: pd.DataFrame) -> str:
    latest = optional.sort_values("year", kind="stable").groupby("output").tail(1).sort_index()
    listed = ", ".join(f"{r.output} ({r.value:.4g} in {r.year})" for r in latest.itertuples())
    return f"For models that have these outputs there are also {listed}. See --show optional."


@app.command(cls=Command)
def download(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Another folder, to pass to --data.")
    ] = None,
    address: Annotated[str | None, _mirror("WHO's service")] = None,
    un_address: Annotated[str | None, _mirror("the UN's folder of CSV files")] = None,
    world_bank_address: Annotated[str | None, _mirror("the World Bank's indicators")] = None,
    repository_address: Annotated[str | None, _mirror("the listing of WHO's repository")] = None,
) -> None:
    """Download WHO's, the UN's and the World Bank's tables.

    They go to where later commands find them, with a folder for each of WHO's releases. The UN's
    are about 350 MB, of which a small extract is kept. With a mirror, only the publishers that
    have one are asked.

    Example: tbjax data download
    """
    from tbjax.evidence.who import download as downloading

    downloading.download(
        out,
        address=address or downloading.ADDRESS,
        un_address=un_address,
        world_bank_address=world_bank_address,
        repository_address=repository_address,
        progress=True,
    )
