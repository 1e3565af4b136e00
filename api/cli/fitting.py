"""The commands that read loans and fit them."""

import json
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import (
    context_options,
    model_options,
    scenario_options,
)
from recoverycycle.api.cli.console import finish, say, show
from recoverycycle.api.cli.forecasts import STRESS_FILES, deliver_stress
from recoverycycle.api.cli.ledger import say_provision, write_simulated, write_snapshots
from recoverycycle.api.cli.reading import given_options, read, show_reconciliation, tables_of
from recoverycycle.api.saving.writing import check_writable, write_csv, write_figure, write_text
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import RecoveryWarning, remark, warn

FIT_FILES = (
    "fit.nc",
    "summary.json",
    "coefficients.csv",
    "components.csv",
    "cycle.csv",
    "dropped.csv",
    "report.html",
)
OPEN_FILE = "open_workouts.csv"
CASH_FILES = "collections.csv", "vintages.csv"

BACKTEST_FILES = (
    "scores.csv",
    "forecasts.csv",
    "folds.csv",
    "book.csv",
    "breaches.csv",
    "steadiness.csv",
    "calibration.png",
    "book.png",
)


def _fit_into(out: Path, overwrite: bool, loans: "rc.Loans", **options: Any) -> "rc.Fit":
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):  # see the verdict
        fitted = rc.fit(loans, **options)
        fitted.save(out / "fit.nc", overwrite=overwrite)
        write_text(json.dumps(fitted.summary, indent=2) + "\n", out / "summary.json", overwrite)
        for name in ("coefficients", "components", "cycle"):
            write_csv(getattr(fitted, name)(), out / f"{name}.csv", overwrite)
        write_csv(loans.dropped, out / "dropped.csv", overwrite)
        if loans.workouts is not None:
            table = fitted.open_workouts().reset_index(allow_duplicates=True)
            write_csv(table, out / OPEN_FILE, overwrite)
        for name in CASH_FILES if loans.payments else ():
            write_csv(getattr(fitted, Path(name).stem)(), out / name, overwrite)
        fitted.report(out / "report.html", overwrite=overwrite)
    say(f"\n{fitted.verdict}")
    if loans.payments:
        say_provision(fitted, table)
    say(f"Results are in {out}. Open {out / 'report.html'} first.")
    return fitted


def demo(out: o.OutFolder = Path("demo"), seed: o.Seed = 1, overwrite: o.Overwrite = False) -> None:
    """Simulate a portfolio, fit it, and show the estimates beside the truth."""
    # A second demo may replace the first, but nothing else.
    overwrite = overwrite or _is_demo(out)
    check_writable([out / name for name in (*FIT_FILES, "simulated.csv", "truth.csv")], overwrite)
    portfolio = rc.simulate(random_seed=seed)
    write_csv(portfolio.data, out / "simulated.csv", overwrite)
    loans = rc.read_loans(portfolio.data, recovery="recovery", period="year")
    truth = portfolio.truth
    loans.account.findings.append(remark("simulated", _SIMULATED))
    say(f"Simulated {len(loans):,} defaulted loans over {loans.periods.count} years.")
    fitted = _fit_into(out, overwrite, loans, random_seed=seed)

    table = fitted.coefficients()[["regime", "covariate", "mean", "hdi_low", "hdi_high"]].round(2)
    known = {"bad": 0, "good": 1, "all": int(truth["state"].mean() > 0.5)}
    table["truth"] = [
        v
        for r in table["regime"].unique()
        for v in (truth["intercept"][known[r]], *truth["beta"][known[r]])
    ]
    write_csv(table, out / "truth.csv", overwrite)
    show(table)
    cycle = fitted.cycle()
    covered = table["truth"].between(table["hdi_low"], table["hdi_high"]).sum()
    say(f"The truth lies in {covered} of {len(table)} 95% intervals.")
    for title, bad in (("Truly bad", truth["state"] == 0), ("Found bad", cycle["p_bad"] > 0.5)):
        say(f"{title}: {' '.join(cycle['period'][bad].astype(str))}")
    finish(fitted.converged)


_SIMULATED = "These loans are simulated, by recoverycycle demo."


def _is_demo(out: Path) -> bool:
    return (out / "report.html").is_file() and _SIMULATED in (out / "report.html").read_text(
        encoding="utf-8"
    )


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

    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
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


