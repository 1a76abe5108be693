"""The questions of Knight and colleagues' draft, which has no results of its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tbjax.analysis.reproduction_number import reproduction_number
from tbjax.batch.designs import grid
from tbjax.batch.sweep import sweep
from tbjax.core.definition.schedules import Change, Knots, Schedule
from tbjax.evidence.demography_embedded import INDIA
from tbjax.infer.fit import fit
from tbjax.infer.results.posterior import estimates_of, verdict_of
from tbjax.models import age_structured
from tbjax.report import style
from tbjax.report.page import Section
from tbjax.studies.comparison import Settings, Study

# The targets in the authors' program: India in 2014.
TARGETS = {
    "incidence": (100, 500),
    "prevalence": (20, 1200),
    "rr_pct_new": (2, 3.5),
    "rr_pct_retreated": (10, 13),
}
_YEARS = np.arange(1970, 2301, 5) + 0.5
_STEADY = INDIA.frozen(2020)


def _run(
    runs: Mapping[str, Any] | pd.DataFrame,
    demography: Any = _STEADY,
    therapy: float = 0.0,
    resistance_from: float = 1970,
) -> xr.Dataset:
    schedules: list[Schedule] = [
        Change("preventive_therapy_rate", 2027, set=therapy),
        Knots("acquired_resistance", (resistance_from,) * 2, multiply=(0, 1)),
    ]
    result = sweep(
        age_structured(demography=demography),
        runs,
        _YEARS,
        schedules=schedules,
        method="fixed",
        progress=False,
    )
    return result.assign(share=100 * result["rr_incidence"] / result["incidence"])


def _against_targets(study: Study, settings: Settings) -> None:
    defaults = _run({"resistant_fitness": [0.5]}, INDIA).isel(run=0).interp(year=2014.5)
    for output, bounds in TARGETS.items():
        study.range(
            f"India in 2014, the program's defaults: {output}", *bounds, float(defaults[output])
        )
    if settings.quick:
        return
    targets = pd.DataFrame(
        [(name, 2014, (low + high) / 2, low, high) for name, (low, high) in TARGETS.items()],
        columns=["output", "year", "value", "low", "high"],
    )
    best = fit(
        age_structured(),
        targets,
        trends=False,
        likelihood="intervals",
        starts=2,
        seed=settings.seed,
    )
    for output, bounds in TARGETS.items():
        study.range(
            f"India in 2014, fitted to these ranges: {output}",
            *bounds,
            best.fit.set_index("output").loc[output, "median"],
        )
    study.converged = best.converged
    study.sections.append(
        Section(
            "A fit to the program's targets",
            [verdict_of(best)],
            table=estimates_of(best).reset_index(names="parameter"),
        )
    )


def _map(study: Study, size: int) -> None:
    fitness, risk = np.linspace(0.3, 0.8, 2 * size), np.linspace(0.1, 1, size)
    share = (
        _run(
            grid(reinfection_susceptibility=risk, resistant_fitness=fitness), resistance_from=2050
        )["share"]
        .values[:, -1]
        .reshape(size, -1)
    )
    dominance = np.array([np.interp(50, row, fitness, left=np.nan, right=np.nan) for row in share])
    # The resistant strain's invasion number is proportional to its fitness.
    alone = [
        {"reinfection_susceptibility": x, "acquired_resistance": 0.0, "resistant_fitness": 1.0}
        for x in risk
    ]
    numbers = [
        reproduction_number(age_structured(demography=_STEADY), values, _YEARS[-1:])
        for values in alone
    ]
    invasion = np.array(
        [1 / number["r_effective"].sel(strain="resistant").item() for number in numbers]
    )
    figure, (ax,) = style.panels(width=5.5, height=4)
    figure.colorbar(
        ax.pcolormesh(
            100 * (1 - fitness), 100 * (1 - risk), share, cmap="cividis", vmin=0, vmax=100
        ),
        label="MDR share of incidence, %",
    )
    ax.plot(
        100 * (1 - dominance),
        100 * (1 - risk),
        color=style.COLOURS[1],
        label="half of cases are MDR",
    )
    ax.plot(
        100 * (1 - invasion),
        100 * (1 - risk),
        "--",
        color=style.COLOURS[5],
        label="invasion number is 1",
    )
    ax.set(xlabel="fitness cost, %", ylabel="protection by latent infection, %")
    style.legend(figure, *ax.get_legend_handles_labels())
    study.statement(
        "MDR dominates only within 0.05 of the fitness at which it can invade, or above it",
        (dominance > invasion - 0.05).all(),
    )
    text = (
        "The MDR share in 2300, with the program's defaults and India's birth and death rates of "
        "2020. Resistance first arises in 2050, once the susceptible strain has settled. If it "
        "arises before second-line treatment, reinfection can keep a less fit strain dominant."
    )
    table = pd.DataFrame(
        {
            "reinfection_susceptibility": risk,
            "fitness to dominate": dominance,
            "fitness to invade": invasion,
        }
    )
    study.sections.append(
        Section(
            "Fitness cost against latent protection",
            [text],
            {"map of the MDR share": figure},
            table,
        )
    )


def _lines(title: str, unit: str, lines: Mapping[str, tuple[Any, Any]], xlabel: str = "") -> Any:
    figure, (ax,) = style.panels()
    for (name, (x, y)), colour, dashes in zip(
        lines.items(), style.COLOURS, style.DASHES, strict=False
    ):
        ax.plot(x, y, dashes, color=colour, label=name)
    style.over_years(ax, title, unit)
    ax.set_xlabel(xlabel)
    style.legend(figure, *ax.get_legend_handles_labels())
    return figure


def _comparisons(study: Study) -> None:
    fitness, ones = np.linspace(0.1, 0.6, 11), np.ones(11)
    costs = {
        "on transmission": _run(
            {"resistant_fitness": fitness, "resistant_progression_fitness": ones}
        ),
        "on progression": _run(
            {"resistant_fitness": ones, "resistant_progression_fitness": fitness}
        ),
    }
    lines = {
        name: (100 * (1 - fitness), runs["share"].sel(year=2100.5)) for name, runs in costs.items()
    }
    figures = {
        "two kinds of cost": _lines(
            "MDR share in 2100, by the kind of cost", "%", lines, "fitness cost, %"
        )
    }

    # Below the line of the map, where MDR is still held back.
    held = {"resistant_fitness": [0.25]}
    century = {"run": 0, "year": slice(0, 27)}
    changing, constant = (
        _run(held, demography).isel(century) for demography in (INDIA, INDIA.frozen(1950))
    )
    therapy = _run(held, INDIA, therapy=0.05).isel(century)
    years = changing["year"]
    figures["demography"] = _lines(
        "MDR share, by demography",
        "%",
        {"changing": (years, changing["share"]), "as in 1950": (years, constant["share"])},
    )
    for output, title, unit in (
        ("share", "MDR share", "%"),
        ("rr_incidence", "MDR incidence", "per 100,000 a year"),
    ):
        figures[f"preventive therapy, {output}"] = _lines(
            title,
            unit,
            {
                "no therapy": (years, changing[output]),
                "preventive therapy": (years, therapy[output]),
            },
        )
    then = {
        name: runs.sel(year=2100.5)
        for name, runs in {
            "changing demography": changing,
            "constant demography": constant,
            "preventive therapy": therapy,
        }.items()
    }
    table = pd.DataFrame(
        [
            (name, *(float(runs[o]) for o in ("incidence", "rr_incidence", "share")))
            for name, runs in then.items()
        ],
        columns=["in 2100", "incidence", "MDR incidence", "MDR share, %"],
    )
    text = (
        "But for the first plot, fitness is 0.25. Preventive therapy cures 5% of latent "
        "susceptible infections a year in the never treated, from 2027."
    )
    study.sections.append(
        Section("The kind of cost, demography and preventive therapy", [text], figures, table)
    )


def run(settings: Settings) -> Study:
    notes = [
        "The draft has no results, so the comparison is with the targets in its authors' program.",
        "With the program's values and no self-cure, untreated TB is catastrophic. Our stand-in "
        "history has no treatment before 1950, so early decades are not realistic.",
    ]
    study = Study("age_structured and the questions of Knight and colleagues", notes)
    _map(study, 3 if settings.quick else 7)
    _comparisons(study)
    _against_targets(study, settings)
    return study
