"""Books, curves, groups and totals that can be misread, from Python and from the command."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import support

import recoverycycle as rc

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
CASES = support.ROOT / "tests" / "cases" / "books"
READ = {"recovery": "rr", "period": "year", "id": "loan_id", "formula": "ltv + (1|branch)"}
TERMS = {"exposure": "ead", "default_probability": 0.02, "stage": 2, "rate": 0.05, "term": 3}
BOOK = pd.read_csv(CASES / "book.csv")
LOANS = {"id": "loan_id", "default_date": "default_date", "exposure": "ead"}


@functools.cache
def fitted():
    loans = rc.read_loans(CASES / "train.csv", **READ)
    return support.fit(loans, preset="forecast", regimes=1, chains=1, draws=40, tune=60)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fitted().save(path := tmp_path_factory.mktemp("books") / "fit.nc")
    return path


def said(call, *arguments, **options):
    """The result, and the texts of its warnings by code, but for those of the short fit."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **options)
    found = {
        w.message.finding.code: str(w.message) for w in caught if hasattr(w.message, "finding")
    }
    return result, {c: text for c, text in found.items() if c not in fitted().summary["findings"]}


def ecl(book=BOOK, **options):
    table, found = said(fitted().expected_credit_loss, book, **TERMS | options)
    return table["ecl"].sum(), found


