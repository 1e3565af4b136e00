"""The summed-out likelihood written plainly with SciPy: the compiled kernel's reference."""

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, logsumexp

from recoverycycle.data.scale import Y_FULL


def log_interval(lower, upper):
    flip = lower > -upper
    lower, upper = np.where(flip, -upper, lower), np.where(flip, -lower, upper)
    return log_ndtr(upper) + np.log(-np.expm1(log_ndtr(lower) - log_ndtr(upper)))


def log_joint(structure, p, x, y, period):
    """log p(y, label | regime), as (loan, regime, label)."""
    effect = (
        p["period_effect"][:, period, None]
        if structure.period_effects
        else np.zeros((2, len(y), 1))
    )
    score = p["intercept"] + x @ p["beta"].T + effect[0]
    shift = (p["shift"] + x @ p["gamma"].T if structure.shifted else np.zeros_like(score)) + effect[
        1
    ]
    cuts = np.r_[-np.inf, p["cutpoints"], np.inf]
    out = log_interval(cuts[:-1] - score[..., None], cuts[1:] - score[..., None])
    for j in range(structure.labels):
        interior = structure.interior.start <= j < structure.interior.stop
        if structure.masses and not interior:
            out[:, :, j] += np.where(y == (-Y_FULL if j == 0 else Y_FULL), 0, -np.inf)[:, None]
            continue
        k = j - structure.gaussian.start
        out[:, :, j] += stats.norm.logpdf(
            y[:, None], p["mu"][k] + interior * shift, np.sqrt(p["sigma2"][k])
        )
        if structure.masses:
            out[np.abs(y) == Y_FULL, :, j] = -np.inf
    return out


def log_likelihood(structure, p, x, y, period):
    by_period = np.zeros((structure.periods, structure.regimes))
    np.add.at(by_period, period, logsumexp(log_joint(structure, p, x, y, period), axis=-1))
    if structure.regimes == 1:
        return by_period.sum()
    rows = np.resize(p["stay"], (structure.periods, 2))
    a, b = rows[0]
    forward = np.log([1 - b, 1 - a]) - np.log(2 - a - b) + by_period[0]
    for row, (a, b) in zip(by_period[1:], rows[1:]):
        forward = logsumexp(forward[:, None] + np.log([[a, 1 - a], [1 - b, b]]), axis=0) + row
    return logsumexp(forward)
