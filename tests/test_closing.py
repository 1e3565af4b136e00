"""Rolling a fit forward, and the movement of its provision. The ledger is simulated."""

import functools
import subprocess
import sys

import banks
import numpy as np
import pandas as pd
import pytest
import support

import recoverycycle as rc
from recoverycycle.data.ledger.simulate import simulate_ledger

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
DEFAULTS, FLOWS = simulate_ledger(900, 9, 4)
NAMES = {"id": "loan_id", "default_date": "default_date", "exposure": "ead", "date": "booked_on"}
NAMES |= {"amount": "cash", "cured": "cured_on", "cure_balance": "balance_at_cure"}
SHORT = {"regimes": 1, "chains": 1, "draws": 100, "tune": 40}
THEN = "2016-12-31"
NOW = "2017-03-31"


def read(as_of, defaults=DEFAULTS, flows=FLOWS, rate=0.07, **options):
    ledger = rc.read_ledger(defaults, flows, **NAMES, as_of=as_of, rate=rate)
    options = {"resolved": "closed_on", "covariates": ["cover", "borrower"]} | options
    return rc.read_loans(ledger, **options)


@functools.cache
def fitted(as_of=THEN):
    return support.fit(read(as_of), **SHORT)


@functools.cache
def rolled(as_of=NOW):
    return fitted().roll_forward(read(as_of))


def provisions(fit):
    return fit.open_workouts().set_index("loan_id")["provision"].sort_index()


def lines(opening, closing):
    return rc.movement(opening, closing).set_index("line")["provision"]


def test_rolled_to_its_own_date_a_fit_gives_its_own_figures_in_any_order_of_rows():
    fit = fitted()
    same = fit.roll_forward(read(THEN, DEFAULTS.sample(frac=1, random_state=0)))
    np.testing.assert_allclose(provisions(same), provisions(fit), rtol=1e-6)
    pd.testing.assert_frame_equal(same.collections(), fit.collections())
    pd.testing.assert_frame_equal(same.predict(DEFAULTS[:3]), fit.predict(DEFAULTS[:3]))
    np.testing.assert_allclose(lines(fit, same)[1:-1], 0, atol=0.5)


def test_rolled_twice_or_saved_between_it_gives_what_one_roll_does(tmp_path):
    rolled().save(tmp_path / "a.nc")
    loaded = rc.load(tmp_path / "a.nc")
    pd.testing.assert_frame_equal(loaded.open_workouts(), rolled().open_workouts())
    once = rolled("2017-06-30")
    twice = loaded.roll_forward(read("2017-06-30"))
    pd.testing.assert_frame_equal(twice.open_workouts(), once.open_workouts())
    assert twice.verdict == once.verdict
    assert (twice.summary["fitted_as_of"], twice.summary["as_of"]) == (THEN, "2017-06-30")
    assert twice.predict(DEFAULTS[["cover", "borrower"]][:1])["period"][0] in (None, 2018)


@pytest.mark.parametrize("closing", [rolled, lambda: fitted(NOW)])
def test_the_movement_adds_up_in_every_segment(closing):
    table = rc.movement(fitted(), closing(), by="borrower")
    by_segment = table.pivot(index="line", columns="segment", values="provision")
    np.testing.assert_allclose(
        by_segment.drop("closing").sum(), by_segment.loc["closing"], atol=0.005
    )
    np.testing.assert_allclose(
        by_segment["firm"] + by_segment["person"], by_segment["(all)"], atol=0.005
    )
    for line, fit in (("opening", fitted()), ("closing", closing())):
        assert by_segment.loc[line, "(all)"] == pytest.approx(provisions(fit).sum(), abs=0.005)
    gap = provisions(closing()).sum() - provisions(rolled()).sum()
    assert by_segment.loc["model", "(all)"] == pytest.approx(gap, abs=0.005)


