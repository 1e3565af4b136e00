"""Pools against the model's own LGDs, and their SQL in three databases. The loans are simulated.

PostgreSQL is tried if RECOVERYCYCLE_POSTGRES holds a connection string, as in `.ci/run`.
"""

import functools
import json
import os
import sqlite3
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import recoverycycle as rc

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
KINDS = ["O'Neil; --", "Süd", 'a "b" \\ %s', "İzmir", "plain"]
COVER = 'cover "net"'


def simulated(seed, count=1500, shift=0.0):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "loan": np.arange(count),
            "year": rng.integers(2005, 2013, count),
            COVER: np.maximum(rng.normal(0.7, 0.5, count), 0),
            "select": rng.choice(KINDS, count),
            "firm": rng.integers(2, size=count),
            "branch": rng.choice(["003", "007", "101", "b"], count),
            "ead": rng.lognormal(9, 1, count),
        }
    )
    score = book[COVER] - 0.6 + 0.4 * (book["select"] == "Süd") - 0.3 * book["firm"] + shift
    book["rr"] = ndtr(rng.normal(score + 0.3 * (book["branch"] == "003"), 0.7))
    book.loc[::25, [COVER, "select"]] = None
    return book


BOOK = simulated(0)
TYPES = {"loan": "INTEGER", COVER: "DOUBLE PRECISION", "select": "TEXT", "firm": "TEXT"}
TYPES |= {"branch": "TEXT"}


@functools.cache
def fitted():
    options = {"covariates": [COVER, "select", "firm"], "groups": "branch", "missing": "fill"}
    loans = rc.read_loans(BOOK, recovery="rr", period="year", id="loan", exposure="ead", **options)
    return support.fit(loans, preset="forecast", regimes=1, chains=1, draws=100, tune=100)


@functools.cache
def pools():
    return fitted().pools(8, decreasing=[COVER], increasing=["firm"])


@pytest.mark.finds("pools_keep")
def test_a_pools_lgds_are_the_models_for_its_loans():
    table = pools().table
    book = BOOK.assign(pool=pools().assign(BOOK)["pool"])
    exact = fitted().downturn(book, per_loan=True).filter(like="lgd").groupby(book["pool"]).mean()
    for name in ("long_run_lgd", "downturn_lgd", "default_weighted_lgd"):
        np.testing.assert_allclose(table[name], exact[name], atol=0.001)
        assert table[name].is_monotonic_increasing
    by_pool = book.groupby("pool")
    assert table["loans"].tolist() == by_pool.size().tolist()
    np.testing.assert_allclose(table["observed_lgd"], 1 - by_pool["rr"].mean(), atol=1e-6)
    np.testing.assert_allclose(
        table["exposure_share"], by_pool["ead"].sum() / BOOK["ead"].sum(), atol=1e-6
    )


def test_more_cover_never_raises_the_lgd_and_an_opposed_direction_is_pointed_out():
    book = simulated(1, 60).dropna()
    found = [pools().assign(book.assign(**{COVER: v})) for v in np.linspace(-1, 4, 40)]
    for name in ("score", "long_run_lgd", "downturn_lgd"):
        assert (np.diff([one[name] for one in found], axis=0) <= 0).all()
    assert "direction_opposed" not in [finding.code for finding in pools().findings]
    with pytest.warns(rc.RecoveryWarning, match="against the direction asked"):
        card = fitted().pools(increasing=COVER).scorecard
    points = card[(card["column"] == COVER) & (card["value"] != "(blank)")]["points"]
    assert points.is_monotonic_increasing
    with pytest.raises(rc.InputError, match="cannot have that direction"):
        fitted().pools(increasing=["select"])


def connect(dialect):
    if dialect != "postgres":
        return {"sqlite": sqlite3, "duckdb": duckdb}[dialect].connect(":memory:")
    if not (address := os.environ.get("RECOVERYCYCLE_POSTGRES")):
        pytest.skip("There is no PostgreSQL server")
    return pytest.importorskip("psycopg").connect(address)


