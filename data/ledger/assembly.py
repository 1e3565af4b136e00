"""From a `Ledger` to `Loans`.

The design is learnt from every loan, since the open ones will be completed and modelled too.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.evidence import Evidence, Suspect
from recoverycycle.data.cells.days import last_day, read_as_of
from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.design import rows_of
from recoverycycle.data.formulas.expressions import Condition, columns_named, read_amount
from recoverycycle.data.keywords import as_texts
from recoverycycle.data.ledger import suspicions
from recoverycycle.data.ledger.ledger import Ledger
from recoverycycle.data.ledger.payments import Payments, months
from recoverycycle.data.loans import Loans
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading import assembly
from recoverycycle.data.reading.target import booked_negative
from recoverycycle.data.workouts.durations import Workouts
from recoverycycle.data.workouts.open_rows import lost_rows
from recoverycycle.data.workouts.resolution import ROLE, read_timeline
from recoverycycle.data.workouts.timeline import Timeline

ROUNDING = 1e-5  # a recovery this near to 1 is a full one, less the cents
_QUARTER = 92  # days
# Cash so far is no outcome, so these doubts about outcomes say nothing of it.
_OF_OUTCOMES = (
    "not_all_defaulted",
    "period_at_boundary",
    "target_bounded",
    "target_heaped",
    "other_unit",
)
_TAKEN = "recovery", "lgd", "recovered", "lost", "recovered_so_far", "unfinished", "resolved_since"
_BY_LOAN = "recovery", "period", "x", "exposure", "ids", "excess"


def assemble_with_ledger(ledger: Ledger, given: ReadOptions, balance: str | None) -> Loans:
    options = _options(ledger, given)
    table = replace(ledger.loans, cells=ledger.loans.cells.copy(), notes=[])
    recovered = table.cells["recovery"].to_numpy()
    recovered = np.where(np.abs(recovered - 1) < ROUNDING, 1.0, recovered)
    draft = assembly.start(table, options)
    sieve = draft.sieve
    account = draft.account
    rows = np.flatnonzero(table.cells.index.isin(sieve.table.cells.index))
    assembly.read_period(draft, options)
    timeline = _timeline(ledger, rows, draft, options)
    is_open = ~timeline.resolved
    assembly.count_defaults(draft, options, timeline.as_of)
    so_far = np.where(is_open, recovered[rows].clip(0, 1), recovered[rows])
    sieve.table.cells = sieve.table.cells.assign(recovery=so_far)

    draft.roles |= _roles(ledger, options, balance)
    found = assembly.examine(draft, options)
    doubts = assembly.doubts_about(draft, found, _tell_the_open(found, is_open))
    assembly.drop_gaps(sieve, options, found.selection.with_groups)
    every = assembly.finish(draft, found)
    doubts += assembly.cautions_about(every, found)
    account.findings += assembly.changes(every)
    account.findings += [doubt for doubt in doubts if doubt.code not in _OF_OUTCOMES]
    asked = ledger.snapshots.asked if ledger.snapshots else vars(ledger.options)
    about = {name: value for name, value in asked.items() if value is not None and name != "as_of"}
    about |= {"snapshots": True} if ledger.snapshots else {"balance": balance}
    account.options |= {
        "as_of": timeline.label,
        "ledger": json.loads(json.dumps(about, default=list)),
    }
    account.reconciliation = ledger.reconciliation.fillna(0).values.tolist()

    kept = sieve.kept
    payments = _payments(ledger, rows[kept], every, timeline.as_of, balance)
    if ledger.sold is None:
        ended = np.where(np.isnan(payments.cure_share), months(timeline.end[kept]), np.nan)
        account.findings += suspicions.about_a_sale(payments, ended)
    lost = lost_rows(sieve, is_open, found.outcomes.exposure)
    loans = _apart(every, timeline.take(kept), recovered[rows[kept]], payments)
    assert loans.workouts is not None
    return replace(loans, workouts=replace(loans.workouts, dropped=lost))


def _options(ledger: Ledger, given: ReadOptions) -> ReadOptions:
    if taken := [name for name in _TAKEN if getattr(given, name) is not None]:
        raise InputError(
            f"A ledger gives each loan's recovery and cash so far. Leave out {taken[0]}."
        )
    if given.resolved is None:
        raise InputError(
            "With a ledger, name the loans' column with the date on which each workout ended "
            "(--resolved). If all have ended, read the table that discount gives."
        )
    if given.as_of and read_as_of(given.as_of, False, given.date_order, None) != ledger.as_of:
        raise InputError("Give as_of as the ledger is read, so that later flows are left out too.")
    own = ledger.options
    return replace(
        given,
        recovery="recovery",
        scale="fraction",
        period=own.default_date,
        exposure=own.exposure,
        id=own.id,
        date_order=given.date_order or own.date_order,
        day_numbers=given.day_numbers or own.day_numbers,
    )


def _roles(ledger: Ledger, options: ReadOptions, balance: str | None) -> dict[str, str]:
    """The columns that are known only after default."""
    own = ledger.options
    named = [options.resolved, own.cured, own.cure_balance, balance, *as_texts(own.flow_columns)]
    named += Condition(own.sold, "sold").columns if own.sold else ()
    named += ledger.snapshots.later if ledger.snapshots else ()
    names = [*columns_named(filter(None, named)), "last_flow"]
    return {column: "" for name in names for column in ledger.loans.matches(name)}


def _tell_the_open(evidence: Evidence, is_open: np.ndarray) -> Iterator[Suspect]:
    """Columns, such as a status, with one set of values for open loans and one for closed."""
    for name, values in evidence.selection.data.items():
        codes = pd.factorize(values)[0] + 1
        both = np.minimum(*(np.bincount(codes, side) for side in (is_open, ~is_open))).sum()
        if codes.max() <= 12 and both < 0.02 * min(is_open.sum(), (~is_open).sum()):
            text = (
                f"{name!r} tells the open loans from the closed, so it was not known at default. "
                "Leave it out."
            )
            yield Suspect(name, text, "known only afterwards")


def _timeline(
    ledger: Ledger, rows: np.ndarray, draft: assembly.Draft, options: ReadOptions
) -> Timeline:
    """By default the book is seen as its ledger ends. A cure closes a workout."""
    sieve = draft.sieve
    findings = draft.account.findings
    as_of = ledger.as_of
    if as_of is None:
        last_flow = last_day(
            ledger.flows.day.max(initial=np.nanmin(ledger.default.first)), ledger.precision
        )
        soon_after = ledger.default.first[ledger.default.first <= last_flow + _QUARTER]
        as_of = int(max(last_flow, soon_after.max()))
        findings += suspicions.about_an_early_end(ledger.flows.day, ledger.precision, as_of)
    ended = sieve.table.find(str(options.resolved), ROLE)
    dated = replace(options, as_of=str(np.datetime64(as_of, "D")))
    timeline, undated = read_timeline(sieve, dated, str(draft.period), ended, draft.freq, findings)
    for k in [k for k, finding in enumerate(findings) if finding.code == "records_begin_late"]:
        text = findings[k].text.partition("Give that period")[0]
        remedy = "Keep only the defaults from then on, with where (--where)."
        findings[k : k + 1] = [] if ledger.snapshots else [replace(findings[k], text=text + remedy)]
    if ledger.sold is not None:
        problem = "this loan was sold, so it needs the date of the sale. Supply it."
        sieve.table.refuse(ended, ledger.sold[rows] & undated & sieve.kept, problem)
    return replace(timeline, end=np.fmin(timeline.end, ledger.cured[rows])).at(as_of)


def _payments(
    ledger: Ledger, rows: np.ndarray, every: Loans, as_of: int, balance: str | None
) -> Payments:
    assert every.exposure is not None
    flows = ledger.flows
    is_yearly = ledger.precision == "year" or bool(ledger.snapshots and ledger.snapshots.is_yearly)
    is_yearly |= bool(ledger.options.flow_columns) and ledger.options.every == "year"
    month = months(flows.day, ledger.precision)
    cure = np.where(ledger.cured <= as_of, ledger.cure_balance, np.nan)
    whole = Payments(
        12 if is_yearly else 3, flows.owner, month, flows.net, ledger.rates, cure, cure, ledger.sold
    )
    if ledger.snapshots and not np.isnan(ledger.snapshots.last_seen).all():
        whole = replace(whole, last_seen=np.ceil(months(ledger.snapshots.last_seen)))
    own = whole.of_loans(rows)
    owed = np.maximum(every.exposure - np.bincount(own.owner, own.share, len(rows)), 0)
    if balance is not None:
        table = ledger.loans.take(rows)
        stated = read_amount(table, balance, "the balance")
        values = stated.column.strict(table, stated.name)
        owed = np.maximum(-values if booked_negative(values) else values, 0)
    return replace(
        own,
        share=own.share / every.exposure[own.owner],
        cure_share=own.cure_share / every.exposure,
        balance=owed if own.last_seen is None else np.where(own.last_seen > 0, 0, owed),
    )


def _apart(every: Loans, timeline: Timeline, recovered: np.ndarray, payments: Payments) -> Loans:
    """The resolved loans, with the open ones as their workouts."""
    is_open = ~timeline.resolved
    if (blank := np.isnan(payments.balance) & is_open).any():
        raise InputError(
            f"Row {timeline.rows[blank.argmax()]} is open, and its balance is blank. Supply it."
        )
    data = rows_of(every.determinants, is_open)
    own = rows_of({"exposure": every.exposure, "ids": every.ids, "recovered": recovered}, is_open)
    workouts = Workouts.from_timeline(timeline, every.periods, every.period[is_open], data, **own)
    closed: dict[str, Any] = rows_of({name: getattr(every, name) for name in _BY_LOAN}, ~is_open)
    closed["determinants"] = rows_of(every.determinants, ~is_open)
    return replace(every, **closed, workouts=replace(workouts, payments=payments))
