"""A few of WHO's figures, so that tbjax can be tried without a network.

Quoted from the World Health Organization's Global Tuberculosis Report 2025 (its CSV files of
TB burden estimates and MDR/RR-TB burden estimates). WHO's terms apply to them, not tbjax's.
"""

from tbjax.evidence.sources.kinds import KINDS
from tbjax.evidence.sources.library import Library
from tbjax.evidence.sources.source import Source
from tbjax.tables.reading.decoding import Cell
from tbjax.tables.reading.tables import Table

SOURCE = "WHO, Global Tuberculosis Report 2025"
NOTICE = (
    f"This uses the embedded figures: six years for four countries, quoted from {SOURCE}. "
    "For all countries and years, run `tbjax data download`, or give WHO's files with --data."
)

# Population; incidence, mortality and TB/HIV incidence and mortality (each with its bounds) and
# notifications, per 100,000.
_BURDEN = """
IND 2000 1057922722 322 110 644 99 67 136 44 8 110 19 11 29 105
IND 2005 1154676330 311 111 610 65 46 87 24 4.2 59 13 2.4 33 100
IND 2010 1243481553 276 114 508 47 34 62 18 3.6 43 9 1.9 22 108
IND 2015 1328024502 237 181 300 32 25 40 9.4 6.6 13 3.9 2.6 5.4 126
IND 2019 1389030316 202 179 226 25 19 31 5.3 4.1 6.5 1.3 0.93 1.8 156
IND 2024 1450935788 187 160 218 21 16 26 2.6 2 3.2 0.37 0.22 0.55 172
PHL 2000 79625394 590 307 964 44 40 49 4.6 2 8.4 0.05 0.03 0.07 151
PHL 2005 88015968 539 299 849 38 35 42 4.2 1.9 7.4 0.12 0.07 0.18 156
PHL 2010 96337130 531 298 830 33 30 36 4.1 1.9 7.2 0.28 0.16 0.44 173
PHL 2015 105312995 550 309 860 28 26 30 4.2 1.9 7.4 0.45 0.26 0.7 263
PHL 2019 110804683 554 311 866 28 25 32 4.2 2 7.4 0.68 0.39 1 369
PHL 2024 115843666 625 344 1020 32 28 37 4.7 2.1 8.4 1.2 0.59 2.1 470
ZAF 2000 47159718 762 416 1210 317 199 461 573 294 943 258 144 405 321
ZAF 2005 49490035 1210 420 2410 440 266 656 865 279 1770 368 199 589 546
ZAF 2010 52344050 1230 622 2050 221 146 312 832 378 1460 170 97 263 678
ZAF 2015 56723532 988 534 1580 116 50 210 560 288 921 80 21 179 506
ZAF 2019 59587889 615 427 835 99 59 150 357 232 509 62 25 115 352
ZAF 2024 64007188 389 242 571 85 46 137 209 123 319 46 12 102 287
VNM 2000 77154014 296 90 624 47 28 69 19 3.2 50 3.2 1.8 4.9 116
VNM 2005 81088311 266 113 484 36 22 52 15 3.5 36 7.3 1.8 17 117
VNM 2010 87455157 231 119 380 28 18 40 16 4.5 35 4.2 2.4 6.5 111
VNM 2015 92823261 199 117 303 18 13 25 8.5 4.8 13 3.5 2 5.4 109
VNM 2019 97173783 176 112 255 12 8.1 16 5.8 3.5 8.6 2.1 1.3 3.2 105
VNM 2024 100987689 182 112 264 12 7.9 17 5.1 3 7.7 1.9 1.2 2.9 105
"""
# Per cent of new and of previously treated cases with rifampicin resistance, with bounds.
_RESISTANCE = """
IND 2015 2.8 2.3 3.3 12 10 13
IND 2019 3.1 2.8 3.4 12 11 13
IND 2024 3.6 3.6 3.7 13 12 13
PHL 2015 2.9 2.5 3.3 24 22 27
PHL 2019 2.6 2.2 3 22 20 24
PHL 2024 2.3 1.8 2.7 19 17 22
ZAF 2015 2.2 2.1 2.4 10 9.7 11
ZAF 2019 2.8 2.7 2.9 13 12 13
ZAF 2024 3.6 3.5 3.7 17 16 17
VNM 2015 3.9 3.7 4.1 18 17 19
VNM 2019 4 3.9 4.1 17 16 17
VNM 2024 4.2 4.1 4.3 15 15 16
"""


def _report(text: str, columns: list[str], kinds: list[str]) -> Source:
    rows = [line.split() for line in text.strip().splitlines()]
    cells: list[list[Cell]] = [[row[0], *map(float, row[1:])] for row in rows]
    lines = list(range(len(rows)))
    table = Table(SOURCE, ["iso3", "year", *columns], cells, lines)
    return Source(table, kinds, f"The embedded extract of {KINDS[kinds[0]].label}", file="")


def _with_bounds(*names: str) -> list[str]:
    return [name + end for name in names for end in ("", "_lo", "_hi")]


def library(with_resistance: bool = True) -> Library:
    rates = _with_bounds("e_inc_100k", "e_mort_100k", "e_inc_tbhiv_100k", "e_mort_tbhiv_100k")
    burden = _report(_BURDEN, ["e_pop_num", *rates, "c_newinc_100k"], ["burden", "mortality"])
    resistance = _report(_RESISTANCE, _with_bounds("e_rr_pct_new", "e_rr_pct_ret"), ["resistance"])
    return Library((burden, resistance) if with_resistance else (burden,), embedded=True)
