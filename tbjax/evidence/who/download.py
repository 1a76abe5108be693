"""Downloading the current tables of WHO, the UN and the World Bank."""

import gzip
import http.client
import json
import urllib.error
import urllib.request
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from tbjax import _files
from tbjax._errors import InputError
from tbjax._progress import say
from tbjax.evidence.files import un_extract
from tbjax.evidence.files.reading import RELEASE_FOLDER, data_folder, read_content
from tbjax.evidence.files.recognising import File
from tbjax.evidence.kinds import table_kinds
from tbjax.evidence.sources.library import Library
from tbjax.tables.reading.decoding import MAX_BYTES

ADDRESS = "https://extranet.who.int/tme/generateCSV.asp"
REPOSITORY_ADDRESS = "https://api.github.com/repos/GTB-TME/gtbreport2026/contents/gtb_database"
UN_ADDRESS = "https://population.un.org/wpp/assets/Excel%20Files/1_Indicator%20(Standard)/CSV_FILES"
WORLD_BANK_ADDRESS = "https://api.worldbank.org/v2/en/indicator"
_TIMEOUT_SECONDS = 60  # Of silence. A large file may take longer in all.
_PACKED = (b"\x1f\x8b", b"PK")  # These formats show by themselves that they were cut short.
_SCHEMES = ("https://", "http://")
_DEEPEST = 2  # Folders within the repository's folder of tables.
_FAULTS = (OSError, ValueError, EOFError, zlib.error, http.client.HTTPException)

# Each publisher's name for a table, and the kind that it is.
_UN = {
    "WPP2024_Demographic_Indicators_Medium": "births",
    "WPP2024_PopulationByAge5GroupSex_Medium": "population",
    "WPP2024_Life_Table_Abridged_Medium_1950-2023": "life_table",
    "WPP2024_Life_Table_Abridged_Medium_2024-2100": "life_table",
}
_WORLD_BANK = {"SH.DYN.AIDS.ZS": "hiv_pct", "SH.HIV.ARTC.ZS": "art_pct"}
# The kinds of WHO's that a calibration needs, and how many years before its release each ends.
_NEEDED = {
    "burden": 1,
    "resistance": 1,
    "notifications": 1,
    "surveillance": 1,
    "ages": 1,
    "outcomes": 2,
}


class _Request(NamedTuple):
    """`kind` is empty for a file of the repository, which is known only by what is in it."""

    name: str
    kind: str
    url: str
    file: str


class _Reply(NamedTuple):
    file: str
    content: bytes
    library: Library


def download(
    folder: _files.PathLike | None = None,
    *,
    address: str = ADDRESS,
    un_address: str | None = None,
    world_bank_address: str | None = None,
    repository_address: str | None = None,
    progress: bool = False,
) -> list[Path]:
    """Fetch WHO's tables on TB, the UN's on population and the World Bank's on HIV.

    WHO's repository and its older service are both asked, and each release has its own folder.
    A table replaces the earlier copy only if it arrived whole. One that fails does not stop the
    others, and is reported afterwards. If any mirror is given, only mirrors are asked.

    Args:
        folder: Where to save them; by default, where later commands look for them.
        address: WHO's service, or a mirror of it.
        un_address: A mirror of the UN's folder of CSV files.
        world_bank_address: A mirror of the World Bank's service for indicators.
        repository_address: A mirror of GitHub's listing of the folder of tables in WHO's
            repository.
        progress: Whether to name each file and release on standard error as it is saved.

    Returns:
        The files that were saved.

    Examples:
        >>> import tbjax
        >>> tbjax.who.download("tb_data")  # doctest: +SKIP
    """
    mirrors = [un_address, world_bank_address, repository_address]
    service: str | None = address
    if address == ADDRESS and mirrors == [None] * len(mirrors):
        un_address, world_bank_address = UN_ADDRESS, WORLD_BANK_ADDRESS
        repository_address = REPOSITORY_ADDRESS
    elif address == ADDRESS:
        service = None
    _require_addresses(service, un_address, world_bank_address, repository_address)
    job = _Download(data_folder() if folder is None else Path(folder), progress)
    job.from_who(repository_address, service)
    if world_bank_address:
        start = world_bank_address.rstrip("/")
        job.from_other(
            _Request(name, kind, f"{start}/{name}?downloadformat=csv", f"World_Bank_{name}.zip")
            for name, kind in _WORLD_BANK.items()
        )
    if un_address:
        start = un_address.rstrip("/")
        job.from_other(
            _Request(name, kind, f"{start}/{name}.csv.gz", f"{name}_extract.csv.gz")
            for name, kind in _UN.items()
        )
    if job.failures:
        raise InputError(
            f"Could not download {'; '.join(job.failures)}. {len(job.saved)} tables were saved in "
            f"{job.folder}, and no earlier copy of the others was touched. Try again, or get the "
            "files from their publishers' pages and give them with --data."
        )
    return job.saved


def _require_addresses(*addresses: str | None) -> None:
    if not any(addresses):
        raise InputError("The address is empty. Give one that starts with https:// or http://.")
    for address in filter(None, addresses):
        if not address.startswith(_SCHEMES):
            raise InputError(f"The address {address!r} must start with https:// or http://.")


