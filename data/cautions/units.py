"""New loans whose numbers are in other units than the training loans' were."""

import numpy as np

from recoverycycle.data.cells.columns import Column
from recoverycycle.data.findings import Finding, caution

_FACTOR = 8  # low enough to catch months for years


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.abs(values[np.isfinite(values) & (values != 0)])


def other_unit(name: str, column: Column, training: np.ndarray) -> list[Finding]:
    """A warning, if the column as a whole is many times larger or smaller than in training."""
    new = _sizes(column.values)
    past = _sizes(training)
    if not (len(new) and len(past)):
        return []
    ratio = np.median(new) / np.median(past)
    low, high = np.quantile(past, [0.05, 0.95])
    if len(np.unique(new)) >= 5:
        outside = new < low if ratio < 1 else new > high
        differs = max(ratio, 1 / ratio) >= _FACTOR and outside.mean() >= 0.8
    else:
        # One loan may well be unusual, and a figure that changes sign may well be near zero.
        small = ratio <= 1 / 30 and new.max() < past.min() / 2 and np.nanmin(training) >= 0
        differs = small or (ratio >= 30 and new.min() > 2 * past.max())
    # With per cent signs, the other unit is known, so it is enough that it fits far better.
    if not (differs or (column.percent and ratio < 1 / 20 and np.median(new) < low)):
        return []
    signs = ", once its per cent signs are read as hundredths" if column.percent else ""
    text = (
        f"{name!r} seems to be in another unit than in training. Here it runs from "
        f"{np.nanmin(column.values):.4g} to {np.nanmax(column.values):.4g}{signs}, and there "
        f"from {np.nanmin(training):.4g} to {np.nanmax(training):.4g}. If so these results "
        "are wrong: write it as the training file did."
    )
    return [caution("other_unit", text)]
