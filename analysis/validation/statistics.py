"""The statistics of a validation, on plain arrays. An LGD may lie outside 0 to 1.

A statistic that the data leave undefined is NaN.
"""

import numpy as np
from scipy import stats

CLASS_EDGES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
CLASSES = (
    "under 5%",
    *(f"{low:.0%} to {high:.0%}" for low, high in zip(CLASS_EDGES, CLASS_EDGES[1:])),
    "100% or more",
)
EMPTY_BIN = 0.5  # loans; without them one empty bin would make the PSI infinite


def exact(lgd: np.ndarray) -> np.ndarray:
    """Without the error of arithmetic, by which 1 - 0.9 falls short of 10% and ties come apart."""
    return np.round(lgd, 12)


def lgd_class(lgd: np.ndarray) -> np.ndarray:
    """Each LGD's position in `CLASSES`. A class holds its lower edge."""
    return np.searchsorted(CLASS_EDGES, exact(lgd), side="right")


def t_test(errors: np.ndarray) -> tuple[float, float]:
    """T = √N · mean / sd of realised less estimated LGD, and P(Student's t with N - 1 df > T)."""
    if len(errors) < 2 or np.ptp(exact(errors)) == 0:
        return np.nan, np.nan
    statistic = np.sqrt(len(errors)) * errors.mean() / errors.std(ddof=1)
    return float(statistic), float(stats.t.sf(statistic, len(errors) - 1))


def contingency(estimated: np.ndarray, realised: np.ndarray) -> np.ndarray:
    """Loans by (estimated class, realised class)."""
    size = len(CLASSES)
    cells = lgd_class(estimated) * size + lgd_class(realised)
    return np.bincount(cells, minlength=size**2).reshape(size, size)


def gauc(table: np.ndarray) -> tuple[float, float]:
    """(D + 1) / 2 for Somers' D of the columns given the rows, and its delta-method error."""
    counts = table.astype(float)
    rank = np.arange(len(table))
    order = np.sign(rank[:, None] - rank)
    agreement = order @ counts @ order.T  # loans concordant with a cell, less those discordant
    in_other_rows = counts.sum() - counts.sum(1, keepdims=True)
    pairs = (counts * in_other_rows).sum()
    if pairs == 0:
        return np.nan, np.nan
    d = (counts * agreement).sum() / pairs
    error = np.sqrt((counts * (agreement - d * in_other_rows) ** 2).sum()) / pairs
    return float((d + 1) / 2), float(error)


def p_fall(fall: float, error: float) -> float:
    """The one-sided p-value of a fall in a normal statistic."""
    return float(stats.norm.sf(fall / error)) if error > 0 else np.nan


def spearman(estimated: np.ndarray, realised: np.ndarray) -> float:
    columns = exact(estimated), exact(realised)
    return float(stats.spearmanr(*columns).statistic) if all(map(np.ptp, columns)) else np.nan


def capture_curve(
    score: np.ndarray, realised: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Shares of the book and of its loss, from the highest score down. Ties enter together."""
    rank = np.unique(-exact(score), return_inverse=True)[1]
    book, loss = (np.r_[0, np.bincount(rank, w).cumsum()] for w in (weight, weight * realised))
    return book / book[-1], loss / (loss[-1] if loss[-1] > 0 else np.nan)


def capture_ratio(estimated: np.ndarray, realised: np.ndarray, weight: np.ndarray) -> float:
    """The area between the curve and the diagonal, as a share of that of a perfect ranking."""
    curves = (capture_curve(score, realised, weight) for score in (estimated, realised))
    found, best = (np.diff(book) @ (loss[1:] + loss[:-1]) / 2 - 0.5 for book, loss in curves)
    return float(found / best) if best > 1e-12 else np.nan


def psi(before: np.ndarray, now: np.ndarray) -> tuple[float, float]:
    """Σ (q - p) log(q / p) over the bins' shares, from their counts, and its p-value.

    For two samples of one population, PSI / (1/n + 1/m) is about chi-squared.
    """
    if len(before) < 2:
        return np.nan, np.nan
    p = np.maximum(before, EMPTY_BIN) / before.sum()
    q = np.maximum(now, EMPTY_BIN) / now.sum()
    index = float((q - p) @ np.log(q / p))
    return index, float(stats.chi2.sf(index / (1 / before.sum() + 1 / now.sum()), len(p) - 1))
