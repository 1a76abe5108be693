"""tbjax: differentiable tuberculosis transmission models.

The public names are loaded when first used, so that importing tbjax does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tbjax._runtime import configure

__version__ = "0.1.0"

configure()

if TYPE_CHECKING:
    from tbjax import models as models
    from tbjax import plot as plot
    from tbjax import studies as studies
    from tbjax import who as who
    from tbjax._errors import InputError as InputError
    from tbjax.analysis.checking import check as check
    from tbjax.analysis.projecting import project as project
    from tbjax.analysis.projection import Projection as Projection
    from tbjax.analysis.reaching import reach as reach
    from tbjax.analysis.reproduction import reproduction_number as reproduction_number
    from tbjax.analysis.sensitivity import sensitivity as sensitivity
    from tbjax.analysis.validation import validate as validate
    from tbjax.batch.designs import grid as grid
    from tbjax.batch.rejection import reject as reject
    from tbjax.batch.simulating import simulate as simulate
    from tbjax.batch.stochastic import tau_leap as tau_leap
    from tbjax.batch.sweeping import sweep as sweep
    from tbjax.core.axes import Axis as Axis
    from tbjax.core.axes import Named as Named
    from tbjax.core.compartments import Compartment as Compartment
    from tbjax.core.flows import Flow as Flow
    from tbjax.core.model import Model as Model
    from tbjax.core.model import Trend as Trend
    from tbjax.core.parameters import Parameter as Parameter
    from tbjax.core.priors import logit_normal as logit_normal
    from tbjax.core.priors import lognormal as lognormal
    from tbjax.core.schedules import Change as Change
    from tbjax.core.schedules import Knots as Knots
    from tbjax.core.schedules import Scenario as Scenario
    from tbjax.core.solution import Status as Status
    from tbjax.core.solving import solve as solve
    from tbjax.core.stratification import stratify as stratify
    from tbjax.core.views import percent as percent
    from tbjax.data.demography import demography as demography
    from tbjax.data.targets import Targets as Targets
    from tbjax.infer.density import log_density as log_density
    from tbjax.infer.fitting import fit as fit
    from tbjax.infer.posterior import Posterior as Posterior
    from tbjax.infer.sampling import sample as sample
    from tbjax.jobs.loading import load as load
    from tbjax.models._choosing import choose_model as choose_model
    from tbjax.models._finding import find_model as find_model

_SUBMODULES = ("models", "plot", "studies", "who")
_HOMES = {
    "InputError": "_errors",
    "check": "analysis.checking",
    "project": "analysis.projecting",
    "Projection": "analysis.projection",
    "reach": "analysis.reaching",
    "reproduction_number": "analysis.reproduction",
    "sensitivity": "analysis.sensitivity",
    "validate": "analysis.validation",
    "grid": "batch.designs",
    "reject": "batch.rejection",
    "simulate": "batch.simulating",
    "tau_leap": "batch.stochastic",
    "sweep": "batch.sweeping",
    "Axis": "core.axes",
    "Named": "core.axes",
    "Compartment": "core.compartments",
    "Flow": "core.flows",
    "Model": "core.model",
    "Trend": "core.model",
    "Parameter": "core.parameters",
    "logit_normal": "core.priors",
    "lognormal": "core.priors",
    "Change": "core.schedules",
    "Knots": "core.schedules",
    "Scenario": "core.schedules",
    "Status": "core.solution",
    "solve": "core.solving",
    "stratify": "core.stratification",
    "percent": "core.views",
    "demography": "data.demography",
    "Targets": "data.targets",
    "log_density": "infer.density",
    "fit": "infer.fitting",
    "Posterior": "infer.posterior",
    "sample": "infer.sampling",
    "load": "jobs.loading",
    "choose_model": "models._choosing",
    "find_model": "models._finding",
}
__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"tbjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'tbjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tbjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
