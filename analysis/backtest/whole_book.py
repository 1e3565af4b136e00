"""Scoring the forecast of a whole book: its average LGD, which is what capital is set from."""

import numpy as np
import pandas as pd

from recoverycycle.analysis.risk import losses

LEVELS = (0.95, 0.99, 0.999)
SCENARIOS = 20_000


def scored(scenarios: np.ndarray, realised: float) -> dict[str, float]:
    low, high = np.quantile(scenarios, [0.05, 0.95])
    return {
        "realised_lgd": realised,
        "expected_lgd": scenarios.mean(),
        "lgd_q05": low,
        "lgd_q95": high,
        "pit": (scenarios <= realised).mean(),
        **{f"var_{100 * level:g}": losses.value_at_risk(scenarios, level) for level in LEVELS},
    }


def breaches(book: pd.DataFrame) -> pd.DataFrame:
    """For each model and level, how often the realised LGD passed the VaR."""
    rows = []
    for model, part in book.groupby("model", sort=False):
        for level in LEVELS:
            var = part[f"var_{100 * level:g}"]
            rows.append(
                {
                    "model": model,
                    "level": level,
                    "folds": len(part),
                    "breaches": int((part["realised_lgd"] > var).sum()),
                    "expected_breaches": len(part) * (1 - level),
                    "var_less_expected": (var - part["expected_lgd"]).mean(),
                }
            )
    return pd.DataFrame(rows)
