"""log p(y | parameters) with states and labels summed out, and its gradient.

For loan i in regime s the likelihood is L = Σ_j P_j f_j, where P_j = Φ(c_j - score) - Φ(c_{j-1} -
score) and f_j is component j's density at y. Sums of log L by period feed the Hamilton filter. The
gradient is that of each log L, weighted by the smoothed probability of its regime.

Parameters come as the flat vector of `Structure`, and data as `Blocks`.
"""

import math

import numpy as np
from numba import njit

from recoverycycle.models.chain import hamilton_filter, smooth
from recoverycycle.models.dependencies.numba import INLINED, UNCOUNTED, cached
from recoverycycle.models.kernel.blocks import FULL, LANES, PARTIAL, Blocks
from recoverycycle.models.kernel.levels import (
    add_effects,
    finish_levels,
    gather_pulls,
    load_effects,
)
from recoverycycle.models.kernel.special import (
    FAST,
    LOG_ROOT_2PI,
    exp,
    log_interval,
    tail_and_density,
)
from recoverycycle.models.parameters import NAMES

INTERCEPT, BETA, CUTPOINTS, MU, SIGMA2, STAY, SHIFT, GAMMA, PERIOD_EFFECT = range(9)
EVIDENCE = NAMES.index("period_loglik")
# Rows of `Blocks.table`.
CUT, MEAN, PRECISION, NORMALISER = range(4)
# Rows of `Blocks.terms`: L / exp(SCALE), SCALE, y less its shift, then P_j f_j by label and dL/dc_j
# by cut-point.
LIKELIHOOD, SCALE, CENTRED, JOINT = range(4)
# Rows of `Blocks.scratch`; from DENSITY on, f_j by label and then a signed tail by cut-point.
SCORE, WEIGHT, PULL, DENSITY = range(4)
# Below this, terms that `exp` flushed to zero could matter, so the loan is redone in logs.
TINY = 1e-130
NEGLIGIBLE = 1e-10

_OPTIONS = {"fastmath": FAST, "error_model": "numpy", **UNCOUNTED}
inner = njit(**INLINED, **_OPTIONS)
entry = cached(**_OPTIONS)


@inner
def _load(flat: np.ndarray, d: Blocks) -> bool:
    """Fill the tables that every block reads. False for parameters outside the support."""
    at, table = d.offsets, d.table
    for i in range(at[EVIDENCE]):
        if not abs(flat[i]) < 1e100:
            return False
    table[CUT, 0], table[CUT, d.labels] = -np.inf, np.inf
    for j in range(1, d.labels):
        table[CUT, j] = flat[at[CUTPOINTS] + j - 1]
        if table[CUT, j] <= table[CUT, j - 1]:
            return False
    first = d.first_interior if d.masses else 0
    for j in range(at[SIGMA2] - at[MU]):
        variance = flat[at[SIGMA2] + j]
        if variance < 1e-100 or (j > 0 and flat[at[MU] + j] < flat[at[MU] + j - 1]):
            return False
        table[MEAN, first + j] = flat[at[MU] + j]
        table[PRECISION, first + j] = 1 / variance
        table[NORMALISER, first + j] = -0.5 * math.log(variance) - LOG_ROOT_2PI
    for i in range(at[STAY], at[SHIFT]):
        if not 0 < flat[i] < 1:
            return False
    for s in range(d.regimes):
        for k in range(d.covariates):
            d.slopes[s, k] = flat[at[BETA] + s * d.covariates + k]
            if at[GAMMA] > at[SHIFT]:
                d.slopes[d.regimes + s, k] = flat[at[GAMMA] + s * d.covariates + k]
    load_effects(flat, d)
    return True