def test_each_cause_moves_its_own_line():
    base = lines(fitted(), rolled())
    now = rolled().open_workouts().set_index("loan_id")
    loan = (
        now.loc[now.index.isin(provisions(fitted()).index)].query("recovered_so_far == 0").iloc[0]
    )
    is_it = DEFAULTS["loan_id"] == loan.name

    def change(**files):
        return (lines(fitted(), fitted().roll_forward(read(NOW, **files))) - base)[1:-1]

    ended = DEFAULTS.assign(closed_on=DEFAULTS["closed_on"].mask(is_it, pd.Timestamp("2017-03-01")))
    assert change(defaults=ended)["written_off"] == pytest.approx(-loan["balance"])
    payment = {"loan_id": [loan.name], "booked_on": pd.Timestamp("2017-02-02"), "cash": 500.0}
    paid = change(flows=pd.concat([FLOWS, pd.DataFrame(payment)]))
    assert paid["cash_shortfall"] == pytest.approx(-500)
    np.testing.assert_allclose(paid.drop(["cash_shortfall", "reforecast"]), 0, atol=0.01)
    new = DEFAULTS[is_it].assign(loan_id="new", default_date=pd.Timestamp("2017-02-02"))
    more = change(defaults=pd.concat([DEFAULTS, new], ignore_index=True))
    assert 0 < more["new_defaults"] < loan["exposure"]
    np.testing.assert_allclose(more.drop("new_defaults"), 0, atol=0.01)


def test_unwinding_is_the_interest_on_the_expected_receipts():
    table = fitted().open_workouts()
    worth = (table["balance"] - table["provision"]).sum()
    assert -lines(fitted(), rolled())["unwinding"] == pytest.approx(
        worth * (1.07**0.25 - 1), rel=0.1
    )


def test_a_refit_is_due_when_collections_halve_or_a_year_has_passed():
    assert "refit_due" not in rolled().summary["findings"]
    halved = FLOWS.assign(cash=FLOWS["cash"] * np.where(FLOWS["booked_on"] > THEN, 0.4, 1))
    with pytest.warns(rc.RecoveryWarning, match="outside the 95% interval"):
        fitted().roll_forward(read("2017-12-31", flows=halved))
    assert "over a year old" in rolled("2018-03-31").verdict


@pytest.mark.parametrize(
    "as_of, options, message",
    [
        ("2016-06-30", {}, "before the fit's"),
        (NOW, {"covariates": ["cover"]}, "column 'borrower'"),
        (NOW, {"freq": "quarter"}, "length of period"),
        (NOW, {"defaults": DEFAULTS.replace({"borrower": {"firm": "trust"}})}, "never saw"),
    ],
)
def test_loans_that_were_read_otherwise_are_refused(as_of, options, message):
    with pytest.raises(rc.InputError, match=message):
        fitted().roll_forward(read(as_of, **options))


def test_loans_that_leave_the_files_are_pointed_out():
    gone = provisions(fitted()).index[:3]
    files = (table[~table["loan_id"].isin(gone)] for table in (DEFAULTS, FLOWS))
    table = rc.movement(fitted(), fitted().roll_forward(read(NOW, *files)))
    assert "workouts_absent" in table["findings"][0]
    moved = table.set_index("line")["provision"] - lines(fitted(), rolled())
    assert moved["balance_changes"] == pytest.approx(-provisions(fitted())[gone].sum(), rel=0.02)


@pytest.mark.finds("economy_revised", "rolled_forward")
def test_a_longer_economy_lets_later_scenarios_in_and_moves_the_next_period(tmp_path):
    bank = banks.Bank(2, years=10, at_risk=1500, driver=0.4)
    history = bank.economy()
    loans = rc.read_loans(bank.loans(), **banks.READ)
    fit = support.fit(loans, economy=rc.read_economy(history, drivers="unemployment"), **SHORT)
    path = bank.scenario([2, 1, 0])
    book = bank.book(5)
    with pytest.raises(rc.InputError, match="Fill the gap"):
        fit.stress(book, {"a": path[1:]})
    longer = pd.concat([history, path[:1]], ignore_index=True)
    later = fit.roll_forward(economy=rc.read_economy(longer, drivers="unemployment"))
    expected = fit.stress(book, {"a": path})["expected_lgd"][1:]
    later.save(tmp_path / "a.nc", loans=False)
    for one in (later, rc.load(tmp_path / "a.nc")):
        np.testing.assert_allclose(one.stress(book, {"a": path[1:]})["expected_lgd"], expected)
        assert one.predict(book)["period"][0] == path["year"][1]
    longer.loc[3, "unemployment"] += 1
    with pytest.warns(rc.RecoveryWarning, match="revises the drivers"):
        revised = fit.roll_forward(economy=rc.read_economy(longer, drivers="unemployment"))
    pd.testing.assert_series_equal(revised.drivers()["mean"], fit.drivers()["mean"])


