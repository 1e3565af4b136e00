"""The preset on large books. `ratio` sets its CPU time beside CatBoost's, `command` times the whole
`fit` command on both cores, and `agree` holds the surrogate's draws against the plain sampler's.
`ledger` times a fit with and without its ledger, and `ecl` a large book's expected credit loss.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import banks
import cash
import common
import grouped
import groups
import numpy as np
import pandas as pd
from real_books import effort, fitted

import recoverycycle as rc
from recoverycycle.custom_steps.geometry import surrogate
from recoverycycle.data.ledger.simulate import simulate_ledger

LAWS = {
    "clipped": lambda loans: grouped.book(1, loans, extra=6, clipped=True),
    "beta": lambda loans: grouped.book(1, loans, extra=6),
    "eras": lambda loans: grouped.eras(1, loans),
}


def book(loans, law):
    return LAWS[law](loans)


def ratio(loans, law):
    table = book(loans, law)
    began = common.cpu_seconds()
    groups.catboost(table, table[:1])
    theirs = common.cpu_seconds() - began
    fit = fitted(rc.read_loans(table, **groups.READ), preset="forecast")
    ours = common.cpu_seconds() - began - theirs
    print(
        f"{loans:,} {law}: {ours:.0f} s against {theirs:.1f}, {ours / theirs:.1f} times",
        effort(fit),
    )


def command(loans, law):
    with tempfile.TemporaryDirectory() as scratch:
        file, flows = Path(scratch, "loans.csv"), Path(scratch, "flows.csv")
        if law == "ledger":
            defaults, paid = simulate_ledger(loans, 10, 1)
            # Each payment is split over a week, which gives 20 flows a loan.
            parts = -(-20 * loans // len(paid))
            paid = paid.loc[paid.index.repeat(parts)].reset_index(drop=True)
            part = paid.index % parts
            paid["cash"] *= 2 * (part + 1) / parts / (parts + 1)
            paid["booked_on"] += pd.to_timedelta(part % 7, "D")
            for table, path in zip((defaults, paid), (file, flows)):
                table.to_csv(path, index=False)
                print(f"{path.name} has {len(table):,} rows")
            options = f"--ledger {flows} --id loan_id --default-date default_date --exposure ead "
            options += (
                "--date booked_on --amount cash --resolved closed_on --as-of 2019 "
                "--cured cured_on --cure-balance balance_at_cure"
            )
        else:
            book(loans, law).to_csv(file, index=False)
            options = "--recovery recovery --period year"
        program = [sys.executable, "-c", "from recoverycycle.cli import main; main()", "fit", file]
        rest = [*options.split(), "--preset", "forecast", "--seed", "1", "--out", f"{scratch}/fit"]
        began = time.perf_counter()
        done = subprocess.run([*program, *rest], check=False)
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(
        f"exit {done.returncode}, {time.perf_counter() - began:.0f} s, largest process "
        f"{memory:.1f} GB"
    )


def agree(loans, law):
    import arviz as az

    read = rc.read_loans(book(loans, law), **groups.READ)
    names = ["intercept", "beta", "cutpoints", "mu", "sigma2", "gamma", "period_effect"]
    found = []
    for least in (surrogate.MIN_LOANS, np.inf):
        surrogate.MIN_LOANS = least
        idata = fitted(read, preset="forecast", regimes=1).to_arviz(pointwise=False)
        print("on a surrogate:", "stand_in_accepted" in idata.sample_stats)
        found.append(az.summary(idata, var_names=names, round_to=8).astype(float).query("sd > 0"))
    for figure in ("mean", "sd"):
        error = np.hypot(*(table[f"mcse_{figure}"] for table in found))
        z = (found[0][figure] - found[1][figure]) / error
        print(
            f"{figure}: {len(z)} gaps in Monte Carlo errors; rms {(z**2).mean() ** 0.5:.2f}, "
            f"largest {z.abs().max():.2f}"
        )


def ledger(loans, _):
    defaults, flows = cash.book("mixed", 1, loans)
    plain = rc.discount(defaults, flows, **cash.NAMES, rate=0, as_of=2019)
    without = {"recovery": "recovery", "period": "default_date", "resolved": "closed_on"}
    with_ledger = cash.read(defaults, flows, 2019)[0]
    without |= {"as_of": 2019, "out_of_range": "keep", "covariates": list(with_ledger.determinants)}
    for name, read in (("with", with_ledger), ("without", rc.read_loans(plain, **without))):
        began = common.cpu_seconds()
        fit = fitted(read, preset="forecast")
        print(f"{name}: {common.cpu_seconds() - began:.0f} CPU seconds", effort(fit), peak_memory())


def ecl(loans, _):
    bank = banks.Bank(2, at_risk=3000, driver=0.4)
    economy = rc.read_economy(bank.economy(), drivers="unemployment")
    defaults = rc.read_loans(bank.loans(), **banks.READ)
    fit = fitted(defaults, preset="forecast", economy=economy, draws=1000)
    scenarios = {f"up {sds}": bank.scenario([sds] * 3) for sds in range(3)}
    weights = dict(zip(scenarios, (0.5, 0.3, 0.2)))
    terms = {"exposure": "ead", "default_probability": 0.02, "stage": 2, "rate": 0.05, "term": 30}
    performing = bank.book(loans)
    began = time.perf_counter()
    fit.expected_credit_loss(performing, scenarios, weights, **terms)
    print(f"{loans:,} loans: {time.perf_counter() - began:.0f} s", peak_memory())


def peak_memory():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB"


if __name__ == "__main__":
    studies = {"ratio": ratio, "command": command, "agree": agree, "ledger": ledger, "ecl": ecl}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("loans", type=int)
    parser.add_argument("law", choices=[*LAWS, "ledger"], nargs="?", default="clipped")
    given = parser.parse_args()
    studies[given.study](given.loans, given.law)
