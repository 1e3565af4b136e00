"""Rolled fits beside fresh ones, on simulated ledgers.

`quarters` rolls a fit of 2016 over eight quarters. `large` times one close of 100,000 open loans.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cash
import common  # noqa: F401
import pandas as pd

import recoverycycle as rc
from recoverycycle.analysis.risk.cash import best_estimates
from recoverycycle.models.parts.cash import OpenCash, Panel, sample_cash

SHORT = {"regimes": 1, "chains": 1, "draws": 200, "tune": 30, "progressbar": False}


def read(defaults, flows, as_of):
    cures = cash.CURES if "cured_on" in defaults else {}
    ledger = rc.read_ledger(defaults, flows, as_of=str(as_of), **cash.NAMES, **cures)
    return rc.read_loans(ledger, resolved="closed_on")


def quarters(kind, seed):
    files = cash.book(kind, seed)
    fit = last = rc.fit(read(*files, 2016), random_seed=seed, **SHORT)
    rows = []
    for quarter in pd.period_range("2017Q1", "2018Q4", freq="Q"):
        loans = read(*files, quarter)
        later = fit.roll_forward(loans)
        lines = rc.movement(last, later).set_index("line")["provision"]
        panel = Panel.of(loans)
        refit = best_estimates(OpenCash(panel, sample_cash(panel, {}, None, seed, 200), seed)).sum()
        shares = lines[["cash_shortfall", "reforecast"]] / lines["opening"]
        due = "95% interval" in later.verdict
        rows.append({"from a refit": abs(lines["closing"] / refit - 1), **shares, "cash odd": due})
        last = later
    flows = files[1].assign(cash=lambda f: f["cash"].mask(f["booked_on"] > "2017", f["cash"] / 2))
    halved = fit.roll_forward(read(files[0], flows, "2017Q4"))
    return pd.DataFrame(rows).mean().to_dict() | {"halved": "95% interval" in halved.verdict}


def large():
    files = cash.book("lumpy", 1, 215_000)
    fit = rc.fit(read(*files, "2019Q3"), random_seed=1, **SHORT | {"draws": 50})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fit.save(folder / "fit.nc")
        for table, file in zip(files, ("defaults", "flows")):
            table.to_parquet(folder / file)
        line = "roll fit.nc defaults --ledger flows --as-of 2019 --out later"
        began = time.perf_counter()
        subprocess.run([Path(sys.executable).with_name("recoverycycle"), *line.split()], cwd=folder)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(f"{time.perf_counter() - began:.0f} s, {peak:.1f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["quarters", "large"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    given = parser.parse_args()
    if given.study == "large":
        large()
    for kind in cash.KINDS if given.study == "quarters" else ():
        table = pd.DataFrame([quarters(kind, seed) for seed in given.seeds])
        print(kind, table.round(4), sep="\n", flush=True)
