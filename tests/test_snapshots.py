"""Monthly snapshots, against a ledger of the same cash and against a plain loop."""

import warnings

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from snapshots import as_snapshots

import recoverycycle as rc
from recoverycycle.data import limits
from recoverycycle.data.ledger.simulate import simulate_ledger, simulate_snapshots

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
NAMES = {"id": "account", "date": "month", "balance": "balance", "in_default": "dpd > 90"}
MONTHS = pd.date_range("2020-01-31", periods=48, freq="ME")


def read(rows, **options):
    return rc.read_snapshots(rows, **NAMES | {"paid": "paid", "rate": 0} | options)


def codes(ledger):
    return {finding.code for finding in ledger.findings}


def account(name, story, start=0):
    """Each letter is a month: performing, in default, paying 10, owing nothing, or absent."""
    rows = [
        (name, MONTHS[start + k], 100.0 * (mark != "0"), 120 * (mark in "Dp"), 10.0 * (mark == "p"))
        for k, mark in enumerate(story)
        if mark != " "
    ]
    return pd.DataFrame(rows, columns=["account", "month", "balance", "dpd", "paid"])


def book(*stories):
    length = max(map(len, stories))
    parts = [account(f"A{k}", story) for k, story in enumerate(stories)]
    return pd.concat([*parts, account("sound", "." * length)], ignore_index=True)


@pytest.mark.parametrize("as_total", [False, True])
def test_snapshots_give_a_ledgers_recoveries_to_the_cent(as_total):
    defaults, flows = simulate_ledger(120, 5, 3)
    names = {"id": "loan_id", "default_date": "default_date", "exposure": "ead", "rate": 0}
    ledger = rc.read_ledger(defaults, flows, date="booked_on", amount="cash", **names).table
    rows = as_snapshots(defaults, flows)
    options = {}
    if as_total:
        rows["total"] = rows.groupby("account")["paid"].cumsum()
        options = {"paid": None, "paid_to_date": "total"}
    found = read(rows.sample(frac=1, random_state=0), **options).table.set_index("account")
    money = (found["recovery"] * found["exposure"])[ledger["loan_id"]]
    np.testing.assert_allclose(money, ledger["recovery"] * ledger["ead"], atol=0.005)


def by_a_plain_loop(story, probation):
    """Each default's month, outcome, month of resolution and cash."""
    found = []
    is_open = False
    for month, mark in enumerate(story):
        if mark in "Dp":
            last_in_default = month
            if not is_open and not (found and month - found[-1][2] <= 9):
                found.append([month, "open", None, 0])
            elif not is_open:  # the same default, whose cash since the cure counts
                found[-1][1:3] = "open", None
                found[-1][3] += 10 * (mark == "p")
            else:
                found[-1][3] += 10 * (mark == "p")
            is_open = True
        elif is_open and month - last_in_default >= probation:
            found[-1][1:3] = "cured", month
            is_open = False
    return [one for one in found if one[0] > 0]


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([".", "D", "p", "...", "." * 11]), min_size=3, max_size=9),
    st.integers(1, 6),
    st.integers(3, 47),
)
def test_cures_second_defaults_and_as_of_follow_a_plain_loop(pieces, probation, seen):
    story = ("." + "".join(pieces))[:48]
    expected = by_a_plain_loop(story[: seen + 1], probation)
    assume(expected)
    table = read(book(story), probation=probation, as_of=MONTHS[seen]).table
    assert table["default_date"].tolist() == [MONTHS[one[0]] for one in expected]
    assert table["outcome"].tolist() == [one[1] for one in expected]
    assert table["resolved"].dropna().tolist() == [MONTHS[e[2]] for e in expected if e[2]]
    recovered = [(cash + 100 * (outcome == "cured")) / 100 for _, outcome, _, cash in expected]
    np.testing.assert_allclose(table["recovery"], recovered)
    assert table["account"].is_unique


@pytest.mark.parametrize(
    "story, code, outcomes",
    [
        (".Dp p0.", "rows_missing", ["written off"]),
        (".Dp    ", "accounts_vanish", ["vanished"]),
        ("  Dp00", "joins_in_default", ["written off"]),
        ("DDp000", "default_undated", []),
        (".D00Dp", "account_returns", ["open"]),
    ],
)
def test_an_odd_account_has_a_finding_and_a_treatment(story, code, outcomes):
    ledger = read(book(story, ".D" + "p" * (len(story) - 2)))
    assert code in codes(ledger)
    assert ledger.table.query("account == 'A0'")["outcome"].tolist() == outcomes


def test_odd_rows_have_findings():
    rows = book(".Dppp0", "..DpDD")
    clean = read(rows)
    assert not clean.findings
    repeated = read(pd.concat([rows, rows[2:3]]))
    assert "repeated_rows" in codes(repeated)
    pd.testing.assert_frame_equal(repeated.table, clean.table)
    assert "date_missing" in codes(read(rows[rows["month"] != MONTHS[3]]))
    assert "negative_balance" in codes(read(rows.replace({"balance": {0: -5}})))
    totals = rows.assign(total=rows["paid"])
    assert "total_falls" in codes(read(totals, paid=None, paid_to_date="total"))
    assert "cash_from_balance" in codes(read(rows, paid=None))


