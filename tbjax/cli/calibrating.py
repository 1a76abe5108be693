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
    all_: Annotated[bool, typer.Option("--all", help="Every country in WHO's files.")] = False,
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
    scheduler: common.Scheduler = None,
) -> None:
    """Fit a model to WHO's estimates for one or more countries, and write reports."""
    if bool(countries) + bool(targets) + all_ != 1:
        raise InputError("Give either a COUNTRY, such as VNM, or --all, or --targets FILE.")
    many = all_ or len(countries or ()) > 1
    if many and demography:
        raise InputError("--demography is for one country at a time.")
    if scheduler and not many:
        raise InputError("--scheduler is for several countries. Leave it out for one.")
    from tbjax.data import who_embedded, who_targets

    library = None if targets else who_targets.open_library(who)
    found = (
        who_targets.targets_from(library, countries[0])
        if library and countries and not many
        else None
    )
    chosen = common.model(
        model, option, demography, country or (found.iso3 if found and demography else None)
    )
    from tbjax.core.solving import output_names
    from tbjax.data.targets import as_targets
    from tbjax.jobs.calibration import Settings, calibrate_into
    from tbjax.jobs.countries import calibrate_many
    from tbjax.report.calibration import verdict

    settings = Settings(method, until, common.values(set_), draws, seed)
    chosen.check_values(settings.parameters)
    if library and many:
        if library.embedded:
            say(who_embedded.NOTICE)
        table = calibrate_many(out, library, countries, chosen, settings, scheduler)
        converged = table["status"] == "converged"
        say(f"{converged.sum()} of {len(table)} countries converged. Open {out / 'index.html'}")
        raise typer.Exit(0 if converged.all() else common.NOT_CONVERGED)
    found = found or as_targets(targets, output_names(chosen))
    for note in found.notes:
        say(note)
    posterior = calibrate_into(out, chosen, found, settings)
    say(verdict(posterior)[0])
    say(f"Open {out / 'report.html'}")
    if not posterior.converged:
        raise typer.Exit(common.NOT_CONVERGED)
