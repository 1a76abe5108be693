"""The experiments of Fofana et al. 2017."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tbjax._errors import InputError
from tbjax.batch import designs
from tbjax.batch.rejection import meets, reject
from tbjax.batch.stochastic import tau_leap
from tbjax.batch.sweep import sweep
from tbjax.core.definition.schedules import Knots
from tbjax.report import analysis_plots, style
from tbjax.report.page import Section
from tbjax.studies import multistrain_published as paper
from tbjax.studies.comparison import Settings, Study
from tbjax.tables import statistics

_YEARS = range(2000, 2036)
# The paper's stochastic version has a 2% yearly decline, for the trends of 1995 to 2013.
_DECLINE = Knots("transmission_rate", (1995, 2013), multiply=(1, 0.98**18), log=True)


def _parameters(runs: xr.Dataset) -> pd.DataFrame:
    return runs[list(paper.QUARTILES)].to_dataframe()


def _in_2035(runs: xr.Dataset) -> np.ndarray:
    return runs["pre_xdr_prevalence"].sel(year=2035).values


def _table_s4(study: Study, draws: int, seed: int) -> xr.Dataset:
    results = []
    for column, (protection, label) in enumerate([(True, ""), (False, ", no protection")]):
        kept = reject(paper.model_with_criteria(protection), paper.criteria(), draws, seed=seed)
        for output, shares in paper.SHARES.items():
            study.share(
                f"Table S4{label}: % meeting {output}",
                shares[column],
                100 * float(kept["share_met_by_output"].sel(output=output)),
            )
        study.relative(
            f"Table S4{label}: % kept", paper.KEPT[column], 100 * kept.sizes["run"] / draws
        )
        results.append(kept)
    study.statement(
        "Without protection, at most a tenth as many runs are kept",
        10 * results[1].sizes["run"] <= results[0].sizes["run"],
    )
    return results[0]


def _table_s5(study: Study, kept: pd.DataFrame, draws: int, seed: int) -> None:
    model = paper.model_with_criteria()
    prior = pd.DataFrame(
        designs.prior_draws(
            designs.free_parameters(model, {}), model.defaults, "random", draws, seed
        )
    )
    table = statistics.compare_distributions(prior, kept)
    for row in table.itertuples():
        *quartiles, statistic = paper.QUARTILES[row.parameter]
        for name, published, ours in zip(
            ("median", "25th centile", "75th centile"),
            quartiles,
            (row.median, row.q25, row.q75),
            strict=True,
        ):
            study.quartile(
                f"Table S5: {name} of {row.parameter}",
                published,
                ours,
                row.prior_q75 - row.prior_q25,
            )
        study.correlation(f"Table S5: D statistic of {row.parameter}", statistic, row.ks_statistic)
    figure, axes = style.panels(6, width=3, height=2.1)
    for ax, name in zip(axes, table.nlargest(6, "ks_statistic")["parameter"], strict=True):
        for values, colour in (prior[name], "#999999"), (kept[name], style.COLOURS[0]):
            ax.hist(
                values,
                20,
                range=(prior[name].min(), prior[name].max()),
                density=True,
                color=colour,
                alpha=0.6,
            )
        ax.set(yticks=[], xlabel=name)
    text = (
        "The six parameters that the criteria move most: the prior in grey, and the kept runs in "
        "blue."
    )
    study.sections.append(
        Section("Priors and kept runs (Table S5)", [text], {"priors and kept runs": figure}, table)
    )


def _exceeding(before: np.ndarray, after: np.ndarray, setting: str) -> list[tuple]:
    return [
        (setting, limit, 100 * np.mean(before > limit), 100 * np.mean(after > limit))
        for limit in paper.THRESHOLDS
    ]


def _replacing_pza(study: Study, kept: pd.DataFrame) -> dict[str, xr.Dataset]:
    model = paper.model_with_criteria()
    runs = {"baseline": sweep(model, kept, _YEARS)} | {
        s.name: sweep(model, kept, _YEARS, schedules=s) for s in model.scenarios
    }
    before = _in_2035(runs["baseline"])
    study.relative("Median pre-XDR prevalence in 2035", paper.PRE_XDR_MEDIAN, np.median(before))
    study.share(
        "% of kept runs with pre-XDR over 1 in 2035",
        paper.PRE_XDR_OVER_ONE_PCT,
        100 * np.mean(before > 1),
    )
    figure, (ax,) = style.panels()
    for (name, result), colour, dashes in zip(
        runs.items(), style.COLOURS, style.DASHES, strict=False
    ):
        low, median, high = np.quantile(result["pre_xdr_prevalence"], [0.25, 0.5, 0.75], axis=0)
        ax.fill_between(_YEARS, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(_YEARS, median, dashes, color=colour, label=name)
        if name != "baseline":
            over = int(np.sum(before > 1)) / max(int(np.sum(_in_2035(result) > 1)), 0.5)
            label = f"Fold fall in the runs with pre-XDR over 1, under {name}"
            study.relative(label, paper.REPLACEMENT_FOLD, over)
    style.over_years(ax, "Pre-XDR prevalence: median and quartiles", "per 100,000")
    style.legend(figure, *ax.get_legend_handles_labels())
    text = (
        "The paper does not say exactly what replacing pyrazinamide changes, so two readings are "
        "shown."
    )
    study.sections.append(
        Section("Replacing pyrazinamide", [text], {"replacing pyrazinamide": figure})
    )
    return runs


def _drivers(study: Study, kept: pd.DataFrame, pre_xdr: np.ndarray) -> None:
    ranks = statistics.partial_rank_correlations(kept, pre_xdr)
    tables, text = (
        [],
        [
            "The table has the five significant parameters of a logistic regression with the "
            "most effect at each threshold."
        ],
    )
    for limit in paper.THRESHOLDS:
        try:
            fitted = statistics.logistic_regression(kept, pre_xdr > limit).query("p_value < 0.05")
            tables.append(
                fitted.sort_values("coefficient", key=abs, ascending=False)
                .head(5)
                .assign(threshold=limit)
            )
        except InputError as error:
            text.append(f"Threshold {limit}: {error}")
    figures = {"drivers of pre-XDR": analysis_plots.tornado(ranks)}
    study.sections.append(
        Section(
            "Drivers of pre-XDR TB in 2035", text, figures, pd.concat(tables) if tables else None
        )
    )


def _settings(study: Study, runs: dict[str, xr.Dataset]) -> list[tuple]:
    then, rows = runs["baseline"].sel(year=2013), []
    incidence = then["incidence_with_retreatment"].values
    for setting, (rate, resistant) in paper.SETTINGS.items():
        pairs = (
            (incidence, rate),
            (incidence * then["rr_pct_new"].values / 100, rate * resistant / 100),
        )
        likelihood = sum(
            ours * np.log(mean) - mean - special.gammaln(ours + 1) for ours, mean in pairs
        )
        best = np.argsort(likelihood)[-100:]
        rows += _exceeding(
            _in_2035(runs["baseline"])[best], _in_2035(runs["replace_pza"])[best], setting
        )
        study.statement(
            f"Figure S8, {setting}: replacing PZA at least halves the runs over each threshold",
            _halved(rows[-3:]),
        )
    return rows


def _halved(rows: list[tuple]) -> bool:
    return rows[0][2] > 0 and all(after <= before / 2 for *_, before, after in rows)


def _stochastic(study: Study, settings: Settings) -> list[tuple]:
    model, criteria = paper.model_with_criteria(), paper.criteria()
    candidates = reject(
        model,
        criteria,
        3000 if settings.quick else 100_000,
        seed=settings.seed,
        schedules=[_DECLINE],
    )
    table = _parameters(candidates).head(8 if settings.quick else 200)
    before, after = (
        tau_leap(
            model,
            table,
            [*paper.INCIDENCE, 2035],
            population=paper.STOCHASTIC_POPULATION,
            seed=settings.seed,
            schedules=[_DECLINE, *changes],
            step=0.5,
        )
        for changes in ((), model.scenarios[0].changes)
    )
    kept = meets(before, criteria).all(axis=1)
    rows = _exceeding(_in_2035(before)[kept], _in_2035(after)[kept], "stochastic")
    study.statement(
        "Figure S9, stochastic: replacing PZA at least halves the runs over each threshold",
        _halved(rows),
    )
    lower = _in_2035(after)[kept] < _in_2035(before)[kept]
    study.statement("Stochastic: replacing PZA lowers pre-XDR in 9 of 10 runs", lower.mean() >= 0.9)
    study.notes.append(
        f"The stochastic version tau-leaps {len(table)} parameter sets that meet the criteria "
        f"without noise, not 200,000 from the prior; {kept.sum()} still meet them. Transmission "
        "falls by 2% a year from 1995 to 2013. The paper also improves detection and MDR "
        "treatment, by amounts that it does not give."
    )
    return rows


def run(settings: Settings) -> Study:
    draws = 6000 if settings.quick else 100_000
    study = Study(
        "multistrain against Fofana et al. 2017",
        [f"There are {draws:,} draws from the prior for each variant."],
    )
    kept = _parameters(_table_s4(study, draws, settings.seed))
    runs = _replacing_pza(study, kept)
    _drivers(study, kept, _in_2035(runs["baseline"]))
    rows = _settings(study, runs) + _stochastic(study, settings)
    text = (
        "The per cent of runs with pre-XDR prevalence over each threshold in 2035. A setting has "
        "the 100 kept runs that are likeliest given WHO's incidence and resistance there, by a "
        "joint Poisson "
        "likelihood."
    )
    table = pd.DataFrame(rows, columns=["setting", "threshold", "baseline", "replace_pza"])
    study.sections.append(Section("Other settings, and chance", [text], table=table))
    _table_s5(study, kept, draws, settings.seed)
    return study