@inner
def _live_labels(d: Blocks, b: int, n: int, moved: bool) -> tuple[int, int]:
    """The first and last label that count for this block, given its scores."""
    top, table = d.labels - 1, d.table
    own = top if d.kind[b] == FULL else 0
    if d.kind[b] == PARTIAL:
        return (d.first_interior, d.last_interior) if d.masses else (0, top)
    if d.masses:
        return own, own
    if moved:
        return 0, top
    # At a boundary the other components often add under NEGLIGIBLE of L for every loan, and one Φ
    # is enough.
    ours = others = 0.0
    for j in range(d.labels):
        density = exp(
            table[NORMALISER, j] - 0.5 * table[PRECISION, j] * (d.y[b, 0] - table[MEAN, j]) ** 2
        )
        ours, others = (density, others) if j == own else (ours, max(others, density))
    if not (others < NEGLIGIBLE * ours and ours > 1e-50):
        return 0, top
    # Φ(-a) > exp(-a² / 2 - a - 1) for a ≥ 0, so scores within `reach` of the cut-point are safe.
    reach = math.sqrt(max(2 * math.log(NEGLIGIBLE * ours / max(others, 1e-300)) - 1, 0.0)) - 1
    cut, sign, score, unsafe = table[CUT, max(own, 1)], 1.0 if own else -1.0, d.scratch[SCORE], 0
    for i in range(n):
        unsafe += sign * (cut - score[i]) > reach
    return (0, top) if unsafe or reach < 0 else (own, own)


@inner
def _linear(
    flat: np.ndarray, d: Blocks, b: int, n: int, s: int, equation: int, out: np.ndarray
) -> None:
    """The score (equation 0) or the shift of the interior means (equation 1)."""
    at, x, w = d.offsets, d.x[b], d.slopes[equation * d.regimes + s]
    present = equation == 0 or at[GAMMA] > at[SHIFT]
    constant = flat[at[SHIFT if equation else INTERCEPT] + s] if present else 0.0
    for i in range(n):
        out[i] = constant
    if at[PERIOD_EFFECT + 1] > at[PERIOD_EFFECT]:
        effect = flat[at[PERIOD_EFFECT] + equation * d.loglik.shape[0] :]
        for i in range(n):
            out[i] += effect[d.period[b, i]]
    add_effects(d, b, n, equation, out)
    for k in range(0, x.shape[0] if present else 0, 4):
        w0, w1, w2, w3 = w[k], w[k + 1], w[k + 2], w[k + 3]
        x0, x1, x2, x3 = x[k], x[k + 1], x[k + 2], x[k + 3]
        for i in range(n):
            out[i] += w0 * x0[i] + w1 * x1[i] + w2 * x2[i] + w3 * x3[i]


@inner
def _redo_in_logs(d: Blocks, b: int, first: int, last: int, terms: np.ndarray, i: int) -> None:
    table, score, log_density = d.table, d.scratch[SCORE, i], d.scratch[PULL]
    top = -np.inf
    for j in range(first, last + 1):
        gap = (
            terms[CENTRED, i] if d.first_interior <= j <= d.last_interior else d.y[b, i]
        ) - table[MEAN, j]
        log_density[j] = table[NORMALISER, j] - 0.5 * table[PRECISION, j] * gap * gap
        terms[JOINT + j, i] = log_density[j] + log_interval(
            table[CUT, j] - score, table[CUT, j + 1] - score
        )
        top = max(top, terms[JOINT + j, i])
    terms[SCALE, i], terms[LIKELIHOOD, i] = top, 0.0
    for j in range(first, last + 1):
        terms[JOINT + j, i] = math.exp(terms[JOINT + j, i] - top)
        terms[LIKELIHOOD, i] += terms[JOINT + j, i]
    for c in range(max(first, 1), min(last + 2, d.labels)):
        edge = -0.5 * (table[CUT, c] - score) ** 2 - LOG_ROOT_2PI - top
        below = math.exp(edge + log_density[c - 1]) if c > first else 0.0
        above = math.exp(edge + log_density[c]) if c <= last else 0.0
        terms[JOINT + d.labels + c - 1, i] = below - above


