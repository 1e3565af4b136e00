"""A simulated bank, by laws that are not our model's.

One factor, partly driven by unemployment, moves cures, recoveries, durations and defaults.
Durations are Weibull, and their toll on recovery levels off. Defaults follow Vasicek's model.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

FIRST_YEAR, DAYS, MEMORY = 2000, 365.25, 0.6


@dataclass
class Bank:
    seed: int
    years: int = 16
    at_risk: int = 4000
    default_rate: float = 0.02
    driver: float = 0.0  # what one sd of unemployment takes off the factor
    own: float = 0.3  # the sd of the rest of the factor
    toll: float = 0.0  # what the slowest workouts lose, on the logit scale
    dependence: float = 0.0  # what a unit of the factor takes off the probit of default
    costs: bool = False

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.unemployment, self.latent, self.other = (self._path() for _ in range(3))
        self.factor = self.own * self.latent - self.driver * self.unemployment
        self.defaults = self.rng.binomial(self.at_risk, self.chance(self.factor, self.other))

    def step(self, now, size=None):
        """Of an AR(1) whose sd is 1."""
        return MEMORY * now + np.sqrt(1 - MEMORY**2) * self.rng.standard_normal(size)

    def _path(self):
        path = [self.rng.standard_normal()]
        for _ in range(self.years - 1):
            path.append(self.step(path[-1]))
        return np.array(path)

    def chance(self, factor, other):
        return ndtr(ndtri(self.default_rate) - self.dependence * factor + 0.08 * other)

    def book(self, count):
        rng = self.rng
        return pd.DataFrame(
            {
                "ltv": rng.lognormal(-0.2, 0.3, count),
                "flat": rng.random(count) < 0.3,
                "ead": rng.lognormal(11, 0.4, count).round(),
            }
        )

    def outcomes(self, book, factor):
        """Durations in years, and recoveries. `factor` broadcasts against the loans."""
        rng, ltv, flat = self.rng, book["ltv"].to_numpy(), book["flat"].to_numpy()
        scale = 2.2 * np.exp(0.6 * (ltv - 0.85) - 0.4 * factor)
        duration = scale * rng.weibull(1.3, scale.shape)
        level = factor + self.toll * (np.exp(-duration / 2.5) - 0.5)
        mean = expit(0.5 - 2.5 * np.maximum(ltv - 0.75, 0) - 0.4 * flat + level)
        recovery = rng.beta(5 * mean, 5 * (1 - mean))
        if self.costs:
            is_dear = rng.random(mean.shape) < 0.3 * (1 - mean)
            recovery = np.where(is_dear, -rng.lognormal(-2, 0.7, mean.shape), recovery)
        is_cured = rng.random(mean.shape) < expit(0.3 - 2 * ltv + 1.2 * level)
        return duration, np.where(is_cured, 1.0, recovery)

    def loans(self):
        """Every default, with its final outcome and the date of that."""
        year = np.repeat(np.arange(self.years), self.defaults)
        book = self.book(len(year))
        duration, recovery = self.outcomes(book, self.factor[year])
        start = pd.to_datetime((FIRST_YEAR + year).astype(str))
        start += pd.to_timedelta(self.rng.integers(365, size=len(year)), "D")
        return book.assign(
            loan_id=[f"L{i:05d}" for i in range(len(year))],
            default_date=start,
            closed_on=start + pd.to_timedelta((duration * DAYS).round(), "D"),
            recovery=recovery,
        )

    def economy(self):
        years = FIRST_YEAR + np.arange(self.years)
        return pd.DataFrame({"year": years, "unemployment": 6 + 1.5 * self.unemployment})

    def scenario(self, sds):
        """Unemployment in the years that follow, given in sds from its mean."""
        years = FIRST_YEAR + self.years + np.arange(len(sds))
        return pd.DataFrame({"year": years, "unemployment": 6 + 1.5 * np.array(sds)})

    def performing(self):
        return dict.fromkeys(range(FIRST_YEAR, FIRST_YEAR + self.years), self.at_risk)


READ = {"recovery": "recovery", "period": "default_date", "covariates": ["ltv", "flat"]}


JOBLESS = np.array([5, 4, 5, 6, 5, 4, 5, 7, 9, 9, 8, 7, 6, 5, 6, 8, 6, 5, 4, 4.0])


def slow_in_downturns(seed, jobless=JOBLESS, first_year=FIRST_YEAR, each=200):
    """Another bank: unemployment slows its workouts, and costs money in no other way."""
    rng = np.random.default_rng(seed)
    year = np.repeat(np.arange(len(jobless)), each)
    count = len(year)
    slowness = 0.22 * (np.asarray(jobless)[year] - 6) + rng.normal(0, 0.6, count)
    cover = rng.random(count)
    recovery = 0.3 + 0.3 * cover - 0.28 * slowness + rng.normal(0, 0.28, count)
    start = pd.to_datetime((first_year + year).astype(str))
    start += pd.to_timedelta(rng.integers(365, size=count), "D")
    return pd.DataFrame(
        {
            "loan_id": [f"L{i:05d}" for i in range(count)],
            "default_date": start,
            "closed_on": start + pd.to_timedelta((440 * np.exp(slowness)).round(), "D"),
            "cover": cover,
            "ead": rng.lognormal(10, 0.8, count).round(),
            "recovery": recovery.clip(0, 1),
        }
    )
