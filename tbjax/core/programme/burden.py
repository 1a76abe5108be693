"""`Burden`: something that a model counts, and that DALYs are made from."""

import dataclasses
import math

from tbjax._errors import InputError, require_between, require_known

DEATHS, EPISODES, ILLNESS = "deaths", "episodes", "illness"


@dataclasses.dataclass(frozen=True)
class Burden:
    """One of a programme's counts, and how it costs health.

    Args:
        name: The name of the count. A count along an axis has a name for each label, such as
            "deaths_child".
        measure: "deaths" from TB in a year, each of which loses the rest of a life; "episodes"
            of TB in a year, whose survivors lose some health afterwards; or "illness", which is
            the people who are ill now.
        ages: For deaths and episodes: the youngest age, and the first that is too old. Within
            them, people are taken to have the ages of the population.
        death_rate: For deaths and episodes: a yearly rate of death on top of the life table's.
        weight: For illness: the share of a year that is lost in each year of it. The default is
            the Global Burden of Disease study's weight for TB, quoted second-hand.
        words: For illness: a year of it in words, for the brief.
        part_of: The name of another burden that counts these people too, as deaths with HIV are
            among all deaths. They are then valued as this one says, and not twice.

    Examples:
        >>> import tbjax
        >>> tbjax.Burden("adult_deaths", "deaths", ages=(15, 100)).ages
        (15, 100)
    """

    name: str
    measure: str
    _: dataclasses.KW_ONLY
    ages: tuple[float, float] = (0, math.inf)
    death_rate: float = 0.0
    weight: float = 0.333
    words: str = "a year with TB"
    part_of: str | None = None

    def __post_init__(self) -> None:
        place = f"The burden {self.name}"
        require_known(self.measure, (DEATHS, EPISODES, ILLNESS), "measure", place)
        require_between(self.weight, 0, 1, f"The weight of {self.name}")
        require_between(self.death_rate, 0, 10, f"The death rate of {self.name}")
        object.__setattr__(self, "ages", tuple(self.ages))
        if len(self.ages) != 2 or not 0 <= self.ages[0] <= min(self.ages[1] - 1, 100):
            raise InputError(
                f"{place} has the ages {self.ages}. Give the youngest, up to 100, and the first "
                "that is too old, such as (15, 65)."
            )
