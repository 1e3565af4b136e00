"""A surrogate for a large book's posterior: each large period's log likelihood as a quadratic.

A period's likelihood is the same function in either regime, of that regime's parameters. So one
expansion serves every path of states. Priors, small periods and odd loans stay exact.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.modes.survey import Mode
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.kernel.blocks import WIDTH, Blocks, Expansions, arrange
from recoverycycle.models.kernel.summed import log_likelihood
from recoverycycle.models.parameters import DIMS, Structure

MIN_LOANS = 5_000
UNSURE = 0.2  # sd of a score, over which a loan's term is far from quadratic
MAX_UNSURE = 0.08  # of the loans; keeping more exact would save too little
# Exact tails diverge a little, which smaller steps can mend. A quadratic should not.
MAX_DIVERGENT, MAX_DIVERGENT_WITH_TAILS = 0.02, 0.1
_STEP = 1e-5  # of the differences that give the curvature
_PROBES = 30
_CLEAR = 1e-3  # keeps a centre off the walls at which two means or cut-points tie


def _of_one_period(structure: Structure) -> Structure:
    return replace(structure, regimes=1, periods=1, evidence=False)


def worth_expanding(posterior: Posterior, loans: Loans) -> np.ndarray:
    """The periods whose loans cost far more than a quadratic, if those hold most of the book."""
    size = _of_one_period(posterior.structure).offsets[-1]
    periods = np.flatnonzero(loans.counts >= max(WIDTH, size**2 / 30))
    is_worth = loans.counts[periods].sum() >= max(MIN_LOANS, 0.7 * len(loans))
    return periods if is_worth and not posterior.small.size else periods[:0]


def _sources(structure: Structure, period: int, regime: int) -> np.ndarray:
    """Where in the flat vector a period finds its parameters, when it is in this regime."""
    places = structure.unpack(np.arange(structure.offsets[-1]))
    own = {"period": period, "regime": regime}
    return np.concatenate(
        [
            places[name][tuple(own.get(dim, slice(None)) for dim in DIMS[name])]
            for name in _of_one_period(structure).shapes
        ],
        axis=None,
    )


def _quadratic(
    structure: Structure, blocks: Blocks, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """A log likelihood's centre, slope, curvature and height, with variances in logs."""
    named = structure.unpack(centre)
    named["sigma2"][:] = np.log(named["sigma2"])
    for ordered in (named["mu"], named["cutpoints"]):
        ordered[1:] = ordered[0] + np.diff(ordered).clip(_CLEAR).cumsum()

    def at(point: np.ndarray) -> tuple[float, np.ndarray]:
        flat = point.copy()
        variances = structure.unpack(flat)["sigma2"]
        variances[:] = np.exp(variances)
        gradient = np.empty(flat.size)
        height = log_likelihood(flat, blocks, gradient)
        structure.unpack(gradient)["sigma2"][:] *= variances
        return height, gradient

    height, slope = at(centre)
    steps = _STEP * np.eye(centre.size)
    rises = np.array([at(centre + step)[1] - at(centre - step)[1] for step in steps])
    return centre, slope, (rises + rises.T) / (4 * _STEP), height


def looseness(posterior: Posterior, loans: Loans, mode: Mode) -> np.ndarray:
    """The sd of each loan's score. It is large with, say, a flag whose loans all cure."""
    steps = np.random.default_rng(0).standard_normal((_PROBES, len(mode.factor))) @ mode.factor.T
    flats = np.array([posterior.parameters(mode.position + step) for step in steps])
    slopes = posterior.structure.unpack(flats)["beta"]
    spread = np.zeros(len(loans))
    for period in np.flatnonzero(loans.counts):
        rows = np.flatnonzero(loans.period == period)
        scores = loans.x[rows] @ slopes[:, int(mode.p_first[period] < 0.5)].T
        spread[rows] = (scores - np.median(scores, axis=0)).std(1)
    return spread


def unsure_loans(spread: np.ndarray) -> np.ndarray:
    """The loans to keep exact, given their `looseness`."""
    unsure = spread > UNSURE
    return unsure & (unsure.mean() <= MAX_UNSURE)


def is_better_bent(spread: np.ndarray, structure: Structure) -> bool:
    """Whether there are long tails, and bends make a plain trajectory cheap enough to prefer."""
    is_cheap = len(spread) < 20 * MIN_LOANS and not structure.period_effects
    return is_cheap and bool((spread > 2 * UNSURE).mean() > 0.01)


def surrogate(
    posterior: Posterior,
    loans: Loans,
    periods: np.ndarray,
    position: np.ndarray,
    exact: np.ndarray | bool = False,
) -> tuple[Posterior, np.ndarray]:
    """The posterior with `periods` expanded about a position; and their likelier states there.

    The loans that `exact` marks are left as they are.
    """
    structure = posterior.structure
    single = _of_one_period(structure)
    flat = posterior.parameters(position)
    posterior.kernel(flat, posterior.blocks, np.empty(0))
    states = posterior.blocks.smoothed[periods].argmax(1)
    sources = np.array(
        [[_sources(structure, t, s) for s in range(structure.regimes)] for t in periods]
    )
    exact = exact | ~np.isin(loans.period, periods)
    quadratics = []
    for period, state, source in zip(periods, states, sources):
        rows = np.flatnonzero((loans.period == period) & ~exact)
        book = Book.of(loans)[rows]
        blocks = arrange(single, book.x, loans.y[rows], 0 * rows, book.level)
        quadratics.append(_quadratic(single, blocks, flat[source[state]]))
    centre, slope, curvature, height = map(np.array, zip(*quadratics))
    work = np.empty(centre.shape[1])
    expansions = Expansions(periods, sources, centre, slope, curvature, height, work)
    return posterior.of_some(loans, np.flatnonzero(exact), expansions=expansions), states


def least_accepted(loans: Loans) -> float:
    """The share of its trajectories at which a surrogate pays. It saves less on fewer loans."""
    return 0.6 if len(loans) < 4 * MIN_LOANS else 0.4


def fails_in_use(accepted: np.ndarray, loans: Loans) -> bool | None:
    """Whether any chain of `accepted[chain, draw]` seldom took the surrogate, or None if unused."""
    worst = pd.DataFrame(accepted).mean(axis=1).min()
    return None if np.isnan(worst) else bool(worst < least_accepted(loans) - 0.2)


def passes_trial(stats: pd.DataFrame, loans: Loans, has_tails: bool) -> bool:
    """By the statistics of a short chain on a surrogate. It `has_tails` if it keeps loans exact."""
    most = MAX_DIVERGENT_WITH_TAILS if has_tails else MAX_DIVERGENT
    is_accepted = stats["stand_in_accepted"].mean() > least_accepted(loans)
    return is_accepted and stats["diverging"].mean() < most


def nearby(posterior: Posterior, loans: Loans, position: np.ndarray) -> Posterior:
    """The cheapest density that has the posterior's curvature at this position."""
    periods = worth_expanding(posterior, loans)
    if not periods.size:
        return posterior
    cheap, states = surrogate(posterior, loans, periods, position)
    cheap.blocks.clamp[:] = posterior.blocks.clamp
    if posterior.structure.regimes == 2:
        cheap.blocks.clamp[periods, 1 - states] = -np.inf
    return cheap
