"""What can be read of a ledger, but may not be the borrowers' cash up to `as_of`."""

import json
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import factorize, kind_of
from recoverycycle.data.cells.days import Days, last_day
from recoverycycle.data.findings import RISK_FIGURES, Finding, caution
from recoverycycle.data.formulas.expressions import Condition, columns_in
from recoverycycle.data.formulas.terms import as_name
from recoverycycle.data.ledger.flows import Entries
from recoverycycle.data.ledger.ledger import Flows
from recoverycycle.data.ledger.options import LedgerOptions
from recoverycycle.data.ledger.payments import Payments
from recoverycycle.data.periods import Periods
from recoverycycle.data.table import Table, fold, listed, tidy

MAX_LABELS = 30
OF_THE_CASH = "open_workouts", "collections", "vintages", "predict", *RISK_FIGURES
MIN_DUE = 8  # flows that should have come in a gap, for it to be no chance
MIN_SOLD = 10
_FOR_A_FIT = " (beside --ledger, the flag is --ledger-where)"
_SAME = 0.005  # of the exposure
# These match labels and headings as `fold` writes them.
_NOT_CASH = re.compile(
    "writ(e|ten)(off|down)|charged?off|^wo$|waive|forgive|impair|provision|accru|capitali[sz]|noncash|opening|broughtforward|abschreib|ausbuch|wertbericht|afschrijv|afboek|perte|radiation|castig|quebranto|stralcio|perdita|abate|odpis|spisan|avskriv|nedskriv|списан|償却|核销"
)
_RECEIVED = re.compile(
    "pay|paid|settle|recei|recover|collect|sale|proceed|zahlung|eingang|paiement|pago|pagam|betal|cash"
)
_AFTER_ONE = re.compile("recover|after|post|nach|apres|recupe")  # cash may follow a write-off
_PAID_OUT = re.compile(
    "^(d|dr|db|s|af|out|soll|debe|dare|debet|ma|wn)$|^debit[oa]?s?$|^(legal|court|agency|workout)?(cost|expense)s?$|disburs|drawing|paidout|outflow|kosten|auszahlung|ausgang|^frais|^gasto|^spese|^despesa"
)
_CURRENCIES = (
    "eur usd gbp chf jpy cad aud nzd sek nok dkk pln czk huf ron bgn hrk try rub uah cny hkd sgd "
    "inr krw zar brl mxn clp cop pen ars aed sar ils thb myr idr php vnd ngn kes egp isk € $ £ ¥"
)
_CURE = re.compile(
    "(?<!se)(?<!pro)cure|healed|reperform|toperforming|geheilt|gesund|genesen|gueri|retoursain|curad|herstel|bonis|uzdrow"
)


def about_rows(
    entries: Entries,
    flows: Flows,
    options: LedgerOptions,
    loans: Table,
    default: Days,
    owed: np.ndarray,
) -> Iterator[Finding]:
    ledger = entries.sieve.table
    kept = entries.sieve.kept
    named = [options.ledger_id or options.id, options.date, options.amount, options.cost]
    named += [
        c for text in (options.where, options.debit) if text for c in Condition(text, "").columns
    ]
    used = {column for name in filter(None, named) for column in ledger.matches(name)}
    for name in (name for name in ledger.distinct_names if name not in used):
        if len(factorize(ledger.sample.cells[name])[1]) <= MAX_LABELS:
            codes, labels = factorize(ledger.cells[name][kept])
            members = {tidy(label): codes == k for k, label in enumerate(labels[: 2 * MAX_LABELS])}
            for code, text in _about_labels(name, members, flows, loans, owed, options):
                yield caution(code, f"{ledger.source}, column {name!r}: {text}")
    if options.flow_id is None:
        yield from _repeats(ledger.source, ledger.cells.index[kept], flows, entries.paid.precision)
    yield from _opening_balances(entries, flows, options, default, owed)


