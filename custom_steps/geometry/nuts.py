"""One transition of the No-U-Turn sampler, with multinomial selection, in compiled code.

Momentum is whitened: a step moves the position by `factor @ momentum`, where `factor @ factor.T` is
near the posterior covariance. Loops are written out because array expressions are slow to compile.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from recoverycycle.custom_steps.geometry.transport import TransportMap, pulled_back
from recoverycycle.models.dependencies.numba import INLINED, cached
from recoverycycle.models.kernel.special import FAST

MAX_DEPTH = 10
DIVERGENCE = 1000.0  # the energy error at which PyMC and Stan give up on a trajectory
POSITION, GRADIENT, MOMENTUM, FORCE = range(4)

_inner = njit(fastmath=FAST, error_model="numpy", **INLINED)


@_inner
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for i in range(source.size):
        out[i] = source[i]


@_inner
def _add(scale: float, source: np.ndarray, out: np.ndarray) -> None:
    for i in range(source.size):
        out[i] += scale * source[i]


@_inner
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@_inner
def _apply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """Beyond its size, the matrix is taken as the identity."""
    size = len(matrix)
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i, j] * vector[j]
        out[i] = total
    for i in range(size, out.size):
        out[i] = vector[i]


@_inner
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@_inner
def _turned(first: np.ndarray, last: np.ndarray, total: np.ndarray) -> bool:
    """Whether a stretch with these end momenta and this sum of momenta has begun to double back."""
    across = _dot(first, last)
    at_first = _dot(first, total) <= 0.5 * (_dot(first, first) + across)
    return at_first or _dot(last, total) <= 0.5 * (_dot(last, last) + across)


@_inner
def _stretches(leaf: int, depth: int) -> int:
    """How many stretches, of lengths 1, 2, 4 and so on, begin at this leaf."""
    count = 1
    while count <= depth and not leaf & ((1 << count) - 1):
        count += 1
    return count


@_inner
def _join_turned(
    ends: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    first_sum: np.ndarray,
    second_sum: np.ndarray,
    spare: np.ndarray,
) -> bool:
    """Whether two stretches, joined, have begun to double back. Their four `ends` are in order.

    Each is also tried with the other's nearest point. On a round posterior, the whole may have
    turned so far that it points forwards again.
    """
    _copy(first_sum, spare)
    _add(1.0, ends[2], spare)
    if _turned(ends[0], ends[2], spare):
        return True
    _copy(second_sum, spare)
    _add(1.0, ends[1], spare)
    if _turned(ends[1], ends[3], spare):
        return True
    _copy(first_sum, spare)
    _add(1.0, second_sum, spare)
    return _turned(ends[0], ends[3], spare)


@cached(fastmath=False, error_model="numpy")
def transition(
    target: Any,
    transport: TransportMap,
    bent: np.ndarray,
    landed: np.ndarray,
    position: np.ndarray,
    gradient: np.ndarray,
    logp: float,
    factor: np.ndarray,
    factor_t: np.ndarray,
    step_size: float,
    rng: np.random.Generator,
) -> tuple[float, float, int, int, bool, float]:
    """Move `position`, which is in straight coordinates, and its `gradient` in place.

    `bent` is the workspace of `transport`, and `landed` keeps its first row for the point chosen.

    Returns the new log density, the mean acceptance, the leapfrog steps, the depth, whether the
    trajectory diverged, and the starting energy.
    """
    size = position.size
    ends = np.empty((2, 4, size))
    candidate = np.empty(size)  # the subtree's
    candidate_gradient = np.empty(size)
    tree_sum = np.empty(size)  # of momenta
    subtree_sum = np.empty(size)
    spare = np.empty(size)
    candidate_landed = np.empty(landed.size)
    # For each height, the momentum at which the open stretch of that length began, the sum before
    # it, and the momentum just before it.
    marks = np.empty((3, MAX_DEPTH + 1, size))
    halves = np.empty((2, size))
    for i in range(size):
        tree_sum[i] = rng.standard_normal()
    for side in range(2):
        _copy(position, ends[side, POSITION])
        _copy(tree_sum, ends[side, MOMENTUM])
        _apply(factor_t, gradient, ends[side, FORCE])
    energy = 0.5 * _dot(tree_sum, tree_sum) - logp

    tree_weight, accepted, steps, depth, diverged, stop = 0.0, 0.0, 0, 0, False, False
    while depth < MAX_DEPTH and not stop:
        side = 1 if rng.random() < 0.5 else 0
        h = step_size if side else -step_size
        q = ends[side, POSITION]
        g = ends[side, GRADIENT]
        p = ends[side, MOMENTUM]
        force = ends[side, FORCE]
        subtree_weight, candidate_logp = -np.inf, logp
        for i in range(size):
            subtree_sum[i] = 0.0
        for leaf in range(1 << depth):
            opened = _stretches(leaf, depth)
            for height in range(opened):
                _copy(p, marks[2, height])
            _add(0.5 * h, force, p)
            _apply(factor, p, spare)
            _add(h, spare, q)
            here = pulled_back(target, transport, q, g, bent)
            _apply(factor_t, g, force)
            _add(0.5 * h, force, p)
            steps += 1
            weight = energy - (0.5 * _dot(p, p) - here)
            if not weight > -DIVERGENCE:
                diverged = stop = True
                break
            accepted += math.exp(min(weight, 0.0))
            subtree_weight = _log_add(subtree_weight, weight)
            if rng.random() < math.exp(weight - subtree_weight):
                _copy(q, candidate)
                _copy(g, candidate_gradient)
                _copy(bent[0], candidate_landed)
                candidate_logp = here
            for height in range(opened):
                _copy(p, marks[0, height])
                _copy(subtree_sum, marks[1, height])
            _add(1.0, p, subtree_sum)
            for height in range(1, _stretches(leaf + 1, depth)):
                for i in range(size):
                    halves[0, i] = marks[1, height - 1, i] - marks[1, height, i]
                    halves[1, i] = subtree_sum[i] - marks[1, height - 1, i]
                four = marks[0, height], marks[2, height - 1], marks[0, height - 1], p
                stop = stop or _join_turned(four, halves[0], halves[1], spare)
            if stop:
                break
        depth += 1
        if not stop:
            if rng.random() < math.exp(subtree_weight - tree_weight):
                _copy(candidate, position)
                _copy(candidate_gradient, gradient)
                _copy(candidate_landed, landed)
                logp = candidate_logp
            tree_weight = _log_add(tree_weight, subtree_weight)
            four = ends[1 - side, MOMENTUM], marks[2, depth - 1], marks[0, depth - 1], p
            stop = _join_turned(four, tree_sum, subtree_sum, spare)
            _add(1.0, subtree_sum, tree_sum)
    return logp, accepted / steps, steps, depth, diverged, energy
