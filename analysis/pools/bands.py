"""Bands of a score, with the LGDs that the posterior gives each."""

from functools import partial

import numpy as np
import pandas as pd

from recoverycycle.analysis.forecast.large_books import book_lgd
from recoverycycle.analysis.risk.capital import estimation_margin
from recoverycycle.analysis.risk.downturn import Figures, with_intervals
from recoverycycle.models.fitted.conditions import Book

MIN_SHARE = 0.005  # of the loans, in a pool
APART = 0.95  # the least chance that a pool's long-run LGD is above its neighbour's


def limits_of(score: np.ndarray, count: int) -> np.ndarray:
    """Between bands whose scores are alike, by Lloyd's rule. None lies on a loan's score."""
    values, loans = np.unique(score.round(9), return_counts=True)
    sizes, sums = np.r_[0, loans.cumsum()], np.r_[0, (loans * values).cumsum()]
    cuts = np.searchsorted(sizes, np.linspace(0, len(score), count + 1))
    cuts = np.arange(len(values) + 1) if len(values) <= count else np.unique(cuts)
    for _ in range(30):
        means = np.diff(sums[cuts]) / np.diff(sizes[cuts])
        cuts = np.unique(
            np.r_[0, np.searchsorted(values, (means[1:] + means[:-1]) / 2), len(values)]
        )
    # Points have six decimals, so no sum of them lies on a limit, however it is rounded.
    return (values[cuts[1:-1] - 1] + values[cuts[1:-1]]) / 2 // 1e-6 * 1e-6 + 5e-7


def pooled(
    figures: Figures, book: Book, score: np.ndarray, limits: np.ndarray, confidence: float
) -> tuple[np.ndarray, pd.DataFrame]:
    """The limits that are left once bands that are alike are merged, and each pool's figures."""
    band = np.searchsorted(limits, score)
    used, sizes = np.unique(band, return_counts=True)
    limits = limits[used[:-1]]
    found = [_by_draw(figures, book[band == k]) for k in used]
    while len(found) > 1:
        steps = {n: np.diff([one[n] for one in found], axis=0) for n in figures.conditions}
        chance = (steps["long_run_lgd"] > 0).mean(1)
        chance[np.any([step.mean(1) <= 0 for step in steps.values()], axis=0)] = 0
        chance[np.minimum(sizes[1:], sizes[:-1]) < MIN_SHARE * len(score)] = 0
        if chance[k := chance.argmin()] >= APART:
            break
        pair = found[k : k + 2]
        mixed = partial(np.average, axis=0, weights=sizes[k : k + 2])
        found[k : k + 2] = [{name: mixed([one[name] for one in pair]) for name in pair[0]}]
        sizes = np.r_[sizes[:k], sizes[k : k + 2].sum(), sizes[k + 2 :]]
        limits = np.delete(limits, k)
    by_draw = {name: np.column_stack([one[name] for one in found]) for name in found[0]}
    table = with_intervals({name: by_draw[name] for name in ("long_run_lgd", "downturn_lgd")})
    return limits.round(7), table.assign(
        default_weighted_lgd=by_draw["default_weighted_lgd"].mean(0),
        margin_c=estimation_margin(by_draw["downturn_lgd"], confidence),
        period_sd=by_draw["in_a_period"].std(0),
    ).round(6)


def _by_draw(figures: Figures, book: Book) -> dict[str, np.ndarray]:
    """Beside the figures, the LGD in one of the sample's periods, which differs by draw."""
    draws = figures.draws
    with_loans = np.flatnonzero(draws.outline.defaults)
    period = draws.past.at_own(np.resize(with_loans, len(draws)))
    return figures.by_draw(book_lgd, book) | {"in_a_period": book_lgd(draws, book, [period])}