def _about_labels(
    name: str,
    members: dict[str, np.ndarray],
    flows: Flows,
    loans: Table,
    owed: np.ndarray,
    options: LedgerOptions,
) -> Iterator[tuple[str, str]]:
    """`members` has the flows under each of a column's labels."""
    if len(members) < 2:
        return
    currencies = [label for label in members if label.casefold() in _CURRENCIES.split()]
    if len(currencies) > 1 and not _in_loans_own(members, flows, loans):
        text = (
            f"the flows are in {listed(currencies)}, and were added up as they stand. Give an "
            "amount (--amount) in each loan's own currency, such as a column times a rate."
        )
        yield "several_currencies", text
    receipts = {label: rows for label, rows in members.items() if flows.net[rows].sum() > 0}
    debits = [label for label in receipts if _PAID_OUT.search(fold(label))]
    if debits and not options.debit:
        text = (
            f"rows marked {listed(debits)} count as cash received. If they are paid out, say "
            f"so: --debit '{_among(name, debits)}'."
        )
        yield "debits_counted", text
    is_square = np.abs(np.bincount(flows.owner, flows.net, len(owed)) / owed - 1) < _SAME
    other = [
        label
        for label, rows in members.items()
        if (_NOT_CASH.search(fold(label)) and not _AFTER_ONE.search(fold(label)))
        or (label in receipts and _closes_books(label, rows, flows, is_square))
    ]
    if other:
        text = (
            f"rows marked {listed(other)} count as cash, and look like write-offs or other "
            f"entries that are none. If so, leave them out{_FOR_A_FIT}: --where "
            f"'~({_among(name, other)})'."
        )
        yield "not_cash", text


def _among(name: str, labels: list[str]) -> str:
    return f"{as_name(name)} in {json.dumps(labels, ensure_ascii=False)}"


def _closes_books(label: str, rows: np.ndarray, flows: Flows, is_square: np.ndarray) -> bool:
    """Whether such a row comes once, and brings a loan that paid in part to just its exposure."""
    loans, times = np.unique(flows.owner[rows], return_counts=True)
    paid_too = np.isin(loans, flows.owner[~rows])
    brings = (times == 1) & is_square[loans]
    is_usual = paid_too.sum() >= 3 and brings.mean() >= 0.9 and is_square[flows.owner].mean() > 0.5
    return bool(is_usual and not _RECEIVED.search(fold(label)))


def _in_loans_own(members: dict[str, np.ndarray], flows: Flows, loans: Table) -> bool:
    """Whether some column of the loans gives each one the currency of all its flows."""
    for name in loans.distinct_names:
        own = loans.cells[name].astype(str).str.strip().str.casefold().to_numpy()
        if all(
            (own[flows.owner[rows]] == label.casefold()).all() for label, rows in members.items()
        ):
            return True
    return False


def _repeats(source: str, rows: pd.Index, flows: Flows, precision: str) -> Iterator[Finding]:
    """Chance gives a few, scattered. A second export gives many, or a stretch of them."""
    mixed = flows.net * np.pi + flows.owner * np.exp(1) * 1e3 + flows.day * np.sqrt(2) * 1e5
    again = np.flatnonzero(pd.Series(mixed).duplicated().to_numpy() & (flows.net != 0))
    several_loans = flows.owner[again[4:]] != flows.owner[again[:-4]]
    has_stretch = ((again[4:] - again[:-4] == 4) & several_loans).any()
    if has_stretch or (precision == "day" and len(again) >= max(4, 0.05 * len(mixed))):
        yield caution(
            "repeated_rows",
            f"{source}: {len(again):,} rows, first row {rows[again[0]]}, repeat the loan, date "
            "and amount of an earlier one, as if exported twice. Each counts again. Remove the "
            "copies, or name the column that identifies a flow (--flow-id).",
        )


def _opening_balances(
    entries: Entries, flows: Flows, options: LedgerOptions, default: Days, owed: np.ndarray
) -> Iterator[Finding]:
    is_early = flows.day <= default.last[flows.owner] + 31
    shares = flows.net[is_early] / owed[flows.owner[is_early]]
    loans = np.count_nonzero(np.bincount(flows.owner))
    ledger = entries.sieve.table
    amount, exposure, date, began = (
        as_name(text) if not columns_in(text) or ledger.matches(text) else f"({text})"
        for text in (str(options.amount), options.exposure, str(options.date), options.default_date)
    )
    for sign, symbol in ((-1, "+"), (1, "-")):
        if (count := (np.abs(shares - sign) < _SAME).sum()) >= max(3, loans / 2):
            keep = f"abs({amount} {symbol} {exposure}) > {_SAME} * {exposure}"
            if sign > 0:  # a loan may be repaid in full later. Each month counts 31 days here.
                keep = f"({keep}) | ({date} > {began} + 31)"
            if options.cost:
                keep = f'({keep}) | ({amount} == "")'
            yield caution(
                "not_cash",
                f"{ledger.source}, column {options.amount!r}: the first row of {count:,} loans is "
                "their exposure, which is an opening balance and no cash. Leave those rows "
                f"out{_FOR_A_FIT}: --where '{keep}'.",
            )


