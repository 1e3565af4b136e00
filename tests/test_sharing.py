"""A fit saved without its loans."""

import json
import struct

import banks
import h5py
import numpy as np
import pandas as pd
import pytest
import support

import recoverycycle as rc

pytestmark = [
    pytest.mark.joined,
    pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning"),
]
BANK = banks.Bank(5, years=8, at_risk=3000, driver=0.3, toll=2, costs=True)
TABLE = BANK.loans()
PLANTED = {"ltv": 7.654321987, "ead": 98765432.125, "recovery": 0.3141592653, "loan_id": "PLANTED"}
TABLE.loc[0, list(PLANTED)] = list(PLANTED.values())
TABLE.loc[0, "closed_on"] = TABLE.loc[0, "default_date"]
BOOK = TABLE.tail(60).assign(default_date="2008-06-30", closed_on="2009-06-30")


@pytest.fixture(scope="module")
def whole():
    read = {"id": "loan_id", "exposure": "ead", "resolved": "closed_on", "out_of_range": "keep"}
    return support.fit(
        rc.read_loans(TABLE, **banks.READ, **read, as_of=2007),
        economy=rc.read_economy(BANK.economy(), period="year", drivers="unemployment"),
        at_risk=BANK.performing(),
        keep_labels=True,
        log_prior=True,
        chains=1,
        draws=40,
    )


@pytest.fixture(scope="module")
def file(whole, tmp_path_factory):
    path = tmp_path_factory.mktemp("shared") / "fit.nc"
    whole.save(path, loans=False)
    return path


CALLS = {
    "predict": lambda fit: fit.predict(BOOK),
    "downturn": lambda fit: fit.downturn(BOOK, by="flat", exposure="ead"),
    "downturn by loan": lambda fit: fit.downturn(BOOK, periods=[2003], per_loan=True),
    "stress": lambda fit: fit.stress(BOOK, {"a": BANK.scenario([1])}, performing=True),
    "loss": lambda fit: fit.portfolio_loss(BOOK, exposure="ead", scenarios=200, levels=[0.9]),
    "performing": lambda fit: fit.portfolio_loss(BOOK, exposure="ead", performing=True),
    "validate": lambda fit: pd.Series(fit.validate(BOOK[:20]).summary).to_frame(),
    "coefficients": lambda fit: fit.coefficients(),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_gives_what_the_whole_fit_does(whole, file, name):
    pd.testing.assert_frame_equal(CALLS[name](rc.load(file)), CALLS[name](whole))


def contents(path):
    """Every number in the file, and all its bytes."""
    arrays = {}
    with h5py.File(path) as opened:
        opened.visititems(
            lambda name, node: (
                arrays.update({name: node[()]}) if isinstance(node, h5py.Dataset) else None
            )
        )
    numbers = [a.ravel() for a in arrays.values() if a.dtype.kind == "f"]
    text = arrays["recoverycycle/json"].tobytes()
    json.loads(text, parse_float=lambda number: numbers.append([float(number)]))
    return np.concatenate(numbers), arrays, path.read_bytes() + text


def test_a_planted_loan_is_in_the_whole_file_and_not_in_this_one(whole, file, tmp_path):
    whole.save(tmp_path / "whole.nc")
    raw = [PLANTED[name] for name in ("ltv", "ead", "recovery")]
    for path, is_there in ((tmp_path / "whole.nc", True), (file, False)):
        numbers, _, everything = contents(path)
        assert (b"PLANTED" in everything) == is_there
        for value in raw:
            assert np.isclose(numbers, value, rtol=1e-7, atol=0).any() == is_there
            assert (struct.pack("<d", value) in everything) == is_there
    numbers, arrays, _ = contents(file)
    for derived in (whole.loans.x[0, 0], whole.loans.y[0], 1 - PLANTED["recovery"]):
        assert not np.isclose(numbers, derived, rtol=1e-7, atol=0).any()
    assert not [name for name, a in arrays.items() if len(whole.loans) in a.shape]


@pytest.mark.parametrize(
    "method", ["cycle", "checks", "effects", "downturn", "open_workouts", "plot", "to_arviz"]
)
def test_a_method_that_needs_the_loans_says_so(file, method):
    with pytest.raises(rc.InputError, match="saved without them"):
        getattr(rc.load(file), method)()


def test_it_still_shows_itself_and_can_be_copied(whole, file, tmp_path):
    fit = rc.load(file)
    assert fit.verdict == whole.verdict and fit._repr_html_() == whole._repr_html_()
    assert "beta" in fit.idata["posterior"]
    assert support.command("save", file, "--out", tmp_path / "copy.nc", "--no-loans").stdout
    assert rc.load(tmp_path / "copy.nc").summary == fit.summary


@pytest.mark.finds("knots_kept", "rare_categories_kept")
def test_what_tells_of_a_few_loans_is_named(table, tmp_path):
    table = table.assign(kind=np.where(table.index < 3, "rare", "usual"))
    loans = support.read(table, formula="kind + cr(size, df=2)")
    fit = support.fit(loans, regimes=1, chains=1, draws=20)
    with pytest.warns(rc.RecoveryWarning) as caught:
        fit.save(tmp_path / "fit.nc", loans=False)
    rare, knots = (str(warning.message) for warning in caught)
    assert "kind[rare]" in rare and "cr(size" in knots
    segments = rc.load(tmp_path / "fit.nc").downturn(table, by="kind").set_index("segment")
    assert segments["reference_lgd"].isna().to_dict() == {
        "(all)": False,
        "rare": True,
        "usual": False,
    }


def test_a_dropped_workouts_label_is_not_handed_over(table, tmp_path):
    table = table.assign(closed=table["year"] + table.index % 3).rename("secret {}".format)
    table.loc["secret 497", "size"] = np.nan
    loans = support.read(table, resolved="closed", as_of=2009)
    fit = support.fit(loans, regimes=1, chains=1, draws=20)
    fit.save(tmp_path / "fit.nc", loans=False)
    assert "secret 497" in fit.verdict and b"secret" not in (tmp_path / "fit.nc").read_bytes()
    assert "open_workouts_dropped" in rc.load(tmp_path / "fit.nc").summary["findings"]
