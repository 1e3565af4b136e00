"""Downturn LGD: what a book would be expected to lose under the conditions of named periods."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recoverycycle.analysis.findings import history
from recoverycycle.analysis.forecast import outlook
from recoverycycle.analysis.forecast.outlook import DRAWS, Outlook
from recoverycycle.analysis.risk import observed
from recoverycycle.analysis.risk.observed import ALL
from recoverycycle.analysis.threads import in_threads
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.intervals import hdi
from recoverycycle.models.pieces import chunks, spaced

FALLBACK_ADD_ON = 0.15
FALLBACK_CAP = 1.05
WORST_SEEN = "the worst seen, which need not be an economic downturn"
_MOST_CELLS = 20_000_000  # draws × loans; a larger book takes fewer draws


@dataclass(frozen=True)
class Downturn:
    """The periods whose conditions make the downturn."""

    weights: np.ndarray  # by period
    labels: str
    basis: str


def _alike(groups: Sequence[np.ndarray]) -> np.ndarray:
    """Weights under which each group of periods counts alike, and so does each within it."""
    return np.sum([group / group.sum() for group in groups], axis=0)


def worst_seen(draws: Draws) -> Downturn:
    """The two years under whose conditions the same loans would lose most."""
    if saved := draws.kept.get("worst"):
        return Downturn(np.array(saved["weights"]), saved["labels"], saved["basis"])
    loans = draws.completed
    some = draws.thinned(200)
    book = Book.of(loans)[spaced(len(loans), 100)]
    year = history.year_of_period(loans)
    years = history.well_filled(history.yearly(loans))
    groups = {label: (year == label) & (loans.counts > 0) for label in years.index}
    modelled = [
        outlook.expected_lgd(some, book, outlook.in_periods(some, 1.0 * group)).mean()
        for group in groups.values()
    ]
    # Without period effects, the years of one regime tie. What they lost then decides.
    ranked = years.assign(modelled=np.round(modelled, 3)).sort_values(["modelled", "lgd"])
    worst = sorted(ranked.index[-2:])
    return Downturn(_alike([groups[w] for w in worst]), ", ".join(map(str, worst)), WORST_SEEN)


def named(loans: Loans | Outline, periods: Sequence[int | str] | int | str) -> Downturn:
    """`periods` are labels as in `Fit.cycle`, or whole years."""
    given = [periods] if isinstance(periods, str | int | np.integer) else periods
    wanted = list(dict.fromkeys(str(label).strip().removesuffix(".0") for label in given))
    labels, years = (
        np.array(v).astype(str) for v in (loans.periods.labels, history.year_of_period(loans))
    )
    has_loans = loans.defaults > 0
    groups = [((labels == label.upper()) | (years == label)) & has_loans for label in wanted]
    unknown = [label for label, group in zip(wanted, groups) if not group.any()]
    if unknown or not wanted:
        raise InputError(
            f"The fit has no loans that defaulted in {', '.join(unknown) or 'an empty list'}, so "
            f"it does not know the conditions there. Give periods (--periods) with loans, from "
            f"{labels[has_loans][0]} to {labels[has_loans][-1]}."
        )
    return Downturn(_alike(groups), ", ".join(wanted), "named")


class _Figures:
    """Each modelled LGD of some loans, as (draw, loan)."""

    def __init__(self, draws: Draws, downturn: Downturn, book: Book) -> None:
        count = int(np.clip(_MOST_CELLS // (len(book) * draws.effort**2), 100, DRAWS))
        self.draws = some = (draws.by_regime if draws.has_cycle else draws).thinned(count)
        self.conditions = {
            "long_run_lgd": outlook.long_run(some),
            "default_weighted_lgd": outlook.by_defaults(some),
            "downturn_lgd": outlook.in_periods(some, downturn.weights),
        }
        self.bad = outlook.in_regimes(some, np.ones((1, 1)))

    def __call__(self, book: Book) -> dict[str, np.ndarray]:
        draws = self.draws
        found = {
            name: outlook.expected_lgd(draws, book, under, floored=name == "default_weighted_lgd")
            for name, under in self.conditions.items()
        }
        found["add_on"] = found["downturn_lgd"] - found["long_run_lgd"]
        found["bad_regime_lgd"] = (
            outlook.expected_lgd(draws, book, self.bad)
            if draws.has_cycle
            else np.full_like(found["add_on"], np.nan)
        )
        return found


def _with_intervals(figures: dict[str, np.ndarray]) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for name, values in figures.items():
        low, high = hdi(values)
        columns |= {name: values.mean(0), f"{name}_low": low, f"{name}_high": high}
    return pd.DataFrame(columns)


def _with_basis(table: pd.DataFrame, downturn: Downturn) -> pd.DataFrame:
    return table.assign(
        fallback_lgd=np.minimum(table["default_weighted_lgd"] + FALLBACK_ADD_ON, FALLBACK_CAP),
        downturn_periods=downturn.labels,
        downturn_basis=downturn.basis,
        long_run_weighting="time",
    )


def by_loan(draws: Draws, book: Book, downturn: Downturn) -> pd.DataFrame:
    figures = _Figures(draws, downturn, book)
    parts = list(in_threads(lambda rows: _with_intervals(figures(book[rows])), chunks(len(book))))
    table = _with_basis(pd.concat(parts, ignore_index=True), downturn)
    lost = observed.by_segment(draws, None, [])[ALL]["count"]
    return table.assign(**{name: v for name, v in lost.items() if name.startswith("reference")})


def by_segment(
    draws: Draws,
    book: Book,
    downturn: Downturn,
    segment: np.ndarray | None = None,
    exposure: np.ndarray | None = None,
    by: str | None = None,
) -> pd.DataFrame:
    """If `by` names a determinant, each segment has the figures of its own training loans."""
    figures = _Figures(draws, downturn, book)
    names = [] if segment is None else sorted(set(segment))
    codes = (
        np.zeros(len(book), int) if segment is None else pd.Index(names).get_indexer(segment) + 1
    )
    weightings = {"count": np.ones(len(book))} | (
        {} if exposure is None else {"exposure": exposure}
    )
    groups = np.arange(len(names) + 1)  # the whole book, then each segment

    def sums(rows: slice) -> dict[str, np.ndarray]:
        member = (codes[rows, None] == groups) | (groups == 0)
        weights = np.hstack([member * w[rows, None] for w in weightings.values()])
        found = {name: values @ weights for name, values in figures(book[rows]).items()}
        return found | {"sizes": weights.sum(0)}

    totals: dict[str, np.ndarray] = {}
    for found in in_threads(sums, chunks(len(book), 200 // draws.effort)):
        totals = {name: totals.get(name, 0) + values for name, values in found.items()}
    sizes = totals.pop("sizes")
    sizes[sizes == 0] = np.nan
    modelled = _with_intervals({name: total / sizes for name, total in totals.items()})

    keys = []
    seen = []
    lost = observed.by_segment(draws, by, names)
    for weighting in weightings:
        for group, name in enumerate([ALL, *names]):
            count = int((codes == group).sum()) if group else len(book)
            keys.append({"segment": name, "weighting": weighting, "loans": count})
            seen.append(lost[name][weighting])
    table = pd.concat([pd.DataFrame(keys), modelled, pd.DataFrame(seen)], axis=1)
    # The bad regime's columns follow those that came before it, which keep their places.
    later = [name for name in table if name.startswith(("bad_regime", "reference"))]
    table = _with_basis(table[[*table.columns.drop(later), *later]], downturn)
    newest = table.filter(like="_forecast_share")
    return table.drop(columns=newest.columns).join(newest)


def next_period(draws: Draws, book: Book, exposure: np.ndarray | None) -> pd.DataFrame:
    """The book's expected LGD in the period after the sample, by count and by any exposure."""
    ahead = Outlook(draws, "next", None)
    lgd = outlook.expected_lgd(ahead.draws, book, ahead.conditions())
    weightings = [None] if exposure is None else [None, exposure]
    return _with_intervals({"next_lgd": np.array([np.average(lgd, 1, w) for w in weightings]).T})


def chosen(draws: Draws, periods: Sequence[int | str] | None) -> Downturn:
    if not draws.outline.has_periods:
        raise InputError(
            "There is no downturn LGD: these loans have no periods. Read them with period "
            "(--period), and fit again."
        )
    return worst_seen(draws) if periods is None else named(draws.outline, periods)
