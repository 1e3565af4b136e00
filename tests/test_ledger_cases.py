"""Ledgers that can be misread, from Python and from the command. All rows are invented."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import support
from typer.testing import CliRunner

import recoverycycle as rc
from recoverycycle.api.cli import app

CASES = support.ROOT / "tests" / "cases" / "beside"
LOANS = {"id": "loan_id", "default_date": "default_date", "exposure": "ead"}
NAMES = LOANS | {"date": "booked_on", "amount": "cash"}
CURES = {"cured": "cured_on", "cure_balance": "balance_at_cure"}
DEFAULTS = pd.read_csv(CASES / "defaults.csv")
FLOWS = pd.read_csv(CASES / "flows.csv")


def read(flows, loans=DEFAULTS, **options):
    with warnings.catch_warnings(action="ignore"):
        return rc.read_ledger(loans, flows, **NAMES | options)


def lgd(ledger):
    return 1 - ledger.table["recovery"].mean()


def said(ledger):
    return " ".join(finding.text for finding in ledger.findings)


@pytest.mark.parametrize(
    "loans, flows, options, expected, warning",
    [
        ("defaults.csv", "flows.csv", {}, 0.4097, "^$"),
        ("defaults.csv", "flows_two_costs.csv", {"cost": "legal + agency"}, 0.4953, "^$"),
        ("defaults.csv", "flows.csv", {"rate": "euribor + 0.05"}, 0.3986, "euribor / 100"),
        ("defaults.csv", "flows.csv", {"rate": "euribor / 100 + 0.05"}, 0.3986, "^$"),
        ("defaults.csv", "flows_write_offs.csv", {}, 0.1162, "'type'.*--where"),
        ("defaults.csv", "flows_write_offs.csv", {"where": 'type == "Payment"'}, 0.4097, "^$"),
        ("defaults.csv", "flows_side_column.csv", {}, 0.3789, "'side'.*--debit"),
        ("defaults.csv", "flows_side_column.csv", {"debit": 'side == "DR"'}, 0.4406, "^$"),
        ("defaults.csv", "flows_dr_cr.csv", {}, 0.4406, "^$"),
        ("defaults.csv", "flows_exported_twice.csv", {}, 0.1825, "12 rows.*--flow-id"),
        ("defaults.csv", "flows_two_currencies.csv", {}, -0.6311, "far more than.*'currency'"),
        ("defaults.csv", "flows_opening_balance.csv", {}, 1.4097, "opening balance.*--where"),
        ("defaults.csv", "flows_monthly.dta", {}, 0.3989, "^Some dates give only the month[^.]*.$"),
        ("defaults_cured.csv", "flows_cured.csv", {}, 0.5410, "'cured_on'.*--cured"),
        (
            "defaults_cured.csv",
            "flows_cured.csv",
            CURES,
            0.2851,
            "^Left out [^:]*: they come after the loan's cure.$",
        ),
        (
            "defaults_wide.csv",
            None,
            {"flow_columns": ["cash_y1", "cash_y2", "cash_y3"]},
            0.4320,
            "^$",
        ),
    ],
)
def test_a_ledger_gives_its_lgd_and_its_warning(loans, flows, options, expected, warning, tmp_path):
    options = (NAMES if flows else LOANS) | options
    files = [CASES / name for name in (loans, flows) if name]
    with warnings.catch_warnings(action="ignore"):
        ledger = rc.read_ledger(*files, **options)
    assert lgd(ledger) == pytest.approx(expected, abs=6e-5)
    assert re.search(warning, said(ledger))
    totals = ledger.reconciliation[["rows", "amount"]]
    np.testing.assert_allclose(totals[1:].sum(), totals.iloc[0])

    flags = [
        f"--{n.replace('_', '-')}={v if isinstance(v, str) else ','.join(v)}"
        for n, v in options.items()
    ]
    with warnings.catch_warnings(action="ignore"):
        done = CliRunner().invoke(
            app, ["discount", *map(str, files), *flags, f"--out={tmp_path}/a.csv"]
        )
    assert re.search(r"read +\d+.*\n +used", done.output)
    assert 1 - pd.read_csv(tmp_path / "a.csv")["recovery"].mean() == pytest.approx(lgd(ledger))


def mended(flows, **options):
    """After following the warning's own advice."""
    option, condition = shlex.split(
        re.search(r"--(where|debit) '.*?'(?=\.)", said(read(flows, **options)))[0]
    )
    ledger = read(flows, **options, **{option[2:]: condition})
    assert not ledger.findings
    return lgd(ledger)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_remedy_for_opening_balances_keeps_costs_and_full_repayments(sign):
    real = FLOWS.assign(legal=np.nan)
    real.loc[len(real)] = "L01", "2018-01-15", -300, np.nan
    real.loc[len(real)] = "L02", "2019-01-15", np.nan, 500
    real.loc[len(real)] = "L09", "2020-01-15", 22_000, np.nan
    opening = DEFAULTS[["loan_id"]].assign(
        booked_on=DEFAULTS["default_date"], cash=sign * DEFAULTS["ead"]
    )
    assert mended(pd.concat([opening, real]), cost="legal") == pytest.approx(
        lgd(read(real, cost="legal"))
    )


