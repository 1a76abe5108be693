"""`tbjax calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from tbjax._errors import InputError
from tbjax._progress import say
from tbjax.cli import common


def calibrate(
    out: common.Folder,
    countries: Annotated[
        list[str] | None, typer.Argument(metavar="[COUNTRY]...", help="Codes or names.")
    ] = None,
    who: common.Who = None,
    targets: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Your own targets, in place of COUNTRY.")
    ] = None,
    model: common.ModelOption = "mdr_treatment",
    method: Annotated[
        str, typer.Option(metavar="nuts|fit", help="The posterior, or only its mode.")
    ] = "nuts",
    until: Annotated[
        int | None, typer.Option(metavar="YEAR", help="Hide later targets from the fit.")
    ] = None,
    set_: common.Set = None,
    option: common.Options = None,
    demography: common.Demography = None,
    country: common.Country = None,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="For each chain. Default: until converged.")
    ] = None,
    seed: common.Seed = 0,
) -> None:
    """Fit a model to WHO's estimates for a country, and write a report."""
    if bool(countries) == bool(targets):
        raise InputError("Give either a COUNTRY, such as VNM, or --targets FILE.")
    from tbjax.data import who_targets

    found = who_targets.targets(countries[0], who) if countries else None
    chosen = common.model(
        model, option, demography, country or (found.iso3 if found and demography else None)
    )
    from tbjax.core.solving import output_names
    from tbjax.data.targets import as_targets
    from tbjax.jobs.calibration import Settings, calibrate_into
    from tbjax.report.calibration import verdict

    settings = Settings(method, until, common.values(set_), draws, seed)
    chosen.check_values(settings.parameters)
    if found is None:
        assert targets is not None
        found = as_targets(targets, output_names(chosen))
    for note in found.notes:
        say(note)
    posterior = calibrate_into(out, chosen, found, settings)
    say(verdict(posterior)[0])
    say(f"Open {out / 'report.html'}")
    if not posterior.converged:
        raise typer.Exit(common.NOT_CONVERGED)
