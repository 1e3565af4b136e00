"""Time and memory of `discount` on a large simulated ledger. Run nothing else meanwhile."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

NAMES = "--id loan_id --default-date default_date --exposure ead --date booked_on --amount cash"


def write(folder, flows):
    rng = np.random.default_rng(0)
    count = flows // 20
    ids = np.char.mod("L%07d", np.arange(count))
    began = np.datetime64("2010-01-01") + rng.integers(3650, size=count)
    ead = rng.lognormal(10, 0.7, count).round()
    pd.DataFrame({"loan_id": ids, "default_date": began, "ead": ead}).to_csv(
        folder / "loans.csv", index=False
    )
    for part, owner in enumerate(np.array_split(rng.integers(count, size=flows), 20)):
        columns = {
            "loan_id": ids[owner],
            "booked_on": began[owner] + rng.integers(1800, size=len(owner)),
            "cash": (ead[owner] * rng.gamma(2, 0.012, len(owner))).round(2),
            "channel": rng.choice(["transfer", "cheque"], len(owner)),
        }
        pd.DataFrame(columns).to_csv(folder / "flows.csv", index=False, mode="a", header=not part)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flows", type=int)
    parser.add_argument("pythons", nargs="*", default=[sys.executable], help="each with a release")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), given.flows)
        for python in given.pythons:
            command = [python, "-c", "from recoverycycle.cli import main; main()", "discount"]
            command += ["loans.csv", "flows.csv", *NAMES.split(), "--out=a.csv", "--overwrite"]
            began = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
            print(f"{python}: {time.perf_counter() - began:.1f} s; most so far {peak:.2f} GB")
