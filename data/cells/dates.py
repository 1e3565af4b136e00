"""One cell as a point in time."""

import datetime
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
from dateutil import parser

from recoverycycle.data.cells.months import WORD, month_names, plain

ORDERS = ("dmy", "mdy", "ymd")
FIRST_YEAR = 1800
LAST_YEAR = 2200
_TIME = r"(?:[T :,]+\d{1,2}[:.]\d{2}.*)?"
_NUMERIC = re.compile(rf"(\d{{1,4}})([-/. ]) ?(\d{{1,2}})\2 ?(\d{{1,4}})\.?{_TIME}", re.ASCII)
_NTH_QUARTER = r"\.?(?:er|e|o)? ?(?:T|(?:trim|quart|k[wv]art)[a-z]*)[-/. ]*(?:de )?"
_PATTERNS = [
    (re.compile(pattern, re.IGNORECASE | re.ASCII), precision)
    for pattern, precision in (
        (r"(?:FY|CY)? ?(?P<y>\d{4})", "year"),
        (r"(?:FY|CY) ?(?P<y>\d{2})", "year"),
        (r"(?P<y>\d{4}|\d{2})[-/.: ]*Q(?:tr)? ?(?P<n>[1-4])", "quarter"),
        (r"Q(?:tr)? ?(?P<n>[1-4])[-/.,' ]*(?P<y>\d{4}|\d{2})", "quarter"),
        (r"(?P<n>[1-4]) ?Q[-/' ]*(?P<y>\d{4}|\d{2})", "quarter"),
        (r"(?P<y>\d{4})[-/. ]*[TK](?P<n>[1-4])", "quarter"),  # trimestre, kwartaal
        (r"[TK](?P<n>[1-4])[-/. ]+(?P<y>\d{4})", "quarter"),
        (
            rf"(?P<n>[1-4]){_NTH_QUARTER}(?P<y>\d{{4}})",
            "quarter",
        ),
        (r"(?P<y>\d{4})(?:[-/ ]|[- ]?M)(?P<n>\d{1,2})", "month"),
        (r"(?P<y>\d{4})\.?(?P<n>\d{2})", "month"),
        (r"(?P<n>\d{1,2})[-/.](?P<y>\d{4})", "month"),
    )
]
_ENGLISH = re.compile(
    "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|utc|gmt|[0-9]:",
    re.I,
)
_EAST_ASIAN = re.compile(
    r"(?P<era>昭和|平成|令和|民國|民国|[SHR])? ?(?P<y>\d{1,4}|元) ?[年년]度? ?"
    r"(?:第?(?P<q>[1-4一二三四]) ?(?:季度?|四半期|분기)"
    r"|(?P<m>\d{1,2}) ?[月월]份? ?(?:(?P<d>\d{1,2}) ?[日일号].*)?)?"
)
# The year before each era's first.
_ERAS = {"昭和": 1925, "S": 1925, "平成": 1988, "H": 1988, "令和": 2018, "R": 2018}
_ERAS |= {"民國": 1911, "民国": 1911}


class Moment(NamedTuple):
    """A date, or the start of a period."""

    year: int
    month: int
    precision: str  # year, quarter, month or day
    day: int = 1


def _full_year(text: str) -> int:
    """Loans have defaulted already, so a two-digit year is never far in the future."""
    if len(text) > 2:
        return int(text)
    latest = datetime.date.today().year + 1
    return latest - (latest - int(text)) % 100


def _moment(year: int, month: int, day: int, precision: str) -> Moment | None:
    try:
        datetime.date(year, month, day)
    except ValueError:
        return None
    return Moment(year, month, precision, day) if FIRST_YEAR <= year <= LAST_YEAR else None


def readings(cell: Any, months: Mapping[str, int] | None = None) -> dict[str, Moment]:
    """What the cell means under each order of day, month and year that makes it a real date.

    `months` holds the column's foreign month names. By default the cell is judged alone.
    """
    if isinstance(cell, pd.Period):
        cell = str(cell) if cell.freqstr[0] in "YAQM" else cell.start_time
    if isinstance(cell, datetime.date):
        moment = _moment(cell.year, cell.month, cell.day, "day")
    else:
        text = unicodedata.normalize("NFKC", str(cell)[:80])
        if match := _NUMERIC.fullmatch(text):
            return _in_figures(match[1], match[3], match[4])
        moment = _labelled(text) or _east_asian(text) or _english(text) or _foreign(text, months)
    return dict.fromkeys(ORDERS, moment) if moment else {}


