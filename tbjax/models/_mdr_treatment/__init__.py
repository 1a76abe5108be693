"""Kendall et al. 2017: how much resistant TB is prevented by finding and treating it?"""

import dataclasses
import functools

from tbjax.core.definition.model import Model, Trend
from tbjax.core.definition.schedules import Knots
from tbjax.infer.problem.defaults import DEFAULTS
from tbjax.models._mdr_treatment import equations, settings
from tbjax.models._mdr_treatment.parameters import PARAMETERS
from tbjax.models._mdr_treatment.scenarios import SCENARIOS
from tbjax.tables.targets import Targets

_TESTING = ("dst_new", "dst_previous", "dst_after_failure_new", "dst_after_failure_previous")
_WITHOUT_HIV = "There is no HIV. Where it matters, the fitted trends absorb its effects."
_HISTORY = (
    *(Knots(name, (2008, 2013), multiply=(0, 1)) for name in _TESTING),
    *(
        Knots(name, ("resistance_start_year",) * 2, multiply=(0, 1))
        for name in ("acquired_resistance_new", "acquired_resistance_previous")
    ),
)


def _without_hiv_targets(targets: Targets, until: float) -> Targets:
    """The targets, less two optional ones that share a name with outputs but mean something else.

    This model's HIV is among all its adults, and only serves to reproduce WHO's estimates of TB
    with HIV.
    """
    comparable = ~targets.optional["output"].isin(["hiv_pct", "art_pct"])
    return targets.replace(optional=targets.optional[comparable].reset_index(drop=True))


def mdr_treatment(*, hiv: bool = False, imported: bool = False, yearly: bool = False) -> Model:
    """Susceptible and resistant TB in adults, with first- and second-line treatment.

    This is one paper's model, with stand-in values. For advice to a programme, use `national`.
    The options go beyond the paper, and `tbjax.choose_model` picks them from a country's figures.

    Args:
        hiv: Add HIV and antiretroviral therapy.
        imported: Add infection acquired abroad.
        yearly: Fit factors on falling ill and on dying for each year, for series that no smooth
            curve follows.

    Returns:
        The model. Its burdens are per 100,000 adults.

    Examples:
        >>> import tbjax
        >>> tbjax.models.mdr_treatment().layout.size
        26
    """
    return _build(hiv, imported, yearly)


@functools.cache
def _build(hiv: bool, imported: bool, yearly: bool) -> Model:
    model = Model(
        name="mdr_treatment",
        description="How much multidrug-resistant TB is prevented by finding and treating it?",
        source="Kendall et al. 2017, PLoS ONE 12:e0172748",
        options={"hiv": hiv, "imported": imported, "yearly": yearly},
        compartments=equations.COMPARTMENTS,
        parameters=PARAMETERS,
        flows=equations.flows,
        forces=equations.forces,
        outputs=equations.outputs,
        start=equations.start,
        start_year=1960,
        step=0.5,
        equilibrium=True,
        absent=equations.DR,
        schedules=_HISTORY,
        scenarios=SCENARIOS,
        trends=[Trend("transmission_trend"), Trend("detection_rate"), Trend("tb_death_rate")],
        fixed_in_calibration={"transmission_decline": 0.0},
        conventions=dataclasses.replace(DEFAULTS, prepare=_without_hiv_targets),
        limits=[
            "Every default and prior is a stand-in: the paper's table of values was not available.",
            "The model is of adults, but is compared with WHO's rates for all ages.",
            *([] if hiv else [_WITHOUT_HIV]),
            "There is no age, sex, region, migration or private care; everybody mixes evenly.",
            "One resistant strain stands for all resistance to rifampicin.",
            "Nobody dies of TB on effective first-line treatment, and no diagnosis is false.",
        ],
    )
    model = settings.with_imports(model) if imported else model
    model = settings.with_yearly_factors(model) if yearly else model
    return settings.with_hiv(model) if hiv else model
