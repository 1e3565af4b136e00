"""Which periods a back-test forecasts, and how its forecasts compare with what happened."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recoverycycle.analysis.backtest import baselines, scores, whole_book
from recoverycycle.analysis.forecast import predict
from recoverycycle.analysis.forecast.outlook import Laws, Outlook
from recoverycycle.analysis.tables.comparison import EDGES
from recoverycycle.data import limits
from recoverycycle.data.cautions.leaks import known_only_afterwards
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution, remark, warn
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_TRAINING = 100
NO_DRIVERS = "forecast, no drivers"


@dataclass
class Backtest:
    """What `backtest` returns.

    Attributes
    ----------
    scores : pandas.DataFrame
        For each model, the errors of its forecasts of single loans.
    forecasts : pandas.DataFrame
        For each model and loan, the forecast and the outcome.
    folds : pandas.DataFrame
        For each fit, its size, its convergence and its findings.
    findings : list of Finding
        What to bear in mind.
    book : pandas.DataFrame
        For each fit, the test loans' realised average LGD, its 90% predictive interval, its PIT
        and the VaRs.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame
    folds: pd.DataFrame
    findings: list[Finding]
    book: pd.DataFrame

    @property
    def warnings(self) -> list[str]:
        """The texts of `findings`."""
        return [finding.text for finding in self.findings]

    @property
    def breaches(self) -> pd.DataFrame:
        """For each model and level, how often the book's average LGD passed its VaR."""
        return whole_book.breaches(self.book)

    @property
    def verdict(self) -> str:
        """Which models the first one beats, and how often its VaR was breached."""
        ours = self.scores.index[0]
        others = self.scores.iloc[1:]
        lines = []
        titles = {"CRPS": "crps_diff", "RMSE": "mse_diff", "log score": "log_score_diff"}
        for score, difference in titles.items():
            clear = np.where(others[f"{difference}_p"] < 0.05, " (significantly)", "")
            names = others.index + clear
            is_beaten = others[difference] * (-1 if score == "log score" else 1) > 0
            won, lost = (", ".join(names[side]) or "none" for side in (is_beaten, ~is_beaten))
            lines.append(f"By {score}, the {ours} model beats: {won}. It loses to: {lost}.")
        lines += self._on_drivers()
        for model, part in self.breaches.groupby("model", sort=False):
            counts = ", ".join(f"{r.breaches} at {100 * r.level:g}%" for r in part.itertuples())
            folds = part["folds"].iloc[0]
            lines.append(f"VaR breaches by the {model} model in {folds} fold(s): {counts}.")
        return "\n".join(lines + self.warnings)

    def _on_drivers(self) -> list[str]:
        if NO_DRIVERS not in self.scores.index:
            return []
        without = self.scores.loc[NO_DRIVERS]
        change = self.scores["rmse"].iloc[0] / without["rmse"] - 1
        clear = "" if without["mse_diff_p"] < 0.05 else "not "
        return [
            f"The drivers {'help' if change < 0 else 'do not help'}: they change the RMSE by "
            f"{change:+.1%}, which is {clear}significant. Their realised values, up to and "
            "including each test period, were taken as known, as far as the economy file goes. A "
            "real forecast would have only a scenario."
        ]

    def plot(self, kind: str = "calibration") -> "Figure":
        """Draw the ``"calibration"`` of single loans, or the whole ``"book"`` by period."""
        from recoverycycle.analysis.report import plots

        if kind not in ("calibration", "book"):
            raise InputError(f"There is no plot {kind!r}. Choose calibration or book.")
        return plots.book(self.book) if kind == "book" else plots.calibration(self.forecasts)

    def __repr__(self) -> str:
        shown = self.scores[[*self.scores.columns[:8], "log_score"]]
        return f"{shown.round(4).to_string()}\n{self.verdict}"


@dataclass
class FoldForecasts:
    training_loans: int
    scorable: np.ndarray  # positions among the test loans
    by_loan: dict[str, scores.Forecast] = field(default_factory=dict)
    averages: dict[str, np.ndarray] = field(default_factory=dict)  # scenarios of the book's LGD
    fits: list[dict[str, Any]] = field(default_factory=list)  # rows of `Backtest.folds`


def model_forecast(draws: Draws, book: Book, position: np.ndarray | int) -> scores.Forecast:
    outlook = Outlook(draws, None, np.atleast_1d(position))
    table = predict.predict(outlook, book, list(scores.LEVELS))

    def in_bins(_: np.ndarray, laws: Laws) -> np.ndarray:
        below = [sum((w * law.below(edge)).mean(0) for w, law in laws) for edge in EDGES]
        return np.diff(below, axis=0).T

    return scores.Forecast(
        bins=outlook.laws(book, 50, in_bins),
        mean=table["expected_recovery"].to_numpy(),
        p_none=table["p_no_recovery"].to_numpy(),
        p_full=table["p_full_recovery"].to_numpy(),
        quantiles=table.filter(like="recovery_q").to_numpy(),
    )