def flags(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def curve(name):
    return {"default_probability": CASES / name}


FRONT = np.array([0, 0.06, 0.088, 0.105, 0.117, 0.125])
BY_YEAR = {"period": [1, 2, 3, 4, 5], "default_probability": np.diff(FRONT) / (1 - FRONT[:-1])}
LONG = {
    "grade": list("AAABBB"),
    "period": [1, 2, 3] * 2,
    "default_probability": [0.01, 0.012, 0.013, 0.03, 0.028, 0.025],
}
MONTHLY = {"curves_every": "month"}
CUMULATIVE = {"curves": "cumulative"}


@pytest.mark.parametrize(
    "book, options, by_hand, codes",
    [
        ("book.csv", curve("pd_monthly.csv"), None, {"curve_in_other_periods"}),
        ("book.csv", curve("pd_monthly.csv") | MONTHLY, {}, set()),
        (
            "book.csv",
            curve("pd_monthly_cumulative.csv") | MONTHLY,
            None,
            {"curve_looks_cumulative"},
        ),
        ("book.csv", curve("pd_monthly_cumulative.csv") | MONTHLY | CUMULATIVE, {}, set()),
        ("book.csv", curve("pd_cumulative_front_loaded.csv"), None, {"curve_looks_cumulative"}),
        (
            "book.csv",
            curve("pd_cumulative_front_loaded.csv") | CUMULATIVE,
            {"default_probability": BY_YEAR},
            set(),
        ),
        ("book.csv", curve("pd_wide.csv"), {"default_probability": LONG}, set()),
        (
            "book_term_months.csv",
            {"term": "months_left"},
            {"term": [1.5, 4]},
            {"unit_from_heading"},
        ),
        ("book_maturity_date.csv", {"term": "matures_on"}, {"term": [2, 4]}, set()),
        (
            "book_pd_per_cent.csv",
            {"default_probability": "PD (%)"},
            {"default_probability": [0.0015, 0.006]},
            {"unit_from_heading"},
        ),
        ("book_snapshots.csv", {}, None, {"repeated_identifiers"}),
    ],
)
def test_a_book_gives_its_loss_and_its_warning(book, options, by_hand, codes, saved, tmp_path):
    total, found = ecl(CASES / book, **options)
    assert found.keys() == codes
    if by_hand is not None:
        columns = {name: value for name, value in by_hand.items() if isinstance(value, list)}
        expected = ecl(BOOK.assign(**columns), **by_hand | {name: name for name in columns})[0]
        assert total == pytest.approx(expected, rel=1e-3)
    out = tmp_path / "ecl.csv"
    support.invoke("ecl", saved, CASES / book, *flags(TERMS | options | {"out": out}))
    assert pd.read_csv(out)["ecl"].sum() == pytest.approx(total)


@pytest.mark.parametrize(
    "option, heading, values, sound",
    [
        ("term", "Restlaufzeit_Monate", [18, 30], [1.5, 2.5]),
        ("term", "daysToMaturity", [730.5, 1461], [2, 4]),
        ("term", "due", [20211231, 20231231], [2, 4]),
        ("rate", "EIR pct", [4, 6], [0.04, 0.06]),
        ("default_probability", "pd_bps", [15, 60], [0.0015, 0.006]),
        ("default_probability", "PD (%)", ["0.15%", "0.6%"], [0.0015, 0.006]),
        ("default_probability", "pd_12_months", [0.01, 0.02], [0.01, 0.02]),
        ("prepayment", "CPR %", [8, 12], [0.08, 0.12]),
    ],
)
def test_a_heading_gives_its_unit(option, heading, values, sound):
    expected, found = ecl(BOOK.assign(own=sound), **{option: "own"})
    assert not found
    assert ecl(BOOK.assign(**{heading: values}), **{option: heading})[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "option, values", [("term", [12, 36]), ("term", [17, 55]), ("default_probability", [0.15, 0.6])]
)
def test_values_that_only_another_unit_explains_draw_a_warning(option, values):
    assert "own / " in ecl(BOOK.assign(own=values), **{option: "own"})[1]["other_unit"]


def test_the_three_kinds_of_curve_agree():
    marginal = BY_YEAR | {"default_probability": np.diff(FRONT)}
    dated = {"period": 2020 + np.arange(5), "default_probability": FRONT[1:]}
    expected = ecl(default_probability=BY_YEAR, term=5)[0]
    for table, kind in ((marginal, "marginal"), (dated, "cumulative")):
        assert ecl(default_probability=table, curves=kind, term=5)[0] == pytest.approx(expected)
    with pytest.raises(rc.InputError, match="falls, so it is not cumulative"):
        ecl(default_probability=marginal, **CUMULATIVE)


@pytest.mark.parametrize(
    "periods, chances, options",
    [
        (
            pd.date_range("2021-03-31", periods=3, freq="12ME"),
            1 - 0.98 ** np.arange(1, 4),
            CUMULATIVE,
        ),
        (
            pd.date_range("2020-04-01", periods=3, freq="12MS"),
            1 - 0.98 ** np.arange(1, 4),
            CUMULATIVE,
        ),
        ([12, 24, 36], 1 - 0.98 ** np.arange(1, 4), CUMULATIVE | MONTHLY),
        (pd.date_range("2020-04-30", periods=36, freq="ME"), 1 - 0.98 ** (1 / 12), MONTHLY),
    ],
)
def test_a_curves_dates_and_steps_do_not_change_its_loss(periods, chances, options):
    table = pd.DataFrame({"period": periods, "default_probability": chances})
    total, found = ecl(default_probability=table, as_of="2020-03", **options)
    assert total == pytest.approx(ecl(as_of="2020-03")[0]) and not found
    if "curves_every" in options:
        plain = options | {"curves_every": "year", "as_of": "2020-03"}
        assert "curve_in_other_periods" in ecl(default_probability=table, **plain)[1]


def test_a_misspelt_grade_in_a_curve_is_named():
    with pytest.raises(rc.InputError, match="Row 1 has grade Aa, which no loan has"):
        ecl(default_probability=LONG | {"grade": ["A", "Aa", "A", "B", "B", "B"]})


@pytest.mark.finds("needs_supervisory_lgd")
def test_sales_in_euros_draw_a_warning(saved, tmp_path):
    book = CASES / "book_sales_in_euros.csv"
    options = {"exposure": "ead", "default_probability": 0.01, "asset_class": "corporate"}
    wrong, found = said(fitted().capital, book, sales="sales", **options)
    assert "sales / 1000000" in found["other_unit"]
    options |= {"sales": "sales / 1000000"}
    right, found = said(fitted().capital, book, **options)
    assert not found
    ratios = right["risk_weight"] / wrong["risk_weight"]
    np.testing.assert_allclose(ratios, np.array([0.954, 1.027]) / 1.195, atol=0.001)
    support.invoke("capital", saved, book, *flags(options | {"out": tmp_path / "a.csv"}))


def test_totals_by_a_column_whose_name_starts_as_a_total_does(saved, tmp_path):
    book = BOOK.assign(exposure_class="retail", loan_id=[-9843, -12])
    book.to_csv(tmp_path / "book.csv", index=False)
    options = TERMS | {"by": "exposure_class", "out": tmp_path / "a.csv"}
    assert "retail" in support.invoke("ecl", saved, tmp_path / "book.csv", *flags(options))
    assert pd.read_csv(tmp_path / "a.csv")["loan_id"].tolist() == [-9843, -12]


@pytest.mark.parametrize(
    "name, labels, codes",
    [
        ("book_branch_zeros_lost.csv", ["003", "007", "101", "118", "230"], {"levels_matched"}),
        ("book_branch_as_floats.csv", ["412", "305"], set()),
    ],
)
def test_labels_that_a_spreadsheet_changed_find_their_levels(name, labels, codes):
    table, found = said(fitted().predict, CASES / name)
    expected = fitted().predict(pd.read_csv(CASES / name).assign(branch=labels))
    np.testing.assert_allclose(table["expected_lgd"], expected["expected_lgd"])
    assert found.keys() == codes


@pytest.mark.parametrize("odd", ["3", "003.", "００３"])
def test_labels_that_are_alike_draw_a_warning(odd):
    table = pd.read_csv(CASES / "train.csv", dtype={"branch": str})
    table.loc[(table["branch"] == "003") & (table["year"] > 2014), "branch"] = odd
    assert "'003'" in said(rc.read_loans, table, **READ)[1]["categories_alike"]
    lost = said(rc.read_loans, CASES / "train_zeros_lost_from_2015.csv", **READ)[1]
    assert "categories_alike" in lost


def test_nested_groups_have_a_level_for_each_pair():
    options = READ | {"formula": "ltv + (1|region/office)", "id": None}
    loans = rc.read_loans(CASES / "train_nested.csv", **options)
    assert loans.summary()["groups"] == {"region": 4, "region:office": 12}
    from recoverycycle.data.reading.book import read_new

    np.testing.assert_array_equal(
        read_new(CASES / "train_nested.csv", loans, {}).level, loans.level
    )


CALENDAR = pd.read_csv(CASES / "defaults_calendar_columns.csv").filter(regex=r"\d{4}").columns
TOTALS = {"flow_columns": "cum_12m,cum_24m,cum_36m,cum_48m"}
PANEL = {"date": "month_end", "amount": "paid_to_date"}


@pytest.mark.parametrize(
    "files, options, plain, mended",
    [
        (["defaults_cumulative_columns.csv"], TOTALS, 0.4484, 0.8208),
        (["defaults.csv", "panel_paid_to_date.csv"], PANEL, 0.2804, 0.8378),
        (["defaults_calendar_columns.csv"], {"flow_columns": ",".join(CALENDAR)}, 0.6198, None),
    ],
)
def test_totals_and_dated_columns_give_their_lgd(files, options, plain, mended, tmp_path):
    files = [CASES / name for name in files]
    own = {n: v.split(",") if n == "flow_columns" else v for n, v in (LOANS | options).items()}
    table, found = said(rc.discount, *files, **own)
    assert 1 - table["recovery"].mean() == pytest.approx(plain, abs=6e-5)
    assert ("running_total" in found) == bool(mended)
    out = tmp_path / "a.csv"
    more = ["--running-total"] * bool(mended)
    support.invoke("discount", *files, *flags(LOANS | options | {"out": out}), *more)
    assert 1 - pd.read_csv(out)["recovery"].mean() == pytest.approx(mended or plain, abs=6e-5)


def test_flows_that_stop_early_are_pointed_out():
    files = CASES / "steady_defaults.csv", CASES / "steady_flows_to_october.csv"
    found = said(rc.read_ledger, *files, **LOANS, date="booked_on", amount="cash", as_of=2019)[1]
    assert "2019-10" in found["ledger_ends_early"]


@pytest.mark.finds("series_averaged")
def test_series_of_two_frequencies_are_read_by_year():
    layout = {"period": "TIME_PERIOD", "series": "MEASURE", "value": "OBS_VALUE"}
    economy = rc.read_economy(CASES / "sdmx_two_frequencies.csv", drivers="HPI + UNE", **layout)
    assert "yearly, 2015 to 2017" in repr(economy)
    np.testing.assert_allclose(economy.history.frame, [[101.5, 7.1], [105.5, 7.6], [109.5, 6.9]])


def test_a_series_name_is_not_taken_for_a_heading():
    economy = rc.read_economy(CASES / "weo_one_country.xls", drivers="Inflation")
    assert economy.history.frame["Inflation"].tolist() == [2.1, 1.4, 0.6, 0.2, 1.1, 1.9]
