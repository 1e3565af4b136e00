"""What a fit that was saved without its loans still knows of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.design import Design
from recoverycycle.data.loans import Account, Loans
from recoverycycle.data.periods import Periods

MIN_KEPT = 10  # loans behind any figure that is kept


@dataclass(frozen=True, eq=False, repr=False)
class Outline:
    """The attributes of `Loans` that tell of no single loan, under the same names."""

    periods: Periods
    design: Design
    account: Account
    has_periods: bool
    counts: np.ndarray
    defaults: np.ndarray
    has_none: bool
    has_full: bool
    mean_lgd: float
    ranges: np.ndarray
    typical_values: dict[str, list[Any]]  # by determinant: its categories, or means of groups
    described: dict[str, Any]
    kept: dict[str, Any]  # by name: the summaries that parts and risk figures need

    def __len__(self) -> int:
        return int(self.counts.sum())

    def __repr__(self) -> str:
        return f"<Loans: {len(self):,} loans, withheld>"

    @property
    def covariates(self) -> list[str]:
        return list(self.design.names)

    def typical(self, name: str) -> np.ndarray:
        kind = object if self.design.kinds[name] in ("category", "group") else float
        return np.array(self.typical_values[name], dtype=kind)

    def summary(self) -> dict[str, Any]:
        return self.described


def with_rows(loans: Loans | Outline) -> Loans:
    if isinstance(loans, Outline):
        raise InputError(
            "This needs the training loans, and the fit was saved without them (loans=False). Give "
            "a book of loans where the method takes one, or use the whole fit."
        )
    return loans


def date_of(loans: Loans | Outline) -> str:
    """The date at which the loans are seen, or else their last period."""
    return str(loans.account.options.get("as_of") or loans.periods.label(loans.periods.count - 1))
