"""A cut in services, as when a donor leaves: a share of diagnosis and treatment is lost."""

from tbjax import Lever
from tbjax.core.definition.axes import Value
from tbjax.core.definition.values import Values
from tbjax.models._national.states import States


def _access(p: Values) -> Value:
    return 1 - p.disruption_coverage


def lever(s: States) -> Lever:
    return Lever(
        "disruption",
        "A cut in services",
        action="Lose {} of diagnosis and treatment",
        coverage=0.2,
        cut=True,
        factors={"access": _access},
    )
