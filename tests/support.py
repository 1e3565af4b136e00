"""A small simulated portfolio. Tests share its shape, and so share compiled code."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import recoverycycle as rc

ROOT = Path(__file__).resolve().parents[1]
STATE = np.array([1, 1, 0, 0, 1, 1, 1, 0, 1, 1])
TRUTH = {
    "intercept": np.array([1.1, 2.4]),
    "beta": np.array([[0.7, 0.0], [0.1, 0.5]]),
    "cutpoints": np.array([0, 1.0, 2.2]),
    "mu": np.array([-1.3, 0.8]),
}


def small_table(seed=0, each=50, state=STATE):
    rng = np.random.default_rng(seed)
    year = np.repeat(np.arange(len(state)), each)
    x = np.column_stack([rng.normal(10, 2, len(year)), rng.random(len(year)) < 0.4])
    score = TRUTH["intercept"][state[year]] + ((x - x.mean(0)) / x.std(0, ddof=1) * TRUTH["beta"][state[year]]).sum(1)
    label = np.searchsorted(TRUTH["cutpoints"], rng.normal(score))
    partial = ndtr(rng.normal(TRUTH["mu"][np.clip(label - 1, 0, 1)], 0.45))
    recovery = np.select([label == 0, label == 3], [0.0, 1.0], partial)
    return pd.DataFrame({"recovery": recovery, "year": 2000 + year, "size": x[:, 0], "secured": x[:, 1]})


def read(table, **options):
    return rc.read_loans(table, **{"recovery": "recovery", "period": "year"} | options)


def fit(loans, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.RecoveryWarning)
        return rc.fit(loans, **{"random_seed": 1, "cores": 1, "progressbar": False} | options)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not part of the repository, and is absent")
    return path


def command(*arguments):
    program = [sys.executable, "-c", "from recoverycycle.cli import main; main()"]
    return subprocess.run([*program, *map(str, arguments)], capture_output=True, text=True)


def mean_and_error(draws):
    """The mean of (chain, draw, ...) and its Monte Carlo error, by ArviZ."""
    import arviz as az
    import xarray as xr

    values = np.asarray(draws, dtype=float).reshape(*np.shape(draws)[:2], -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        error = az.mcse(xr.Dataset({"v": (("chain", "draw", "k"), values)}))["v"].values
    return values.mean((0, 1)), np.nan_to_num(error)


def assert_agree(first, second, limit=4.5):
    (a, error_a), (b, error_b) = mean_and_error(first), mean_and_error(second)
    assert (np.abs(a - b) <= limit * np.hypot(error_a, error_b) + 1e-12).all(), (a, b, error_a, error_b)
