"""The commands that read loans and fit them."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import context_options, model_options, scenario_options
from recoverycycle.api.cli.console import Output, finish, say, show, with_rows
from recoverycycle.api.cli.forecasts import STRESS_FILES, deliver_stress
from recoverycycle.api.cli.ledger import say_provision, write_simulated, write_snapshots
from recoverycycle.api.cli.reading import given_options, read, show_reconciliation, tables_of
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import remark, unwarned, warn

_TABLES = "coefficients", "components", "cycle"
_OF_A_LEDGER = "collections", "vintages"
_SIMULATED = "These loans are simulated, by recoverycycle demo."
_OF_A_FIT = {"data": o.DATA, "flows": o.WITH_LEDGER, "model": o.MODEL, "context": o.CONTEXT}
_TO_DEMO = o.TO_FOLDER | {"out": (Path, Path("demo"), "The folder to write in.")}


def _fit_into(out: Output, loans: "rc.Loans", more: Iterable[str], **options: Any) -> "rc.Fit":
    """`more` names the files that the caller will write beside the fit's own."""
    names = [
        *_TABLES,
        *["open_workouts"] * bool(loans.workouts),
        *_OF_A_LEDGER * bool(loans.payments),
    ]
    files = ["fit.nc", "summary.json", "dropped.csv", "report.html", *more]
    out.claim(files + [f"{name}.csv" for name in names])
    with unwarned():
        fitted = rc.fit(loans, **options)
        fitted.save(out.path / "fit.nc", overwrite=out.overwrite)
        out.write_each({"summary.json": fitted.summary, "dropped.csv": loans.dropped})
        tables = {f"{name}.csv": getattr(fitted, name)() for name in names}
        if loans.workouts:
            tables["open_workouts.csv"] = with_rows(tables["open_workouts.csv"])
        out.write_each(tables)
        fitted.report(out.path / "report.html", overwrite=out.overwrite)
    say(f"\n{fitted.verdict}")
    if loans.payments:
        say_provision(fitted, tables["open_workouts.csv"])
    say(f"Results are in {out.path}. Open {out.path / 'report.html'} first.")
    return fitted


@o.with_options(out=_TO_DEMO)
def demo(out: Output, seed: o.Seed = 1) -> None:
    """Simulate a portfolio, fit it, and show the estimates beside the truth."""
    import numpy as np

    report = out.path / "report.html"
    if report.is_file() and _SIMULATED in report.read_text(encoding="utf-8"):
        out = Output(out.path, overwrite=True)  # a second demo may replace the first
    portfolio = rc.simulate(random_seed=seed)
    loans = rc.read_loans(portfolio.data, recovery="recovery", period="year")
    truth = portfolio.truth
    loans.account.findings.append(remark("simulated", _SIMULATED))
    say(f"Simulated {len(loans):,} defaulted loans over {loans.periods.count} years.")
    fitted = _fit_into(out, loans, ["simulated.csv", "truth.csv"], random_seed=seed)

    table = fitted.coefficients()[["regime", "covariate", "mean", "hdi_low", "hdi_high"]].round(2)
    known = {"bad": 0, "good": 1, "all": int(truth["state"].mean() > 0.5)}
    values = np.column_stack([truth["intercept"], truth["beta"]])
    table["truth"] = values[[known[regime] for regime in table["regime"].unique()]].ravel()
    out.write_each({"simulated.csv": portfolio.data, "truth.csv": table})
    show(table)
    cycle = fitted.cycle()
    covered = table["truth"].between(table["hdi_low"], table["hdi_high"]).sum()
    say(f"The truth lies in {covered} of {len(table)} 95% intervals.")
    for title, bad in (("Truly bad", truth["state"] == 0), ("Found bad", cycle["p_bad"] > 0.5)):
        say(f"{title}: {' '.join(cycle['period'][bad].astype(str))}")
    finish(fitted.converged)


