"""`discount` against sums written out by hand."""

import doctest
import warnings

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import recoverycycle as rc
from recoverycycle.api.cli import ledger as command
from recoverycycle.data.ledger.reading import discount

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
LOANS = pd.DataFrame(
    {
        "loan": [1003, 1001, 1002],
        "began": pd.to_datetime(["2019-03-15", "2020-01-01", "2020-06-30"]),
        "ead": [2000.5, 1000.0, 500.0],
        "coupon": [0.1, 0.05, 0.025],
    }
)
FLOWS = pd.DataFrame(
    {
        "loan": [1001, 1003, 1001, 1003],
        "on": pd.to_datetime(["2021-01-01", "2019-03-15", "2020-01-31", "2021-03-14"]),
        "paid": [1200.25, -50.0, -100.0, 10.0],
    }
)
NAMES = {"id": "loan", "default_date": "began", "exposure": "ead", "date": "on", "amount": "paid"}


def by_hand(first=0.07, second=0.07):
    return [
        (-50 + 10 / (1 + first) ** (730 / 365.25)) / 2000.5,
        (1200.25 / (1 + second) ** (366 / 365.25) - 100 / (1 + second) ** (30 / 365.25)) / 1000,
        0,
    ]


def run(loans=LOANS, flows=FLOWS, **options):
    """The table, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = discount(loans, flows, **NAMES | options)
    assert all(warning.category is rc.RecoveryWarning for warning in caught)
    return table, " ".join(str(warning.message) for warning in caught)


def each(table, kind, write):
    columns = table.select_dtypes(kind)
    return table.assign(**{name: columns[name].map(write, na_action="ignore") for name in columns})


def accounting(value):
    return f"(${-value:,.2f})" if value < 0 else f"${value:,.3f}"


def titled(table, path):
    path.write_text(f"Workouts\n\n{table.to_csv(index=False)}Total,,12\n", encoding="utf-16")


def serials(table):
    return each(table, "datetime", lambda day: (day - pd.Timestamp("1899-12-30")).days)


FORMS = {
    "csv": lambda t, p: t.to_csv(p, index=False),
    "german": lambda t, p: t.to_csv(p, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
    "american": lambda t, p: each(t, "float", accounting).to_csv(
        p, index=False, date_format="%m/%d/%Y %H:%M"
    ),
    "words": lambda t, p: t.to_csv(p, index=False, sep="\t", date_format="%d %b %Y"),
    "packed": lambda t, p: t.to_csv(p, index=False, date_format="%Y%m%d", compression="gzip"),
    "serials": lambda t, p: serials(t).to_csv(p, index=False),
    "float ids": lambda t, p: t.astype({"loan": float}).to_csv(p, index=False),
    "titled": titled,
    "xlsx": lambda t, p: t.to_excel(p, index=False, engine="openpyxl"),
    "parquet": lambda t, p: t.to_parquet(p),
    "stata": lambda t, p: t.astype({"loan": float}).to_stata(p, write_index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_file_gives_the_sum_by_hand(form, tmp_path):
    loans, flows = tmp_path / "loans.xlsx", tmp_path / "flows.xlsx"
    FORMS[form](LOANS, loans)
    FORMS[form](FLOWS, flows)
    options = {"day_numbers": "excel"} if form == "serials" else {}
    for sources in ((loans, flows), (LOANS, flows), (loans, FLOWS)):
        table, _ = run(*sources, **options)
        np.testing.assert_allclose(table["recovery"], by_hand(), rtol=1e-12)
        assert list(table) == [*LOANS, "recovery", "last_flow"] and list(table.index) == [0, 1, 2]
        assert list(table["last_flow"]) == [FLOWS["on"][3], FLOWS["on"][0], pd.NaT]
        assert list(table["began"]) == list(LOANS["began"])
        assert list(table["ead"]) == list(LOANS["ead"])


@pytest.mark.parametrize(
    "coupon, note",
    [([0.1, 0.05, 0.025], ""), (["10%", "5%", "2,5%"], ""), ([10, 5, 2.5], "as percentages")],
)
def test_a_column_of_rates(coupon, note):
    table, said = run(LOANS.assign(coupon=coupon), rate="coupon")
    np.testing.assert_allclose(table["recovery"], by_hand(0.1, 0.05))
    assert note in said


@pytest.mark.parametrize("rate, meant", [("5%", 0.05), ("0,05", 0.05), (0, 0), (-0.01, -0.01)])
def test_one_rate(rate, meant):
    np.testing.assert_allclose(run(rate=rate)[0]["recovery"], by_hand(meant, meant))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_column_of_costs(sign):
    flows = FLOWS.assign(paid=[1200.25, None, None, 15], fee=sign * np.array([np.nan, 50, 100, 5]))
    table, said = run(flows=flows, cost="fee")
    np.testing.assert_allclose(table["recovery"], by_hand())
    assert ("sign was reversed" in said) == (sign < 0)


def test_what_is_left_out_is_counted():
    more = [(7, "2020-01-01", 5), (1001, "2019-12-31", 5), (1001, "2022-01-01", 5)]
    more += [(1002, None, None)]
    flows = pd.concat([FLOWS, pd.DataFrame(more, columns=FLOWS.columns)], ignore_index=True)
    table, said = run(flows=flows, as_of=2021)
    np.testing.assert_allclose(table["recovery"], by_hand())
    for row, why in enumerate(["their loan is not", "they come before", "they come after"], 4):
        assert f"1 flow(s) of the ledger table, first row {row}: {why}" in said
    assert "row 7: the amount is blank" in said and "1 loan(s) have no flows" in said
    assert run(as_of="2020-12-31")[0]["last_flow"][1] == pd.Timestamp("2020-01-31")
    assert list(run(as_of=2018)[0]["recovery"]) == [0, 0, 0]
    table, said = run(LOANS.assign(ead=[0, 1000, None]))
    assert list(table["recovery"].isna()) == [True, False, True] and "not positive" in said


@pytest.mark.parametrize(
    "loans, flows, options, message",
    [
        ({"loan": [1003, 1001, "1001.0"]}, {}, {}, "'loan', row 2: '1001' is in row 1 too"),
        ({"loan": ["01003", "01001", "01002"]}, {}, {}, "'1001' is not in .* but '01001' is"),
        ({"loan": list("abc")}, {}, {}, "no identifier"),
        ({}, {"loan": [1001, None, 1001, 1003]}, {}, "row 1: this flow names no loan"),
        ({}, {"on": FLOWS["on"].shift()}, {}, "ledger table, column 'on', row 0: .* no date"),
        ({}, {"on": ["01/02/2021"] * 4}, {}, "--date-order"),
        ({}, {"on": [1, 2, 3, 4]}, {}, "needs dates"),
        ({}, {"paid": [1, 2, "much", 4]}, {}, "row 2: 'much' is not a number"),
        ({}, {}, {"rate": 7}, "write 0.07 or 7%"),
        ({}, {}, {"rate": "1"}, "write 0.07 or 7%"),
        ({}, {}, {"rate": np.nan}, "write 0.07 or 7%"),
        ({"coupon": [0.05, 7, 0.05]}, {}, {"rate": "coupon"}, "row 1: .* 700%"),
        ({}, {}, {"as_of": "soon"}, "as_of"),
    ],
)
def test_what_cannot_be_right_is_refused(loans, flows, options, message):
    with pytest.raises(rc.InputError, match=message):
        run(LOANS.assign(**loans), FLOWS.assign(**flows), **options)


@pytest.mark.finds("column_renamed")
def test_identifiers_and_clashing_columns_lose_nothing():
    loans = LOANS.assign(loan=["007", "7", "x"], recovery=[1, 2, 3], recovery_original=4)
    flows = FLOWS.assign(loan=["7", "007", "7", "007"]).rename(columns={"loan": "account"})
    table, said = run(loans, flows, ledger_id="account")
    np.testing.assert_allclose(table["recovery"], by_hand())
    assert list(table["loan"]) == ["007", "7", "x"] and "recovery_original_original" in said
    assert list(table["recovery_original_original"]) == [1, 2, 3] and "last_flow" not in loans


def test_months_are_discounted_by_whole_months():
    table, said = run(flows=FLOWS.assign(on=FLOWS["on"].dt.strftime("%Y-%m")))
    assert table["recovery"][0] == pytest.approx((-50 + 10 / 1.07 ** (731 / 365.25)) / 2000.5)
    assert "whole months" in said


def random_book(seed, count=60):
    rng = np.random.default_rng(seed)
    began = pd.Timestamp("2005-01-01") + pd.to_timedelta(rng.integers(2000, size=count), "D")
    loans = pd.DataFrame({"loan": [f"{i:03d}" for i in rng.permutation(count)], "began": began})
    loans = loans.assign(ead=rng.uniform(900, 2000, count).round(2), coupon=rng.random(count) / 5)
    owner = rng.integers(count, size=3 * count)
    on = began[owner] + pd.to_timedelta(rng.integers(-50, 900, len(owner)), "D")
    paid = rng.uniform(-50, 400, len(owner)).round(2)
    return loans, pd.DataFrame({"loan": loans["loan"].to_numpy()[owner], "on": on, "paid": paid})


@pytest.mark.parametrize("seed", range(5))
def test_random_ledgers_agree_with_a_loop(seed):
    (loans, flows), as_of = random_book(seed), pd.Timestamp("2010-06-30")
    expected = [
        sum(
            flow.paid * (1 + loan.coupon) ** -((flow.on - loan.began).days / 365.25) / loan.ead
            for flow in flows.itertuples()
            if flow.loan == loan.loan and loan.began <= flow.on <= as_of
        )
        for loan in loans.itertuples()
    ]
    table, _ = run(loans, flows.sample(frac=1, random_state=0), rate="coupon", as_of=as_of)
    np.testing.assert_allclose(table["recovery"], expected, atol=1e-12)


@pytest.mark.parametrize("blank", [None, "31.12.9999"])
def test_the_result_feeds_read_loans_whatever_the_files_conventions(blank, tmp_path):
    loans, flows = random_book(0)
    # No day is above 12, so only the other column shows the order of day and month.
    ended = pd.to_datetime((loans["began"].dt.year + 3).astype(str) + "-05-02")
    ended = ended.where(loans.index % 4 > 0)
    loans = loans.assign(
        ended=ended,
        size=np.where(loans.index == 5, np.nan, 1000.0 + 7 * (loans.index % 9)),
        trend=np.sin(loans.index).to_numpy().round(3),
        secured=np.where(loans.index % 3, "ja", "nein"),
    )
    written = loans.assign(
        ended=ended.dt.strftime("%d.%m.%Y").astype(object).where(ended.notna(), blank),
        size=loans["size"].map("{:,.0f}".format).str.replace(",", ".").replace("nan", "k.A."),
    )
    FORMS["german"](written, tmp_path / "loans.csv")
    FORMS["german"](flows, tmp_path / "flows.csv")
    files, out = [tmp_path / "loans.csv", tmp_path / "flows.csv"], tmp_path / "out.csv"
    app = typer.Typer()
    app.command()(command.discount)
    words = [f"--{name.replace('_', '-')}={value}" for name, value in NAMES.items()]
    result = CliRunner().invoke(app, [*map(str, files), *words, "--na=k.A.", f"--out={out}"])
    assert result.exit_code == 0 and "Wrote 60 loans" in result.output

    options = {"recovery": "recovery", "period": "began", "resolved": "ended", "id": "loan"}
    options |= {"recovered_so_far": "recovery", "out_of_range": "keep", "exposure": "ead"}
    expected = rc.read_loans(run(loans, flows)[0], **options)
    assert {"size", "trend", "secured"} < set(expected.covariates)
    for source in (out, run(*files, na_values=["k.A."])[0]):
        found = rc.read_loans(source, **options)
        assert found.digest() == expected.digest() and list(found.ids) == list(expected.ids)


def test_the_docstrings_example_runs(monkeypatch):
    monkeypatch.setitem(vars(rc), "discount", discount)
    (example,) = doctest.DocTestFinder().find(discount)
    assert doctest.DocTestRunner().run(example).failed == 0
