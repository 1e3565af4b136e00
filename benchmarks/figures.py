"""CPU seconds of the figures that follow a fit, with their results. Any release can run it.

`fit FOLDER` saves two fits. `time FOLDER LOANS` asks each of them for a book of that many loans.
"""

import argparse
from pathlib import Path

import banks
import common
import numpy as np
import pandas as pd

import recoverycycle as rc

BANK = banks.Bank(2, years=12, at_risk=5000, driver=0.4)
SHORT = {"chains": 1, "draws": 2000, "random_seed": 1, "progressbar": False}


def monthly(table):
    months = table.loc[table.index.repeat(12)].reset_index(drop=True)
    return months.assign(year=pd.period_range(str(table["year"][0]), periods=len(months), freq="M"))


def fit(folder):
    economy = rc.read_economy(monthly(BANK.economy()), drivers="unemployment")
    table = BANK.loans()
    rc.fit(rc.read_loans(table, **banks.READ), economy=economy, **SHORT).save(folder / "yearly.nc")
    days = pd.to_timedelta(np.random.default_rng(0).exponential(500, len(table)).round(), "D")
    table["ended"] = pd.to_datetime(table[banks.READ["period"]]) + days
    still_open = {"resolved": "ended", "as_of": banks.FIRST_YEAR + BANK.years - 1}
    loans = rc.read_loans(table, **banks.READ | still_open, freq="quarter")
    rc.fit(loans, economy=economy, regimes=1, **SHORT).save(folder / "quarterly.nc")


def time(folder, count):
    yearly, quarterly = (rc.load(folder / f"{name}.nc") for name in ("yearly", "quarterly"))
    book = BANK.book(count)
    heavy = book.assign(ead=book["ead"] * np.random.default_rng(0).pareto(1.3, count))
    paths = {"base": monthly(BANK.scenario([0, 0, 0])), "severe": monthly(BANK.scenario([1, 2, 1]))}
    given = {"exposure": "ead", "default_probability": 0.02}
    terms = given | {"stage": 2, "rate": 0.05, "term": 3}

    def tail(book, **options):
        table = yearly.portfolio_loss(book, exposure="ead", **options)
        return table[["loss", "simulation_error"]].iloc[[0, 4, 6]] / book["ead"].sum()

    calls = {
        "downturn": lambda: yearly.downturn(book, exposure="ead").filter(like="downturn_lgd"),
        "stress": lambda: yearly.stress(book, paths).filter(like="expected_lgd")[-2:],
        "capital": lambda: yearly.capital(book, **given, asset_class="retail")["lgd"][:4],
        "loss": lambda: tail(book),
        "concentrated loss": lambda: tail(heavy),
        "concentrated loss at a PD of 2%": lambda: tail(heavy, default_probability=0.02),
        "ecl": lambda: quarterly.expected_credit_loss(
            book, paths, {"base": 0.5, "severe": 0.5}, **terms
        )["ecl"][:4],
    }
    for one in (yearly, quarterly):
        one.predict(book[:5])
    for name, call in calls.items():
        began = common.cpu_seconds()
        result = np.round(call().to_numpy(), 4).tolist()
        print(f"{name}: {common.cpu_seconds() - began:.1f} s; {result}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["fit", "time"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("loans", type=int, nargs="?", default=5000)
    given = parser.parse_args()
    fit(given.folder) if given.study == "fit" else time(given.folder, given.loans)
