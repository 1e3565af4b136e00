"""Estimates and intervals from draws."""

import numpy as np
import pandas as pd

MASS = 0.95


def hdi(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest interval that holds 95% of the draws, which run along the first axis."""
    ordered = np.sort(np.ascontiguousarray(draws.T)).T
    inside = min(int(MASS * len(ordered)), len(ordered) - 1)
    start = (ordered[inside:] - ordered[: len(ordered) - inside]).argmin(0)[None]
    low, high = (np.take_along_axis(ordered, at, 0)[0] for at in (start, start + inside))
    return low, high


def estimates(draws: np.ndarray) -> dict[str, np.ndarray]:
    low, high = hdi(draws)
    return {"mean": draws.mean(0), "sd": draws.std(0, ddof=1), "hdi_low": low, "hdi_high": high}


def with_sign(table: pd.DataFrame) -> pd.DataFrame:
    clear = [table["hdi_low"] > 0, table["hdi_high"] < 0]
    return table.assign(sign=np.select(clear, ["+", "-"], ""))
