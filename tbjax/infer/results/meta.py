"""The description that is stored with a calibration, and how older ones are brought up to date."""

from typing import Any, NotRequired, TypeAlias, TypedDict

FORMAT = 2
Json: TypeAlias = Any  # Whatever JSON can hold.


class Summary(TypedDict):
    """What `summary.json` holds. The figures about chains are None, or absent, after `fit`."""

    converged: bool
    problems: list[str]
    method: str  # "nuts" or "fit".
    max_rhat: float | None
    min_ess_bulk: float | None
    divergences: int | None
    draws: int
    solver_error: float  # The largest relative error of the fixed steps at a target.
    seconds: float
    model: str
    model_options: dict[str, Json]
    place: str
    seed: int
    years_inside_bounds: dict[str, list[int]]  # By output: how many are inside, and of how many.
    embedded_data: bool
    notes: list[str]
    chains: NotRequired[int]
    rhat: NotRequired[dict[str, float]]
    ess_bulk: NotRequired[dict[str, float]]
    mean_leapfrog_steps: NotRequired[float]
    step_size_halvings: NotRequired[float]
    ended_at_edge: NotRequired[int]  # Trajectories that left the region with an equilibrium.
    mode_shares: NotRequired[list[float]]  # Of the draws after NUTS; approximate after `fit`.
    # After `fit` with draws: whether they passed its check, and the figures of that check.
    reliable: NotRequired[bool]
    pareto_k: NotRequired[float | None]  # None if it is infinite.
    importance_ess: NotRequired[float]


class StoredModel(TypedDict):
    name: str
    options: dict[str, Json]
    shipped: bool
    data: dict[str, Json]  # All of a shipped model's; of another, those that its place gave.
    file: str
    file_digest: str
    description: str
    source: str
    limits: list[str]
    units: dict[str, str]  # Of the outputs that declare one.


class Chosen(TypedDict):
    """The options that `fit` and `sample` share, as they were understood."""

    parameters: dict[str, float]
    until: float | None
    trends: bool
    likelihood: str
    own_likelihoods: list[str]  # The outputs that had one.
    without: list[str]
    reported: dict[str, float]  # The values that the place's data set.
    learnt: NotRequired[list[list[Json]]]  # The name, quantity and value of each learnt prior.


class StoredOptions(Chosen):
    seed: int
    step: float
    starts: NotRequired[int]
    draws: NotRequired[int | None]
    chains: NotRequired[int]
    target_accept: NotRequired[float]


class StoredTrend(TypedDict):
    trend: dict[str, Json]  # The arguments of `Trend`.
    years: list[float]
    variable: str


class Meta(TypedDict):
    """How a calibration was made."""

    model: StoredModel
    options: StoredOptions
    targets: dict[str, Json]  # As `Targets.to_dict` gives them.
    summary: Summary
    parameters: dict[str, list[Json]]  # The columns of a table of all parameters.
    free: list[str]  # The model's parameters that were fitted.
    dispersions: list[str]  # The fitted variables that belong to the likelihood.
    level: str  # The parameter that may stand in for the anchor's.
    fixed: dict[str, float]
    inputs: list[dict[str, Json]]  # The arguments of each `Knots` that the place's data gave.
    trends: list[StoredTrend]
    intervals: dict[str, list[float]]  # After `fit`: each fitted number's approximate 95%.


def migrated(meta: Meta, stored_format: int) -> Meta:
    """The description with all that the present format has."""
    if stored_format >= FORMAT:
        return meta
    meta["options"]["own_likelihoods"], meta["options"]["without"] = [], []
    meta["model"]["units"] = {}
    meta["dispersions"], meta["level"], meta["intervals"] = [], "start_incidence", {}
    if any(year % 1 for year in meta["targets"]["table"]["year"]):
        meta["summary"]["notes"].append(
            "This result compared each target with the model half a year after its date, even if "
            "the date has a fraction. Calibrate again to compare them at the date itself."
        )
    return meta
