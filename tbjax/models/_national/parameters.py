"""The parameters of `national`, their priors as central 95% ranges, and where those come from.

"Second-hand" marks a figure that was taken from a summary of its source and not checked against
the source itself. A stand-in has no source: none is a matter of TB's natural history.
"""

from tbjax.models._tables import Origin

# fmt: off
_WHO_MODEL = "the public code of WHO's dynamic TB model"
_PACE = "the priors in the public files of PACE-TB (Horton et al. 2025)"
_TESTS = Origin("program", "testperformance.csv of ERC-TBornotTB/ScreeningTradeOffs")
_OURS = Origin("stand-in", "a wide range for a feature of care or of the country, which the data narrow")
_ASSUMED = Origin("stand-in", "an assumption about care, which the data cannot check")
_FACTOR = Origin("derived", "1 by definition; a fitted trend or schedule moves it")
_BY_AGE = Origin("derived", "a wide range that includes no difference; WHO's incidence by age narrows it")
_COVERAGE = Origin("derived", "nothing added to today's programme; a scenario sets it")


def _paper(source: str) -> Origin:
    return Origin("paper", source)


def _program(source: str) -> Origin:
    return Origin("program", source)


def _derived(source: str) -> Origin:
    return Origin("derived", source)


TRANSMISSION = (
    _derived("set by the starting incidence").rate("transmission_rate", 10, "Infections that one adult with symptoms causes among adults in 1970", (3, 30)),
    _OURS.ratio("transmission_by_2000", 0.6, "Transmission in 2000, relative to 1970", (0.25, 1.3)),
    _FACTOR.ratio("transmission_factor", 1, "Transmission, relative to 1970"),
    _derived("Dodd et al. 2016: adults are infected 1.5 to 6 times as often as children, where the contact matrices alone give about 1.5").ratio("child_exposure_ratio", 0.5, "Infection of children, relative to what their contacts imply", (0.25, 1.0)),
    _BY_AGE.ratio("old_age_exposure_ratio", 1.4, "Infection from age 65, relative to what contacts imply", (0.65, 3)),
    _program(f"0.62 to 1 in {_PACE}").share("asymptomatic_infectiousness", 0.8, "Infectiousness without symptoms, relative", (0.55, 0.95)),
    _program(f"the lower end for children in {_PACE}").share("school_age_infectiousness", 0.25, "Infectiousness at ages 5 to 14, relative. Younger children do not transmit"),
    _program(f"0.4 to 0.9 in {_PACE}").share("resistant_fitness", 0.65, "Transmissibility of the resistant strain, relative", (0.35, 0.9)),
)

