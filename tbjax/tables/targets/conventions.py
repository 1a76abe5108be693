"""How a kind of data is to be fitted: its errors, and what a model adds to its targets."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from tbjax._errors import InputError, require_between
from tbjax._files import PathLike
from tbjax.tables.outputs import is_share

if TYPE_CHECKING:
    import numpy as np

    from tbjax.core.definition.schedules import Knots
    from tbjax.tables.targets import Targets


@dataclasses.dataclass(frozen=True, kw_only=True)
class SeriesErrors:
    """The errors of one output's targets, in the rows that name no likelihood.

    Errors are normal on the log scale, or on the logit scale for a share. Every spread here is a
    standard deviation on that scale, so 0.1 is about 10%.

    Args:
        floor: The least spread of a target with bounds, which are read as a 95% interval.
        unbounded: The spread of a target without bounds.
        inflation: A factor on the spread, for evidence that other targets repeat.
        extra: A further spread, for error that the bounds leave out. Variances add.
        correlation: That of the shared part of the errors, between neighbouring years.
        independent: The share of the variance that is each year's own. With None, it is
            estimated from the series' scatter about a smooth curve.
        counting: Whether to add the variance that comes from counting few people. It needs the
            targets' `population`.
        counts_below: A rate per 100,000 without bounds that stands for fewer cases a year than
            this, on average, is fitted as negative-binomial counts.
        disrupted_years: Years in which the data have a further, independent error.
        disruption: The spread of that error.
        smoothness: If it is not 0, the shared part of the errors is a smooth curve that changes
            over about this many years, and `correlation` is not used. The curve is a Matérn
            process of order 3/2.
        noise: A further spread that is each year's own, whatever the bounds.
        roughness: Another, as a factor on how far the series jumps about in the years nearby.
            Years in `disrupted_years` are not taken as a sign of that, unless the series halves
            or doubles in them.

    Examples:
        >>> from tbjax import SeriesErrors
        >>> SeriesErrors(floor=0.05, correlation=0.98).unbounded
        0.1
    """

    floor: float = 0.1
    unbounded: float = 0.1
    inflation: float = 1.0
    extra: float = 0.0
    correlation: float = 0.9
    independent: float | None = 0.2
    counting: bool = True
    counts_below: float = 0.0
    disrupted_years: Sequence[int] = ()
    disruption: float = 0.0
    smoothness: float = 0.0
    noise: float = 0.0
    roughness: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "disrupted_years", tuple(self.disrupted_years))
        for name in ("floor", "unbounded", "inflation"):
            require_between(getattr(self, name), 1e-6, 100, f"The errors' `{name}`")
        for name in ("extra", "disruption", "noise", "roughness"):
            require_between(getattr(self, name), 0, 100, f"The errors' `{name}`")
        require_between(self.correlation, 0, 0.9999, "The errors' `correlation`")
        require_between(self.smoothness, 0, 1e4, "The errors' `smoothness`")
        if self.independent is not None:
            least = 0 if self.noise else 1e-4  # Some of each year's error must be its own.
            require_between(self.independent, least, 1, "The errors' `independent`")


@dataclasses.dataclass(frozen=True)
class OutputPrior:
    """What is believed of an output beforehand, as a factor on the prior.

    It is lognormal, or logit-normal for a share. It is no target: `until` never hides it.

    Args:
        output: The output's name.
        year: When the output is read. A whole year means the middle of that year.
        low: The lower end of the central 95%, in the output's unit.
        high: Its upper end.

    Examples:
        >>> from tbjax import OutputPrior
        >>> OutputPrior("recent_pct", 2019, 40, 95).high
        95
    """

    output: str
    year: float
    low: float
    high: float

    def __post_init__(self) -> None:
        share = is_share(self.output)
        if not 0 < self.low < self.high or (share and self.high >= 100):
            raise InputError(
                f"The prior on {self.output} needs 0 < low < high{' < 100' if share else ''}, "
                f"not {self.low:g} to {self.high:g}."
            )


class Inputs(NamedTuple):
    """What a place's data set in a model: constants, schedules, and notes that say so."""

    values: dict[str, float]
    schedules: tuple[Knots, ...]
    notes: list[str]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learning:
    """How a model's trends and errors are learnt from many countries, by `tbjax learn`.

    That command estimates the `slope`, `memory` and `drift` of each smooth trend, and each
    `smoothness` and `roughness` that is not 0. The declared values are where it starts.

    Args:
        file: The table that the command wrote. Calibrations use it unless they are given another.
        setting: A function of the targets and the last year that the fit may see. It names the
            group of countries that this one learns with. By default all learn together.
        held: What keeps its declared value, as pairs such as `("detection_rate", "drift")`.

    Examples:
        >>> from tbjax import Conventions, Learning
        >>> Conventions(learning=Learning(held=[("detection_rate", "drift")])).learning.held
        (('detection_rate', 'drift'),)
    """

    file: PathLike | None = None
    setting: Callable[[Targets, float], str] | None = None
    held: Sequence[tuple[str, str]] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "held", tuple(map(tuple, self.held)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Conventions:
    """How a model is calibrated. Give one to `Model(conventions=...)` in place of the defaults,
    which suit WHO's series.

    Args:
        errors: The errors of each output's targets, by output.
        other_errors: Those of the outputs that `errors` does not name.
        priors: Weak priors on outputs, such as quantities with published benchmarks. Or a
            function of the targets and the last year that the fit may see, which returns them.
        outputs: Outputs that have rows in `fit.csv` even if they have no targets.
        trends: The parameters that get a default `Trend`, if the model has them and lists no
            trends of its own.
        step_tolerance: The relative error that the fixed steps of a fit may have at a target of
            a series. By default it is a fifth of the target's spread, and at least 2%.
        prepare: A function of the targets and the last year that the fit may see. It returns
            the targets to use, so it can add rows from their `evidence`.
        data: A function of the prepared targets and that year. It returns the model's `data`
            for the place, so that a model is never fitted on another place's population.
        inputs: A function of the model, the targets, the last year that the fit may see and
            the year in which the solve ends. It returns the `Inputs` that replace defaults.
        learning: How the priors of trends and errors are learnt from many countries.

    Examples:
        >>> from tbjax import Conventions, SeriesErrors
        >>> conventions = Conventions(errors={"survey": SeriesErrors(correlation=0)})
        >>> conventions.errors_of("survey").correlation, conventions.errors_of("other").correlation
        (0, 0.9)
    """

    errors: Mapping[str, SeriesErrors] = dataclasses.field(default_factory=dict, hash=False)
    other_errors: SeriesErrors = SeriesErrors()
    priors: Sequence[OutputPrior] | Callable[[Targets, float], Sequence[OutputPrior]] = ()
    outputs: Sequence[str] = ()
    trends: Sequence[str] = ()
    step_tolerance: float | None = None
    prepare: Callable[[Targets, float], Targets] | None = None
    data: Callable[[Targets, float], Mapping[str, np.ndarray]] | None = None
    inputs: Callable[..., Inputs] | None = None
    learning: Learning = Learning()

    def __post_init__(self) -> None:
        object.__setattr__(self, "errors", dict(self.errors))
        for name in ("priors", "outputs", "trends"):
            if not callable(given := getattr(self, name)):
                object.__setattr__(self, name, tuple(given))

    def errors_of(self, output: str) -> SeriesErrors:
        """The errors of one output's targets.

        Args:
            output: The output's name.
        """
        return self.errors.get(output, self.other_errors)
