"""Open workouts: a censored log-normal model of duration, and forecasts that integrate over it.

Recovery depends on duration through ordinary covariates, which the reader adds. An open loan has
no recovery yet, so it informs the durations alone, and the two posteriors are independent.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import log_ndtr

from recoverycycle.data.loans import Loans
from recoverycycle.data.periods import PER_YEAR
from recoverycycle.data.workouts.durations import DURATION
from recoverycycle.models.kernel.special import cdf
from recoverycycle.models.parts import Part, Recipe, drawn

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable as Tensor

MOST_CLASSES = 8
MOST_LOANS = 50_000  # durations are fitted to a random sample of a larger book
_NO_BOUND = 1e3  # stands for an infinite log duration, which would have no gradient


class OpenWorkouts(Part):
    def variables(self, loans: Loans) -> tuple[str, ...]:
        if loans.workouts is None:
            return ()
        slopes = () if loans.is_duration.all() else ("duration_slopes",)
        return "duration_intercept", "duration_sd", "duration_effect", *slopes

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        loans = recipe.loans
        if loans.workouts is None:
            return
        typical = round(float(np.log(loans.determinants[DURATION]).mean()), 2)
        per_year = PER_YEAR.get(loans.periods.freq, 1)
        recipe.priors |= {
            "duration_intercept": priors.Normal(typical, 1.5),
            "duration_slopes": priors.Normal(0, 0.3),
            "duration_sd": priors.Gamma(3, 3),
            "duration_effect": priors.Walk(round(0.12 / per_year**0.5, 3)),
        }

    def declare_apart(self, recipe: Recipe) -> None:
        import pymc as pm
        import pytensor.tensor as pt

        loans = recipe.loans
        prior = recipe.priors
        if loans.workouts is None:
            return
        model = pm.modelcontext(None)
        others = ~loans.is_duration
        model.add_coord("period", loans.periods.labels)
        model.add_coord("duration_covariate", np.array(loans.covariates)[others].tolist())
        x, period, low, high = _intervals(loans)

        location = drawn(prior, "duration_intercept", ())
        if others.any():
            slopes = drawn(prior, "duration_slopes", ("duration_covariate",))
            location = location + pm.math.dot(pm.Data("duration_x", x[:, others]), slopes)
        path = pt.as_tensor(prior["duration_effect"]("duration_path", ("period",)))
        centred = path - (path * loans.defaults / loans.defaults.sum()).sum()
        effect = pm.Deterministic("duration_effect", centred, dims="period")
        location = location + effect[pm.Data("duration_period", period)]
        sd = drawn(prior, "duration_sd", ())

        # log duration ~ N(location, sd²), and is seen only to lie between two bounds
        bounds = pm.Data("duration_low", low), pm.Data("duration_high", high)
        pm.Potential("durations", log_between(*((b - location) / sd for b in bounds)).sum())


def log_between(low: "Tensor", high: "Tensor") -> "Tensor":
    """log(Φ(high) - Φ(low)), with the difference taken in whichever tail is the smaller."""
    import pytensor.tensor as pt

    side = pt.switch(low + high > 0, 1.0, -1.0)
    root2 = np.sqrt(2)
    return pt.log(side * (pt.erfc(side * low / root2) - pt.erfc(side * high / root2)) / 2)


def _log(duration: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.clip(np.log(np.maximum(duration, 0)), -_NO_BOUND, _NO_BOUND)


def _intervals(loans: Loans) -> tuple[np.ndarray, ...]:
    """The covariates, period and bounds on the log duration of resolved and open loans."""
    assert loans.workouts is not None
    steps = loans.workouts.steps
    step = loans.workouts.step
    still = loans.workouts.open
    x = np.vstack([loans.x, loans.matrix(still.determinants, len(still))[0]])
    low = _log(np.r_[(steps - 0.5) * step, still.age])
    high = _log(np.r_[(steps + 0.5) * step, np.full(len(still), np.inf)])
    rows = np.sort(np.random.default_rng(0).permutation(len(x))[:MOST_LOANS])
    return x[rows], np.r_[loans.period, still.period][rows], low[rows], high[rows]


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
        workouts = loans.workouts
        assert workouts is not None
        last = round(workouts.longest / workouts.step)
        pivot = np.median(workouts.steps) / 2 + 1
        if last + 1 < MOST_CLASSES:
            starts = np.arange(last + 2)
        else:
            starts = np.unique(
                np.round(np.geomspace(pivot, last + 1 + pivot, MOST_CLASSES) - pivot)
            )
        middles = np.sqrt((starts[:-1] + pivot) * (starts[1:] - 1 + pivot)) - pivot
        lengths = workouts.length(np.r_[middles, last])
        any_loan = {name: v[:1].repeat(len(lengths)) for name, v in loans.determinants.items()}
        x = loans.design.matrix(any_loan | {DURATION: lengths}, len(lengths))[0]
        edges = (starts[1:] - 0.5) * workouts.step
        return cls(loans.is_duration, edges, lengths, x[:, loans.is_duration])


@dataclass(frozen=True, eq=False)
class Unresolved:
    """The covariates of loans whose duration is not known: new defaults, or open workouts."""

    x: np.ndarray
    classes: Classes
    age: np.ndarray | None = None
    period: np.ndarray | None = None  # of default, where that is in the sample
    floor: np.ndarray | None = None  # recovered so far

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Unresolved":
        own = {name: getattr(self, name) for name in ("x", "age", "period", "floor")}
        return replace(self, **{name: v[rows] for name, v in own.items() if v is not None})

    def in_class(self, k: int) -> np.ndarray:
        x = self.x.copy()
        x[:, self.classes.is_duration] = self.classes.covariates[k]
        return x

    def location(self, draws: Mapping[str, np.ndarray], pace: Any = 0.0) -> np.ndarray:
        """The mean log duration, as (draw, loan). `pace` is the period's effect on it."""
        if self.period is not None:
            pace = draws["duration_effect"][:, self.period]
        x = self.x[:, ~self.classes.is_duration]
        slopes = draws.get("duration_slopes", np.zeros((1, 0)))
        return draws["duration_intercept"][:, None] + slopes @ x.T + pace

    def chances(self, draws: Mapping[str, np.ndarray], pace: Any = 0.0) -> np.ndarray:
        """The probability of each class, given the age so far, as (class, draw, loan)."""
        location = self.location(draws, pace)
        sd = draws["duration_sd"][:, None]
        ahead = (location - _log(self.classes.edges)[:, None, None]) / sd
        if self.age is None:
            lasting = cdf(ahead)
        else:
            so_far = log_ndtr((location - _log(self.age)) / sd)
            lasting = np.exp(np.minimum(log_ndtr(ahead) - so_far, 0))
        return -np.diff(lasting, axis=0, prepend=1, append=0)
