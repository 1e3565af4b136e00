"""The public surface, as plain data. Run this at a release, to write `saved/surface.json`."""

import inspect
import json
import re
import warnings
from pathlib import Path

import pandas as pd
import support
import typer

import recoverycycle as rc
from recoverycycle.analysis.backtest.result import Backtest
from recoverycycle.analysis.tables.comparison import Comparison
from recoverycycle.api.pools import Pools
from recoverycycle.api.saving.record import FORMAT
from recoverycycle.cli import app

SAVED = Path(__file__).with_name("saved")
TABLES = "coefficients signs differences effects components transitions cycle checks downturn modes"
NOT_IN_THE_MANUAL = {"drivers", "at_risk"}


def arguments(thing):
    """Each one's name, with its place if it can be given by position, and its default."""
    found = []
    for place, p in enumerate(inspect.signature(thing).parameters.values()):
        if not p.name.startswith("_") and p.kind != p.VAR_KEYWORD:  # no program can name that
            where = place if p.kind == p.POSITIONAL_OR_KEYWORD else "by name"
            found += [f"{p.name} ({where})"] + [f"{p.name}={p.default!r}"] * (
                p.default is not p.empty
            )
    return found


def calls():
    things = {name: getattr(rc, name) for name in rc.__all__ if name != "priors"}
    things |= {f"priors.{name}": getattr(rc.priors, name) for name in rc.priors.__all__}
    for kind in (rc.Fit, Pools):
        methods = inspect.getmembers(kind, inspect.isfunction)
        things |= {f"{kind.__name__}.{n}": method for n, method in methods if not n.startswith("_")}
    made_by_us = ("Fit", "Loans", "InputError", "RecoveryWarning")
    return {name: [] if name in made_by_us else arguments(t) for name, t in things.items()}


def flags():
    commands = typer.main.get_command(app).commands
    return {f"command {n}": [o for p in c.params for o in p.opts] for n, c in commands.items()}


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def opened(name):
    new = json.loads((SAVED / f"{name}.json").read_text())["new"]
    return rc.load(SAVED / f"{name}.nc"), pd.DataFrame(new)


def of_a_plain_fit():
    fit, new = opened("format1-pymc6-paper")
    found = {name: getattr(fit, name)() for name in [*TABLES.split(), "diagnostics"]}
    return found | {
        "predict": fit.predict(new),
        "update": fit.update(new),
        "downturn per loan": fit.downturn(new, per_loan=True),
        "portfolio_loss": fit.portfolio_loss(new, exposure="LOANSIZE", levels=[0.9], scenarios=100),
        "summary": fit.summary,
        "Loans.summary": fit.loans.summary(),
        "Fit attributes": public(fit),
        "Loans attributes": set(public(fit.loans)) - NOT_IN_THE_MANUAL,
        "Account attributes": public(fit.loans.account),
        "Finding attributes": public(fit.findings[0]),
    }


def of_a_fit_with_every_part():
    fit, new = opened("format2-pymc6-parts")
    amounts = {"exposure": "LOANSIZE", "performing": True}
    scenarios = {"severe": {"year": [1999], "jobless": [7]}}
    validation = fit.validate(new.assign(closed=2002), exposure="LOANSIZE")
    tables = {name: v for name, v in vars(validation).items() if isinstance(v, pd.DataFrame)}
    return {f"validate: {name}": table for name, table in tables.items()} | {
        "Validation attributes": public(validation),
        "Validation.summary": validation.summary,
        "cycle with every part": fit.cycle(),
        "drivers": fit.drivers(),
        "stress": fit.stress(new, scenarios, **amounts),
        "performing loss": fit.portfolio_loss(new, **amounts, levels=[0.9], scenarios=100),
        "open_workouts": opened("format2-pymc6-workouts")[0].open_workouts(),
        "OpenLoans attributes": public(fit.loans.workouts.open),
        "Loans.summary with workouts": fit.loans.summary(),
        "summary without the loans": opened("format2-pymc6-withheld")[0].summary,
    }


def of_a_fit_with_a_ledger():
    fit, new = opened("format3-pymc6-thin")
    tables = "open_workouts", "collections", "vintages", "capital", "groups", "checks", "cycle"
    contracts = {"exposure": "LOANSIZE", "default_probability": 0.02}
    return {f"{name} with a ledger": getattr(fit, name)() for name in tables} | {
        "capital": fit.capital(new, **contracts, asset_class="retail"),
        "expected_credit_loss": fit.expected_credit_loss(new, **contracts, stage=1, rate=0, term=2),
        "movement": rc.movement(fit, fit),
        "cash draws": fit.to_arviz(pointwise=False)["cash"].data_vars,
    }


def of_pools():
    pools = rc.load_pools(SAVED / "pools1.json")
    book = pd.read_csv(SAVED / "pools1.csv", dtype={"branch": str}).drop(columns=["pool", "score"])
    return {
        "Pools attributes": public(pools),
        "Pools.table": pools.table,
        "Pools.scorecard": pools.scorecard,
        "Pools.assign": pools.assign(book),
    }


def codes():
    """Those of every finding that the source can make."""
    text = "".join(path.read_text("utf-8") for path in support.SOURCES)
    return sorted(set(re.findall(r'(?:Finding|_found|caution|remark|\.note)\(\s*f?"(\w+)', text)))


def posterior_variables():
    """With their dims: those that a saved fit of the last format has, and the manual names."""
    manual = "".join(path.read_text("utf-8") for path in (support.ROOT / "docs").glob("*.md"))
    found = {}
    for kind in ("paper", "parts", "thin"):
        posterior = rc.load(SAVED / f"format{FORMAT}-pymc6-{kind}.nc")._record.groups["posterior"]
        named = [name for name in posterior if re.search(rf"`{name}[`(]", manual)]
        found[f"posterior of {kind}"] = sorted(f"{n}{posterior[n].dims[2:]}" for n in named)
    return found


def outputs():
    loans = {"id": ["a"], "start": ["2020-01-31"], "owed": [100]}
    flows = {"id": ["a"], "day": ["2020-06-30"], "cash": [50]}
    columns = {"default_date": "start", "exposure": "owed", "date": "day", "amount": "cash"}
    found = {
        "discount": rc.discount(loans, flows, id="id", **columns),
        "Backtest attributes": [*public(Backtest), *Backtest.__annotations__],
        "Comparison attributes": [*public(Comparison), *Comparison.__annotations__],
    }
    found |= of_a_plain_fit() | of_a_fit_with_every_part() | of_a_fit_with_a_ledger() | of_pools()
    return {f"output of {name}": sorted(table) for name, table in found.items()}


def surface():
    with warnings.catch_warnings(action="ignore"):
        return calls() | flags() | outputs() | posterior_variables() | {"findings": codes()}


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(items)}" for name, items in surface().items()]
    (SAVED / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
