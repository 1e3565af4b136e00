"""Giving the regimes the same meaning in every draw, and then their names."""

import numpy as np

from recoverycycle.models.chain import uses_both
from recoverycycle.models.fitted.mixture import regime_recoveries
from recoverycycle.models.parameters import Structure
from recoverycycle.models.pieces import spaced


def disagreeing(state: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which draws of `state[draw, period]` fit the rest better with their regimes exchanged.

    Periods weigh by their loans, `counts`. Sorting each draw by one number would instead mix up the
    two coefficient vectors wherever that number overlaps.
    """
    signs = 2.0 * state - 1
    weighted = signs * np.sqrt(counts)
    consensus = np.linalg.eigh(weighted.T @ weighted)[1][:, -1] * np.sqrt(counts)
    flip = signs @ consensus < 0
    for _ in range(20):
        consensus = np.where(flip[:, None], -signs, signs).mean(0) * counts
        before, flip = flip, signs @ consensus < 0
        if (before == flip).all():
            break
    return flip


def exchanges(
    structure: Structure, flat: np.ndarray, state: np.ndarray, x: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Which draws to exchange so that all agree, and regime 0 has the lower mean expected recovery.

    Where only one regime is in use it is called good, since the other is only the prior.
    """
    both = uses_both(state, counts)
    if both.mean() < 0.5:
        return 2 * state @ counts < counts.sum()
    flip = disagreeing(state, counts)
    some = np.flatnonzero(both)[spaced(int(both.sum()), 500)]
    aligned = np.where(flip[some, None], structure.swapped(flat[some]), flat[some])
    paths = state[some] ^ flip[some, None]
    recoveries = regime_recoveries(structure, structure.unpack(aligned), x, paths, counts)
    first, second = recoveries.mean(0)
    return flip ^ (first > second)
