"""Groups, interactions and the level, for the preset with default settings.

`real` sets it beside CatBoost on the real folds, with and without the state, and `others` on more
folds of FDIC. `simulated` holds out a quarter of the loans of simulated books. `level` compares its
means with each real book's.
"""

import argparse
from functools import partial

import common
import grouped
import numpy as np
import pandas as pd
from real_books import FOLDS, effort, fitted
from scipy.spatial import KDTree

import recoverycycle as rc

READ = {"recovery": "recovery", "period": "year"}


def with_states(book):
    """The book as it is ready to fit, with the state from the file that it was made from."""
    table = pd.read_csv(common.DATA / common.FILES[book][0])
    if book == "fdic":
        raw = pd.read_csv(common.DATA / "fdic_failures.csv")
        size, lost, state, logged = (
            raw["QBFASSET"],
            raw["COST"],
            raw["CITYST"].str[-2:],
            "log_assets",
        )
    elif book == "sba-504":
        raw = pd.read_csv(common.DATA / "sba_504_loans.csv.gz")
        size, lost, state, logged = (
            raw["GrossApproval"],
            raw["GrossChargeOffAmount"],
            raw["ProjectState"],
            "log_amount",
        )
    else:
        return table
    keys = np.column_stack([np.log(size.clip(lower=1)), (1 - lost / size).clip(0, 1)])
    known = np.isfinite(keys).all(1) & (lost != 0 if book == "sba-504" else True)
    nearest = KDTree(keys[known]).query(table[[logged, "recovery"]])[1]
    return table.assign(state=state[known].fillna("none").to_numpy()[nearest])


def catboost(train, test):
    from catboost import CatBoostRegressor

    columns = train.columns.drop("recovery")
    groups = [name for name in ("state", "borrower", "region") if name in columns]
    model = CatBoostRegressor(verbose=False, thread_count=1, allow_writing_files=False)
    return model.fit(train[columns], train["recovery"], cat_features=groups).predict(test[columns])


def preset(train, test, groups, options):
    dropped = [
        name for name in ("state", "borrower", "region") if name in train and name not in groups
    ]
    fit = fitted(
        rc.read_loans(train.drop(columns=dropped), **READ, groups=groups),
        preset="forecast",
        **options,
    )
    print(" ", groups, effort(fit), fit.loans.design.pairs, flush=True)
    return fit.predict(test, quantiles=())["expected_recovery"].to_numpy()


def errors(train, test, options):
    groups = [name for name in ("state", "borrower", "region") if name in train]
    found = {"preset": preset(train, test, [], options), "CatBoost": catboost(train, test)}
    if groups:
        found["with groups"] = preset(train, test, groups, options)
    return pd.DataFrame(found).sub(test["recovery"].to_numpy(), axis=0)


# More of the years in which many banks failed. Their horizons overlap.
OTHER_FOLDS = {"fdic": [(y, y + 2) for y in (1984, 1986, 1988, 1990, 1991, 2008, 2010, 2011)]}


def real(book, options, ends=FOLDS):
    table = with_states(book)
    folds = [
        (table[table["year"] <= last], table[table["year"].between(last + 1, until)])
        for last, until in ends[book]
    ]
    return pd.concat(errors(*fold, options) for fold in folds)


SIMULATED = {
    "neither": {},
    "interaction": {"interaction": 0.5},
    "borrowers": {"borrowers": 3000},
    "regions": {"regions": 50, "spread": 0.3},
}


def simulated(kind, options):
    table = grouped.book(1, clipped=True, **SIMULATED[kind])
    is_held = np.random.default_rng(1).random(len(table)) < 0.25
    return errors(table[~is_held], table[is_held], options)


def level(book, options):
    """The mean's error, and the most by which a large period or a fifth passes two of its se."""
    loans = common.read(book)
    fit = fitted(loans, preset="forecast", **options)
    table = pd.DataFrame(loans.determinants)
    table[loans.account.options["period"]] = np.array(loans.periods.labels)[loans.period]
    forecast = fit.predict(table, quantiles=())["expected_recovery"]
    error = forecast - loans.recovery
    found = {"mean": error.mean()}
    for name, key in (("periods", loans.period), ("fifths", pd.qcut(forecast, 5, labels=False))):
        parts = error.groupby(key).agg(["mean", "sem", "size"]).query("size >= 100")
        found[name] = (parts["mean"].abs() - 2 * parts["sem"]).max()
    print(book, pd.Series(found).round(4).to_dict(), effort(fit), flush=True)


if __name__ == "__main__":
    studies = {
        "real": (real, FOLDS),
        "others": (partial(real, ends=OTHER_FOLDS), OTHER_FOLDS),
        "simulated": (simulated, SIMULATED),
        "level": (level, common.FILES),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("books", nargs="*", help="by default, all")
    parser.add_argument("--short", action="store_true", help="one short chain, for a quick look")
    given = parser.parse_args()
    study, every = studies[given.study]
    for name in given.books or every:
        found = study(name, {"chains": 1, "draws": 300} if given.short else {})
        if found is not None:
            print(name, "RMSE", np.sqrt((found**2).mean()).round(4).to_dict(), flush=True)