@inner
def _block_terms(flat: np.ndarray, d: Blocks, b: int, s: int, terms: np.ndarray) -> None:
    """Fill `terms` for the loans of block b under regime s."""
    n = (d.size[b] + LANES - 1) // LANES * LANES
    table, labels, y = d.table, d.labels, d.y[b]
    score = d.scratch[SCORE]
    centred, likelihood, scale = terms[CENTRED], terms[LIKELIHOOD], terms[SCALE]
    density, tails = d.scratch[DENSITY:], d.scratch[DENSITY + labels :]
    moved = d.offsets[EVIDENCE] > d.offsets[SHIFT] and not (d.masses and d.kind[b] != PARTIAL)

    for equation in range(2 if moved else 1):
        _linear(flat, d, b, n, s, equation, centred if equation else score)
    for i in range(n):
        centred[i] = y[i] - centred[i] if moved else y[i]
        likelihood[i] = scale[i] = 0.0
    first, last = _live_labels(d, b, n, moved)
    d.live[b, s, 0], d.live[b, s, 1] = first, last

    for j in range(max(first - 1, 0), min(last + 2, labels)):
        f, interior = density[j], d.first_interior <= j <= d.last_interior
        mean, half, normaliser = table[MEAN, j], 0.5 * table[PRECISION, j], table[NORMALISER, j]
        if j < first or j > last or (d.kind[b] != PARTIAL and not (moved and interior)):
            # A point mass has zeros in the table, which gives it density 1.
            same = exp(normaliser - half * (y[0] - mean) ** 2) if first <= j <= last else 0.0
            for i in range(n):
                f[i] = same
        else:
            values = centred if interior else y
            for i in range(n):
                f[i] = exp(normaliser - half * (values[i] - mean) ** 2)

    # Φ(z) is kept as Φ(z) - [z > 0], so a difference in either tail is one between small numbers.
    for c in range(max(first, 1), min(last + 2, labels)):
        cut, tail, slope = table[CUT, c], tails[c], terms[JOINT + labels + c - 1]
        below, above = density[c - 1], density[c]
        for i in range(n):
            small, height = tail_and_density(cut - score[i])
            tail[i] = -small if cut > score[i] else small
            slope[i] = height * (below[i] - above[i])
    for j in range(first, last + 1):
        lower, upper = table[CUT, j], table[CUT, j + 1]
        left, right = tails[j], tails[j + 1]
        joint, f = terms[JOINT + j], density[j]
        for i in range(n):
            inside = 1.0 if (lower <= score[i]) & (score[i] < upper) else 0.0
            joint[i] = (right[i] - left[i] if inside == 0 else 1 + right[i] - left[i]) * f[i]
            likelihood[i] += joint[i]

    small_ones = 0
    for i in range(n):
        small_ones += likelihood[i] < TINY
    for i in range(n if small_ones else 0):
        if likelihood[i] < TINY:
            _redo_in_logs(d, b, first, last, terms, i)


@inner
def _sum_of_logs(values: np.ndarray, scale: np.ndarray) -> float:
    """Σ (log value + scale) with one log: exponents are added and mantissas multiplied."""
    exponent, mantissa, total = np.int64(0), 1.0, 0.0
    for i in range(values.size):
        bits = np.float64(values[i]).view(np.int64)
        exponent += (bits >> 52) - 1023
        mantissa *= np.int64((bits & ((1 << 52) - 1)) | (1023 << 52)).view(np.float64)
        total += scale[i]
    return total + exponent * math.log(2) + math.log(mantissa)


@inner
def _add_linear(
    d: Blocks, b: int, n: int, s: int, equation: int, pull: np.ndarray, gradient: np.ndarray
) -> None:
    """The chain rule through `_linear`, given the derivative `pull` with respect to its result."""
    at, x = d.offsets, d.x[b]
    if at[PERIOD_EFFECT + 1] > at[PERIOD_EFFECT]:
        effect = gradient[at[PERIOD_EFFECT] + equation * d.loglik.shape[0] :]
        for r in range(d.first_run[b], d.first_run[b + 1]):
            run, total = pull[d.runs[r, 0] : d.runs[r, 1]], 0.0
            for i in range(run.size):
                total += run[i]
            effect[d.runs[r, 2]] += total
    for i in range(n if d.pulls.size else 0):
        d.pulls[b, s, equation, i] = pull[i]
    if equation and at[GAMMA] == at[SHIFT]:
        return
    total = 0.0
    for i in range(n):
        total += pull[i]
    gradient[at[SHIFT if equation else INTERCEPT] + s] += total
    out = gradient[at[GAMMA if equation else BETA] + s * d.covariates :]
    for k in range(0, x.shape[0], 4):
        x0, x1, x2, x3 = x[k], x[k + 1], x[k + 2], x[k + 3]
        g0 = g1 = g2 = g3 = 0.0
        for i in range(n):
            g0 += pull[i] * x0[i]
            g1 += pull[i] * x1[i]
            g2 += pull[i] * x2[i]
            g3 += pull[i] * x3[i]
        sums = (g0, g1, g2, g3)
        for m in range(min(4, d.covariates - k)):
            out[k + m] += sums[m]


