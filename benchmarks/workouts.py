"""Open workouts and kept excess losses, on the simulated banks of `banks.py`."""

import argparse

import banks
import common
import numpy as np
import pandas as pd
from scipy import stats

import recoverycycle as rc
from recoverycycle.api.sampling.apart import sample_apart
from recoverycycle.models.declaration import chosen_recipe, declare, declare_independent
from recoverycycle.models.roles import likelihood_of

SHORT = {"chains": 2, "draws": 400}


def fitted(table, seed, options=SHORT, **read):
    loans = rc.read_loans(table, **banks.READ, **read)
    return rc.fit(loans, preset="forecast", random_seed=seed, progressbar=False, **options)


def standing():
    """The book's final LGD, forecast at five past dates, when slow workouts lose more."""
    rows = []
    for seed in range(3):
        table = banks.Bank(seed, years=12, own=0.4, toll=3.5, dependence=0.3).loans()
        for year in (2002, 2004, 2006, 2008, 2010):
            fit = fitted(table, seed, resolved="closed_on", as_of=year)
            final = 1 - table["recovery"][table["default_date"].dt.year <= year].mean()
            resolved, still = 1 - fit.loans.recovery, fit.open_workouts()["expected_lgd"]
            errors = np.r_[resolved, still].mean() - final, resolved.mean() - final
            rows.append((len(still) / (len(still) + len(resolved)), *errors))
            print(seed, year, *np.round(rows[-1], 3), *fit.summary["findings"][1:], flush=True)
    found = pd.DataFrame(rows, columns=["share open", "with the part", "dropping"])
    print("Mean absolute:", found.abs().mean().round(3).to_dict())


def harmless():
    """With durations unrelated to losses: the next period's LGD, and each fit's time."""
    for seed in range(3):
        bank = banks.Bank(seed, years=12)
        table, book = bank.loans(), bank.book(200)
        lengths = bank.rng.permutation(table["closed_on"] - table["default_date"])
        table["closed_on"] = table["default_date"] + lengths
        row = {}
        for name, rows, read in (
            ("plain", table[table["closed_on"] < "2012"], {}),
            ("with the part", table, {"resolved": "closed_on", "as_of": 2011}),
        ):
            began = common.cpu_seconds()
            fit = fitted(rows, seed, {}, **read)
            cpu, forecast = common.cpu_seconds() - began, fit.predict(book, regime="next")
            width = (forecast["expected_recovery_high"] - forecast["expected_recovery_low"]).mean()
            lgd = forecast["expected_lgd"].mean()
            row[name] = (
                f"{lgd:.3f} (sd {width / 3.92:.3f}) {cpu:.0f} s {fit.summary['findings'][0]}"
            )
        print(seed, row, flush=True)


def kept():
    """The fitted mean LGD beside the book's own, unclipped and clipped."""
    for seed in range(3):
        table = banks.Bank(seed, years=12, costs=True).loans()
        fit, lgd = fitted(table, seed, out_of_range="keep"), 1 - table["recovery"]
        means = fit.predict(table)["expected_lgd"], lgd, lgd.clip(0, 1)
        print(seed, *(f"{m.mean():.3f}" for m in means), f"se {lgd.sem():.3f}", flush=True)


def _ranks(seed, loans=150, years=6):
    rng, year = np.random.default_rng(seed), np.arange(loans) % years
    x, path = (
        stats.zscore(np.sin(np.arange(loans)), ddof=1),
        np.cumsum(0.12 * rng.standard_t(4, years)),
    )
    truth = {
        "duration_intercept": rng.normal(0.3, 0.3),
        "duration_slopes": rng.normal(0, 0.3),
        "duration_sd": rng.gamma(3, 1 / 3),
        "duration_effect": (path - path.mean())[-1],
    }
    location = truth["duration_intercept"] + truth["duration_slopes"] * x + path[year] - path.mean()
    closed = year + np.round(np.minimum(rng.lognormal(location, truth["duration_sd"]), 50))
    table = pd.DataFrame(
        {"rr": rng.random(loans), "year": 2000 + year, "end": 2000 + closed, "x": x}
    )
    read = rc.read_loans(table, recovery="rr", period="year", resolved="end", as_of=1999 + years)
    # The reader standardises by the resolved loans, so the priors are put in those units.
    mean, sd = read.design.means[0], read.design.sds[0]
    recipe = chosen_recipe(read, None, rc.Priors(**_priors_in_raw_units(mean, sd)), 1)
    model = declare_independent(likelihood_of(declare(recipe)).facts.recipe)
    draws = sample_apart(model, 1, 597, False, rng).posterior.isel(draw=slice(None, None, 3))
    found = {name: draws[name].values.reshape(199, -1)[:, -1] for name in truth}
    found["duration_slopes"] = found["duration_slopes"] / sd
    found["duration_intercept"] = found["duration_intercept"] - mean * found["duration_slopes"]
    return {name: (found[name] < truth[name]).sum() for name in truth}


def _priors_in_raw_units(mean, sd):
    import pymc as pm

    def intercept(name, dims):
        slope = pm.Normal("raw_slope", 0, 0.3)
        return pm.Normal("raw_intercept", 0.3, 0.3) + mean * slope

    def slopes(name, dims):
        return sd * pm.modelcontext(None)["raw_slope"]

    return {"duration_intercept": intercept, "duration_slopes": slopes}


def calibration(replications=200):
    """Simulation-based calibration of the censored model of durations."""
    ranks = pd.DataFrame([_ranks(seed) for seed in range(replications)])
    for name, column in ranks.items():
        p = stats.chisquare(np.bincount(column // 20, minlength=10)).pvalue
        covered = column.between(5, 194).mean()
        print(f"{name}: uniform with p = {p:.3f}; 95% intervals cover {covered:.1%}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (standing, harmless, kept, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    for chosen in parser.parse_args().studies:
        studies[chosen]()
