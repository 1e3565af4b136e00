"""Reading loans as a command's options say: alone, with their ledger, or from snapshots."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.console import show
from recoverycycle.data.errors import InputError

if TYPE_CHECKING:
    from recoverycycle.data.ledger.ledger import Ledger

_OF_BOTH = "id", "as_of", "date", "cost", "rate", "sold"  # a ledger and snapshots


def given_options(data: o.Given, flows: o.Given) -> o.Given:
    return o.changed(data, o.DATA) | o.changed(flows, o.WITH_LEDGER)


def as_fitted(loans: "rc.Loans") -> o.Given:
    """The options with which to read later loans as these were read."""
    options = loans.account.options
    known = {name: options.get(name) for name in o.DATA if name != "as_of"}
    known["scale"] = known["scale"] or options.get("scale_found")
    if not known["formula"]:
        known["covariates"] = [n for n in loans.design.at_default if n not in loans.design.groups]
    if of_cash := dict(options.get("ledger", {})):
        known |= dict.fromkeys(("recovery", "scale", "period", "exposure"))
        known |= {"ledger_where": of_cash.pop("where", None)} | of_cash
    return {name: value for name, value in known.items() if value is not None}


def read(file: Path, given: o.Given) -> tuple["rc.Loans", "Ledger | None"]:
    """From the options that were given."""
    ledger = read_cash(file, given)
    own = {name: value for name, value in given.items() if name in o.DATA}
    balance = None if given.get("snapshots") else given.get("balance")
    if ledger is None:
        return rc.read_loans(file, balance=balance, **own), None
    for name in ("as_of", "sheet", "encoding", "decimal"):
        own.pop(name, None)
    return rc.read_loans(ledger, balance=balance, **own), ledger


def read_cash(file: Path, given: o.Given) -> "Ledger | None":
    """The ledger or the snapshots, if the options name either."""
    if given.get("snapshots"):
        return _snapshots(file, given)
    if stray := given.keys() & o.SNAPSHOTS.keys():
        raise InputError(f"{o.flags(sorted(stray))}: that is for snapshots. Add --snapshots.")
    if not given.keys() & {"ledger", "flow_columns"}:
        return None
    if not given.keys() >= {"id", "exposure"}:
        raise InputError("A ledger needs the loans' identifier (--id) and exposure (--exposure).")
    if not (default_date := given.get("default_date", given.get("period"))):
        raise InputError("Name the loans' column with the date of default (--default-date).")
    names = *o.LEDGER, *o.FILE, *_OF_BOTH, "exposure"
    options = {name: value for name, value in given.items() if name in names}
    options |= {"default_date": default_date, "where": options.pop("ledger_where", None)}
    return rc.read_ledger(file, given.get("ledger"), **options)


def _snapshots(file: Path, given: o.Given) -> "Ledger":
    if lacking := [name for name in ("id", "date", "balance", "in_default") if name not in given]:
        raise InputError(f"--snapshots needs {o.flags(lacking)} too.")
    of_a_ledger = {*o.LEDGER, "ledger", "exposure", "period"} - set(_OF_BOTH)
    if stray := given.keys() & of_a_ledger:
        raise InputError(f"{o.flags(sorted(stray))}: that is not for snapshots. Leave it out.")
    names = *o.SNAPSHOTS, *o.FILE, *_OF_BOTH, "balance"
    return rc.read_snapshots(file, **{n: value for n, value in given.items() if n in names})


def show_reconciliation(ledger: "Ledger | None") -> None:
    if ledger is not None:
        amounts = ledger.reconciliation["amount"].map("{:,.2f}".format, na_action="ignore")
        show(ledger.reconciliation.assign(amount=amounts))


def tables_of(ledger: "Ledger | None", loans: Any) -> dict[str, Any]:
    """What snapshots give beside their loans, by the name of its file."""
    from recoverycycle.data.economy.at_risk import averaged

    if ledger is None or ledger.at_risk is None:
        return {}
    return {
        "reconciliation.csv": ledger.reconciliation,
        "defaults.csv": ledger.table,
        "performing.csv": ledger.performing,
        "at_risk.csv": averaged(ledger.at_risk, loans.periods)
        .reset_index()
        .astype({"period": str}),
    }
