import json
import subprocess
import sys
from html.parser import HTMLParser

import pandas as pd
import pytest
from support import command

DATA = ("--recovery", "recovery", "--period", "year")
HOSTILE = "<script>$a_^$</script>"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, table):
    folder = tmp_path_factory.mktemp("cli")
    table.rename(columns={"size": "=1+1", "secured": HOSTILE}).to_csv(
        folder / "loans.csv", index=False
    )
    done = command(
        "fit", folder / "loans.csv", *DATA, "--out", folder / "fit", "--seed", 1, "--cores", 1
    )
    assert done.returncode == 0, done.stderr
    return folder


def test_fit_writes_its_files(folder):
    summary = json.loads((folder / "fit" / "summary.json").read_text())
    assert summary["converged"] and summary["seed"] == 1 and summary["sampling_cpu_seconds"] > 0
    assert {
        "max_rhat",
        "min_ess_bulk",
        "divergences",
        "p_single_regime",
        "versions",
        "data_hash",
    } <= summary.keys()
    assert list(pd.read_csv(folder / "fit" / "cycle.csv").columns[:3]) == [
        "period",
        "loans",
        "p_bad",
    ]
    assert "'=1+1" in set(pd.read_csv(folder / "fit" / "coefficients.csv")["covariate"])


def test_the_report_is_self_contained_and_escapes_text(folder):
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attrs: tags.append((tag, dict(attrs))),
        text.append,
    )
    parser.feed((folder / "fit" / "report.html").read_text(encoding="utf-8"))
    assert not {tag for tag, _ in tags} & {"script", "link", "iframe"} and HOSTILE in text
    assert [attrs["src"][:15] for _, attrs in tags if "src" in attrs] == ["data:image/png;"] * 5
    assert text.index("Downturn LGD") < text.index("Verdict") < text.index("Diagnostics")
    anchors = {f"#{attrs['id']}" for tag, attrs in tags if tag == "h2"}
    assert {attrs["href"] for tag, attrs in tags if tag == "a"} == anchors


@pytest.mark.joined
def test_a_saved_fit_serves_the_other_commands(folder):
    fit, loans = folder / "fit", folder / "loans.csv"
    assert (
        command("predict", fit, loans, "--out", folder / "p.csv", "--keep", "=1+1").returncode == 0
    )
    predicted = pd.read_csv(folder / "p.csv")
    assert (
        list(predicted["row"]) == list(range(2, 502))
        and predicted["expected_recovery"].between(0, 1).all()
    )
    assert "downturn_lgd" in command("downturn", fit).stdout
    assert (
        "VaR 99%"
        in command(
            "loss", fit, loans, "--exposure", "=1+1", "--pd-bad", 0.1, "--pd-good", 0.05
        ).stdout
    )


@pytest.mark.joined
def test_a_fit_that_did_not_converge_exits_3(folder):
    done = command(
        "fit",
        folder / "loans.csv",
        *DATA,
        "--out",
        folder / "short",
        "--draws",
        20,
        "--static",
        "--cores",
        1,
    )
    assert done.returncode == 3 and "Not converged" in done.stdout
    compared = command("compare", folder / "fit", folder / "short")
    assert compared.returncode == 3 and "elpd_binned" in compared.stdout


@pytest.mark.parametrize(
    "out, more, message",
    [
        ("fit", (), "--overwrite"),
        ("loans.csv/x", (), "Cannot write"),
        ("new", ("--covariates", "z"), "no column 'z'"),
    ],
)
def test_bad_input_exits_2_before_sampling(folder, out, more, message):
    done = command("fit", folder / "loans.csv", *DATA, "--out", folder / out, *more)
    assert done.returncode == 2 and message in done.stderr and len(done.stderr.splitlines()) == 1


def test_check_needs_no_pymc(tmp_path):
    assert (
        command("simulate", "--out", tmp_path / "s.csv", "--loans", 300, "--seed", 1).returncode
        == 0
    )
    program = (
        "import sys; sys.modules.update(pymc=None, numba=None); from recoverycycle.cli import "
        "main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, "check", tmp_path / "s.csv", *DATA, "--json"],
        capture_output=True,
        text=True,
    )
    assert json.loads(done.stdout)["rows_used"] == 300 and "s.csv" not in done.stdout