NATURAL_HISTORY = (
    _derived(f"8.7%, times 0.5 to 1.5, in {_WHO_MODEL}; 5% in Ragonnet et al. 2017, as AuTuMN's files give it").share("early_risk", 0.08, "Recent infections that lead to symptoms, at ages 15 to 34", (0.045, 0.14)),
    _FACTOR.ratio("progression_factor", 1, "Progression to disease, relative to 1995: living conditions, nutrition and other risks"),
    _derived(f"0.87 in {_WHO_MODEL}; 2.0 in Ragonnet et al. 2017, as AuTuMN's files give it").rate("stabilisation_rate", 1.0, "From recent to remote infection", (0.5, 2.0)),
    _derived(f"0.0006, times 0.5 to 1.5, in {_WHO_MODEL}; 0.0012 in Ragonnet et al. 2017. Both count those who have cleared their infection").rate("reactivation_rate", 0.0009, "Remote infections that lead to symptoms, at ages under 35", (0.0004, 0.002)),
    _paper("Emery et al. 2021: 24.4% (17.8 to 32.6) clear in ten years").rate("clearance_rate", 0.028, "Remote infections that clear by themselves", (0.02, 0.04)),
    _derived(f"79% (70 to 86) in Andrews et al. 2012; 50 to 90% in {_WHO_MODEL}").share("protection", 0.72, "Protection against reinfection, after infection or cure", (0.5, 0.86)),
    _derived("a risk of 19% in Martinez et al. 2020 and of 35% in Ragonnet et al. 2017, widened downwards for BCG").ratio("infant_risk_ratio", 2.7, "Early progression at ages 0 to 4, relative to 15 to 34", (1.2, 6)),
    _derived("a risk of 8.8% (3.7 to 19.7) in Martinez et al. 2020, second-hand, and of 18% in Ragonnet et al. 2017, widened downwards for BCG").ratio("school_age_risk_ratio", 0.7, "Early progression at ages 5 to 14, relative to 15 to 34", (0.2, 2.4)),
    _BY_AGE.ratio("middle_age_risk_ratio", 1.3, "Progression at ages 35 to 64, relative to 15 to 34", (0.65, 2.6)),
    _BY_AGE.ratio("old_age_risk_ratio", 2.2, "Progression from age 65, relative to 15 to 34", (0.8, 6)),
    _derived(f"Ku et al. 2021: 4 to 8 months without symptoms in Africa, and over a year in Asia; 0.56 to 0.94 in {_PACE}").rate("symptom_onset_rate", 1.2, "From asymptomatic to symptomatic disease", (0.5, 2.8)),
    _derived(f"the rates of progression, regression and return in {_PACE}").share("progressing_share", 0.52, "Asymptomatic disease that leads to symptoms, and does not regress", (0.35, 0.68)),
    _derived("Tiemersma et al. 2011: 70% if smear-positive and 20% if not; 43% (28 to 53) in WHO's methods, second-hand").share("untreated_fatality", 0.48, "Adults with symptoms who die if there is no care", (0.33, 0.64)),
    _derived("about 3 years in Tiemersma et al. 2011; 1.5 to 4 in TB MAC's benchmarks, second-hand").years("untreated_duration", 2.6, "From symptoms to death or self-cure, if there is no care", (1.6, 4.2)),
    _paper("Jenkins et al. 2017").share("infant_fatality", 0.436, "Children of 0 to 4 with symptoms who die if there is no care"),
    _paper("Jenkins et al. 2017").share("school_age_fatality", 0.149, "Children of 5 to 14 with symptoms who die if there is no care"),
    _derived("Vega et al. 2021: recurrence of 1.5 to 4.1 per 100 person-years by setting, of which 70% is relapse").share("relapse_risk", 0.037, "The cured who relapse, in two years on average", (0.02, 0.07)),
)

CARE = (
    _OURS.rate("detection_rate", 0.7, "Diagnosis and start of treatment, for an adult with symptoms in 2000", (0.1, 5)),
    _program(f"0.25 to 1 in {_PACE}").ratio("child_detection_ratio", 0.5, "Diagnosis of children, relative to adults", (0.25, 1)),
    _ASSUMED.ratio("retreatment_detection_ratio", 1.5, "Diagnosis after earlier treatment, relative"),
    _OURS.ratio("late_diagnosis_odds", 0.5, "Odds that an adult who is about to die of TB is diagnosed in time, in 2000", (0.05, 5)),
    _FACTOR.ratio("access", 1, "Factor on diagnosis during the COVID-19 pandemic"),
    _OURS.ratio("access_2020", 0.75, "Diagnosis in 2020, relative to its trend", (0.45, 1.25)),
    _OURS.ratio("access_2021", 0.8, "Diagnosis in 2021, relative to its trend", (0.45, 1.4)),
    _OURS.ratio("access_2022", 1.0, "Diagnosis in 2022, relative to its trend", (0.65, 1.5)),
    _OURS.ratio("access_2023", 1.0, "Diagnosis in 2023, the pandemic's last year, relative to its trend", (0.72, 1.4)),
    _OURS.ratio("reporting_ratio", 0.4, "Patients reported for each one treated, in 2000. Any over 1 are false diagnoses", (0.1, 1.6)),
    _OURS.share("false_diagnosis_share", 0.1, "Notified patients who do not have TB, at the least", (0.03, 0.28)),
    _OURS.share("confirmable_share", 0.76, "Untreated disease in adults that a survey's sputum tests confirm", (0.58, 0.88)),
    _OURS.share("tb_share_of_deaths", 0.5, "Deaths during treatment that are from TB", (0.15, 0.85)),
    _ASSUMED.share("ill_after_loss", 0.4, "Patients lost to follow-up who are still ill"),
    _derived("the standard regimen of six months").years("first_line_duration", 0.5, "Length of first-line treatment"),
    _ASSUMED.years("second_line_duration", 1.25, "Length of second-line treatment"),
    _ASSUMED.share("first_line_cure_of_resistant", 0.35, "Cure of resistant TB by first-line treatment, relative to second-line"),
    _ASSUMED.share("failing_infectiousness", 0.5, "Infectiousness of resistant TB on first-line treatment, relative"),
    _derived(f"0.3 to 1.2% in {_PACE}, widened for other countries' programmes").share("acquired_resistance", 0.005, "First-line courses that would have cured, but select resistance, from 1990", (0.0015, 0.018)),
    _OURS.share("treated_long_ago_share", 0.07, "Patients with a fresh episode who report an earlier treatment", (0.02, 0.22)),
)

