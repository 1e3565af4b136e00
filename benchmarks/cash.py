"""Open workouts valued from their ledger, on simulated books whose future is known.

Three kinds come from `ledgers.py` beside the shared data, and the fourth is `simulate --ledger`'s.
"""

import argparse
import importlib.util
import time
import warnings

import common
import numpy as np
import pandas as pd

import recoverycycle as rc
from recoverycycle.data.ledger.simulate import simulate_ledger
from recoverycycle.models.parts import cash as part

KINDS = "unsecured", "secured", "mixed", "lumpy"
NAMES = {
    "id": "loan_id",
    "default_date": "default_date",
    "exposure": "ead",
    "date": "booked_on",
    "amount": "cash",
}
CURES = {"cured": "cured_on", "cure_balance": "balance_at_cure"}


def book(kind, seed, loans=2000):
    if kind == "lumpy":
        return simulate_ledger(loans, 10, seed)
    spec = importlib.util.spec_from_file_location("books", common.DATA.parent / "ledgers.py")
    spec.loader.exec_module(books := importlib.util.module_from_spec(spec))
    return books.book(kind, seed, loans)


def read(defaults, flows, year, rate=0.0):
    """The loans as they stood at the end of a year, and each one's true final recovery."""
    options = NAMES | {"rate": rate} | (CURES if "cured_on" in defaults else {})
    truth = rc.discount(defaults, flows, **options).set_index("loan_id")["recovery"]
    ledger = rc.read_ledger(defaults, flows, as_of=year, **options)
    return rc.read_loans(ledger, resolved="closed_on", out_of_range="keep"), truth


def of_the_cash_model(kind, seed, year):
    defaults, flows = book(kind, seed)
    loans, truth = read(defaults, flows, year)
    began = time.perf_counter()
    cash = part.open_cash(loans, part.sample_cash(part.Panel.of(loans), {}, None, seed), seed)
    final = part.final_recoveries(loans, cash)
    seconds = time.perf_counter() - began
    still = loans.workouts.open
    further = truth[still.ids].to_numpy() - still.recovered
    ours = final.mean(0) - still.recovered
    later = flows[flows["loan_id"].isin(still.ids) & (flows["booked_on"].dt.year == year + 1)]
    totals = cash.paths.money[:, 0, :4].sum(1)
    low, high = np.quantile(totals, [0.025, 0.975])
    return {
        "error": (ours - further).mean(),
        "miss": abs((ours - further).mean()),
        "held": low <= later["cash"].sum() <= high,
        "half_width": (high - low) / 2 / totals.mean(),
        "rmse": np.sqrt(np.mean((ours - further) ** 2)),
        "triangle_rmse": np.sqrt(np.mean((cash.panel.triangle(cash.steps).sum(1) - further) ** 2)),
        "unseen": part._share_unseen(cash),
        "break": part._break(cash.panel) is not None,
        "seconds": seconds,
    }


def of_new_defaults(kind, seed, year):
    """The same book forecast as new defaults, each in its own period."""
    defaults, flows = book(kind, seed)
    loans, truth = read(defaults, flows, year)
    fit = rc.fit(
        loans,
        preset="forecast",
        regimes=1,
        chains=1,
        draws=200,
        random_seed=seed,
        progressbar=False,
    )
    seen = defaults[defaults["default_date"].dt.year <= year]
    error = fit.predict(seen)["expected_recovery"].mean() - truth[seen["loan_id"]].mean()
    return {
        "error": error,
        "miss": abs(error),
        "far": "far_from_triangle" in fit.summary["findings"],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", rc.RecoveryWarning)
    studies = {"cash": of_the_cash_model, "new": of_new_defaults}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--kinds", nargs="+", default=KINDS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1, 6))
    parser.add_argument("--years", nargs="+", type=int, default=(2013, 2015, 2017, 2019))
    given = parser.parse_args()
    rows = [
        {"kind": kind, "year": year, **studies[given.study](kind, seed, year)}
        for kind in given.kinds
        for year in given.years
        for seed in given.seeds
    ]
    print(pd.DataFrame(rows).groupby(["kind", "year"], sort=False).mean().round(3).to_string())
