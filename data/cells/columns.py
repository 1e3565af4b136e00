"""Turning a column of cells into numbers, flags or categories."""

import datetime
import decimal
import numbers
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.bulk import convert
from recoverycycle.data.cells.dates import readings
from recoverycycle.data.cells.months import month_names
from recoverycycle.data.cells.numbers import MISSING, NOT_A_NUMBER, decimal_marks, parse
from recoverycycle.data.table import Table, tidy

# A flag column keeps to one of these. Y, N, 0 and T together are four categories.
_FLAGS = (
    {"yes": 1, "y": 1, "no": 0, "n": 0},
    {"true": 1, "t": 1, "false": 0, "f": 0},
    {"ja": 1, "j": 1, "nein": 0, "nee": 0, "n": 0},
    {"oui": 1, "non": 0},
    {"si": 1, "sí": 1, "no": 0},
    {"wahr": 1, "falsch": 0},
    {"vrai": 1, "faux": 0},
)
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}\b|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}\b"
    r"|[A-Za-z]{3,9} \d{1,2}, \d{4}"
)
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


@dataclass
class Column:
    """Values, with NaN or None where missing, and the fault of each row that could not be read."""

    values: np.ndarray
    problems: dict[int, str] = field(default_factory=dict)
    percent: bool = False

    def strict(self, table: Table, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        """The values, or an error for the first faulty cell among `rows`."""
        faulty = [i for i in self.problems if rows is None or rows[i]]
        if faulty:
            more = f" ({len(faulty) - 1} more cell(s) like it)" if len(faulty) > 1 else ""
            raise table.error(name, self.problems[min(faulty)] + more, min(faulty))
        return self.values


def factorize(series: pd.Series) -> tuple[np.ndarray, Any]:
    """Each row's position among the distinct cells, or -1, and those cells as they stand."""
    try:
        return pd.factorize(series)
    except (TypeError, NotImplementedError):  # lists and the like
        return pd.factorize(series.astype(str))


def _missing_words(table: Table) -> frozenset[str]:
    return MISSING | {text.casefold() for text in table.na_values}


def distinct(table: Table, name: str, keep_na: bool = False) -> tuple[np.ndarray, list[Any]]:
    """Each row's position in the list of distinct cells.

    Text is tidied, and missing cells become None. The list ends in None, for the position -1.
    """
    codes, uniques = factorize(table.cells[name])
    missing = _missing_words(table)
    if keep_na and "na" not in map(str.casefold, table.na_values):
        missing -= {"na"}
    cells = [tidy(c) if isinstance(c, str) else c for c in uniques.tolist()]
    return codes, [None if tidy(c).casefold() in missing else c for c in cells] + [None]


def is_missing(table: Table, name: str) -> np.ndarray:
    """Which cells are blank, or hold a word for missing."""
    series = table.cells[name]
    if series.dtype.kind in "biufmM" and not table.na_values:
        return series.isna().to_numpy()
    if isinstance(series.dtype, pd.StringDtype):
        text = series.str.strip().str.lower()
        return (text.isna() | text.isin(_missing_words(table))).to_numpy(dtype=bool)
    codes, cells = distinct(table, name)
    return np.array([cell is None for cell in cells])[codes]


def spread(codes: np.ndarray, problems: dict[int, str]) -> dict[int, str]:
    """From problems by distinct cell to problems by row."""
    return {int(i): problems[codes[i]] for i in np.flatnonzero(np.isin(codes, list(problems)))}


def _flag_words(cells: list[Any]) -> dict[str, int] | None:
    words = {str(c).casefold() for c in cells if c is not None} - NOT_A_NUMBER
    return next((family for family in _FLAGS if words and words <= family.keys()), None)


def plain_numbers(table: Table, name: str) -> Column | None:
    """The fast way, for a column that needs no cell to be looked at alone. Do not change it."""
    if name not in table.plain:
        series = table.cells[name]
        if isinstance(series.dtype, pd.StringDtype):
            converted = convert(series, _missing_words(table) | NOT_A_NUMBER, table.decimal)
            table.plain[name] = converted and Column(converted[0], percent=converted[1])
        elif not pd.api.types.is_numeric_dtype(series) or pd.api.types.is_complex_dtype(series):
            table.plain[name] = None
        elif series.dtype == np.float32:  # its shortest decimal, as the user saw it
            table.plain[name] = Column(series.to_numpy().astype(str).astype(float))
        else:
            table.plain[name] = Column(series.to_numpy(dtype=float, na_value=np.nan))
    return table.plain[name]


def _decimal_mark(table: Table, name: str, codes: np.ndarray, cells: list[Any]) -> str:
    def row_of(text: str) -> int:
        return int(np.argmax(codes == cells.index(text)))

    if table.decimal:
        return table.decimal
    texts = [cell for cell in cells if isinstance(cell, str)]
    proof = decimal_marks(texts)
    if len(proof) == 2:
        problem = (
            f"{proof[',']!r} has a decimal comma but {proof['.']!r} a decimal point. Use one "
            "throughout."
        )
        raise table.error(name, problem, max(row_of(proof[","]), row_of(proof["."])))
    if proof:
        return next(iter(proof))
    doubtful = [t for t in texts if (written := parse(t)) and len(set(written.values.values())) > 1]
    if not doubtful or table.usual_decimal:
        return table.usual_decimal or "."
    if table.delimiter != ";" and not any("," in text for text in doubtful):
        return "."
    problem = (
        f"{doubtful[0]!r} could have a decimal mark or a thousands separator. Give decimal "
        "(--decimal . or ,)."
    )
    raise table.error(name, problem, row_of(doubtful[0]))


def as_numbers(table: Table, name: str) -> Column:
    """Numbers, with yes and no as 1 and 0."""
    plain = plain_numbers(table, name)
    column = Column(plain.values.copy(), {}, plain.percent) if plain else _written(table, name)
    for text in table.na_values:
        if written := parse(text):
            column.values[column.values == next(iter(written.values.values()))] = np.nan
        for code, label in table.labels.get(name, {}).items():
            if label.casefold() == text.casefold():
                column.values[column.values == code] = np.nan
    for i in np.flatnonzero(np.isinf(column.values)).tolist():
        column.values[i] = np.nan
        column.problems[i] = "the value is infinite. Correct it or leave it blank."
    return column


def _written(table: Table, name: str) -> Column:
    codes, cells = distinct(table, name)
    if words := _flag_words(cells):
        flags = np.array([words.get(str(c).casefold(), np.nan) for c in cells], dtype=float)
        return Column(flags[codes])
    mark = _decimal_mark(table, name, codes, cells)
    values = np.full(len(cells), np.nan)
    problems = {}
    units = {}
    for i, cell in enumerate(cells):
        if cell is None or str(cell).casefold() in NOT_A_NUMBER:
            continue
        if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
            values[i] = float(cell)
            units[i] = ""
        elif (written := parse(str(cell))) and mark in written.values:
            values[i] = written.values[mark]
            units[i] = written.unit
        else:
            problems[i] = (
                f"{str(cell)[:60]!r} is not a number. Correct it, or list it under na_values "
                "(--na)."
            )
    counts = Counter(unit for unit in units.values() if unit)
    usual = max(counts, key=counts.__getitem__, default="")
    for i, unit in units.items():
        # Beside "45%", a bare 0.3 is a share; a bare 30 could be either.
        if unit != usual and (unit or (usual == "%" and abs(values[i]) > 1)):
            values[i] = np.nan
            problems[i] = f"{cells[i]!r} stands among values in {usual}. Use one unit throughout."
    return Column(values[codes], spread(codes, problems), usual == "%")


def as_categories(table: Table, name: str, keep_na: bool | None = None) -> Column:
    """Labels as text. Spellings that differ only in case become the commonest of them."""
    codes, cells = distinct(table, name)
    if keep_na is None:  # among EU and APAC, NA is a region
        others = (c for c in cells if c is not None)
        keep_na = all(isinstance(c, str) and c.isupper() and len(c) <= 5 for c in others)
    if keep_na:
        codes, cells = distinct(table, name, keep_na=True)
    if meanings := table.labels.get(name):
        cells = [meanings.get(cell, cell) for cell in cells]
    texts = {i: tidy(cell) for i, cell in enumerate(cells) if cell is not None}
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    spelling = dict[str, str]()
    for i in sorted(texts, key=lambda i: (-counts[i], texts[i])):
        spelling.setdefault(texts[i].casefold(), texts[i])
    labels = [spelling[texts[i].casefold()] if i in texts else None for i in range(len(cells))]
    return Column(np.array(labels, dtype=object)[codes])


def kind_of(table: Table, name: str) -> str:
    """One of number, category, date and empty.

    Mostly numbers means numbers, so that a typo is an error.
    """
    if name not in table.kinds:
        kind = "empty" if table.sample is table else kind_of(table.sample, name)
        table.kinds[name] = _kind(table, name) if kind == "empty" else kind
    return table.kinds[name]


def _kind(table: Table, name: str) -> str:
    series = table.cells[name]
    if series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype):
        return "date"
    if isinstance(series.dtype, pd.CategoricalDtype):
        return "number" if _flag_words(list(series.cat.categories)) else "category"
    if plain := plain_numbers(table, name):
        return "empty" if np.isnan(plain.values).all() else "number"
    codes, cells = distinct(table, name)
    if _flag_words(cells):
        return "number"
    votes = _votes(cells[:5000], np.bincount(codes[codes >= 0], minlength=len(cells)).tolist())
    if not votes:
        return "empty"
    # A few distinct codes such as 1, 2, 3 and "3+" are categories. One stray word among many
    # numbers is a typo.
    if votes["number"] >= (0.5 if len(cells) > 20 else 0.95) * votes.total():
        return "number"
    return "date" if votes["date"] >= 0.5 * votes.total() else "category"


def _votes(cells: list[Any], counts: list[int]) -> Counter[str]:
    """How many rows look like each kind."""
    dated = [c for c in cells[:200] if isinstance(c, str) and _YEAR.search(c)]
    months = month_names(dated) if 2 * len(dated) >= len(cells[:200]) else {}
    if len(set(months.values())) < 4:  # "Set 2010" alone need not be September
        months = {}
    votes: Counter[str] = Counter()
    for cell, count in zip(cells, counts):
        if cell is None or str(cell).casefold() in NOT_A_NUMBER:
            continue
        if isinstance(cell, datetime.date):
            votes["date"] += count
        elif not isinstance(cell, str) or parse(cell):
            votes["number"] += count
        else:
            is_date = _DATE.match(cell) or (len(cell) < 30 and readings(cell, months))
            votes["date" if is_date else "category"] += count
    return votes
