"""The snapshots up to `as_of`, in order of account and date, with their balances and cash."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import factorize
from recoverycycle.data.cells.days import as_text, ordinal_of, read_as_of
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.expressions import Condition, read_amount
from recoverycycle.data.ledger.plain import read_dates
from recoverycycle.data.ledger.suspicions import never_falls
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.identifiers import keys
from recoverycycle.data.reading.target import booked_negative
from recoverycycle.data.snapshots.options import SnapshotOptions
from recoverycycle.data.table import Table, alike, listed
from recoverycycle.data.workouts.timeline import DAYS_IN_MONTH


@dataclass(frozen=True, eq=False)
class Histories:
    """Arrays have an entry for each row, and run through one account's dates before the next's."""

    table: Table
    names: pd.Index  # of the accounts
    position: np.ndarray  # in the table
    account: np.ndarray
    day: np.ndarray
    notes: list[Finding]

    @cached_property
    def is_first(self) -> np.ndarray:
        return np.r_[True, self.account[1:] != self.account[:-1]]

    @cached_property
    def is_last(self) -> np.ndarray:
        return np.r_[self.is_first[1:], True]

    @cached_property
    def spacing(self) -> float:
        """The usual days between an account's rows."""
        return float(np.median(np.diff(self.day)[~self.is_first[1:]]))

    @cached_property
    def turn(self) -> np.ndarray:
        """Each row's reporting date, counted from 0. A date that the file lacks is counted too."""
        dates = np.sort(pd.unique(self.day))
        turns = np.r_[0, np.round(np.diff(dates) / self.spacing).cumsum()]
        if len(dates) > 2 * (np.ptp(dates) / self.spacing + 1):  # accounts have their own days
            months = ordinal_of(dates, "month")
            turns = (months - months[0]) // max(round(self.spacing / DAYS_IN_MONTH), 1)
        return turns.astype(np.int32)[np.searchsorted(dates, self.day)]

    @cached_property
    def calendar(self) -> np.ndarray:
        """The last day of each turn."""
        known = pd.Series(self.day).groupby(self.turn).max()
        return np.interp(np.arange(known.index[-1] + 1), known.index, known).round().astype(int)

    def note(self, code: str, rows: np.ndarray, what: str, treatment: str) -> None:
        """A finding for these rows, if there are any."""
        if rows.any():
            first = rows.argmax()
            label = self.table.cells.index[self.position[first]]
            where = f"{self.names[self.account[first]]!r} in row {label}"
            text = f"{self.table.source}: {rows.sum():,} {what}, the first {where}. {treatment}"
            self.notes.append(caution(code, text))

    def refuse(self, rows: np.ndarray, name: str, problem: str) -> None:
        if rows.any():
            more = f"{problem} That is so in {rows.sum():,} row(s)."
            raise self.table.error(name, more, int(self.position[rows.argmax()]))

    def amounts(self, text: str, role: str) -> np.ndarray:
        """With NaN for a blank. A column that is booked as negative has its sign reversed."""
        found = read_amount(self.table, text, role, blank_is_zero=True)
        is_seen = np.zeros(len(self.table), dtype=bool)
        is_seen[self.position] = True
        values = found.column.strict(self.table, found.name, is_seen)[self.position]
        judged = values[self.is_last] if role == "paid_to_date" else values
        if booked_negative(judged[:: len(judged) // 100_000 + 1]):
            said = f"{found.name!r} is booked as negative amounts, so its sign was reversed."
            self.notes.append(caution("sign_reversed", f"{self.table.source}: {said}"))
            return -values
        return values

    def flows(self, text: str | None, option: str) -> np.ndarray:
        """An amount since the row before, in which a blank is 0."""
        if text is None:
            return np.broadcast_to(0.0, len(self.day))
        values = np.nan_to_num(self.amounts(text, option), copy=False)
        if option != "written_off" and never_falls(values, self.is_first):
            remedy = "Give it as paid_to_date (--paid-to-date)." * (option == "paid")
            said = f"it never falls, as if a running total, and each row counts in full. {remedy}"
            self.notes.append(caution("running_total", str(self.table.error(text, said.strip()))))
        return values

    def meets(self, text: str, option: str) -> tuple[np.ndarray, np.ndarray]:
        """Which rows meet a condition, and for which that cannot be told."""
        passes = Condition(text, option).test(self.table, ReadOptions(), self.notes)
        return (passes == 1)[self.position], np.isnan(passes)[self.position]

    def change(self, values: np.ndarray) -> np.ndarray:
        """Since the account's row before, and 0 in its first."""
        return np.where(self.is_first, 0, np.diff(values, prepend=0))


def in_order(table: Table, options: SnapshotOptions) -> Histories:
    key = table.find(options.id, "the identifier (id)")
    dated = table.find(options.date, "the reporting date (date)")
    account, names = keys(table, key)
    account = account.astype(np.int32)
    day = _days(table, dated)
    is_seen = np.ones(len(table), dtype=bool)
    if (as_of := as_text(options.as_of)) is not None:
        is_seen = day <= read_as_of(as_of, False, table.date_order, table.day_numbers)
    table.refuse(key, (account < 0) & is_seen, "it names no account. Supply it.")
    order = np.lexsort([day, account]).astype(np.int32)
    order = order[is_seen[order]]
    rows = Histories(table, names, order, account[order], day[order], table.named_notes)
    is_repeat = np.r_[~rows.is_first[1:] & (np.diff(rows.day) == 0), False]
    if (rows.is_first | np.roll(is_repeat, 1)).all():
        raise InputError(
            f"{table.source}: no account has rows for two dates{' up to as_of' * bool(as_of)}. "
            "Check the identifier (--id) and the date (--date), or add other extracts."
        )
    if is_repeat.any():
        remedy = "Only the last such row counts. If they are tranches, give each an identifier."
        rows.note("repeated_rows", is_repeat, "row(s) repeat an account and a date", remedy)
        order = order[~is_repeat]
        rows = Histories(table, names, order, account[order], day[order], rows.notes)
    if pair := alike(names):
        text = f"{pair} count as two accounts. If they are one, write them alike."
        rows.notes.append(caution("identifiers_almost_match", str(table.error(key, text))))
    return rows


def _days(table: Table, name: str) -> np.ndarray:
    """A label such as 2020-03 stands for its last day. Each distinct cell is read once."""
    codes = factorize(table.cells[name])[0] + 1
    first = np.flatnonzero(~pd.Series(codes).duplicated())
    some = table.take(first)
    days = read_dates(some, name, table.date_order, table.day_numbers, np.ones(len(some), bool))
    if days.precision == "index":
        raise table.error(name, "it holds plain numbers. Give dates.", 0)
    some.refuse(name, np.isnan(days.first), "the date is blank. Supply it.")
    by_code = np.zeros(codes.max() + 1, dtype=np.int32)
    by_code[codes[first]] = days.last
    return by_code[codes]


def cash_received(
    rows: Histories, options: SnapshotOptions, balance: np.ndarray, written_off: np.ndarray
) -> np.ndarray:
    if options.paid:
        return rows.flows(options.paid, "paid")
    if options.paid_to_date:
        return _from_totals(rows, rows.amounts(options.paid_to_date, "paid_to_date"))
    text = (
        f"{rows.table.source}: cash is taken as the fall in {options.balance!r}, so interest that "
        "is paid is missed, and a rise is a drawing. Name the cash (--paid or --paid-to-date)."
    )
    text += " Without written_off (--written-off), a write-off counts as paid in full." * (
        options.written_off is None
    )
    rows.notes.append(caution("cash_from_balance", text))
    return np.round(-rows.change(balance) - written_off, 8)


def _from_totals(rows: Histories, total: np.ndarray) -> np.ndarray:
    """A blank is no change. Totals that most accounts start again on one date are not reversals."""
    total = pd.Series(np.where(rows.is_first, np.nan_to_num(total), total)).ffill().to_numpy()
    cash = np.round(rows.change(total), 8)
    falls = np.bincount(rows.turn, (cash < 0) & (total >= 0))  # costs take a total below 0
    could = np.bincount(rows.turn, ~rows.is_first & (total - cash > 0))
    restarts_so_far = np.cumsum((falls >= 5) & (falls > 0.75 * could), dtype=np.int32)
    restarts = rows.change(restarts_so_far[rows.turn]) > 0
    treatment = "Most do on that date, so each is taken to start again from 0."
    rows.note("total_falls", restarts & (cash < 0), "running total(s) fall", treatment)
    treatment = "Each fall counts as a reversal or a cost. If it was reset, give paid (--paid)."
    rows.note("total_falls", ~restarts & (cash < 0), "running total(s) fall", treatment)
    return np.where(restarts, total, cash)


def note_gaps(rows: Histories, options: SnapshotOptions, balance: np.ndarray) -> None:
    treatment = "The account goes on from its next row. " + (
        "Cash in the gap is not known, and counts as none."
        if options.paid
        else "Cash in the gap is dated at that row."
    )
    has_rows = np.bincount(rows.turn) > 0
    if not has_rows.all():
        dates = listed(rows.calendar[~has_rows].astype("M8[D]").astype("M8[M]"), 5)
        text = f"{rows.table.source}: no account has a row for {dates}. {treatment}"
        rows.notes.append(caution("date_missing", text))
    skips = rows.change(has_rows.cumsum(dtype=np.int32)[rows.turn]) > 1
    rows.note("rows_missing", skips & np.roll(balance > 0, 1), "row(s) follow a gap", treatment)
