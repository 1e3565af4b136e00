"""What the cautions look at, and what they find."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.selection import Selection
from recoverycycle.data.reading.target import Outcomes
from recoverycycle.data.table import Table, some_rows


@dataclass(frozen=True)
class Evidence:
    """A table whose outcomes have been read. Arrays have an entry for each of its rows."""

    table: Table
    options: ReadOptions
    outcomes: Outcomes
    selection: Selection
    period: str | None  # its column
    roles: dict[str, str]  # the columns that are not there to be determinants
    usable: np.ndarray  # the rows that have an outcome
    reasons: np.ndarray  # why each other row has none

    def is_derived(self, name: str) -> bool:
        """Whether a column was left out for being the target in another form."""
        return self.selection.left_out.get(name, "").endswith("the target")

    @cached_property
    def sample(self) -> np.ndarray:
        """The positions of the usable rows, or of a few thousand of them."""
        return some_rows(np.flatnonzero(self.usable))

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """The numeric determinants of the sample."""
        data = self.selection.data
        return {name: data[name][self.sample] for name in data if data[name].dtype != object}


@dataclass(frozen=True)
class Suspect:
    """A column that is probably not what the model would take it for."""

    column: str
    warning: str
    # If the evidence is strong enough not to choose the column by default, the reason to list.
    unfit: str | None = None
    code: str = "covariate_is_outcome"


def correlation(a: np.ndarray, b: np.ndarray, ranks: bool = False) -> float:
    """Pearson's or Spearman's, over the pairs that are finite. 0 if either does not vary."""
    both = np.isfinite(a) & np.isfinite(b)
    a = a[both]
    b = b[both]
    if len(a) < 3 or not (np.ptp(a) and np.ptp(b)):
        return 0.0
    if ranks:
        a, b = (pd.Series(values).rank().to_numpy() for values in (a, b))
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.corrcoef(a, b)[0, 1]))
