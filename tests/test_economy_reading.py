"""Economy files, scenarios and loans at risk, against values from pandas or worked out by hand."""

import json

import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose, assert_array_equal

from recoverycycle.data.economy.at_risk import read_at_risk
from recoverycycle.data.economy.reading import Economy, read_economy
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import RecoveryWarning, warn
from recoverycycle.data.periods import Periods

pytestmark = pytest.mark.filterwarnings("error")
YEARS = Periods("year", 2002, 3)
QUARTERS = Periods("quarter", 4 * 2002, 12)


def table(start="2000Q1", end="2005Q4", freq="Q"):
    """x is 100 in 2000Q1, and rises by 1 in each quarter."""
    when = pd.period_range(start, end, freq=freq)
    x = 100.0 + 4 * (when.year - 2000) + when.quarter - 1
    return pd.DataFrame({"when": when, "x": x, "u rate": 5 + np.sin(x)})


def economy(source=None, drivers="x + change(x) : x", **options):
    source = table() if source is None else source
    return read_economy(source, period="when", drivers=drivers, **options)


def continued(history, future, periods):
    scenario = history.scenario(future, periods)
    warn(scenario.findings)
    return scenario.path, scenario.periods.start


@pytest.mark.parametrize(
    "formula, in_2002",
    [
        ("x", 109.5),
        ("X - 1", 109.5),
        ("growth(x)", 100 * 4 / 105.5),
        ("growth(x, 2)", 100 * 8 / 101.5),
        ("lag(x, 2)", 101.5),
        ("lag(growth(x))", 100 * 4 / 101.5),
        ("change(log(x))", np.log(109.5 / 105.5)),
        ("I(x / lag(x) - 1)", 4 / 105.5),
        ("x:change(x)", 438),
        ("maximum(growth(x), 3.7)", 100 * 4 / 105.5),
    ],
)
def test_functions_apply_to_the_yearly_means(formula, in_2002):
    assert_allclose(economy(drivers=formula).path(YEARS).rows(0, 1), [[in_2002]])


@pytest.mark.parametrize("seed", range(12))
def test_random_files_agree_with_pandas(seed):
    rng = np.random.default_rng(seed)
    own, loans = [("M", "M"), ("M", "Q"), ("M", "Y"), ("Q", "Q"), ("Q", "Y"), ("Y", "Y")][seed % 6]
    when = pd.period_range("1990-01", "2009-12", freq=own)
    data = pd.DataFrame(rng.lognormal(size=(len(when), 2)), columns=["a", "b c"])
    means = data.groupby(when.asfreq(loans)).mean()
    n, m = rng.integers(1, 4, 2)
    growth = 100 * means["a"].pct_change(n).shift(m)
    expected = pd.concat([growth, means["b c"].diff(m)], axis=1).dropna()
    data["when"] = [when.astype(str), when.start_time, when.end_time.date][rng.integers(3)]
    freq, each = {"M": ("month", 12), "Q": ("quarter", 4), "Y": ("year", 1)}[loans]
    periods = Periods(freq, 1998 * each, 4 * each)
    formula = f"lag(growth(a, {n}), {m}) + change(`b c`, {m})"
    path = economy(data.sample(frac=1, random_state=seed), formula).path(periods)
    assert_allclose(path.values, expected)
    assert (path.first, path.stop, path.partial) == (n + m - 8 * each, 12 * each, [])
    # A file cut in two, and joined again, is the same file.
    cut = rng.integers(0.7 * len(data), len(data))
    joined, start = continued(economy(data[:cut], formula), data[cut:], periods)
    assert_array_equal(joined.values, path.values)
    assert str(periods.label(start)) == str(when[cut].asfreq(loans))


@pytest.mark.parametrize(
    "when, options, shown",
    [
        (["2008-03", "2008-06", "2008-09"], {}, "quarterly, 2008Q1 to 2008Q3"),
        (["01/01/2008", "01/04/2008", "01/07/2008"], {"date_order": "dmy"}, "quarterly"),
        (["01/01/2008", "01/04/2008", "01/07/2008"], {"date_order": "mdy"}, "daily"),
        ([39448, 39479, 39508], {"day_numbers": "excel"}, "monthly, 2008-01 to 2008-03"),
        ([3, 1, 2], {}, "numbered, 1 to 3, drivers x>"),
    ],
)
def test_the_frequency_is_told(when, options, shown):
    assert shown in repr(economy({"when": when, "x": [1, 2, 4]}, "x", **options))


