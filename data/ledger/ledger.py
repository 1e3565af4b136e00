"""Loans with the cash flows that count for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.days import Days
from recoverycycle.data.findings import Finding
from recoverycycle.data.ledger.options import LedgerOptions
from recoverycycle.data.table import Table


@dataclass(frozen=True, eq=False)
class Flows:
    """One entry for each flow."""

    owner: np.ndarray  # the position of its loan
    day: np.ndarray
    net: np.ndarray  # the amount less any cost


@dataclass(frozen=True, eq=False)
class Snapshots:
    """What snapshots settle, and the user of a ledger would have to say."""

    resolved: str  # this and the next are columns of the loans
    balance: str
    later: tuple[str, ...]  # columns that are no covariates by default
    last_seen: np.ndarray  # the last day of a loan whose fate is unknown, and otherwise NaN
    is_yearly: bool
    asked: dict[str, Any]  # the options of `read_snapshots`


@dataclass(frozen=True, eq=False, repr=False)
class Ledger:
    """From `read_ledger` or `read_snapshots`. Arrays have an entry for each row of `table`."""

    table: pd.DataFrame
    reconciliation: pd.DataFrame
    findings: list[Finding]
    options: LedgerOptions
    loans: Table  # the cells of `table`, under the file's name and rows
    default: Days
    rates: np.ndarray
    cured: np.ndarray  # the day of a return to health, or NaN
    cure_balance: np.ndarray
    sold: np.ndarray | None
    flows: Flows
    precision: str  # that of the flows' dates
    as_of: int | None  # the last day that counts, if one was given
    at_risk: pd.Series | None = None
    performing: pd.DataFrame | None = None
    snapshots: Snapshots | None = None

    def __repr__(self) -> str:
        return f"<Ledger: {len(self.table):,} loans, {len(self.flows.net):,} flows>"
