"""Downturn LGD: what a book would be expected to lose under the conditions of named periods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from recoverycycle.analysis.findings import history
from recoverycycle.analysis.forecast import outlook
from recoverycycle.analysis.forecast.large_books import LoanLgds, book_lgd
from recoverycycle.analysis.forecast.outlook import DRAWS, Outlook
from recoverycycle.analysis.risk import observed
from recoverycycle.analysis.risk.observed import ALL
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.intervals import hdi
from recoverycycle.models.pieces import chunks, spaced
from recoverycycle.models.progress import tracked
from recoverycycle.models.threads import in_threads

FALLBACK_ADD_ON = 0.15
FALLBACK_CAP = 1.05
WORST_SEEN = "the worst seen, which need not be an economic downturn"
_MAX_CELLS = 20_000_000  # draws × loans; a larger book takes fewer draws


@dataclass(frozen=True)
class Downturn:
    """The periods whose conditions make the downturn."""

    weights: np.ndarray  # by period
    labels: str
    basis: str


_WORST = WeakKeyDictionary[Draws, Downturn]()  # several figures ask for it


def _alike(groups: Sequence[np.ndarray]) -> np.ndarray:
    """Weights under which each group of periods counts alike, and so does each within it."""
    return np.sum([group / group.sum() for group in groups], axis=0)


def worst_seen(draws: Draws) -> Downturn:
    """The two years under whose conditions the same loans would lose most."""
    if saved := draws.kept.get("worst"):
        return Downturn(np.array(saved["weights"]), saved["labels"], saved["basis"])
    if draws in _WORST:
        return _WORST[draws]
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
    found = Downturn(_alike([groups[w] for w in worst]), ", ".join(map(str, worst)), WORST_SEEN)
    return _WORST.setdefault(draws, found)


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


def _draws_for(draws: Draws, loans: int = 1) -> Draws:
    count = int(np.clip(_MAX_CELLS // (loans * draws.effort**2), 100, DRAWS))
    return (draws.by_regime if draws.has_cycle else draws).thinned(count)


class Figures:
    """The conditions of each modelled LGD, for a sum over so many `loans`."""

    def __init__(self, draws: Draws, downturn: Downturn, loans: int) -> None:
        self.draws = some = _draws_for(draws, loans)
        self.conditions = {
            "long_run_lgd": outlook.long_run(some),
            "default_weighted_lgd": outlook.by_defaults(some),
            "downturn_lgd": outlook.in_periods(some, downturn.weights),
        }
        self.bad = outlook.in_regimes(some, np.ones((1, 1)))

    def by_draw(self, lgd: Callable[..., np.ndarray], book: Book) -> dict[str, np.ndarray]:
        """`lgd` is `expected_lgd`, or `book_lgd`."""
        draws = self.draws
        found = {
            name: lgd(draws, book, under, floored=name == "default_weighted_lgd")
            for name, under in self.conditions.items()
        }
        add_on = found["downturn_lgd"] - found["long_run_lgd"]
        bad = lgd(draws, book, self.bad) if draws.has_cycle else np.nan * add_on
        return found | {"add_on": add_on, "bad_regime_lgd": bad}

    def by_loan(self, book: Book, names: Sequence[str]) -> pd.DataFrame:
        """The means of these figures."""
        floored = [k for k, name in enumerate(names) if name == "default_weighted_lgd"]
        lgds = LoanLgds(self.draws, book, [self.conditions[name] for name in names], floored)
        return pd.DataFrame(lgds.of_all(), columns=list(names))


def with_intervals(figures: dict[str, np.ndarray]) -> pd.DataFrame:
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
    figures = partial(Figures(draws, downturn, len(book)).by_draw, outlook.expected_lgd)
    parts = list(in_threads(lambda rows: with_intervals(figures(book[rows])), chunks(len(book))))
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
    figures = Figures(draws, downturn, min(len(book), 5000))
    names = [] if segment is None else sorted(set(segment))
    weightings = {"count": np.ones(len(book)), "exposure": exposure}
    lost = observed.by_segment(draws, by, names)
    parts = []
    for weighting, weights in ((name, w) for name, w in weightings.items() if w is not None):
        members = [np.flatnonzero(segment == name) for name in names] or [np.arange(len(book))]
        each = tracked(members, len(members), "Segments")
        found = [figures.by_draw(partial(book_lgd, weights=weights[m]), book[m]) for m in each]
        shares = np.array([weights[rows].sum() for rows in members]) / (weights.sum() or np.nan)
        by_draw = {name: np.column_stack([one[name] for one in found]) for name in found[0]}
        whole = {name: v[:, shares != 0] @ shares[shares != 0] for name, v in by_draw.items()}
        modelled = {n: np.column_stack([whole[n], v[:, : len(names)]]) for n, v in by_draw.items()}
        counts = [len(book), *map(len, members[: len(names)])]
        keys = pd.DataFrame({"segment": [ALL, *names], "weighting": weighting, "loans": counts})
        seen = pd.DataFrame([lost[name][weighting] for name in keys["segment"]])
        parts.append(pd.concat([keys, with_intervals(modelled), seen], axis=1))
    table = pd.concat(parts, ignore_index=True)
    # The bad regime's columns follow those that came before it, which keep their places.
    later = [name for name in table if name.startswith(("bad_regime", "reference"))]
    table = _with_basis(table[[*table.columns.drop(later), *later]], downturn)
    newest = table.filter(like="_forecast_share")
    return table.drop(columns=newest.columns).join(newest)


def next_period(draws: Draws, book: Book, exposure: np.ndarray | None) -> pd.DataFrame:
    """The book's expected LGD in the period after the sample, by count and by any exposure."""
    ahead = Outlook(draws, "next", None)
    weightings = [None] if exposure is None else [None, exposure]
    lgds = [book_lgd(ahead.draws, book, ahead.conditions(), weights) for weights in weightings]
    return with_intervals({"next_lgd": np.column_stack(lgds)})


def chosen(draws: Draws, periods: Sequence[int | str] | None) -> Downturn:
    if not draws.outline.has_periods:
        raise InputError(
            "There is no downturn LGD: these loans have no periods. Read them with period "
            "(--period), and fit again."
        )
    return worst_seen(draws) if periods is None else named(draws.outline, periods)


def about_separate(draws: Draws, book: Book | None, downturn: Downturn) -> list[Finding]:
    """Named periods that are not consecutive are several downturns, of which the worst counts."""
    with_loans = np.flatnonzero(draws.outline.defaults)
    is_named = downturn.weights[with_loans] > 0
    spell = np.cumsum(~is_named)[is_named]
    if downturn.basis == WORST_SEEN or len(set(spell)) < 2:
        return []
    book = book or Book.of(draws.completed)
    some = _draws_for(draws)
    lgds = {}
    for own in (with_loans[is_named][spell == k] for k in np.unique(spell)):
        weights = downturn.weights * np.isin(np.arange(len(downturn.weights)), own)
        ends = dict.fromkeys(str(draws.outline.periods.label(t)) for t in own[[0, -1]])
        lgds[" to ".join(ends)] = book_lgd(some, book, outlook.in_periods(some, weights)).mean()
    worst = max(lgds, key=lgds.__getitem__)
    text = (
        f"The periods named are {len(lgds)} separate downturns, and the figures are their average. "
        f"The worst is {worst}, with an LGD of {lgds[worst]:.1%} by count. The EBA asks for the "
        "worst, so name that alone (--periods)."
    )
    return [caution("separate_downturns", text)]
