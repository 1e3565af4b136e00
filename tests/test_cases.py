"""The invented files in `cases/`. Each has one fault, and each must give its right result."""

import gzip
import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import support

import recoverycycle as rc
from recoverycycle.data import limits
from recoverycycle.data.reading.book import read_new
from recoverycycle.data.reading.outcomes import read_recoveries

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
CASES = Path(__file__).parent / "cases"
USUAL = {"recovery": "rr", "period": "default_date", "exposure": "ead"}
CLEAN = pd.read_csv(CASES / "clean.csv")


def read(name, **options):
    if options.keys() & {"lgd", "recovered", "lost"}:
        options["recovery"] = None
    return rc.read_loans(CASES / name if isinstance(name, str) else name, **USUAL | options)


def recoveries_of(new):
    return read_recoveries(new.table, new.options, [])


def said(loans):
    """The warnings, but for the routine list of columns left out."""
    return " ".join(w for w in loans.account.warnings if not w.startswith("Not used as"))


def assert_the_sixty(loans):
    np.testing.assert_allclose(loans.recovery, CLEAN["rr"], atol=1e-9)
    assert loans.periods.labels == list(range(2012, 2018)) and list(loans.counts) == [10] * 6


@pytest.mark.parametrize(
    "name, options",
    [
        ("clean.csv", {}),
        ("ids_as_numbers.csv", {}),
        ("date_mmyyyy.csv", {"freq": "year"}),
        ("date_monyy.csv", {"freq": "year"}),
        ("date_kanji.csv", {"freq": "year"}),
        ("date_portuguese.csv", {}),
        ("date_german.csv", {}),
        ("one_csv.zip", {}),
        ("loans.sav", {}),
        ("loans.rda", {}),
        ("loans.rds", {}),
        ("loans.feather", {}),
        ("html_table.xls", {}),
        ("far_cell.xlsx", {}),
    ],
)
def test_sound_files_give_the_sixty_loans_and_no_warning(name, options):
    loans = read(name, **options)
    assert_the_sixty(loans)
    assert loans.covariates == ["ltv", "secured"] and not said(loans)
    np.testing.assert_allclose(loans.determinants["ltv"], CLEAN["ltv"])


@pytest.mark.parametrize(
    "name, options, covariate",
    [
        (
            "japanese_cp932.csv",
            {"recovery": "回収率", "period": "年月", "exposure": "残高"},
            "業種[T.建設業]",
        ),
        ("chinese_gbk.csv", {"recovery": "回收率", "period": "日期", "exposure": "金额"}, "担保"),
        ("latin1.xpt", {"period": "def_date"}, "region[T.Montréal]"),
        ("latin1.xpt", {"period": "def_date", "encoding": "latin-1"}, "region[T.Québec]"),
        ("shared_label.dta", {}, "collateral[T.vehicle]"),
    ],
)
def test_text_survives_its_encoding(name, options, covariate):
    loans = read(name, **options)
    assert_the_sixty(loans)
    assert covariate in loans.covariates and not said(loans)


@pytest.mark.parametrize(
    "name, options, count, mean, message",
    [
        ("performing_mixed.csv", {"period": "status_date"}, 120, 0.1789, "'status'.*not defaulted"),
        ("ledger.csv", {"recovered": "amount"}, 83, 0.1932, "'loan_id' repeats.*cash flow"),
        ("duplicate_rows.csv", {}, 75, 0.4514, "'loan_id' repeats in 15 identical rows"),
        ("retired_column.csv", {}, 40, 0.5003, "'old_score' is blank.* 2016, 2017.* lost"),
        ("leak.csv", {}, 60, 0.5093, "'recovered_amount'.*'write_off'.*'collection_fee'.*outcome"),
        ("cure_flag.csv", {}, 150, 0.8179, "'back_to_normal'.* 96 .*outcome"),
        ("large_placeholder.csv", {}, 60, 0.5093, "'income'.*placeholder.*--na=9999999"),
        ("large_placeholder.csv", {"na_values": ["9999999"]}, 57, 0.5011, "^Dropped 3 [^']*$"),
        ("partly_labelled.dta", {}, 60, 0.5093, "'months_on_book'.*--na=-9"),
        ("partly_labelled.dta", {"na_values": ["-9"]}, 56, 0.5215, "^Dropped 4 [^']*$"),
        (
            "floored_lgd.csv",
            {"lgd": "lgd"},
            60,
            0.7567,
            "'lgd' looks floored: 19 loans are at 0.1,",
        ),
        (
            "recovered_in_thousands.csv",
            {"recovered": "recovered"},
            60,
            0.0005,
            "'recovered' and 'ead' seem to be in different units",
        ),
        ("recovered_in_thousands.csv", {"recovered": "recovered * 1000"}, 60, 0.5093, "^$"),
        ("small_percent.csv", {}, 60, 0.5578, "'rr'.*per cent.*--scale"),
        ("small_percent.csv", {"scale": "percent"}, 60, 0.0069, "^$"),
        ("negative_losses.csv", {"lost": "loss"}, 60, 0.5093, "'loss' is booked as negative"),
        ("no_period.csv", {"period": None}, 60, 0.5093, "^$"),
    ],
)
def test_each_fault_is_named(name, options, count, mean, message):
    loans = read(name, **options)
    assert len(loans) == count and loans.recovery.mean() == pytest.approx(mean, abs=6e-5)
    assert re.search(message, said(loans))
    assert {"ltv", "secured"} <= set(loans.covariates) or loans.covariates == ["leverage"]


