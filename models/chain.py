"""The two-state Markov chain with a stationary start.

`stay[s]` is P(next state is s | this state is s). By period, `stay[t, s]` is that from period t - 1
into t, and row 0 gives the stationary start. The compiled functions take either, flattened.
"""

import math

import numpy as np

from recoverycycle.models.dependencies.numba import cached


# Unless fastmath is stated, a function takes it from whichever caller compiles it first, and draws
# then vary.
@cached(fastmath=False, error_model="numpy")
def hamilton_filter(stay: np.ndarray, loglik: np.ndarray, filtered: np.ndarray) -> float:
    """log p(data), from `loglik[t, s]`. Fills `filtered[t, s]` = P(state t is s | data to t)."""
    p, q = stay[0], stay[1]
    ahead0, ahead1 = (1 - q) / (2 - p - q), (1 - p) / (2 - p - q)
    total = 0.0
    for t in range(loglik.shape[0]):
        if stay.size > 2 and t + 1 < loglik.shape[0]:
            p, q = stay[2 * t + 2], stay[2 * t + 3]
        gap = loglik[t, 0] - loglik[t, 1]
        ratio = math.exp(-abs(gap))
        joint0, joint1 = (ahead0, ahead1 * ratio) if gap > 0 else (ahead0 * ratio, ahead1)
        both = joint0 + joint1
        total += (loglik[t, 0] if gap > 0 else loglik[t, 1]) + math.log(both)
        filtered[t, 0], filtered[t, 1] = joint0 / both, joint1 / both
        ahead0 = filtered[t, 0] * p + filtered[t, 1] * (1 - q)
        ahead1 = filtered[t, 0] * (1 - p) + filtered[t, 1] * q
    return total


@cached(fastmath=False, error_model="numpy")
def smooth(stay: np.ndarray, probability: np.ndarray, gradient: np.ndarray) -> None:
    """Turn filtered probabilities into P(state t is s | all data), in place.

    Adds the gradient of log p(data) in `stay` to `gradient`, unless that is empty.
    """
    for t in range(probability.shape[0] - 2, -1, -1):
        at = 2 * t + 2 if stay.size > 2 else 0
        p, q = stay[at], stay[at + 1]
        now0, now1 = probability[t, 0], probability[t, 1]
        surprise0 = probability[t + 1, 0] / (now0 * p + now1 * (1 - q))
        surprise1 = probability[t + 1, 1] / (now0 * (1 - p) + now1 * q)
        if gradient.size:
            gradient[at] += now0 * (surprise0 - surprise1)
            gradient[at + 1] += now1 * (surprise1 - surprise0)
        probability[t, 0] = now0 * (p * surprise0 + (1 - p) * surprise1)
        probability[t, 1] = now1 * ((1 - q) * surprise0 + q * surprise1)
    for s in range(min(gradient.size, 2)):
        gradient[s] += 1 / (2 - stay[0] - stay[1]) - probability[0, 1 - s] / (1 - stay[s])


def log_moves(stay: np.ndarray, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """The log weight of each first state, and the log chance of each move, as (move, from, to)."""
    p, q = np.resize(stay, (periods, 2)).T
    moves = np.log([[p, 1 - p], [1 - q, q]]).transpose(2, 0, 1)
    return np.array([moves[0, 1, 0], moves[0, 0, 1]]), moves[1:]


def long_run_bad(stay: np.ndarray) -> np.ndarray:
    """The stationary probability of state 0, for `stay[..., 2]`."""
    return (1 - stay[..., 1]) / (2 - stay.sum(-1))


def advance(p_bad: np.ndarray, stay: np.ndarray, steps: int | np.ndarray) -> np.ndarray:
    """P(state 0) `steps` periods away. The chain is reversible, so this serves backwards too."""
    limit = long_run_bad(stay)
    return limit + (p_bad - limit) * (stay.sum(-1) - 1) ** np.abs(steps)


def minority_loans(state: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each draw of the path, the loans in the regime that holds fewer."""
    return np.minimum(state @ counts, counts.sum() - state @ counts)


def uses_both(state: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each draw, whether both regimes hold enough loans to be more than their priors."""
    return minority_loans(state, counts) >= min(20, counts.sum() / 5)
