"""The experiments of Salomon et al. 2006."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from tbjax.batch import designs
from tbjax.batch.simulate import simulate
from tbjax.batch.sweep import sweep
from tbjax.core.definition.schedules import Change
from tbjax.models import treatment_duration
from tbjax.models._treatment_duration import BASELINES, regimen
from tbjax.report import analysis_plots, style
from tbjax.report.page import Section
from tbjax.studies._treatment_closed_forms import (
    effective_reproduction_number,
    treatment_closed_forms,
)
from tbjax.studies.comparison import Settings, Study
from tbjax.tables.statistics import partial_rank_correlations

# The abstract: per cent averted from 2012 to 2030 by a two-month regimen, with 95% ranges.
AVERTED = {
    "stable_dots": {"incidence": (20, 13, 28), "mortality": (25, 19, 29)},
    "dots_target": {"incidence": (13, 8, 19), "mortality": (19, 15, 23)},
}
# Table S5: partial rank correlations with the fall in incidence in 2030, for each baseline.
CORRELATIONS = {
    "slow_progression": (-0.73, -0.86),
    "failed_infectiousness": (0.60, 0.63),
    "transmission_rate": (0.31, 0.55),
    "default_rate": (0.50, 0.52),
    "relapse_rate": (-0.19, -0.56),
    "reactivation_rate": (-0.19, -0.15),
    "reinfection_susceptibility": (0.15, 0.25),
    "non_dots_default_ratio": (0.27, 0.09),
    "hiv_reactivation_rate": (-0.15, -0.15),
}
CURE_PCT = {True: 85, False: 50}  # Table S2, note e: under DOTS and outside it.
INCIDENCE_2002 = 217  # South-East Asia, between 2000 and 2005 in Table S4 of Fofana et al. 2017.
_YEARS = np.r_[2002, 2012:2031] + 0.5
_STAND_INS = ("detectable_share", "hiv_incidence")


def _pair(runs: Mapping[str, Any], baseline: str) -> tuple[xr.Dataset, xr.Dataset]:
    """Today's regimens and two months, by the monthly scheme. Both baselines share its
    compilation."""
    target = [
        dataclasses.replace(change, strength=float(baseline == "dots_target"))
        for change in BASELINES["dots_target"]
    ]
    before, after = (
        sweep(
            treatment_duration(),
            runs,
            _YEARS,
            schedules=[*target, *changes],
            method="discrete",
            progress=False,
        )
        for changes in ([], regimen(2, 2012))
    )
    return before, after


def _averted(pair: tuple[xr.Dataset, xr.Dataset], output: str) -> np.ndarray:
    before, after = (
        (runs[output] * runs["relative_population"]).sel(year=slice(2012, None)).sum("year")
        for runs in pair
    )
    return np.asarray(100 * (1 - after / before))


def _uncertainty(study: Study, draws: int, seed: int) -> None:
    model = treatment_duration()
    inputs = pd.DataFrame(
        designs.prior_draws(
            designs.free_parameters(model, dict.fromkeys(_STAND_INS)),
            model.defaults,
            "lhs",
            draws,
            seed,
        )
    )
    rows, figures = [], {}
    for column, baseline in enumerate(BASELINES):
        pair = _pair(inputs, baseline)
        lasting = (pair[0]["incidence"].isel(year=0) > 1).values
        for output in AVERTED[baseline]:
            rows.append(
                (
                    baseline,
                    output,
                    *np.quantile(_averted(pair, output)[lasting], [0.5, 0.025, 0.975]),
                    *AVERTED[baseline][output],
                )
            )
        fall = 1 - (pair[1]["incidence"] / pair[0]["incidence"]).isel(year=-1).values
        ranks = partial_rank_correlations(inputs[lasting], fall[lasting])
        for name, published in CORRELATIONS.items():
            study.correlation(
                f"Table S5, {baseline}: {name}",
                published[column],
                ranks.set_index("parameter").loc[name, "prcc"],
            )
        ranks.attrs["output"] = f"Fall in incidence, {baseline}"
        figures[f"correlations, {baseline}"] = analysis_plots.tornado(ranks)
    text = (
        f"The per cent averted over {draws:,} Latin hypercube draws from the paper's triangular "
        f"distributions. In {(~lasting).sum()} of them TB has died out by 2002, and those are "
        "left out."
    )
    columns = [
        "baseline",
        "output",
        "median",
        "low",
        "high",
        "published",
        "published low",
        "published high",
    ]
    study.sections.append(
        Section(
            "Uncertainty, and the inputs that matter most",
            [text],
            figures,
            pd.DataFrame(rows, columns=columns),
        )
    )


def _point_estimates(study: Study) -> None:
    def incidence(rate: float) -> float:
        return float(_pair({"transmission_rate": [rate]}, "stable_dots")[0]["incidence"][0, 0])

    fitted = optimize.brentq(lambda rate: incidence(rate) - INCIDENCE_2002, 7, 20, xtol=0.01)
    default = treatment_duration().defaults["transmission_rate"]
    variants = {
        "as in Table S2": {},
        f"transmission_rate {fitted:.1f}, fitted to 2002": {"transmission_rate": fitted},
        "detectable_share 0.55": {"detectable_share": 0.55},
        "detectable_share 0.85": {"detectable_share": 0.85},
        "dots_share 0.4": {"dots_share": 0.4},
        "dots_share 0.8": {"dots_share": 0.8},
        "no HIV": {"hiv_incidence": 0.0},
        "hiv_incidence doubled": {"hiv_incidence": 0.0012},
        "partial_cure 1": {"partial_cure": 1.0},
    }
    runs = pd.DataFrame(list(variants.values())).fillna(treatment_duration().defaults)
    table = pd.DataFrame({"variant": list(variants)})
    figure, (ax,) = style.panels()
    for baseline, colour in zip(BASELINES, style.COLOURS, strict=False):
        pair = _pair(runs, baseline)
        for output, (published, *interval) in AVERTED[baseline].items():
            table[f"{output}, {baseline}"] = averted = _averted(pair, output)
            study.relative(
                f"{baseline}: % of {output} averted, 2012 to 2030", published, averted[0], *interval
            )
        for result, dashes, name in zip(
            pair, ("-", "--"), (baseline, "with two months"), strict=True
        ):
            ax.plot(_YEARS[1:], result["incidence"][0, 1:], dashes, color=colour, label=name)
    style.over_years(ax, "Incidence", "per 100,000 a year")
    style.legend(figure, *ax.get_legend_handles_labels())
    text = (
        "The per cent averted when one stand-in is changed. With Table S2's values, incidence in "
        f"2002 is {incidence(default):.0f}. The paper's targets are lost; the second row fits "
        f"{INCIDENCE_2002}, a later estimate for the "
        "region. The comparison uses the first row."
    )
    study.sections.append(
        Section("What the effect depends on", [text], {"incidence by regimen": figure}, table)
    )


def _general_analysis(study: Study) -> None:
    """Treatment of all smear-positive cases under DOTS, brought into an untreated equilibrium."""
    model = treatment_duration(mdr=False, hiv=False).replace(schedules=[])
    simple = {
        "completion_failure": 0.0,
        "dots_share": 1.0,
        "smear_negative_detectable_ratio": 0.0,
        "detectable_share": 0.0,
    }
    years, durations, rows = 1950 + np.arange(241) / 12, [1, 2, 3, 4, 5, 6], []
    runs = simple | {"dots_duration": durations}
    untreated, treated = (
        simulate(
            model,
            runs,
            years,
            schedules=[Change("detectable_share", 1950, set=share)],
            method="discrete",
            states=True,
        )
        for share in (0.0, 1.0)
    )
    deaths = [
        (result["mortality"] * result["relative_population"]).sum("year").values
        for result in (untreated, treated)
    ]
    shares = (untreated["states"].sel(state=name).values[0, 0] for name in ("S", "IS", "R"))
    at_start = tuple(shares)
    for index, months in enumerate(durations):
        values = simple | {"dots_duration": months}
        forms, incidence = treatment_closed_forms(values), treated["incidence"].values[index, ::12]
        total = 100 * (1 - deaths[1][index] / deaths[0][index])
        positive = model.defaults["smear_positive_share"]
        dying = (
            model.defaults["smear_negative_death_ratio"] * model.defaults["tb_death_rate"]
            + model.defaults["death_rate"]
        )
        negative_death = (1 - positive) * dying / (dying + model.defaults["self_cure_rate"])
        direct = (
            100
            * positive
            * (forms["death_untreated"] - forms["death"])
            / (positive * forms["death_untreated"] + negative_death)
        )
        printed = treatment_closed_forms(values, as_printed=True)["infectious_years"]
        number = effective_reproduction_number(values, *at_start)
        rows.append(
            (
                months,
                forms["infectious_years"],
                printed,
                number,
                100 * np.mean(1 - incidence[1:] / incidence[:-1]),
                direct,
                total - direct,
            )
        )
    columns = [
        "months",
        "infectious years",
        "as printed",
        "effective R",
        "yearly fall in incidence, %",
        "deaths averted directly, %",
        "indirectly, %",
    ]
    text = (
        "All smear-positive cases are treated under DOTS, from an untreated equilibrium, for 20 "
        "years. The paper's figures of this are not available."
    )
    study.sections.append(
        Section(
            "Treatment duration in general",
            [text],
            table=pd.DataFrame(np.array(rows, float), columns=columns),
        )
    )
    for dots, published in CURE_PCT.items():
        study.share(
            f"% cured {'under' if dots else 'outside'} DOTS",
            published,
            100 * float(treatment_closed_forms(dots=dots)["cure"]),
        )


def run(settings: Settings) -> Study:
    notes = ["All runs use the paper's monthly scheme.", *treatment_duration().limits[:2]]
    study = Study("treatment_duration against Salomon et al. 2006", notes)
    _point_estimates(study)
    _uncertainty(study, 60 if settings.quick else 1000, settings.seed)
    _general_analysis(study)
    return study
