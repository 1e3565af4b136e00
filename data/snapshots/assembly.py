"""From snapshots in order to the two tables of a ledger, with an account of all that was read."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.days import as_dates, as_text, last_day, ordinal_of, read_as_of
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import caution
from recoverycycle.data.ledger.ledger import Ledger, Snapshots
from recoverycycle.data.ledger.matching import match
from recoverycycle.data.ledger.options import LedgerOptions
from recoverycycle.data.ledger.plain import plain_frame
from recoverycycle.data.ledger.suspicions import OF_THE_CASH
from recoverycycle.data.snapshots.episodes import find_episodes, left_in_bulk, within
from recoverycycle.data.snapshots.options import SnapshotOptions
from recoverycycle.data.snapshots.rows import Histories, cash_received, note_gaps
from recoverycycle.data.table import Table

OUTCOMES = "cured", "repaid", "written off", "sold", "vanished", "open"
_ADDED = "default_date", "exposure", "resolved", "outcome", "cured", "balance_left"
_OF_VANISHED = {
    "written_off": "Each is taken as written off on the next date.",
    "repaid": "Each is taken as repaid on the next date.",
    "unknown": "Each is followed as far as its rows go, and is in no provision.",
}


def to_ledger(rows: Histories, options: SnapshotOptions, read: dict[str, Any]) -> Ledger:
    balance, in_default = _standing(rows, options)
    written_off = rows.flows(options.written_off, "written_off")
    cash = cash_received(rows, options, balance, written_off)
    cost = rows.flows(options.cost, "cost")
    exposure = balance.clip(0) + written_off
    every = find_episodes(rows, in_default, balance, exposure, options.probation)
    if every.empty or not rows.turn[every["start"]].any():
        raise InputError(
            f"{rows.table.source}: no account with a balance comes to meet in_default "
            f"({options.in_default}) after the first date. Check the condition. "
            + " ".join(note.text for note in rows.notes if note.code == "label_absent")
        )
    in_workout = within(len(cash), every["start"], every["end"] - (every["outcome"] == "cured"))
    is_performing = ~in_workout & (balance > 0)
    every = every.assign(exposure=exposure[every["start"]], balance_left=balance[every["end"]])
    del exposure
    every = _endings(rows, options, every, is_performing, cash, written_off, balance)
    is_dated = rows.turn[every["start"]] > 0
    _note_odd_accounts(rows, every, is_dated)
    defaults = every[is_dated].reset_index(drop=True)

    counts = within(len(cash), defaults["start"] + 1, defaults["stop"])
    key = rows.table.find(options.id, "")
    loans, names = _loans(rows, key, defaults)
    flows = _flows(rows, loans.cells[key], defaults, counts, cash, cost)
    as_of = _last_day(rows, options)
    asked = LedgerOptions(
        id=key,
        ledger_id="loan",
        default_date=names["default_date"],
        exposure=names["exposure"],
        date="date",
        amount="cash",
        cost=options.cost and "cost",
        rate=options.rate,
        as_of=str(np.datetime64(as_of, "D")),
        cured=names["cured"],
        cure_balance=names["balance_left"],
        sold=f'{names["outcome"]} == "sold"' if "sold" in defaults["outcome"].values else None,
    )
    ledger = match(loans, flows, asked)
    is_undated = within(len(cash), every["start"][~is_dated], every["stop"][~is_dated])
    in_own_row = _marked(rows, defaults["start"])
    causes = {
        "the account was not in default": ~(counts | is_undated | in_own_row),
        "they are in the row of the default": in_own_row,
        "the default has no date": is_undated,
    }
    is_lost = (defaults["treated"] == "unknown").to_numpy()
    more = Snapshots(
        resolved=names["resolved"],
        balance=names["balance_left"],
        later=(*options.of_the_workout, names["outcome"]),
        last_seen=np.where(is_lost, rows.day[defaults["end"]], np.nan),
        is_yearly=rows.spacing > 100,
        asked=vars(options) | read,
    )
    return replace(
        ledger,
        reconciliation=_reconciliation(rows, every, is_dated, cash - cost, causes, ledger),
        findings=rows.notes
        + [f for f in ledger.findings if f.code not in ("no_flows", "not_cash")],
        at_risk=_at_risk(rows, is_performing),
        performing=_performing(rows, key, is_performing, balance, names["exposure"]),
        snapshots=more,
    )


def _standing(rows: Histories, options: SnapshotOptions) -> tuple[np.ndarray, np.ndarray]:
    """Each row's balance, and whether it is in default."""
    balance = rows.amounts(options.balance, "the balance")
    rows.refuse(np.isnan(balance), options.balance, "it is blank. Write 0 if nothing is owed.")
    in_default, unclear = rows.meets(options.in_default, "in_default")
    problem = (
        "in_default cannot be told, as a value is blank. Fill it in, or say what a blank means, "
        'as in & (column != "").'
    )
    rows.refuse(unclear & (balance > 0), options.in_default, problem)
    treatment = "Nothing is owed then, so any workout closes."
    rows.note("negative_balance", balance < 0, "balance(s) are negative", treatment)
    note_gaps(rows, options, balance)
    return balance, in_default


