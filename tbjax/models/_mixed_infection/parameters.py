"""Parameters of `mixed_infection`. The paper's table was not available: all are stand-ins."""

from tbjax.models._tables import Origin

_OURS = Origin("stand-in", "a plausible value, not that of Cohen et al. 2008")
rate, share = _OURS.rate, _OURS.share

# fmt: off
PARAMETERS = (
    rate("transmission_rate", 10, "Infections caused by one untreated case", (4, 30)),
    share("resistant_fitness", 0.55, "Transmissibility of the resistant strain, relative", (0.3, 0.9)),
    rate("primary_progression_rate", 0.03, "Progression within five years of a first infection (p1)", (0.015, 0.05)),
    share("reinfection_progression_ratio", 0.35, "Progression within five years of a reinfection, relative (p3/p1)", (0.1, 0.6)),
    rate("reactivation_rate", 0.0005, "Progression later (p2)", (0.0001, 0.002)),
    rate("self_cure_rate", 0.2, "Recovery without treatment", (0.1, 0.3)),
    rate("tb_death_rate", 0.3, "Excess mortality without effective treatment", (0.2, 0.4)),
    rate("treated_death_rate", 0.08, "Excess mortality on effective treatment"),
    rate("death_rate", 0.02, "Mortality from other causes"),
    rate("detection_rate", 0.8, "Start of treatment, ten years after it first comes", (0.2, 4)),
    _OURS.other("treatment_start_year", 1960, "When treatment first comes", unit="year", bounds=(1950, 2500)),
    rate("treated_recovery_rate", 1.8, "Recovery on treatment"),
    rate("resistant_treated_recovery_rate", 0.45, "Recovery on treatment, resistant strain"),
    share("treated_infectiousness", 0.1, "Infectiousness on treatment, relative"),
    share("resistant_treated_infectiousness", 0.6, "Infectiousness on treatment, resistant strain, relative"),
    rate("acquired_resistance_rate", 0.03, "Gain of resistance on treatment", (0.005, 0.1)),
)
# fmt: on
