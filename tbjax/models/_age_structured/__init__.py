"""Knight and colleagues' draft: what has stopped MDR-TB from sweeping to dominance?"""

from tbjax.core.definition.model import Model
from tbjax.core.definition.schedules import Change, Knots, Scenario
from tbjax.evidence.demography import Demography
from tbjax.evidence.demography_embedded import INDIA
from tbjax.models._age_structured import equations, parameters, start

_HISTORY = (  # Stand-ins.
    Knots("detection_rate", (1950, 1970), multiply=(0, 1)),
    Knots("acquired_resistance", (1970, 1970), multiply=(0, 1)),
    Knots("resistant_detection_rate", (2000, 2014), multiply=(0, 1)),
)


def age_structured(*, demography: Demography | None = None) -> Model:
    """A susceptible and a resistant strain, in single years of age.

    Args:
        demography: A country's births, deaths and ages, from `tbjax.demography`. The default is
            a few of the UN's figures for India.

    Returns:
        The model of a draft by Knight and colleagues, which starts in mid-1949.

    Examples:
        >>> import tbjax
        >>> tbjax.models.age_structured().layout.size
        1919
    """
    demography = demography or INDIA
    return Model(
        name="age_structured",
        description=(
            "What holds MDR-TB back: a fitness cost, or the protection of latent infection?"
        ),
        source="an unfinished draft by Knight and colleagues",
        compartments=equations.COMPARTMENTS,
        parameters=parameters.PARAMETERS,
        flows=equations.flows,
        forces=equations.forces,
        outputs=equations.outputs,
        start=start.start,
        # Everybody ages just after mid-year, so ages are exact when targets and the UN count them.
        start_year=1949.5,
        step=0.5,
        data=demography.arrays(),
        schedules=_HISTORY,
        scenarios=[
            Scenario(
                "preventive_therapy",
                [Change("preventive_therapy_rate", 2027, 2030, set=0.05)],
                "An illustration: by 2030, 5% of latent susceptible infections in the never "
                "treated are cured each year.",
            ),
            Scenario(
                "faster_detection",
                [
                    Change(name, 2027, 2030, multiply=2.0)
                    for name in ("detection_rate", "resistant_detection_rate")
                ],
                "An illustration: both rates of diagnosis double from 2027 to 2030.",
            ),
        ],
        limits=[
            f"The demography is {demography.source}.",
            "The source is an unfinished draft with no results. The history of treatment is a "
            "stand-in.",
            "There is no HIV, and all ages mix evenly. Migrants are like residents, in age too.",
            "Deaths from TB are added to the UN's death rates, which already include them.",
            "Resistance is measured among prevalent cases, not among those diagnosed.",
        ],
    )
