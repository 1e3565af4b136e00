"""From the two files to a `Ledger`: which flows count, and what they are worth."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.days import (
    PRECISIONS,
    Days,
    as_dates,
    as_text,
    first_day,
    ordinal_of,
    read_as_of,
)
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.frames import Source
from recoverycycle.data.files.opening import open_table
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.expressions import Condition, columns_named, read_amount
from recoverycycle.data.keywords import as_texts
from recoverycycle.data.ledger import suspicions
from recoverycycle.data.ledger.flows import (
    Entries,
    from_columns,
    meets,
    net_amounts,
    owners,
    refuse_repeated_flows,
    without_side_marks,
)
from recoverycycle.data.ledger.ledger import Flows, Ledger
from recoverycycle.data.ledger.options import LedgerOptions
from recoverycycle.data.ledger.plain import plain_frame, read_dates
from recoverycycle.data.ledger.rates import read_rates
from recoverycycle.data.ledger.reversals import reversed_pairs
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.identifiers import keys
from recoverycycle.data.reading.rows import Sieve
from recoverycycle.data.reading.target import booked_negative, read_exposure
from recoverycycle.data.table import Table, listed
from recoverycycle.data.workouts.unfinished import has_no_date

DAYS_IN_YEAR = 365.25


def match(
    loans_file: Source | Table, ledger_file: Source | Table | None, options: LedgerOptions
) -> Ledger:
    options.check_source(ledger_file is not None)
    notes: list[Finding] = []
    wanted = [options.id, options.default_date, options.exposure]
    loans = _open(loans_file, "loan", wanted, options.of_file())
    key = loans.find(options.id, "the identifier (id)")
    began = loans.find(options.default_date, "the date of default")
    default = _dates(loans, began, np.ones(len(loans), dtype=bool))
    rates = read_rates(loans, options.rate, notes)
    usable = Sieve(loans, refuse_missing=False)
    usable.drop(keys(loans, key)[0] < 0, f"missing {key}")
    usable.drop_missing(began, default.first)
    held = read_amount(loans, options.exposure, "the exposure")
    owed = read_exposure(usable, held, notes, judged=usable.kept)
    usable.drop_missing(str(options.rate), rates)
    as_of = _last_day(options, default, notes)
    sold = _sold(loans, options, notes)
    cured, balance = _cures(loans, options, default, as_of, notes)
    table = plain_frame(loans, key, {began: default}, options.date_order, notes)

    if ledger_file is None:
        entries = from_columns(loans, options, default, notes)
    else:
        entries = _entries(ledger_file, options, loans, table, notes)
    _undo_totals(entries, options, notes)
    sieve, owner, paid, net, is_reversible = entries
    owner = owner.clip(0)
    sieve.drop(~usable.kept[owner], "their loan has no recovery to work out")
    sieve.drop(paid.last < default.first[owner], "they come before the default")
    if as_of is not None:
        notes += suspicions.about_an_early_end(paid.first[sieve.kept], paid.precision, as_of)
    sieve.drop(paid.last > (np.inf if as_of is None else as_of), "they come after as_of")
    sieve.drop(paid.first > cured[owner], "they come after the loan's cure")
    is_reversible = is_reversible & sieve.kept
    cancels = reversed_pairs(owner, paid.first, np.where(is_reversible, net, 0.0))
    sieve.drop(cancels, "they are payments and their reversals")
    flows = Flows(owner[sieve.kept], paid.first[sieve.kept], net[sieve.kept])
    notes += suspicions.about_totals(loans, flows, owed)
    if ledger_file is not None:
        notes += suspicions.about_rows(entries, flows, options, loans, default, owed)

    years = _years(flows, default, paid.precision, notes)
    value = np.bincount(flows.owner, flows.net / (1 + rates[flows.owner]) ** years, len(loans))
    value = value + np.nan_to_num(balance / (1 + rates) ** ((cured - default.first) / DAYS_IN_YEAR))
    last = cured.copy()
    np.fmax.at(last, flows.owner, flows.day)
    notes += _left_out(sieve, "Left out {:,} flow(s) of {}, first row {}: {}.")
    notes += _left_out(usable, "The recovery is blank for {:,} loan(s) of {}, first row {}: {}.")
    if none := (np.isnan(last) & usable.kept).sum():
        text = f"{none:,} loan(s) have no flows that count, so they have recovered nothing."
        notes.append(caution("no_flows", text))
    _add(table, "recovery", value / np.where(usable.kept, owed, np.nan), notes)
    _add(table, "last_flow", as_dates(last), notes)

    cells = Table(loans.source, table if table.index.is_unique else table.reset_index(drop=True))
    if isinstance(loans_file, str | os.PathLike | Table) or any(table.index.names):
        table = table.reset_index(drop=True)
    notes = loans.named_notes + sieve.table.named_notes + notes
    totals = _reconciliation(sieve, net)
    return Ledger(
        table,
        totals,
        notes,
        options,
        cells,
        default,
        rates,
        cured,
        balance,
        sold,
        flows,
        paid.precision,
        as_of,
    )


def _open(
    source: Source | Table, each: str, names: Sequence[str | None], how: dict[str, Any]
) -> Table:
    if isinstance(source, Table):
        return source
    table = open_table(source, columns_named(names), each=each, **how)
    if not isinstance(source, str | os.PathLike):  # there are two, so a message must say which
        table.source = "the loans table" if each == "loan" else "the ledger table"
    return table


def _last_day(options: LedgerOptions, default: Days, notes: list[Finding]) -> int | None:
    if (text := as_text(options.as_of)) is None:
        return None
    as_of = read_as_of(text, False, options.date_order, options.day_numbers)
    if later := (default.first > as_of).sum():
        text = f"{later:,} loan(s) default after as_of. Fit them with the same as_of (--as-of)."
        notes.append(caution("after_as_of", text))
    return as_of


def _cures(
    loans: Table, options: LedgerOptions, default: Days, as_of: int | None, notes: list[Finding]
) -> tuple[np.ndarray, np.ndarray]:
    """Each loan's day of cure and its balance then, or NaN."""
    never = np.full(len(loans), np.nan)
    if options.cured is None:
        notes += suspicions.about_cures(loans)
        return never, never
    name = loans.find(options.cured, "the date of cure (cured)")
    is_cured = ~has_no_date(loans, name, loans.day_numbers, False)
    if not is_cured.any():
        return never, never
    dated = replace(loans, cells=loans.cells.assign(**{name: loans.cells[name].where(is_cured)}))
    days = _dates(dated, name, is_cured)
    problem = "the cure comes before the default. Correct the dates."
    loans.refuse(name, days.last < default.first, problem)
    is_cured &= ~(days.last > (np.inf if as_of is None else as_of))
    owed = read_amount(loans, str(options.cure_balance), "the balance at cure (cure_balance)")
    balance = owed.column.strict(loans, owed.name, is_cured)
    balance = -balance if booked_negative(balance[is_cured]) else balance
    problem = "this loan was cured, so it needs a balance of 0 or more. Supply it."
    loans.refuse(owed.name, is_cured & ~(balance >= 0), problem)
    day = np.fmax(days.first, default.first)
    return np.where(is_cured, day, np.nan), np.where(is_cured, balance, np.nan)


