"""Risk figures on real books, out of time and with default settings.

`folds` fits up to a year and forecasts the loans of the next one or two. `books` fits each whole
book, and sets its downturn LGD beside what was lost. `table` sums up what `folds` has written.
"""

import argparse
from pathlib import Path

import common
import numpy as np
import pandas as pd

import recoverycycle as rc
from recoverycycle.analysis.backtest import baselines, scores
from recoverycycle.analysis.backtest.result import model_forecast
from recoverycycle.models.fitted.conditions import Book

# (last training year, last test year), chosen to include the crises.
FOLDS = {
    "fdic": [(1985, 1986), (1987, 1988), (1989, 1990), (2007, 2009), (2009, 2010)],
    "sba-504": [(2007, 2008), (2008, 2009), (2009, 2010), (2011, 2012)],
    "lending-club": [(2010, 2011), (2011, 2012), (2012, 2013)],
}
MODELS = {"preset": {"preset": "forecast"}, "paper": {}}
WARNINGS = {"periods_unexplained", "short_history"}


def fitted(loans, **options):
    return rc.fit(loans, random_seed=1, cores=1, progressbar=False, **options)


def effort(fit):
    s = fit.summary
    return {
        "converged": s["converged"],
        "divergences": s["divergences"],
        "length": s["thin"],
        "cpu": round(s["sampling_cpu_seconds"]),
        "findings": " ".join(sorted(WARNINGS & set(s["findings"]))),
    }


def fold(book, last, until, options):
    table = pd.read_csv(common.DATA / common.FILES[book][0])
    train = rc.read_loans(table[table["year"] <= last], recovery="recovery", period="year")
    test = table[table["year"].between(last + 1, until)]
    position = (test["year"] - train.periods.first).to_numpy()
    determinants = {name: test[name].to_numpy(dtype=float) for name in train.determinants}
    outcome = test["recovery"].to_numpy()

    forecasts = baselines.forecasts(
        train, train.design.matrix(determinants, len(test))[0], position
    )
    rows = {name: {} for name in forecasts}
    for name, model in MODELS.items():
        fit = fitted(train, **model, **options)
        x = fit.loans.design.matrix(determinants, len(test))[0]
        forecasts[name] = model_forecast(fit._draws, Book(x), position)
        loss = fit.portfolio_loss(test.assign(share=1 / len(test)), exposure="share")
        figures = loss.set_index("measure")["loss"].filter(regex="expected loss|VaR")
        rows[name] = figures.to_dict() | effort(fit)
    for name, forecast in forecasts.items():
        by_loan = scores.by_loan(forecast, outcome, np.full(len(test), 0.5))
        rows[name] |= {
            "mse": ((forecast.mean - outcome) ** 2).mean(),
            "crps": by_loan["crps"].mean(),
        }
    keys = {"book": book, "last": last, "loans": len(test), "realised": 1 - outcome.mean()}
    return pd.DataFrame([keys | {"model": name} | row for name, row in rows.items()])


def summarise(found):
    ours = found[found["model"].isin(MODELS)].sort_values(["model", "book", "last"])
    print(ours.drop(columns=["mse", "crps"]).round(3).to_string(index=False))
    for model, part in ours.groupby("model"):
        counts = {v: int((part["realised"] > part[v]).sum()) for v in part.filter(like="VaR")}
        width = (part["VaR 95%"] - part["expected loss"]).groupby(part["book"])
        print(model, "breaches:", counts, "95% VaR less expected:", width.mean().round(3).to_dict())
        print(f"  over all folds: {(part['VaR 95%'] - part['expected loss']).mean():.3f}")
    totals = found[["mse", "crps"]].mul(found["loans"], axis=0).assign(loans=found["loans"])
    totals = totals.groupby([found["book"], found["model"]]).sum()
    pooled = {
        "rmse": np.sqrt(totals["mse"] / totals["loans"]),
        "crps": totals["crps"] / totals["loans"],
    }
    print(pd.DataFrame(pooled).unstack(0).round(4).to_string())


def whole_book(book, options):
    loans = common.read(book)
    fit = fitted(loans, preset="forecast", **options)
    row, year = fit.downturn().iloc[0], loans.periods.first + loans.period
    theirs = np.isin(year, [int(label) for label in row["downturn_periods"].split(",")])
    those = pd.DataFrame({name: column[theirs] for name, column in loans.determinants.items()})
    lost = 1 - loans.recovery[theirs]
    figures = {
        "average": 1 - loans.recovery.mean(),
        **row[["long_run_lgd", "downturn_lgd", "reference_lgd"]],
        "their loans, modelled": fit.downturn(those)["downturn_lgd"][0],
        "lost": lost.mean(),
        "se": lost.std() / np.sqrt(len(lost)),
    }
    rounded = {name: round(float(value), 3) for name, value in figures.items()}
    print(book, row["downturn_periods"], rounded, effort(fit), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["folds", "books", "table"])
    parser.add_argument("books", nargs="*", help="by default, all")
    parser.add_argument("--out", type=Path, default=Path("build/folds"))
    parser.add_argument("--short", action="store_true", help="one short chain, for a quick look")
    given = parser.parse_args()
    chains = {"chains": 1, "draws": 500} if given.short else {}
    given.out.mkdir(parents=True, exist_ok=True)
    for name in (given.books or common.FILES) if given.study == "books" else ():
        whole_book(name, chains)
    for name in (given.books or FOLDS) if given.study == "folds" else ():
        for years in FOLDS[name]:
            fold(name, *years, chains).to_csv(given.out / f"{name}-{years[0]}.csv", index=False)
    if given.study != "books":
        summarise(pd.concat(map(pd.read_csv, sorted(given.out.glob("*.csv"))), ignore_index=True))
