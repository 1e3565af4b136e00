"""The waits, beside an earlier release's, in turn. Run nothing else meanwhile.

Install the release first, with `pip install --no-deps --target FOLDER CLONE_OF_IT`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import pandas as pd

PROGRAM = "from recoverycycle.cli import main; main()"


def seconds(environment, folder):
    file = common.DATA / "paper_like.csv"
    options = ["--recovery", "recovery", "--period", "year", "--seed", "1", "--overwrite"]
    command = [sys.executable, "-c", PROGRAM, "fit", file, *options, "--out", folder / "fit"]
    began = time.perf_counter()
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - began


def round_of(release, warm_runs):
    """A run with empty caches, then warm ones, for each version."""
    with tempfile.TemporaryDirectory() as scratch:
        for run in range(1 + warm_runs):
            for name, own in (("release", {"PYTHONPATH": str(release)}), ("present", {})):
                folder = Path(scratch, name)
                caches = {
                    "NUMBA_CACHE_DIR": str(folder / "numba"),
                    "PYTENSOR_FLAGS": f"base_compiledir={folder / 'pytensor'}",
                }
                yield name, "warm" if run else "cold", seconds(own | caches, folder)


_WAITS = """
import sys, time, common, recoverycycle as rc
kind, seed = sys.argv[1], int(sys.argv[2])
if kind == "predict":
    fit = rc.fit(common.read("paper-like"), random_seed=seed, progressbar=False)
    book = rc.simulate(100_000, random_seed=2).data
    work = lambda: fit.predict(book).empty or fit
    fit.predict(book[:100])
else:
    cycle = kind != "no cycle"
    loans = common.read(kind) if cycle else common.simulated(seed=seed, regimes=1)
    options = {"preset": "forecast" if cycle else None, "random_seed": seed, "progressbar": False}
    work = lambda: rc.fit(loans, **options)
began = time.perf_counter()
fit = work()
print(time.perf_counter() - began, fit.summary["compile_cpu_seconds"], fit.converged)
"""


def waits(release, cases):
    """Seconds in `fit` or `predict`, with what compiling took of a fit."""
    for kind, seed in cases:
        for name, own in (("release", {"PYTHONPATH": str(release)}), ("present", {})):
            command = [sys.executable, "-c", _WAITS, kind, str(seed)]
            options = {"env": os.environ | own, "cwd": Path(__file__).parent, "text": True}
            seconds, compiling, converged = subprocess.check_output(command, **options).split()
            figures = f"{float(seconds):.1f} s, compiling {compiling}, converged {converged}"
            print(f"{kind}, seed {seed}, {name}: {figures}", flush=True)


def door():
    """CPU seconds of sampling without and with `period_loglik`."""
    import pymc as pm

    import recoverycycle as rc
    from recoverycycle.models import paper

    loans = common.read("paper-like")
    for with_counts in (False, True):
        with pm.Model(coords=rc.coords(loans)) as model:
            p = paper.parameters(paper.PRIORS)
            if with_counts:
                counts = pm.NegativeBinomial.dist(pm.LogNormal("rate", 4, 1, dims="regime"), 2)
                p["period_loglik"] = pm.logp(counts, loans.counts[:, None])
            rc.recovery_likelihood(loans, **p)
        fits = [rc.fit(loans, model=model, random_seed=s, progressbar=False) for s in (1, 2, 3)]
        times = [(fit.summary["sampling_cpu_seconds"], fit.converged) for fit in fits]
        print("with period_loglik:" if with_counts else "without:", times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument(
        "studies", nargs="+", choices=["first", "predict", "preset", "no-cycle", "door"]
    )
    given = parser.parse_args()
    if "first" in given.studies:
        times = pd.DataFrame(round_of(given.release, 3), columns=["version", "cache", "seconds"])
        print(times.groupby(["cache", "version"])["seconds"].agg(["median", "min", "max"]).round(1))
    cases = {
        "predict": [("predict", 1), ("predict", 2)],
        "preset": [(book, seed) for book in ("fdic", "sba-504") for seed in (1, 2, 3)],
        "no-cycle": [("no cycle", seed) for seed in (1, 2, 3, 4)],
    }
    waits(given.release, [case for study in given.studies for case in cases.get(study, [])])
    if "door" in given.studies:
        door()
