"""Parameters of `multistrain`. A prior's bounds may be earlier parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from tbjax.models._tables import Origin

_SAMPLED = Origin(
    "program", "prior: the authors' program; default: the median of kept runs, Table S5"
)
_FIXED = Origin("program", "the authors' program (m-fofana/TB-PZA-model)")
_PRINTED = Origin("paper", "Fofana et al. 2017, supplement: 0.17 in all, less death_rate")


def _uniform(low: Any, high: Any) -> Callable[[Mapping[str, Any]], dist.Distribution]:
    """Uniform from the greatest of `low` to the least of `high`: numbers, or parameters' names."""

    def bound(pick: Any, items: Any, earlier: Mapping[str, Any]) -> Any:
        items = items if isinstance(items, list) else [items]
        return functools.reduce(
            pick, [earlier[x] if isinstance(x, str) else float(x) for x in items]
        )

    return lambda earlier: dist.Uniform(bound(jnp.maximum, low, earlier), bound(jnp.minimum, high, earlier), validate_args=False)  # fmt: skip


def _share(name: str, default: float, low: Any, high: Any, meaning: str) -> Any:
    return _SAMPLED.share(name, default, meaning, _uniform(low, high))


_YEAR: dict[str, Any] = {"unit": "year", "bounds": (1954, 2500)}
_DOUBLES = ["fitness_rif_fq", "fitness_rif_pza", "fitness_fq_pza"]

