"""Reading open workouts, their durations and their cash, and recoveries beyond 0 and 1."""

import datetime
import json
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest

import recoverycycle as rc
from recoverycycle.data.cautions.leaks import known_only_afterwards
from recoverycycle.data.reading.book import read_new
from recoverycycle.data.reading.outcomes import read_tested
from recoverycycle.data.workouts.durations import DURATION, duration

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
N = 400
rng = np.random.default_rng(0)
BEGAN = pd.Timestamp("2005-01-01") + pd.to_timedelta(np.r_[0, rng.integers(2190, size=N - 1)], "D")
ENDED = BEGAN + pd.to_timedelta(np.r_[0, rng.lognormal(6, 0.8, N - 1).round()], "D")
BOOK = pd.DataFrame(
    {
        "loan": [f"L{i}" for i in range(N)],
        "began": BEGAN,
        "ended": ENDED.where(ENDED <= "2010-12-31"),
        "rr": rng.uniform(size=N).round(3),
        "ead": rng.lognormal(10, 1, N).round(2),
        "ltv": rng.normal(0.8, 0.2, N),
        "kind": rng.choice(["flat", "house", "house"], N),
    }
)
OPEN = BOOK["ended"].isna().to_numpy()
FIRST_OPEN = int(OPEN.argmax())
OPTIONS = {"recovery": "rr", "period": "began", "resolved": "ended", "exposure": "ead"}


def read(book=BOOK, **options):
    return rc.read_loans(book, **OPTIONS | {"id": "loan"} | options)


def said(loans):
    return " ".join(loans.account.warnings)


def labelled(began, ended):
    """The book with its dates at these precisions. "I" numbers the years from 0."""

    def write(dates, freq):
        if freq == "I":
            return dates.dt.year - 2005
        return dates.dt.to_period(freq).astype(str).where(dates.notna())

    return BOOK.assign(began=write(BOOK["began"], began), ended=write(BOOK["ended"], ended))


