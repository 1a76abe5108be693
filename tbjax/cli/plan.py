"""`tbjax plan`."""

import shutil
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from tbjax._errors import require_between
from tbjax._progress import say
from tbjax.cli import analyse, common

_WIDEST = 100  # Letters in a line of prose.


def _tell(paragraph: object) -> None:
    width = min(shutil.get_terminal_size().columns, _WIDEST)
    say("")
    for line in str(paragraph).splitlines():
        indent = "    " if line.startswith(" ") else ""
        say(textwrap.fill(line, width, subsequent_indent=indent).replace("\u00a0", " "))


def plan(
    country: Annotated[str, typer.Argument(metavar="COUNTRY", help="A code or a name.")],
    out: common.Folder,
    data: common.Data = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="A TOML file, or a kind of intervention. May be repeated. Default: every kind.",
        ),
    ] = None,
    to: Annotated[int, typer.Option(metavar="YEAR", help="The last year.")] = 2040,
    costs: analyse.Costs = None,
    budget: Annotated[
        float | None,
        typer.Option(metavar="USD", help="The most to add to a year's spending, such as 20e6."),
    ] = None,
    threshold: analyse.Threshold = None,
    discount: analyse.Discount = None,
    baseline: analyse.Baseline = None,
    who: common.Who = None,
    targets: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Your own targets, added to the country's.")
    ] = None,
    option: common.Options = None,
    set_: common.Set = None,
    method: Annotated[
        str, typer.Option(metavar="nuts|fit", help="The posterior, or a quick approximation.")
    ] = "nuts",
    draws: analyse.Draws = 1000,
    seed: common.Seed = 0,
    priors: common.Priors = None,
) -> None:
    """Say what a country's TB programme should pay for.

    This calibrates the model `national`, projects and costs interventions, finds the best package
    of them, and writes a brief. A calibration that is in the folder already is used again if its
    inputs are the same.

    Example: tbjax plan VNM --budget 20e6 --out out/vnm
    """
    require_between(draws, 1, 10**6, "The number of draws")
    options, fixed = common.model_options(option), common.values(set_)
    from tbjax.evidence.who.targets import open_library, targets_from

    # The files are read first, so that a mistake in them is reported before JAX is loaded.
    found = targets_from(open_library(who, data), country)
    from tbjax.jobs.calibration import Settings
    from tbjax.jobs.countries import Request
    from tbjax.jobs.plan import plan_into, programme_before_fit
    from tbjax.planning.plan import Question
    from tbjax.planning.valuation import Valuation
    from tbjax.projection.baseline import choose_baseline
    from tbjax.projection.programme import MODEL
    from tbjax.report.brief import answer
    from tbjax.report.brief.options import options_of, table

    settings = Settings(method, None, fixed, draws if method == "fit" else None, seed, (), priors)
    model, found = Request(MODEL, options, settings).model_for(found, targets)
    model.check_values(fixed)
    choose_baseline(baseline, model)
    programme = programme_before_fit(model, found)
    valuation = Valuation.of(programme, costs, threshold, discount)
    question = Question.of(programme, scenario or [], to, budget, valuation)
    for note in (*found.notes, *valuation.notes):
        say(note)
    result, posterior = plan_into(out, question, found, settings, draws, baseline, costs)

    choices = options_of(result)
    _tell(answer.verdict(result, posterior)[0])
    for point in answer.points(result, posterior, choices):
        _tell(point)
    say("")
    shown = table(choices, described=False).map(lambda cell: str(cell).replace("\u00a0", " "))
    common.finish(shown, result.converged, f"Open {out / 'report.html'}")
