import json
import os
import signal

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import support

import recoverycycle as rc
from recoverycycle.api.saving.record import FORMAT
from recoverycycle.models.progress import Progress

FIXTURES = sorted((support.ROOT / "tests" / "saved").glob("*.nc"))


@pytest.fixture(scope="module")
def saved(dynamic, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    dynamic.save(path)
    return path


def test_a_loaded_fit_is_whole(dynamic, saved, table):
    loaded = rc.load(saved)
    assert loaded.summary == dynamic.summary
    for name in (
        "coefficients",
        "components",
        "cycle",
        "effects",
        "transitions",
        "checks",
        "downturn",
        "modes",
        "diagnostics",
    ):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(dynamic, name)())
    pd.testing.assert_frame_equal(loaded.predict(table), dynamic.predict(table))
    opened = az.from_netcdf(saved)
    np.testing.assert_allclose(
        opened["log_likelihood"]["y"], dynamic.idata["log_likelihood"]["y"], rtol=1e-6
    )


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
@pytest.mark.joined
def test_fits_of_every_format_and_either_pymc_still_open(path, tmp_path):
    fit, expected = rc.load(path), json.loads(path.with_suffix(".json").read_text())
    new = pd.DataFrame(expected.pop("new"))
    loss = {"exposure": "LOANSIZE", "performing": "counts" in path.stem, "levels": [0.9]}
    calls = {
        "predict": lambda: fit.predict(new),
        "stress": lambda: fit.stress(new, {"severe": {"year": [1999, 2000], "jobless": [7, 8]}}),
        "portfolio_loss": lambda: fit.portfolio_loss(new, **loss),
    }
    found = {name: (calls.get(name) or getattr(fit, name))() for name in expected}
    if "format1" in path.stem and "downturn" in expected:
        # That release called the bad regime's figure the downturn LGD, and took its add-on from it.
        # Under the preset, it also weighted the regimes by their defaults, and not the periods.
        changed = ("add_on", "default_weighted") if "forecast" in path.stem else "add_on"
        kept = {k: v for k, v in expected["downturn"].items() if not k.startswith(changed)}
        expected["downturn"] = {k.replace("downturn", "bad_regime"): v for k, v in kept.items()}
    # Format 2 held the pace of workouts still. In these fits it varies little.
    has_pace = "format2" in path.stem and path.stem.endswith(("parts", "withheld", "workouts"))
    # Format 3 carried the last lift on for ever, and gave the tilt's terms by period no shocks.
    has_new_future = "format3" in path.stem and path.stem.endswith(("ledger", "thin", "tilt"))
    if has_new_future:
        del expected["portfolio_loss"]
        expected["predict"] = {name: values[1:2] for name, values in expected["predict"].items()}
        found["predict"] = found["predict"][1:2]  # the loan that is dated within the sample
    for name, columns in expected.items():
        if name == "portfolio_loss":  # another simulation of the same law
            error = np.hypot(columns["simulation_error"], found[name]["simulation_error"])
            assert (abs(found[name]["loss"] - columns["loss"]) <= 4 * error).all()
            continue
        moved = has_pace and name in ("predict", "downturn", "stress", "drivers")
        for column, values in columns.items():
            room = {"drivers": 0.5}.get(name, 0.02) if moved else 1e-9
            np.testing.assert_allclose(
                found[name][column], np.array(values, dtype=float), rtol=1e-6, atol=room
            )
    if path.stem.endswith(("paper", "forecast", "6-parts")):
        fit.report(tmp_path / "report.html")


@pytest.mark.joined
def test_there_is_a_fixture_from_each_pymc():
    made = {(path.stem[6], rc.load(path).summary["versions"]["pymc"][0]) for path in FIXTURES}
    assert made == {(str(version), pymc) for version in range(1, FORMAT + 1) for pymc in "56"}


def edited(saved, folder, change):
    path = folder / "edited.nc"
    path.write_bytes(saved.read_bytes())
    with h5py.File(path, "r+") as file:
        change(file)
    return path


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda f: f["recoverycycle"].attrs.modify("format_version", 99), "Upgrade"),
        (lambda f: f.pop("recoverycycle"), "not saved by recoverycycle"),
        (lambda f: f["posterior/beta"].__setitem__((0, 0, 0, 0), 9.0), "damaged"),
        (lambda f: f.pop("constant_data"), "damaged"),
    ],
)
def test_a_newer_foreign_or_damaged_file_is_refused(saved, tmp_path, change, message):
    with pytest.raises(rc.InputError, match=message):
        rc.load(edited(saved, tmp_path, change))


def test_a_truncated_file_is_refused(saved, tmp_path):
    (tmp_path / "cut.nc").write_bytes(saved.read_bytes()[:5000])
    with pytest.raises(rc.InputError, match="damaged"):
        rc.load(tmp_path / "cut.nc")


def test_a_saved_formula_cannot_run_code(saved, tmp_path):
    fit = rc.load(saved)
    fit.loans.design.terms[0] = [f"open({str(tmp_path / 'made')!r}, 'w')"]
    fit.save(tmp_path / "bad.nc")
    with pytest.raises(rc.InputError, match="not allowed"):
        rc.load(tmp_path / "bad.nc")
    assert not (tmp_path / "made").exists()


def test_an_earlier_file_survives_a_refused_or_failed_write(dynamic, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")
    with pytest.raises(rc.InputError, match="overwrite"):
        dynamic.save(path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(rc.InputError, match="No space"):
        dynamic.save(path, overwrite=True)
    assert path.read_text() == "earlier" and os.listdir(tmp_path) == ["fit.nc"]


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_keeps_the_draws_so_far(loans, tmp_path, monkeypatch, cores):
    seen = []

    def press(self):
        seen.append(1)
        if len(seen) == 700:
            signal.raise_signal(signal.SIGINT)

    signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a background job starts with it ignored
    monkeypatch.setattr(Progress, "advance", press)
    support.fit(loans, tune=50, cores=cores).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    assert fit.summary["interrupted"] and not fit.converged and "interrupted" in fit.verdict
    assert 300 <= fit.summary["chains"] * fit.summary["draws"] <= 650