def test_open_workouts_without_a_ledger_are_rolled_too():
    table = support.small_table().assign(closed=lambda t: t["year"] + t.index % 4)
    then, now = (support.read(table, resolved="closed", as_of=year) for year in (2007, 2009))
    fit = support.fit(then, **SHORT)
    pd.testing.assert_frame_equal(fit.roll_forward(then).open_workouts(), fit.open_workouts())
    found = fit.roll_forward(now).open_workouts()
    assert found.index.tolist() == table.index[table["closed"] > 2009].tolist()
    assert found["expected_lgd"].between(0, 1).all()


@pytest.mark.slow
def test_a_close_from_the_commands_needs_only_the_files_and_no_pymc(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted().save("fit.nc")
    DEFAULTS.to_csv("defaults.csv", index=False)
    FLOWS.to_csv("flows.csv", index=False)
    line = f"roll fit.nc defaults.csv --ledger flows.csv --as-of {NOW} --out q1".split()
    program = "import sys; sys.modules['pymc'] = None; from recoverycycle.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", program, *line], capture_output=True, text=True)
    assert done.returncode in (0, 3), done.stderr
    support.invoke("movement", "fit.nc", "q1", "--out=again.csv")
    for name in ("q1/movement.csv", "again.csv"):
        np.testing.assert_allclose(pd.read_csv(name)["provision"], lines(fitted(), rolled()))
    page = (tmp_path / "q1" / "report.html").read_text()
    order = (
        f"Movement since {THEN}",
        "Time in default",
        "largest exposures",
        'id="verdict"',
        'id="annex"',
    )
    assert sorted(order, key=page.index) == list(order)
    assert page.count("is rolled forward to") == 1


@pytest.mark.finds("separate_downturns")
def test_separate_downturns_draw_a_finding_that_gives_the_worst(dynamic):
    worst = dynamic.downturn(periods=[2002, 2003])
    assert "findings" not in worst or "separate" not in worst["findings"][0]
    with pytest.warns(rc.RecoveryWarning, match=f"2002 to 2003, .* {worst['downturn_lgd'][0]:.1%}"):
        dynamic.downturn(periods=[2002, 2003, 2005])


def test_a_determinant_in_another_unit_is_pointed_out_until_it_is_mended():
    wrong = fitted().roll_forward(read(NOW, DEFAULTS.assign(cover=100 * DEFAULTS["cover"])))
    assert "other_unit" in wrong.open_workouts()["findings"].iloc[0]
    assert "other_unit" not in wrong.roll_forward(read(NOW)).summary["findings"]


def test_maturities_that_count_from_another_date_than_the_fits_are_pointed_out():
    terms = {"exposure": "ead", "default_probability": 0.02, "stage": 2, "rate": 0.07}
    book = DEFAULTS[:3].assign(due="2020-03-31")
    assert "dates_differ" in rolled().expected_credit_loss(book, term="due", **terms)["findings"][0]
    dated, plain = (
        rolled().expected_credit_loss(book, term=t, as_of=NOW, **terms) for t in ("due", 3)
    )
    pd.testing.assert_frame_equal(dated, plain)


def test_a_close_with_no_loan_left_open_still_shows_its_movement(tmp_path):
    rolled("2035-12-31").report(tmp_path / "a.html", since=fitted())
    assert "Movement since" in (tmp_path / "a.html").read_text()
