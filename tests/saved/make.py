"""Add fixtures for the present format and PyMC. Never replace an older one.

Run it with `benchmarks` on PYTHONPATH.
"""

import json
import warnings
from pathlib import Path

import heaped
import numpy as np
import pandas as pd
import pymc as pm

import recoverycycle as rc
from recoverycycle.api.saving.record import FORMAT, write

warnings.simplefilter("ignore", rc.RecoveryWarning)
YEARS = np.arange(1987, 1999)
CRISES = [1989, 1990, 1995]
FORMULA = (
    "kind + log(LOANSIZE) + cr(FIRMPPE, df=2) + ALLASSETCOLL + INVENTRECIVECOLL + EVERDEFAULTED"
)

data = rc.simulate(400, periods=12, random_seed=2).data
data.loc[data["year"].isin(CRISES) & (data.index % 5 > 0), "recovery"] *= 0.3
data["kind"] = np.where(data["LOANTYPE"], "term", "revolver")
data.loc[:9, "FIRMPPE"] = np.nan
loans = rc.read_loans(data, recovery="recovery", period="year", formula=FORMULA, missing="fill")
own = rc.Priors(intercept=lambda name, dims: pm.Normal(name, [1.0, 3.0], 0.3, dims=dims))

data["closed"] = data["year"] + data.index % 4
data["cash"] = data.index % 3 / 10
data["loan"] = [f"L{i}" for i in data.index]
data.loc[data.index % 50 == 0, "recovery"] -= 0.2
by_quarter = data.assign(year=data["year"].astype(str) + "Q" + (data.index % 4 + 1).astype(str))


def read(table=data, **options):
    formula = "kind + log(LOANSIZE)"
    return rc.read_loans(table, recovery="recovery", period="year", formula=formula, **options)


OPEN = {"resolved": "closed", "as_of": 1998}
CASH = {"recovered_so_far": "cash", "exposure": "LOANSIZE", "id": "loan"}
series = pd.DataFrame({"year": YEARS, "jobless": 5 + 2 * np.isin(YEARS, CRISES)})
economy = {"economy": rc.read_economy(series, period="year", drivers="jobless")}
counts = {"at_risk": dict.fromkeys(YEARS, 3000)}
KINDS = {
    "paper": (loans, {"priors": own}),
    "forecast": (loans, {"preset": "forecast"}),
    "parts": (read(**OPEN, out_of_range="keep"), economy | counts),
    "withheld": (read(**OPEN, out_of_range="keep"), economy | counts),
}
if FORMAT == 2 and pm.__version__ >= "6":  # each feature alone, as a record of that release
    KINDS |= {
        "workouts": (read(**OPEN, **CASH), {}),
        "excess": (read(out_of_range="keep"), {"regimes": 1}),
        "economy": (read(), economy),
        "counts": (read(), counts),
        "quarters": (read(by_quarter), {"preset": "forecast"}),
    }
if FORMAT >= 3:
    data["region"] = data.index % 5
    data["borrower"] = data.index // 3
    data["defaulted"] = data["year"].astype(str) + "-03-01"
    data["closed_on"] = data["closed"].astype(str) + "-09-01"
    paid = (
        {"on": data["defaulted"].str.replace("-03-", "-06-"), "paid": 0.3},
        {"on": data["closed_on"], "paid": 0.7},
    )
    flows = pd.concat(
        data[["loan"]].assign(
            on=part["on"], paid=part["paid"] * data["recovery"] * data["LOANSIZE"]
        )
        for part in paid
    )
    columns = {"id": "loan", "default_date": "defaulted", "exposure": "LOANSIZE", "date": "on"}
    ledger = rc.read_ledger(
        data.drop(columns="recovery"), flows, **columns, amount="paid", as_of=1998
    )
    KINDS |= {
        "groups": (read(groups=["region", "borrower"]), {"preset": "forecast"}),
        "ledger": (
            rc.read_loans(ledger, resolved="closed_on", covariates=["kind"]),
            {"preset": "forecast"},
        ),
    }
if FORMAT >= 3 and pm.__version__ >= "6":
    rare = heaped.book(0, years=6, each=600, most=0.15, by_size=0.1)
    rare = rare.assign(year=rare["year"] - 7, LOANSIZE=np.exp(5 + rare["size"]))
    rare["kind"] = np.where(rare.index % 2, "term", "revolver")
    # The last quarter has three defaults, all of them open.
    late = data.assign(defaulted=data["defaulted"].mask(data.index >= 397, "1999-01-10"))
    late["closed_on"] = late["closed_on"].mask(late.index >= 397, "2001-01-01")
    in_january = rc.read_ledger(
        late.drop(columns="recovery"),
        flows[flows.index < 397],
        **columns,
        amount="paid",
        as_of="1999-01-31",
    )
    thin = {"resolved": "closed_on", "covariates": ["kind"], "groups": "region", "freq": "quarter"}
    KINDS |= {
        "tilt": (read(rare), {"preset": "forecast", "regimes": 1}),
        "thin": (rc.read_loans(in_january, **thin), {"preset": "forecast", "regimes": 1}),
    }
SEVERE = {"year": [1999, 2000], "jobless": [7, 8]}


def tables_of(fit, kind, new):
    found = {"coefficients": fit.coefficients(), "predict": fit.predict(new)}
    if kind == "withheld":
        return found
    found |= {name: getattr(fit, name)() for name in ("components", "cycle", "downturn")}
    if kind == "groups":
        found["groups"] = fit.groups()
    if kind in ("ledger", "thin"):
        found["collections"] = fit.collections()
    if kind in ("parts", "workouts", "ledger", "thin"):
        found["open_workouts"] = fit.open_workouts()
    if kind in ("parts", "economy"):
        found["drivers"] = fit.drivers()
        found["stress"] = fit.stress(new, {"severe": SEVERE})
    found["portfolio_loss"] = fit.portfolio_loss(
        new, exposure="LOANSIZE", performing=kind == "counts", levels=[0.9]
    )
    return found


for kind, (book, options) in KINDS.items():
    path = Path(__file__).with_name(f"format{FORMAT}-pymc{pm.__version__[0]}-{kind}.nc")
    if path.exists():
        continue
    fit = rc.fit(book, chains=2, draws=12, random_seed=1, cores=1, **options)
    if kind == "withheld":
        fit.save(path, loans=False)
    else:  # without the pointwise log likelihood, to stay small
        write(fit._record, path, {}, overwrite=False)
    years = ["1987Q1", "1993Q2", "2001Q3"] if kind == "quarters" else [1987, 1993, 2001]
    new = data.iloc[[0, 200, 399]].assign(year=years)
    if kind == "thin":
        new = new.assign(defaulted=["1987Q1", "1993Q1", "1999Q2"])
    expected = {
        name: table.select_dtypes("number").to_dict("list")
        for name, table in tables_of(fit, kind, new).items()
    }
    path.with_suffix(".json").write_text(json.dumps(expected | {"new": new.to_dict("list")}))
