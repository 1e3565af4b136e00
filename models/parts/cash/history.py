"""A loan's history of payments, as the terms that say what it will do next.

The same compiled functions describe the past and run the future, so the two cannot differ.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from recoverycycle.models.dependencies.numba import UNCOUNTED, cached

# A loan's state. Cash is in shares of its exposure, and times are in years.
RECEIVED, LAST, TYPICAL, SILENCE, PAID, PAID_BEFORE, HABIT, COST, ANY_COST = range(9)
STATE = ANY_COST + 1
KNOTS = 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0, 4.0, 6.0, 9.0  # of the age
TERMS = (
    *("intercept", "part of a step", "ever paid", "paid last step", "paid the step before"),
    *("habit", "silence", "long silence", "received", "last payment", "typical payment"),
    *("typical payment to balance", "age if ever paid", "paid off", "cost last step", "any cost"),
    *(f"age to {knot:g}" for knot in KNOTS[1:]),
)
TERM_COUNT = len(TERMS)  # `_score` needs it to be even
FIRST_AGE = len(TERMS) - len(KNOTS) + 1
_STARTS = np.array(KNOTS[:-1])
_PER_YEAR = 1 / np.diff(KNOTS)
NEARLY = 0.98  # a payment of this share of what is owed settles it
# The equations. Each is a chance, apart from the size of a part payment.
EQUATIONS = (
    *("pays", "pays in full", "size", "cures", "has a cost", "pays once closed"),
    *("closes unpaid", "closes on a part", "closes in full"),
)
PAYS, FULL, SIZE, CURES, COSTS, LATE, CLOSES = range(7)
# Pools of past values, from which amounts are drawn. Before them come four of `SIZE`'s residuals.
EXTRA, COST_SIZE, CURE_SIZE = range(4, 7)
FADED = 12.0  # years beyond the oldest age seen, by which no cash is left
USES = 8  # random numbers for each step
STRIDE = 0x9E3779B97F4A7C15  # what each adds to a key
_EXACT: dict[str, Any] = {"fastmath": False, "error_model": "numpy"}


@njit(inline="always", **_EXACT)
def _remember(state: np.ndarray, net: float, step: float) -> None:
    paid = net > 0
    state[PAID_BEFORE] = state[PAID]
    state[PAID] = paid
    state[HABIT] += (paid - state[HABIT]) * min(step, 0.5)
    state[SILENCE] = 0.0 if paid else state[SILENCE] + step
    state[COST] = net < 0
    state[ANY_COST] = max(state[ANY_COST], state[COST])
    if paid:
        size = math.log(max(net, 1e-4))
        state[TYPICAL] = size if state[RECEIVED] == 0 else 0.7 * state[TYPICAL] + 0.3 * size
        state[LAST] = size
        state[RECEIVED] += net


@njit(inline="always", **_EXACT)
def _describe(state: np.ndarray, age: float, step: float, terms: np.ndarray) -> None:
    """Fill in `TERMS` for the step that ends at this age."""
    for k in range(FIRST_AGE):
        terms[k] = 0.0
    terms[0] = 1.0
    if age < step:
        terms[1] = math.log(max(age / step, 0.05))
    if state[RECEIVED] > 0:
        owed = max(1 - state[RECEIVED], 0.0)
        terms[2] = 1.0
        terms[3] = state[PAID]
        terms[4] = state[PAID_BEFORE]
        terms[5] = state[HABIT]
        terms[6] = min(state[SILENCE], 1.0)
        terms[7] = min(max(state[SILENCE] - 1, 0.0), 3.0) / 2
        terms[8] = 1 - owed
        terms[9] = (state[LAST] + 3) / 2
        terms[10] = (state[TYPICAL] + 3) / 2
        terms[11] = min(state[TYPICAL] - math.log(owed + 0.01), 1.0) + 2
        terms[12] = min(age, 6.0) / 3
        terms[13] = owed < 1 - NEARLY
    terms[14] = state[COST]
    terms[15] = state[ANY_COST]
    for k in range(len(KNOTS) - 1):
        terms[FIRST_AGE + k] = min(max((age - _STARTS[k]) * _PER_YEAR[k], 0.0), 1.0)


@cached(**_EXACT)
def replay(
    net: np.ndarray,
    first_age: np.ndarray,
    step: float,
    oldest: float,
    row: np.ndarray,
    terms: np.ndarray,
) -> np.ndarray:
    """Each loan's state after its history, `net[loan, step]`.

    `first_age` is the age at the end of step 0, below 0 for a later default. Where
    `row[loan, step]` is not -1, `terms[row]` gets the terms before that step and after it.
    """
    states = np.zeros((len(net), STATE))
    for i in range(net.shape[0]):
        for t in range(net.shape[1]):
            age = first_age[i] + t * step
            if age > 0:
                if row[i, t] >= 0:
                    _describe(states[i], min(age, oldest), step, terms[row[i, t], 0])
                _remember(states[i], net[i, t], step)
                if row[i, t] >= 0:
                    _describe(states[i], min(age, oldest), step, terms[row[i, t], 1])
    return states


@njit(inline="always", **_EXACT)
def _uniform(key: np.uint64, use: int) -> float:
    """SplitMix64. A number depends only on what it is for, so two calendars share their luck."""
    z = key + np.uint64(use) * np.uint64(STRIDE)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@njit(inline="always", **_EXACT)
def _score(slopes: np.ndarray, equation: int, terms: np.ndarray, calendar: np.ndarray) -> float:
    even = calendar[equation]
    odd = 0.0  # two sums run side by side, which a processor does twice as fast
    for k in range(0, TERM_COUNT, 2):
        even += slopes[equation, k] * terms[k]
        odd += slopes[equation, k + 1] * terms[k + 1]
    return even + odd


@njit(inline="always", **_EXACT)
def _happens(score: float, key: np.uint64, use: int) -> bool:
    return score > -20 and _uniform(key, use) * (1 + math.exp(-score)) < 1


@njit(inline="always", **_EXACT)
def _from_pool(pools: np.ndarray, pool: int, key: np.uint64, use: int) -> float:
    return pools[pool, int(_uniform(key, use) * pools.shape[1])]


@njit(inline="always", **_EXACT)
def _payment(
    slopes: np.ndarray,
    terms: np.ndarray,
    calendar: np.ndarray,
    owed: float,
    pools: np.ndarray,
    split: np.ndarray,
    scale: float,
    key: np.uint64,
    use: int,
) -> tuple[float, int]:
    """How much a loan pays, given that it does, and whether that is a part (1) or all (2)."""
    if owed < 1 - NEARLY or _happens(_score(slopes, FULL, terms, calendar), key, use):
        return max(owed + scale * _from_pool(pools, EXTRA, key, use + 1), 1e-9), 2
    size = _score(slopes, SIZE, terms, calendar)
    ever = int(terms[2])
    size += _from_pool(pools, 2 * ever + (size > split[ever]), key, use + 1)
    return NEARLY * owed / (1 + math.exp(-size)), 1


@cached(nogil=True, **_EXACT, **UNCOUNTED)
def run_on(
    states: np.ndarray,
    ages: np.ndarray,
    slopes: np.ndarray,
    calendar: np.ndarray,
    pools: np.ndarray,
    split: np.ndarray,
    times: tuple[float, float, float, float],
    scales: np.ndarray,
    decay: np.ndarray,
    keys: np.ndarray,
    cash: np.ndarray,
    cured: np.ndarray,
    terms: np.ndarray,
) -> None:
    """One future of each open loan: fill `cash[loan, step]`, and `cured` with any balance at cure.

    `slopes` is (loan, equation, term), `calendar` (step, equation). `times` are the step, and the
    ages at which the curve ends, the decay begins and cash ends. A loan's `decay` is the fall in
    its log odds of cash with age and with log age. Its `scales` size its overpayments and costs.
    `states` are used up, and `terms` is room to work in.
    """
    step, oldest, fades_from, end = times
    for i in range(len(states)):
        state = states[i]
        own = slopes[i]
        key = keys[i]
        is_closed = False
        for t in range(cash.shape[1]):
            age = ages[i] + (t + 1) * step
            if age <= 0:  # a replay of the past starts before most defaults
                continue
            owed = max(1 - state[RECEIVED], 0.0)
            if age - step / 2 > end or (is_closed and (own[LATE, 0] < -50 or owed < 1 - NEARLY)):
                break
            beyond = max(age, fades_from)
            fade = decay[i, 0] * (beyond - fades_from) + decay[i, 1] * math.log(beyond / fades_from)
            fade = max(fade, 0.0)
            now = calendar[t]
            use = USES * t
            _describe(state, min(age, oldest), step, terms)
            if not is_closed and _happens(_score(own, CURES, terms, now) - fade, key, use):
                cured[i, t] = owed * _from_pool(pools, CURE_SIZE, key, use + 1)
                break
            net = 0.0
            kind = 0
            pays = _score(own, LATE if is_closed else PAYS, terms, now) - fade
            if _happens(pays, key, use + 2):
                net, kind = _payment(
                    own, terms, now, owed, pools, split, scales[i, 0], key, use + 3
                )
            elif not is_closed and _happens(_score(own, COSTS, terms, now) - fade, key, use + 5):
                net = -scales[i, 1] * _from_pool(pools, COST_SIZE, key, use + 6)
            cash[i, t] = net
            _remember(state, net, step)
            if not is_closed:
                _describe(state, min(age, oldest), step, terms)
                is_closed = _happens(_score(own, CLOSES + kind, terms, now), key, use + 7)
