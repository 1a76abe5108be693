"""`tbjax calibrate`, `tbjax validate` and `tbjax learn`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tbjax import _files
from tbjax._errors import InputError
from tbjax._progress import say
from tbjax.cli import common

if TYPE_CHECKING:
    import pandas as pd

    from tbjax.evidence.sources.library import Library
    from tbjax.jobs.countries import Request
    from tbjax.jobs.settings import Settings

Countries = Annotated[list[str] | None, typer.Argument(metavar="COUNTRY", help="Codes or names.")]
All = Annotated[bool, typer.Option("--all", help="Every country in WHO's files.")]
Method = Annotated[str, typer.Option(metavar="nuts|fit", help="The posterior, or only its mode.")]
Draws = Annotated[
    int | None, typer.Option(metavar="N", help="For each chain. Default: until converged.")
]
_UNTIL = typer.Option(metavar="YEAR", help="Hide later targets from the fit.")
Without = Annotated[
    list[str] | None,
    typer.Option(
        metavar="OUTPUT", help="Hide this output's targets from the fit, to predict them."
    ),
]


def _settings(
    method: str,
    until: int | None,
    set_: list[str] | None,
    draws: int | None,
    seed: int,
    without: list[str] | None,
    priors: Path | None,
) -> Settings:
    from tbjax.jobs.settings import Settings

    hidden = tuple(dict.fromkeys(without or ()))
    return Settings(method, until, common.values(set_), draws, seed, hidden, priors)


def _library(who: list[Path] | None, data: list[Path] | None) -> Library:
    from tbjax.evidence.who.targets import open_library

    return open_library(who, data)


def _many(
    out: Path,
    library: Library,
    countries: list[str] | None,
    request: Request,
    scheduler: str | None,
) -> pd.DataFrame:
    from tbjax.evidence.who.embedded import NOTICE
    from tbjax.jobs.countries import calibrate_many

    if library.embedded:
        say(NOTICE)
    for sentence in library.passed_over:
        say(sentence)
    table = calibrate_many(out, library, countries, request, scheduler)
    converged = (table["status"] == "converged").sum()
    say(f"{converged} of {len(table)} countries converged. Open {out / 'index.html'}")
    return table


def calibrate(
    out: common.Folder,
    countries: Countries = None,
    all_: All = False,
    who: common.Who = None,
    data: common.Data = None,
    targets: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your own targets: alone, or added to a COUNTRY's."),
    ] = None,
    model: common.ModelOption = "mdr_treatment",
    method: Method = "nuts",
    until: Annotated[int | None, _UNTIL] = None,
    without: Without = None,
    set_: common.Set = None,
    option: common.Options = None,
    demography: common.Demography = None,
    country: common.Country = None,
    draws: Draws = None,
    seed: common.Seed = 0,
    priors: common.Priors = None,
    scheduler: common.Scheduler = None,
) -> None:
    """Fit a model to the evidence on one or more countries.

    A country's figures decide whether the model gets HIV, imported infection and yearly factors.
    To override that: --option hiv=false, imported=true, yearly=false and so on.

    Example: tbjax calibrate VNM --model national --data data/ --out out/vnm
    """
    several = all_ or len(countries or ()) > 1
    if (countries and all_) or not (countries or all_ or targets):
        raise InputError("Give either a COUNTRY, such as VNM, or --all, or --targets FILE.")
    if several and (demography or targets):
        flag = "--demography" if demography else "--targets"
        raise InputError(f"{flag} is for one country at a time.")
    if scheduler and not several:
        raise InputError("--scheduler is for several countries. Leave it out for one.")
    if data and not (countries or all_):
        raise InputError("--data needs a COUNTRY, to say whose rows to read.")
    options = common.model_options(option)
    library = _library(who, data) if countries or all_ else None
    from tbjax.evidence.who.targets import targets_from

    # The files are read first, so that a mistake in them is reported before JAX is loaded.
    found = targets_from(library, countries[0]) if library and countries and not several else None
    whose = country or (found.iso3 if found and demography else None)
    options = common.with_demography(options, demography, whose)
    from tbjax.jobs.calibration import calibrate_into
    from tbjax.jobs.countries import Request
    from tbjax.report.calibration import verdict

    settings = _settings(method, until, set_, draws, seed, without, priors)
    request = Request(model, options, settings, own_demography=bool(data))
    if library and several:
        table = _many(out, library, countries, request, scheduler)
        raise typer.Exit(0 if (table["status"] == "converged").all() else common.NOT_CONVERGED)
    if who and not library:
        say("--who is not read, since no COUNTRY is given.")
    built, found = request.model_and_targets(library, found, targets)
    built.check_values(settings.parameters)
    common.describe(found)
    posterior = calibrate_into(out, built, found, settings)
    say(verdict(posterior)[0])
    say(f"Open {out / 'report.html'}")
    if not posterior.converged:
        raise typer.Exit(common.NOT_CONVERGED)


def validate(
    out: common.Folder,
    until: Annotated[int, _UNTIL],
    countries: Countries = None,
    all_: All = False,
    to: Annotated[
        int | None, typer.Option(metavar="YEAR", help="The last year scored. Default: 5 years on.")
    ] = None,
    who: common.Who = None,
    data: common.Data = None,
    model: common.ModelOption = "mdr_treatment",
    method: Method = "nuts",
    without: Without = None,
    set_: common.Set = None,
    option: common.Options = None,
    draws: Draws = None,
    seed: common.Seed = 0,
    priors: common.Priors = None,
    scheduler: common.Scheduler = None,
) -> None:
    """Score a model's predictions of years that it did not see.

    This calibrates up to a year, and scores the later ones beside plain baselines.

    Example: tbjax validate VNM IND --until 2019 --method fit --out out/check
    """
    if bool(countries) == all_:
        raise InputError("Give either one or more countries, such as VNM IND, or --all.")
    from tbjax.analysis.forecast_scores import last_year
    from tbjax.jobs.countries import Request
    from tbjax.jobs.validation import require_years_to_score, validate_many

    last, settings = (
        last_year(until, to),
        _settings(method, until, set_, draws, seed, without, priors),
    )
    request = Request(model, common.model_options(option), settings, own_demography=bool(data))
    library = _library(who, data)
    require_years_to_score(library, until)
    table = _many(out, library, countries, request, scheduler)
    common.show(validate_many(out, table, until, last))
    say("WHO's series are themselves modelled, and were revised with hindsight.")
    if left_out := list(table.loc[table["status"] != "converged", "iso3"]):
        say(f"Failed or not converged, and scored only if no other is: {', '.join(left_out)}.")
        raise typer.Exit(common.NOT_CONVERGED)


def learn(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The table to write, as CSV.")],
    countries: Annotated[
        list[str] | None,
        typer.Argument(metavar="COUNTRY", help="Default: all with 1,000 cases a year or more."),
    ] = None,
    who: common.Who = None,
    data: common.Data = None,
    model: common.ModelOption = "national",
    until: Annotated[
        list[int] | None,
        typer.Option(metavar="YEAR", help="Learn from no later year. May be repeated."),
    ] = None,
    option: common.Options = None,
    scheduler: common.Scheduler = None,
) -> None:
    """Learn the priors of trends and errors from many countries.

    Give the table to other commands with --priors. The model `national` ships with one.

    Example: tbjax learn --data data/ --until 2016 --out priors.csv
    """
    _files.require_file(out)
    options, library = common.model_options(option), _library(who, data)
    from tbjax.jobs.countries import Request
    from tbjax.jobs.learning import learn_from
    from tbjax.jobs.settings import Settings

    for sentence in library.passed_over:
        say(sentence)
    request = Request(model, options, Settings("fit"), own_demography=bool(data))
    untils = sorted(set(until)) if until else [None]
    table = learn_from(library, countries, request, untils, scheduler)
    rounded = {name: table[name].map("{:.3g}".format) for name in ("value", "low", "high")}
    _files.write(out, _files.csv_text(table.assign(**rounded)))
    say(f"Wrote {out}. Use it with --priors.")
