"""The command `validate`."""

import json
import warnings
from typing import Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli.arguments import listed
from recoverycycle.api.cli.console import finish, say
from recoverycycle.api.cli.options import (
    FILE,
    File,
    OutFolder,
    Overwrite,
    Saved,
    Seed,
    with_options,
)
from recoverycycle.api.saving.writing import check_writable, write_csv, write_text
from recoverycycle.data.findings import RecoveryWarning


@with_options(reading=FILE)
def validate(
    saved: Saved,
    file: File,
    out: OutFolder,
    reading: dict[str, Any],
    estimate: Annotated[
        str, typer.Option(help="The LGD to test: expected or downturn.")
    ] = "expected",
    periods: Annotated[
        str | None,
        typer.Option(help="The downturn's periods or years, as 2008,2009. By default, the worst."),
    ] = None,
    by: Annotated[str | None, typer.Option(help="A column to segment by.")] = None,
    exposure: Annotated[str | None, typer.Option(help="A column to weight by.")] = None,
    as_of: Annotated[
        str | None,
        typer.Option(help="The date by which the loans had closed. By default, the latest."),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Test a fit against new outcomes, and write a report and its tables."""
    from recoverycycle.analysis.validation.tables import NAMES

    fitted = rc.load(saved)
    files = ["report.html", "summary.json", *(f"{name}.csv" for name in NAMES)]
    check_writable([out / name for name in files], overwrite)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RecoveryWarning)  # the notes and the verdict say it all
        result = fitted.validate(
            file,
            as_of=as_of,
            estimate=estimate,
            periods=listed(periods),
            by=by,
            exposure=exposure,
            random_seed=seed,
            **reading,
        )
    result.report(out / "report.html", overwrite=overwrite)
    write_text(json.dumps(result.summary, indent=2) + "\n", out / "summary.json", overwrite)
    for name in NAMES:
        write_csv(getattr(result, name), out / f"{name}.csv", overwrite)
    for note in result.summary["notes"]:
        say(f"Note: {note}", error=True)
    say(f"{result.verdict}\nResults are in {out}. Open {out / 'report.html'} first.")
    finish(fitted.converged)