def test_numbered_periods_and_a_stray_one():
    numbered = economy({"when": [1, 2, 3, 10**14], "x": [1, 2, 4, 9]}, "change(x)")
    assert numbered.path(Periods("index", 2, 2)).values.tolist() == [[1], [2]]
    with pytest.raises(InputError, match="numbered periods, but the loans have yearly"):
        numbered.path(YEARS)


@pytest.mark.finds("blank_days")
def test_days_are_averaged_by_month():
    days = pd.bdate_range("2002-01-01", "2002-04-10")
    data = pd.DataFrame({"when": days, "x": np.arange(len(days), dtype=float)})
    data.loc[5, "x"] = np.nan
    with pytest.warns(RecoveryWarning, match=r"1 blank day\(s\), from 2002-01-08"):
        path = economy(data, "x").path(Periods("month", 12 * 2002, 3))
    assert_allclose(path.values[:, 0], data.groupby(days.month)["x"].mean())
    assert path.partial == [3]


def test_partial_years_compare_like_with_like():
    path = economy(table("2000Q3", "2005Q1"), "x + I(x - lag(x) + x / 100) + growth(x)").path(YEARS)
    assert (path.first, path.partial) == (-1, [-1, 3])
    assert_allclose(path.values[0], [105.5, 4 + 1.065, 100 * 4 / 102.5])
    assert_allclose(path.values[-1], [120, 4 + 1.2, 100 * 4 / 116])


def test_gaps_matter_only_where_the_loans_need_them():
    data = table("1995Q1", "2009Q4")
    data.loc[data["when"].dt.year.isin([1995, 1999, 2007]), "x"] = np.nan
    path = economy(data, "x").path(YEARS)
    assert (path.first, path.stop) == (-2, 5)
    with pytest.raises(InputError, match=r"'lag\(x, 3\)' is needed for 2002.*no value for 1999"):
        economy(data, "lag(x, 3)").path(YEARS)


@pytest.mark.parametrize(
    "source, formula, message",
    [
        (table(freq="Y"), "x", "--freq year"),
        (table(end="2004Q3"), "x", "no value for 2004Q4"),
        (pd.concat([table(), table()[3:4]], ignore_index=True), "x", "row 24: 2000Q4 .* row 3"),
        (table().assign(when=lambda t: t["when"].shift()), "x", "row 0: the period is blank"),
        (table().assign(x=np.nan), "x", "no values"),
        (table().assign(x="high"), "x", "'x', row 0: 'high' is not a number"),
        (table(), "u_rat", "Did you mean 'u rate'"),
        (table(), "change(x)", "is 1 in all"),
        (table(), "growth(x - 110)", "undefined"),
        (table(), "x - `u rate`", r"I\(a - b\)"),
        (table(), "1", "at least one column"),
        (table(), ["x"], "must be a formula"),
        *[
            (table(), formula, "not allowed")
            for formula in ("lag(x, -1)", "lag(x, 1.5)", "lag()", "lag(2)", "C(x)", "open(x)")
        ],
    ],
)
def test_a_bad_economy_is_refused(source, formula, message):
    with pytest.raises(InputError, match=message):
        economy(source, formula).path(QUARTERS)


def test_a_file_is_read_and_saved_exactly(tmp_path):
    data = table().assign(x=lambda t: (t["x"] / 7).shift())
    data.to_csv(tmp_path / "macro.csv", sep=";", decimal=",", na_rep="-999", index=False)
    first = economy(tmp_path / "macro.csv", "growth(x)", na_values=["-999"])
    second = Economy.from_saved(json.loads(json.dumps(first.to_saved(), allow_nan=False)))
    assert second.to_saved() == first.to_saved()
    assert_array_equal(second.history.frame, data[["x"]])
    assert_array_equal(second.path(YEARS).values, first.path(YEARS).values)


@pytest.mark.parametrize("freq", ["M", "Q", "Y"])
def test_a_scenario_continues_the_history(freq):
    future = table("2006-01", "2007-12", freq).assign(x=90.0)
    path, start = continued(economy(drivers="change(x)"), future, YEARS)
    assert (start, path.partial) == (4, [])
    assert_allclose(path.rows(3, path.stop)[:, 0], [4, 90 - 121.5, 0])


@pytest.mark.finds("scenario_overlaps")
def test_a_replay_replaces_the_history():
    with pytest.warns(RecoveryWarning, match="replaces it from 2003Q3 on"):
        path, start = continued(economy(drivers="x"), table("2003Q3", "2003Q4").assign(x=90), YEARS)
    assert (start, path.stop) == (1, 2)
    assert_allclose(path.values[-1], (112 + 113 + 90 + 90) / 4)


@pytest.mark.parametrize("factor", [0.01, 100])
def test_other_units_are_warned_of(factor):
    future = table("2006Q1", "2006Q4")
    with pytest.warns(RecoveryWarning, match="column 'x'.*same units"):
        continued(economy(), future.assign(x=factor * future["x"]), YEARS)


