"""The report of a calibration."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from tbjax.analysis import plausibility
from tbjax.infer.mcmc import diagnostics
from tbjax.infer.results import updating
from tbjax.infer.results.posterior import Posterior, draws_of, estimates_of, title_of, verdict_of
from tbjax.report import fit_plots
from tbjax.report.page import Page, Section, Sketch, number
from tbjax.report.workbook import About
from tbjax.tables.outputs import label

_FOR_ADVICE = "This is one paper's model: for advice to a programme, use `tbjax plan`."
# The End TB Strategy's milestones: by year, the falls from 2015 in incidence and in deaths.
_MILESTONES = {2020: {"incidence": 20, "mortality": 35}, 2025: {"incidence": 50, "mortality": 75}}
_WORST_RHATS = 5  # The rows of the table of diagnostics.


def cautions(posterior: Posterior) -> list[str]:
    """All that speaks against a run, but for its convergence."""
    found = plausibility.doubts(posterior)
    if posterior.summary["embedded_data"]:
        found.append("It rests on a few embedded figures, not on WHO's full series.")
    return found


def verdict(posterior: Posterior) -> tuple[str, str]:
    """Whether to trust the sampler and the model, in plain sentences, and their tone."""
    summary = posterior.summary
    model = posterior.meta["model"]
    last = [_FOR_ADVICE] if model["shipped"] and model["source"] else []
    if not posterior.converged:
        return " ".join([verdict_of(posterior), *last]), "bad"
    against = cautions(posterior)
    if "stand-in" in posterior.meta["parameters"]["origin"]:
        last.insert(0, "Defaults and priors marked stand-in are not from a published source.")
    if against or summary["method"] == "fit":
        opening, tone = "Use this run with care.", "caution"
    else:
        opening, tone = "This run can be trusted, as far as the model can.", "good"
    return " ".join([opening, *against, verdict_of(posterior), *last]), tone


def _checks_sections(posterior: Posterior) -> list[Section]:
    checks = plausibility.checks(posterior)
    if checks is None:
        return []
    rows = [
        {
            "quantity": row.quantity,
            "meaning": plausibility.BENCHMARKS[row.quantity].meaning,
            "estimate": row.median,
            "95% interval": f"{number(row.low)} to {number(row.high)}",
            "benchmark": f"{row.reference_low:g} to {row.reference_high:g}",
            "verdict": row.verdict,
            "source": row.source,
        }
        for row in checks.itertuples()
    ]
    text = (
        "These are what the fitted model implies in its last fitted year. A quantity passes if its "
        "estimate is inside the benchmark. The priors lean towards the benchmarks, so a pass shows "
        "that the data do not contradict them, and no more. The table is also in checks.csv."
    )
    return [Section("The model against benchmarks", [text], table=pd.DataFrame(rows))]


def _trend_sections(posterior: Posterior) -> list[Section]:
    """The falls since 2015, in the latest year and in those of the milestones that have passed."""
    falls, people = plausibility.changes(posterior), posterior.targets.population
    if falls.empty or plausibility.BASE_YEAR not in people:
        return []
    whose = "WHO" if posterior.targets.iso3 else "the targets"
    rows = []
    for output, year, ours, theirs in falls.itertuples(index=False):
        if year not in people or not (year in _MILESTONES or year == falls["year"].max()):
            continue
        # The milestone for deaths is one of their number, which grows with the population.
        growth = people[year] / people[plausibility.BASE_YEAR] if output == "mortality" else 1.0
        rows.append(
            {
                "fall since 2015, %": "incidence rate" if output == "incidence" else "deaths",
                "year": f"{year:g}",
                "the model": round(100 - (100 - ours) * growth),
                whose: round(100 - (100 - theirs) * growth),
                "End TB milestone": _MILESTONES.get(year, {}).get(output, ""),
            }
        )
    text = (
        "A negative figure is a rise. Where WHO holds incidence level while deaths fall or "
        "notifications rise, the model may well find a fall: better care also cuts transmission."
    )
    return [Section("The change since 2015", [text], table=pd.DataFrame(rows))] if rows else []


def _fit_section(posterior: Posterior) -> Section:
    table, summary = posterior.fit, posterior.summary
    names = table.dropna(subset="target")["output"].unique()
    text = [
        "Dots are the targets, with their bounds. One for a whole year is compared with the model "
        "in the middle of that year, and one for a date or a period with the model then."
    ]
    if summary.get("reliable"):
        text.append("The line is the best fit, and the bands come from the corrected draws.")
    elif summary["method"] == "fit":
        text.append("The line is the best fit, and the bands are a linear approximation around it.")
    if (until := posterior.meta["options"]["until"]) is not None:
        text.append(f"Targets after {until:g} were hidden from the fit.")
    counts = [
        f"{label(name)}: inside the bounds in {inside} of {years} years."
        for name, (inside, years) in summary["years_inside_bounds"].items()
    ]
    if hidden := posterior.meta["options"]["without"]:
        text.append(f"The targets of {', '.join(hidden)} were hidden from the fit.")
    if posterior.meta["options"]["likelihood"] == "series":
        text.append(
            "Published bounds leave out some kinds of error, which the fit allows for. So the "
            "model may pass outside narrow bounds, as those of resistance often are."
        )
    if posterior.targets.iso3:
        text.append("A value that rounds to one of WHO's bounds counts as inside.")
    figures = {
        f"{label(name)} against its targets": partial(fit_plots.fit, posterior, [name])
        for name in names
    }
    return Section("The model against its targets", text, figures, bullets=counts)


def _densities(prior: np.ndarray, draws: np.ndarray) -> Sketch:
    if min(prior.min(), draws.min()) > 0:
        prior, draws = np.log(prior), np.log(draws)
    low, high = np.quantile(np.r_[prior, np.resize(draws, prior.size)], [0.002, 0.998])
    x, shapes = np.linspace(0, 1, 50), []
    for kind, values in ("area", prior), ("strong", draws):
        scaled = (values - low) / (high - low + 1e-300)
        height = np.exp(-0.5 * ((x[:, None] - scaled) / max(0.25 * scaled.std(), 0.012)) ** 2).sum(
            axis=1
        )
        shapes.append((kind, np.r_[0, x, 1], np.r_[0, height / (height.max() + 1e-300), 0]))
    return Sketch("The prior in grey and the posterior in blue", shapes)


def _what_the_data_did(effects: Mapping[str, str]) -> list[str]:
    if not effects:
        return []
    unmoved = [name for name, effect in effects.items() if effect == updating.UNMOVED]
    words = (
        f"The data moved {len(effects) - len(unmoved)} of the {len(effects)} fitted parameters: "
        f"they narrowed the 95% interval to under {updating.NARROWER:.0%} of the prior's, or "
        f"shifted the estimate by over {updating.FURTHER:g} of the prior's standard deviation."
    )
    if unmoved:
        words += (
            f" These rest on their priors alone: {', '.join(unmoved)}. So does any answer that "
            "turns on one of them, although the data may still fix a combination of several."
        )
    return [words]


def _parameter_sections(posterior: Posterior) -> tuple[Section, Section]:
    meta, draws, estimates = (
        posterior.meta,
        draws_of(posterior, dispersions=True),
        estimates_of(posterior),
    )
    described = pd.DataFrame(meta["parameters"]).set_index("parameter")
    effects, rows = updating.effects_of_data(posterior), []
    for name, (middle, *interval) in estimates.iterrows():
        about, free = described.loc[name], name in [*meta["free"], *meta["dispersions"]]
        rows.append(
            {"parameter": name, "estimate": middle}
            | ({"95% interval": " to ".join(map(number, interval))} if interval else {})
            | {
                "prior's 95%": f"{number(about.prior_low)} to {number(about.prior_high)}"
                if free
                else "derived",
                "prior and posterior": _densities(
                    posterior["prior"].to_dataset()[name].values[0], draws[name]
                )
                if free
                else None,
                "effect of the data": effects.get(name, ""),
                "unit": about.unit,
                "meaning": about.meaning,
            }
        )
    text = (
        "In the table, grey is the prior and blue the posterior, on a log scale. Where the two "
        "are alike, the data say little, and results rest on the prior."
    )
    if posterior.summary["method"] == "fit":
        text = "In the table, grey is the prior and blue marks the best estimate, on a log scale."
    trends = [entry["trend"]["parameter"] for entry in meta["trends"]]
    figures = {
        f"The fitted trend in {name}": partial(fit_plots.trends, posterior, [name])
        for name in trends
    }
    texts = [*_what_the_data_did(effects), text]
    learnt = Section("Priors and posteriors", texts, figures, pd.DataFrame(rows) if rows else None)

    described.insert(
        0,
        "value",
        [number(meta["fixed"][n]) if n in meta["fixed"] else "fitted" for n in described.index],
    )
    yearly = [entry["parameter"] for entry in meta["inputs"] if entry["strength"]]
    described.loc[yearly, "value"] = "by year"
    described.loc[[*meta["options"]["reported"], *yearly], ["origin", "source"]] = (
        "data",
        "the country's reports to WHO",
    )
    described.loc[list(meta["options"]["parameters"]), ["origin", "source"]] = (
        "user",
        "fixed for this run",
    )
    table = described[["value", "unit", "meaning", "origin", "source"]].reset_index()
    return learnt, Section("Parameters and their sources", table=table)


def _diagnostics_section(posterior: Posterior) -> Section:
    summary = posterior.summary
    solver = (
        f"The fixed steps used for fitting are within {summary['solver_error']:.2%} of the "
        "adaptive solver at the best fit. The figures shown come from the adaptive solver."
    )
    if summary["method"] == "fit":
        return Section("Diagnostics", [verdict_of(posterior), solver])
    rule = (
        f"There are {summary['draws']:,} draws from {summary['chains']} chains. A run has "
        f"converged if every R-hat is at most {diagnostics.MAX_RHAT}, every effective sample size "
        "is at least "
        f"{diagnostics.MIN_ESS}, and under {diagnostics.MAX_DIVERGENT:.0%} of transitions "
        "diverge. Any modes must also be visited in steady shares. The table has the highest "
        "R-hats."
    )
    table = pd.DataFrame({"R-hat": summary["rhat"], "bulk ESS": summary["ess_bulk"]}, dtype=float)
    table = (
        table.sort_values("R-hat", ascending=False, na_position="first")
        .head(_WORST_RHATS)
        .reset_index(names="parameter")
    )
    table["R-hat"] = table["R-hat"].map("{:.3f}".format)
    figures = {"The log density along each chain": partial(fit_plots.chains, posterior)}
    return Section("Diagnostics", [rule, solver], figures, table)


def report(posterior: Posterior, projections: Sequence[Section] = ()) -> Page:
    """The page of a calibration, with the sections of any projections from it."""
    meta = posterior.meta
    model = meta["model"]
    learnt, sources = _parameter_sections(posterior)
    after = f", after {model['source']}" if model["source"] else ""
    provenance = [
        f"The model is {model['name']}{after}.",
        *meta["summary"]["notes"],
        f"The random seed was {meta['options']['seed']}.",
    ]
    limits = model["limits"] or ["The model's author has not listed its limits."]
    sections = [
        _fit_section(posterior),
        *_trend_sections(posterior),
        *_checks_sections(posterior),
        *projections,
        learnt,
        _diagnostics_section(posterior),
        sources,
        Section("What the model leaves out", bullets=limits),
        Section("Data and choices", bullets=provenance),
    ]
    if account := meta["targets"].get("account"):
        sections.append(Section("What each file gave", bullets=account))
    return Page(title_of(posterior), *verdict(posterior), sections)


def about(posterior: Posterior, warnings: Sequence[str] = (), notes: Sequence[str] = ()) -> About:
    """What a workbook of this calibration says, with the warnings and notes of a projection."""
    (words, tone), meta = verdict(posterior), posterior.meta
    own = [] if tone == "good" else [words]
    return About([*own, *warnings], [*notes, *meta["summary"]["notes"]], meta["model"]["units"])
