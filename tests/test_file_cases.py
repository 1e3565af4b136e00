"""Economy files, outcomes and typed formats that can be misread. All rows are invented."""

import json
import os
import resource
import subprocess
import sys
import warnings
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import support
import xarray as xr
from typer.testing import CliRunner

import recoverycycle as rc
from recoverycycle.analysis.findings import verdict
from recoverycycle.analysis.findings.diagnostics import FoundMode
from recoverycycle.api.cli import app
from recoverycycle.data.economy.context import Context

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
CASES = support.ROOT / "tests" / "cases" / "beside"
READ = {"recovery": "rr", "period": "default_date"}
TABLE = pd.read_csv(CASES / "loans.csv")
LOANS = rc.read_loans(CASES / "loans.csv", **READ)
HISTORY = pd.read_csv(CASES / "economy.csv")
BOTH = "growth(house_prices) + unemployment"
DRIVERS = np.array([[7.534, 6.625], [0.064, 8.125]])  # in 2010 and in 2019
WIDE = {"series": "Indicator Code", "where": '`Country Code` == "NRL"'}


def codes(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rc.RecoveryWarning)
        call()
    return {w.message.finding.code for w in caught if w.message.finding.severity != "info"}


def ends(economy):
    return economy.path(LOANS.periods).rows(0, 10)[[0, -1]]


def checked(*flags):
    arguments = [
        "check",
        CASES / "loans.csv",
        "--recovery=rr",
        "--period=default_date",
        "--json",
        *flags,
    ]
    return pd.DataFrame(
        json.loads(CliRunner().invoke(app, list(map(str, arguments))).stdout)["context"]
    )


@pytest.fixture(scope="module")
def fit():
    economy = rc.read_economy(CASES / "economy.csv", drivers=BOTH)
    return support.fit(LOANS, economy=economy, regimes=1, chains=1, draws=60)


@pytest.mark.parametrize(
    "name, formula, options, columns",
    [
        ("economy.csv", BOTH, {"period": "quarter"}, [0, 1]),
        ("economy_code_row.csv", BOTH, {"period": "quarter"}, [0, 1]),
        ("economy_three_frequencies.csv", "unemployment", {"period": "Title"}, [1]),
        ("economy_sections.xlsx", BOTH, {"sheet": "Variables"}, [0, 1]),
        ("economy_wide.csv", BOTH, WIDE, [0, 1]),
        ("economy_annualised.csv", "growth(level(price_growth))", {}, [0]),
    ],
)
def test_each_layout_gives_the_drivers(name, formula, options, columns):
    assert not codes(lambda: rc.read_economy(CASES / name, drivers=formula, **options))
    economy = rc.read_economy(CASES / name, drivers=formula, **options)
    np.testing.assert_allclose(ends(economy), DRIVERS[:, columns], atol=0.006)
    assert not list(economy.about_averages(LOANS.periods))
    flags = [f"--economy-{option}={value}" for option, value in options.items()]
    shown = checked("--economy", CASES / name, "--drivers", formula, *flags)
    np.testing.assert_allclose(shown.iloc[[0, -1], 1:], ends(economy))


@pytest.mark.parametrize("seed", range(4))
def test_a_long_file_is_the_same_economy_in_any_order(seed):
    long = HISTORY.melt("quarter", var_name="Reihe", value_name="Wert").assign(geo="NL")
    long = pd.concat([long, long.assign(geo="BE", Wert=1.0)]).sample(frac=1, random_state=seed)
    long["Wert"] = long["Wert"].astype(str) + np.resize(["", " p"], len(long))
    options = {"drivers": BOTH, "series": "Reihe", "value": "Wert"}
    np.testing.assert_allclose(
        ends(rc.read_economy(long, where='geo == "NL"', **options)), DRIVERS, atol=6e-4
    )
    with pytest.raises(rc.InputError, match=r"given twice.*where"):
        rc.read_economy(long, **options)


