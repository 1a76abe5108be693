"""The commands that run a model without data."""

from pathlib import Path
from typing import Annotated

import typer

from tbjax._errors import InputError
from tbjax._progress import say
from tbjax.cli import common

Params = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A row for each run and a column for each parameter.")
]


def simulate(
    model: common.ModelArgument,
    years: common.Years = "2000:2035",
    params: Params = None,
    set_: common.Set = None,
    option: common.Options = None,
) -> None:
    """Run a model with its defaults, or with the parameters given."""
    times, fixed, found = common.years(years), common.values(set_), common.model(model, option)
    from tbjax.batch import designs, simulating

    found.check_values(fixed)
    if params is None:
        result = simulating.simulate(found, fixed, times).expand_dims(run=[0])
    else:
        columns, labels = designs.user_runs(found, params)
        if both := sorted(set(columns) & set(fixed)):
            raise InputError(f"{both[0]} is in both {params} and --set. Remove one.")
        result = simulating.simulate(found, {"run": labels} | columns | fixed, times)
    outputs = result[[name for name, values in result.items() if "year" in values.dims]]
    common.show(outputs.to_dataframe(["run", "year"]).reset_index())


def models(
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help="Describe this model.")] = None,
    option: common.Options = None,
) -> None:
    """List the models, or one model's parameters, sources and scenarios."""
    import pandas as pd

    from tbjax import models as shipped
    from tbjax.batch.designs import parameter_table
    from tbjax.core.solving import output_names
    from tbjax.models._finding import option_names

    if model is None:
        rows = [(m.name, m.layout.size, m.description, m.source) for m in map(common.model, shipped.__all__)]
        common.show(pd.DataFrame(rows, columns=["model", "states", "question", "source"]))
        return
    found = common.model(model, option)
    say(f"{found.name}: {found.description} {found.source}".strip())
    say(f"Outputs: {', '.join(output_names(found))}")
    if options := option_names(model):
        say(f"Options: {', '.join(options)}")
    scenarios = [("scenario", s.name, s.description) for s in found.scenarios]
    parameters = parameter_table(found).rename(columns={"parameter": "name"}).assign(kind="parameter")
    table = pd.concat([parameters, pd.DataFrame(scenarios, columns=["kind", "name", "meaning"])])
    common.show(table.fillna(dict.fromkeys(["unit", "origin", "source"], "")))
