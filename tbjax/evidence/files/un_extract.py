"""The part of the UN's CSV files that tbjax uses, with a row for each country and year.

The files have millions of rows, for each sex and age and for hundreds of groups of countries.
Reading them is slow, so a download keeps only this extract.
"""

import csv
import gzip
import io

from tbjax.tables.reading.headers import column_key

_CRUDE = ("cbr", "cnmr", "births")
# For a file with a row for each age: the column of figures, and that which names the group.
_BY_AGE = {"population": ("poptotal", "agegrp", ""), "life_table": ("mx", "agegrpstart", "mx_")}


def extract(content: bytes, kind: str) -> str:
    """The extract of a file of `births`, `population` or `life_table`, as CSV."""
    packed = content.startswith(b"\x1f\x8b")
    stream = gzip.GzipFile(fileobj=io.BytesIO(content)) if packed else io.BytesIO(content)
    rows = csv.reader(io.TextIOWrapper(stream, "utf-8-sig", errors="replace", newline=""))
    found: dict[tuple[str, str], dict[str, str]] = {}
    try:
        at = {column_key(name): index for index, name in enumerate(next(rows, []))}
        country, year, sex = at["iso3_code"], at["time"], at.get("sex")
        for row in filter(None, rows):
            if not row[country] or (sex is not None and row[sex] != "Total"):
                continue
            figures = found.setdefault((row[country], row[year]), {})
            if kind in _BY_AGE:
                figure, group, prefix = _BY_AGE[kind]
                figures[prefix + row[at[group]]] = row[at[figure]]
            else:
                figures.update((name, row[at[name]]) for name in _CRUDE)
    except (KeyError, IndexError, csv.Error):
        raise ValueError("the reply is not that table") from None
    columns = list(dict.fromkeys(name for figures in found.values() for name in figures))
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["iso3", "year", *columns])
    for place, figures in found.items():
        writer.writerow([*place, *(figures.get(name, "") for name in columns)])
    return text.getvalue()
