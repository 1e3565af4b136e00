"""One simulated future for each open loan, chosen so that together they hold almost no luck.

The model of recoveries sees sums: by period, by group, and along each covariate. Loans swap futures
until those sums are what they would be on average, as in balanced sampling.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.stats import rankdata

from recoverycycle.data.loans import Loans
from recoverycycle.data.periods import PER_YEAR
from recoverycycle.data.scale import Y_FULL, to_probit
from recoverycycle.models.parts.smooths import smooth_terms

CANDIDATES = 24  # futures of each loan, at equal steps of its quantiles
MAX_SWEEPS = 12
_MAX_SWAPS = 40_000  # a larger book takes fewer sweeps, and has less luck to lose
_KNOTS = -5, -1.5, -0.5, 0.5, 1.5, 5  # of the pieces of y whose sums are balanced
_PAIRED = 6  # covariates whose products are balanced too
_PRIOR_LOANS = 10  # about what a period's or a level's prior is worth


def balanced(loans: Loans, final: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each open loan's completion, from its simulated recoveries `final[path, loan]`."""
    count = final.shape[1]
    if not count:
        return np.empty(0)
    ranks = (np.arange(CANDIDATES)[:, None] + rng.random(count)) / CANDIDATES * len(final)
    futures = np.take_along_axis(np.sort(final, axis=0), ranks.astype(int), 0).T
    every = loans.with_open(final.mean(0))
    luck = _luck(futures, final.mean(0))
    sums = _sums(every)[~every.observed]

    chosen = rng.integers(CANDIDATES, size=(count,))
    imbalance = sums.T @ luck[np.arange(count), chosen]
    for _ in range(np.clip(_MAX_SWAPS // count, 1, MAX_SWEEPS)):
        for i in rng.permutation(count):
            own = slice(*sums.indptr[i : i + 2])
            at = sums.indices[own]
            weight = sums.data[own]
            change = luck[i] - luck[i, chosen[i]]
            growth = 2 * change @ (weight @ imbalance[at]) + weight @ weight * (change**2).sum(1)
            chosen[i] = growth.argmin()
            imbalance[at] += weight[:, None] * change[chosen[i]]
    return futures[np.arange(count), chosen]


def _luck(futures: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """As (loan, future, statistic): what the mixture learns from a future, less its expectation."""
    y = to_probit(futures.clip(0, 1))
    ramps = [np.where(np.abs(y) < Y_FULL, y.clip(*ends), 0) for ends in pairwise(_KNOTS)]
    shape = np.stack([y <= -Y_FULL, y >= Y_FULL, *ramps], axis=-1)
    shape -= shape.mean(1, keepdims=True)
    # Made uncorrelated, since a component's mean rests on a small difference between them.
    sizes, axes = np.linalg.eigh(np.einsum("ijk,ijl->kl", shape, shape) / y.size)
    level = (futures - mean[:, None]).clip(-1, 1)  # a fee may be many times a tiny loan
    return np.dstack([2 * level / (level.std() + 1e-9), shape @ axes / np.sqrt(sizes + 1e-3)])


def _sums(loans: Loans) -> sparse.csr_array:
    """As (loan, sum): each loan's weight in each. A sum that moves more figures weighs more."""
    ranks = rankdata(loans.x[:, :_PAIRED], axis=0) / len(loans) - 0.5
    first, second = np.triu_indices(ranks.shape[1], 1)
    whole = np.ones((len(loans), 1))
    straight = orth(np.hstack([whole, loans.x, ranks[:, first] * ranks[:, second]]))
    curved = orth(loans.with_terms(smooth_terms(loans)).x)
    # A forecast starts from the latest periods, where a few loans cannot balance each other.
    back = loans.periods.count - 1 - loans.period
    leading = np.hstack([whole, loans.x[:, :_PAIRED]])
    latest = [leading * fading ** back[:, None] for fading in (0.5, 0.8)]
    latest = [3 * one / np.sqrt(one[:, 0] @ one[:, 0] + _PRIOR_LOANS) for one in latest]
    dense = np.hstack([6 * whole / np.sqrt(len(loans)), 4 * straight, 1.5 * curved, *latest])
    blocks = [sparse.csr_array(dense)]
    years_back = back // PER_YEAR.get(loans.periods.freq, 1)
    for code in (loans.period, years_back, *(() if loans.level is None else loans.level.T)):
        weight = (np.bincount(code)[code] + _PRIOR_LOANS) ** -0.5
        blocks.append(sparse.csr_array((weight, (np.arange(len(loans)), code))))
    return sparse.hstack(blocks, format="csr")
