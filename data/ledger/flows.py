"""The rows of a ledger: whose each flow is, its date and its net amount."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.codes import placeholders
from recoverycycle.data.cells.columns import plain_numbers
from recoverycycle.data.cells.days import Days, as_dates, dates_of_headings
from recoverycycle.data.cells.ordinals import PER_YEAR
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.data.formulas.expressions import Condition, read_amount
from recoverycycle.data.keywords import as_texts
from recoverycycle.data.ledger.options import LedgerOptions
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.identifiers import keys
from recoverycycle.data.reading.rows import Sieve
from recoverycycle.data.reading.target import booked_negative, negated
from recoverycycle.data.table import Table, loosely

_ANY_MARK = r"(?i)[\d\s€$£](?:[dc]r?|db|[sh]|soll|haben|af|bij)\.?\s*$"
_DEBIT_MARK = r"(?i)^\s*(.*\d\S*?)\s*(?:dr|db|d|s|soll|af)\.?\s*$"
_CREDIT_MARK = r"(?i)^\s*(.*\d\S*?)\s*(?:cr|c|h|haben|bij)\.?\s*$"


class Entries(NamedTuple):
    """Every row of a ledger. The sieve keeps those that count."""

    sieve: Sieve
    owner: np.ndarray  # as `owners` gives it
    paid: Days
    net: np.ndarray
    is_reversible: np.ndarray  # not so for a cost in its own column, or a period's total


def owners(loans: Table, key: str, ledger: Table, ledger_key: str) -> np.ndarray:
    """The position of each flow's loan: -1 if it is unknown, and -2 if the flow names none."""
    of_loan, known = keys(loans, key)
    harm = (
        "Its flows would count twice. Keep one row for each loan, and give a second default an "
        "identifier of its own."
    )
    loans.refuse_repeats(key, of_loan, lambda row: repr(known[of_loan[row]]), harm)
    of_flow, named = keys(ledger, ledger_key)
    found = known.get_indexer(named)
    # A near miss would leave its loan with no flows, and so with a total loss.
    near = loosely(named[found < 0]).isin(loosely(known.delete(found[found >= 0])))
    if near.any():
        stray = np.flatnonzero(found < 0)[near.argmax()]
        meant = known[np.argmax(loosely(known) == loosely(named[[stray]])[0])]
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


def net_amounts(
    sieve: Sieve, options: LedgerOptions, is_debit: np.ndarray | None, notes: list[Finding]
) -> tuple[np.ndarray, np.ndarray]:
    """Each flow less its cost, or NaN where both are blank; and whether it has no cost.

    A fault in a row that the sieve keeps is an error.
    """
    ledger = sieve.table
    rows = sieve.kept
    received = read_amount(ledger, str(options.amount), "the amount", blank_is_zero=True)
    values = received.column.strict(ledger, received.name, rows)
    if np.isnan(values[rows]).all():
        raise ledger.error(
            received.name, "it is blank in every row. Name the column of cash (--amount)."
        )
    notes += placeholders(ledger, {received.name: values[rows]})
    if is_debit is not None and np.nansum(values[rows & is_debit]) > 0:  # else they are signed
        values = np.where(is_debit, -values, values)
    if booked_negative(values[rows]):
        text = (
            f"{received.name!r} is mostly negative, and negative amounts count as costs. If "
            f"they are receipts, reverse the sign: --amount='-`{received.name}`'."
        )
        notes.append(caution("amounts_negative", text))
    if options.cost is None:
        return values, np.ones(len(values), dtype=bool)
    paid = read_amount(ledger, options.cost, "the cost", blank_is_zero=True)
    if paid.name == received.name:
        raise ledger.error(paid.name, "this is the amount too. Leave cost (--cost) out.")
    costs = paid.column.strict(ledger, paid.name, rows)
    if np.nansum(costs[rows]) < 0:
        costs = negated(paid.name, costs, notes)
    net = np.nan_to_num(values) - np.nan_to_num(costs)
    return np.where(np.isnan(values) & np.isnan(costs), np.nan, net), np.nan_to_num(costs) == 0


