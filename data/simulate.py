"""Simulated portfolios that follow the paper's descriptive table, slopes and mixture."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError

# The paper's posterior means, on standardised covariates: (bad, good).
SLOPES = {
    "LOANSIZE": (-0.28, -0.093),
    "LOANTYPE": (-0.27, -0.26),
    "LOANTYPE_X_FIRMSIZE": (0.0098, 0.35),
    "ALLASSETCOLL": (0.23, 0.69),
    "INVENTRECIVECOLL": (1.89, 0.37),
    "OTHERCOLL": (0.25, 0.15),
    "PREPACK": (0.14, -0.14),
    "RESTRUCTURE": (-0.19, -0.0056),
    "OTHERDEFAULT": (-0.06, 0.48),
    "TIMETOEMERGE": (-0.65, -0.44),
    "TIMETOEMERGE_SQ": (1.14, 0.12),
    "PREPACK_X_TIMETOEMERGE": (-0.22, 0.45),
    "FIRMSIZE": (-0.055, 0.23),
    "FIRMPPE": (0.52, -0.016),
    "FIRMCF": (0.17, -0.17),
    "FIRMLEV": (-0.14, -0.21),
    "EVERDEFAULTED": (0.53, 0.6),
    "GDP": (-0.075, -0.042),
    "INDDISTRESS": (-0.15, 0.077),
    "AIS": (-0.28, -0.018),
}
INTERIOR_MEANS = np.array([-1.31, 0.09])
INTERIOR_VARIANCES = np.array([0.44, 0.48])
STAY = np.array([0.53, 0.67])
# The paper prints neither. These give about its component weights: 1%, 4%, 31% and 64%.
INTERCEPTS = np.array([3.35, 3.95])
CUTPOINTS = np.array([0.0, 0.75, 2.9])


@dataclass(frozen=True)
class Portfolio:
    """Simulated `data`, and the `truth` behind them: the parameters, the states and the labels."""

    data: pd.DataFrame
    truth: dict[str, np.ndarray]


def _determinants(rng: np.random.Generator, period: np.ndarray, periods: int) -> pd.DataFrame:
    count = len(period)

    def skewed(median: float, mean: float, most: float) -> np.ndarray:
        return np.minimum(
            rng.lognormal(np.log(median), np.sqrt(2 * np.log(mean / median)), count), most
        )

    def one_of(*shares: float) -> np.ndarray:
        return rng.multinomial(1, [*shares, 1 - sum(shares)], count).T[:-1]

    x = {
        "LOANSIZE": np.maximum(skewed(96, 224.5, 11150), 1),
        "FIRMSIZE": skewed(665.5, 1654.8, 60632),
    }
    x["ALLASSETCOLL"], x["INVENTRECIVECOLL"], x["OTHERCOLL"] = one_of(0.62, 0.10, 0.17)
    x["PREPACK"], x["RESTRUCTURE"], x["OTHERDEFAULT"] = one_of(0.08, 0.13, 0.01)
    for name, share in (("LOANTYPE", 0.48), ("EVERDEFAULTED", 0.15), ("INDDISTRESS", 0.18)):
        x[name] = one_of(share)[0]
    # Out-of-court restructurings end at once, and pre-packaged bankruptcies within a year.
    months = np.where(x["PREPACK"], skewed(2, 2.6, 11.87), skewed(12.3, 16.8, 156.33))
    x["TIMETOEMERGE"] = np.where(x["RESTRUCTURE"], 0.0, months)
    x["FIRMPPE"] = skewed(0.44, 0.54, 9.73)
    x["FIRMCF"] = skewed(0.09, 0.16, 23.48)
    x["FIRMLEV"] = skewed(0.94, 1.08, 4.9)
    x["AIS"] = skewed(0.03, 0.04, 0.3)
    x["GDP"] = (0.06 + 4.73 * rng.beta(1.1, 0.94, periods))[period]
    x["LOANTYPE_X_FIRMSIZE"] = x["LOANTYPE"] * x["FIRMSIZE"]
    x["TIMETOEMERGE_SQ"] = x["TIMETOEMERGE"] ** 2
    x["PREPACK_X_TIMETOEMERGE"] = x["PREPACK"] * x["TIMETOEMERGE"]
    return pd.DataFrame({name: x[name] for name in SLOPES})


def simulate(
    loans: int = 1611,
    *,
    periods: int = 29,
    regimes: int = 2,
    random_seed: int | np.random.Generator | None = None,
) -> Portfolio:
    """Simulate defaulted loans like the paper's, over the years from 1987.

    Bad years have twice as many defaults on average. Boundary components give exact zeros and ones.

    Parameters
    ----------
    loans : int
        How many.
    periods : int
        How many years.
    regimes : {2, 1}
        With 1, every year is good.
    random_seed : int or numpy.random.Generator, optional
        Makes the portfolio repeatable.

    Returns
    -------
    Portfolio
        Its ``data`` is a DataFrame of ``recovery``, ``year`` and 20 determinants, and its ``truth``
        a dict of the parameters, states and labels behind them.

    References
    ----------
    The descriptive table and the posterior means of Wang, Forbes, Fenech and Vaz.

    Examples
    --------
    >>> rc.simulate(200, periods=10, random_seed=1).data.shape
    (200, 22)
    """
    from scipy.special import ndtr

    if not (
        limits.MIN_LOANS <= loans <= limits.ROWS
        and 1 <= periods <= limits.PERIODS
        and regimes in (1, 2)
    ):
        raise InputError(
            f"Simulate {limits.MIN_LOANS} to {limits.ROWS:,} loans, 1 to {limits.PERIODS:,} "
            "periods, 1 or 2 regimes."
        )
    rng = np.random.default_rng(random_seed)
    state = np.ones(periods, dtype=int)
    if regimes == 2:
        state[0] = rng.random() < (1 - STAY[0]) / (2 - STAY.sum())
        for t in range(1, periods):
            state[t] = state[t - 1] if rng.random() < STAY[state[t - 1]] else 1 - state[t - 1]
    volume = rng.lognormal(0, 0.7, periods) * (2 - state)
    period = rng.choice(periods, loans, p=volume / volume.sum())
    period[:2] = 0, periods - 1  # so that the data span every period of the truth
    period.sort()

    data = _determinants(rng, period, periods)
    beta = np.array(list(SLOPES.values())).T
    regime = state[period]
    score = INTERCEPTS[regime] + rng.standard_normal(loans)
    for (_, column), slopes in zip(data.items(), beta.T):
        score += slopes[regime] * (column.to_numpy() - column.mean()) / (column.std() or 1)
    label = np.searchsorted(CUTPOINTS, score)
    inner = np.clip(label - 1, 0, 1)
    partial = ndtr(rng.normal(INTERIOR_MEANS[inner], np.sqrt(INTERIOR_VARIANCES[inner])))
    data.insert(0, "recovery", np.select([label == 0, label == 3], [0.0, 1.0], partial))
    data.insert(1, "year", 1987 + period)

    used = slice(2 - regimes, 2)
    truth = {
        "intercept": INTERCEPTS[used],
        "beta": beta[used],
        "cutpoints": CUTPOINTS,
        "mu": INTERIOR_MEANS,
        "sigma2": INTERIOR_VARIANCES,
        "label": label,
    }
    if regimes == 2:
        truth |= {"stay": STAY, "state": state}
    return Portfolio(data, {name: values.copy() for name, values in truth.items()})
