"""Time and peak memory of whole commands on simulated portfolios.

Linux only; run nothing else meanwhile.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import common  # noqa: F401
import numpy as np
import psutil

import recoverycycle as rc
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.kernel.blocks import arrange
from recoverycycle.models.kernel.summed import log_likelihood
from recoverycycle.models.parameters import Structure

DATA = ("--recovery", "recovery", "--period", "year")


def measure(*arguments):
    """Wall seconds, and the peak over time of all processes' memory, with shared pages counted
    once.
    """
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [Path(sys.executable).with_name("recoverycycle"), *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while process.poll() is None:
        try:
            peak = max(
                peak,
                sum(p.memory_full_info().pss for p in [process, *process.children(recursive=True)]),
            )
        except psutil.Error:
            continue
        time.sleep(
            0.2
        )  # reading the memory takes CPU from the fit, and so adds a little to its time
    return f"{time.perf_counter() - began:.1f} s, {peak / 1e9:.2f} GB, exit {process.returncode}"


def fit(file, folder, *options):
    saving = "--out", folder / "fit", "--overwrite"
    result = measure("fit", file, *DATA, *saving, "--seed", 1, *options)
    summary = json.loads((folder / "fit" / "summary.json").read_text())
    figures = ("min_ess_bulk", "max_rhat", "thin", "sampling_cpu_seconds", "compile_cpu_seconds")
    return ", ".join([result, *(f"{name} {summary[name]:.4g}" for name in figures)])


def gradients():
    rng = np.random.default_rng(0)
    for count, width, periods in (
        (1611, 20, 29),
        (16_000, 20, 29),
        (160_000, 20, 29),
        (10**6, 20, 29),
        (16_000, 200, 29),
        (16_000, 20, 290),
    ):
        s = Structure(2, width, periods, 4, True, True)
        y = np.where(rng.random(count) < 0.62, Y_FULL, rng.normal(0, 0.8, count))
        blocks = arrange(s, rng.normal(size=(count, width)), y, rng.integers(periods, size=count))
        p = {
            "intercept": [3, 4],
            "beta": rng.normal(0, width**-0.5, (2, width)),
            "cutpoints": [0, 0.8, 3],
            "stay": [0.5, 0.7],
        }
        flat = s.pack(p | {"mu": [-5.61, -1.2, 0, 5.612], "sigma2": [0.09, 0.5, 0.5, 0.002]})
        best = (
            min(
                timeit.repeat(
                    lambda f=flat, b=blocks: log_likelihood(f, b, np.empty(f.size)),
                    number=5,
                    repeat=9,
                )
            )
            / 5
        )
        print(f"{count:,} loans, {width} covariates, {periods} periods: {1e6 * best:,.0f} µs")


def run(case, folder, options):
    file, rng = folder / "loans.parquet", np.random.default_rng(1)
    data = rc.simulate(
        int(case) if case.isdigit() else 16_000,
        periods=290 if case == "periods" else 29,
        random_seed=1,
    ).data
    if case == "covariates":
        data = data.join(type(data)(rng.normal(size=(len(data), 180))).add_prefix("noise_"))
    if case == "periods":
        data["year"] -= 1986
    data.to_parquet(file)
    del data
    return fit(file, folder, *options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases",
        nargs="+",
        help="a number of loans, or: covariates periods gradients",
    )
    parser.add_argument("--preset", action="store_true", help="fit the forecast preset")
    given = parser.parse_args()
    options = ["--preset", "forecast"] if given.preset else []
    for case in given.cases:
        if case == "gradients":
            gradients()
            continue
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{case}: {run(case, Path(scratch), options)}", flush=True)
