"""From a list of defaults and a ledger of cash flows to realised recovery rates."""

import datetime
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.days import (
    PRECISIONS,
    Days,
    as_text,
    first_day,
    ordinal_of,
    read_as_of,
)
from recoverycycle.data.files import Source, open_table
from recoverycycle.data.findings import Finding, caution, warn
from recoverycycle.data.formulas.expressions import columns_in, read_amount
from recoverycycle.data.options import ReadOptions, as_texts
from recoverycycle.data.reading.rows import Sieve
from recoverycycle.data.reading.target import read_exposure
from recoverycycle.data.table import Table
from recoverycycle.data.workouts.flows import keys, net_amounts, owners
from recoverycycle.data.workouts.plain import as_dates, plain_frame, read_dates
from recoverycycle.data.workouts.rates import read_rates

DAYS_IN_YEAR = 365.25


def discount(
    loans_file: Source,
    ledger_file: Source,
    *,
    id: str,
    default_date: str,
    exposure: str,
    date: str,
    amount: str,
    cost: str | None = None,
    rate: float | str = 0.07,
    as_of: str | int | datetime.date | None = None,
    ledger_id: str | None = None,
    sheet: str | int | None = None,
    ledger_sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    day_numbers: str | None = None,
    na_values: Sequence[str] = (),
) -> pd.DataFrame:
    """Work out each loan's recovery rate from a ledger of cash flows.

    The recovery is the sum of ``(amount - cost) / (1 + rate) ** years`` over the loan's flows,
    divided by its exposure. Years count from the date of default, and have 365.25 days.

    Parameters
    ----------
    loans_file : path or DataFrame
        One row for each defaulted loan, in any form that `read_loans` takes.
    ledger_file : path or DataFrame
        One row for each cash flow, in any order.
    id : str
        The column that identifies a loan, in both. Identifiers are matched as written.
    default_date : str
        The loans' column with the date of default.
    exposure : str
        The loans' column with the exposure at default, or arithmetic on columns.
    date : str
        The ledger's column with the date of each flow.
    amount : str
        The ledger's column with the cash received. Negative amounts are costs or drawings.
    cost : str, optional
        A column of the ledger with costs, which are subtracted.
    rate : float or str, default 0.07
        The yearly discount rate: a share, text such as "7%", or a column of the loans.
    as_of : str, int or date, optional
        Later flows are left out. A year, quarter or month means its end.
    ledger_id : str, optional
        The ledger's name for `id`, if it has another.
    sheet, ledger_sheet : str or int, optional
        Which sheet of each workbook, by name or by number from 1.
    encoding, decimal, date_order, day_numbers, na_values : optional
        As in `read_loans`. They apply to both files.

    Returns
    -------
    pandas.DataFrame
        The loans in their order, with `recovery`, unclipped, and `last_flow`, the date of the last
        flow that counts. A loan with no flows has recovered 0. A last flow is not a resolution.

    Raises
    ------
    InputError
        If a loan is repeated, a flow has no date or no loan, or a rate such as 7 cannot be meant.

    Warns
    -----
    RecoveryWarning
        For the flows left out, and for loans with no flows or with no recovery to work out.

    See Also
    --------
    read_loans : Reads the result.

    Examples
    --------
    >>> import recoverycycle as rc
    >>> defaults = {"loan": ["A", "B"], "defaulted": ["2020-01-01"] * 2, "ead": [100, 200]}
    >>> flows = {"loan": ["A", "B", "B"], "on": ["2024-01-01", "2020-01-01", "2024-01-01"]}
    >>> flows["paid"] = [80, -10, 150]
    >>> rc.discount(
    ...     defaults, flows, id="loan", default_date="defaulted", exposure="ead", date="on",
    ...     amount="paid", rate=0.05,
    ... )["recovery"].round(3).tolist()
    [0.658, 0.567]
    """
    options = ReadOptions(date_order=date_order, day_numbers=day_numbers)
    how = {"encoding": encoding, "decimal": decimal, "na_values": as_texts(na_values)}
    notes: list[Finding] = []
    ledger_id = id if ledger_id is None else ledger_id
    loans = _open(loans_file, "loans", [id, default_date, exposure], notes, sheet=sheet, **how)
    wanted = [ledger_id, date, amount, cost]
    ledger = _open(ledger_file, "ledger", wanted, notes, sheet=ledger_sheet, **how)

    key = loans.find(id, "the identifier (id)")
    began = loans.find(default_date, "the date of default")
    default = _dates(loans, began, options, np.ones(len(loans), dtype=bool))
    rates = read_rates(loans, rate, notes)
    usable = Sieve(loans, refuse_missing=False)
    usable.drop(keys(loans, key)[0] < 0, f"missing {key}")
    usable.drop_missing(began, default.first)
    held = read_amount(loans, exposure, "the exposure")
    owed = read_exposure(usable, held, notes, judged=usable.kept)
    usable.drop_missing(str(rate), rates)

    flows = Sieve(ledger, refuse_missing=False)
    ledger_key = ledger.find(ledger_id, "the identifier (id, or ledger_id if the names differ)")
    owner = owners(loans, key, ledger, ledger_key)
    flows.drop(owner == -1, f"their loan is not in {loans.source}")
    net = net_amounts(ledger, amount, cost, flows.kept, notes)
    flows.drop(np.isnan(net), "the amount is blank")
    _require(flows, ledger_key, owner == -2, "names no loan")
    dated = ledger.find(date, "the date of a flow")
    paid = _dates(ledger, dated, options, flows.kept)
    _require(flows, dated, np.isnan(paid.first), "has no date")
    flows.drop(~usable.kept[owner.clip(0)], "their loan has no recovery to work out")
    flows.drop(paid.last < default.first[owner.clip(0)], "they come before the default")
    if (text := as_text(as_of)) is not None:
        last_seen = read_as_of(text, False, date_order, day_numbers)
        flows.drop(paid.last > last_seen, "they come after as_of")
        if later := (default.first > last_seen).sum():
            notes.append(
                caution(
                    "after_as_of",
                    f"{later:,} loan(s) default after as_of. Give read_loans the same as_of.",
                )
            )

    owner = owner[flows.kept]
    days = paid.first[flows.kept]
    years = _years(replace(default, first=default.first[owner]), replace(paid, first=days), notes)
    value = np.bincount(owner, net[flows.kept] / (1 + rates[owner]) ** years, len(loans))
    last = np.full(len(loans), np.nan)
    np.fmax.at(last, owner, days)
    notes += _left_out(flows, "Left out {:,} flow(s) of {}, first row {}: {}.")
    notes += _left_out(usable, "The recovery is blank for {:,} loan(s) of {}, first row {}: {}.")
    if none := (np.isnan(last) & usable.kept).sum():
        notes.append(
            caution(
                "no_flows",
                f"{none:,} loan(s) have no flows that count, so they have recovered nothing.",
            )
        )

    table = plain_frame(loans, key, {began: default}, date_order, notes)
    if isinstance(loans_file, str | os.PathLike) or any(table.index.names):
        table = table.reset_index(drop=True)
    _add(table, "recovery", value / np.where(usable.kept, owed, np.nan), notes)
    _add(table, "last_flow", as_dates(last), notes)
    warn(notes)
    return table


