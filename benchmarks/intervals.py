"""Over simulated portfolios: are next year's forecasts calibrated, and do the bad regime's
intervals cover the truth?
"""

import argparse

import common  # noqa: F401
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr

import recoverycycle as rc
from recoverycycle.analysis.backtest import scores
from recoverycycle.analysis.backtest.result import model_forecast
from recoverycycle.models.fitted.conditions import Book


def true_bad_regime_lgd(portfolio, rows):
    data, truth = portfolio.data.iloc[:, 2:], portfolio.truth
    score = (
        truth["intercept"][0]
        + ((data - data.mean()) / data.std()).to_numpy()[rows] @ truth["beta"][0]
    )
    weights = np.diff(ndtr(truth["cutpoints"] - score[:, None]), prepend=0, append=1)
    return 1 - (weights @ np.r_[0, ndtr(truth["mu"] / np.sqrt(1 + truth["sigma2"])), 1]).mean()


def replicate(seed):
    portfolio = rc.simulate(random_seed=seed)
    loans = rc.read_loans(portfolio.data, recovery="recovery", period="year")
    last = loans.periods.count - 1
    train, rows = loans.before(last), loans.period == last
    fit = rc.fit(train, chains=1, draws=400, tune=150, random_seed=seed, progressbar=False)
    x = train.design.matrix(
        {name: column[rows] for name, column in loans.determinants.items()}, rows.sum()
    )[0]
    pit = scores.by_loan(
        model_forecast(fit._draws, Book(x), last),
        loans.recovery[rows],
        np.random.default_rng(seed).random(len(x)),
    )["pit"]
    lgd = fit.downturn().iloc[0]
    covered = (
        lgd["bad_regime_lgd_low"]
        <= true_bad_regime_lgd(portfolio, ~rows)
        <= lgd["bad_regime_lgd_high"]
    )
    return pd.DataFrame({"seed": seed, "pit": pit, "covered": covered})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=60)
    found = pd.concat([replicate(seed) for seed in range(parser.parse_args().portfolios)])
    share, error, _ = scores.clustered(
        found["pit"].between(0.05, 0.95).to_numpy(dtype=float), found["seed"].to_numpy()
    )
    first = found.groupby(
        "seed"
    ).first()  # loans of one portfolio share a regime, so the test takes one from each
    print(f"90% intervals held {share:.3f} (se {error:.3f}) of {len(found):,} loans.")
    print(
        f"Uniform PIT: Kolmogorov-Smirnov p = {stats.kstest(first['pit'], 'uniform').pvalue:.2f}."
    )
    print(
        f"95% intervals for the bad regime's LGD covered {first['covered'].sum()} of {len(first)}."
    )