def without_side_marks(ledger: Table, amount: str, notes: list[Finding]) -> None:
    """Rewrite amounts such as "3,002.00 DR" with a sign."""
    for name in ledger.matches(amount):
        if pd.api.types.is_numeric_dtype(ledger.cells[name]) or plain_numbers(ledger, name):
            continue
        text = ledger.cells[name].astype("string[pyarrow]")
        is_marked = text.str.contains(_ANY_MARK, na=False)
        if not is_marked.any():
            continue
        debits = text[is_marked].str.replace(_DEBIT_MARK, r"-\1", regex=True)
        has_unmarked = (~is_marked & text.str.contains(r"\d", na=False)).any()
        if has_unmarked and debits.equals(text[is_marked]):
            message = (
                f"{ledger.source}, column {name!r}: some amounts are marked as credits and none as "
                "debits. Unmarked ones count as received. If they are paid out, mark them DR."
            )
            notes.append(caution("debits_counted", message))
        signed = debits.str.replace(_CREDIT_MARK, r"\1", regex=True).to_numpy(dtype=object)
        cells = ledger.cells[name].to_numpy(dtype=object, copy=True)
        cells[is_marked.to_numpy(dtype=bool)] = signed
        ledger.cells = ledger.cells.assign(**{name: cells})
        ledger.plain.pop(name, None)


def meets(
    text: str,
    option: str,
    sieve: Sieve,
    loans: pd.DataFrame,
    owner: np.ndarray,
    notes: list[Finding],
) -> np.ndarray:
    """Which rows meet a condition on the ledger's columns, or on those of each row's loan."""
    condition = Condition(text, option)
    ledger = sieve.table
    of_loans = Table("", loans)
    lacking = (name for name in condition.columns if not ledger.matches(name))
    joined = {
        name: loans[c].array.take(owner.clip(0)) for name in lacking for c in of_loans.matches(name)
    }
    table = replace(ledger, cells=ledger.cells.assign(**joined)) if joined else ledger
    passes = condition.test(table, ReadOptions(), notes)
    problem = (
        f"{option} ({text}) cannot be told for this row, as a value is blank. Fill it in, or say "
        'what a blank means, as in | (column == "").'
    )
    ledger.refuse(", ".join(condition.columns), np.isnan(passes) & sieve.kept, problem)
    return passes == 1


def refuse_repeated_flows(sieve: Sieve, name: str) -> None:
    codes, known = keys(sieve.table, name)
    harm = "Its cash would count twice. Remove the copies."
    codes = np.where(sieve.kept, codes, -1)
    sieve.table.refuse_repeats(name, codes, lambda row: repr(known[codes[row]]), harm)


def from_columns(
    loans: Table, options: LedgerOptions, default: Days, notes: list[Finding]
) -> Entries:
    """A flow for each cell that is not blank, at its heading's date or at its period's end."""
    names = as_texts(options.flow_columns)
    found = [read_amount(loans, name, "cash (flow_columns)", blank_is_zero=True) for name in names]
    cash = np.array([one.column.strict(loans, one.name) for one in found])
    if np.isnan(cash).all():
        raise loans.error(
            found[0].name, "every one of flow_columns (--flow-columns) is blank. Check them."
        )
    start = pd.DatetimeIndex(as_dates(default.first))
    ends = [
        start + pd.DateOffset(months=k * 12 // PER_YEAR[options.every])
        for k in range(1, len(found) + 1)
    ]
    days = np.array([(end - pd.Timestamp(0)).days for end in ends], dtype=float)
    if (dated := dates_of_headings(loans, [one.name for one in found])) is not None:
        days = np.broadcast_to(dated.last[:, None], cash.shape)
        text = f"{loans.source}: the headings of flow_columns are dates, so they date the cash."
        notes.append(remark("dated_columns", text))
    owner, period = np.nonzero(~np.isnan(cash.T))
    rows = Table(loans.source, loans.cells.iloc[owner, :0])
    paid = replace(default, first=days[period, owner])
    never = np.zeros(len(owner), dtype=bool)
    return Entries(Sieve(rows, False), owner, paid, cash[period, owner], never)