def _open(
    source: Source, role: str, names: list[str | None], notes: list[Finding], **how: Any
) -> Table:
    named = [str(name) for name in names if name is not None]
    table = open_table(source, named + [c for name in named for c in columns_in(name)], **how)
    if not isinstance(source, str | os.PathLike):
        table.source = f"the {role} table"  # there are two, so a message must say which
    notes += table.named_notes
    return table


def _dates(table: Table, name: str, options: ReadOptions, rows: np.ndarray) -> Days:
    days = read_dates(table, name, options.date_order, options.day_numbers, rows)
    if days.precision == "index":
        raise table.error(name, "it holds plain numbers. Discounting needs dates.", 0)
    return days


def _require(flows: Sieve, name: str, lacking: np.ndarray, fault: str) -> None:
    """To leave out such a flow would understate some loan's recovery."""
    if (rows := lacking & flows.kept).any():
        problem = f"this flow {fault} ({rows.sum():,} in all). Supply it, or remove the row."
        raise flows.table.error(name, problem, int(rows.argmax()))


def _years(default: Days, paid: Days, notes: list[Finding]) -> np.ndarray:
    """The time from default to each flow, at the precision of the coarser date."""
    unit = min(default.precision, paid.precision, key=PRECISIONS.index)
    if unit != "day":
        notes.append(
            caution(
                "coarse_dates",
                f"Some dates give only the {unit}, so flows are discounted by whole {unit}s.",
            )
        )
    start, end = (first_day(ordinal_of(days.first, unit), unit) for days in (default, paid))
    return (end - start) / DAYS_IN_YEAR


def _left_out(sieve: Sieve, sentence: str) -> list[Finding]:
    codes, reasons = pd.factorize(sieve.reasons[~sieve.kept])
    rows = sieve.table.cells.index[~sieve.kept]
    texts = (
        sentence.format((codes == k).sum(), sieve.table.source, rows[np.argmax(codes == k)], reason)
        for k, reason in enumerate(reasons)
    )
    return [caution("rows_left_out", text) for text in texts]


def _add(table: pd.DataFrame, name: str, values: np.ndarray, notes: list[Finding]) -> None:
    """Add a column. One that has its name already is kept under another."""
    if name in table.columns:
        other = f"{name}_original"
        while other in table.columns:
            other += "_original"
        table.columns = [other if column == name else column for column in table.columns]
        notes.append(
            caution(
                "column_renamed",
                f"The loans had a column {name!r} already, which is now {other!r}.",
            )
        )
    table[name] = values