def _in_figures(*parts: str) -> dict[str, Moment]:
    found = {}
    for order in ORDERS:
        part = dict(zip(order, parts))
        if len(part["y"]) in (2, 4) and len(part["d"]) <= 2 and len(part["m"]) <= 2:
            found[order] = _moment(_full_year(part["y"]), int(part["m"]), int(part["d"]), "day")
    if len(parts[0]) == 4:  # nobody writes year, day, month
        found = dict.fromkeys(ORDERS, found.get("ymd"))
    return {order: moment for order, moment in found.items() if moment}


def _labelled(text: str) -> Moment | None:
    """Years, quarters and months in figures, and dates like 20080915."""
    for pattern, precision in _PATTERNS:
        if match := pattern.fullmatch(text):
            n = int(match.groupdict().get("n", 1))
            month = 3 * n - 2 if precision == "quarter" else n
            return _moment(_full_year(match["y"]), month, 1, precision)
    if match := re.fullmatch(r"(\d{4})(\d{2})(\d{2})(?:T\d+Z?)?", text, re.ASCII):
        return _moment(int(match[1]), int(match[2]), int(match[3]), "day")
    return None


def _east_asian(text: str) -> Moment | None:
    if not (match := _EAST_ASIAN.fullmatch(text)):
        return None
    # A short year without its era could be of any.
    year = int(match["y"].replace("元", "1")) + _ERAS.get(match["era"], 0)
    if match["q"]:
        return _moment(year, 3 * int(unicodedata.numeric(match["q"])) - 2, 1, "quarter")
    precision = "day" if match["d"] else "month" if match["m"] else "year"
    return _moment(year, int(match["m"] or 1), int(match["d"] or 1), precision)


def _english(text: str) -> Moment | None:
    if not (_ENGLISH.search(text) and re.search("[A-Za-z]{3}", text)):
        return None
    # SAS writes 15SEP2008:00:00:00 and SEP08.
    text = re.sub(r"^(\d{1,2})([A-Za-z]{3})(\d{4}|\d{2})(:.*)?$", r"\1 \2 \3", text)
    text = re.sub(r"^([A-Za-z]{3,9})(\d{4}|\d{2})$", r"\1 \2", text)
    if not re.search(r"\d{4}", text):
        text = re.sub(r" \d{1,2}:\d{2}.*", "", text)
        text = re.sub(r"(?<=[-/ '])'?(\d{2})$", lambda m: str(_full_year(m[1])), text)
    # Whatever the text leaves out is taken from the default, and so differs between the two.
    defaults = datetime.datetime(4, 1, 1), datetime.datetime(8, 3, 2)
    try:
        with warnings.catch_warnings(action="ignore"):
            a, b = (parser.parse(text, default=default, ignoretz=True) for default in defaults)
    except (ValueError, ArithmeticError):
        return None
    if (a.year, a.month) != (b.year, b.month) or str(a.year) not in text:
        return None
    return _moment(a.year, a.month, a.day, "day" if a.day == b.day else "month")


def _foreign(text: str, months: Mapping[str, int] | None) -> Moment | None:
    """A month's name with a year, and perhaps a day and words such as "de"."""
    text = re.sub(r"[ :,]+\d{1,2}:\d{2}.*", "", text)
    numbers = re.findall("[0-9]+", text)
    if not 1 <= len(numbers) <= 2:
        return None
    year_first = len(numbers[0]) == 4
    year, days = (numbers[0], numbers[1:]) if year_first else (numbers[-1], numbers[:-1])
    if not (len(year) == 4 or (len(year) == 2 and text.endswith(year))):
        return None
    months = month_names([text]) if months is None else months
    words = [plain(word) for word in WORD.findall(text)]
    # A weekday comes first, and may look like a month: martes, marți.
    later = [plain(word) for word in WORD.findall(text[text.index(numbers[0]) :])]
    named = {months[w] for w in later if w in months} or {months[w] for w in words if w in months}
    # A whole date may have its weekday. A month may have only particles.
    stray = not days and any(len(word) > 4 and word not in months for word in words)
    if len(named) != 1 or stray or (days and len(days[0]) > 2):
        return None
    day, precision = (int(days[0]), "day") if days else (1, "month")
    return _moment(_full_year(year), named.pop(), day, precision)