def _sold(loans: Table, options: LedgerOptions, notes: list[Finding]) -> np.ndarray | None:
    """A loan for which the condition cannot be told, as an open one with a blank, was not sold."""
    if options.sold is None:
        return None
    return Condition(options.sold, "sold").test(loans, ReadOptions(), notes) == 1


def _entries(
    ledger_file: Source | Table,
    options: LedgerOptions,
    loans: Table,
    plain: pd.DataFrame,
    notes: list[Finding],
) -> Entries:
    """The ledger's rows, less those that `where` or their own faults leave out."""
    ledger_id = options.ledger_id or options.id
    wanted = [ledger_id, options.date, options.amount, options.cost]
    ledger = _open(ledger_file, "flow", wanted, options.of_file("ledger_"))
    without_side_marks(ledger, str(options.amount), notes)
    key = ledger.find(ledger_id, "the identifier (id, or ledger_id if the names differ)")
    owner = owners(loans, loans.find(options.id, "the identifier (id)"), ledger, key)
    sieve = Sieve(ledger, refuse_missing=False)
    sieve.drop(owner == -1, f"their loan is not in {loans.source}")
    if options.where is not None:
        sieve.drop(~meets(options.where, "where", sieve, plain, owner, notes), "excluded by where")
        if not sieve.kept.any():
            advice = " ".join(note.text for note in notes) or "Check the condition."
            raise InputError(f"{ledger.source}: no row matches where ({options.where}). {advice}")
    is_debit = meets(options.debit, "debit", sieve, plain, owner, notes) if options.debit else None
    net, is_reversible = net_amounts(sieve, options, is_debit, notes)
    sieve.drop(np.isnan(net), "the amount is blank")
    _require(sieve, key, owner == -2, "names no loan")
    if options.flow_id is not None:
        flow_id = ledger.find(options.flow_id, "the flow's identifier (flow_id)")
        refuse_repeated_flows(sieve, flow_id)
    dated = ledger.find(str(options.date), "the date of a flow")
    paid = _dates(ledger, dated, sieve.kept)
    _require(sieve, dated, np.isnan(paid.first), "has no date")
    return Entries(sieve, owner, paid, net, is_reversible)


