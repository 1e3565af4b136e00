"""What each layer of the sampler buys: default fits with one switched off at a time.

A layer that a fit never used is skipped there, since that fit would be the same without it.
"""

import argparse
from unittest import mock

import common
import numpy as np

import recoverycycle as rc
from recoverycycle.custom_steps import compound
from recoverycycle.custom_steps.geometry import ridges
from recoverycycle.custom_steps.gradient import GradientStep
from recoverycycle.custom_steps.modes import search
from recoverycycle.custom_steps.modes.jumps import Jumps
from recoverycycle.custom_steps.plan import Plan

PRESET, HORSESHOE = {"preset": "forecast"}, {"priors": rc.Priors(beta=rc.priors.Horseshoe())}
BOOKS = {
    "paper-like": lambda: (common.read("paper-like"), {}),  # ridges and skewed slopes
    "fdic": lambda: (common.read("fdic"), {}),  # many local modes
    "fdic-horseshoe": lambda: (common.read("fdic"), HORSESHOE),  # modes far from their draws
    "fdic-preset": lambda: (common.read("fdic"), PRESET),  # a minor mode that is hard to leave
    "sba": lambda: (common.read("sba"), PRESET),  # regimes that period effects can imitate
    "large": lambda: (common.simulated(12_000), {}),  # regimes beyond doubt
    "no-cycle": lambda: (common.simulated(600, seed=3, regimes=1), {}),  # an unused regime
}


class NoJumps(Jumps):
    def attempt(self, density, position, logp, rng):
        return position


def _never_holding(*given, held, alone, surrogate, **options):
    return GradientStep(*given, **options)


# For each layer: whether a sampler used it, and the switch.
LAYERS = {
    "search": (lambda s: True, lambda: mock.patch.object(search, "MOST_STARTS", 1)),
    "ridges": (
        lambda s: s.steps(Plan())[0].bends.drivers.size,
        lambda: mock.patch.object(ridges, "ODD_RIDGE", np.inf),
    ),
    "tails": (
        lambda s: s.steps(Plan())[0].bends.drivers.size and s.settled,
        lambda: mock.patch.object(ridges, "MOST_TAILS", 0),
    ),
    "offsets": (
        lambda s: s.offsets,
        lambda: mock.patch.object(compound.Offsets, "of", return_value=None),
    ),
    "conditioning": (
        lambda s: s.steps(Plan())[0].held.size,
        lambda: mock.patch.object(compound, "GradientStep", _never_holding),
    ),
    "mode jumps": (
        lambda s: len(s.survey.sampled) > 1,
        lambda: mock.patch.object(compound, "Jumps", NoJumps),
    ),
}


def run(title, loans, model, seed):
    """Returns the sampler that the fit used."""
    samplers, steps = [], compound.Sampler.steps

    def noted(sampler, *given):
        samplers.append(sampler)
        return steps(sampler, *given)

    with mock.patch.object(compound.Sampler, "steps", noted):
        fit = rc.fit(loans, random_seed=seed, cores=1, progressbar=False, **model)
    s, stats = fit.summary, fit.to_arviz(pointwise=False).sample_stats
    print(
        f"{title:34} converged={s['converged']} cpu={s['sampling_cpu_seconds']:.0f} "
        f"length={s['thin']} ess={s['min_ess_bulk']:.0f} divergent={s['divergences']} "
        f"logp={float(stats['data_logp'].mean()):.1f} p_single={s['p_single_regime']:.2f}",
        flush=True,
    )
    return samplers[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("books", nargs="+", choices=BOOKS)
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    given = parser.parse_args()
    for name in given.books:
        for seed in given.seeds:
            sampler = run(f"{name} {seed}, all", *BOOKS[name](), seed)
            for layer in given.layers:
                is_used, switch = LAYERS[layer]
                if is_used(sampler):
                    with switch():
                        run(f"{name} {seed}, no {layer}", *BOOKS[name](), seed)