def test_a_total_for_the_year_starts_again_across_a_gap():
    rows = book(*[".D" + "p" * 14] * 6, ".Dpppppp      pp")
    rows["total"] = rows.groupby(["account", rows["month"].dt.year])["paid"].cumsum()
    found = read(rows, paid=None, paid_to_date="total")
    pd.testing.assert_series_equal(found.table["recovery"], read(rows).table["recovery"])


@pytest.mark.parametrize("shift", [0, 27])
def test_a_missing_last_extract_is_pointed_out(shift):
    rows = book(".Dppp").assign(month=lambda r: r["month"] - pd.Timedelta(days=shift))
    assert "ledger_ends_early" in codes(read(rows, as_of="2020-06"))
    assert "ledger_ends_early" not in codes(read(rows, as_of="2020-05"))


def test_costs_that_take_totals_below_0_together_are_no_new_start():
    rows = book(*[".DDDDDp0"] * 8).assign(paid=lambda r: 6 * r["paid"] - (r["dpd"] > 0))
    rows["total"] = rows.groupby("account")["paid"].cumsum()
    found = read(rows, paid=None, paid_to_date="total")
    np.testing.assert_allclose(found.table["recovery"], 0.55)


def test_a_pool_that_leaves_the_file_is_in_no_provision():
    rows = simulate_snapshots(250, 5, 2).rename(columns={"days_past_due": "dpd"})
    leaves = rows["account"].str[-1].isin(list("012")) & (rows["month"] > "2013-06-30")
    ledger = read(rows[~leaves], written_off="written_off")
    lost = ledger.table.query("outcome == 'vanished' and resolved.isna()")["account"]
    assert len(lost) > 10
    loans = rc.read_loans(ledger, covariates=["cover"])
    fit = support.fit(loans, regimes=1, chains=1, draws=30, tune=30)
    held = fit.open_workouts()["account"]
    assert set(held) == set(ledger.table.query("outcome == 'open'")["account"])


def test_the_reconciliation_adds_up():
    ledger = read(simulate_snapshots(80, 4, 1), in_default="days_past_due > 90")
    lines = ledger.reconciliation.set_index(ledger.reconciliation.columns[0])
    np.testing.assert_allclose(lines["cured":"open"].sum(), lines.loc["defaults"])
    np.testing.assert_allclose(lines["used":].sum(), lines.loc["read"])
    assert lines.loc["defaults", "rows"] == 80


@pytest.mark.parametrize("form", ["folder", "list", "european", "parquet"])
def test_the_same_rows_in_another_form_give_the_same_defaults(form, tmp_path):
    rows = book(".Dppp0..", "..DpD...", ".......D").assign(region="Süd", paid=lambda r: r.paid / 8)
    source = tmp_path
    if form == "european":
        source = tmp_path / "a.csv"
        text = rows.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
        source.write_text("Monatsbestand\n\n" + text, encoding="cp1252")
    elif form == "parquet":
        rows.to_parquet(source := tmp_path / "a.parquet")
    else:
        for month, part in rows.groupby("month"):
            part.to_csv(tmp_path / f"{month:%b}.csv", index=False)
        source = sorted(tmp_path.iterdir()) if form == "list" else source
    found, expected = read(source), read(rows)
    for name in ("account", "region", "default_date", "outcome", "recovery"):
        assert sorted(found.table[name]) == sorted(expected.table[name])
    assert sorted(found.performing["account"]) == ["A0", "A1", "sound"]
    assert found.at_risk.tolist() == expected.at_risk.tolist()


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({"balance": np.nan}, {}, "'balance', row 0: it is blank"),
        ({"dpd": 0}, {}, "no account with a balance comes to meet in_default"),
        ({"month": "2020-01-31"}, {}, "no account has rows for two dates"),
        ({}, {"paid_to_date": "paid"}, "not both"),
        ({}, {"vanished": "gone"}, "one of written_off"),
    ],
)
def test_what_cannot_be_read_is_refused(change, options, message):
    with pytest.raises(rc.InputError, match=message):
        read(book(".Dp0").assign(**change), **options)


def test_too_many_rows_are_refused(monkeypatch, tmp_path):
    book(".Dp0").to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(limits, "FLOWS", 5)
    with pytest.raises(rc.InputError, match="more than 5 rows"):
        read(tmp_path / "a.parquet")


def test_the_command_reads_what_simulate_wrote(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        wrote = support.invoke("simulate", "--snapshots", "--loans=60", f"--out={tmp_path}/a.csv")
        options = wrote.split("recoverycycle fit ")[1].split(" --preset")[0]
        assert "left out: the account was not" in support.invoke("check", line=options)
    with pytest.raises(rc.InputError, match="Add --snapshots"):
        support.invoke("check", line=options.replace("--snapshots", ""))


def test_the_loans_at_risk_in_a_year_are_the_mean_of_its_months():
    from recoverycycle.api.cli.reading import tables_of

    rows = simulate_snapshots(150, 4, 1)
    ledger = read(rows, in_default="days_past_due > 90", written_off="written_off")
    table = tables_of(ledger, rc.read_loans(ledger))["at_risk.csv"]
    by_year = {}
    for month, count in ledger.at_risk.items():
        by_year.setdefault(str(month.year), []).append(count)
    assert len(table) == 4
    for year, count in zip(table["period"], table["at_risk"]):
        assert count == pytest.approx(sum(by_year[year]) / len(by_year[year]))