def test_a_quarterly_series_in_a_monthly_file_is_not_partial():
    months = HISTORY.loc[HISTORY.index.repeat(3)].reset_index(drop=True)
    months["quarter"] = pd.period_range("2008-01", periods=len(months), freq="M")
    months["house_prices"] = months["house_prices"].where(months.index % 3 == 0)
    economy = rc.read_economy(months, drivers=BOTH)
    np.testing.assert_allclose(ends(economy), DRIVERS, atol=6e-4)
    assert not economy.path(LOANS.periods).partial


def test_doubtful_economies_are_warned_of():
    assert codes(lambda: rc.read_economy(CASES / "economy_placeholder.csv", drivers=BOTH)) == {
        "placeholder"
    }
    rates = rc.read_economy(CASES / "economy_annualised.csv", drivers="price_growth")
    (finding,) = rates.about_averages(LOANS.periods)
    assert "growth(level(price_growth))" in finding.text


def test_a_level_compounds_through_a_scenario():
    rates = pd.read_csv(CASES / "economy_annualised.csv")
    economy = rc.read_economy(rates[:-8], drivers="growth(level(price_growth))")
    assert economy.scenario(rates[-8:], LOANS.periods).path.values[-1, 0] == pytest.approx(
        0.064, abs=0.006
    )


def test_scenarios_join_their_history(fit, tmp_path):
    severe = fit._draws.context.economy.scenario(CASES / "severe.csv", LOANS.periods)
    np.testing.assert_allclose(severe.path.rows(10, 11), [[-8.90, 9.05]], atol=0.006)
    assert not severe.findings
    assert "scenario_jumps" in fit.stress(TABLE, {"s": CASES / "severe_rebased.csv"})["findings"][0]

    stacked = fit.stress(TABLE, CASES / "scenarios_stacked.csv")
    alone = fit.stress(TABLE, {"severe": CASES / "severe.csv"})
    assert stacked["scenario"].tolist() == ["baseline"] * 2 + ["severe"] * 2
    np.testing.assert_allclose(stacked["expected_lgd"][2:], alone["expected_lgd"])

    fit.save(tmp_path / "fit.nc")
    pd.read_csv(CASES / "scenarios_stacked.csv").to_csv(
        tmp_path / "s.csv", sep=";", decimal=",", encoding="cp500"
    )
    flags = ["--scenario", tmp_path / "s.csv", "--scenario-encoding=cp500", "--out", tmp_path]
    CliRunner().invoke(app, list(map(str, ["stress", tmp_path, *flags])))
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "stress.csv")["expected_lgd"], stacked["expected_lgd"]
    )


def test_a_count_at_a_periods_end_opens_the_next(tmp_path):
    counts = pd.read_csv(CASES / "at_risk_year_end.csv")
    assert "counts_at_end" in codes(lambda: Context.read(LOANS, None, counts))
    counts = counts.rename(columns={"at_risk": "at_end"})
    assert not codes(lambda: Context.read(LOANS, None, counts))
    with pd.ExcelWriter(tmp_path / "counts.xlsx") as book:
        counts.assign(at_end=5000).to_excel(book, sheet_name="plan")
        counts.to_excel(book, sheet_name="real")
    assert (
        checked("--at-risk", tmp_path / "counts.xlsx", "--at-risk-sheet=real")["at_risk"][0] == 1000
    )


def test_outcomes_in_per_cent_and_in_a_new_segment(fit):
    summary = fit.validate(CASES / "outcomes_percent.csv").summary
    assert (
        summary["realised_lgd"] == pytest.approx(0.4557, abs=6e-5)
        and "percent" in summary["notes"][0]
    )
    shifted = fit.validate(CASES / "outcomes_new_segment.csv")
    assert "population_shifted" in shifted.summary["findings"]
    assert shifted.stability["psi"].max() < float("inf")


