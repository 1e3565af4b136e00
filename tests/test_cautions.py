"""Each kind of fault is found without the help of English headings, and sound books pass."""

import re

import numpy as np
import pandas as pd
import pytest
import support
from scipy.special import ndtr

import recoverycycle as rc
from recoverycycle.data.findings import warn
from recoverycycle.data.reading.book import read_new

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")


def book(size=200, seed=0):
    """Sound loans, with columns that resemble faults: round amounts, scores and borrowers."""
    rng = np.random.default_rng(seed)
    ltv, secured = rng.uniform(0.3, 1.3, size).round(2), rng.integers(2, size=size)
    score = 0.8 - 1.2 * ltv + 0.5 * secured + rng.normal(0, 0.9, size)
    ead = rng.lognormal(11, 0.9, size).round(rng.choice([-3, 0, 2])) + 1000
    return pd.DataFrame(
        {
            "rr": (1.2 * ndtr(score) - 0.08).clip(0, 1).round(rng.choice([2, 3, 6])),
            "tag": pd.Timestamp("2010-01-01") + pd.to_timedelta(rng.integers(2900, size=size), "D"),
            "ead": ead,
            "ltv": ltv,
            "besichert": secured,
            "sicherheit": (ead / ltv).round(),
            "einkommen": rng.lognormal(10.9, 0.5, size).round(),
            "punkte": rng.normal(680, 60, size).clip(300, 850).round(),
            "alter": rng.integers(20, 75, size),
            "mahnungen": rng.poisson(0.7, size),
            "sparte": rng.choice(list("abcd"), size),
        }
    )


def said(table, **options):
    usual = {"recovery": "rr", "period": "tag", "exposure": "ead"}
    if options.keys() & {"lgd", "recovered", "lost"}:
        usual["recovery"] = None
    found = rc.read_loans(table, **usual | options).account.warnings
    return " ".join(w for w in found if not w.startswith("Not used as"))


BOOK = book()
ROW = np.arange(len(BOOK))
NAMED = BOOK.assign(vertrag=[f"V-{7 * i % 200:03d}" for i in ROW])
RNG = np.random.default_rng(1)


def performing(value, **columns):
    extra = book(300, 1).assign(rr=value, **{name: pair[1] for name, pair in columns.items()})
    defaults = BOOK.assign(**{name: pair[0] for name, pair in columns.items()})
    return pd.concat([defaults, extra], ignore_index=True)


def panel(table, months=6):
    """Each loan once a month, as its balance falls and its recovery grows."""
    parts = [
        table.assign(
            stichtag=table["tag"] + pd.Timedelta(days=30 * k),
            ead=table["ead"] * (1 - k / 20),
            rr=table["rr"] * (k + 1) / months,
        )
        for k in range(months)
    ]
    return pd.concat(parts, ignore_index=True)


def ledger(table):
    flows = table.loc[table.index.repeat(1 + ROW % 4)].reset_index(drop=True)
    return flows.assign(rr=flows["rr"] * flows["ead"] * RNG.uniform(0.1, 0.3, len(flows)))


def with_code(column, code, every=25):
    return BOOK.assign(**{column: BOOK[column].mask(ROW % every == 0, code)})