def test_where_keeps_the_defaults():
    loans = read("performing_mixed.csv", period="status_date", where='status == "Charged Off"')
    assert list(loans.counts) == [8, 6, 9, 3, 9, 5]
    assert loans.recovery.mean() == pytest.approx(0.5368, abs=5e-5)
    assert said(loans) == "Dropped 80 of 120 rows (excluded by where: 80)."
    assert len(loans.dropped) == 80 and loans.dropped["row"][0] == 2


def test_the_suggested_where_works():
    warned = read("performing_mixed.csv", period="status_date")
    where = re.search("--where '(.*?)'", said(warned))[1]
    assert len(read("performing_mixed.csv", period="status_date", where=where)) == 40


@pytest.mark.parametrize(
    "name, options, repeated",
    [("ledger.csv", {"recovered": "amount"}, "L001"), ("duplicate_rows.csv", {}, "L004")],
)
def test_id_refuses_repeats(name, options, repeated):
    with pytest.raises(rc.InputError, match=f"^{name}, column 'loan_id', row .*'{repeated}'"):
        read(name, id="loan_id", **options)


def test_outcomes_are_left_out_only_by_default():
    assert "back_to_normal" not in read("cure_flag.csv").covariates
    named = read("cure_flag.csv", covariates=["back_to_normal"])
    assert named.covariates == ["back_to_normal"] and "outcome" in said(named)
    assert not said(read("cure_flag.csv", covariates=["leverage"]))


def test_a_partly_labelled_number_is_one_covariate():
    assert read("partly_labelled.dta").covariates == ["ltv", "secured", "months_on_book"]


@pytest.mark.parametrize(
    "name, unfinished",
    [
        ("open_closed.csv", "status"),
        ("open_closed.csv", 'status == "Open"'),
        ("blank_end_date.csv", "end_date"),
        ("blank_end_date.csv", 'end_date == ""'),
    ],
)
def test_open_workouts_are_left_out(name, unfinished):
    loans = read(name, unfinished=unfinished)
    assert list(loans.counts) == [10, 10, 10, 10, 5, 5] and loans.covariates == ["ltv", "secured"]
    assert loans.recovery.mean() == pytest.approx(0.5090, abs=5e-5)


@pytest.mark.parametrize("name", ["date_mmyyyy.csv", "date_monyy.csv", "date_kanji.csv"])
def test_months_are_months(name):
    loans = read(name)
    assert loans.periods.count == 72 and loans.periods.label(0) == "2012-01"
    assert [loans.periods.label(t) for t in loans.period] == list(CLEAN["default_date"].str[:7])


def test_without_a_period_there_is_one():
    loans = read("no_period.csv", period=None)
    assert not loans.has_periods and list(loans.counts) == [60] and read("clean.csv").has_periods
    new = read_new(CLEAN, loans, {})
    assert new.positions() is None and not new.findings


def test_polars_frames_are_read():
    polars = pytest.importorskip("polars")
    assert_the_sixty(read(polars.read_csv(CASES / "clean.csv")))
    assert_the_sixty(read(polars.scan_csv(CASES / "clean.csv", try_parse_dates=True)))


