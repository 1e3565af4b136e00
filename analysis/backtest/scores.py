"""Scoring forecasts on the recovery scale.

Every model's distribution comes as the same grid of quantiles.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from recoverycycle.analysis.tables.comparison import EDGES
from recoverycycle.data.scale import to_probit, to_recovery

LEVELS = (np.arange(200) + 0.5) / 200


@dataclass
class Forecast:
    mean: np.ndarray
    p_none: np.ndarray
    p_full: np.ndarray
    quantiles: np.ndarray  # (loan, level)
    bins: np.ndarray  # (loan, bin): the chances between `EDGES`

    @classmethod
    def from_samples(cls, mean: np.ndarray, samples: np.ndarray) -> "Forecast":
        samples = snapped(samples)
        quantiles = np.quantile(samples, LEVELS, axis=1, method="inverted_cdf").T
        # Half a sample joins each bin, so that an empty one does not score minus infinity.
        place = np.searchsorted(EDGES, to_probit(samples))
        counts = np.column_stack([(place == k).sum(1) + 0.5 for k in range(1, len(EDGES))])
        bins = counts / counts.sum(1, keepdims=True)
        parts = (samples == 0).mean(1), (samples == 1).mean(1), quantiles, bins
        return cls(mean, *(np.broadcast_to(part, (len(mean), *part.shape[1:])) for part in parts))


def snapped(recovery: np.ndarray) -> np.ndarray:
    """Recoveries within the margin of a boundary, set on it."""
    rounded = to_recovery(to_probit(recovery))
    return np.where((rounded == 0) | (rounded == 1), rounded, recovery)


def crps(quantiles: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss over `LEVELS`."""
    miss = outcome[:, None] - quantiles
    return 2 * (miss * (LEVELS - (miss < 0))).mean(1)


def by_loan(forecast: Forecast, recovery: np.ndarray, uniforms: np.ndarray) -> pd.DataFrame:
    outcome = snapped(recovery)
    grid = forecast.quantiles
    below = (grid < outcome[:, None]).mean(1)
    up_to = (grid <= outcome[:, None]).mean(1)
    own_bin = np.searchsorted(EDGES, to_probit(recovery)) - 1
    low, high = (grid[:, i - 1 : i + 1].mean(1) for i in (10, 190))
    return pd.DataFrame(
        {
            "recovery": recovery,
            "expected_recovery": forecast.mean,
            "p_no_recovery": forecast.p_none,
            "p_full_recovery": forecast.p_full,
            "recovery_q05": low,
            "recovery_q95": high,
            "crps": crps(grid, outcome),
            "pit": below + uniforms * (up_to - below),  # spread over the jump at a mass
            "log_score": np.log(forecast.bins[np.arange(len(grid)), own_bin].clip(1e-300)),
        }
    )


def clustered(values: np.ndarray, cluster: np.ndarray) -> tuple[float, float, float]:
    """A mean, its standard error clustered by period, and the t-test's p-value that it is 0."""
    mean = float(values.mean())
    sums = pd.Series(values - mean).groupby(cluster).sum().to_numpy()
    if len(sums) < 2 or not sums.any():
        return mean, np.nan, np.nan
    error = np.sqrt(len(sums) / (len(sums) - 1) * (sums**2).sum()) / len(values)
    return mean, float(error), float(2 * stats.t.sf(abs(mean) / error, len(sums) - 1))


def somers_d(forecast: np.ndarray, outcome: np.ndarray) -> float:
    """Concordant less discordant pairs, as a share of pairs whose outcomes differ."""
    untied = [
        len(v) ** 2 - (np.unique(v, return_counts=True)[1].astype(float) ** 2).sum()
        for v in (forecast, outcome)
    ]
    if not all(untied):
        return 0.0
    return float(stats.kendalltau(forecast, outcome).statistic * np.sqrt(untied[0] / untied[1]))


def _tested(name: str, values: np.ndarray, period: np.ndarray) -> dict[str, float]:
    return dict(zip((name, f"{name}_se", f"{name}_p"), clustered(values, period)))


def summarise(forecasts: pd.DataFrame) -> pd.DataFrame:
    """One row for each model. Differences are from the first model."""
    rows = {}
    reference = None
    for name, part in forecasts.groupby("model", sort=False):
        period = part["period"].to_numpy()
        outcome = snapped(part["recovery"].to_numpy())
        error = (part["expected_recovery"] - part["recovery"]).to_numpy()
        score = part["crps"].to_numpy()
        reference = reference or (error**2, score, part["log_score"].to_numpy())
        is_covered = (part["recovery_q05"] <= outcome) & (outcome <= part["recovery_q95"])
        rows[name] = {
            "rmse": np.sqrt((error**2).mean()),
            "crps": score.mean(),
            "brier_none": ((part["p_no_recovery"] - (outcome == 0)) ** 2).mean(),
            "brier_full": ((part["p_full_recovery"] - (outcome == 1)) ** 2).mean(),
            "coverage_90": is_covered.mean(),
            "pit_coverage_90": part["pit"].between(0.05, 0.95).mean(),
            "somers_d": somers_d(part["expected_recovery"].to_numpy(), outcome),
            **_tested("mean_error", error, period),
            **_tested("mse_diff", error**2 - reference[0], period),
            **_tested("crps_diff", score - reference[1], period),
            "loans": len(part),
            "log_score": part["log_score"].mean(),
            **_tested("log_score_diff", part["log_score"].to_numpy() - reference[2], period),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
