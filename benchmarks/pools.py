"""Twelve pools beside the model's long-run LGD on real books, out of time; and a million loans."""

import argparse
import time

import common
import numpy as np
import pandas as pd

import recoverycycle as rc

LAST = {"sba-504": 2009, "fdic": 2008, "lending-club": 2012}  # the last year of training

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true", help="time a million SBA 504 loans too")
    given = parser.parse_args()
    for name, last in LAST.items():
        table = pd.read_csv(common.DATA / common.FILES[name][0])
        loans = rc.read_loans(table[table["year"] <= last], recovery="recovery", period="year")
        fit = rc.fit(
            loans, preset="forecast", chains=1, draws=500, random_seed=1, progressbar=False
        )
        later = table[table["year"] > last]
        pools = fit.pools(12)
        forecasts = {
            "model": fit.predict(later.drop(columns="year"), regime="long-run")["expected_lgd"],
            "score": pools.assign(later)["score"],
            "pools": pools.assign(later)["long_run_lgd"],
        }
        errors = pd.DataFrame(forecasts).sub(1 - later["recovery"], axis=0)
        print(name, len(pools.table), "pools;", errors.isna().any(axis=1).sum(), "unscored; RMSE")
        print(np.sqrt((errors.dropna() ** 2).mean()).round(4).to_dict(), pools.findings[-1].text)
        if given.million and name == "sba-504":
            book = table.sample(1_000_000, replace=True, random_state=0, ignore_index=True)
            began = time.perf_counter()
            pools = fit.pools(12, book)
            made = time.perf_counter()
            pools.assign(book)
            print(f"made in {made - began:.0f} s, assigned in {time.perf_counter() - made:.1f} s")
