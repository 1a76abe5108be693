"""A country's targets and other evidence, from whichever files are at hand."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tbjax._errors import InputError
from tbjax._files import PathLike
from tbjax.evidence import countries
from tbjax.evidence import country as evidence
from tbjax.evidence.country import quoted
from tbjax.evidence.country.gathering import gather
from tbjax.evidence.sources.kinds import KINDS, UN_KINDS
from tbjax.evidence.sources.library import MOST_REASONS, Library, Paths, data_folder, listed
from tbjax.evidence.sources.reader import YEARS, CountryReader, Estimate, TargetRow
from tbjax.evidence.who import embedded, estimates, outcomes, programme
from tbjax.tables.targets import COLUMNS, PROGRAMME_COLUMNS, Targets

_STALE_YEARS = 3  # Outcomes are reported a year or two after the estimates.


def targets(
    country: str | int,
    who: PathLike | Sequence[PathLike] | None = None,
    *,
    data: PathLike | Sequence[PathLike] | None = None,
) -> Targets:
    """Read what is known of a country: WHO's estimates, its surveys, its people and programme.

    Each table is known by its columns. What the given files lack comes from those of
    `tbjax data download`, or failing that from a few embedded figures.

    Args:
        country: A code or a name.
        who: A file of WHO's, a folder of them or a list. It must hold the burden estimates.
        data: Any input file, a folder that is searched with its subfolders, or a list.

    Returns:
        The targets. Rates are per 100,000 people a year, and outputs with `pct` in their name
        are percentages. `account` says what each file gave, and why any gave nothing.

    Examples:
        >>> import tbjax
        >>> targets = tbjax.who.targets("Viet Nam")
        >>> targets.evidence["surveys"]["prevalence"].tolist()
        [307.0, 322.0]
    """
    return targets_from(open_library(who, data), country)


def open_library(who: Paths = None, data: Paths = None) -> Library:
    """The given files; for kinds of table that they lack, the downloads; and if there are still
    no burden estimates, the embedded ones."""
    library = Library.read(who, subfolders=False) + Library.read(data)
    if who and not library.of_kind("burden"):
        places = ", ".join(map(str, listed(who)))
        advice = (
            f"WHO's burden estimates (with the column e_inc_100k) are not in {places}. Add them "
            "with --who, or run `tbjax data download`."
        )
        raise InputError(" ".join([advice, *library.passed_over[:MOST_REASONS]]))
    lacking = [kind for kind in KINDS if not library.of_kind(kind)]
    if "burden" not in lacking:
        # WHO's other tables belong with the report that was given.
        lacking = [kind for kind in lacking if kind in (*UN_KINDS, "hiv_pct", "art_pct")]
    if lacking and data_folder().is_dir():
        downloads = Library.read(data_folder(), kinds=lacking)
        library += Library(downloads.sources) if who or data else downloads
    if not library.of_kind("burden"):
        library += embedded.library(with_resistance=not library.of_kind("resistance"))
    return library


def targets_from(library: Library, country: str | int) -> Targets:
    """One country's targets, from tables that have been read."""
    names = library.names
    iso3 = countries.resolve(country, names)
    name = names.get(iso3) or countries.name_of(iso3)
    if iso3 not in names and library.embedded:
        raise InputError(
            f"The embedded figures cover only {', '.join(names)}. For {name}, run "
            "`tbjax data download`, or give WHO's files with --data."
        )
    reader = CountryReader(library, iso3, name)
    incidence = _incidence(reader)
    people, patients = estimates.total_population(reader), programme.patients(reader)
    notified_rate = estimates.notification_rate(reader, patients.cases, people)
    usual = {
        "incidence": incidence,
        "mortality": estimates.mortality(reader),
        "notifications": Estimate.without_bounds(notified_rate),
        "rr_pct_new": reader.estimate("resistance", "e_rr_pct_new", "rr_pct_new"),
        "rr_pct_retreated": reader.estimate("resistance", "e_rr_pct_ret", "rr_pct_retreated"),
    }
    optional = _optional_estimates(reader, incidence, people)
    cohorts, coverage = outcomes.outcomes(reader), programme.coverage(reader, patients)
    counts = [] if cohorts is None else outcomes.parameter_counts(cohorts, reader.notes)
    counts += [row for row in coverage if row.name in programme.PARAMETERS]
    care = {
        "outcomes": cohorts,
        "coverage": pd.DataFrame(coverage, columns=evidence.COLUMNS["coverage"])
        if coverage
        else None,
        "notified": programme.notified_table(reader, patients, notified_rate),
        "households": programme.households(reader),
        "finance": programme.finance(reader),
    }
    gathered = gather(reader, care, people)
    known = ~np.isnan(people)
    return Targets(
        pd.DataFrame(_rows(usual), columns=COLUMNS),
        name,
        iso3=iso3,
        population=dict(zip(YEARS[known].tolist(), people[known].tolist(), strict=True)),
        programme=pd.DataFrame(counts, columns=PROGRAMME_COLUMNS),
        optional=pd.DataFrame(optional + gathered.optional, columns=COLUMNS),
        notes=(
            *_source_notes(reader),
            *reader.notes,
            *_gap_notes(usual),
            *_if_stale(cohorts, incidence),
        ),
        inputs=reader.digests,
        embedded=library.embedded,
        evidence=gathered.evidence,
        account=reader.account(),
    )


