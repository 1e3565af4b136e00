"""The commands. Heavy imports wait inside them, so that `--help` and `check` answer at once."""

import typer

from recoverycycle.api.cli import closing, filings, fitting, forecasts, ledger, pools

app = typer.Typer(
    help="Recovery rates on defaulted loans, in good times and bad.",
    epilog="Exit status: 0 done, 2 bad input, 3 results written but not converged.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


for command in (
    fitting.demo,
    ledger.discount,
    fitting.check,
    fitting.fit,
    fitting.compare,
    forecasts.predict,
    forecasts.workouts,
    ledger.collections,
    ledger.vintages,
    forecasts.downturn,
    forecasts.loss,
    forecasts.drivers,
    forecasts.groups,
    forecasts.sensitivity,
    forecasts.stress,
    filings.ecl,
    filings.capital,
    closing.roll,
    closing.movement,
    pools.pools,
    pools.assign,
    fitting.backtest,
    forecasts.validate,
    fitting.save,
    fitting.simulate,
):
    app.command()(command)