HIV = (
    _OURS.rate("hiv_infection_rate", 0.003, "HIV infection at ages 15 to 34, at the epidemic's peak", (0.0001, 0.06)),
    _ASSUMED.ratio("hiv_middle_age_ratio", 0.4, "HIV infection at ages 35 to 64, relative"),
    _OURS.rate("art_start_rate", 0.3, "Start of ART, rising from 0 in 2003 to this in 2018", (0.1, 0.9)),
    _ASSUMED.rate("art_stop_rate", 0.04, "Interruption of ART"),
    _derived(f"0 to 0.3 in {_PACE}").rate("hiv_death_rate", 0.07, "Death from HIV other than by TB, without ART"),
    _ASSUMED.rate("art_death_rate", 0.01, "Death from HIV other than by TB, on ART"),
    _derived(f"10 in {_WHO_MODEL}; 2.5 to 8 in {_PACE}").ratio("hiv_early_ratio", 6, "Early progression with untreated HIV, relative", (2.5, 15)),
    _derived(f"10, and fitted between 1 and 100, in {_WHO_MODEL}").ratio("hiv_reactivation_ratio", 22, "Reactivation with untreated HIV, relative", (5, 100)),
    _derived(f"0.35 (0.28 to 0.44) in Suthar et al. 2012; 0.09 to 0.38 in {_PACE}").share("art_progression_ratio", 0.26, "Progression on ART, relative to untreated HIV", (0.12, 0.45)),
    _paper("Martinez et al. 2021, second-hand").share("hiv_infectiousness", 0.67, "Infectiousness with HIV, relative"),
    _derived("Ku et al. 2021: 1.3 months (0.3 to 3.0) without symptoms with HIV, against 3.5 to 4.9 in all adults of Blantyre").ratio("hiv_pace_ratio", 3.5, "Speed of the course of disease with untreated HIV, relative", (1.7, 7)),
    _derived("78% (65 to 94) against 43% in WHO's methods, second-hand").ratio("hiv_fatality_odds_ratio", 5.5, "Odds of death without care, with untreated HIV, relative", (2.4, 13)),
    _derived("49% against 43% in WHO's methods, second-hand").ratio("art_fatality_odds_ratio", 1.3, "Odds of death without care, on ART, relative"),
    _derived(f"2 to 4.6 in {_PACE}, widened for other countries").ratio("hiv_detection_ratio", 2.4, "Diagnosis with untreated HIV, relative", (1.1, 5)),
    _OURS.ratio("hiv_late_diagnosis_ratio", 0.7, "Odds of a late diagnosis in time, with HIV, relative", (0.15, 3)),
)

IMPORTED = (
    _OURS.rate("imported_infection_rate", 0.0007, "Infection acquired abroad at ages 15 to 34, rising from 0 in 1970 to this in 2000. It is half as much at 35 to 64", (0.0001, 0.005)),
    _OURS.share("imported_resistant_share", 0.025, "Infections acquired abroad that are resistant", (0.005, 0.12)),
)

YEARLY = (_FACTOR.ratio("yearly_onset", 1, "One year's factor on falling ill"),)