def test_dates_give_durations_in_months_and_exact_ages():
    loans = read(as_of="2010-12-31")
    workouts, closed = loans.workouts, BOOK[~OPEN]
    assert workouts.step == 1 / 12 and workouts.as_of == "2010-12-31"
    days = (closed["ended"] - closed["began"]).dt.days
    np.testing.assert_array_equal(workouts.steps, (days / 30.4375).round())
    waited = (pd.Timestamp("2010-12-31") - BEGAN[OPEN]).days
    np.testing.assert_allclose(workouts.open.age, waited / 365.25)
    np.testing.assert_allclose(workouts.start, (BEGAN[~OPEN] - BEGAN[0]).days / 365.25, atol=0.01)
    np.testing.assert_array_equal(workouts.start // 1, loans.period)
    np.testing.assert_array_equal(loans.recovery, closed["rr"])
    np.testing.assert_array_equal(
        loans.determinants[DURATION], duration(workouts.steps, workouts.step)
    )
    assert list(workouts.open.ids) == list(BOOK["loan"][OPEN]) and loans.defaults.sum() == N
    assert list(workouts.open.rows) == list(BOOK.index[OPEN])
    assert said(loans) == "Not used as covariates: loan (an identifier); ead (the exposure)."
    assert not known_only_afterwards(loans)
    assert loans.summary()["open_workouts"] == OPEN.sum()
    json.dumps([loans.summary(), asdict(loans.account), asdict(loans.design)])


@pytest.mark.parametrize(
    "began, ended, freq, step, as_of",
    [
        ("Y", "Y", None, 1, "2010"),
        ("Q", "Q", None, 1, "2010Q4"),
        ("Q", "Q", "year", 1 / 4, "2010Q4"),
        ("M", "D", "quarter", 1 / 3, "2010-12"),
        ("Q", "Y", None, 4, "2010"),
    ],
)
def test_labels_give_differences_of_ordinals(began, ended, freq, step, as_of):
    loans = read(labelled(began, ended), freq=freq, as_of=2010)
    workouts, unit = loans.workouts, min(began, ended, key="YQMD".index)
    first, last = BEGAN.to_period(unit).asi8, ENDED.to_period(unit).asi8
    assert (workouts.step, workouts.as_of) == (step, as_of)
    np.testing.assert_array_equal(workouts.steps, (last - first)[~OPEN])
    np.testing.assert_allclose(workouts.start, (first - first[0] + 0.5)[~OPEN] * step, atol=1e-9)
    now = pd.Period("2010-12-31", unit).ordinal
    np.testing.assert_allclose(workouts.open.age, (now - first[OPEN] + 0.5) * step)


def test_numbered_periods_are_like_years():
    numbered, years = read(labelled("I", "I")).workouts, read(labelled("Y", "Y")).workouts
    assert numbered.as_of == "5" and years.as_of == "2010"
    np.testing.assert_array_equal(numbered.steps, years.steps)
    np.testing.assert_array_equal(numbered.open.age, years.open.age)


@pytest.mark.parametrize(
    "as_of",
    [2008, "2008Q4", "Dec 2008", "31/12/2008", datetime.date(2008, 12, 31), np.int64(2008)]
    + [pd.Timestamp("2008-12-31 17:00"), np.datetime64("2008-12-31"), pd.Period("2008")],
)
def test_as_of_reopens_later_resolutions_and_drops_later_defaults(as_of):
    loans = read(as_of=as_of)
    assert loans.workouts.as_of == "2008-12-31" and len(loans) == (ENDED.year <= 2008).sum()
    assert loans.account.dropped == {"defaulted after as_of": (BEGAN.year > 2008).sum()}
    assert list(loans.account.defaults_read) == ["2005", "2006", "2007", "2008"]


@pytest.mark.finds("coarse_dates")
def test_a_year_that_is_not_over_shows_no_resolutions():
    loans = read(labelled("Y", "Y"), as_of="2008-06-30")
    assert len(loans) == (ENDED.year <= 2007).sum() and "count as open" in said(loans)
    assert sorted(set(loans.workouts.open.age)) == [0, 0.5, 1.5, 2.5]


@pytest.mark.parametrize("blank", ["", "9999-12-31", "31.12.2999", "0000-00-00", "0", "Open"])
def test_an_open_loans_cells_are_not_read(blank, tmp_path):
    ended = BOOK["ended"].dt.strftime("%d/%m/%Y").fillna(blank)
    junk = np.resize(["pending", "-999", "45%", "7,5", "", "88"], N)
    BOOK.assign(ended=ended, rr=np.where(OPEN, junk, BOOK["rr"])).to_csv(
        tmp_path / "book.csv", index=False
    )
    loans = read(tmp_path / "book.csv")
    assert loans.digest() == read().digest() and said(loans) == said(read())


def test_day_numbers_and_an_order_that_one_column_shows():
    days = {name: (BOOK[name] - pd.Timestamp("1899-12-30")).dt.days for name in ("began", "ended")}
    counted = BOOK.assign(**days).fillna({"ended": 2958465})
    assert read(counted, day_numbers="excel", as_of=2010).digest() == read(as_of=2010).digest()
    firsts = BOOK.assign(began=BEGAN.to_period("M").start_time)
    written = firsts.assign(**{name: firsts[name].dt.strftime("%d/%m/%Y") for name in days})
    assert read(written).digest() == read(firsts).digest()


def changed(column, row, value, book=BOOK):
    return book.assign(**{column: book[column].astype(object).mask(book.index == row, value)})


@pytest.mark.parametrize(
    "book, options, message",
    [
        (changed("ended", 3, "2001-01-01"), {}, "'ended', row 3: the workout ends .* before"),
        (changed("ended", 3, "soon"), {}, "'ended', row 3: 'soon' is not a year"),
        (changed("ended", 3, "2099-12-31"), {}, "row 3: 2099-12-31 is long after"),
        (BOOK.assign(ended=1 + BOOK.index % 9), {}, "not its length"),
        (BOOK.assign(ended=None), {}, "no loan has a date"),
        (BOOK.assign(**{DURATION: 1}), {}, "Rename it"),
        (BOOK, {"period": None}, "--period"),
        (BOOK, {"resolved": "began"}, "another column"),
        (BOOK, {"unfinished": "ended"}, "not both"),
        (BOOK, {"resolved": None, "as_of": 2008}, "--resolved"),
        (BOOK, {"resolved": None, "recovered_so_far": "rr"}, "--resolved"),
        (BOOK, {"as_of": "01/02/2008"}, "as_of .* unclear"),
        (BOOK, {"as_of": 7}, "as_of .* unclear"),
        (BOOK, {"as_of": "2005-03"}, "still open"),
        (BOOK, {"as_of": 1999}, "defaulted after as_of: 400"),
        (BOOK, {"recovered_so_far": "ead"}, "in the units of 'rr'"),
        (BOOK, {"recovery": None, "lgd": "rr", "recovered_so_far": "rr"}, "this is a loss"),
        (changed("ltv", FIRST_OPEN, None), {"missing": "refuse"}, f"row {FIRST_OPEN}: the value"),
    ],
)
def test_what_cannot_be_right_is_refused(book, options, message):
    with pytest.raises(rc.InputError, match=message):
        read(book, **options)


@pytest.mark.parametrize("options", [{}, {"covariates": []}, {"formula": "bs(ltv) * kind"}])
def test_duration_is_the_last_term_and_new_loans_need_none(options):
    loans = read(**options)
    assert loans.design.terms[-1] == ["log(`workout length`)"]
    assert loans.covariates[-1] == "log(workout length)"
    assert not read_new(BOOK[["ltv", "kind"]], loans, {}).problems


def test_gaps_and_new_categories_among_open_loans():
    a, b, c = np.flatnonzero(OPEN)[:3]
    book = changed("ltv", a, None, changed("kind", b, None, changed("kind", c, "barn")))
    unscorable = {"open workout that cannot be scored": 1}
    assert read(book).account.dropped == {"missing kind": 1, "missing ltv": 1} | unscorable
    loans = read(book, missing="fill")
    assert loans.account.dropped == unscorable and loans.covariates == read().covariates
    assert f"row {c}, 'barn'" in said(loans) and "open workouts with 'house'" in said(loans)
    still_open = loans.workouts.open
    for each in (loans, loans.with_terms([["ramps(ltv)"]])):
        assert not each.matrix(still_open.determinants, len(still_open))[1]
    assert sum(loans.account.defaults_read.values()) == N


@pytest.mark.parametrize(
    "values, message",
    [
        ((ENDED - BEGAN).days, "looks like the duration"),
        (np.where(OPEN, np.nan, rng.normal(size=N)), "is blank for the open workouts"),
        (np.where(OPEN, "legal", rng.choice(["sold", "cured"], N)), "has other values"),
    ],
)
@pytest.mark.finds("covariate_is_outcome")
def test_columns_known_only_afterwards_are_warned_of(values, message):
    loans = read(BOOK.assign(v=values))
    assert message in said(loans) and loans.digest() == read().digest()
    assert message in said(read(BOOK.assign(v=values), covariates=["v"]))


@pytest.mark.parametrize(
    "columns, options",
    [
        ({}, {"recovered_so_far": "rr"}),
        ({"rr": 100 * BOOK["rr"]}, {"recovered_so_far": "rr"}),
        ({"rr": 100 - 100 * BOOK["rr"], "cash": 100 * BOOK["rr"]}, {"lgd": "rr"}),
        ({"rr": BOOK["ead"] * (1 - BOOK["rr"]), "cash": BOOK["ead"] * BOOK["rr"]}, {"lost": "rr"}),
        ({"rr": -BOOK["ead"] * BOOK["rr"]}, {"recovered": "rr", "recovered_so_far": "rr"}),
    ],
)
def test_cash_so_far_is_a_share_whatever_the_target(columns, options):
    target = {"recovery": None} if options.keys() & {"lgd", "lost", "recovered"} else {}
    loans = read(BOOK.assign(**columns), **{"recovered_so_far": "cash"} | target | options)
    np.testing.assert_allclose(loans.workouts.open.recovered, BOOK["rr"][OPEN])
    assert "cash" not in loans.determinants


@pytest.mark.finds("after_as_of", "values_clipped", "values_filled")
def test_cash_so_far_that_is_blank_or_out_of_range():
    cash = np.full(N, 0.5)
    cash[np.flatnonzero(OPEN)[:3]] = np.nan, -0.1, 1.2
    book, found = BOOK.assign(cash=cash), {}
    for choice in ("clip", "keep", "drop"):
        found[choice] = read(book, recovered_so_far="cash", out_of_range=choice)
    first = {choice: list(loans.workouts.open.recovered[:3]) for choice, loans in found.items()}
    assert first == {"clip": [0, 0, 1], "keep": [0, -0.1, 1.2], "drop": [0, 0.5, 0.5]}
    assert "blank for 1 open" in said(found["clip"]) and "for 2 open" in said(found["clip"])
    assert "leak" in said(read(book, recovered_so_far="cash", as_of=2008))
    with pytest.raises(rc.InputError, match="'cash', row"):
        read(book, recovered_so_far="cash", out_of_range="refuse")


@pytest.mark.parametrize("missing", ["drop", "fill"])
@pytest.mark.parametrize(
    "dates, freq",
    [("DD", None), ("DD", "quarter"), ("DD", "month"), ("YY", None), ("II", None)]
    + [("QY", None), ("YD", None), ("MQ", "year")],
)
def test_before_is_the_file_read_as_of_then(dates, freq, missing):
    book = labelled(*dates).assign(rr=1.2 * BOOK["rr"] - 0.1)
    slow = np.flatnonzero((BEGAN.year == 2006) & (ENDED.year > 2008))
    book = changed("kind", slow[0], "barn", changed("ltv", slow[1], None, book))
    book.index = book.index[::-1].astype(str)
    options = {"freq": freq, "missing": missing, "out_of_range": "keep"}
    whole = read(book, recovered_so_far="rr", **options)
    whole = replace(whole, workouts=replace(whole.workouts, max_workout=9.0))
    for position in (whole.periods.count // 2, whole.periods.count * 2 // 3 + 1):
        ours = whole.before(position)
        theirs = read(book, as_of=whole.periods.label(position - 1), **options)
        assert ours.digest() == theirs.digest() and ours.workouts.as_of == theirs.workouts.as_of
        for name in ("rows", "ids", "exposure", "age", "recovered"):
            found, expected = (getattr(each.workouts.open, name) for each in (ours, theirs))
            np.testing.assert_array_equal(found, expected)
        assert ours.workouts.max_workout == 9
        assert ours.account.defaults_read == whole.account.defaults_read
    assert ours.before(position - 1).digest() == whole.before(position - 1).digest()


def test_keep_holds_what_lies_beyond():
    book = BOOK.assign(rr=1.3 * BOOK["rr"] - 0.25)
    kept, clipped = (read(book, resolved=None, out_of_range=c) for c in ("keep", "clip"))
    np.testing.assert_array_equal(kept.recovery, clipped.recovery)
    np.testing.assert_allclose(kept.realised, book["rr"])
    assert kept.summary()["mean_recovery"] == pytest.approx(book["rr"].mean())
    assert clipped.excess is None and kept.digest() != clipped.digest()
    change = f"from {1 - book['rr'].mean():.4f} to {1 - clipped.recovery.mean():.4f}"
    assert change in said(clipped) and "keep" in said(clipped) and "Clipped" not in said(kept)
    assert len(kept.before(2).excess) == len(kept.before(2))
    assert not read(out_of_range="keep").excess.any()
    assert not {"open_workouts", "as_of", "defaults_read"} & clipped.summary().keys()


@pytest.mark.parametrize("choice", ["keep", "clip"])
def test_new_outcomes_are_open_only_without_a_date(choice):
    rates = (1.2 * BOOK["rr"] - 0.1).to_numpy()
    book = BOOK.assign(rr=pd.Series(rates, dtype=object).mask(OPEN, "junk"))
    loans = read(book, as_of=2008, out_of_range=choice)
    found = read_tested(read_new(book, loans, {}), None, None, None)
    assert (found.rows["status"] == np.where(OPEN, "open", "tested")).all()
    expected = rates if choice == "keep" else rates.clip(0, 1)
    np.testing.assert_allclose(found.recovery, expected[~OPEN], atol=1e-12)
    undated = read_tested(read_new(BOOK.drop(columns="ended"), loans, {}), None, None, None)
    assert len(undated) == len(BOOK) and undated.closed_within is None
    with pytest.raises(rc.InputError, match="no resolved loan"):
        read_tested(read_new(book[OPEN], loans, {}), None, None, None)


@pytest.mark.finds("unfinished_left_out")
def test_unfinished_says_how_large_the_bias_may_be():
    loans = read(resolved=None, unfinished="ended")
    worst = 1 - BOOK["rr"][~OPEN].sum() / N
    for words in (f"{OPEN.mean():.1%} of the loans", f"would be {worst:.3f}", "--resolved"):
        assert words in said(loans)
    assert sum(loans.account.defaults_read.values()) == N
