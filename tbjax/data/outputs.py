"""The names, labels and units of outputs."""

COMMON = {
    "incidence": "Incidence",
    "mortality": "Mortality",
    "prevalence": "Prevalence",
    "notifications": "Notifications",
    "rr_incidence": "Rifampicin-resistant incidence",
    "rr_pct_new": "Rifampicin resistance, new cases",
    "rr_pct_retreated": "Rifampicin resistance, retreated cases",
}
AGE_BANDS = ("0-4", "5-14", "15-24", "25-34", "35-44", "45-54", "55-64", "65plus")  # WHO's
_OTHERS = {"incidence_hiv": "Incidence with HIV", "mortality_hiv": "Mortality with HIV"}


def is_share(output: str) -> bool:
    """Outputs with `pct` in their name are per cent."""
    return "pct" in output.split("_")


def label(output: str) -> str:
    return (COMMON | _OTHERS).get(output, output)


def unit(output: str) -> str:
    words = set(output.split("_"))
    if is_share(output):
        return "%"
    if words & {"incidence", "mortality", "notifications"}:
        return "per 100,000 a year"
    return "per 100,000" if "prevalence" in words else ""