RECOVERED, LOST = BOOK["rr"] * BOOK["ead"], (1 - BOOK["rr"]) * BOOK["ead"]
NOISE, LATE = RNG.uniform(0.85, 1.15, len(BOOK)), BOOK["tag"].dt.year >= 2016
FAULTS = {
    "status in words": (performing(0, stand=("gekündigt", "lebend")), {}, "'stand'.*not defaulted"),
    "status as a code": (performing(1, k=(9, 2)), {}, "'k' is '2'.*not defaulted"),
    "status unused": (performing(0, k=("x", "y")), {"covariates": ["ltv"]}, "'k'.*not defaulted"),
    "status without outcomes": (performing(np.nan, k=("x", "y")), {}, "'k'.*not defaulted"),
    "status as a blank date": (
        performing(0, ausfall=(BOOK["tag"], pd.NaT)),
        {},
        "'ausfall' is blank.*not defaulted",
    ),
    "status by its words": (
        BOOK.assign(s=np.where(ROW % 3, "Default", "Current")),
        {},
        "'s' is 'Current'",
    ),
    "no status": (pd.concat([BOOK[:60], book(900).assign(rr=0)]), {}, "exactly 0 in 9.% of rows"),
    "panel": (panel(NAMED), {}, "'vertrag' repeats.*one month"),
    "panel of few loans": (panel(NAMED[:20], 12), {}, "'vertrag' repeats"),
    "panel by number": (panel(BOOK.assign(v=ROW + 1)), {"period": "stichtag"}, "'v' repeats"),
    "ledger": (ledger(NAMED), {"recovered": "rr"}, "'vertrag' repeats.*cash flow"),
    "ledger with its own key": (
        ledger(NAMED).reset_index(names="id"),
        {"recovered": "rr"},
        "'vertrag' repeats",
    ),
    "ledger with no key": (ledger(BOOK), {"recovered": "rr"}, "repeat.*cash flow"),
    "one copy": (pd.concat([NAMED, NAMED[:1]]), {}, "'vertrag' repeats in 1 identical"),
    "copies with no key": (pd.concat([BOOK, BOOK[:20]]), {}, "20 .*identical"),
    "a revised row": (
        pd.concat([NAMED, NAMED[:2].assign(rr=0.5)]).rename(columns={"vertrag": "LoanNumber"}),
        {},
        "'LoanNumber' repeats in 2 rows",
    ),
    "late column": (
        BOOK.assign(ltv=BOOK["ltv"].where(BOOK["tag"] > "2011")),
        {},
        "'ltv'.* in 2010",
    ),
    "late target": (BOOK.assign(rr=BOOK["rr"].mask(LATE)), {}, "'rr' is blank.* 2016, 2017"),
    "blank by outcome": (BOOK.assign(x=BOOK["ltv"].mask(BOOK["rr"] > 0.7)), {}, "'x' is not blank"),
    "leak": (BOOK.assign(x=RECOVERED * NOISE), {}, "'x', as a share of 'ead'.*outcome"),
    "leak, no exposure": (BOOK.assign(x=LOST * NOISE), {"exposure": None}, "'x', as a share"),
    "leak, named": (BOOK.assign(x=LOST * NOISE), {"formula": "log1p(x)"}, "'x', as a share"),
    "leak, bent": (BOOK.assign(x=BOOK["rr"] ** 5), {}, "'x' all but ranks"),
    "leak, in bands": (BOOK.assign(x=pd.cut(BOOK["rr"], 3).astype(str)), {}, "'x' has its own"),
    "cure in words": (
        BOOK.assign(x=np.where(BOOK["rr"] == 1, "a", "b")),
        {},
        "'x' is 'a'.*outcome",
    ),
    "cure as a zero": (BOOK.assign(x=NOISE * (BOOK["rr"] < 1)), {}, "'x' is zero.*outcome"),
    "account": (BOOK.assign(x=RNG.integers(10**9, 10**10, 200)), {}, "'x' looks like an ident"),
    "postcode": (BOOK.assign(x=RNG.integers(1000, 99999, 200)), {}, "'x' looks like an ident"),
    "postcode, named": (
        BOOK.assign(plz=RNG.integers(1000, 9999, 200)),
        {"covariates": ["plz"]},
        "'plz' looks like an ident",
    ),
    "99999999": (with_code("einkommen", 99999999, 200), {}, "'einkommen'.*--na=99999999"),
    "999999.99": (with_code("einkommen", 999999.99), {}, "--na=999999.99"),
    "1e9": (with_code("einkommen", 1e9), {}, "--na=1000000000"),
    "999 near": (with_code("punkte", 999), {}, "'punkte'.*--na=999"),
    "99": (with_code("alter", 99), {}, "'alter'.*--na=99"),
    "-1": (with_code("alter", -1), {}, "'alter'.*--na=-1"),
    "9 in a flag": (with_code("besichert", 9), {}, "--na=9"),
    "in the exposure": (with_code("ead", 99999999), {}, "'ead'.*--na=99999999"),
    "floor": (BOOK.assign(rr=(1 - BOOK["rr"]).clip(0.25)), {"lgd": "rr"}, "floored.* at 0.25"),
    "floor in per cent": (
        BOOK.assign(rr=(100 - 100 * BOOK["rr"]).clip(5)),
        {"lgd": "rr"},
        "floored",
    ),
    "floor in amounts": (
        BOOK.assign(rr=LOST.clip(0.1 * BOOK["ead"]).round(2)),
        {"lost": "rr"},
        "floored",
    ),
    "cap": (BOOK.assign(rr=BOOK["rr"].clip(upper=0.9)), {}, "'rr' looks capped"),
    "cents": (BOOK.assign(rr=LOST, ead=100 * BOOK["ead"]), {"lost": "rr"}, "different units"),
    "thousands, some years": (
        BOOK.assign(rr=RECOVERED.mask(LATE, RECOVERED / 1000)),
        {"recovered": "rr"},
        "different units in 2016, 2017",
    ),
    "thousands, some rows": (
        BOOK.assign(rr=RECOVERED.mask(ROW % 4 == 0, RECOVERED / 1000)),
        {"recovered": "rr"},
        r"different units in \d+ rows",
    ),
    "small per cent": (BOOK.assign(rr=RNG.gamma(2, 0.35, 200)), {}, "--scale percent"),
    "negative amounts": (
        BOOK.assign(rr=-RECOVERED, ead=-BOOK["ead"]),
        {"recovered": "rr"},
        "'ead' is booked as negative.*'rr' is booked as negative",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_kind_of_fault_is_warned_of(fault):
    table, options, message = FAULTS[fault]
    assert re.search(message, said(table, **options))


def borrowers(table):
    """Three loans to each firm, which share its date of default and its accounts."""
    first = table.iloc[ROW // 3 * 3].reset_index(drop=True)
    shared = {name: first[name] for name in ("tag", "einkommen", "punkte", "sparte")}
    return table.assign(kunde=[f"K{i // 3}" for i in ROW], **shared)


SOUND = {
    "several loans to a borrower": (borrowers(BOOK), {}),
    "one recovery for a borrower's loans": (
        borrowers(BOOK).assign(loan_id=ROW, rr=BOOK["rr"].to_numpy()[ROW // 3]),
        {},
    ),
    "cash collateral": (BOOK.assign(cash=(BOOK["rr"] == 1) & (ROW % 3 == 0)), {}),
    "costs beyond the exposure": (
        BOOK.assign(rr=(1 - BOOK["rr"]) * NOISE),
        {"lgd": "rr", "out_of_range": "drop"},
    ),
    "recoveries in tenths": (BOOK.assign(rr=(0.1 + 0.8 * BOOK["rr"]).round(1)), {}),
    "few distinct rows": (BOOK[["rr", "ead", "besichert"]].round(1).assign(tag=2010, ead=1), {}),
    "standard loan sizes": (BOOK.assign(ead=5000 * (1 + ROW % 6), tag=2010 + ROW % 7), {}),
    "a scale from -1": (BOOK.assign(x=ROW % 3 - 1), {}),
    "a percentile": (BOOK.assign(x=ROW % 100), {}),
    "a year of origination": (BOOK.assign(x=1990 + ROW % 20, gdp=np.sin(ROW % 20)), {}),
    "postcodes as categories": (BOOK.assign(plz=10115 + ROW % 15), {"formula": "C(plz)"}),
    "a date of first recovery": (BOOK.assign(x=BOOK["tag"].where(BOOK["rr"] > 0)), {}),
    "gaps at random": (BOOK.assign(ltv=BOOK["ltv"].mask(ROW % 9 == 0)), {"freq": "month"}),
}


@pytest.mark.parametrize("case", SOUND)
def test_what_only_resembles_a_fault_is_not_warned_of(case):
    table, options = SOUND[case]
    assert re.fullmatch(r"(Dropped [^.]*\.)?", said(table, **options))


@pytest.mark.parametrize("size", [25, 60, 300, 12_000])
def test_sound_books_draw_no_warning(size):
    for seed in range(2 if size > 1000 else 15):
        assert not said(book(size, seed)), seed


@pytest.mark.parametrize("size", [100, 400, 1611])
def test_simulated_books_draw_no_warning_about_rows_or_columns(size):
    for seed in range(8):
        found = support.read(rc.simulate(size, random_seed=seed).data).account.warnings
        # A small sample can have constant or collinear flags, and a year of full recoveries.
        assert all(re.match("Not used|These covariates|Every loan", w) for w in found), seed


def test_a_large_file_is_judged_on_a_sample_and_counted_in_full():
    table = book(30_000).assign(k=lambda t: np.where(t.index % 3, "lebend", "gekündigt"))
    table.loc[table["k"] == "lebend", "rr"] = 0
    assert "'k' is 'lebend' in 20,000 rows" in said(table)


def test_new_books_of_any_size_are_warned_of_only_in_other_units():
    training = rc.read_loans(book(1000), recovery="rr", period="tag")
    for seed in range(40):
        assert not read_new(book(1 + seed % 12, seed), training, {}).findings
    for name, factor in (("ead", 1000), ("ead", 0.001), ("ltv", 100), ("alter", 12)):
        with pytest.warns(rc.RecoveryWarning, match=f"'{name}' seems to be in another unit"):
            warn(
                read_new(
                    BOOK[:10].assign(**{name: BOOK[name][:10] * factor}), training, {}
                ).findings
            )