class _Download:
    """What has been saved so far, and what could not be."""

    def __init__(self, folder: Path, progress: bool) -> None:
        self.folder, self._progress = folder, progress
        self.saved: list[Path] = []
        self.failures: list[str] = []

    def from_other(self, requests: Iterable[_Request]) -> None:
        replies, failed = self._fetch_all(requests)
        self._save(replies, self.folder)
        self.failures += failed.values()

    def from_who(self, repository: str | None, service: str | None) -> None:
        """The service may be frozen at an old release, and the repository may lack a table."""
        publishers, failed = {}, dict[_Request, str]()
        if repository:
            try:
                publishers["repository"] = list(_files_in(repository))
            except _FAULTS as error:
                failed[_Request("", "", repository, "")] = f"WHO's repository ({_cause(error)})"
        if service:
            publishers["service"] = [
                _Request(
                    kind.service, name, f"{service}?ds={kind.service}", f"TB_{kind.service}.csv"
                )
                for name, kind in table_kinds().items()
                if kind.service
            ]
        releases: dict[str, str] = {}  # The newest that was got of each kind.
        for publisher, requests in publishers.items():
            replies, own_failures = self._fetch_all(requests)
            failed |= own_failures
            if not replies:
                continue
            library = sum((reply.library for reply in replies), Library())
            release = _release_of(library)
            self._save(replies, self.folder / f"{RELEASE_FOLDER}{release}")
            self._say(f"WHO's {publisher} gave {len(replies)} tables of its release of {release}.")
            for kind in (kind for kind in _NEEDED if library.of_kind(kind)):
                releases[kind] = max(release, releases.get(kind, ""))
        self._report(releases, failed)

    def _report(self, releases: dict[str, str], failed: dict[_Request, str]) -> None:
        lacking = [kind for kind in _NEEDED if kind not in releases]
        for request, failure in failed.items():
            # A file of the repository's that failed may have been any of the kinds that lack.
            if request.kind in lacking or (lacking and not request.kind):
                self.failures.append(failure)
            else:
                say(f"Could not download {failure}. Calibrations can do without it.")
        for release in sorted(set(releases.values()), reverse=True):
            kinds = [kind for kind, newest in releases.items() if newest == release]
            self._say(f"WHO's release of {release} is the newest got of: {', '.join(kinds)}.")
        if releases and lacking and not self.failures:
            say(f"WHO's repository has no table of: {', '.join(lacking)}.")

    def _fetch_all(self, requests: Iterable[_Request]) -> tuple[list[_Reply], dict[_Request, str]]:
        """The replies of one server that hold a table of use, and the requests that failed."""
        replies, failed, unreachable = [], {}, ""
        for request in requests:
            try:
                if unreachable:
                    raise ValueError(unreachable)
                self._say(f"Downloading {request.name}...")
                reply = _fetch(request)
            except _FAULTS as error:
                failed[request] = f"{request.name} ({_cause(error)})"
                if type(error) is urllib.error.URLError:  # No connection, as against a bad reply.
                    unreachable = _cause(error)
                continue
            if reply.library.sources:
                replies.append(reply)
            else:
                self._say(f"Not kept: {' '.join(reply.library.passed_over)}")
        return replies, failed

    def _save(self, replies: list[_Reply], folder: Path) -> None:
        for reply in replies:
            self.saved.append(folder / reply.file)
            _files.write(self.saved[-1], reply.content)
            self._say(f"Saved {self.saved[-1]}")

    def _say(self, sentence: str) -> None:
        if self._progress:
            say(sentence)


def _cause(error: Exception) -> str:
    is_cut = isinstance(error, http.client.IncompleteRead | EOFError)
    return "the reply was cut short" if is_cut else str(error)


def _release_of(library: Library) -> str:
    """The year of a release, by the year in which its tables end."""
    for kind, lag in _NEEDED.items():
        if sources := library.of_kind(kind):
            return str(max(source.last_years[kind] for source in sources) + lag)
    return "unknown_year"


def _files_in(listing: str, depth: int = 0) -> Iterator[_Request]:
    """The CSV files in one of GitHub's listings of a folder, and in the folders within it."""
    try:
        for entry in json.loads(_get(listing)):
            name = PurePosixPath(entry["name"].replace("\\", "/")).name
            if entry["type"] == "dir" and depth < _DEEPEST:
                yield from _files_in(entry["url"], depth + 1)
            elif entry["type"] == "file" and name.endswith(".csv"):
                yield _Request(name, "", str(entry["download_url"]), name)
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError):
        raise ValueError("the reply is not a listing of files") from None


def _get(url: str) -> bytes:
    if not url.startswith(_SCHEMES):
        raise ValueError(f"{url!r} is not an address on the web")
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as reply:
        content: bytes = reply.read(MAX_BYTES)
        promised = int(reply.headers.get("Content-Length", len(content)))
    if content.lstrip()[:1] == b"<":
        raise ValueError("the reply is a web page, not CSV")
    if len(content) != promised:
        raise ValueError("the reply was cut short")
    return content


def _fetch(request: _Request) -> _Reply:
    """What to save of a table, once it is known to be whole and to be that table."""
    content = _get(request.url)
    if not (content.startswith(_PACKED) or content.endswith(b"\n")):
        raise ValueError("the reply was cut short")
    if request.name in _UN:
        content = gzip.compress(un_extract.extract(content, request.kind).encode(), mtime=0)
    library = read_content(content, File("the reply", request.name, _files.digest(content)))
    if request.kind and not library.of_kind(request.kind):
        raise ValueError("the reply is not that table")
    return _Reply(request.file, content, library)