def label(known):
    forms = st.sampled_from([str, str.upper, str.lower, str.swapcase, " {} ".format, "{}x".format])
    odd = st.sampled_from([None, "", " ", "NA", "n/a", "ß", "3", "7.0", "\t"])
    return st.builds(lambda form, text: form(text), forms, st.sampled_from(known)) | odd


ROWS = st.tuples(
    st.none() | st.floats() | st.floats(0, 2) | st.sampled_from([0.0, 5e-324]),
    label(KINDS),
    st.sampled_from(["0", "1", "1.0", "TRUE", "no", "2", None]),
    label(["003", "007", "101", "b"]),
)


@pytest.mark.parametrize("dialect", ["sqlite", "duckdb", "postgres"])
@settings(max_examples=12)
@given(st.lists(ROWS, min_size=25, max_size=40))
def test_the_sql_gives_what_assign_gives(dialect, rows):
    rows = [(k, *row) for k, row in enumerate(rows)]
    database = connect(dialect)
    columns = ", ".join(f'"{name.replace(chr(34), 2 * chr(34))}" {v}' for name, v in TYPES.items())
    database.execute(f'CREATE TEMPORARY TABLE "my loans" ({columns})')
    marks = ", ".join(["%s" if dialect == "postgres" else "?"] * len(TYPES))
    for row in rows:
        database.execute(f'INSERT INTO "my loans" VALUES ({marks})', row)
    result = database.execute(pools().to_sql("my loans", dialect))
    found = pd.DataFrame(result.fetchall(), columns=[one[0] for one in result.description])
    database.close()
    expected = pools().assign(pd.DataFrame(rows, columns=list(TYPES)).astype({COVER: float}))
    found = found.sort_values("loan", ignore_index=True)
    assert found.columns.tolist() == expected.columns.tolist()
    assert found.pop("reason").tolist() == expected.pop("reason").tolist()
    np.testing.assert_allclose(found.astype(float), expected.astype(float), atol=1e-9)


@pytest.mark.parametrize("dialect", ["snowflake", "bigquery", "tsql", "oracle", "spark", "mysql"])
def test_other_dialects_parse_as_one_select_that_keeps_its_labels(dialect):
    (query,) = sqlglot.parse(pools().to_sql("risk.loans", dialect), dialect)
    texts = {one.name for one in query.find_all(sqlglot.exp.Literal, sqlglot.exp.National)}
    assert {"o'neil; --", "Süd", 'a "b" \\ %s'} <= texts


def test_validation_has_scipys_t_test_and_finds_a_fall_in_recoveries():
    later = simulated(2)
    table = pools().validate(later)
    assert set(table["findings"]) == {"not_converged"}  # the fit is a short one
    own = 1 - later["rr"][pools().assign(later)["pool"] == 3]
    expected = stats.ttest_1samp(own, pools().table["long_run_lgd"][2], alternative="greater")
    assert table["p_value"][2] == pytest.approx(expected.pvalue)
    assert "pools_understated" in pools().validate(simulated(2, shift=-0.6))["findings"][0]
    assert (
        "out_of_order" in pools().validate(later.assign(rr=(1 - later["rr"]) ** 3))["findings"][0]
    )
    assert "pools_shifted" in pools().validate(later[later[COVER] < 0.6])["findings"][0]