@pytest.mark.finds("early_periods_slow")
def test_records_that_begin_at_a_date_invent_no_downturn():
    options = READ | {"resolved": "closed_on"}
    assert codes(lambda: rc.read_loans(CASES / "closed_since_2011.csv", **options)) == {
        "records_begin_late"
    }
    loans = rc.read_loans(CASES / "closed_since_2011.csv", **options, resolved_since=2011)
    fit = support.fit(loans, preset="forecast", regimes=1, chains=2, draws=200)
    row = fit.downturn().iloc[0]
    assert row["long_run_lgd"] == pytest.approx(0.375, abs=0.03) and row["add_on"] < 0.05
    assert not loans.findings and "durations_misfit" not in fit.summary["findings"]
    with pytest.raises(rc.InputError, match="before resolved_since"):
        rc.read_loans(CASES / "closed_since_2011.csv", **options, resolved_since=2012)


def test_dates_in_typed_formats(tmp_path):
    assert (
        len(
            rc.read_loans(CASES / "spark_dates.parquet", **READ, resolved="closed_on").workouts.open
        )
        == 30
    )
    days = (pd.to_datetime(TABLE["default_date"]) - pd.Timestamp("1960-01-01")).dt.days
    in_spss = TABLE.assign(default_date=86_400.0 * (days + 137_775))
    pyreadstat.write_sav(in_spss, tmp_path / "a.sav", variable_format={"default_date": "QYR8"})
    in_sas = TABLE.assign(default_date=86_400.0 * days)
    pyreadstat.write_xport(in_sas, tmp_path / "a.xpt", variable_format={"default_date": "DTDATE9."})
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(zipfile.ZipInfo("./loans.csv"), TABLE.to_csv(index=False))
        archive.writestr("LICENSE.txt", "Invented.")
    for file in (CASES / "months.sav", CASES / "licensed.zip", *tmp_path.iterdir()):
        np.testing.assert_array_equal(rc.read_loans(file, **READ).counts, LOANS.counts)


@pytest.mark.parametrize("version", [114, 117])
def test_the_encoding_of_an_old_stata_file_is_used(version, tmp_path):
    table = TABLE.replace({"segment": {"sme": "малый".encode("cp1251").decode("latin-1")}})
    table.to_stata(tmp_path / "a.dta", version=version, write_index=False)
    assert (
        "малый"
        in rc.read_loans(tmp_path / "a.dta", **READ, encoding="cp1251").determinants["segment"]
    )


def r_frame(path, **columns):
    """An R data frame in R's text format. A column is its type, its cells and its attributes."""

    def strings(*texts):
        return f"16\n{len(texts)}\n" + "".join(f"262153\n{len(t)}\n{t}\n" for t in texts)

    def attributes(values):
        return "".join(f"1026\n1\n262153\n{len(n)}\n{n}\n{v}" for n, v in values.items()) + "254\n"

    body = ""
    for kind, cells, more in columns.values():
        body += f"{kind + 768 * bool(more)}\n{len(cells)}\n" + "".join(f"{c}\n" for c in cells)
        body += attributes({n: strings(*v) for n, v in more.items()}) if more else ""
    own = {
        "names": strings(*columns),
        "class": strings("data.frame"),
        "row.names": f"13\n2\nNA\n{-len(cells)}\n",
    }
    path.write_text(f"A\n2\n262402\n131840\n787\n{len(columns)}\n{body}{attributes(own)}")
    return path


def test_rs_own_types(tmp_path):
    pytest.importorskip("rdata")
    days = (pd.to_datetime(TABLE["default_date"]) - pd.Timestamp(0)).dt.days.tolist()
    whole = np.r_[np.iinfo(np.int64).min, np.arange(1, 240)]
    rr = 14, TABLE["rr"].tolist(), {}
    size = 14, [repr(float(v)) for v in whole.view(float)], {"class": ["integer64"]}
    dates = 13, [*days[:-1], "NA"], {"class": ["IDate", "Date"]}
    loans = rc.read_loans(
        r_frame(tmp_path / "a.rds", rr=rr, default_date=dates, n=size), **READ, covariates=["n"]
    )
    assert loans.determinants["n"].tolist() == list(range(1, 239))

    local = [86_400 * day - 3600 for day in [14_975, *days[1:]]]  # midnights, an hour east
    times = 14, local, {"class": ["POSIXct", "POSIXt"], "tzone": [""]}
    file = r_frame(tmp_path / "b.rds", rr=rr, default_date=times)
    assert "time_zone_unknown" in codes(lambda: rc.read_loans(file, **READ))


