"""Whether figures rest on the loans, and not on the seed. All books are simulated.

`seeds` fits one ledger of 700 loans by quarter, with several seeds and orders of rows. `coverage`
sets the intervals of ledgers seen early beside a fit that knows how every workout ended. `heap` is
the VaR of books whose years differ by a rare heap of good recoveries.
"""

import argparse
import time

import cash
import common  # noqa: F401
import heaped
import numpy as np
import pandas as pd

import recoverycycle as rc

FIGURES = "next", "long_run", "downturn"
DATES = "2019", "2019-01-31"


def fitted(loans, seed, options):
    return rc.fit(loans, preset="forecast", random_seed=seed, progressbar=False, **options)


def read(defaults, flows, as_of, freq="quarter"):
    ledger = rc.read_ledger(defaults, flows, as_of=as_of, **cash.NAMES)
    return rc.read_loans(ledger, resolved="closed_on", freq=freq, covariates=["score", "secured"])


def by_loan(fit, book):
    table = fit.downturn(book, per_loan=True)
    ahead = fit.predict(book, regime="next", quantiles=())["expected_lgd"]
    return ahead, table["long_run_lgd"], table["downturn_lgd"]


def seeds(kind, options):
    defaults, flows = cash.book(kind, 1, 700)
    book = defaults[["score", "secured"]]
    for as_of in DATES:
        began = time.perf_counter()
        found = []
        for seed in range(1, 7):
            files = (table.sample(frac=1, random_state=seed) for table in (defaults, flows))
            found.append(by_loan(fitted(read(*files, as_of), seed, options), book))
        found = np.array(found)  # (seed, figure, loan)
        table = {
            "mean": found.mean((0, 2)),
            "sd": found.mean(2).std(0, ddof=1),
            "largest sd of a loan": found.std(0, ddof=1).max(1),
        }
        print(kind, as_of, f"{time.perf_counter() - began:.0f} s")
        print(pd.DataFrame(table, FIGURES).T.round(4), flush=True)


def coverage(kind, options):
    """The truth is the same model's figure once every workout has ended. Its own interval is what
    is left when the completions are known, so the two together should make up the earlier one.
    """
    rows = []
    for seed in range(1, 9):
        defaults, flows = cash.book(kind, seed, 700)
        year = 2016 + seed % 4
        seen = defaults[defaults["default_date"].dt.year <= year]
        own = flows[flows["loan_id"].isin(seen["loan_id"])]
        ended = rc.discount(seen, own, **cash.NAMES)
        covariates = {"covariates": ["score", "secured"], "out_of_range": "clip"}
        known = rc.read_loans(ended, recovery="recovery", period="default_date", **covariates)
        fits = [fitted(one, seed, options) for one in (read(seen, own, year, "year"), known)]
        book = seen[["score", "secured"]]
        early, late = (fit.downturn(book, periods=[year]).iloc[0] for fit in fits)
        for name in ("long_run_lgd", "downturn_lgd"):
            low, high = early[f"{name}_low"], early[f"{name}_high"]
            rows.append(
                {
                    "figure": name.replace("downturn_lgd", "last year's"),
                    "held": low <= late[name] <= high,
                    "miss": abs(early[name] - late[name]),
                    "half-width": (high - low) / 2,
                    "once known": (late[f"{name}_high"] - late[f"{name}_low"]) / 2,
                }
            )
    print(kind, pd.DataFrame(rows).groupby("figure").mean().round(3), sep="\n", flush=True)


def heap(_, options):
    for seed in range(4):
        table = heaped.book(seed)
        fit = fitted(rc.read_loans(table, recovery="recovery", period="year"), seed, options)
        book = table[:700].assign(share=1 / 700)
        expected, _, var, _ = fit.portfolio_loss(book, exposure="share", levels=[0.99])["loss"]
        yearly = 1 - table.groupby("year")["recovery"].mean()
        passed = (yearly > var).sum()
        print(f"{(var - expected) / yearly.std():.2f} yearly sds; passed in {passed} of 12 years")


if __name__ == "__main__":
    studies = {"seeds": seeds, "coverage": coverage, "heap": heap}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("kinds", nargs="*", default=cash.KINDS[:3])
    parser.add_argument("--regimes", type=int, default=1)
    parser.add_argument("--short", action="store_true", help="one short chain, for a quick look")
    given = parser.parse_args()
    chains = {"chains": 1, "draws": 600} if given.short else {"cores": 1}
    for one in given.kinds[:1] if given.study == "heap" else given.kinds:
        studies[given.study](one, chains | {"regimes": given.regimes})
