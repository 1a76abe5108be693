"""Made-up figures under the real headers of WHO's releases."""

from pathlib import Path

_LINES = Path(__file__).with_name("who_headers.csv").read_text().splitlines()[1:]
HEADERS = {(int(year), kind): rest for year, kind, *rest in (line.split(",") for line in _LINES)}
_PLACES = {"NAM": ("Namibia", "NA", 516), "IND": ("India", "IN", 356)}


def table(kind, *rows, release=2026, iso3="NAM", others=""):
    """Each row is a dictionary of cells. The cells that it does not give are `others`."""
    name, iso2, number = _PLACES[iso3]
    place = {"country": name, "iso2": iso2, "iso3": iso3, "iso_numeric": number}
    header = HEADERS[release, kind]
    rows = [place | {"g_whoregion": "AFR"} | row for row in rows]
    assert all(set(row) <= set(header) for row in rows)
    lines = [header, *([str(row.get(column, others)) for column in header] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def burden(years, incidence=400, mortality=50, iso3="NAM"):
    """`None` withholds a series."""
    cells = {"e_pop_num": 2500000.5, "c_newinc_100k": 300}
    for column, value in ("e_inc_100k", incidence), ("e_mort_100k", mortality):
        if value:
            cells |= {column: value, f"{column}_lo": value / 2, f"{column}_hi": value * 2}
    return table("burden", *({"year": year} | cells for year in years), iso3=iso3)


def filled(kind, release=2026):
    """A row with a figure in every column."""
    texts = {
        "ages": {
            "measure": "inc",
            "unit": "num",
            "age_group": "0-4",
            "sex": "a",
            "risk_factor": "all",
        },
        "burden": {"e_pop_num": 2500000, "c_newinc_100k": 12.5},
        "notifications": {"c_newinc": 1250},
        "households": {"source_hh": "A census"},
        "contact_tracing": {"newinc_con_screen": 1250},
        "risk_groups": {"district_description": "County"},
        "registered_deaths": {"total_deaths_vr": 20125},
    }
    return table(kind, {"year": release - 1} | texts.get(kind, {}), release=release, others="12")


RELEASE_2026 = {kind: filled(kind) for year, kind in HEADERS if year == 2026}
PRISONS = "iso3,year,prison_population,per_100k,note\nNAM,2020,7400,296,x\n"