INTERVENTIONS = (
    _COVERAGE.share("screening_coverage", 0, "Adults screened in a year by X-ray, and then Xpert"),
    _COVERAGE.share("symptom_screening", 0, "Adults screened in a year for symptoms, and then by Xpert"),
    _COVERAGE.share("xpert_screening", 0, "Adults screened in a year by Xpert alone"),
    _COVERAGE.share("contacts_coverage", 0, "Notified patients whose households are examined and given preventive therapy"),
    _COVERAGE.share("hiv_prevention_coverage", 0, "People on ART who are protected by preventive therapy"),
    _COVERAGE.share("molecular_testing_coverage", 0, "People investigated for TB who get a rapid molecular test"),
    _COVERAGE.share("short_regimen_coverage", 0, "Second-line patients who get the six-month regimen, BPaLM"),
    _COVERAGE.share("nutrition_coverage", 0, "Notified patients whose households are given food"),
    _COVERAGE.share("disruption_coverage", 0, "Routine diagnosis and treatment that is lost"),
    _TESTS.share("xray_positive_asymptomatic", 0.67, "Abnormal X-rays in asymptomatic TB", (0.626, 0.712)),
    _TESTS.share("xray_positive_symptomatic", 0.85, "Abnormal X-rays in symptomatic TB", (0.77, 0.9)),
    _TESTS.share("xray_positive_without_tb", 0.097, "Abnormal X-rays without TB", (0.069, 0.134)),
    _TESTS.share("symptoms_reported", 0.95, "People with symptomatic TB who say so when screened"),
    _TESTS.share("symptoms_without_tb", 0.059, "People without TB who report its symptoms", (0.047, 0.074)),
    _TESTS.share("xpert_positive_asymptomatic", 0.78, "Positive Xpert tests in asymptomatic TB", (0.676, 0.856)),
    _TESTS.share("xpert_positive_symptomatic", 0.91, "Positive Xpert tests in symptomatic TB", (0.862, 0.947)),
    _TESTS.share("xpert_positive_without_tb", 0.0063, "Positive Xpert tests without TB, among all adults", (0.005, 0.008)),
    _derived("from the lowest figure for all adults to the highest for those referred, in testperformance.csv of ERC-TBornotTB/ScreeningTradeOffs").share("xpert_positive_referred", 0.019, "Positive Xpert tests without TB, after an abnormal X-ray or symptoms", (0.005, 0.07)),
    _paper("MacPherson et al. 2014: 13% (10 to 15) in Asia and 18% (13 to 22) in Africa").share("loss_before_treatment", 0.15, "People found by screening or contact tracing who never start treatment", (0.1, 0.22)),
    _paper("Fox et al. 2013").share("contacts_ill_share", 0.031, "Household contacts who have TB", (0.021, 0.045)),
    _derived("51.5% of contacts are infected (Fox et al. 2013) against 23% of everybody (Houben and Dodd 2016), which leaves at most 37%").share("contacts_recent_share", 0.28, "Household contacts who have a recent infection", (0.2, 0.37)),
    _derived("a risk ratio of 0.37 in Martinez et al. 2020, second-hand; the range is ours").share("therapy_efficacy", 0.63, "Susceptible infections that a completed preventive course clears", (0.5, 0.75)),
    _ASSUMED.share("therapy_completion", 0.89, "Preventive courses that are completed"),
    _paper("Ayele et al. 2015, second-hand: a risk ratio of 0.65 (0.51 to 0.84)").share("hiv_therapy_efficacy", 0.32, "Cut in progression on ART from preventive therapy", (0.16, 0.49)),
    _ASSUMED.years("hiv_therapy_duration", 3, "Protection from one preventive course, on ART"),
    _ASSUMED.share("smear_sensitivity", 0.62, "Pulmonary TB that microscopy shows", (0.5, 0.73)),
    _TESTS.share("rapid_test_sensitivity", 0.91, "Pulmonary TB that a rapid molecular test shows", (0.862, 0.947)),
    _ASSUMED.share("clinical_diagnosis_share", 0.4, "People with TB and a negative test who are treated all the same", (0.2, 0.65)),
    _ASSUMED.ratio("tested_per_patient", 10, "People investigated in routine care for each patient found", (5, 20)),
    _derived("7.5 in TB-PRACTECAL (success of 89% against 52%, second-hand), taken as the most that a programme gets").ratio("short_regimen_odds_ratio", 3.1, "Odds of success on the six-month regimen, relative", (1.3, 7.5)),
    _paper("RATIONS (Bhargava et al. 2023), second-hand: a rate ratio of 0.61 (0.43 to 0.85)").share("nutrition_efficacy", 0.33, "Cut in TB among contacts from food, where as many are underweight as in India", (0.15, 0.57)),
)

VACCINE = (
    _COVERAGE.share("vaccine_coverage", 0, "Adults vaccinated in a campaign, and then those who turn 15"),
    _derived("49.7% in Tait et al. 2019, from 13 cases against 26; a vaccine under 20% would not be used").share("vaccine_efficacy", 0.47, "Cut in progression from the vaccine, which is not yet licensed", (0.2, 0.75)),
    Origin("stand-in", "unknown: the trial of Tait et al. 2019 enrolled only adults who were infected (Hatherill et al. 2020)").share("vaccine_take_if_uninfected", 0.5, "Those without infection whom the vaccine protects as it does the infected", (0.05, 0.95)),
    _ASSUMED.years("vaccine_duration", 10, "Mean length of the vaccine's protection"),
)
# fmt: on
