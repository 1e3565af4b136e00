"""The rows of a ledger: whose each flow is, its date and its net amount."""

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import factorize
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.expressions import read_amount
from recoverycycle.data.reading.target import booked_negative
from recoverycycle.data.table import Table, tidy


def keys(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the identifiers, or -1 for a blank, and those as text."""
    codes, cells = factorize(table.cells[name])
    if not isinstance(cells.dtype, pd.StringDtype):
        cells = [tidy(cell) for cell in cells.tolist()]
    # A program that holds identifiers as floats writes 1001 as 1001.0.
    text = pd.Series(cells, dtype="string[pyarrow]").str.strip()
    text = text.str.replace(r"^(\d+)[.,]0$", r"\1", regex=True)
    merged, distinct = pd.factorize(text.mask(text == ""))
    return np.r_[merged, -1][codes], distinct


def owners(loans: Table, key: str, ledger: Table, ledger_key: str) -> np.ndarray:
    """The position of each flow's loan: -1 if it is unknown, and -2 if the flow names none."""
    of_loan, known = keys(loans, key)
    if (repeats := pd.Series(of_loan).duplicated().to_numpy() & (of_loan >= 0)).any():
        again = int(repeats.argmax())
        first = loans.cells.index[np.argmax(of_loan == of_loan[again])]
        problem = (
            f"{known[of_loan[again]]!r} is in row {first} too ({repeats.sum():,} row(s) repeat an "
            "identifier), so its flows would count twice. Keep one row for each loan, and give a "
            "second default an identifier of its own."
        )
        raise loans.error(key, problem, again)
    of_flow, named = keys(ledger, ledger_key)
    found = known.get_indexer(named)
    # A near miss would leave its loan with no flows, and so with a total loss.
    near = _loosely(named[found < 0]).isin(_loosely(known.delete(found[found >= 0])))
    if near.any():
        stray = np.flatnonzero(found < 0)[near.argmax()]
        meant = known[np.argmax(_loosely(known) == _loosely(named[[stray]])[0])]
        problem = (
            f"{named[stray]!r} is not in {loans.source}, but {meant!r} is, and has no flows. "
            "Identifiers are matched as written: write them alike in both files."
        )
        raise ledger.error(ledger_key, problem, int(np.argmax(of_flow == stray)))
    if (found < 0).all():
        problem = f"no identifier in it is in {loans.source}. Check that both use the same ones."
        raise ledger.error(ledger_key, problem, 0)
    position = np.r_[np.flatnonzero(of_loan >= 0), -1]
    return np.r_[position[found], -2][of_flow]


def _loosely(identifiers: pd.Index) -> pd.Index:
    return identifiers.str.lower().str.replace(r"^0+|\.0+$", "", regex=True)


def net_amounts(
    ledger: Table, amount: str, cost: str | None, rows: np.ndarray, notes: list[Finding]
) -> np.ndarray:
    """Each flow less its cost, or NaN where both are blank. A fault among `rows` is an error."""
    received = read_amount(ledger, amount, "the amount")
    values = received.column.strict(ledger, received.name, rows)
    if booked_negative(values[rows]):
        notes.append(
            caution(
                "amounts_negative",
                f"{received.name!r} is mostly negative, and negative amounts count as costs. If "
                f"they are receipts, reverse the sign: --amount='-`{received.name}`'.",
            )
        )
    if cost is None:
        return values
    paid = read_amount(ledger, cost, "the cost")
    if paid.name == received.name:
        raise ledger.error(paid.name, "this is the amount too. Leave cost (--cost) out.")
    costs = paid.column.strict(ledger, paid.name, rows)
    if np.nansum(costs[rows]) < 0:
        notes.append(
            caution(
                "sign_reversed",
                f"{paid.name!r} is booked as negative amounts, so its sign was reversed.",
            )
        )
        costs = -costs
    net = np.nan_to_num(values) - np.nan_to_num(costs)
    return np.where(np.isnan(values) & np.isnan(costs), np.nan, net)