@pytest.mark.parametrize(
    "name, module, extra", [("loans.rds", "rdata", "r"), ("html_table.xls", "lxml.etree", "html")]
)
def test_a_missing_library_names_its_extra(name, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(rc.InputError, match=rf"recoverycycle\[{extra}\]"):
        read(name)


def test_too_many_rows_are_refused_before_the_end_is_unpacked(tmp_path):
    block = gzip.compress(b"1,2\n" * 1_000_000, 1)
    path = tmp_path / "big.csv.gz"
    path.write_bytes(gzip.compress(b"rr,default_date\n") + 9 * block + b"damage")
    with pytest.raises(rc.InputError, match=f"more than {limits.ROWS:,} rows"):
        read(path)


def test_the_command_takes_where_and_id_and_needs_no_period():
    options = ["--recovery", "rr", "--id", "loan_id", "--where", 'status == "Charged Off"']
    done = support.command("check", CASES / "performing_mixed.csv", *options, "--json")
    assert json.loads(done.stdout)["rows_used"] == 40


@pytest.fixture(scope="module")
def training():
    loans = read("predict_train.csv", id="loan_id")
    assert not said(loans)
    return loans


def scored(source, training):
    """The new loans, their positions, and all that was said of them."""
    new = read_new(source, training, {})
    return new, new.positions(), " ".join(finding.text for finding in new.findings)


@pytest.mark.parametrize(
    "name, message",
    [
        ("predict_new.csv", "^$"),
        ("predict_percent_sign.csv", "^'coupon' seems to be in another unit.*per cent"),
        ("predict_billions.csv", "^'firm_assets' seems to be in another unit.* 61 to 897"),
        ("predict_date_renamed.csv", "no column 'default_date'.* 2018"),
    ],
)
def test_new_files_that_differ_are_warned_of(name, message, training):
    new, positions, text = scored(CASES / name, training)
    assert re.search(message, text) and len(new.x) == 25 and not new.problems
    assert positions is None if "renamed" in name else set(positions) == {1, 2}


def test_one_loan_comes_in_any_container(training):
    book = pd.read_csv(CASES / "predict_new.csv")
    expected = scored(book, training)[0].x
    for i, row in book.iterrows():
        for source in (row, row.to_dict(), [row.to_dict()], book[i : i + 1].to_dict("list")):
            new, positions, text = scored(source, training)
            np.testing.assert_allclose(new.x, expected[i : i + 1])
            assert not text and positions[0] in (1, 2) and new.ids()[1][0] == row["loan_id"]
    one = book.iloc[0].to_dict()
    assert "'firm_assets'" in scored(one | {"firm_assets": 0.744}, training)[2]
    with pytest.raises(rc.InputError, match="list of dicts"):
        read_new([1, 2], training, {})


def test_identifiers_stay_as_written(tmp_path):
    written = [f"{i:05d}" for i in range(58)] + ["NA", "1e3"]
    CLEAN.assign(loan_id=written).to_csv(tmp_path / "loans.csv", index=False)
    loans = read(tmp_path / "loans.csv", id="Loan ID", where="ltv > 0.5")
    assert list(loans.ids) == list(np.array(written)[CLEAN["ltv"] > 0.5])
    assert len(loans.before(2).ids) == len(loans.before(2)) and read("clean.csv").ids is None
    new = read_new(tmp_path / "loans.csv", loans, {})
    assert new.ids()[0] == "loan_id" and list(new.ids()[1]) == written
    assert read_new(CLEAN.drop(columns="loan_id"), loans, {}).ids() is None


def test_where_picks_the_outcomes_of_a_new_file_but_not_its_forecasts():
    loans = read("performing_mixed.csv", period="status_date", where='status == "Charged Off"')
    book = pd.read_csv(CASES / "performing_mixed.csv")
    new = read_new(book, loans, {})
    assert len(new.x) == 120 and (recoveries_of(new)[1] == "tested").sum() == 40
    assert (recoveries_of(read_new(book.drop(columns="status"), loans, {}))[1] == "tested").all()


@pytest.mark.finds("sign_reversed")
def test_negative_losses_are_reversed_in_a_new_file_however_short():
    loans = read("negative_losses.csv", lost="loss")
    book = pd.read_csv(CASES / "negative_losses.csv")[:2]
    for source in (book, book.assign(loss=-book["loss"])):
        np.testing.assert_allclose(recoveries_of(read_new(source, loans, {}))[0], CLEAN["rr"][:2])


def test_options_saved_without_the_newer_keys_still_read_new_loans(training):
    options = json.loads(json.dumps(training.account.options))
    for key in ("where", "id", "sign_found"):
        del options[key]
    older = replace(training, account=replace(training.account, options=options))
    new = read_new(CASES / "predict_train.csv", older, {})
    assert new.ids() is None and (new.positions() == training.period).all()
    np.testing.assert_allclose(recoveries_of(new)[0], training.recovery)


PUBLIC = {
    "lending_club": {
        "recovered": "recoveries",
        "exposure": "funded_amnt - total_rec_prncp",
        "period": "last_pymnt_d",
        "covariates": ["int_rate"],
        "where": 'loan_status in ["Charged Off", '
        '"Does not meet the credit policy. Status:Charged Off"]',
    },
    "sba_504": {
        "lost": "GrossChargeOffAmount",
        "exposure": "GrossApproval",
        "period": "ChargeOffDate",
        "covariates": ["TermInMonths"],
        "where": 'LoanStatus == "CHGOFF" & GrossChargeOffAmount > 0',
    },
}


@pytest.mark.parametrize("book", PUBLIC)
def test_raw_public_files_give_their_prepared_loans(book):
    path = support.shared(f"{book}_loans.csv.gz")
    raw = rc.read_loans(path, **PUBLIC[book])
    prepared = support.read(support.shared(f"{book}_recoveries.csv"))
    np.testing.assert_allclose(np.sort(raw.recovery), np.sort(prepared.recovery), atol=1e-6)
    np.testing.assert_array_equal(raw.counts, prepared.counts)
    assert "not defaulted" not in said(raw)
    assert "not defaulted" in said(rc.read_loans(path, **PUBLIC[book] | {"where": None}))


@pytest.mark.parametrize(
    "name",
    ["paper_like", "fdic_recoveries", "sba_504_recoveries", "lending_club_recoveries"],
)
def test_clean_public_files_draw_no_warning(name):
    assert support.read(support.shared(f"{name}.csv")).account.warnings == []