@pytest.mark.parametrize("typed", ["\uff53\uff4d\uff45", "sme."])
def test_a_category_typed_once_in_another_way_is_named(typed):
    loans = rc.read_loans(TABLE.assign(segment=[typed, *TABLE["segment"][1:]]), **READ)
    assert any(f"{typed!r} and 'sme'" in finding.text for finding in loans.findings)


def test_a_full_disk_costs_neither_the_fit_nor_the_earlier_file(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()
    program = (
        "import recoverycycle as rc\nfit = rc.load('fit.nc')\n"
        "try: fit.save('fit.nc', overwrite=True)\nexcept OSError: print(len(fit.coefficients()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert int(done.stdout) > 0 and os.listdir(tmp_path) == ["fit.nc"]
    assert (tmp_path / "fit.nc").read_bytes() == before


def test_saving_keeps_a_files_mode_a_link_and_odd_labels(fit, tmp_path):
    (tmp_path / "fit.nc").touch(0o600)
    (tmp_path / "latest.nc").symlink_to("fit.nc")
    bands = pd.cut([1, 2, 3], 2).categories
    groups = fit._record.groups | {
        "model_data": xr.Dataset({"w": ("band", [1.0, 2.0])}, {"band": bands})
    }
    rc.Fit(replace(fit._record, groups=groups)).save(tmp_path / "latest.nc", overwrite=True)
    assert (tmp_path / "latest.nc").is_symlink() and (
        tmp_path / "fit.nc"
    ).stat().st_mode & 0o777 == 0o600
    assert rc.load(tmp_path / "fit.nc")._record.groups["model_data"]["band"][0] == str(bands[0])


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_file_in_the_compile_cache_is_rebuilt(suffix, tmp_path):
    program = (
        "import numpy as np; from recoverycycle.models.chain import hamilton_filter as f; "
        "print(f(np.full(2, 0.5), np.zeros((3, 2)), np.empty((3, 2))))"
    )
    for _ in range(2):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        assert (
            subprocess.check_output([sys.executable, "-c", program], env=environment).strip()
            == b"0.0"
        )
        (entry,) = tmp_path.rglob(f"*.{suffix}")
        assert entry.stat().st_size
        entry.write_bytes(b"")


def test_findings_that_only_unusual_fits_raise(fit):
    def raised(findings):
        return {finding.code for finding in findings}

    rival = FoundMode(0.0, 0.0, 1, False, True, "", "", "")
    assert raised(verdict._modes([rival])) == {"modes_left_out", "search_unconfirmed"}
    later = pd.concat([HISTORY, pd.read_csv(CASES / "severe.csv")[:4]])
    bridged = rc.Fit(
        replace(
            fit._record, context=Context.read(LOANS, rc.read_economy(later, drivers=BOTH), None)
        )
    )
    found = bridged.stress(TABLE, {"s": pd.read_csv(CASES / "severe.csv")[4:]})["findings"][0]
    assert {"periods_bridged", "driver_unclear"} <= set(found.split())
    assert "before_the_sample" in fit.predict(TABLE.assign(default_date=2001))["findings"][0]

    # Half the workouts take a month, and half five years.
    days = pd.to_timedelta(np.resize([30, 1800], len(TABLE)) + TABLE.index % 9, "D")
    table = TABLE.assign(closed_on=pd.to_datetime(TABLE["default_date"]) + days)
    loans = rc.read_loans(table, **READ, resolved="closed_on", as_of=2019)
    odd = support.fit(loans, regimes=1, chains=1, draws=60, max_workout=1)
    assert {"durations_misfit", "workouts_outlast_history"} <= raised(odd.findings)