@inner
def _add_gradient(d: Blocks, b: int, s: int, terms: np.ndarray, gradient: np.ndarray) -> None:
    """Add the gradient of Σ weight · log L over block b. The scratch row WEIGHT has the weights."""
    n = (d.size[b] + LANES - 1) // LANES * LANES
    at, table, likelihood = d.offsets, d.table, terms[LIKELIHOOD]
    weight, pull = d.scratch[WEIGHT], d.scratch[PULL]
    first, last = d.live[b, s, 0], d.live[b, s, 1]
    for i in range(n):
        weight[i] /= likelihood[i]
        pull[i] = 0.0
    for c in range(max(first, 1), min(last + 2, d.labels)):
        slope, total = terms[JOINT + d.labels + c - 1], 0.0
        for i in range(n):
            part = weight[i] * slope[i]
            total += part
            pull[i] -= part
        gradient[at[CUTPOINTS] + c - 1] += total
    _add_linear(d, b, n, s, np.int64(0), pull, gradient)
    if d.masses and d.kind[b] != PARTIAL:
        return

    for i in range(n):
        pull[i] = 0.0
    for j in range(first, last + 1):
        interior = d.first_interior <= j <= d.last_interior
        values, joint = terms[CENTRED] if interior else d.y[b], terms[JOINT + j]
        mean, precision = table[MEAN, j], table[PRECISION, j]
        moves = precision if interior else 0.0
        count = linear = square = 0.0
        for i in range(n):
            share, gap = weight[i] * joint[i], values[i] - mean
            count += share
            linear += share * gap
            square += share * gap * gap
            pull[i] += share * gap * moves
        component = j - d.first_interior if d.masses else j
        gradient[at[MU] + component] += linear * precision
        gradient[at[SIGMA2] + component] += 0.5 * precision * (square * precision - count)
    if at[EVIDENCE] > at[SHIFT]:
        _add_linear(d, b, n, s, np.int64(1), pull, gradient)


@inner
def _is_ruled_out(d: Blocks, b: int, s: int) -> bool:
    """Whether no period of this block may be in this regime."""
    allowed = 0
    for r in range(d.first_run[b], d.first_run[b + 1]):
        allowed += d.clamp[d.runs[r, 2], s] > -np.inf
    return allowed == 0


@inner
def _sum_by_period(flat: np.ndarray, d: Blocks, with_gradient: bool) -> None:
    """Fill `d.loglik`, and `d.partial` with the gradients of the blocks that hold one period."""
    evidence, weight = flat[d.offsets[EVIDENCE] :], d.scratch[WEIGHT]
    for t in range(d.loglik.shape[0]):
        for s in range(d.regimes):
            d.loglik[t, s] = d.clamp[t, s] + (evidence[t * d.regimes + s] if evidence.size else 0.0)
            for i in range(flat.size if with_gradient and d.partial.size else 0):
                d.partial[t, s, i] = 0.0

    for b in range(d.size.size):
        for s in range(d.regimes):
            if _is_ruled_out(d, b, s):
                continue
            terms = d.terms[d.slot[b], s]
            _block_terms(flat, d, b, s, terms)
            for r in range(d.first_run[b], d.first_run[b + 1]):
                start, stop, t = d.runs[r, 0], d.runs[r, 1], d.runs[r, 2]
                likelihood, scale = terms[LIKELIHOOD][start:stop], terms[SCALE][start:stop]
                d.loglik[t, s] += _sum_of_logs(likelihood, scale)
            if with_gradient and d.slot[b] == 0:
                # One period has one weight, which can wait. So large data are read only once.
                for i in range(weight.size):
                    weight[i] = 1.0
                _add_gradient(d, b, s, terms, d.partial[d.period[b, 0], s])


