"""Simulated books with groups, interactions and real-looking skew, by laws that are not ours."""

import numpy as np
import pandas as pd
from scipy.special import expit


def book(
    seed,
    loans=6000,
    years=12,
    borrowers=0,
    regions=0,
    interaction=0.0,
    spread=0.5,
    extra=0,
    clipped=False,
):
    """Recoveries are Beta, with masses at 0 and 1, or else `clipped` normals.

    `spread` is a level's sd on the logit scale.
    """
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(index=range(loans))
    if borrowers:
        table = pd.DataFrame(
            {"borrower": np.arange(borrowers).repeat(rng.choice([1, 1, 2, 2, 3, 4, 5], borrowers))}
        )
    count = len(table)
    cycle = np.convolve(rng.normal(0, 0.2, years + 2), [1, 0.7, 0.3], "valid")
    share = np.exp(rng.normal(0, 0.4, years) - cycle)
    year = rng.choice(years, count, p=share / share.sum())
    table = table.assign(
        year=2005 + year,
        size=rng.lognormal(11, 1.2, count).round(),
        ltv=rng.gamma(9, 0.09, count),
        age=rng.exponential(4, count),
        secured=(rng.random(count) < 0.4).astype(int),
        rare=(rng.random(count) < 0.01).astype(int),
    )
    ltv = (table["ltv"] - 0.8) / 0.27
    index = cycle[year] - 0.4 * np.tanh(ltv) - 0.15 * (np.log(table["size"]) - 11)
    index += 0.6 * table["secured"] + 0.5 * table["rare"] + 0.1 * np.sqrt(table["age"])
    index += interaction * np.tanh(ltv) * (2 * table["secured"] - 1)
    for k in range(extra):
        column = rng.random(count) < 0.02 * (k + 1) if k % 2 else rng.lognormal(0, 0.7, count)
        table[f"x{k}"] = column.astype(float)
        index += rng.normal(0, 0.1) * np.log1p(column)
    if regions:
        table["region"] = rng.choice(regions, count, p=rng.dirichlet(np.full(regions, 0.8)))
    for group, levels in (("borrower", borrowers), ("region", regions)):
        if levels:
            index += rng.normal(0, spread, levels)[table[group]]
    if clipped:
        return table.assign(recovery=np.clip(rng.normal(0.35 + 0.2 * index, 0.3), 0, 1))
    return table.assign(recovery=_beta_with_masses(index, rng))


def eras(seed, loans, years=20):
    """Two long regimes whose slopes differ, after thin early years.

    The year in which the bad one ends is half of each, which makes near-rival modes.
    """
    rng = np.random.default_rng(seed)
    table = book(seed, loans, years, extra=6).drop(columns="recovery")
    share = np.minimum(1.6 ** np.arange(years) / 40, 1) * rng.lognormal(0, 0.3, years)
    year = rng.choice(years, loans, p=share / share.sum())
    chance_of_bad = np.interp(np.arange(years), [7, 8, 12, 14], [0, 1, 1, 0])
    is_bad = rng.random(loans) < chance_of_bad[year]
    ltv = np.tanh((table["ltv"] - 0.8) / 0.27)
    size = np.log(table["size"]) - 11
    in_bad = -0.5 - 0.8 * ltv + 0.2 * table["secured"] + 0.05 * size
    in_good = -0.2 * ltv + 0.7 * table["secured"] - 0.2 * size
    index = np.where(is_bad, in_bad, in_good) + rng.normal(0, 0.15, years)[year]
    index += 0.5 * table["rare"] + 0.1 * np.sqrt(table["age"])
    return table.assign(year=2000 + year, recovery=_beta_with_masses(index, rng))


def _beta_with_masses(index, rng):
    mean = expit(0.7 * index - 0.5)
    uniform = rng.random(len(index))
    partial = rng.beta(3 * mean, 3 * (1 - mean))
    at_masses = [uniform < 0.3 * expit(-index - 0.5), uniform > 1 - 0.4 * expit(index - 1)]
    return np.select(at_masses, [0.0, 1.0], partial)
