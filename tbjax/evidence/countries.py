"""Countries by code, number or name."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping

import pycountry

from tbjax._errors import InputError, nearest

# WHO's spellings, former names and everyday ones that ISO 3166 lacks.
_OTHER_NAMES = {
    "ANT": ["Netherlands Antilles"],
    "BOL": ["Bolivia (Plurinational State of)"],
    "BRN": ["Brunei"],
    "CIV": ["Ivory Coast"],
    "COD": ["Democratic Republic of the Congo", "DR Congo", "DRC", "Zaire", "Congo, Dem. Rep."],
    "COG": ["Congo-Brazzaville", "Congo, Rep."],
    "CPV": ["Cape Verde"],
    "EGY": ["Egypt, Arab Rep."],
    "FSM": ["Micronesia", "Micronesia (country)", "Micronesia (Fed. States of)"],
    "GBR": ["UK", "Great Britain"],
    "HKG": ["China, Hong Kong SAR"],
    "KOR": ["Republic of Korea", "Korea, Rep."],
    "LAO": ["Lao PDR"],
    "MAC": ["China, Macao SAR", "Macau"],
    "MKD": ["Macedonia", "The former Yugoslav Republic of Macedonia"],
    "MMR": ["Burma"],
    "NLD": ["Netherlands (Kingdom of the)"],
    "NRU": ["Naoero"],
    "PRK": ["DPRK", "Dem. People's Republic of Korea"],
    "PSE": [
        "Palestine",
        "West Bank and Gaza Strip",
        "occupied Palestinian territory, including east Jerusalem",
        "occupied Palestinian terr., incl. east Jerusalem",
    ],
    "RUS": ["Russia"],
    "SCG": ["Serbia and Montenegro"],
    "SWZ": ["Swaziland"],
    "SXM": ["Sint Maarten"],
    "TLS": ["East Timor"],
    "TUR": ["Turkey"],
    "VGB": ["British Virgin Islands"],
    "VIR": ["US Virgin Islands", "United States Virgin Islands"],
    "WLF": ["Wallis and Futuna Islands"],
}
_FIRST_REGION = 900  # The UN's numeric codes from here on are of groups of countries.


def _key(name: str) -> str:
    """A name without case, accents, punctuation, spaces or "the"."""
    plain = unicodedata.normalize("NFKD", name.replace("&", " and ")).casefold()
    words = re.findall(r"[a-z0-9]+", "".join(c for c in plain if not unicodedata.combining(c)))
    key = "".join("saint" if word == "st" else word for word in words if word != "the")
    return key.zfill(3) if key.isdigit() else key


@functools.cache
def _names() -> dict[str, str]:
    names = {name: iso3 for iso3, others in _OTHER_NAMES.items() for name in others}
    for country in pycountry.countries:
        for field in ("name", "official_name", "common_name"):
            names[dict(country).get(field, country.name)] = country.alpha_3
    return names


@functools.cache
def _index() -> dict[str, str]:
    index = {_key(name): iso3 for name, iso3 in _names().items()}
    index |= {iso3.casefold(): iso3 for iso3 in _names().values()}
    for country in pycountry.countries:
        index |= {country.alpha_2.casefold(): country.alpha_3, country.numeric: country.alpha_3}
    return index


@functools.lru_cache(maxsize=4096)
def code_of(text: str) -> str | None:
    """The ISO3 code for an exact code, number or name; otherwise `None`."""
    return _index().get(_key(text))


def code_in_row(cells: Iterable[str]) -> str | None:
    """The ISO3 code for the first of a row's codes and names that is known.

    The UN's regions are none, though one of them has the name of a country, Micronesia.
    """
    for text in cells:
        if text.isascii() and text.isdigit() and len(text) < 10 and int(text) >= _FIRST_REGION:
            return None
        if code := code_of(text):
            return code
    return None


def is_subdivision(name: str, iso3: str) -> bool:
    """Whether a name is that of one of a country's states or provinces, and not its own."""
    country = pycountry.countries.get(alpha_3=iso3)
    if country is None or not _key(name) or code_of(name) == iso3:
        return False
    parts = pycountry.subdivisions.get(country_code=country.alpha_2) or ()
    return any(_key(name) == _key(part.name) for part in parts)


def name_of(iso3: str, in_file: str = "") -> str:
    """The name that a file gives a country, unless that is garbled; then the standard one."""
    if code_of(in_file) == iso3 and len(in_file) > 3:
        return in_file
    country = pycountry.countries.get(alpha_3=iso3)
    if country is not None:
        return str(dict(country).get("common_name", country.name))
    return in_file or _OTHER_NAMES.get(iso3, [iso3])[0]


def resolve(country: str | int, in_files: Mapping[str, str]) -> str:
    """The ISO3 code that the user means. `in_files` has the files' own names, by code."""
    text = str(country)
    key = _key(text)
    own = {_key(word): iso3 for iso3, name in in_files.items() for word in (name, iso3)}
    found = code_of(text) or (own.get(key) if key else None)
    if found:
        return found
    known = _names() | {name: iso3 for iso3, name in in_files.items()}
    partly = sorted({iso3 for name, iso3 in known.items() if len(key) > 3 and key in _key(name)})
    if len(partly) > 1:
        listed = ", ".join(f"{iso3} ({name_of(iso3)})" for iso3 in partly[:10])
        raise InputError(f"The country {text!r} is ambiguous. Choose from {listed}.")
    options = [*known, *known.values()] if not partly else [name_of(partly[0])]
    raise InputError(f"Unknown country {text!r}. {nearest(text, options)}")
