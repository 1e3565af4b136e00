"""The law of a workout's length, and the classes of it over which a forecast sums."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.data.workouts.durations import DURATION, Workouts, duration
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.kernel.special import cdf
from recoverycycle.models.recipe import Tensor

MAX_CLASSES = 8
MAX_LOANS = 50_000  # durations are fitted to a random sample of a larger book
_NO_BOUND = 1e3  # stands for an infinite log duration, which would have no gradient


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) - Φ(low)), with the difference taken in whichever tail is the smaller."""
    import pytensor.tensor as pt

    side = pt.switch(low + high > 0, 1.0, -1.0)
    root2 = np.sqrt(2)
    return pt.log(side * (pt.erfc(side * low / root2) - pt.erfc(side * high / root2)) / 2)


def log_of(duration: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.clip(np.log(np.maximum(duration, 0)), -_NO_BOUND, _NO_BOUND)


def bounds(loans: Loans) -> tuple[np.ndarray, ...]:
    """The covariates, period and bounds on the log duration of resolved and open loans.

    Last comes the log duration that each had to pass to be in the records.
    """
    workouts = required(loans)
    steps = workouts.steps
    step = workouts.step
    still = workouts.open
    x = np.vstack([loans.x, open_book(loans).x])
    low = log_of(np.r_[(steps - 0.5) * step, still.age])
    high = log_of(np.r_[(steps + 0.5) * step, np.full(len(still), np.inf)])
    rows = np.sort(np.random.default_rng(0).permutation(len(x))[:MAX_LOANS])
    dates = workouts.timeline
    unseen = dates.unseen(loans.periods.freq)
    entry = log_of(np.r_[unseen[dates.resolved], unseen[~dates.resolved]])
    low = np.clip(entry, low, high - 0.01)
    period = np.r_[loans.period, still.period]
    return x[rows], period[rows], low[rows], high[rows], np.minimum(entry, low)[rows]


@dataclass(frozen=True, eq=False)
class Classes:
    """Classes of duration, over which a forecast sums. The last lies beyond the longest workout."""

    is_duration: np.ndarray  # by covariate
    edges: np.ndarray  # between the classes, in periods
    lengths: np.ndarray  # the duration at which each class is valued
    covariates: np.ndarray  # (class, covariate of duration)

    @classmethod
    def of(cls, loans: Loans) -> "Classes":
        """The classes widen with duration, and hold one step each where there are few."""
        workouts = required(loans)
        last = round(workouts.longest / workouts.step)
        pivot = np.median(workouts.steps) / 2 + 1
        if last + 1 < MAX_CLASSES:
            starts = np.arange(last + 2)
        else:
            widening = np.geomspace(pivot, last + 1 + pivot, MAX_CLASSES) - pivot
            starts = np.unique(np.round(widening))
        middles = np.sqrt((starts[:-1] + pivot) * (starts[1:] - 1 + pivot)) - pivot
        lengths = duration(np.r_[middles, last], workouts.step)
        any_loan = {name: v[:1].repeat(len(lengths)) for name, v in loans.determinants.items()}
        x = loans.design.matrix(any_loan | {DURATION: lengths}, len(lengths))[0]
        edges = (starts[1:] - 0.5) * workouts.step
        return cls(loans.design.is_later, edges, lengths, x[:, loans.design.is_later])

    def location(self, draws: Draws, book: Book, pace: np.ndarray) -> np.ndarray:
        """The mean log duration, as (draw, loan)."""
        slopes = draws.named.get("duration_slopes", np.zeros((1, 0)))
        own = slopes @ book.x[:, ~self.is_duration].T
        return draws.named["duration_intercept"][:, None] + own + pace

    def chances(self, draws: Draws, book: Book, pace: np.ndarray) -> np.ndarray:
        """The probability of each class, as (class, draw, loan).

        A loan may be known to have lasted to an `age`, or to have been `closed_within` a time.
        """
        location = self.location(draws, book, pace)
        sd = draws.named["duration_sd"][:, None]
        ahead = (location - log_of(self.edges)[:, None, None]) / sd
        if "age" in book.facts:
            so_far = log_ndtr((location - log_of(book.facts["age"])) / sd)
            lasting = np.exp(np.minimum(log_ndtr(ahead) - so_far, 0))
        elif "closed_within" in book.facts:
            in_time = log_ndtr((log_of(book.facts["closed_within"]) - location) / sd)
            lasting = -np.expm1(np.minimum(log_ndtr(-ahead) - in_time, 0))
        else:
            lasting = cdf(ahead)
        return -np.diff(lasting, axis=0, prepend=1, append=0)

    def valued(self, book: Book, k: int) -> np.ndarray:
        """The loans' covariates, were they in class `k`. One that a deadline cuts is shorter."""
        x = book.x.copy()
        x[:, self.is_duration] = self.covariates[k]
        if "closed_within" in book.facts and k < len(self.edges):
            low, high = np.r_[0, self.edges][k : k + 2]
            deadline = np.clip(book.facts["closed_within"], low, high)
            length = log_of(self.lengths[k] * (low + deadline) / (low + high))
            for place, values in zip(np.flatnonzero(self.is_duration), self.covariates.T):
                x[:, place] = np.interp(length, np.log(self.lengths), values)
        return x


def classes_of(draws: Draws) -> Classes:
    return Classes(**{name: np.asarray(values) for name, values in draws.kept["workouts"].items()})


def required(loans: Loans) -> Workouts:
    if loans.workouts is None:
        raise InputError(
            "This fit has no open workouts. Read the loans with resolved (--resolved), and fit "
            "again."
        )
    return loans.workouts


def open_book(loans: Loans) -> Book:
    """The open workouts, with what is known of each."""
    still = required(loans).open
    cash = {} if still.recovered is None else {"recovered": still.recovered}
    x = loans.design.matrix(still.determinants, len(still))[0]
    return Book(x, {"age": still.age} | cash, level=loans.design.level_of(still.determinants))