def _endings(
    rows: Histories,
    options: SnapshotOptions,
    found: pd.DataFrame,
    is_performing: np.ndarray,
    cash: np.ndarray,
    written_off: np.ndarray,
    balance: np.ndarray,
) -> pd.DataFrame:
    """With each default's `outcome` and day of resolution, and how a vanished one is `treated`."""
    end = found["end"].to_numpy()
    turn = rows.turn[end]
    is_closed = found["outcome"] == "closed"
    has_stopped = (found["outcome"] == "open") & (turn < len(rows.calendar) - 1)
    is_sold = (is_closed | has_stopped) & (
        rows.meets(options.sold, "sold")[0][end] if options.sold else False
    )
    is_repaid = cash[end] >= 0.9 * balance[end - 1]
    is_repaid &= (written_off[end] <= 0) & (end > found["start"])
    has_vanished = has_stopped & ~is_sold
    kinds = {"sold": is_sold, "repaid": is_closed & is_repaid, "written off": is_closed}
    outcome = np.select([*kinds.values(), has_vanished], [*kinds, "vanished"], found["outcome"])
    by_default = np.where(left_in_bulk(rows, is_performing)[turn], "unknown", "written_off")
    treated = np.where(has_vanished, options.vanished or by_default, "")
    for name, treatment in () if options.vanished else _OF_VANISHED.items():
        why = "Performing accounts stop in bulk on that date. " * (name == "unknown")
        advice = f"{why}{treatment} To choose, give vanished (--vanished)."
        marked = _marked(rows, end[treated == name])
        rows.note("accounts_vanish", marked, "defaulted account(s) stop with a balance", advice)
    day = np.where(has_vanished, rows.calendar.take(turn + 1, mode="clip"), rows.day[end])
    resolved = np.where((outcome == "open") | (treated == "unknown"), np.nan, day)
    return found.assign(outcome=outcome, treated=treated, resolved=resolved)


def _marked(rows: Histories, positions: np.ndarray | pd.Series) -> np.ndarray:
    marked = np.zeros(len(rows.day), dtype=bool)
    marked[positions] = True
    return marked


def _note_odd_accounts(rows: Histories, found: pd.DataFrame, is_dated: np.ndarray) -> None:
    undated = found[~is_dated]
    owed = undated["balance_left"][undated["outcome"] == "open"].sum()
    rows.note(
        "default_undated",
        _marked(rows, undated["start"]),
        "account(s) are in default on the first date",
        f"Their date of default is not known, so they are left out, and so is the {owed:,.0f} that "
        "they still owe. Add earlier extracts.",
    )
    rows.note(
        "joins_in_default",
        _marked(rows, found["start"][is_dated]) & rows.is_first,
        "account(s) join the file in default",
        "Each is taken to default then.",
    )
    rows.note(
        "account_returns",
        _marked(rows, found["start"][found["returned"]]),
        "defaulted account(s) have a balance again after they had none",
        "One that is in default within nine months is in the same workout. Otherwise it performs.",
    )


def _loans(rows: Histories, key: str, defaults: pd.DataFrame) -> tuple[Table, dict[str, str]]:
    """Each default's own row with what became of it, and the names of the columns added."""
    position = rows.position[defaults["start"]]
    table = rows.table.in_full(np.sort(position))
    cells = table.cells.iloc[position.argsort().argsort()]
    names = {name: name for name in _ADDED}
    for name in names:
        while table.matches(name) and names[name] in (name, *table.names):
            names[name] = f"workout_{names[name]}"
    ids = rows.names[rows.account[defaults["start"]]].to_numpy(dtype=object)
    again = np.where(defaults["number"] > 1, "#" + defaults["number"].astype(str), "")
    own = cells[key].to_numpy(dtype=object)
    added = {
        "default_date": as_dates(rows.day[defaults["start"]].astype(float)),
        "exposure": defaults["exposure"].to_numpy(),
        "resolved": as_dates(defaults["resolved"].to_numpy()),
        "outcome": defaults["outcome"].to_numpy(),
        "cured": as_dates(defaults["resolved"].where(defaults["outcome"] == "cured").to_numpy()),
        "balance_left": defaults["balance_left"].clip(lower=0).to_numpy(),
    }
    cells = cells.assign(**{key: np.where(again == "", own, ids + again)})
    cells = cells.assign(**{names[name]: values for name, values in added.items()})
    return replace(table, cells=cells, notes=[]), names


