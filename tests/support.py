"""A small simulated portfolio. Tests share its shape, and so share compiled code."""

import os
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from typer.testing import CliRunner

import recoverycycle as rc
from recoverycycle.api.cli import app
from recoverycycle.custom_steps.geometry.transport import GRID, TransportMap

ROOT = Path(__file__).resolve().parents[1]
LAYERS = "data", "models", "custom_steps", "analysis", "api"
SOURCES = [path for layer in LAYERS for path in sorted((ROOT / layer).rglob("*.py"))]
PYTHON = {"mode": "FAST_COMPILE"}  # for graphs that run too briefly to be worth compiling
# Added to every fit's seed. Draws differ between processors, so no test may count on one set.
SEED_SHIFT = int(os.environ.get("SEED_SHIFT", 0))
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
    score = TRUTH["intercept"][state[year]] + (
        (x - x.mean(0)) / x.std(0, ddof=1) * TRUTH["beta"][state[year]]
    ).sum(1)
    label = np.searchsorted(TRUTH["cutpoints"], rng.normal(score))
    partial = ndtr(rng.normal(TRUTH["mu"][np.clip(label - 1, 0, 1)], 0.45))
    recovery = np.select([label == 0, label == 3], [0.0, 1.0], partial)
    return pd.DataFrame(
        {"recovery": recovery, "year": 2000 + year, "size": x[:, 0], "secured": x[:, 1]}
    )


def read(table, **options):
    return rc.read_loans(table, **{"recovery": "recovery", "period": "year"} | options)


def fit(loans, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.RecoveryWarning)
        options = {"random_seed": 1, "cores": 1, "progressbar": False} | options
        if isinstance(options["random_seed"], int):
            options["random_seed"] += SEED_SHIFT
        return rc.fit(loans, **options)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not part of the repository, and is absent")
    return path


def command(*arguments):
    program = [sys.executable, "-c", "from recoverycycle.cli import main; main()"]
    return subprocess.run([*program, *map(str, arguments)], capture_output=True, text=True)


def invoke(*arguments, line=""):
    """What a command prints, run in this process. `line` has more arguments, as typed."""
    done = CliRunner().invoke(
        app, [*map(str, arguments), *shlex.split(line)], catch_exceptions=False
    )
    assert done.exit_code in (0, 3), done.output
    return done.output


def chain(step, start, length):
    """Positions from the gradient step alone, as (1, draw, coordinate)."""
    step.set_rng(np.random.default_rng(0))
    point, visited = (
        {
            n: start[part].reshape(shape)
            for n, part, shape in zip(step.names, step.slices, step.shapes)
        },
        [],
    )
    for i in range(-400, length):
        step.tune = i < 0
        point = step.step(point)[0]
        visited.append(step.position.copy())
    return np.array(visited)[None, 400:]


def random_transport(rng, centre, strength):
    """Three bends that fit nothing. A sampler must be exact under any."""
    size, shuffled = centre.size, rng.permutation(centre.size)
    block, drivers = shuffled[:2], shuffled[2:5]
    base, reads = np.array([[1.0, 0], [0.3, 0.8]]), strength * rng.standard_normal((2, size))
    reads[:, block] = np.linalg.inv(base)
    waves = np.sin(
        rng.uniform(0.3, 1, (3, 1, size + 4)) * GRID.clip(-4, 4)[:, None]
        + rng.uniform(0, 6, size + 4)
    )
    tables = np.concatenate(
        [strength * waves[..., :size], base.ravel() * np.exp(strength * waves[..., size:])], axis=2
    )
    return TransportMap(centre, block, reads, base, drivers, rng.uniform(0.8, 1.5, 3), tables)


def assert_taped_with_the_right_gradient(density, start):
    position = start + 0.1 * np.random.default_rng(0).normal(size=start.size)
    steps = 1e-6 * np.eye(position.size)
    slopes = [(density(position + h)[0] - density(position - h)[0]) / 2e-6 for h in steps]
    assert density.functions._own is None
    np.testing.assert_allclose(density(position)[1], slopes, rtol=1e-5, atol=1e-4)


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
    """Within Monte Carlo error, but never more than that of 100 effective draws."""
    means, errors = [], []
    for draws in (first, second):
        mean, error = mean_and_error(draws)
        sd = np.std(np.asarray(draws), axis=(0, 1)).ravel()
        means.append(mean)
        errors.append(np.minimum(error, sd / np.sqrt(100)))
    assert (np.abs(means[0] - means[1]) <= limit * np.hypot(*errors) + 1e-12).all(), (means, errors)
