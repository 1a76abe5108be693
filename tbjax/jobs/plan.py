"""A plan's folder: the calibration, the tables and the brief."""

import json
import math
from pathlib import Path

from tbjax import __version__, _files
from tbjax._progress import say
from tbjax.core.definition.model import Model
from tbjax.core.field.structure import output_names
from tbjax.infer.problem import learnt
from tbjax.infer.results.posterior import Posterior, fitted_model
from tbjax.jobs import calibration, projection
from tbjax.jobs.calibration import Settings
from tbjax.jobs.loading import POSTERIOR, load_posterior
from tbjax.models._national.inputs import country_data
from tbjax.planning.plan import Plan, Question, answer
from tbjax.projection.draws import programme_of
from tbjax.projection.files import to_toml
from tbjax.projection.programme import Programme
from tbjax.projection.project import Scenarios
from tbjax.report import takeaway
from tbjax.report.brief.sections import brief
from tbjax.report.calibration import report
from tbjax.tables.targets import Targets, as_targets
from tbjax.tables.targets.rows import last_times


def _as_fitted(model: Model, targets: Targets) -> Targets:
    assert model.conventions is not None
    assert model.conventions.prepare is not None
    return as_targets(model.conventions.prepare(targets, math.inf), output_names(model))


def programme_before_fit(model: Model, targets: Targets) -> Programme:
    """The programme as a calibration will have it, so that mistakes are refused before that."""
    fitted = _as_fitted(model, targets)
    model = model.replace(data=country_data(fitted, math.inf))
    return Programme(model, fitted, float(last_times(fitted.table).max()))


def _figures(targets: Targets) -> str:
    """All that bears on a fit, without the names of the files that it came from."""
    fields = json.loads(_files.json_text(targets.to_dict()))
    stored = Targets.from_dict(fields).to_dict()  # Storing may change the types of numbers.
    return _files.json_text([stored[key] for key in ("iso3", "table", "evidence", "population")])


def is_same_calibration(stored: Posterior, model: Model, targets: Targets, asked: Settings) -> bool:
    """Whether running the calibration would give the stored one again, or a lesser one."""
    meta, summary = stored.meta, stored.summary
    options = meta["options"]
    if summary["method"] == "nuts":
        enough = options.get("draws") is None or summary["converged"]
    else:
        enough = asked.method == "fit" and summary["draws"] == asked.draws
    assert model.conventions is not None
    fitted = _as_fitted(model, targets)
    priors = learnt.for_place(asked.priors, model.trends or (), model.conventions, fitted, math.inf)
    return (
        enough
        and options.get("learnt") == priors.stored()
        and stored.attrs["tbjax_version"] == __version__
        and meta["model"]["shipped"]
        and meta["model"]["options"] == dict(model.options)
        and (options["seed"], options["parameters"]) == (asked.seed, asked.parameters)
        and (options["until"], options["without"], options["trends"]) == (None, [], True)
        and _figures(stored.targets) == _figures(fitted)
    )


def _calibrated(folder: Path, model: Model, targets: Targets, settings: Settings) -> Posterior:
    if (folder / POSTERIOR).exists():
        stored = load_posterior(folder)
        if is_same_calibration(stored, model, targets, settings):
            say(f"The calibration in {folder} has the same inputs, so it is used again.")
            return stored
    posterior = calibration.calibrate(model, targets, settings, folder / calibration.CHECKPOINT)
    calibration.store(folder, posterior.save, calibration.files_of(posterior))
    return posterior


def files_of(folder: Path, plan: Plan, posterior: Posterior, costs: Path | None) -> takeaway.Files:
    """The files that go beside `projection.nc`. `costs` is the user's own table, if any."""
    future, own = plan.projection, {"resources.csv": plan.resources}
    if not plan.packages.empty:
        own |= {"packages.csv": plan.packages, "information.csv": plan.information}
    tables = {"economics.csv": plan.economics} | projection.tables_of(future, asked=False)
    tables |= {name: table.assign(baseline=future.baseline) for name, table in own.items()}
    page, valuation = brief(plan, posterior), plan.question.valuation
    files = projection.published(folder, page, posterior, future, tables, valuation, costs)
    header = "# The next plan in this folder replaces this file. Copy it before you edit it.\n"
    same = f"--to {plan.question.to}, and any --costs, --threshold, --discount or --baseline"
    header += f"# For the brief's figures, give `tbjax project` the plan's {same}.\n"
    if not plan.converged:
        header += "# Do not use: the calibration did not converge.\n"
    files["best-package.toml"] = header + to_toml(plan.best)
    fitted = calibration.tables_of(posterior)
    return files | takeaway.page_files(report(posterior), projection.TECHNICAL, fitted, folder)


def plan_into(
    folder: Path,
    question: Question,
    targets: Targets,
    settings: Settings,
    draws: int,
    baseline: str | None,
    costs: Path | None,
) -> tuple[Plan, Posterior]:
    """Calibrate, unless the folder has that already; answer the question; and write it all."""
    model = question.scenarios.programme.model
    calibration.require_own_folder(folder, model, targets)
    with _files.locked(folder):
        posterior = _calibrated(folder, model, targets, settings)
        # From here on, the model and its data are those that were stored with the fit.
        programme = programme_of(posterior, fitted_model(posterior))
        scenarios = Scenarios.of(question.scenarios.written, programme, costed=True)
        question = question._replace(scenarios=scenarios)
        plan = answer(posterior, question, draws, settings.seed, baseline, progress=True)
        projection.store(folder, plan.projection, files_of(folder, plan, posterior, costs))
    return plan, posterior
