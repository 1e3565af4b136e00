"""`Fit.validate`, and its result."""

import copy
import datetime
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from recoverycycle.analysis.validation import model, tables
from recoverycycle.analysis.validation.baseline import Baseline
from recoverycycle.analysis.validation.findings import findings_of, p_text
from recoverycycle.api.results.base import Fitted
from recoverycycle.api.saving.writing import write
from recoverycycle.api.versions import installed
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source
from recoverycycle.data.findings import NOT_CONVERGED, UNCONVERGED, Finding, warn
from recoverycycle.data.reading.outcomes import STATUSES, read_tested
from recoverycycle.data.table import Table
from recoverycycle.models.seeds import Seed, as_integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_THE_FIT = ("model", "regimes", "components", "loans", "converged", "findings", "priors", "seed")


@dataclass(frozen=True, eq=False, repr=False)
class Validation(tables.Tables):
    """How a fit did on new outcomes, from `Fit.validate`.

    Attributes
    ----------
    summary : dict
        What ``summary.json`` holds: the book's figures, such as ``t_statistic``, ``p_value``,
        ``gauc`` and ``psi``, and what was tested. A figure that is undefined is None.
    findings : list of Finding
        All that a reader should know, the conclusion first.
    book, classes, periods, segments : pandas.DataFrame
        Realised against estimated LGD, with the t-test and the predictive test.
    discrimination, contingency, capture : pandas.DataFrame
        How well the estimates rank the loans.
    pit, coverage, masses : pandas.DataFrame
        How well each loan's whole distribution was forecast.
    stability, bins : pandas.DataFrame
        The population stability indices, and the shares behind them.
    loans : pandas.DataFrame
        A row for each row given, with its figures or the reason that it has none.

    Examples
    --------
    >>> len(fit.validate("new_loans.csv").classes)
    12
    """

    summary: dict[str, Any]
    findings: list[Finding]

    @property
    def verdict(self) -> str:
        """The texts of `findings`."""
        return "\n".join(finding.text for finding in self.findings)

    def __repr__(self) -> str:
        return f"<Validation on {self.summary['loans']:,} loans>\n{self.verdict}"

    def plot(self, kind: str = "classes") -> "Figure":
        """Draw one of the report's figures.

        Parameters
        ----------
        kind : {"classes", "periods", "segments", "capture", "pit", "stability"}
            The table to draw.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit.validate("new_loans.csv").plot("pit").savefig("pit.png")
        """
        from recoverycycle.analysis.validation.plots import draw

        return draw(kind, self, self.summary["fit"]["converged"])

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the conclusion, the tables and the plots as one HTML page.

        Parameters
        ----------
        path : path
            The file to write.
        overwrite : bool
            Replace it if it exists.

        Examples
        --------
        >>> fit.validate("new_loans.csv").report("validation.html", overwrite=True)
        """
        from recoverycycle.analysis.report.page import render
        from recoverycycle.analysis.validation.plots import draw

        text = render(
            "validation/report.html",
            self.findings,
            tables=self,
            summary=self.summary,
            fit=self.summary["fit"],
            p=p_text,
            plot=lambda kind: draw(kind, self),
        )
        write(text, path, overwrite)


def _file_hash(source: Source, table: Table) -> str:
    if not isinstance(source, str | os.PathLike):
        text = table.cells.to_csv(index=False, lineterminator="\n")
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()
    with Path(source).expanduser().open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _figures(found: tables.Tables) -> dict[str, float | None]:
    """The figures of the whole book, by count."""
    figures = {
        **found.book.loc[0, "estimated_lgd":"predictive_p_value"],
        **found.discrimination.iloc[0],
        "coverage_90": found.coverage.set_index("interval")["inside"][0.9],
        "psi": found.stability["psi"][0],
    }
    return {name: None if np.isnan(value) else float(value) for name, value in figures.items()}


class Validating(Fitted):
    @cached_property
    def _baseline(self) -> Baseline:
        if saved := self._draws.kept.get("baseline"):
            return Baseline.from_saved(saved)
        return Baseline.of(self._draws)

    def validate(
        self,
        outcomes: Source,
        *,
        as_of: str | int | datetime.date | None = None,
        estimate: str = "expected",
        periods: Sequence[int | str] | None = None,
        by: str | None = None,
        exposure: str | None = None,
        random_seed: Seed = 0,
        **read: Any,
    ) -> Validation:
        """Test the fit's LGDs against realised ones. Nothing is refitted.

        Parameters
        ----------
        outcomes : path or DataFrame
            Loans that the fit has not seen, with the columns of the training file. Open workouts
            and rows that cannot be scored are counted, and left out.
        as_of : str, int or date, optional
            For a fit with open workouts: the date by which the tested loans had closed. The
            estimates allow for that. By default, the file's latest date of default or resolution.
        estimate : {"expected", "downturn"}
            The LGD under test: ``expected_lgd`` of `predict`, or ``downturn_lgd`` of `downturn`.
        periods : sequence of int or str, optional
            The downturn's periods, as in `downturn`.
        by : str, optional
            A column to segment by.
        exposure : str, optional
            A column to weight by, in rows beside those weighted by count.
        random_seed : int or numpy.random.Generator, optional
            Seeds the scenarios, and the PITs of outcomes at 0 and 1.
        **read
            Options for reading the file, as in `predict`.

        Returns
        -------
        Validation
            With ``summary``, ``findings``, ``verdict``, the tables, ``plot`` and ``report``.

        Examples
        --------
        >>> result = fit.validate("new_loans.csv", by="segment", exposure="ead")
        >>> result.summary["loans"], result.book["weighting"].tolist()
        (30, ['count', 'exposure'])
        """
        draws = self._draws
        seed = as_integer(random_seed)
        chosen = model.downturn_of(draws, estimate, periods)
        new = self._read(outcomes, read, [by, exposure])
        if new is None:
            raise InputError("validate needs the outcomes: a file or a table of later defaults.")
        tested = read_tested(new, by, exposure, as_of)
        warn(new.findings)

        named, scenarios = tables.compute(draws, self._baseline, tested, chosen, seed)
        found = tables.Tables(**named)
        method = "predict" if chosen is None else "downturn"
        findings = [
            *(f for f in self._findings if f.severity == "error"),
            *(f for f in new.findings if f.code == "closed_loans_only"),
            *findings_of(found, tested, self.loans, estimate),
            *(f for f in self._findings if f.severity != "error" and method in f.affects),
        ]
        summary = {
            "verdict": "\n".join(finding.text for finding in findings),
            "findings": [finding.code for finding in findings],
            "estimate": estimate,
            "downturn_periods": chosen.labels if chosen else None,
            "loans": len(tested),
            **_figures(found),
            "periods": found.periods["period"].unique().tolist(),
            "rows": {status: tested.count(status) for status in STATUSES},
            "notes": [finding.text for finding in new.findings],
            "as_of": tested.as_of,
            "source": new.table.source,
            "by": by,
            "exposure": exposure,
            "read_options": copy.deepcopy(new.options),
            "scenarios": scenarios,
            "seed": seed,
            "file_hash": _file_hash(outcomes, new.table),
            "fit_hash": model.digest(draws),
            "versions": installed("numpy", "scipy", "pandas"),
            "fit": self._about(),
        }
        if not self.converged:
            warn([UNCONVERGED])
            named = {name: table.assign(warning=NOT_CONVERGED) for name, table in named.items()}
        return Validation(**named, summary=summary, findings=findings)

    def _about(self) -> dict[str, Any]:
        summary = self.summary
        labels = self.loans.periods.labels
        span = [labels[0], labels[-1]] if self.loans.has_periods else []
        return {name: summary[name] for name in (*_OF_THE_FIT, "versions")} | {"periods": span}