def _incidence(reader: CountryReader) -> Estimate:
    incidence = reader.estimate("burden", "e_inc_100k", "incidence")
    if incidence.is_empty:
        source = reader.best("burden") or reader.library.ranked("burden")[0]
        raise InputError(
            f"{source.table.name} has no estimates of incidence (e_inc_100k) for {reader.name} "
            f"({reader.iso3}). Give figures of your own with --targets, and no COUNTRY."
        )
    return incidence


def _optional_estimates(
    reader: CountryReader, incidence: Estimate, people: np.ndarray
) -> list[TargetRow]:
    """Targets by HIV status and by age, for the models that have those outputs."""
    with_hiv = reader.estimate("burden", "e_inc_tbhiv_100k", "incidence_hiv")
    by_age = estimates.cases_by_age(reader)
    found = {
        "incidence_hiv": with_hiv,
        "mortality_hiv": reader.estimate("mortality", "e_mort_tbhiv_100k", "mortality_hiv"),
        **estimates.rates_by_age(reader, by_age, people),
        **estimates.shares_by_age(by_age),
        "tbhiv_pct": estimates.share_with_hiv(reader, incidence, with_hiv),
    }
    if reader.library.embedded and not by_age:
        reader.quote(quoted.WHO, "the shares of incidence by age")
        return _rows(found) + quoted.shares_by_age(reader.iso3)
    return _rows(found)


def _rows(found: dict[str, Estimate]) -> list[TargetRow]:
    return [row for output, estimate in found.items() for row in estimate.rows(output)]


def _source_notes(reader: CountryReader) -> list[str]:
    """Which report each kind of estimate is from. The account has the other files."""
    notes = [embedded.NOTICE] if reader.library.embedded else []
    for kind in ("burden", "mortality", "resistance"):
        source = reader.best(kind)
        if source is None or not source.file:
            continue
        if kind == "mortality" and source is reader.best("burden"):
            continue
        note = f"{KINDS[kind].label}: {source.label}, to {source.years.max()}"
        ranked = reader.library.ranked(kind)
        if len(ranked) > 1:
            newest = source.years.max() == max(other.years.max() for other in ranked)
            which = "the newest" if newest or source is not ranked[0] else "the fullest"
            lists = "" if source is ranked[0] else f" that lists {reader.iso3}"
            note += f" (of {len(ranked)} reports, {which}{lists})"
        notes += [note + ".", *source.table.notes]
    return notes


def _if_stale(cohorts: pd.DataFrame | None, incidence: Estimate) -> list[str]:
    last = YEARS[~np.isnan(incidence.value)].max()
    if cohorts is None or cohorts["year"].max() >= last - _STALE_YEARS:
        return []
    return [
        f"The last treatment outcomes are of {cohorts['year'].max()}, and stand for later years."
    ]


def _gap_notes(usual: dict[str, Estimate]) -> list[str]:
    notes = []
    if lacking := [output for output, estimate in usual.items() if estimate.is_empty]:
        notes.append(f"The files have no figures for {', '.join(lacking)}.")
    bare = [
        output
        for output, (value, low, _) in usual.items()
        if output != "notifications" and (np.isnan(low) & ~np.isnan(value)).any()
    ]
    if bare:
        notes.append(
            f"Some figures of {', '.join(bare)} have no bounds. A fit assumes a spread of 10% for "
            "them."
        )
    return notes