def about_totals(loans: Table, flows: Flows, owed: np.ndarray) -> Iterator[Finding]:
    shares = np.bincount(flows.owner, flows.net, len(owed)) / np.where(owed > 0, owed, np.nan)
    if (far := shares > 2).sum() > 0.002 * len(owed):
        yield caution(
            "recovers_too_much",
            f"{loans.source}: {far.sum():,} loan(s) recover far more than their exposure, up to "
            f"{np.nanmax(shares):.3g} times in row {loans.cells.index[np.nanargmax(shares)]}. "
            "Check the currency and unit of the amount (--amount) and of the exposure "
            "(--exposure).",
        )


def about_cures(loans: Table) -> Iterator[Finding]:
    for name in loans.distinct_names:
        labels = factorize(loans.sample.cells[name])[1]
        says_so = len(labels) <= MAX_LABELS and any(_CURE.match(fold(label)) for label in labels)
        is_dated = _CURE.search(fold(name)) and kind_of(loans, name) == "date"
        if says_so or is_dated:
            yield caution(
                "cures_ignored",
                f"{loans.source}, column {name!r}: some loans seem to have returned to health. "
                "Only their cash counts, so they look like heavy losses. Give the date (--cured) "
                "and the balance then (--cure-balance).",
            )
            return


def about_an_early_end(days: np.ndarray, precision: str, as_of: int) -> Iterator[Finding]:
    """`days` are those of the flows. A stray late one does not make a ledger whole."""
    days = np.sort(last_day(days[days > days.max(initial=-np.inf) - 730], precision))
    if len(days) < MIN_DUE or days[0] == days[-1]:
        return
    recent = (days > days[-1] - 365).sum()
    usual = days[: len(days) - recent // 200]
    last = usual[-1]
    longest = np.diff(usual).max()
    due = recent * (as_of - last) / min(365, np.ptp(days))
    if as_of - last > longest + max(7, longest / 4) and due >= MIN_DUE:
        whole = last_day(last, "month")
        end = np.datetime64(int(whole if whole - last <= longest else last), "D")
        text = (
            f"The flows stop by {end}, but the book is seen as of {np.datetime64(as_of, 'D')}, and "
            f"about {due:,.0f} more were due by then. A fit takes that for a collapse in payments. "
            f"Add the later flows, or give {end} as as_of (--as-of)."
        )
        yield caution("ledger_ends_early", text, OF_THE_CASH)


def about_a_sale(payments: Payments, ended: np.ndarray) -> Iterator[Finding]:
    """Loans that closed in one month, on a last flow of about one share of what they owed.

    `ended` is in months, and NaN for a loan that is open or cured.
    """
    flows = pd.DataFrame({"month": payments.month, "share": payments.share, "loan": payments.owner})
    last = flows[flows["share"] > 0].sort_values("month").groupby("loan").last()
    closed = ended[last.index]
    owed = 1 - flows.groupby("loan")["share"].sum()[last.index] + last["share"]
    is_part = (np.abs(closed - last["month"]) < 1.5) & (last["share"] < 0.9 * owed)
    month = np.floor(closed[is_part])
    found = []
    for share in ((last["share"] / owed)[is_part].to_numpy(), last["share"][is_part].to_numpy()):
        for when in np.unique(month):
            own = np.sort(share[month == when])
            alike = np.searchsorted(own, 1.15 * own, "right") - np.searchsorted(own, own / 1.15)
            price = own[alike.argmax()]
            apart = np.abs(month - when)
            is_near = (apart > 1) & (apart <= 7) & (np.abs(np.log(share / price)) < np.log(1.15))
            if alike.max() >= max(MIN_SOLD, len(own) / 2, 5 * is_near.sum() / 12):
                found.append((alike.max(), Periods("month", int(when), 1).label(0), price))
    if found:
        count, label, price = max(found)
        text = (
            f"{count:,} loans closed in {label} on a last flow of about {price:.0%} of their "
            "balance, as in a debt sale. A fit would expect as much of the other borrowers. If "
            "they were sold, mark them with sold (--sold)."
        )
        yield caution("looks_like_a_sale", text, OF_THE_CASH)


def never_falls(amounts: np.ndarray, is_first: np.ndarray) -> bool:
    """Whether amounts in order of loan and date rise as totals do. Payments go down as often."""
    change = np.diff(amounts)[~is_first[1:] & (amounts[:-1] > 0) & (amounts[1:] > 0)]
    stops = (~is_first[1:] & (amounts[:-1] > 0) & (amounts[1:] <= 0)).sum()
    rises = (change > 0).sum()
    has_many = rises >= max(12, 0.6 * (np.roll(is_first, -1) & (amounts > 0)).sum())
    return bool(has_many and (change < 0).sum() + stops <= 0.03 * rises)
