"""Expected credit loss: each coming month's chance of default, times its LGD and its exposure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from recoverycycle.analysis.forecast.outlook import expected_lgd
from recoverycycle.analysis.risk.stress import LEAST_DRAWS, MOST_DRAWS
from recoverycycle.analysis.threads import in_threads
from recoverycycle.data.economy.path import DriverPath
from recoverycycle.data.reading.curves import Curves
from recoverycycle.data.table import some_rows
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future
from recoverycycle.models.pieces import chunks, spaced

REPAYMENTS = "bullet", "linear", "annuity"
EXACT_LOANS = 400  # a larger book's LGDs are interpolated from those of a sample this large
ANCHORS = 8
MOST_COVARIATES = 24
ANCHOR_DRAWS = 50
_MOST_CELLS = 150_000_000  # draws × loans × periods


@dataclass(frozen=True)
class Contracts:
    """An entry for each loan. Times are in years."""

    exposure: np.ndarray
    stage: np.ndarray
    rate: np.ndarray
    term: np.ndarray
    repayment: np.ndarray  # a position in `REPAYMENTS`
    prepayment: np.ndarray  # the yearly chance of it

    @property
    def horizon(self) -> np.ndarray:
        """The time within which a default counts."""
        return np.select(
            [self.stage == 1, self.stage == 2], [np.minimum(self.term, 1), self.term], 0
        )

    def balance(self, time: float) -> np.ndarray:
        """What is still owed then, if it is within the term."""
        with np.errstate(all="ignore"):
            linear = 1 - time / self.term
            growth = np.log1p(self.rate)
            annuity = np.where(
                self.rate == 0,
                linear,
                np.expm1(growth * (time - self.term)) / np.expm1(-growth * self.term),
            )
        return self.exposure * np.choose(self.repayment, [1.0, linear, annuity])


class Lgds:
    """Each loan's expected LGD in each scenario and period, as `stress` would give it.

    A loan's LGDs move smoothly with the conditions. So in a large book they follow from its LGDs in
    a few telling periods, by a regression on a sample for which all are worked out.
    """

    def __init__(
        self,
        draws: Draws,
        book: Book,
        paths: Sequence[DriverPath | None],
        periods: np.ndarray,
        seed: int,
    ) -> None:
        self.book = book
        rows = _spread_out(book, EXACT_LOANS)
        cells = len(rows) * len(paths) * len(periods) * draws.effort
        some = draws.informed.thinned(int(np.clip(_MOST_CELLS // cells, LEAST_DRAWS, MOST_DRAWS)))
        futures = [future(some, periods, seed, path) for path in paths]
        every = [path.at([k]) for path in futures for k in range(len(periods))]
        self.exact = np.column_stack(
            [expected_lgd(some, book[rows], [one]).mean(0) for one in every]
        )
        self.shape = len(paths), len(periods)
        if len(rows) < len(book):
            few = spaced(len(some), ANCHOR_DRAWS)
            self.draws = some.take(few)
            telling = qr(self.exact, mode="r", pivoting=True)[1][:ANCHORS]
            self.anchors = [every[k].mapped(lambda v: v[few % len(v)]) for k in telling]
            self.slopes = np.linalg.lstsq(self._at_anchors(book[rows]), self.exact, rcond=1e-7)[0]

    def _at_anchors(self, book: Book) -> np.ndarray:
        lgds = np.column_stack(
            [expected_lgd(self.draws, book, [one]).mean(0) for one in self.anchors]
        )
        # The covariates make up for the few draws' error in the slopes.
        curves = lgds[:, :1] ** np.arange(4)
        return np.hstack([curves, lgds[:, 1:], book.x[:, :MOST_COVARIATES]])

    def of(self, rows: slice) -> np.ndarray:
        """As (loan, scenario, period)."""
        is_exact = len(self.exact) == len(self.book)
        found = self.exact[rows] if is_exact else self._at_anchors(self.book[rows]) @ self.slopes
        return found.reshape(-1, *self.shape)


def _spread_out(book: Book, most: int) -> np.ndarray:
    """A sample of rows with the book's oddest loans in it, so that no loan is extrapolated to."""
    if len(book) <= most:
        return np.arange(len(book))
    oddest = np.argsort(np.einsum("ij,ij->i", book.x, book.x))[-most // 5 :]
    return np.union1d(oddest, some_rows(np.arange(len(book)), most - len(oddest)))


def credit_losses(
    lgds: Lgds,
    contracts: Contracts,
    curves: Curves,
    names: Sequence[str],
    period: np.ndarray,
    step: int,
) -> np.ndarray:
    """As (loan, scenario), in steps of so many months. Each month has its `period`'s LGD."""

    def of_piece(rows: slice) -> np.ndarray:
        own = Contracts(**{name: values[rows] for name, values in vars(contracts).items()})
        lgd = lgds.of(rows)
        loss = lgd[:, :, 0] * (own.exposure * (own.stage == 3))[:, None]
        alive = np.ones(loss.shape)
        horizon = own.horizon
        for month in range(0, int(np.ceil(12 * horizon.max() - 1e-9)), step):
            time = np.clip(horizon - month / 12, 0, step / 12)
            span = slice(month, month + step)
            yearly = np.column_stack([curves.of(name, rows, span) for name in names])
            defaults = alive * (1 - (1 - yearly) ** time[:, None])
            worth = own.balance(month / 12) * (1 + own.rate) ** -((month + step) / 12)
            loss += defaults * lgd[:, :, period[month]] * np.where(time > 0, worth, 0)[:, None]
            alive = (alive - defaults) * ((1 - own.prepayment) ** time)[:, None]
        return loss

    return np.concatenate(list(in_threads(of_piece, chunks(len(contracts.stage), 4000))))
