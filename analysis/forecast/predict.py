"""Each loan's expected recovery, masses and quantiles."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from recoverycycle.analysis.forecast.outlook import Laws, Outlook
from recoverycycle.analysis.forecast.quantiles import mixture_quantiles
from recoverycycle.data.errors import InputError
from recoverycycle.data.scale import Y_MARGIN, to_recovery
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.intervals import hdi
from recoverycycle.models.pieces import spaced

QUANTILE_DRAWS = 250
_FAR = 9  # sds, beyond which a normal has no mass that a double can show


def _quantiles(parts: Laws, levels: np.ndarray, most: int) -> np.ndarray:
    """`parts` are weighted mixtures. Beyond two of them, each takes fewer draws, and other ones."""
    draws = parts[0][1].weight.shape[1]
    some = spaced(draws, max(2 * most // max(len(parts), 2), 8))
    turn = int(len(parts) > 2)

    weights, means, sds = (list[np.ndarray]() for _ in range(3))
    under = 0.0
    for k, (share, law) in enumerate(parts):
        taken = (some + turn * k) % draws
        weight = law.weight.take(taken, axis=1) * (share.take(taken, 0, mode="clip") / len(some))
        # A component that lies wholly beyond a boundary adds the same at every recovery between.
        is_under = (law.mean + _FAR * law.sd).max((1, 2)) < -Y_MARGIN
        between = ~is_under & ((law.mean - _FAR * law.sd).min((1, 2)) <= Y_MARGIN)
        under = under + weight[is_under].sum((0, 1))
        for found, values in zip(
            (weights, means, sds), (weight, law.mean[:, taken], law.sd[:, taken])
        ):
            found.append(values[between].reshape(-1, values.shape[-1]))
    weight, mean, sd = (np.ascontiguousarray(np.concatenate(a).T) for a in (weights, means, sds))
    above_those = np.ascontiguousarray(levels - np.reshape(under, (-1, 1)))
    return to_recovery(mixture_quantiles(weight, mean, 1 / sd[0], above_those, Y_MARGIN))


def _figures(parts: Laws, levels: np.ndarray, most: int) -> np.ndarray:
    """The columns of `predict`. Quantiles come from at most `most` draws."""
    expected = sum((w * law.expected_recovery() for w, law in parts), np.zeros(()))
    none = sum((w * law.below(-Y_MARGIN) for w, law in parts), np.zeros(())).mean(0)
    full = sum((w * law.above(Y_MARGIN) for w, law in parts), np.zeros(())).mean(0)
    found = {"none": none, "full": full, "masses": np.array([none, full])}
    found["quantiles"] = _quantiles(parts, levels, most)
    for adjustment in parts[0][1].adjustments:
        adjustment.figures(found, levels)
    mean = expected.mean(0)
    adjusted = found["none"], found["full"], found["quantiles"]
    return np.column_stack([mean, 1 - mean, *hdi(expected), *adjusted])


def quantile_columns(quantiles: Sequence[float]) -> tuple[np.ndarray, list[str]]:
    levels = np.array(quantiles, dtype=float).reshape(-1)
    if not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"quantiles must lie strictly between 0 and 1, not {list(quantiles)}.")
    return levels, [f"recovery_q{100 * level:02g}" for level in levels]


def predict(outlook: Outlook, book: Book, quantiles: Sequence[float]) -> pd.DataFrame:
    levels, of_quantiles = quantile_columns(quantiles)
    names = ["expected_recovery", "expected_lgd", "expected_recovery_low", "expected_recovery_high"]
    names += ["p_no_recovery", "p_full_recovery", *of_quantiles]
    if not len(book):
        return pd.DataFrame(columns=[*names, "p_bad"], dtype=float)
    effort = outlook.draws.effort
    most = QUANTILE_DRAWS // min(effort, 3)
    size = 100 // min(effort, 4)
    figures = outlook.laws(book, size, lambda _, laws: _figures(laws, levels, most))
    p_bad = np.broadcast_to(outlook.p_bad, len(book))
    return pd.DataFrame(figures, columns=names).assign(p_bad=p_bad)
