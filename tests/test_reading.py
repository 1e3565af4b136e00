import contextlib
import datetime

import formulaic
import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st

import recoverycycle as rc
from recoverycycle.data.cells.columns import as_numbers, kind_of
from recoverycycle.data.cells.dates import readings
from recoverycycle.data.cells.numbers import parse
from recoverycycle.data.cells.ordinals import read_periods
from recoverycycle.data.reading.book import read_new
from recoverycycle.data.simulate import SLOPES
from recoverycycle.data.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
PAPER = """LOANSIZE + LOANTYPE + LOANTYPE:FIRMSIZE + ALLASSETCOLL + INVENTRECIVECOLL + OTHERCOLL
    + PREPACK + RESTRUCTURE + OTHERDEFAULT + TIMETOEMERGE + I(TIMETOEMERGE**2)
    + PREPACK:TIMETOEMERGE + FIRMSIZE + FIRMPPE + FIRMCF + FIRMLEV + EVERDEFAULTED + GDP
    + INDDISTRESS + AIS"""


@given(
    st.integers(-(10**13), 10**13),
    st.sampled_from([",.", ".,", " ,", "'.", "\u00a0,"]),
    st.sampled_from(["{}", "${}", "{} €", "EUR {}"]),
    st.sampled_from(["-{}", "({})", "{}-", "\u2212{}"]),
)
def test_written_numbers_come_back(cents, marks, currency, negative):
    text = currency.format(f"{abs(cents) / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert parse(negative.format(text) if cents < 0 else text).values == {marks[1]: cents / 100}


@given(
    st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%d.%m.%Y",
            "%d %B %Y",
            "%b %d, %Y",
            "%d%b%Y",
            "%Y%m%d",
            "%Y-%m-%dT10:00:00Z",
            "%b %Y",
            "%Y-%m",
        ]
    ),
)
def test_written_dates_come_back(date, pattern):
    assert readings(date.strftime(pattern))["dmy"][:2] == (date.year, date.month)


PIECES = st.sampled_from(
    [*"0123456789.,-/ %$()QeE:T'", "2008", "Sep", "NA", "inf", "1e999", "٣", "²", "12", "00"]
)
CELLS = st.one_of(
    st.lists(PIECES, max_size=9).map("".join),
    st.text(max_size=8),
    st.floats(),
    st.integers(),
    st.none(),
    st.dates(),
)


@given(
    st.lists(CELLS, min_size=1, max_size=5),
    st.sampled_from([None, "month", "year"]),
    st.sampled_from([None, None, "sas"]),
)
def test_any_cell_is_read_or_refused_with_a_reason(cells, freq, day_numbers):
    table = Table("file", pd.DataFrame({"c": pd.Series(cells, dtype=object)}))
    with contextlib.suppress(rc.InputError):
        assert kind_of(table, "c") in ("number", "category", "date", "empty")
        column = as_numbers(table, "c")
        assert (
            not np.isinf(column.values).any()
            and np.isnan(column.values[list(column.problems)]).all()
        )
    with contextlib.suppress(rc.InputError):
        column, _ = read_periods(table, "c", freq, None, day_numbers)
        assert np.isnan(column.values[list(column.problems)]).all()


def test_one_formula_gives_the_papers_twenty_determinants():
    data = rc.simulate(random_seed=0).data
    np.testing.assert_allclose(
        support.read(data, formula=PAPER).x,
        support.read(data, covariates=list(SLOPES)).x,
        atol=1e-10,
    )


@pytest.mark.parametrize(
    "formula",
    [
        "size * grade",
        "grade:size + C(secured)",
        "np.log(size) + I(size**2)",
        "grade * C(secured)",
        "bs(size, df=5)",
    ],
)
def test_formulas_span_what_formulaic_gives(table, formula):
    data = table.assign(grade=np.array(list("abc"))[np.arange(len(table)) % 3])
    ours, theirs = (
        np.column_stack([np.ones(len(data)), support.read(data, formula=formula).x]),
        formulaic.model_matrix(formula, data).to_numpy(),
    )
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd()",
        "I(size.sum())",
        "I(size[0])",
        "open('x')",
        "I((lambda: 1)())",
        "size**2",
        "log(size)^2",
        "size / secured",
        "recovery ~ size",
        "size +* (",
    ],
)
def test_a_formula_runs_no_code_and_hides_no_slip(table, formula):
    with pytest.raises(rc.InputError, match="formula"):
        support.read(table, formula=formula)