def test_pools_come_from_a_fit_without_its_loans_and_serve_capital(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted().save("fit.nc", loans=False)
    BOOK.to_csv("book.csv", index=False)
    support.invoke("pools", "fit.nc", "book.csv", "--count=8", "--increasing=firm", "--out=made")
    support.invoke("assign", "made", "book.csv", "--out=assigned.csv")
    assert "realised_lgd" in support.invoke(
        "assign", "made", "book.csv", "--validate", "--out=v.csv"
    )
    line = "--exposure ead --pd 1% --asset-class mortgage --pools made --out capital.csv"
    support.invoke("capital", "fit.nc", "book.csv", line=line)
    assigned, capital = pd.read_csv("assigned.csv"), pd.read_csv("capital.csv")
    larger = assigned[["downturn_lgd", "default_weighted_lgd"]].max(axis=1)
    np.testing.assert_allclose(capital["lgd"], larger + assigned["margin_c"])
    assert (assigned["pool"] == pools().assign(BOOK)["pool"]).mean() > 0.9


def test_saved_pools_open_whole_and_a_damaged_or_later_file_is_refused(tmp_path):
    pools().save(path := tmp_path / "a.json")
    loaded = rc.load_pools(path)
    pd.testing.assert_frame_equal(loaded.table, pools().table)
    assert loaded.to_sql("a") == pools().to_sql("a")
    saved = json.loads(path.read_text())
    for text, message in (
        (json.dumps(saved | {"format_version": 99}), "Upgrade"),
        (json.dumps(saved | {"base": 0.5}), "checksum"),
        (path.read_text()[:200], "damaged"),
        ("[]", "damaged"),
    ):
        path.write_text(text)
        with pytest.raises(rc.InputError, match=message):
            rc.load_pools(path)


def test_pools_of_format_1_assign_as_they_did():
    folder = support.ROOT / "tests" / "saved"
    book = pd.read_csv(folder / "pools1.csv", dtype={"branch": str})
    found = rc.load_pools(folder / "pools1.json").assign(book)
    np.testing.assert_allclose(found[["pool", "score"]].astype(float), book[["pool", "score"]])


def test_codes_stay_labels_whatever_type_their_column_has():
    book = simulated(3, 600).assign(grade=lambda b: b["loan"] % 3, office=lambda b: b["loan"] % 4)
    loans = rc.read_loans(
        book, recovery="rr", period="year", formula="C(grade) + (1|branch/office)"
    )
    made = support.fit(loans, regimes=1, chains=1, draws=40, tune=40).pools(3)
    floats = book.astype({"office": float, "grade": float})
    floats.to_sql("loans", database := sqlite3.connect(":memory:"))
    found = pd.read_sql(made.to_sql("loans", "sqlite"), database)
    np.testing.assert_allclose(found["score"], made.assign(book)["score"])
    assert "never saw" in made.assign(book.assign(grade=9))["reason"][0]


def test_a_book_in_other_units_or_with_other_labels_draws_a_warning():
    with pytest.warns(rc.RecoveryWarning, match="another unit"):
        pools().assign(BOOK.assign(**{COVER: 100 * BOOK[COVER]}))
    with pytest.warns(rc.RecoveryWarning, match="Check the labels"):
        pools().assign(BOOK.assign(branch="Branch " + BOOK["branch"]))


def test_a_misspelt_reading_option_is_refused_with_the_right_ones():
    with pytest.raises(rc.InputError, match="Unknown option 'shet'.* sheet"):
        pools().assign(simulated(2, 20), shet="loans")


def test_pools_with_no_column_have_sql_too():
    bare = replace(pools(), _columns=[])
    BOOK[:2].to_sql("loans", database := sqlite3.connect(":memory:"))
    assert len(pd.read_sql(bare.to_sql("loans", "sqlite", keep=()), database)) == 2


def test_an_unconverged_fits_pools_say_so_wherever_they_go(tmp_path, dynamic, table):
    assert not fitted().converged and dynamic.converged
    assert "warning" not in dynamic.pools(2).table
    pools().save(tmp_path / "a.json")
    loaded = rc.load_pools(tmp_path / "a.json")
    assert "warning" in loaded.table and "warning" in loaded.scorecard
    assert "did not converge" in loaded.to_sql("a")
    assert "did not converge" in loaded.plot().get_suptitle()
    with pytest.warns(rc.RecoveryWarning, match="did not converge"):
        loaded.assign(BOOK)
    assert "not_converged" in loaded.validate(BOOK)["findings"][0]
    short = support.fit(dynamic.loans, chains=1, draws=30, tune=30).pools(2)
    asked = {"exposure": "ead", "default_probability": 0.01, "asset_class": "retail"}
    capital = dynamic.capital(table.assign(ead=1.0), pools=short, **asked)
    assert "not_converged" in capital["findings"][0]