def _flows(
    rows: Histories,
    ids: pd.Series,
    defaults: pd.DataFrame,
    counts: np.ndarray,
    cash: np.ndarray,
    cost: np.ndarray,
) -> Table:
    """The rows whose cash counts, and the balances of vanished accounts that count as repaid."""
    used = np.flatnonzero(counts & ((cash != 0) | (cost != 0)))
    repaid = defaults[defaults["treated"] == "repaid"]
    # A ledger with no cash still needs a row.
    extra = repaid if len(used) or len(repaid) else defaults[:1].assign(balance_left=0.0)
    owner = np.r_[np.searchsorted(defaults["start"], used) - 1, extra.index]
    day = np.r_[rows.day[used], extra["resolved"].fillna(rows.day[defaults["start"][0]])]
    columns = {
        "loan": ids.to_numpy()[owner],
        "date": as_dates(day),
        "cash": np.r_[cash[used], extra["balance_left"]],
        "cost": np.r_[cost[used], np.zeros(len(extra))],
    }
    labels = rows.table.cells.index[rows.position[np.r_[used, extra["end"]]]]
    return Table(rows.table.source, pd.DataFrame(columns, labels))


def _last_day(rows: Histories, options: SnapshotOptions) -> int:
    """A monthly row stands for its month, so that every step of the cash model has as many."""
    last = int(rows.calendar[-1])
    table = rows.table
    text = as_text(options.as_of)
    asked = last if text is None else read_as_of(text, False, table.date_order, table.day_numbers)
    following = last + rows.spacing
    if rows.spacing > 25:
        following = int(last_day(last_day(last, "month") + rows.spacing - 15, "month"))
    if asked >= following:
        said = (
            f"{table.source} ends on {np.datetime64(last, 'D')}, a whole step before as_of, so "
            "the book is seen as it stood then. Add the later extracts."
        )
        rows.notes.append(caution("ledger_ends_early", said, OF_THE_CASH))
    return int(last_day(last, "month")) if rows.spacing > 25 else last


def _at_risk(rows: Histories, is_performing: np.ndarray) -> pd.Series:
    """For each month after the first date, those performing on the last date before it."""
    counts = pd.Series(
        np.bincount(rows.turn, is_performing), ordinal_of(rows.calendar, "month") + 1
    )
    counts = counts[np.bincount(rows.turn) > 0].groupby(level=0).last()
    months = np.arange(counts.index[0], max(counts.index[-1], counts.index[0] + 1))
    periods = pd.PeriodIndex.from_ordinals(months - 1970 * 12, freq="M", name="period")
    return counts.reindex(months, method="ffill").astype(int).set_axis(periods).rename("at_risk")


def _performing(
    rows: Histories, key: str, is_performing: np.ndarray, balance: np.ndarray, exposure: str
) -> pd.DataFrame:
    now = np.flatnonzero(is_performing & rows.is_last & (rows.turn == len(rows.calendar) - 1))
    now = now[rows.position[now].argsort()]
    table = rows.table.in_full(rows.position[now])
    book = plain_frame(table, key, {}, table.date_order, []) if len(now) else table.cells
    return book.assign(**{exposure: balance[now]}).reset_index(drop=True)


def _reconciliation(
    rows: Histories,
    found: pd.DataFrame,
    is_dated: np.ndarray,
    net: np.ndarray,
    causes: dict[str, np.ndarray],
    ledger: Ledger,
) -> pd.DataFrame:
    """Defaults have their exposures, and add up. So does the cash, which is net of costs."""

    def of_defaults(name: str, part: pd.DataFrame) -> tuple[str, int, float]:
        return name, len(part), part["exposure"].sum()

    def of_cash(name: str, part: np.ndarray) -> tuple[str, int, float]:
        return name, int(((net != 0) & part).sum()), net.sum(where=part)

    dated = found[is_dated]
    lines = [("accounts", int(rows.is_first.sum()), np.nan)]
    lines += [of_defaults("in default on the first date", found[~is_dated])]
    lines += [of_defaults("defaults", dated)]
    lines += [of_defaults(name, dated[dated["outcome"] == name]) for name in OUTCOMES]
    lines += [of_cash("read", np.ones(len(net), dtype=bool))]
    if len(repaid := dated[dated["treated"] == "repaid"]):
        lines += [("added: vanished as repaid", len(repaid), repaid["balance_left"].sum())]
    lines += list(ledger.reconciliation[1:].itertuples(index=False))
    lines += [of_cash(f"left out: {cause}", part) for cause, part in causes.items()]
    return pd.DataFrame(lines, columns=ledger.reconciliation.columns)
