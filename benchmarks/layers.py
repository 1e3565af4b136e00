"""What each layer of the sampler buys: fits of one length, with one layer switched off at a time.

The fits of a seed share its search for modes. The figure is the smallest effective sample size
(ESS) of any parameter, for each CPU second of sampling.
"""

import argparse
import copy
import functools
from contextlib import nullcontext
from unittest import mock

import common
import grouped
import numpy as np
import pandas as pd

import recoverycycle as rc
from recoverycycle.custom_steps import compound, gradient
from recoverycycle.custom_steps.compound import Sampler
from recoverycycle.custom_steps.geometry import ridges
from recoverycycle.custom_steps.modes import offsets

PRESET = {"preset": "forecast"}
BOOKS = {
    "paper-like": lambda: (common.read("paper-like"), {}),  # ridges and skewed slopes
    "large": lambda: (common.simulated(12_000), {}),  # regimes beyond doubt
    **{name: lambda name=name: (common.read(name), PRESET) for name in list(common.FILES)[1:]},
    "eras": lambda: (
        rc.read_loans(grouped.eras(1, 15_000), recovery="recovery", period="year"),
        PRESET,
    ),
}
SWITCHES = {
    "none": nullcontext,
    "ridges": lambda: mock.patch.object(ridges, "ODD_RIDGE", np.inf),
    "tails": lambda: mock.patch.object(ridges, "MAX_TAILS", 0),
    "offsets": lambda: mock.patch.object(offsets.Offsets, "of", return_value=None),
    "free ways": lambda: mock.patch.object(gradient, "widened", lambda factor, *_: factor),
    "reflections": lambda: mock.patch.object(offsets, "MAX_REFLECTED", 0),
    "holding": lambda: mock.patch.object(Sampler, "_certain_periods", return_value=[]),
    "jumps": lambda: mock.patch.object(Sampler, "mode_jumps", []),
    "close jumps": lambda: mock.patch.object(compound, "MAX_CLOSE", 1),
}


def fits(name, seed, layers, draws):
    loans, model = BOOKS[name]()
    search, found = compound.search, []

    def once(*given):
        found[:] = found or [search(*given)]
        return copy.deepcopy(found[0])

    fit = functools.partial(rc.fit, loans, random_seed=seed, cores=1, progressbar=False, **model)
    with mock.patch.object(compound, "search", once):
        fit(chains=1, draws=4, tune=4)
        for layer in ("none", *layers):
            with SWITCHES[layer]():
                summary = fit(draws=draws).summary
            ess, seconds = summary["min_ess_bulk"], summary["sampling_cpu_seconds"]
            print(f"{name}, seed {seed}, without {layer}: ESS {ess:.0f} in {seconds} s", flush=True)
            yield {"book": name, "without": layer, "ESS a second": ess / seconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("books", nargs="+", choices=BOOKS)
    parser.add_argument("--layers", nargs="+", choices=SWITCHES, required=True)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1, 11))
    parser.add_argument("--draws", type=int, default=500)
    given = parser.parse_args()
    runs = (fits(b, s, given.layers, given.draws) for b in given.books for s in given.seeds)
    table = pd.DataFrame(row for run in runs for row in run)
    print(table.groupby(["book", "without"]).describe(percentiles=[0.5]).round(1))