@pytest.mark.parametrize("name", ["=1+1", "a - b", "loan size (€)", "it's", "a`b"])
def test_any_heading_can_be_a_covariate(table, name):
    assert support.read(table.rename(columns={"size": name})).covariates == [name, "secured"]


def test_out_of_range_recoveries_are_counted(table):
    data = table.assign(recovery=np.r_[-0.1, 1.2, 1.3, table["recovery"][3:]])
    with pytest.warns(rc.RecoveryWarning, match="Clipped 1 recoveries below 0 and 2 above 1"):
        assert list(support.read(data).recovery[:3]) == [0, 1, 1]
    assert support.read(data, out_of_range="drop").summary()["dropped"] == {
        "recovery outside 0 to 1": 3
    }


def test_missing_values_are_dropped_or_filled_and_reported(table):
    data = table.assign(size=table["size"].mask(table.index < 7))
    dropped, filled = support.read(data), support.read(data, missing="fill")
    assert dropped.summary()["dropped"] == {"missing size": 7} and list(
        dropped.dropped["row"]
    ) == list(range(7))
    assert (
        len(filled) == 500
        and (filled.x[:, filled.covariates.index("size[missing]")] > 0).sum() == 7
    )


def test_gaps_stay_and_row_order_does_not_matter(table):
    data = table.query("year != 2004")
    assert support.read(data).counts[4] == 0
    assert (
        support.read(data.sample(frac=1, random_state=0)).summary() == support.read(data).summary()
    )
    assert support.read(data.assign(year=data["year"] - 1999)).periods.labels == list(range(1, 11))


@pytest.mark.parametrize(
    "change, options, message",
    [
        (
            lambda t: t.assign(recovery=t["recovery"].mask(t["year"] == 2003, 0)),
            {},
            "exactly 0 in 2003",
        ),
        (lambda t: t.assign(unsecured=1 - t["secured"]), {}, "collinear: secured, unsecured"),
        (
            lambda t: t.assign(leak=t["recovery"] + t["size"] / 100),
            {},
            "'leak' all but equals the target",
        ),
        (lambda t: t.assign(paid=t["recovery"] * t["size"]), {}, r"paid \(makes up the target\)"),
        (
            lambda t: t.assign(open=t.index > 480),
            {"unfinished": "open"},
            "biased towards quick resolutions",
        ),
        (lambda t: t.assign(size=t["size"].mask(t.index == 3, -999)), {}, "--na=-999"),
        (lambda t: t.assign(recovery=100 * t["recovery"]), {}, "read as percentages"),
    ],
)
def test_what_would_mislead_is_warned_of(table, change, options, message):
    with pytest.warns(rc.RecoveryWarning, match=message):
        support.read(change(table), **options)


def test_clean_data_raise_no_warning(loans):
    assert loans.summary()["warnings"] == []


def test_one_period_cannot_show_a_cycle(table):
    with pytest.raises(rc.InputError, match="--static"):
        rc.fit(support.read(table.assign(year=2008)))


def test_the_simulator_follows_the_papers_table():
    portfolio = rc.simulate(60_000, periods=200, random_seed=0)
    printed = {
        "recovery": 0.81,
        "LOANSIZE": 224.5,
        "ALLASSETCOLL": 0.62,
        "TIMETOEMERGE": 13.49,
        "FIRMSIZE": 1654.8,
        "AIS": 0.04,
    }
    assert portfolio.data[list(printed)].mean().to_dict() == pytest.approx(printed, rel=0.05)
    assert np.bincount(portfolio.truth["label"]) / 60_000 == pytest.approx(
        [0.01, 0.04, 0.31, 0.64], abs=0.04
    )


def test_new_loans_are_read_as_the_training_loans_were(table):
    data = table.assign(
        region=np.where(table["secured"], "NA", "EU"), year=15_000 + 400 * (table["year"] - 2000)
    )
    training = support.read(
        data,
        formula="I(region == 'NA') + minimum(size / (1 + 1), 9)",
        day_numbers="sas",
        missing="fill",
    )
    new = read_new(
        pd.DataFrame({"region": ["NA", "Europe"], "size": 9, "year": 2015}), training, {}
    )
    assert new.x[0, 0] > 0 and list(new.problems) == [1] and "never saw" in new.problems[1]
    assert training.periods.label(new.positions()[0]) == 2015
    with pytest.raises(rc.InputError, match="per cent"):
        read_new(pd.DataFrame({"region": ["NA"], "size": "9%"}), training, {})