# fmt: off
SAMPLED = (
    _SAMPLED.other("rif_pza_emergence_year", 1986.681, "When RIF and PZA resistance can first be acquired", _uniform(1974, 2004), **_YEAR),
    _SAMPLED.other("fq_emergence_year", 1995.61, "When FQ resistance can first be acquired", _uniform([1984, "rif_pza_emergence_year"], 2004), **_YEAR),
    _share("acquire_rif", 0.011, 0, 0.02, "First-line courses that add RIF resistance"),
    _share("acquire_pza", 0.010, 0, 0.02, "First-line courses that add PZA resistance"),
    _share("acquire_fq", 0.006, 0, 0.01, "First-line courses that add FQ resistance"),
    _share("acquire_fq_in_rif", 0.009, "acquire_fq", 0.01, "First-line courses that add FQ to RIF resistance"),
    _share("acquire_fq_in_pza", 0.009, "acquire_fq", 0.01, "First-line courses that add FQ to PZA resistance"),
    _share("acquire_pza_in_rif", 0.188, "acquire_pza", 0.25, "First-line courses that add PZA to RIF resistance"),
    _share("acquire_rif_in_pza", 0.155, "acquire_rif", 0.25, "First-line courses that add RIF to PZA resistance"),
    _share("acquire_fq_in_rif_pza", 0.010, ["acquire_fq_in_rif", "acquire_fq_in_pza"], 0.01, "First-line courses that add FQ to RIF and PZA resistance"),
    _share("acquire_fq_in_rif_second_line", 0.011, 0, 0.02, "Second-line courses that add FQ to RIF resistance"),
    _share("acquire_pza_in_rif_second_line", 0.011, 0, 0.02, "Second-line courses that add PZA to RIF resistance"),
    _share("acquire_pza_in_rif_fq_second_line", 0.130, "acquire_pza_in_rif_second_line", 0.25, "Second-line courses that add PZA to RIF and FQ resistance"),
    _share("acquire_fq_in_rif_pza_second_line", 0.192, "acquire_fq_in_rif_second_line", 0.25, "Second-line courses that add FQ to RIF and PZA resistance"),
    _share("fitness_rif", 0.634, 0.5, 1, "Relative transmissibility, RIF-resistant"),
    _share("fitness_fq", 0.869, 0.75, 1, "Relative transmissibility, FQ-resistant"),
    _share("fitness_pza", 0.818, 0.75, 1, "Relative transmissibility, PZA-resistant"),
    _share("fitness_rif_fq", 0.561, 0.5, ["fitness_rif", "fitness_fq"], "Relative transmissibility, RIF- and FQ-resistant"),
    _share("fitness_rif_pza", 0.551, 0.5, ["fitness_rif", "fitness_pza"], "Relative transmissibility, RIF- and PZA-resistant"),
    _share("fitness_fq_pza", 0.651, 0.5, ["fitness_fq", "fitness_pza"], "Relative transmissibility, FQ- and PZA-resistant"),
    _share("fitness_rif_fq_pza", 0.512, 0.5, _DOUBLES, "Relative transmissibility, resistant to all three"),
    _share("cure_susceptible", 0.942, 0.89, 0.99, "First-line cure without RIF or PZA resistance"),
    _share("cure_rif", 0.490, 0.40, 0.64, "First-line cure with RIF resistance"),
    _share("cure_pza", 0.866, 0.83, [0.90, "cure_susceptible"], "First-line cure with PZA resistance"),
    _share("cure_rif_pza", 0.372, 0.32, [0.59, "cure_rif"], "First-line cure with RIF and PZA resistance"),
    _share("cure_rif_second_line", 0.914, 0.89, 0.94, "Second-line cure with RIF resistance"),
    _share("cure_rif_fq_second_line", 0.658, [0.57, "cure_rif"], 0.74, "Second-line cure with RIF and FQ resistance"),
    _share("cure_rif_pza_second_line", 0.808, 0.76, 0.86, "Second-line cure with RIF and PZA resistance"),
    _share("cure_rif_fq_pza_second_line", 0.574, [0.47, "cure_rif_pza"], [0.68, "cure_rif_pza_second_line"], "Second-line cure with all three"),
    _SAMPLED.ratio("retreatment_fq_risk", 3.933, "Risk of gaining FQ resistance in retreatment, relative", _uniform(1, 5)),
    _SAMPLED.rate("transmission_rate", 11.886, "Infections caused by one untreated case", _uniform(8, 16)),
)
FIXED = (
    _FIXED.share("rapid_progression", 0.15, "Infections that lead straight to disease"),
    _FIXED.share("reinfection_susceptibility", 0.5, "Susceptibility of the latently infected, relative"),
    _FIXED.rate("reactivation_rate", 0.0007, "From latent infection to disease (the supplement prints 0.007)"),
    _FIXED.rate("self_cure_rate", 1 / 6, "Recovery without treatment"),
    _FIXED.rate("death_rate", 1 / 70, "Mortality from other causes"),
    _FIXED.share("failing_infectiousness", 0.2, "Infectiousness on failing treatment, relative"),
    _FIXED.rate("detection_rate", 187 / 271, "Diagnosis and treatment of active disease"),
    _FIXED.rate("failure_detection_rate", 2, "Retreatment of those on failing treatment"),
    _FIXED.share("dst_sensitivity", 0.98, "Tests that find RIF resistance when it is there"),
    _FIXED.share("dst_new", 0.054, "New patients tested for resistance"),
    _FIXED.share("dst_previous", 0.261, "Previous patients tested for resistance"),
    _FIXED.share("completion_new", 0.94, "New patients who complete first-line treatment"),
    _FIXED.share("completion_previous", 0.83, "Previous patients who complete first-line treatment"),
    _FIXED.share("completion_second_line", 0.77, "Patients who complete second-line treatment"),
    _FIXED.share("relapse_susceptible", 0.04, "Relapse after first-line cure, without RIF or PZA resistance"),
    _FIXED.share("relapse_rif", 0.16, "Relapse after first-line cure, with RIF resistance"),
    _FIXED.share("relapse_pza", 0.08, "Relapse after first-line cure, with PZA but not RIF resistance"),
    _FIXED.share("relapse_rif_second_line", 0.04, "Relapse after second-line cure, with RIF resistance alone"),
    _FIXED.share("relapse_rif_pza_second_line", 0.08, "Relapse after second-line cure, with RIF and PZA resistance"),
    _FIXED.share("relapse_rif_fq_second_line", 0.12, "Relapse after second-line cure, with RIF and FQ resistance"),
    _FIXED.share("default_cure_susceptible", 0.5, "Cure despite default, without resistance"),
    _FIXED.share("default_cure_monoresistant", 0.25, "Cure despite default, with FQ or PZA resistance alone"),
    _FIXED.years("emergence_duration", 5, "Time over which each era of resistance sets in"),
)
TB_DEATH = _FIXED.rate("tb_death_rate", 1 / 6, "Excess mortality of active disease")
TB_DEATH_AS_PRINTED = _PRINTED.rate("tb_death_rate", 0.17 - 1 / 70, "Excess mortality of active disease and failing treatment")
# fmt: on

# Each risk of a PZA-resistant strain, and that of its PZA-susceptible counterpart.
COUNTERPART_RISKS = {
    "acquire_rif_in_pza": "acquire_rif",
    "acquire_fq_in_pza": "acquire_fq",
    "acquire_fq_in_rif_pza": "acquire_fq_in_rif",
    "acquire_fq_in_rif_pza_second_line": "acquire_fq_in_rif_second_line",
}
COUNTERPART_CURES = {
    "cure_pza": "cure_susceptible",
    "cure_rif_pza": "cure_rif",
    "cure_rif_pza_second_line": "cure_rif_second_line",
    "cure_rif_fq_pza_second_line": "cure_rif_fq_second_line",
}