@pytest.mark.parametrize(
    "future, message",
    [
        (table("2006Q2", "2006Q4"), "gap from 2006Q1"),
        (table("2006Q1", "2006Q4").drop(index=1), "no row for 2006Q2"),
        (table("2006Q1", "2006Q4").drop(columns="x"), "no column 'x'"),
        ({"when": ["2006 Q1", "2006 Q2"], "x": [1, None]}, "row 1: .* blank in 2006Q2"),
        (table("2006", "2007", "Y"), "--freq year"),
        ({"when": [1, 2], "x": [1, 2]}, "numbered"),
    ],
)
def test_a_bad_scenario_is_refused(future, message):
    with pytest.raises(InputError, match=message):
        economy().scenario(future, QUARTERS)


@pytest.mark.parametrize("name", ["fed_baseline.csv", "fed_severely_adverse.csv"])
def test_the_federal_reserves_files(name):
    history, future = support.shared("fed_history.csv"), support.shared(name)
    prices, loans = "House Price Index (Level)", Periods("year", 2005, 10)
    fed = read_economy(history, period="Date", drivers=f"growth(`{prices}`) + `Unemployment rate`")
    assert fed.names == [f"growth({prices})", "Unemployment rate"]
    assert (fed.path(loans).first, fed.path(loans).stop) == (1977 - 2005, 21)
    path, start = continued(fed, future, loans)
    assert (start, path.partial) == (21, [24])
    both = pd.concat(map(pd.read_csv, (history, future)), ignore_index=True)
    means = both.groupby(both["Date"].str[:4])[prices].mean()
    assert_allclose(path.values[:-1, 0], 100 * means.pct_change()[1:-1])
    assert_allclose(path.values[-1, 0], 100 * both[prices].pct_change(4).iloc[-1])
    # No published column is taken for one in other units.
    every = " + ".join(f"`{column}`" for column in both.columns[2:])
    assert not read_economy(history, period="Date", drivers=every).scenario(future, loans).findings


READ = np.array([3, 0, 5])
COUNTS = [100, 90.5, 80]
COUNTED = pd.DataFrame({"period": [2002, 2003, 2004], "at_risk": COUNTS})


@pytest.mark.parametrize(
    "source",
    [
        {2004: 80, "2002": 100, pd.Period("2003"): 90.5},
        pd.Series(COUNTS, pd.period_range("2002", "2004", freq="Y")),
        pd.Series(COUNTS, pd.date_range("2002", periods=3, freq="YS", name="period")),
        pd.DataFrame({"At end": COUNTS}, pd.date_range("2001", periods=3, freq="YE")),
        COUNTED[::-1],
        COUNTED.set_index("period"),
        COUNTED.to_dict("list"),
    ],
)
def test_forms_of_loans_at_risk(source):
    found = read_at_risk(source, YEARS, READ)
    assert (found.loans.tolist(), found.defaults.tolist()) == (COUNTS, READ.tolist())


@pytest.mark.finds("fewer_defaults")
def test_a_file_at_risk_with_its_own_defaults(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("period,at_risk,defaults\n2001,,\n2002,100,4\n2003,90,1\n2004,80,2\n")
    with pytest.warns(RecoveryWarning) as caught:
        assert read_at_risk(path, YEARS, READ).defaults.tolist() == [4, 1, 2]
    outside, fewer = (str(warning.message) for warning in caught)
    assert "book.csv: left out 1 row(s)" in outside and "2004 (2 against 5)" in fewer


@pytest.mark.parametrize(
    "source, message",
    [
        (COUNTED[:2], "no row for 2004"),
        ({"2002Q1": 9, "2002Q2": 9}, "2002 is in row 2002Q1 too"),
        ({2002: 9, 2003: None, 2004: 9}, "2003 is blank"),
        ({2002: 9, 2003: -1, 2004: 9}, "2003 is negative"),
        ({2002: 9, 2003: 9, 2004: 4}, "2004 has 4 loans at risk but 5 defaults"),
        ({2002: 9, "soon": 9, 2004: 9}, "'soon' is not a year"),
        (COUNTED.assign(defaults=[3, 91, 5]), "row 1: 2003 has 90.5 loans at risk but 91"),
        (COUNTED.assign(defaults=0.03), "not a whole number"),
        (COUNTED[["period"]], "no column 'at_risk'"),
        ({}, "at_risk is empty"),
        (COUNTS, "at_risk must be"),
    ],
)
def test_bad_loans_at_risk_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        read_at_risk(source, YEARS, READ)
