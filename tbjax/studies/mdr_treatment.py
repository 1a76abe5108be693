"""The scenarios of Kendall et al. 2017, for Viet Nam."""

import numpy as np

from tbjax.evidence.who import targets as who_targets
from tbjax.infer.fit import fit
from tbjax.infer.results.posterior import verdict_of
from tbjax.infer.sample import sample
from tbjax.models import mdr_treatment
from tbjax.projection.project import project
from tbjax.report import analysis_plots, fit_plots
from tbjax.report.page import Section
from tbjax.studies.comparison import Settings, Study

# The paper's main results: per cent, as a median and a 95% range.
BASELINE_CHANGE = (17, -38, 137)
BELOW_BASELINE = {"dst_retreatment": (26, 4, 52), "dst_all": (29, 6, 55)}
_UNTIL = 2015


def run(settings: Settings) -> Study:
    targets = who_targets.targets("VNM", settings.who)
    calibrate = fit if settings.quick else sample
    posterior = calibrate(mdr_treatment(), targets, until=_UNTIL, seed=settings.seed)
    projection = project(posterior, [*BELOW_BASELINE, "novel_regimen"], 2025, seed=settings.seed)
    notes = [
        "Every parameter is a stand-in, so expect the direction and order of the scenarios, not "
        "their digits.",
        f"The paper calibrates to 2013. WHO's series of resistance starts in {_UNTIL}, so ours "
        "goes to then.",
        "The paper's transmission falls in a straight line; ours follows a fitted trend.",
        verdict_of(posterior),
        *posterior.summary["notes"],
    ]
    study = Study("mdr_treatment against Kendall et al. 2017", notes, converged=posterior.converged)
    resistant = projection.draws["rr_incidence"]
    then, later = resistant.sel(scenario="baseline", year=2015), resistant.sel(year=2025)
    published, *interval = BASELINE_CHANGE
    change = float(100 * (later.sel(scenario="baseline") / then - 1).median())
    study.relative(
        "Baseline: % change in MDR incidence, 2015 to 2025", published, change, *interval
    )
    below = (100 * (1 - later / later.sel(scenario="baseline"))).median("draw")
    for name, (published, *interval) in BELOW_BASELINE.items():
        study.relative(
            f"{name}: % below the baseline in 2025",
            published,
            float(below.sel(scenario=name)),
            *interval,
        )
    study.statement(
        "Each scenario lowers MDR incidence more than the one before", (np.diff(below) > 0).all()
    )
    figures = {
        "scenarios": analysis_plots.scenarios(projection, ["rr_incidence"]),
        **{
            f"fit to {name}": fit_plots.fit(posterior, [name])
            for name in ("incidence", "rr_pct_new")
        },
    }
    study.sections.append(
        Section(
            "The scenarios, and the fit that they start from",
            figures=figures,
            table=projection.impact,
        )
    )
    return study
