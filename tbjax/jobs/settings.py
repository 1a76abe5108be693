"""The options of a calibration that commands offer."""

import dataclasses
from pathlib import Path

from tbjax._errors import require_known


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `sample` or `fit` that commands offer."""

    method: str = "nuts"
    until: float | None = None
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    draws: int | None = None
    seed: int = 0
    without: tuple[str, ...] = ()
    priors: Path | None = None

    def __post_init__(self) -> None:
        require_known(self.method, ["nuts", "fit"], "method")