@o.with_options(data=o.DATA, flows=o.WITH_LEDGER, context=o.CONTEXT)
def check(
    file: o.File,
    data: o.Given,
    flows: o.Given,
    context: o.Given,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show how a file is understood, without fitting."""
    import pandas as pd

    with unwarned():
        loans, ledger = read(file, given_options(data, flows))
    for note in loans.account.file_notes:
        say(f"Note: {note}", error=True)
    found = loans.summary()
    by_period = _context_by_period(loans, context_options(context))
    if by_period is not None:
        found["context"] = by_period.to_dict("list")
    if ledger is not None:
        found["reconciliation"] = json.loads(ledger.reconciliation.to_json(orient="records"))
    if as_json:
        print(json.dumps(found, indent=2))
        return
    show_reconciliation(ledger)
    more = f", and {found['open_workouts']:,} more as open workouts" if loans.workouts else ""
    say(f"Rows: {found['rows_used']:,} used of {found['rows_read']:,}{more}.")
    if len(loans):
        at_edges = f"{found['share_none']:.1%} at 0 and {found['share_full']:.1%} at 1"
        say(f"Recovery: mean {found['mean_recovery']:.1%}; {at_edges}.")
    counts = ", ".join(f"{label}: {n:,}" for label, n in found["periods"].items())
    say(
        f"Loans by {found['freq']}: {counts}"
        if loans.has_periods
        else "No periods: `fit` will use the static model."
    )
    if found["covariates"]:
        show(pd.DataFrame(found["covariates"]).rename(columns={"name": "covariate"}))
    if "groups" in found:
        show(pd.DataFrame(found["groups"].items(), columns=["group", "levels"]))
    if by_period is not None:
        show(by_period)
    for warning in found["warnings"]:
        say(f"Warning: {warning}")


def _context_by_period(loans: "rc.Loans", options: dict[str, Any], quiet: bool = False) -> Any:
    """The drivers and the loans at risk as a fit would see them, with their warnings."""
    import pandas as pd

    from recoverycycle.data.economy.context import Context

    if not options:
        return None
    context = Context.read(loans, options.get("economy"), options.get("at_risk"))
    table = pd.DataFrame({"period": loans.periods.labels})
    if context.economy and context.drivers:
        table[context.drivers.names] = context.drivers.rows(0, len(table))
        warn(() if quiet else context.economy.about_averages(loans.periods))
    if context.at_risk:
        table = table.assign(at_risk=context.at_risk.loans, defaults=context.at_risk.defaults)
    return table


@o.with_options(out=o.TO_FOLDER, **_OF_A_FIT, scenarios=o.SCENARIOS)
def fit(
    file: o.File,
    out: Output,
    data: o.Given,
    flows: o.Given,
    model: o.Given,
    context: o.Given,
    scenarios: o.Given,
    static: Annotated[bool, typer.Option("--static", help="One regime, and no cycle.")] = False,
    log_prior: Annotated[bool, typer.Option("--log-prior", help="For sensitivity.")] = False,
    seed: o.Seed = None,
) -> None:
    """Fit the model, and write the draws, the tables and a report."""
    from recoverycycle.api.results.scenarios import read_scenarios
    from recoverycycle.data.economy.context import Context

    loans, ledger = read(file, given_options(data, flows))
    show_reconciliation(ledger)
    options = context_options(context)
    _context_by_period(loans, options, quiet=True)  # the fit's own warnings wait for its verdict
    options |= model_options(model)
    files, weights = scenario_options(scenarios)
    if files or weights:  # a fault in them should show before the wait
        if "economy" not in options:
            raise InputError("--scenario continues an economy file. Give that too, with --economy.")
        read_scenarios(Context.read(loans, options["economy"], None), loans.periods, files, weights)
    options |= {"regimes": 1 if static else None, "log_prior": log_prior, "random_seed": seed}
    tables = tables_of(ledger, loans)
    fitted = _fit_into(out, loans, [*tables, *STRESS_FILES * bool(files)], **options)
    out.write_each(tables)
    if files:
        table = fitted.stress(None, files, weights=weights, exposure=data["exposure"])
        deliver_stress(fitted, table, out)
    finish(fitted.converged)


@o.with_options(out=o.TO_FILE)
def save(
    saved: o.Saved,
    out: Output,
    loans: Annotated[bool, typer.Option(help="Keep the training loans in it.")] = True,
) -> None:
    """Copy a fit; with --no-loans, into a file that can be handed over."""
    rc.load(saved).save(out.path, loans=loans, overwrite=out.overwrite)
    how = "with any" if loans else "without the"
    say(f"Wrote {out.path}, {how} training loans that {saved} holds.")


def compare(
    fits: Annotated[list[Path], typer.Argument(help="Two or more folders written by `fit`.")],
) -> None:
    """Compare fits of the same loans."""
    loaded = {str(path): rc.load(path) for path in fits}
    result = rc.compare(loaded)
    for table in (result.loo.round(1), result.coefficients.round(2), result.cycles.round(2)):
        if not table.empty:
            show(table, index=True)
    say("Higher elpd is better. A difference within two standard errors of 0 settles nothing.")
    for warning in result.warnings:
        say(f"Warning: {warning}")
    finish(*(fitted.converged for fitted in loaded.values()))


_SHOWN = [
    "rmse",
    "crps",
    "crps_diff",
    "crps_diff_se",
    "log_score",
    "pit_coverage_90",
    "somers_d",
    "mean_error",
]
_TESTED = {
    "periods": "The periods to forecast, as 2009,2010.",
    "folds": (int, 8, "Or how many of the largest periods."),
    "gap": (int, 0, "Periods left out before each one, for workouts still open."),
}


@o.with_options(out=o.TO_FOLDER, asked=_TESTED | o.SEED, **_OF_A_FIT)
def backtest(
    file: o.File,
    out: Output,
    data: o.Given,
    flows: o.Given,
    model: o.Given,
    context: o.Given,
    asked: o.Given,
) -> None:
    """Forecast periods from those before them, beside other models."""
    loans, _ = read(file, given_options(data, flows))
    options = context_options(context)
    _context_by_period(loans, options)
    tables = ["steadiness"] if loans.payments else ["forecasts", "folds", "breaches"]
    tables.append("book")
    out.claim([*(f"{name}.csv" for name in tables), "scores.csv", "book.png", "calibration.png"])
    with unwarned():
        result = rc.backtest(loans, **options | asked | model_options(model))
    out.write_each({f"{name}.csv": getattr(result, name) for name in tables})
    out.write_each({"scores.csv": result.scores.reset_index()})
    if loans.payments:
        out.write_each({"book.png": result.plot()})
        show(result.book)
        show(result.steadiness)
    else:
        out.write_each({f"{kind}.png": result.plot(kind) for kind in ("calibration", "book")})
        show(result.scores[_SHOWN], index=True)
    say(f"{result.verdict}\nResults are in {out.path}.")
    finish(*() if loans.payments else result.folds["converged"])


_SIMULATE = {
    "loans": (int, 1611, "How many loans."),
    "periods": (int | None, None, "How many years: 29, or 10 for a ledger."),
    "regimes": (int, 2, "2 for a cycle, 1 for none."),
    "ledger": (bool, False, "Write defaults.csv and flows.csv, in the folder --out."),
    "snapshots": (bool, False, "Write a row for each account and month."),
}


@o.with_options(
    out=o.TO_FOLDER | {"out": (Path, ..., "The file or folder to write.")}, asked=_SIMULATE
)
def simulate(out: Output, asked: o.Given, seed: o.Seed = None) -> None:
    """Write a simulated portfolio like the paper's, or a simulated lender's ledger or snapshots."""
    loans, periods, regimes, is_ledger, is_snapshots = asked.values()
    if is_snapshots or is_ledger:
        write = write_snapshots if is_snapshots else write_simulated
        return write(out, loans, periods or 10, seed)
    periods = 29 if periods is None else periods
    out.write(rc.simulate(loans, periods=periods, regimes=regimes, random_seed=seed).data)
    how = "--recovery recovery --period year"
    say(f"Wrote {loans:,} simulated loans to {out.path}. Read them with {how}.")
