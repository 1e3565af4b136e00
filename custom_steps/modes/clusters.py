"""Learning jumps from chains that seldom cross between parts of the posterior.

Where the priors have random scales, a mode lies far from the bulk of its draws, and jumps built
from the curvature there are refused. Gaussians fitted to the draws themselves do far better.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2

from recoverycycle.custom_steps.geometry.adaptation import refined_root
from recoverycycle.custom_steps.modes.curvature import Density
from recoverycycle.custom_steps.modes.jumps import Jumps
from recoverycycle.models.pieces import spaced

LAG, SLOW = 2, 0.7  # a direction is slow if draws this far apart correlate this much along it
MOST_DIRECTIONS = 3
LEAST_DRAWS = 40  # in a cluster
STRETCH = 25  # draws; stretches take turns at fitting the jumps and at trying them


class Learnt(NamedTuple):
    jumps: Jumps
    gain: float  # jumps accepted, for each crossing that the chains made from one draw to the next


def slow_scores(positions: np.ndarray) -> np.ndarray:
    """`positions[chain, draw]` along the directions in which they move slowest, as (chain, draw,
    direction).
    """
    centred = positions - positions.mean((0, 1))
    flat = centred.reshape(-1, centred.shape[-1])
    variances, axes = np.linalg.eigh(flat.T @ flat / len(flat))
    varied = variances > 1e-14 * variances[-1]
    white = centred @ (axes[:, varied] / np.sqrt(variances[varied]))
    lagged = np.tensordot(white[:, LAG:], white[:, :-LAG], ([0, 1], [0, 1])) / len(flat)
    correlations, directions = np.linalg.eigh((lagged + lagged.T) / 2)
    return white @ directions[:, correlations > SLOW][:, -MOST_DIRECTIONS:]


def learn_jumps(
    density: Density,
    positions: np.ndarray,
    root: np.ndarray,
    mirror: np.ndarray | None,
    most: int,
    rng: np.random.Generator,
) -> Learnt | None:
    """Jumps between clusters of `positions[chain, draw]`, each fitted to `most` draws or fewer."""
    scores, flat = slow_scores(positions), positions.reshape(-1, positions.shape[-1])
    if not (count := scores.shape[-1]):
        return None
    with warnings.catch_warnings(action="ignore"):  # an empty cluster is left out below
        label = kmeans2(scores.reshape(-1, count), count + 1, 20, minit="++", seed=rng)[1]
    members = [
        np.flatnonzero(label == k) for k in np.flatnonzero(np.bincount(label) >= LEAST_DRAWS)
    ]
    members = [rows[spaced(len(rows), most)] for rows in members]
    if len(members) < 2:
        return None
    gradients = [np.array([density(q)[1] for q in flat[rows]]) for rows in members]

    def fitted(chosen: list[np.ndarray]) -> Jumps:
        parts = [
            (flat[rows[which]], forces[which])
            for rows, forces, which in zip(members, gradients, chosen)
        ]
        return Jumps(
            [q.mean(0) for q, _ in parts], [refined_root(root, *part) for part in parts], mirror
        )

    turns = [np.arange(len(rows)) // STRETCH % 2 == 0 for rows in members]
    trial, accepted = fitted(turns), 0.0
    for rows, turn in zip(members, turns):
        moved = [trial.attempt(density, q, density(q)[0], rng) is not q for q in flat[rows[~turn]]]
        accepted += np.mean(moved) * (label == label[rows[0]]).sum()
    crossings = np.count_nonzero(np.diff(label.reshape(positions.shape[:2])))
    gain = (len(members) - 1) * accepted / (1 + crossings)  # there is a try for each other cluster
    return Learnt(fitted([np.ones_like(turn) for turn in turns]), gain)
