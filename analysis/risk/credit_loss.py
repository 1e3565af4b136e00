"""Expected credit loss: each coming month's chance of default, times its LGD and its exposure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recoverycycle.analysis.forecast.large_books import EXACT_LOANS, LoanLgds
from recoverycycle.analysis.risk.stress import MAX_DRAWS, MIN_DRAWS
from recoverycycle.data.economy.path import DriverPath
from recoverycycle.data.reading.curves import Curves
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future
from recoverycycle.models.pieces import chunks
from recoverycycle.models.threads import in_threads

REPAYMENTS = "bullet", "linear", "annuity"
_MAX_CELLS = 150_000_000  # draws × loans × periods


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


def lgds_ahead(
    draws: Draws, book: Book, paths: Sequence[DriverPath | None], periods: np.ndarray, seed: int
) -> LoanLgds:
    """Each loan's expected LGD in each scenario and then period, as `stress` would give it."""
    most = _MAX_CELLS if len(book) <= EXACT_LOANS else _MAX_CELLS // 10
    cells = min(len(book), EXACT_LOANS) * len(paths) * len(periods) * draws.effort
    some = draws.informed.thinned(int(np.clip(most // cells, MIN_DRAWS, MAX_DRAWS)))
    futures = [future(some, periods, seed, path) for path in paths]
    return LoanLgds(some, book, [[path.at([k])] for path in futures for k in range(len(periods))])


def credit_losses(
    lgds: LoanLgds,
    contracts: Contracts,
    curves: Curves,
    names: Sequence[str],
    period: np.ndarray,
    step: int,
) -> np.ndarray:
    """As (loan, scenario), in steps of so many months. Each month has its `period`'s LGD."""

    def of_piece(rows: slice) -> np.ndarray:
        own = Contracts(**{name: values[rows] for name, values in vars(contracts).items()})
        lgd = lgds.of(rows).reshape(len(own.stage), len(names), -1)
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
