"""Taking a large book, or many draws, a few at a time."""

import numpy as np


def chunks(count: int, size: int = 200) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


def spaced(total: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions among `total`."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


def in_proportion(weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` rows that stand for all under these weights, with the weight of each.

    They lie at equal steps of weight, so that a large loan is never missed.
    """
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    aims = (np.arange(most) + 0.5) / most * weights.sum()
    return np.unique(np.searchsorted(weights.cumsum(), aims), return_counts=True)
