"""Loans with several rows: copies, the cash flows of a ledger, or the months of a panel.

A borrower with several loans repeats too, and is sound. The two are told apart by what the rows
that share a value have in common.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.evidence import Evidence
from recoverycycle.data.cells.columns import factorize, is_missing, kind_of, plain_numbers
from recoverycycle.data.table import some_rows, words

_LOAN = {"loan", "account", "acct", "facility", "contract", "deal", "agreement", "case", "credit"}
_ID = {"id", "no", "nr", "num", "number", "ref", "reference", "key", "sequence", "seq", "#"}
_BORROWER = {"customer", "client", "borrower", "obligor", "firm", "company", "issuer", "name"}
_PAIRS = 2000
_USUALLY = 0.8
_REMEDY = (
    "Each row counts as a loan, so sum a ledger by loan, or keep one row of a panel with where "
    "(--where)."
)


def repeats(evidence: Evidence) -> str | None:
    """What to warn of, if the same loan seems to have several rows."""
    if evidence.options.id is not None:
        return None  # its repeats have been refused
    rows = np.flatnonzero(evidence.usable)
    keys = {name: _pairs(evidence, [name], rows) for name in _keys(evidence)}
    repeating = {name: pairs for name, pairs in keys.items() if pairs.size}
    unique = keys.keys() - repeating.keys()
    if any(_names_a_loan(name) and words(name) != ["id"] for name in unique):
        return None
    copies = rows[:0] if unique else _copies(evidence, rows)
    for name in sorted(repeating, key=lambda name: (not _names_a_loan(name), keys[name].size)):
        pairs = repeating[name]
        if len(copies) >= 0.9 * pairs.shape[1] or _one_loan(evidence, name, pairs, bool(unique)):
            return _about_key(evidence, name, pairs, len(copies))
    return _about_copies(evidence, rows, copies) or _about_exposures(evidence, rows)


def _names_a_loan(name: str) -> bool:
    parts = set(words(name))
    joined = {loan + ending for loan in _LOAN for ending in _ID}
    return parts == {"id"} or (bool(parts & (_LOAN | joined)) and parts <= _LOAN | _ID | joined)


def _keys(evidence: Evidence) -> Iterator[str]:
    """The columns that could identify a loan: text or serial numbers, with many values."""
    table = evidence.table.take(evidence.sample)
    for name in _named_columns(evidence):
        levels = len(factorize(table.cells[name])[1])
        if name in evidence.roles or levels < max(5, len(table) / 150):
            continue
        if plain := plain_numbers(table, name):
            known = plain.values[np.isfinite(plain.values)]
            if len(known) and (known == known.round()).all() and _serial(name, known, levels):
                yield name
        elif kind_of(evidence.table, name) == "category" or set(words(name)) & _ID:
            yield name


def _serial(name: str, values: np.ndarray, levels: int) -> bool:
    if set(words(name)) & _ID or words(name)[-1].endswith("id"):
        return True
    if values.min() >= 1900 and values.max() <= 2200:
        return False
    one_width = values.min() >= 10_000 and len(f"{values.min():.0f}") == len(f"{values.max():.0f}")
    consecutive = levels >= 10 and np.ptp(values) < 1.1 * levels
    return consecutive or (one_width and (values % 10 == 0).mean() < 0.3)


def _codes(evidence: Evidence, name: str, rows: np.ndarray) -> np.ndarray:
    return factorize(evidence.table.cells[name].iloc[rows])[0]


def _pairs(evidence: Evidence, names: list[str], rows: np.ndarray) -> np.ndarray:
    """Of shape (2, pair): each row that repeats another in these columns, after that other."""
    if len(names) == 1:
        rows = rows[~is_missing(evidence.table, names[0])[rows]]
    group = np.zeros(len(rows), dtype=np.int64)
    for name in names:
        group = pd.factorize(group * (len(rows) + 1) + _codes(evidence, name, rows) + 1)[0]
        shared = np.bincount(group)[group] > 1
        rows = rows[shared]
        group = pd.factorize(group[shared])[0]
        if not len(rows):
            break
    order = np.argsort(group, kind="stable")
    again = np.flatnonzero(np.diff(group[order]) == 0)
    return np.array([rows[order[again]], rows[order[again + 1]]])


def _named_columns(evidence: Evidence) -> list[str]:
    return [name for name in evidence.table.distinct_names if not name.startswith("(unnamed ")]


def _collisions(evidence: Evidence, name: str, rows: np.ndarray) -> float:
    """The chance that two of these rows agree in a column."""
    counts = np.bincount(_codes(evidence, name, rows) + 1)
    return float(counts @ counts) / len(rows) ** 2


def _copies(evidence: Evidence, rows: np.ndarray) -> np.ndarray:
    """The rows that equal an earlier one in every column."""
    names = _named_columns(evidence)
    names.sort(key=lambda name: _collisions(evidence, name, evidence.sample[:500]))
    return np.sort(_pairs(evidence, names, rows)[1])


def _agreement(evidence: Evidence, name: str, pairs: np.ndarray) -> float:
    """The share of the pairs whose two rows agree in a column."""
    some = pairs[:, some_rows(np.arange(pairs.shape[1]), _PAIRS)]
    first, second = _codes(evidence, name, some.ravel()).reshape(2, -1)
    return (first == second).mean()


def _one_loan(evidence: Evidence, key: str, pairs: np.ndarray, others_unique: bool) -> bool:
    """Whether rows that share this key are one loan, and not one borrower, town or product."""
    table = evidence.table.sample
    outcomes = evidence.outcomes
    is_number = plain_numbers(table, key) is not None
    if _names_a_loan(key) and (not is_number or _collisions(evidence, key, evidence.sample) < 0.1):
        return True
    if pairs.shape[1] < 5:
        return False
    names = [name for name in _named_columns(evidence) if name != key]
    within = {name: _agreement(evidence, name, pairs) for name in names}
    by_chance = {name: _collisions(evidence, name, evidence.sample) for name in names}
    varied = [name for name in names if by_chance[name] < 0.5]
    fixed = [name for name in varied if within[name] >= _USUALLY]
    telling = [name for name in fixed if by_chance[name] < 0.15]
    if outcomes.exposure_name in telling and (len(fixed) > 1 or not is_number):
        return True
    if others_unique or set(words(key)) & _BORROWER:
        return False
    # A panel: a loan's own traits stay as they are while a date moves on.
    moving = [name for name in names if within[name] <= 1 - _USUALLY]
    dated = any(name == evidence.period or kind_of(table, name) == "date" for name in moving)
    if outcomes.name in telling:
        return dated or len(fixed) > 1
    least_fixed = max(1 + is_number, len(varied) / 3)
    return dated and bool(telling) and len(fixed) >= least_fixed


def _about_key(evidence: Evidence, name: str, pairs: np.ndarray, copies: int) -> str:
    cells = evidence.table.cells
    first, again = pairs[:, pairs[1].argmin()]
    example = (
        f"such as {cells[name].iloc[again]} in rows {cells.index[first]} and {cells.index[again]}"
    )
    if copies >= 0.9 * pairs.shape[1]:
        return (
            f"{name!r} repeats in {copies:,} identical rows, {example}. Each counts as another "
            "loan, so remove the copies. With id (--id), repeats are refused."
        )
    return (
        f"{name!r} repeats in {pairs.shape[1]:,} rows, {example}, so a row may be a cash flow or "
        f"one month of a loan. {_REMEDY} With id (--id), repeats are refused."
    )


def _beyond_chance(evidence: Evidence, count: int, rows: np.ndarray, names: list[str]) -> bool:
    """Whether so many repeats are far more than the two most varied of these columns would give."""
    # Judged on the distinct rows, so that the copies do not explain themselves.
    sample = np.setdiff1d(evidence.sample, _pairs(evidence, names, evidence.sample)[1])
    chances = sorted(_collisions(evidence, name, sample) for name in names)[:2]
    if len(chances) < 2 or chances[1] > 0.6:
        return False
    expected = len(rows) ** 2 / 2 * np.prod(np.array(chances) - 1 / len(sample))
    return count >= 3 + 5 * expected


def _about_copies(evidence: Evidence, rows: np.ndarray, copies: np.ndarray) -> str | None:
    # Loans that recover all or nothing are alike by nature, so only the others are evidence.
    partial = (evidence.outcomes.rates > 0) & (evidence.outcomes.rates < 1)
    rows = rows[partial[rows]]
    count = int(partial[copies].sum())
    if count < max(3, 0.01 * len(rows)):
        return None
    names = [name for name in _named_columns(evidence) if not evidence.is_derived(name)]
    if not _beyond_chance(evidence, count, rows, names):
        return None
    return (
        f"{len(copies):,} rows, first row {evidence.table.cells.index[copies[0]]}, are "
        "identical to an earlier one. Each counts as another loan, so remove them if they "
        "are copies."
    )


def _about_exposures(evidence: Evidence, rows: np.ndarray) -> str | None:
    """A ledger with no identifier repeats each loan's exposure and date."""
    names = [evidence.outcomes.exposure_name or "", evidence.period or ""]
    if not set(names) <= set(evidence.table.distinct_names):
        return None
    pairs = _pairs(evidence, names, rows)
    count = pairs.shape[1]
    if count < 0.3 * len(rows) or not _beyond_chance(evidence, count, rows, names):
        return None
    return (
        f"{count:,} rows repeat the {names[0]!r} and {names[1]!r} of an earlier one, so a row "
        f"may be a cash flow or one month of a loan. {_REMEDY}"
    )
