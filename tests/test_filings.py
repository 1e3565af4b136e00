"""Expected credit loss and capital, on a simulated bank."""

import functools
from dataclasses import replace

import banks
import numpy as np
import pandas as pd
import pytest
import support
from scipy.stats import norm

import recoverycycle as rc
from recoverycycle.analysis.risk import capital

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
BANK = banks.Bank(2, years=10, at_risk=3000, driver=0.4)
NEXT = banks.FIRST_YEAR + BANK.years
BOOK = BANK.book(9).assign(
    stage=[1, 2, 3] * 3,
    repayment=np.repeat(["bullet", "linear", "annuity"], 3),
    term=[0.6, 2.4, np.nan, 3, 3, 1, 2.5, 1.7, 2],
    rate=[0.05, 0.08, np.nan, 0.02, 0.04, 0.1, 0.06, 0.12, 0],
    grade=["A", "B", "?"] * 3,
)
COLUMNS = {
    "exposure": "ead",
    "stage": "stage",
    "rate": "rate",
    "term": "term",
    "repayment": "repayment",
}
WEIGHTS = {"base": 0.7, "severe": 0.3}
CURVES = pd.DataFrame(
    [
        (NEXT + k, name, grade, level * factor * (1 + 0.1 * k))
        for k in range(3)
        for name, factor in (("base", 1), ("severe", 3))
        for grade, level in (("A", 0.01), ("B", 0.06))
    ],
    columns=["period", "scenario", "grade", "default_probability"],
)


def monthly(table):
    months = table.loc[table.index.repeat(12)].reset_index(drop=True)
    return months.assign(year=pd.period_range(str(table["year"][0]), periods=len(months), freq="M"))


SCENARIOS = {"base": monthly(BANK.scenario([0, 0, 0])), "severe": monthly(BANK.scenario([1, 2, 1]))}


@functools.cache
def fitted(freq="year"):
    economy = rc.read_economy(monthly(BANK.economy()), drivers="unemployment")
    loans = rc.read_loans(BANK.loans(), **banks.READ, freq=freq)
    return support.fit(loans, economy=economy, regimes=1, chains=1, draws=80, tune=80)


