"""Where the CPU time of `recoverycycle fit paper_like.csv` goes, on one core with a warm cache."""

import signal
import sys
import tempfile
import time
import timeit
from collections import Counter

import common
import numpy as np

# Each sample counts towards the first of these that is on the stack.
STAGES = {
    "imports": "_find_and_load",
    "building the priors' functions from the cache": "Sampler.__init__",
    "search for modes": "Sampler.survey",
    "fitting the bends": "Sampler.bends",
    "gradient step": "GradientStep.step",
    "Gibbs step": "GibbsStep.step",
    "the rest of pm.sample": "run_chains",
    "alignment and diagnostics": "_Run._judged",
    "fit.nc, with the pointwise likelihood": "Fit.save",
    "report": "Fit.report",
}


def stages(folder):
    seconds, last = Counter(), time.process_time()

    def tick(_, frame):
        # A signal waits for compiled code to return, so go by the clock and not by the count.
        nonlocal last
        stack = set()
        while frame:
            stack.add(frame.f_code.co_qualname)
            frame = frame.f_back
        now = time.process_time()
        seconds[next((stage for stage, name in STAGES.items() if name in stack), "all else")] += (
            now - last
        )
        last = now

    signal.signal(signal.SIGPROF, tick)
    signal.setitimer(signal.ITIMER_PROF, 0.005, 0.005)
    from recoverycycle.cli import main

    options = f"--recovery recovery --period year --seed 1 --cores 1 --out {folder}"
    sys.argv = ["recoverycycle", "fit", str(common.DATA / "paper_like.csv"), *options.split()]
    try:
        main()
    except SystemExit:
        signal.setitimer(signal.ITIMER_PROF, 0)
    for stage, spent in seconds.most_common():
        print(f"{spent:5.1f} s  {stage}")


def leapfrog():
    import recoverycycle as rc
    from recoverycycle.custom_steps.compound import Sampler
    from recoverycycle.custom_steps.geometry.transport import PulledBack

    sampler = Sampler(rc.declare(common.read("paper-like")), 1)
    posterior, mode = sampler.posterior, sampler.survey.sampled[0].position
    flat, bent = posterior.parameters(mode), PulledBack(posterior.target, sampler.transport)
    gradient = np.empty(flat.size)
    calls = {
        "the likelihood": lambda: posterior.kernel(flat, posterior.blocks, gradient[:0]),
        "its gradient": lambda: posterior.kernel(flat, posterior.blocks, gradient),
        "priors and transforms": lambda: posterior(mode),
        "bends": lambda: bent(mode),
    }
    # Each call includes the one before. They take turns, since a shared machine's speed drifts.
    best = np.min(
        [[timeit.timeit(call, number=50) / 50 for call in calls.values()] for _ in range(200)],
        axis=0,
    )
    for part, spent in zip(calls, np.diff(best, prepend=0)):
        print(f"{1e6 * spent:5.0f} µs {part}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        stages(scratch)
    leapfrog()
