"""Downloading the current tables of WHO, the UN and the World Bank."""

import gzip
import http.client
import urllib.error
import urllib.request
import zlib
from pathlib import Path
from typing import NamedTuple

from tbjax import _files
from tbjax._errors import InputError
from tbjax._progress import say
from tbjax.evidence.sources import un_extract
from tbjax.evidence.sources.library import data_folder, read_content
from tbjax.tables.reading.decoding import MAX_BYTES

ADDRESS = "https://extranet.who.int/tme/generateCSV.asp"
UN_ADDRESS = "https://population.un.org/wpp/assets/Excel%20Files/1_Indicator%20(Standard)/CSV_FILES"
WORLD_BANK_ADDRESS = "https://api.worldbank.org/v2/en/indicator"
_TIMEOUT_SECONDS = 60  # Of silence. A large file may take longer in all.
_PACKED = (b"\x1f\x8b", b"PK")  # These formats show by themselves that they were cut short.

# Each publisher's name for a table, and the kind that it is.
_WHO = {
    "estimates": "burden",
    "mdr_rr_estimates": "resistance",
    "notifications": "notifications",
    "outcomes": "outcomes",
    "dr_surveillance": "surveillance",
    "estimates_age_sex": "ages",
    "ltbi_estimates": "households",
    "expenditure_utilisation": "finance",
}
_UN = {
    "WPP2024_Demographic_Indicators_Medium": "births",
    "WPP2024_PopulationByAge5GroupSex_Medium": "population",
    "WPP2024_Life_Table_Abridged_Medium_1950-2023": "life_table",
    "WPP2024_Life_Table_Abridged_Medium_2024-2100": "life_table",
}
_WORLD_BANK = {"SH.DYN.AIDS.ZS": "hiv_pct", "SH.HIV.ARTC.ZS": "art_pct"}
# No calibration needs these, and a mirror of WHO's may not have them.
_DISPENSABLE = ("households", "finance")


class _Table(NamedTuple):
    name: str
    kind: str
    server: str
    url: str
    file: str


def download(
    folder: _files.PathLike | None = None,
    *,
    address: str = ADDRESS,
    un_address: str | None = None,
    world_bank_address: str | None = None,
    progress: bool = False,
) -> list[Path]:
    """Fetch WHO's tables on TB, the UN's on population and the World Bank's on HIV.

    A table replaces the earlier copy only if it arrived whole. One that fails does not stop the
    others, and is reported afterwards. If any mirror is given, only mirrors are asked.

    Args:
        folder: Where to save them; by default, where later commands look for them.
        address: WHO's service, or a mirror of it.
        un_address: A mirror of the UN's folder of CSV files.
        world_bank_address: A mirror of the World Bank's service for indicators.
        progress: Whether to name each file on standard error as it is saved.

    Returns:
        The files that were saved.

    Examples:
        >>> import tbjax
        >>> tbjax.who.download("tb_data")  # doctest: +SKIP
    """
    folder = data_folder() if folder is None else Path(folder)
    saved, failures, unreachable = [], [], dict[str, str]()
    for table in _tables(address, un_address, world_bank_address):
        try:
            if table.server in unreachable:
                raise ValueError(unreachable[table.server])
            if progress:
                say(f"Downloading {table.name}...")
            content = _fetch(table)
        except (OSError, ValueError, EOFError, zlib.error, http.client.HTTPException) as error:
            cut = isinstance(error, http.client.IncompleteRead | EOFError)
            cause = "the reply was cut short" if cut else str(error)
            if type(error) is urllib.error.URLError:  # No connection, as against a bad reply.
                unreachable[table.server] = cause
            if table.kind in _DISPENSABLE:
                say(f"Could not download {table.name} ({cause}). Calibrations do without it.")
            else:
                failures.append(f"{table.name} ({cause})")
            continue
        saved.append(folder / table.file)
        _files.write(saved[-1], content)
        if progress:
            say(f"Saved {saved[-1]}")
    if failures:
        raise InputError(
            f"Could not download {'; '.join(failures)}. {len(saved)} tables were saved in "
            f"{folder}, and no earlier copy of the others was touched. Try again, or get the "
            "files from their publishers' pages and give them with --data."
        )
    return saved


def _tables(who: str | None, un: str | None, world_bank: str | None) -> list[_Table]:
    if who == ADDRESS and un is None and world_bank is None:
        un, world_bank = UN_ADDRESS, WORLD_BANK_ADDRESS
    elif who == ADDRESS:
        who = None
    for address in filter(None, (who, un, world_bank)):
        if not address.startswith(("https://", "http://")):
            raise InputError(f"The address {address!r} must start with https:// or http://.")
    tables = []
    if who:
        for name, kind in _WHO.items():
            tables.append(_Table(name, kind, who, f"{who}?ds={name}", f"TB_{name}.csv"))
    if world_bank:
        for name, kind in _WORLD_BANK.items():
            url = f"{world_bank.rstrip('/')}/{name}?downloadformat=csv"
            tables.append(_Table(name, kind, world_bank, url, f"World_Bank_{name}.zip"))
    if un:
        for name, kind in _UN.items():
            url = f"{un.rstrip('/')}/{name}.csv.gz"
            tables.append(_Table(name, kind, un, url, f"{name}_extract.csv.gz"))
    if not tables:
        raise InputError("The address is empty. Give one that starts with https:// or http://.")
    return tables


def _fetch(table: _Table) -> bytes:
    """What to save of a table, once it is known to be whole and to be that table."""
    with urllib.request.urlopen(table.url, timeout=_TIMEOUT_SECONDS) as reply:
        content: bytes = reply.read(MAX_BYTES)
        promised = int(reply.headers.get("Content-Length", len(content)))
    if content.lstrip()[:1] == b"<":
        raise ValueError("the reply is a web page, not CSV")
    if len(content) != promised or not (content.startswith(_PACKED) or content.endswith(b"\n")):
        raise ValueError("the reply was cut short")
    if table.name in _UN:
        content = gzip.compress(un_extract.extract(content, table.kind).encode(), mtime=0)
    if not read_content(content, "the reply", "the reply").of_kind(table.kind):
        raise ValueError("the reply is not that table")
    return content
