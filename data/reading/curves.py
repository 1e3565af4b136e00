"""Probabilities of default: a number, a column of the book, or curves over the periods to come."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import as_categories
from recoverycycle.data.cells.ordinals import read_periods
from recoverycycle.data.economy.series import per_year, refuse_blank_periods
from recoverycycle.data.files import frames
from recoverycycle.data.files.opening import open_table
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.data.periods import Periods
from recoverycycle.data.reading import terms
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.table import Table, fold, listed

NAME = "default_probability"


@dataclass(frozen=True)
class Curves:
    """Yearly chances of default, given survival."""

    values: dict[str | None, np.ndarray]  # by scenario, or under None for all: (curve, period)
    curve: np.ndarray  # each loan's

    def of(self, scenario: str, rows: slice, k: int) -> np.ndarray:
        """In the k-th period. A curve keeps its last value."""
        values = self.values.get(scenario, self.values.get(None))
        assert values is not None
        return values[self.curve[rows], min(k, values.shape[1] - 1)]


def read_curves(
    new: NewLoans, given: Any, first: int, steps: np.ndarray, scenarios: Sequence[str]
) -> Curves:
    """`first` is the position of the first period, and `steps` how many each loan needs."""
    is_column = isinstance(given, str) and (new.table.matches(given) or not Path(given).is_file())
    if isinstance(given, Real) or is_column:
        chances = terms.numbers(new, given, NAME, (0, 1), steps > 0)
        return Curves({None: np.nan_to_num(chances)[:, None]}, np.arange(len(steps)))
    table = open_table(given, ["period", NAME], keep_empty_rows=True, each="period")
    table.source = "The curves' table" if table.source == frames.NAME else table.source
    new.findings += table.named_notes
    chances = terms.numbers(replace(new, table=table), NAME, NAME, (0, 1))
    ordinals, ahead = _periods(table, new.training.periods, first, max(steps.max(), 1))
    key, curve, labels = _keys(table, new, steps > 0)
    named = np.full(len(table), None)
    if table.matches("scenario"):
        named = as_categories(table, table.find("scenario", "the scenario")).values
        if pd.isna(named).any():
            raise table.error("scenario", "it is blank. Fill it in.", int(pd.isna(named).argmax()))
    if named[0] is not None and (absent := [name for name in scenarios if name not in named]):
        raise table.error(
            "scenario", f"there is no curve for {listed(absent)}. Add one for each scenario."
        )
    values = {}
    for name in scenarios if scenarios and named[0] is not None else pd.unique(named):
        rows = [np.flatnonzero((named == name) & (key == k)) for k in range(len(labels))]
        titles = [" and ".join(filter(None, (label, name))) or "the book" for label in labels]
        longest = [steps[curve == k].max(initial=0) for k in range(len(labels))]
        values[name] = np.array(
            [
                _curve(table, *one, ordinals, chances, ahead, new.findings)
                for one in zip(rows, titles, longest)
            ]
        )
    return Curves(values, curve)


def _periods(
    table: Table, periods: Periods, first: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ordinal, and the ordinal in which each of the coming periods falls."""
    name = table.find("period", "the period")
    column, freq = read_periods(table, name, None, None, None)
    ordinals = refuse_blank_periods(table, name, column.strict(table, name))
    own = per_year(periods.freq)
    if freq == "index" and periods.freq != "index":  # years from the start, counted from 1
        return ordinals, np.arange(count) // own + 1
    if per_year(freq) > own:
        raise table.error(
            name,
            f"it has {freq}s, and the fit has {periods.freq}s. Give one row for each "
            f"{periods.freq}.",
        )
    return ordinals, (periods.first + first + np.arange(count)) * per_year(freq) // own


def _keys(
    table: Table, new: NewLoans, needed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The curve of each of the table's rows and of each loan, by the columns that both have."""
    others = [c for c in table.distinct_names if fold(c) not in ("period", "scenario", fold(NAME))]
    shared = [name for name in others if new.table.matches(name)]
    if not shared:
        return np.zeros(len(table), dtype=int), np.zeros(len(needed), dtype=int), [""]
    ours, theirs = (
        pd.MultiIndex.from_arrays(
            [pd.Series(as_categories(t, t.find(c, "")).values).str.casefold() for c in shared]
        )
        for t in (table, new.table)
    )
    known = ours.unique()
    curve = known.get_indexer(theirs)
    if (lacking := (curve < 0) & needed).any():
        row = int(lacking.argmax())
        problem = (
            f"{table.source} has no curve for "
            f"{listed(new.table.cells[new.table.find(c, '')].iloc[row] for c in shared)}. Add one."
        )
        raise new.table.error(listed(shared), problem, row)
    return (
        known.get_indexer(ours),
        curve.clip(0),
        [f"{listed(shared)} {listed(key)}" for key in known],
    )


def _curve(
    table: Table,
    rows: np.ndarray,
    title: str,
    needed: int,
    ordinals: np.ndarray,
    chances: np.ndarray,
    ahead: np.ndarray,
    findings: list[Finding],
) -> np.ndarray:
    """One curve in the periods `ahead`, of which its loans need the first so many."""
    if not needed:
        return np.zeros(len(ahead))
    own = pd.Series(chances[rows], ordinals[rows])
    if (again := own.index.duplicated()).any():
        problem = (
            f"the curve for {title} has this period twice. Keep one row, or give the book the "
            "column that tells them apart."
        )
        raise table.error("period", problem, int(rows[again.argmax()]))
    last = own.index.max() if len(own) else ahead[0]
    found = own.reindex(np.minimum(ahead, max(last, ahead[0]))).to_numpy()
    if (gaps := np.isnan(found[:needed])).any():
        raise table.error(
            "period",
            f"the curve for {title} lacks the period {gaps.argmax() + 1} from the start. Add it.",
        )
    codes = {finding.code for finding in findings}
    if last < ahead[needed - 1] and "curve_extended" not in codes:
        text = (
            f"{table.source}: the curve for {title} ends before some loans do, and keeps its last "
            "value."
        )
        findings.append(remark("curve_extended", text))
    rising = own.sort_index().to_numpy()
    is_summed = (
        len(rising) > 2
        and (np.diff(rising) > 0).all()
        and rising[1] > 1.5 * rising[0]
        and rising[2] > 2 * rising[0]
    )
    if is_summed and "curve_looks_cumulative" not in codes:
        text = (
            f"{table.source}, column {NAME!r}: the curve for {title} rises as a cumulative one "
            "does. It was read as the yearly chance given survival. If it is cumulative, convert "
            "it, or the loss is far too high."
        )
        findings.append(caution("curve_looks_cumulative", text))
    return np.nan_to_num(found)
