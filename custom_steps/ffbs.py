"""Exact draws of the state path and the labels, as pure functions of uniform numbers."""

import numpy as np

from recoverycycle.models.chain import hamilton_filter
from recoverycycle.models.dependencies.numba import cached


@cached(fastmath=False, error_model="numpy")
def draw_states(stay: np.ndarray, loglik: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Forward filtering and backward sampling, from `loglik[period, state]`."""
    periods = loglik.shape[0]
    filtered, state = np.empty((periods, 2)), np.empty(periods, dtype=np.int64)
    hamilton_filter(stay, loglik, filtered)
    for t in range(periods - 1, -1, -1):
        zero, one = filtered[t, 0], filtered[t, 1]
        if t < periods - 1:
            at = 2 * t + 2 if stay.size > 2 else 0
            zero *= 1 - stay[at] if state[t + 1] else stay[at]
            one *= stay[at + 1] if state[t + 1] else 1 - stay[at + 1]
        state[t] = uniforms[t] * (zero + one) >= zero
    return state


@cached()
def draw_labels(chances: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """A label for each row of `chances[loan, label]`, and never one of chance 0."""
    label = np.empty(chances.shape[0], dtype=np.int64)
    for i in range(label.size):
        passed = 0.0
        for j in range(chances.shape[1]):
            if chances[i, j] > 0 and passed <= uniforms[i]:
                label[i] = j
            passed += chances[i, j]
    return label


@cached(fastmath=False, error_model="numpy")
def draw_path(single: np.ndarray, paired: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Two-valued states s, of log weight Σ single[t, s[t]] + Σ paired[t, s[t], s[t + 1]]."""
    periods = single.shape[0]
    odds = np.empty(periods)  # filtered log odds of state 1
    state = np.empty(periods, dtype=np.int64)
    odds[0] = single[0, 1] - single[0, 0]
    for t in range(periods - 1):
        zero = np.logaddexp(paired[t, 0, 0], odds[t] + paired[t, 1, 0])
        one = np.logaddexp(paired[t, 0, 1], odds[t] + paired[t, 1, 1])
        odds[t + 1] = one - zero + single[t + 1, 1] - single[t + 1, 0]
    for t in range(periods - 1, -1, -1):
        ahead = paired[t, 1, state[t + 1]] - paired[t, 0, state[t + 1]] if t < periods - 1 else 0.0
        state[t] = uniforms[t] < 1 / (1 + np.exp(-odds[t] - ahead))
    return state
