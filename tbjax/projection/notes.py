"""What a reader must know of a projection: how far to trust it, and what it left undone."""

from collections.abc import Mapping, Sequence

import xarray as xr

from tbjax.core.definition.schedules import Scenario
from tbjax.core.programme.burden import DEATHS, EPISODES
from tbjax.core.programme.declaration import Programme, totals_of
from tbjax.infer.results.posterior import Posterior, is_reliable

SINGLE_FIT = (
    "This comes from a single best fit, so it has no intervals or probabilities, and what it "
    "shows can differ from the posterior's answer even in sign. For advice, calibrate with NUTS."
)
AROUND_FIT = (  # For a stored fit whose draws were never checked.
    "These draws are from a normal approximation around the best fit. What they show can differ "
    "from the posterior's answer, even in sign. For advice, calibrate with NUTS."
)
UNRELIABLE = (
    "These figures are unreliable: they come from a quick fit's draws, which failed a check "
    "against the true posterior. They can differ from its answer, even in sign. For advice, "
    "calibrate with NUTS."
)
CORRECTED = (
    "These draws are from a quick fit, and were corrected against the true posterior by "
    "importance sampling. NUTS explores more widely, and is safer for advice."
)
_SAME_COUNT = 0.01  # The solver's error is far smaller than this share.


def method_notes(posterior: Posterior) -> list[str]:
    summary = posterior.summary
    if summary["draws"] == 1:
        return [SINGLE_FIT]
    if summary["method"] != "fit":
        return []
    if not is_reliable(posterior):
        return [UNRELIABLE]
    return [CORRECTED] if "reliable" in summary else [AROUND_FIT]


def timing_notes(
    scenarios: Sequence[Scenario], starts: Mapping[str, int], last_target: int, to: int
) -> list[str]:
    notes = []
    for scenario in scenarios:
        name, start = scenario.name, starts[scenario.name]
        if scenario.changes and start > to:
            notes.append(f"{name} starts after {to}, so it averts nothing here.")
        elif scenario.changes and start < last_target:
            notes.append(
                f"{name} starts in {start}, before the last target: it rewrites years that have "
                "passed."
            )
    return notes


def burden_notes(draws: xr.Dataset, programme: Programme) -> list[str]:
    """A sentence where DALYs count other cases or deaths than the model's outputs do."""
    baseline, notes = draws.isel(scenario=0), []
    for quantity, measure in (("cases", EPISODES), ("deaths", DEATHS)):
        if quantity not in baseline:
            continue
        in_dalys = float(baseline["tallies"].sel(tally=totals_of(programme, measure)).sum())
        in_outputs = float(baseline[quantity].sel(year=baseline["tally_year"].values).sum())
        if in_outputs > 0 and abs(in_dalys / in_outputs - 1) > _SAME_COUNT:
            notes.append(
                f"The programme's burdens of {measure} are {in_dalys / in_outputs:.0%} of the "
                f"model's {quantity}. DALYs and packages rest on the burdens: check its `counts`."
            )
    return notes