@inner
def _add_expansions(flat: np.ndarray, d: Blocks) -> None:
    """Add to `d.loglik` and `d.partial` the quadratics that stand in for loans."""
    periods, sources, centre, slope, curvature, height, step = d.expansions
    first, last = d.offsets[SIGMA2], d.offsets[SIGMA2 + 1]  # variances are expanded in logs
    for e in range(periods.size):
        t = periods[e]
        for s in range(d.regimes):
            if d.clamp[t, s] == -np.inf:
                continue
            source = sources[e, s]
            for i in range(step.size):
                value = flat[source[i]]
                step[i] = (math.log(value) if first <= source[i] < last else value) - centre[e, i]
            d.loglik[t, s] += height[e]
            for i in range(step.size):
                row = curvature[e, i]
                bend = 0.0
                for j in range(step.size):
                    bend += row[j] * step[j]
                d.loglik[t, s] += (slope[e, i] + 0.5 * bend) * step[i]
                unit = flat[source[i]] if first <= source[i] < last else 1.0
                d.partial[t, s, source[i]] += (slope[e, i] + bend) / unit


@inner
def _weigh_gradients(d: Blocks, gradient: np.ndarray) -> None:
    """Add each period's gradient in each regime, weighted by that regime's probability."""
    weight, evidence = d.scratch[WEIGHT], gradient[d.offsets[EVIDENCE] :]
    for s in range(d.regimes):
        for t in range(d.partial.shape[0]):
            for i in range(gradient.size):
                gradient[i] += d.smoothed[t, s] * d.partial[t, s, i]
        for t in range(evidence.size // d.regimes):
            evidence[t * d.regimes + s] = d.smoothed[t, s]
        for b in range(d.size.size):
            if d.slot[b] == 0 or _is_ruled_out(d, b, s):
                continue
            for i in range(weight.size):
                weight[i] = 0.0
            for r in range(d.first_run[b], d.first_run[b + 1]):
                run, chance = weight[d.runs[r, 0] : d.runs[r, 1]], d.smoothed[d.runs[r, 2], s]
                for i in range(run.size if chance > 1e-100 else 0):
                    run[i] = chance
            _add_gradient(d, b, s, d.terms[d.slot[b], s], gradient)
        for b in range(d.pulls.shape[0]):
            if not _is_ruled_out(d, b, s):
                gather_pulls(d, b, s, 1.0 if d.slot[b] else d.smoothed[d.period[b, 0], s])


@entry
def log_likelihood(flat: np.ndarray, d: Blocks, gradient: np.ndarray) -> float:
    """Return log p(y | parameters). Fills `d.loglik`, `d.smoothed` and any `gradient`."""
    for i in range(gradient.size):
        gradient[i] = 0.0
    if not _load(flat, d):
        return -np.inf
    _sum_by_period(flat, d, gradient.size > 0)
    _add_expansions(flat, d)

    total = 0.0
    if d.regimes == 1:
        for t in range(d.loglik.shape[0]):
            total += d.loglik[t, 0]
    else:
        stay = flat[d.offsets[STAY] : d.offsets[SHIFT]]
        total = hamilton_filter(stay, d.loglik, d.smoothed)
        smooth(stay, d.smoothed, gradient[d.offsets[STAY] : d.offsets[SHIFT]])
    if gradient.size:
        _weigh_gradients(d, gradient)
    return total + finish_levels(flat, d, gradient)


@entry
def given_states(
    flat: np.ndarray, d: Blocks, state: np.ndarray, loglik: np.ndarray, chances: np.ndarray
) -> None:
    """Fill whichever of these is not empty, for the given path of states.

    `loglik[loan]` is log p(y | state). `chances[loan, label]` is P(label | y, state), and must come
    zeroed.
    """
    if not _load(flat, d):
        raise ValueError("The parameters lie outside the model's support.")
    terms = d.terms[0, 0]
    for b in range(d.size.size):
        for s in range(d.regimes):
            filled = False
            for i in range(d.size[b]):
                if state[d.period[b, i]] == s:
                    if not filled:
                        _block_terms(flat, d, b, s, terms)
                        filled = True
                    if loglik.size:
                        loglik[d.loan[b, i]] = math.log(terms[LIKELIHOOD, i]) + terms[SCALE, i]
                    if chances.size:
                        for j in range(d.live[b, s, 0], d.live[b, s, 1] + 1):
                            chances[d.loan[b, i], j] = terms[JOINT + j, i] / terms[LIKELIHOOD, i]
