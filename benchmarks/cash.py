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
from scipy.special import expit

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


def ally(pool):
    """A real ledger. A loan defaults in its first month of three unpaid or of a write-off, and is
    open until its balance ends. Every exposure is scaled to 1, with its log as a covariate.
    """
    rows = pd.read_csv(common.DATA / "ally_snapshots.csv.gz", parse_dates=["month"])
    rows = rows.query("pool == @pool").sort_values(["loan_id", "month"])
    first = rows.query("months_unpaid >= 3 or written_off > 0").groupby("loan_id").head(1)
    first = first.assign(owed=first["balance"] + first["written_off"]).query("owed > 0")
    defaults = first.rename(columns={"month": "default_date"}).set_index("loan_id")
    later = rows.join(defaults[["default_date", "owed"]], "loan_id", how="inner")
    later = later.query("month >= default_date")
    cash = (later["paid"] + later["recovered"]) / later["owed"]
    flows = later.assign(booked_on=later["month"], cash=cash).query("month > default_date")
    defaults = defaults.assign(
        ead=1.0,
        size=np.log(defaults["owed"]),
        score=defaults["score"].fillna(defaults["score"].median()),
        closed_on=later.query("balance <= 0").groupby("loan_id")["month"].min(),
    )
    columns = ["default_date", "closed_on", "ead", "size", "score", "rate", "new_car"]
    return defaults[columns].reset_index(), flows.query("cash != 0")[
        ["loan_id", "booked_on", "cash"]
    ]


def driven_fit(seed, strength, loans=2000, **options):
    """A fit of a ledger whose odds of paying fall by `strength` for each sd of a driver.

    With it come two scenarios for 2020 to 2022, and the true provision under each.
    """
    rng = np.random.default_rng(seed)
    quarters = pd.period_range("2010Q1", "2034Q4", freq="Q")
    jobless = np.zeros(100)
    for t in range(1, 40):
        jobless[t] = 0.85 * jobless[t - 1] + rng.normal()
    jobless[:40] = (jobless[:40] - jobless[:40].mean()) / jobless[:40].std()
    severe = jobless + 2.5 * np.r_[np.zeros(40), np.ones(12), 0.8 ** np.arange(1, 49)]
    began = rng.integers(40, size=loans)
    ead = rng.lognormal(10, 0.7, loans).round()
    will = rng.normal(-0.7, 0.8, loans)
    age = np.arange(100) - began[:, None]

    def chance(driver):
        return expit(will[:, None] - 0.06 * age - strength * driver) * (age > 0) * (age <= 24)

    loan, t = np.nonzero(rng.random(age.shape) < chance(jobless))
    dates = quarters.to_timestamp() + pd.Timedelta(days=44)
    share = rng.uniform(0.02, 0.06, len(loan))
    flows = pd.DataFrame({"loan_id": loan, "booked_on": dates[t], "cash": share * ead[loan]})
    columns = {"default_date": dates[began], "closed_on": dates[began + 24], "ead": ead}
    defaults = pd.DataFrame({"loan_id": range(loans), **columns, "cover": rng.random(loans)})
    ledger = rc.read_ledger(defaults, flows, as_of=2019, **NAMES)
    read = rc.read_loans(ledger, resolved="closed_on", covariates=["cover"], freq="quarter")

    paths = {"baseline": jobless, "severe": severe}
    tables = {
        n: pd.DataFrame({"when": quarters.astype(str), "jobless": 6 + v}) for n, v in paths.items()
    }
    economy = rc.read_economy(tables["baseline"][:40], period="when", drivers="jobless")
    fit = rc.fit(read, economy=economy, random_seed=seed, progressbar=False, **options)
    worth = 1.07 ** -((np.arange(60) + 0.5) / 4)
    owed = fit.open_workouts()["balance"].sum()
    truth = {n: owed - 0.04 * ead @ chance(v)[:, 40:] @ worth for n, v in paths.items()}
    return fit, {name: table[40:52] for name, table in tables.items()}, truth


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
