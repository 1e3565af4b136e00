"""Snapshots of simulated books: `cents` beside their ledgers, and `rows N` for time and memory."""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import cash
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import recoverycycle as rc

NAMES = {"id": "account", "date": "month", "balance": "balance", "in_default": "dpd > 90"}
MONTHS = 50


def as_snapshots(defaults, flows):
    """Each loan from three months before its default until its last flow or its closing."""
    cash = flows.groupby(["loan_id", flows["booked_on"].dt.to_period("M")])["cash"].sum()
    rows = []
    for loan in defaults.itertuples():
        began, closed = (pd.Period(day, "M") for day in (loan.default_date, loan.closed_on))
        paid = cash.get(loan.loan_id, pd.Series(dtype=float)).to_dict()
        for month in pd.period_range(began - 3, max([closed, *paid])):
            owed = loan.ead * (month < closed)
            amount = paid.get(month, 0) if month > began else 50
            rows.append((loan.loan_id, str(month), owed, 120 * (month >= began), amount))
    return pd.DataFrame(rows, columns=["account", "month", "balance", "dpd", "paid"])


def cents(kind):
    files = cash.book(kind, 1, 700)
    ledger = rc.read_ledger(*files, rate=0, **cash.NAMES).table.set_index("loan_id")
    rows = as_snapshots(*files)
    rows["total"] = rows.groupby("account")["paid"].cumsum()
    for option, column in (("paid", "paid"), ("paid_to_date", "total")):
        found = rc.read_snapshots(rows, rate=0, **NAMES, **{option: column}).table.set_index(
            "account"
        )
        gaps = found["recovery"] * found["exposure"] - ledger["recovery"] * ledger["ead"]
        print(kind, option, f"largest gap {np.abs(gaps.to_numpy()).max():.1e}")


def write(path, rows):
    """An extract for each month, of accounts of which a twentieth default."""
    rng = np.random.default_rng(0)
    count = rows // MONTHS
    began = rng.integers(1, 20 * MONTHS, count)
    fixed = {"account": np.char.mod("A%08d", np.arange(count)), "score": rng.normal(size=count)}
    fixed["region"] = rng.choice(["north", "south"], count)
    writer = None
    for k, month in enumerate(pd.date_range("2015-01-31", periods=MONTHS, freq="ME")):
        columns = {"month": month, "balance": 1e4 * (k < began + 20), "dpd": 120 * (k >= began)}
        columns["paid"] = rng.gamma(2, 100, count).round(2) * (k < began + 20)
        extract = pa.Table.from_pandas(pd.DataFrame(fixed | columns))
        writer = writer or pq.ParquetWriter(path, extract.schema)
        writer.write_table(extract)
    writer.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["cents", "rows"])
    parser.add_argument("rows", type=int, nargs="?")
    given = parser.parse_args()
    for kind in cash.KINDS[:3] if given.study == "cents" else ():
        cents(kind)
    if given.study == "rows":
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "a.parquet"), given.rows)
            call = f"rc.read_snapshots({str(path)!r}, paid='paid', **{NAMES})"
            call = f"import recoverycycle as rc; print({call})"
            subprocess.run([sys.executable, "-c", call], check=True)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        print(f"{used.ru_utime + used.ru_stime:.0f} CPU s, {used.ru_maxrss / 2**20:.1f} GB")