@o.with_options(
    data=o.DATA, flows=o.WITH_LEDGER, model=o.MODEL, context=o.CONTEXT, scenarios=o.SCENARIOS
)
def fit(
    file: o.File,
    out: o.OutFolder,
    data: o.Given,
    flows: o.Given,
    model: o.Given,
    context: o.Given,
    scenarios: o.Given,
    static: Annotated[bool, typer.Option("--static", help="One regime, and no cycle.")] = False,
    log_prior: Annotated[bool, typer.Option("--log-prior", help="For sensitivity.")] = False,
    seed: o.Seed = None,
    overwrite: o.Overwrite = False,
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
    names = FIT_FILES + STRESS_FILES * bool(files) + (OPEN_FILE,) * (loans.workouts is not None)
    names += CASH_FILES * bool(loans.payments) + tuple(tables_of(ledger))
    check_writable([out / name for name in names], overwrite)
    options |= {"regimes": 1 if static else None, "log_prior": log_prior, "random_seed": seed}
    fitted = _fit_into(out, overwrite, loans, **options)
    for name, table in tables_of(ledger).items():
        write_csv(table, out / name, overwrite)
    if files:
        table = fitted.stress(None, files, weights=weights, exposure=data["exposure"])
        deliver_stress(fitted, table, out, overwrite)
    finish(fitted.converged)


def save(
    saved: o.Saved,
    out: Annotated[Path, typer.Option(help="The file to write.")],
    loans: Annotated[bool, typer.Option(help="Keep the training loans in it.")] = True,
    overwrite: o.Overwrite = False,
) -> None:
    """Copy a fit; with --no-loans, into a file that can be handed over."""
    rc.load(saved).save(out, loans=loans, overwrite=overwrite)
    say(f"Wrote {out}, {'with any' if loans else 'without the'} training loans that {saved} holds.")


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


@o.with_options(asked=_TESTED, data=o.DATA, flows=o.WITH_LEDGER, model=o.MODEL, context=o.CONTEXT)
def backtest(
    file: o.File,
    out: o.OutFolder,
    data: o.Given,
    flows: o.Given,
    model: o.Given,
    context: o.Given,
    asked: o.Given,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """Forecast periods from those before them, beside other models."""
    loans, _ = read(file, given_options(data, flows))
    options = context_options(context)
    _context_by_period(loans, options)
    check_writable([out / name for name in BACKTEST_FILES], overwrite)
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):  # see the verdict
        options |= asked | model_options(model)
        result = rc.backtest(loans, random_seed=seed or 0, **options)
    write_csv(result.scores.reset_index(), out / "scores.csv", overwrite)
    if loans.payments:
        for name in ("book", "steadiness"):
            write_csv(getattr(result, name), out / f"{name}.csv", overwrite)
        write_figure(result.plot(), out / "book.png", overwrite)
        show(result.book)
        show(result.steadiness)
        return say(f"{result.verdict}\nResults are in {out}.")
    for name in ("forecasts", "folds", "book", "breaches"):
        write_csv(getattr(result, name), out / f"{name}.csv", overwrite)
    for kind in ("calibration", "book"):
        write_figure(result.plot(kind), out / f"{kind}.png", overwrite)
    show(result.scores[_SHOWN], index=True)
    say(f"{result.verdict}\nResults are in {out}.")
    finish(*result.folds["converged"])


def simulate(
    out: o.OutFile,
    loans: Annotated[int, typer.Option(help="How many loans.")] = 1611,
    periods: Annotated[
        int | None, typer.Option(help="How many years: 29, or 10 for a ledger.")
    ] = None,
    regimes: Annotated[int, typer.Option(help="2 for a cycle, 1 for none.")] = 2,
    ledger: Annotated[
        bool,
        typer.Option("--ledger", help="Write defaults.csv and flows.csv, in the folder --out."),
    ] = False,
    snapshots: Annotated[
        bool, typer.Option("--snapshots", help="Write a row for each account and month.")
    ] = False,
    seed: o.Seed = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a simulated portfolio like the paper's, or a simulated lender's ledger or snapshots."""
    if snapshots:
        return write_snapshots(out, loans, periods or 10, seed, overwrite)
    if ledger:
        return write_simulated(out, loans, periods or 10, seed, overwrite)
    periods = 29 if periods is None else periods
    check_writable([out], overwrite)
    write_csv(
        rc.simulate(loans, periods=periods, regimes=regimes, random_seed=seed).data, out, overwrite
    )
    say(
        f"Wrote {loans:,} simulated loans to {out}. Read them with --recovery recovery --period "
        "year."
    )
