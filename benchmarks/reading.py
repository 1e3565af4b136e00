"""Time reading and checking a large file, beside `pandas.read_csv`.

    python benchmarks/reading.py [--rows 1000000] [--layouts lender,wide,ledger]

The budget is three times pandas' time, plus 5 seconds. Exits with status 1 if a layout is over it.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import pandas as pd

from recoverycycle.data.ledger.reading import discount

rc = common.rc


def lender(rows):
    """A lender's export: identifiers, dates, amounts, categories and a few blanks."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2005-01-01", "2020-12-31").strftime("%Y-%m-%d")
    return pd.DataFrame(
        {
            "loan_id": "L" + pd.Series(rng.permutation(rows)).astype(str).str.zfill(8),
            "customer_id": rng.integers(10**6, 2 * 10**6, rows),
            "default_date": days[rng.integers(len(days), size=rows)],
            "ead": rng.lognormal(11, 1, rows).round(2),
            "ltv": rng.uniform(0.3, 1.3, rows).round(2),
            "income": np.where(rng.random(rows) < 0.02, np.nan, rng.lognormal(11, 0.5, rows) // 1),
            "secured": rng.choice(["Y", "N"], rows),
            "segment": rng.choice(["retail", "SME", "corporate", "real estate"], rows),
            "rr": rng.normal(0.6, 0.4, rows).clip(0, 1).round(4),
        }
    )


def workouts(rows):
    """The same, with dates of resolution that are blank for the workouts still open."""
    table, days = lender(rows), np.random.default_rng(1).lognormal(6.5, 0.8, rows).clip(max=9000)
    ended = pd.to_datetime(table["default_date"]) + pd.to_timedelta(days.round(), unit="D")
    return table.assign(closed_on=ended.where(ended <= "2020-12-31"))


def ledger(rows):
    """Cash flows, ten to a loan of `lender`."""
    rng = np.random.default_rng(1)
    loans = lender(rows // 10).sample(rows, replace=True, random_state=1)
    waited = pd.to_timedelta(rng.integers(1500, size=rows), unit="D")
    return loans[["loan_id"]].assign(
        booked_on=(pd.to_datetime(loans["default_date"]) + waited).to_numpy(),
        cash=(loans["ead"].to_numpy() * rng.normal(0.07, 0.05, rows)).round(2),
    )


def wide(rows):
    """The paper's twenty determinants."""
    return rc.simulate(rows, random_seed=0).data.round(6)


LENDER = {"recovery": "rr", "period": "default_date", "exposure": "ead"}
LEDGER = {"id": "loan_id", "default_date": "default_date", "exposure": "ead"}
# The table, how it is written, and how it is read.
LAYOUTS = {
    "lender": (lender, {}, LENDER),
    "where-and-id": (lender, {}, LENDER | {"where": 'segment != "SME"', "id": "loan_id"}),
    "decimal-commas": (lender, {"sep": ";", "decimal": ","}, LENDER),
    "total-row": (lender, {}, LENDER),
    "wide": (wide, {}, {"recovery": "recovery", "period": "year"}),
    "open-workouts": (workouts, {}, LENDER | {"resolved": "closed_on"}),
    "ledger": (ledger, {}, LEDGER | {"date": "booked_on", "amount": "cash"}),
}


def timed(function, *arguments, **options):
    """Seconds on the clock, and of CPU."""
    clock, cpu = time.perf_counter(), time.process_time()
    function(*arguments, **options)
    return time.perf_counter() - clock, time.process_time() - cpu


def check(path, **options):
    return rc.read_loans(path, **options).summary()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--layouts", default=",".join(LAYOUTS))
    given, over = parser.parse_args(), False
    print("| layout | MB | pandas, s (CPU) | read and check, s (CPU) | budget, s |")
    print("|---|---|---|---|---|")
    for name in given.layouts.split(","):
        make, written, options = LAYOUTS[name]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "loans.csv")
            make(given.rows).to_csv(path, index=False, **written)
            if name == "total-row":
                with path.open("a") as file:
                    file.write("\nTotal,,,123456789.00\nSource: the warehouse\n")
            task = [check, path]
            if name == "ledger":
                task = [discount, Path(folder, "defaults.csv"), path]
                lender(given.rows // 10).to_csv(task[1], index=False)
            theirs, ours = timed(pd.read_csv, path, **written), timed(*task, **options)
            size, budget = path.stat().st_size / 1e6, 3 * theirs[0] + 5
        over |= ours[0] > budget
        print(
            f"| {name} | {size:.0f} | {theirs[0]:.1f} ({theirs[1]:.1f}) "
            f"| {ours[0]:.1f} ({ours[1]:.1f}) | {budget:.1f} |"
        )
    sys.exit(over)


if __name__ == "__main__":
    main()
