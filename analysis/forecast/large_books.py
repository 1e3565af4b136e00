"""The LGDs of a large book, without the sum over every draw, period and loan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from recoverycycle.analysis.forecast.outlook import expected_lgd
from recoverycycle.data.table import some_rows
from recoverycycle.models.fitted.conditions import Book, Conditions
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.pieces import chunks, in_proportion, spaced
from recoverycycle.models.progress import tracked
from recoverycycle.models.threads import in_threads

EXACT_LOANS = 400  # a book of this size is summed in full
EXACT_CELLS = 300_000  # and so is the mean of one with no more draws × loans
SAMPLED_LOANS = 120  # for each draw of a larger book's mean; groups' levels need ten times that
CHECKED_LOANS = 50_000  # and for the few draws that correct that sample
FEW_DRAWS = 6
ANCHORS = 6
ANCHOR_DRAWS = 20
MAX_COVARIATES = 24


def _thinned(
    draws: Draws, conditions: Sequence[Conditions], count: int
) -> tuple[Draws, list[Conditions]]:
    few = spaced(len(draws), count)
    return draws.take(few), [one.mapped(lambda v: v[few % len(v)]) for one in conditions]


def ranked(draws: Draws, book: Book) -> np.ndarray:
    """The book's rows by their LGD, so that every so many of them stand for all."""
    some = draws.thinned(2)
    lgd = expected_lgd(some, replace(book, resolved=True), [some.past.at([0])]).mean(0)
    return lgd.argsort(kind="stable")


def book_lgd(
    draws: Draws,
    book: Book,
    averaged: Sequence[Conditions],
    weights: np.ndarray | None = None,
    floored: bool = False,
) -> np.ndarray:
    """The book's mean LGD, by draw.

    In a large book it is that of a sample, plus what the sample misses under a few of the draws.
    """
    weights = np.ones(len(book)) if weights is None else weights
    if not weights.any():
        return np.full(len(draws), np.nan)
    if len(book) <= max(EXACT_LOANS, EXACT_CELLS // (len(draws) * draws.effort)):
        return expected_lgd(draws, book, averaged, floored) @ weights / weights.sum()
    order = ranked(draws, book)

    def of_sample(size: int, some: Draws, conditions: Sequence[Conditions]) -> np.ndarray:
        rows, own = in_proportion(weights[order], size)
        return expected_lgd(some, book[order[rows]], conditions, floored) @ own / own.sum()

    by_draw = of_sample(SAMPLED_LOANS * (1 if book.level is None else 10), draws, averaged)
    checked = of_sample(CHECKED_LOANS, *_thinned(draws, averaged, FEW_DRAWS))
    return by_draw + (checked - by_draw[spaced(len(draws), FEW_DRAWS)]).mean()


class LoanLgds:
    """Each loan's expected LGD for each of some `figures`, which are conditions to average over.

    A loan's LGDs move smoothly with the conditions. So in a large book they follow from its LGDs in
    a few telling periods, by a regression on a sample for which all are worked out.
    """

    def __init__(
        self,
        draws: Draws,
        book: Book,
        figures: Sequence[Sequence[Conditions]],
        floored: Sequence[int] = (),
    ) -> None:
        self.book = book
        rows = _spread_out(book)
        each = enumerate(tracked(figures, len(figures), "Periods"))
        exact = [expected_lgd(draws, book[rows], f, k in floored).mean(0) for k, f in each]
        self.exact = np.column_stack(exact)
        if len(rows) == len(book):
            return
        every = [replace(one, weight=np.ones((1, 1))) for figure in figures for one in figure]
        few, self.anchors = _thinned(
            draws, [every[k] for k in spaced(len(every), 24)], ANCHOR_DRAWS
        )
        # A level's effect varies too much between so few draws, and no covariate can mend that.
        means = {n: v.mean(0, keepdims=True) for n, v in draws.named.items() if n == "group_effect"}
        self.draws = replace(few, named=few.named | means)
        telling = qr(self._at_anchors(book[rows[::4]]), mode="r", pivoting=True)[1][:ANCHORS]
        self.anchors = [self.anchors[k] for k in telling]
        self.slopes = np.linalg.lstsq(self._terms(book[rows]), self.exact, rcond=1e-7)[0]

    def _at_anchors(self, book: Book) -> np.ndarray:
        return np.column_stack([expected_lgd(self.draws, book, [c]).mean(0) for c in self.anchors])

    def _terms(self, book: Book) -> np.ndarray:
        """The covariates make up for the few draws' error in the slopes."""
        lgds = self._at_anchors(book)
        x = book.x[:, :MAX_COVARIATES]
        return np.hstack([lgds[:, :1] ** np.arange(4), lgds[:, 1:], x, x * lgds[:, :1]])

    def of(self, rows: slice) -> np.ndarray:
        """As (loan, figure)."""
        is_exact = len(self.exact) == len(self.book)
        return self.exact[rows] if is_exact else self._terms(self.book[rows]) @ self.slopes

    def of_all(self) -> np.ndarray:
        return np.concatenate(list(in_threads(self.of, chunks(len(self.book), 4000))))


def _spread_out(book: Book) -> np.ndarray:
    """A sample of rows with the book's oddest loans in it, so that no loan is extrapolated to."""
    if len(book) <= EXACT_LOANS:
        return np.arange(len(book))
    size = min(EXACT_LOANS, 100 + 12 * book.x.shape[1])
    # Ranks at growing gaps from both ends of each covariate, so that no tail is left bare.
    x = book.x[:, :MAX_COVARIATES]
    ends = np.geomspace(1, len(book) / 20, size // (4 * x.shape[1] + 1)).astype(int) - 1
    furthest = np.argsort(np.einsum("ij,ij->i", book.x, book.x))[-size // 8 :]
    oddest = np.union1d(x.argsort(axis=0)[np.r_[ends, -1 - ends]], furthest)
    return np.union1d(oddest, some_rows(np.arange(len(book)), size - len(oddest)))