@pytest.mark.parametrize(
    "labels", [("Zahlung", "Ausbuchung"), ("A1", "Z9"), (10, 70), ("入金", "処理")]
)
@pytest.mark.finds("not_cash")
def test_write_offs_are_found_under_any_labels(labels):
    flows = pd.read_csv(CASES / "flows_write_offs.csv")
    flows["Art der Buchung"] = flows.pop("type").map(dict(zip(("Payment", "Write-off"), labels)))
    assert mended(flows) == pytest.approx(0.4097, abs=6e-5)


@pytest.mark.parametrize("labels", [("H", "S"), ("Crédit", "Débit"), ("in", "out")])
@pytest.mark.finds("debits_counted")
def test_debits_are_found_under_other_labels(labels):
    flows = pd.read_csv(CASES / "flows_side_column.csv")
    assert mended(flows.replace({"side": dict(zip(("CR", "DR"), labels))})) == pytest.approx(
        0.4406, abs=6e-5
    )


def test_sound_columns_and_chance_repeats_draw_no_warning():
    own = DEFAULTS.assign(ccy=np.resize(["EUR", "SEK"], len(DEFAULTS)), secured_on="2017-01-01")
    flows = pd.concat([FLOWS, FLOWS[3:4]]).merge(own[["loan_id", "ccy"]])
    flows["channel"] = np.resize(
        ["Transfer", "Cheque", "Direct debit", "Recovery after write-off"], len(flows)
    )
    assert not said(read(flows, own))


@pytest.mark.finds("cures_ignored")
def test_a_cure_after_as_of_is_ignored():
    files = CASES / "flows_cured.csv", CASES / "defaults_cured.csv"
    known, plain = (read(*files, as_of=2018, **o).table["recovery"] for o in (CURES, {}))
    assert (known != plain).tolist() == DEFAULTS["loan_id"].isin(["L02", "L05"]).tolist()


def test_long_identifiers_survive_a_blank():
    ledger = read(CASES / "flows_long_ids.csv", CASES / "defaults_long_ids.parquet")
    assert ledger.table["recovery"].notna().sum() == 9 and "missing loan_id" in said(ledger)


@pytest.mark.parametrize(
    "flows, options, message",
    [
        (
            CASES / "flows_exported_twice.csv",
            {"flow_id": "txn"},
            r"'txn', row \d+: 'T9\d+' is in row",
        ),
        (FLOWS.assign(cash=np.nan), {}, "'cash': it is blank in every row"),
        (FLOWS[:0], {}, "one row for each flow"),
        (FLOWS, {"where": "cash > 1e9"}, "no row matches"),
        (FLOWS, {"cured": "default_date"}, "go together"),
        (FLOWS, {"flow_columns": ["ead"]}, "loans alone"),
    ],
)
def test_what_cannot_be_read_is_refused(flows, options, message):
    with pytest.raises(rc.InputError, match=message):
        read(flows, **options)