def by_a_plain_loop(fit, loan, name, per_year, prepayment):
    lgds = fit.stress(loan.to_dict(), {name: SCENARIOS[name]})["expected_lgd"].to_numpy()
    lgds = lgds.repeat(3 * per_year // len(lgds))
    if loan["stage"] == 3:
        return lgds[0] * loan["ead"]
    curve = CURVES.query("scenario == @name and grade == @loan.grade")[
        "default_probability"
    ].tolist()
    left = loan["term"] if loan["stage"] == 2 else min(loan["term"], 1)
    interest = (1 + loan["rate"]) ** (1 / per_year) - 1
    instalments = loan["term"] * per_year
    balance = loan["ead"]
    alive = 1.0
    total = 0.0
    for k, lgd in enumerate(lgds):
        years = min(left - k / per_year, 1 / per_year)
        if years < 1e-9:
            break
        chance = 1 - (1 - curve[k // per_year]) ** years
        total += alive * chance * lgd * balance / (1 + interest) ** (k + 1)
        alive *= (1 - chance) * (1 - prepayment) ** years
        if loan["repayment"] == "linear":
            balance -= loan["ead"] / instalments
        if loan["repayment"] == "annuity":
            balance += balance * interest - loan["ead"] * interest / (
                1 - (1 + interest) ** -instalments
            )
    return total


@pytest.mark.parametrize("freq, per_year", [("year", 1), ("quarter", 4), ("month", 12)])
@pytest.mark.parametrize("options", [{"every": "period"}, {"prepayment": 0.15}])
@pytest.mark.joined
def test_the_loss_is_a_plain_loop_over_stress(freq, per_year, options):
    fit = fitted(freq)
    table = fit.expected_credit_loss(
        BOOK, SCENARIOS, WEIGHTS, default_probability=CURVES, **COLUMNS, **options
    )
    steps = per_year if options.get("every") == "period" else 12
    for name in SCENARIOS:
        expected = [
            by_a_plain_loop(fit, loan, name, steps, options.get("prepayment", 0))
            for _, loan in BOOK.iterrows()
        ]
        np.testing.assert_allclose(table[f"ecl_{name}"], expected)
    np.testing.assert_allclose(table["ecl"], 0.7 * table["ecl_base"] + 0.3 * table["ecl_severe"])


def test_a_large_book_is_interpolated_within_one_per_cent():
    book = banks.Bank(3).book(6000)
    tails = book["ltv"].rank().sub(3000).abs() > 2900
    book = pd.concat([book[tails], book[~tails]], ignore_index=True)
    options = {"exposure": "ead", "default_probability": 0.02, "stage": 2, "rate": 0.04, "term": 12}
    whole, exact = (
        fitted().expected_credit_loss(b, SCENARIOS, WEIGHTS, **options) for b in (book, book[:400])
    )
    np.testing.assert_allclose(whole.filter(like="ecl")[:400], exact.filter(like="ecl"), rtol=0.01)


@pytest.mark.parametrize(
    "book, options, message",
    [
        (BOOK.assign(ltv=BOOK["ltv"].where(BOOK.index != 4)), {}, "row 4: ltv is missing"),
        (BOOK.assign(stage=[1] * 8 + [4]), {}, "'stage', row 8: 4 is no stage"),
        (BOOK.assign(grade="C"), {}, "'grade', row 0: .* no curve for C"),
        (BOOK.assign(rate=7), {}, "'rate', row 0: rate is 7.* write 0.07"),
        (BOOK.assign(term=[np.nan] * 9), {}, "'term', row 0: .* blank"),
        (BOOK, {"rate": 7}, "write 0.07"),
        (BOOK, {"default_probability": 1.2}, "from 0 to 1"),
        (BOOK, {"repayment": "balloon"}, "one of bullet"),
        (BOOK, {"weights": None}, "need weights"),
        (BOOK, {"default_probability": CURVES[4:]}, "lacks the period 1"),
        (BOOK, {"default_probability": CURVES.query("scenario == 'base'")}, "no curve for severe"),
        (BOOK.drop(columns="grade"), {}, "has this period twice"),
    ],
)
def test_what_cannot_be_valued_is_refused(book, options, message):
    options = COLUMNS | {"default_probability": CURVES, "weights": WEIGHTS} | options
    with pytest.raises(rc.InputError, match=message):
        fitted().expected_credit_loss(book, SCENARIOS, **options)


@pytest.mark.finds("curve_extended")
def test_a_short_curve_keeps_its_last_value_and_a_cumulative_one_is_doubted():
    def loss(chances):
        curve = {"period": NEXT + np.arange(len(chances)), "default_probability": chances}
        return fitted().expected_credit_loss(BOOK, default_probability=curve, **COLUMNS)

    with pytest.warns(rc.RecoveryWarning, match="keeps its last value"):
        np.testing.assert_allclose(loss([0.03, 0.02])["ecl"], loss([0.03, 0.02, 0.02])["ecl"])
    assert "curve_looks_cumulative" in loss([0.02, 0.039, 0.058])["findings"][0]


@pytest.mark.parametrize(
    "kind, sales, published",
    [
        ("corporate", np.nan, 92.32),
        ("corporate", 5, 72.40),
        ("mortgage", np.nan, 56.40),
        ("retail", np.nan, 45.77),
        ("revolving", np.nan, 17.22),
    ],
)
def test_basels_published_risk_weights(kind, sales, published):
    inputs = 0.01, 0.45, capital.CLASSES.index(kind), 2.5, sales
    found = 100 * capital.risk_weight(*map(np.array, inputs))
    # The small firm's is 72.3947, which the published table gives as if rounded twice.
    assert found == pytest.approx(published, abs=0.0055 if sales == 5 else 0.005)


@pytest.mark.finds("inputs_limited")
def test_a_loans_capital_can_be_followed_from_left_to_right(static, table):
    book = BOOK.assign(kind=np.resize(capital.CLASSES, 9), pd=[0.0001] + [0.01] * 8, years=7)
    options = {"exposure": "ead", "default_probability": "pd", "asset_class": "kind"}
    with pytest.warns(rc.RecoveryWarning, match="the floor on PD for 1; .*maturity for 3"):
        found = fitted().capital(book, **options, maturity="years", margin=0.02)
    larger = (
        fitted().downturn(book, per_loan=True)[["downturn_lgd", "default_weighted_lgd"]].max(axis=1)
    )
    floors = np.resize([0.25, 0.05, 0.5, 0.3], 9)
    np.testing.assert_allclose(found["lgd"], np.maximum(larger + 0.02 + found["margin_c"], floors))
    assert found["risk_weight"][1] == pytest.approx(0.5640 * found["lgd"][1] / 0.45, rel=1e-4)
    assert found["expected_loss"][0] == pytest.approx(0.0005 * found["lgd"][0] * book["ead"][0])
    with pytest.raises(rc.InputError, match="row 0: a default probability of 1"):
        fitted().capital(book.assign(pd=1), **options)
    papers = static.capital(table[:5].assign(ead=1, pd=0.01, kind="retail"), **options)
    assert "papers_model" in papers["findings"][0]


def test_a_supervisory_lgd_takes_no_margin_and_a_financial_firm_has_a_higher_correlation():
    book = BOOK[:3].assign(
        sales=[800, 800, 100], given=[0.4, np.nan, 0.45], bank=["no", "no", "yes"]
    )
    options = {"exposure": "ead", "default_probability": 0.01, "asset_class": "corporate"}
    options |= {"sales": "sales", "supervisory_lgd": "given", "financial": "bank", "margin": 0.1}
    with pytest.warns(rc.RecoveryWarning, match="^1 loan.*Give supervisory_lgd"):
        found = fitted().capital(book, **options)
    assert found["lgd"][[0, 2]].tolist() == [0.4, 0.45]
    assert found["risk_weight"][0] == pytest.approx(0.9232 * 0.4 / 0.45, rel=1e-4)
    correlation = 1.25 * (0.24 - 0.12 * (1 - np.exp(-0.5)))
    stressed = norm.cdf(
        (norm.ppf(0.01) + correlation**0.5 * norm.ppf(0.999)) / (1 - correlation) ** 0.5
    )
    for_maturity = 1 / (1 - 1.5 * (0.11852 - 0.05478 * np.log(0.01)) ** 2)
    assert found["risk_weight"][2] == pytest.approx(12.5 * 0.45 * (stressed - 0.01) * for_maturity)


def test_fits_of_any_frequency_give_one_loss_for_one_lgd():
    options = COLUMNS | {"default_probability": 0.03, "stage": 1, "term": 0.25}
    book = BOOK.dropna()
    ratios = []
    for freq in ("year", "quarter", "month"):
        loss = fitted(freq).expected_credit_loss(book, {"base": SCENARIOS["base"]}, **options)
        lgds = fitted(freq).stress(book[:1], {"base": SCENARIOS["base"]})["expected_lgd"]
        ratios.append(loss["ecl"].iloc[0] / lgds[: 3 if freq == "month" else 1].mean())
    np.testing.assert_allclose(ratios, ratios[0], rtol=0.01)


def test_the_margin_for_estimation_shrinks_as_the_loans_grow():
    many = support.fit(
        rc.read_loans(replace(BANK, at_risk=30_000).loans(), **banks.READ),
        preset="forecast",
        regimes=1,
        chains=1,
        draws=80,
        tune=80,
    )
    options = {"exposure": "ead", "default_probability": 0.01, "asset_class": "retail"}
    few, more = (fit.capital(BOOK, **options)["margin_c"][0] for fit in (fitted(), many))
    assert 0.001 < more < 0.6 * few


@pytest.mark.joined
def test_the_commands_write_rows_and_print_totals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted().save("fit.nc", loans=False)
    pd.concat(t.assign(scenario=n) for n, t in SCENARIOS.items()).to_csv("paths.csv", index=False)
    BOOK.to_csv("book.csv", index=False)
    CURVES.to_csv("curves.csv", index=False)
    flags = [f"--{name}={value}" for name, value in COLUMNS.items()]
    flags += ["--pd=curves.csv", "--scenario=paths.csv", "--weight=base=0.7", "--weight=severe=0.3"]
    done = support.command("ecl", "fit.nc", "book.csv", *flags, "--by=grade", "--out=ecl.csv")
    total = (
        fitted()
        .expected_credit_loss(BOOK, SCENARIOS, WEIGHTS, default_probability=CURVES, **COLUMNS)[
            "ecl"
        ]
        .sum()
    )
    assert f"ecl {total:,.0f}" in done.stdout and "grade" in done.stdout
    done = support.command(
        "capital",
        "fit.nc",
        "book.csv",
        "--exposure=ead",
        "--pd=1%",
        "--asset-class=retail",
        "--out=rwa.csv",
    )
    assert f"rwa {pd.read_csv('rwa.csv')['rwa'].sum():,.0f}" in done.stdout
