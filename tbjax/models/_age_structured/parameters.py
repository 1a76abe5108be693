"""Parameters of `age_structured`. The priors widen the ranges of the authors' Latin hypercube."""

from tbjax.models._tables import Origin

_PROGRAM = Origin(
    "program", "the authors' program (gwenknight/Latent-MDR_git); any prior is a stand-in"
)
_OURS = Origin("stand-in", "a plausible value; the draft and its program give none")
rate, share = _PROGRAM.rate, _PROGRAM.share
_SECOND_LINE = {
    "failure": ("fail", 0.36, 0.004, 0.1195),
    "cure": ("are cured", 0.093, 0.0159, 0.803),
    "death": ("die", 0.0573, 0.0705, 0.0775),
}

# fmt: off
PARAMETERS = (
    rate("transmission_rate", 80, "Contacts, before infectiousness by age (β)", (10, 200)),
    share("resistant_fitness", 0.5, "Transmissibility of MDR-TB, relative (f)", (0.1, 0.9)),
    _OURS.share("resistant_progression_fitness", 1, "Progression and reactivation of MDR-TB, relative"),
    share("reinfection_susceptibility", 0.33, "Risk of reinfection, relative; 1 is no protection (x)", (0.1, 0.7)),
    share("rapid_progression", 0.14, "Infections that lead straight to disease (p)", (0.05, 0.4)),
    _OURS.ratio("child_progression_ratio", 1, "Odds of rapid progression under 15, relative", (0.1, 3)),
    rate("reactivation_rate", 0.0015, "From latent infection to disease (σ)", (0.0004, 0.003)),
    rate("detection_rate", 1, "Start of first-line treatment (ws)", (0.2, 4)),
    rate("resistant_detection_rate", 0.667, "Start of second-line treatment, from 2014 (wr)", (0.1, 1.5)),
    share("acquired_resistance", 0.065, "First-line failures that become MDR (ε)", (0.02, 0.2)),
    rate("tb_death_rate", 0.187, "Excess mortality of active disease (ma)", (0.06, 0.4)),
    _OURS.rate("self_cure_rate", 0, "Recovery without treatment; the draft has none"),
    _OURS.rate("preventive_therapy_rate", 0, "Cure of latent susceptible infection in the never treated"),
    share("child_infectiousness", 0.02, "Chance of infection for each contact with a case under 15 (c)"),
    share("adult_infectiousness", 0.15, "Chance of infection for each contact with a case from 15 (c)"),
    share("first_line_death", 0.0935, "First-line patients who die; for MDR-TB this is a stand-in", (0.02, 0.15)),
    share("first_line_failure", 0.0765 / (1 - 0.0935), "Surviving first-line patients who fail (0.0765 of all)"),
    *(
        share(f"second_line_{outcome}_{phase}", value, f"Patients who {verb} in half-year {phase} of second-line treatment")
        for outcome, (verb, *values) in _SECOND_LINE.items()
        for phase, value in enumerate(values, 1)
        if (outcome, phase) != ("cure", 3)  # Those who are left at the end are cured: 0.803.
    ),
)
# fmt: on
