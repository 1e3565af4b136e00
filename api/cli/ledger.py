"""The commands about a ledger of cash flows."""

from pathlib import Path
from typing import Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import one_scenario
from recoverycycle.api.cli.console import Output, deliver, say
from recoverycycle.api.cli.reading import read_cash, show_reconciliation
from recoverycycle.data.errors import InputError
from recoverycycle.data.ledger.options import LedgerOptions

_EVERY = {"every": (str, "year", "year, quarter or month.")}
_DISCOUNT = o.group_of(LedgerOptions, leave={*o.LEDGER, *o.FILE}, required=True)
_DISCOUNT["where"] = "The same as --ledger-where."


@o.with_options(out=o.TO_FILE, asked=_DISCOUNT, flows=o.LEDGER, reading=o.FILE)
def discount(
    loans: Annotated[Path, typer.Argument(help="One row for each defaulted loan.")],
    out: Output,
    asked: o.Given,
    flows: o.Given,
    reading: o.Given,
    ledger: Annotated[Path | None, typer.Argument(help="One row for each cash flow.")] = None,
) -> None:
    """Work out each loan's recovery rate from a ledger of cash flows."""
    if asked["where"] and flows["ledger_where"]:
        raise InputError("Give --where or --ledger-where. Join two conditions with &.")
    named = asked | {"ledger": ledger, "ledger_where": asked["where"]}
    given = o.changed(flows, o.LEDGER) | o.changed(reading, o.FILE)
    found = read_cash(loans, given | {name: v for name, v in named.items() if v is not None})
    if found is None:
        raise InputError("Give a ledger, or name the loans' columns of cash (--flow-columns).")
    out.write(found.table)
    show_reconciliation(found)
    say(
        f"Wrote {len(found.table):,} loans to {out.path}. Mean recovery: "
        f"{found.table['recovery'].mean():.1%}. Read them with --recovery recovery. If some are "
        "still open, give both files to fit (--ledger)."
    )


@o.with_options(out=o.ALSO_TO_FILE, asked=_EVERY | o.BY, scenarios=o.SCENARIO)
def collections(fitted: "rc.Fit", out: Output | None, asked: o.Given, scenarios: o.Given) -> None:
    """The cash expected from the open workouts in each coming period."""
    deliver(fitted.collections(scenario=one_scenario(scenarios), **asked), out)


@o.with_options(out=o.ALSO_TO_FILE, asked=_EVERY)
def vintages(fitted: "rc.Fit", out: Output | None, asked: o.Given) -> None:
    """Recovery by age for each period of default, observed and then forecast."""
    deliver(fitted.vintages(**asked), out)


def say_provision(fitted: "rc.Fit", table: Any) -> None:
    if "open_workouts_dropped" in fitted.summary["findings"]:
        return say("There is no total provision, since some open workouts were dropped.")
    balance, provision = table[["balance", "provision"]].sum()
    rate = fitted._draws.now.as_read.account.options["ledger"]["rate"]
    say(
        f"The {len(table):,} open workouts still owe {balance:,.0f}. The provision is "
        f"{provision:,.0f}, with cash discounted at --rate {rate}."
    )


def write_simulated(out: Output, loans: int, years: int, seed: int | None) -> None:
    """The two files as they stand at the end of the last year."""
    import numpy as np

    from recoverycycle.data.ledger.simulate import FIRST_MONTH, simulate_ledger

    paths = out.path / "defaults.csv", out.path / "flows.csv"
    out.claim(path.name for path in paths)
    defaults, flows = simulate_ledger(loans, years, seed)
    end = FIRST_MONTH + np.timedelta64(years, "Y")
    defaults.loc[defaults["closed_on"] >= end, ["closed_on", "cured_on", "balance_at_cure"]] = None
    out.write_each({"defaults.csv": defaults, "flows.csv": flows[flows["booked_on"] < end]})
    say(
        f"Wrote {loans:,} simulated defaults and their flows to {out.path}. Fit them with:\n"
        f"recoverycycle fit {paths[0]} --ledger {paths[1]} --id loan_id --default-date "
        "default_date --exposure ead --date booked_on --amount cash --resolved closed_on --cured "
        f"cured_on --cure-balance balance_at_cure --as-of {int(str(end)[:4]) - 1} --out-of-range "
        "keep --preset forecast --static --out results"
    )


def write_snapshots(out: Output, loans: int, years: int, seed: int | None) -> None:
    from recoverycycle.data.ledger.simulate import simulate_snapshots

    out.write(simulate_snapshots(loans, years, seed))
    say(
        f"Wrote the simulated month-ends of {loans:,} defaults, and of as many sound loans, to "
        f"{out.path}. Fit them with:\nrecoverycycle fit {out.path} --snapshots --id account "
        "--date month --balance balance --in-default 'days_past_due > 90' --paid paid "
        "--written-off written_off --out-of-range keep --preset forecast --static --out results"
    )
