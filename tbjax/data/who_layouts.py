"""The other shapes in which WHO's figures circulate, turned into that of its own downloads."""

from tbjax.data.tables import Table


def is_known(key: str) -> bool:
    return key in ("country", "iso2", "iso3", "iso_numeric", "year") or key.startswith("e_")


def standardise(table: Table) -> Table:
    return table
