"""Which rows of a table are loans to model, and why each other one is not."""

import copy
from collections import Counter

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import factorize
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.expressions import Condition
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.table import Table, tidy


class Sieve:
    """The rows still in use, and the first reason for which each other one went."""

    def __init__(self, table: Table, refuse_missing: bool) -> None:
        self.table = table
        self.refuse_missing = refuse_missing
        self.kept = np.ones(len(table), dtype=bool)
        self._index = table.cells.index
        self._reasons = np.full(len(table), "", dtype=object)
        self._positions = np.arange(len(table))  # of the table's rows, among those first given

    @property
    def reasons(self) -> np.ndarray:
        """For each row of `table`, why it went, or an empty text."""
        return self._reasons[self._positions]

    def drop(self, rows: np.ndarray, reason: str) -> None:
        self._reasons[self._positions[rows & self.kept]] = reason
        self.kept &= ~rows

    def drop_missing(self, name: str, values: np.ndarray) -> None:
        """Stop using the rows that lack a value, or refuse them if the user chose that."""
        gaps = pd.isna(values) & self.kept
        if self.refuse_missing and gaps.any():
            problem = (
                f"the value is missing ({gaps.sum():,} in all). Supply it, or set missing "
                "(--missing) to drop or fill."
            )
            raise self.table.error(name, problem, int(gaps.argmax()))
        self.drop(gaps, f"missing {name}")

    def narrow(self) -> None:
        """Take the dropped rows out of `table`, so that nothing in them is read or judged."""
        self.table = self.table.take(np.flatnonzero(self.kept))
        self._positions = self._positions[self.kept]
        self.kept = self.kept[self.kept]

    def only(self, rows: np.ndarray) -> "Sieve":
        """A sieve that keeps just these rows. Both count what either of them drops."""
        part = copy.copy(self)
        part.kept = self.kept & rows
        return part

    def counts(self) -> dict[str, int]:
        """How many rows went for each reason."""
        return dict(sorted(Counter(self._reasons[self._reasons != ""]).items()))

    def dropped(self) -> pd.DataFrame:
        """The number of each row that went, and its reason."""
        gone = self._reasons != ""
        return pd.DataFrame({"row": list(self._index[gone]), "reason": self._reasons[gone]})


def apply_where(sieve: Sieve, options: ReadOptions, warnings: list[Finding]) -> None:
    if options.where is not None:
        passes = Condition(options.where, "where").test(sieve.table, options, warnings)
        sieve.drop(passes == 0, "excluded by where")
        sieve.drop(np.isnan(passes), "missing a value that where needs")


def select_rows(sieve: Sieve, options: ReadOptions, warnings: list[Finding]) -> None:
    """Leave in the sieve's table only the rows that match `where`. There must be some."""
    apply_where(sieve, options, warnings)
    if not sieve.kept.any():
        advice = " ".join(finding.text for finding in warnings) or "Check the condition."
        raise InputError(f"{sieve.table.source}: no row matches where ({options.where}). {advice}")
    if not sieve.kept.all():
        sieve.narrow()


def as_written(table: Table, name: str) -> np.ndarray:
    """Identifiers as the source holds them, with None for a blank."""
    series = table.cells[name]
    cells = series.to_numpy(dtype=object, copy=True)
    cells[series.isna().to_numpy()] = None
    cells[cells == ""] = None
    if not isinstance(series.dtype, pd.StringDtype):
        # Spreadsheets and SAS store the identifier 1001 as 1001.0.
        cells[:] = [int(c) if isinstance(c, float) and c.is_integer() else c for c in cells]
    return cells


def read_ids(table: Table, name: str, warnings: list[Finding]) -> np.ndarray:
    """Each row's identifier. Refuses one that repeats."""
    ids = as_written(table, name)
    series = table.cells[name]
    if isinstance(series.dtype, pd.StringDtype):
        series = series.str.strip()
    elif series.dtype == object:
        series = series.map(tidy)
    blank = pd.isna(ids)
    remedy = (
        "Each loan needs one row: remove copies, sum its cash flows, or keep its last record with "
        "where (--where)."
    )
    codes = np.where(blank, -1, factorize(series)[0])
    table.refuse_repeats(name, codes, lambda row: repr(ids[row]), remedy)
    if blank.any():
        text = (
            f"{name!r} is blank in {blank.sum():,} row(s), first row "
            f"{table.cells.index[blank.argmax()]}, so those could not be checked for repeats."
        )
        warnings.append(caution("blank_identifiers", text))
    return ids