def _undo_totals(entries: Entries, options: LedgerOptions, notes: list[Finding]) -> None:
    """Running totals become their changes. Amounts that only look like totals draw a warning."""
    rows = np.flatnonzero(entries.sieve.kept)
    if not options.running_total:  # whole loans are enough to tell
        rows = rows[entries.owner[rows] % (len(rows) // 200_000 + 1) == 0]
    rows = rows[np.lexsort([entries.paid.first[rows], entries.owner[rows]])]
    is_first = np.diff(entries.owner[rows], prepend=-1) != 0
    total = entries.net[rows]
    if options.running_total:
        entries.net[rows] = np.where(is_first, total, np.diff(total, prepend=0)).round(8)
    elif suspicions.never_falls(total, is_first):
        text = (
            "no loan's amount ever falls, as in a running total, and each counts as new cash. If "
            "they are totals, give running_total=True (--running-total)."
        )
        name = options.amount or listed(as_texts(options.flow_columns))
        notes.append(caution("running_total", str(entries.sieve.table.error(name, text))))


def _reconciliation(sieve: Sieve, net: np.ndarray) -> pd.DataFrame:
    """The rows after the first add up to it. Amounts are net of costs, and not discounted."""
    amounts = np.nan_to_num(net)
    rows = [
        ("read", len(net), amounts.sum()),
        ("used", sieve.kept.sum(), amounts[sieve.kept].sum()),
    ]
    gone = pd.Series(amounts[~sieve.kept]).groupby(sieve.reasons[~sieve.kept], sort=False)
    rows += [(f"left out: {cause}", len(part), part.sum()) for cause, part in gone]
    return pd.DataFrame(rows, columns=["flows", "rows", "amount"])


def _dates(table: Table, name: str, rows: np.ndarray) -> Days:
    days = read_dates(table, name, table.date_order, table.day_numbers, rows)
    if days.precision == "index":
        raise table.error(name, "it holds plain numbers. Discounting needs dates.", 0)
    return days


def _require(flows: Sieve, name: str, lacking: np.ndarray, fault: str) -> None:
    """To leave out such a flow would understate some loan's recovery."""
    if (rows := lacking & flows.kept).any():
        problem = f"this flow {fault} ({rows.sum():,} in all). Supply it, or remove the row."
        raise flows.table.error(name, problem, int(rows.argmax()))


def _years(flows: Flows, default: Days, precision: str, notes: list[Finding]) -> np.ndarray:
    """The time from default to each flow, at the precision of the coarser date."""
    unit = min(default.precision, precision, key=PRECISIONS.index)
    if unit != "day":
        text = f"Some dates give only the {unit}, so flows are discounted by whole {unit}s."
        notes.append(caution("coarse_dates", text))
    began = default.first[flows.owner]
    start, end = (first_day(ordinal_of(days, unit), unit) for days in (began, flows.day))
    return (end - start) / DAYS_IN_YEAR


def _left_out(sieve: Sieve, sentence: str) -> list[Finding]:
    codes, reasons = pd.factorize(sieve.reasons[~sieve.kept])
    rows = sieve.table.cells.index[~sieve.kept]
    texts = (
        sentence.format((codes == k).sum(), sieve.table.source, rows[np.argmax(codes == k)], reason)
        for k, reason in enumerate(reasons)
    )
    return [caution("rows_left_out", text) for text in texts if not text.endswith("by where.")]


def _add(table: pd.DataFrame, name: str, values: np.ndarray, notes: list[Finding]) -> None:
    """Add a column. One that has its name already is kept under another."""
    if name in table.columns:
        other = f"{name}_original"
        while other in table.columns:
            other += "_original"
        table.columns = [other if column == name else column for column in table.columns]
        text = f"The loans had a column {name!r} already, which is now {other!r}."
        notes.append(caution("column_renamed", text))
    table[name] = values