def periods_to_test(
    loans: Loans, periods: Sequence[int | str] | None, folds: int, gap: int
) -> list[int]:
    counts = loans.counts
    labels = [str(label) for label in loans.periods.labels]
    partial = np.bincount(loans.period, (loans.recovery > 0) & (loans.recovery < 1), len(counts))

    def earlier(by_period: np.ndarray) -> np.ndarray:
        return np.r_[np.zeros(gap + 1), np.cumsum(by_period)][: len(by_period)]

    possible = (counts > 0) & (earlier(counts) >= MIN_TRAINING) & (earlier(counts > 0) >= 3)
    possible &= earlier(partial) >= limits.MIN_PARTIAL
    needs = (
        f"A test period needs loans of its own, and at least {MIN_TRAINING} in three or more "
        "earlier periods."
    )
    if periods is not None:
        for label in map(str, periods):
            if label not in labels or not possible[labels.index(label)]:
                others = ", ".join(np.array(labels)[possible])
                raise InputError(f"{label} cannot be tested. {needs} These can: {others}.")
        chosen = sorted({labels.index(str(label)) for label in periods})
    else:
        grown = possible & (earlier(counts) >= len(loans) / 4)
        candidates = np.flatnonzero(grown if grown.any() else possible)
        largest = candidates[np.argsort(-counts[candidates], kind="stable")]
        chosen = sorted(largest[: max(folds, 0)].tolist())
    if not chosen:
        raise InputError(
            f"There is no period to test. {needs} Add history, or use shorter periods (--freq)."
        )
    return chosen


class Scorer:
    """Joins each fold's forecasts to what happened."""

    def __init__(self, loans: Loans, seed: int) -> None:
        self.loans = loans
        self.seed = seed
        self.forecasts: list[pd.DataFrame] = []
        self.folds: list[dict[str, Any]] = []
        self.book: list[dict[str, Any]] = []
        self.notes: list[Finding] = []
        if not baselines.available():
            text = f"Only the historical baseline was scored. {baselines.INSTALL}"
            self.notes.append(caution("baselines_absent", text))
        if leaks := known_only_afterwards(loans):
            text = (
                f"By their names, {', '.join(leaks)} may be known only once a workout ends. If "
                "so, these scores flatter every model; leave them out of a forecast."
            )
            self.notes.append(caution("covariate_is_outcome", text))

    def add(self, t: int, found: FoldForecasts) -> None:
        label = self.loans.periods.label(t)
        members = np.flatnonzero(self.loans.period == t)
        rows = members[found.scorable]
        if len(rows) < len(members):
            text = (
                f"{len(members) - len(rows):,} of {len(members):,} loans in {label} have a "
                "category or a gap that no earlier loan has, and are left out for every model."
            )
            self.notes.append(caution("unscorable_outcomes", text))
        if (still_open := 1 - len(members) / self.loans.defaults[t]) > 0.05:
            text = (
                f"{still_open:.0%} of the defaults of {label} are still open. Only the quicker "
                "workouts can be scored. The models allow for that, and the baselines cannot."
            )
            self.notes.append(caution("open_outcomes", text))
        outcome = self.loans.recovery[rows]
        uniforms = np.random.default_rng([self.seed, t, 1]).random(len(rows))
        for name, one in found.by_loan.items():
            keys = pd.DataFrame({"model": name, "period": label, "loan": rows})
            self.forecasts.append(keys.join(scores.by_loan(one, outcome, uniforms)))
        for name, scenarios in found.averages.items():
            row = whole_book.scored(scenarios, 1 - outcome.mean())
            self.book.append({"model": name, "period": label, "loans": len(rows), **row})
        sizes = {"period": label, "training_loans": found.training_loans, "test_loans": len(rows)}
        self.folds += [sizes | row for row in found.fits]

    def result(self, periods: int, gap: int) -> Backtest:
        notes = self.notes
        if not self.forecasts:
            raise InputError(
                f"No test loan could be scored. {notes[-1].text} Leave out that covariate."
            )
        for row in self.folds:
            if not row["converged"]:
                text = f"The {row['model']} fit for {row['period']} did not converge."
                notes.append(caution("not_converged", text))
        if misnamed := sum("regimes_misnamed" in row["findings"] for row in self.folds):
            text = (
                f"In {misnamed} fit(s) the regime called bad recovers more, so priors that "
                "tell the regimes apart act on the wrong one. See folds."
            )
            notes.append(caution("regimes_misnamed", text))
        if periods < 5:
            text = (
                f"With {periods} test period(s), standard errors clustered by period are "
                "rough or missing."
            )
            notes.append(caution("few_test_periods", text))
        warn(notes)
        if self.loans.workouts is not None:
            text = (
                "Each fit knows only what had been resolved by its own date, and no cash so "
                "far. The baselines drop the open workouts."
            )
            notes.append(remark("closed_by_as_of", text))
        elif not gap:
            text = (
                "Each fit knows the final recovery of every earlier default. If workouts are "
                "long, set gap (--gap)."
            )
            notes.append(remark("outcomes_known_early", text))
        forecasts = pd.concat(self.forecasts, ignore_index=True)
        folds = pd.DataFrame(self.folds)
        book = pd.DataFrame(self.book)
        return Backtest(scores.summarise(forecasts), forecasts, folds, notes, book)
