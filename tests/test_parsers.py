"""Conditions, dates, code pages and containers, each against an independent account of it."""

import bz2
import contextlib
import csv
import datetime
import doctest
import io
import lzma
import zipfile
from unittest import mock

import babel.dates
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st

import recoverycycle as rc
from recoverycycle.data.cells import columns
from recoverycycle.data.cells.dates import readings
from recoverycycle.data.cells.months import LANGUAGES
from recoverycycle.data.cells.ordinals import read_periods
from recoverycycle.data.files import delimited, open_table
from recoverycycle.data.formulas.expressions import Condition
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
ROWS = pd.DataFrame(
    {
        "a": [1, 2, 3, 4, np.nan],
        "loan size": [10.0, 0, -5, 7, 3],
        "s": ["x", "Y", "a & b", None, "x"],
        "d": ["2009-12-31", "2010-01-01", "2010-12-31", "2011-01-01", "2012-05-05"],
        "ok": ["yes", "no", "yes", "no", "no"],
    }
)


def passes(text, rows=ROWS):
    return Condition(text, "where").test(Table("file", rows), ReadOptions(), [])


@pytest.mark.parametrize(
    "text, expected",
    [
        ("a > 1 & a < 4", [0, 1, 1, 0, np.nan]),
        ("1 < a <= 3", [0, 1, 1, 0, np.nan]),
        ("(a > 3) | (`loan size` == 3)", [0, 0, 0, 1, 1]),
        ("not a > 1 and ok", [1, 0, 0, 0, 0]),
        ("~ok", [0, 1, 0, 1, 1]),
        ("I(log(a) * 2 > 2)", [0, 0, 1, 1, np.nan]),
        ("s == 'y' | s == 'a & b'", [0, 1, 1, 0, 0]),
        ("s not in ['X', 'y']", [0, 0, 1, 1, 0]),
        ('s == ""', [0, 0, 0, 1, 0]),
        ('a != ""', [1, 1, 1, 1, 0]),
        ("a in (1, 4)", [1, 0, 0, 1, np.nan]),
        ("ok == 'yes'", [1, 0, 1, 0, 0]),
        ("d <= 2010", [1, 1, 1, 0, 0]),
        ("d == '2010Q4'", [0, 0, 1, 0, 0]),
        ("'2010-01-01' < d", [0, 0, 1, 1, 1]),
    ],
)
def test_conditions(text, expected):
    np.testing.assert_array_equal(passes(text), expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "s.str.len() > 1",
        "a[0] > 1",
        "[x for x in s]",
        "(lambda: 1)()",
        "a = 1",
        "a + 1",
        "s > 1",
        "s == x",
        "d > '01/02/2010'",
        "a in []",
        "",
    ],
)
def test_a_condition_runs_no_code_and_hides_no_slip(text):
    with pytest.raises(rc.InputError, match="where"):
        passes(text)


COMPARISONS = st.builds(
    "({} {} {})".format,
    st.sampled_from(["a", "b", "a + b", "abs(a - b)"]),
    st.sampled_from(["<", "<=", "==", "!=", ">"]),
    st.integers(-1, 4),
)
CONDITIONS = st.recursive(
    COMPARISONS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("&|"), inner)
        | inner.map("(~{})".format)
    ),
    max_leaves=4,
)


@given(CONDITIONS)
def test_conditions_agree_with_pandas(text):
    rows = pd.DataFrame({"a": np.arange(16) % 4, "b": np.arange(16) // 4})
    np.testing.assert_array_equal(passes(text, rows), rows.eval(text))


TOKENS = """a s d ok ( ) [ ] , ` ' & | ~ == < + - / 1 2010 'x' '2010' '' in not log I"""


@given(st.lists(st.sampled_from(TOKENS.split()), max_size=7).map(" ".join))
def test_any_condition_is_answered_or_refused(text):
    with contextlib.suppress(rc.InputError):
        assert passes(text).shape == (len(ROWS),)


@pytest.mark.finds("label_absent")
def test_a_label_that_no_row_has_is_pointed_out(table):
    data = table.assign(s=np.where(table.index % 2, "x", "y"))
    with pytest.warns(rc.RecoveryWarning, match="No row has 'z' in 's'"):
        support.read(data, where="s != 'z'")
    with pytest.raises(rc.InputError, match="no row matches.*holds 'y', 'x'"):
        support.read(data, where="s == 'z'")


@pytest.mark.finds("rows_left_out", "columns_left_out")
def test_rows_that_where_excludes_are_not_read(table):
    data = table.astype(str).assign(keep=table.index >= 100)
    data.loc[:99, ["recovery", "year", "size"]] = "n/m"
    assert len(support.read(data, where="keep")) == 400


def test_a_formula_given_as_covariates_is_pointed_to_formula(table):
    with pytest.raises(rc.InputError, match="formula="):
        support.read(table, covariates="log(size) + secured")


@pytest.mark.parametrize(
    "still_open, finished",
    [
        ("In progress", "Written off"),
        ("offen", "erledigt"),
        ("Legal", "Closed"),
        ("Open", None),
        (None, "Closed"),
        (None, 20150301),
        ("9999-12-31", "2015-03-01"),
        (pd.NaT, pd.Timestamp("2015-03-01")),
    ],
)
def test_open_workouts_in_each_notation(table, still_open, finished):
    data = table.assign(s=[still_open] * 30 + [finished] * 470)
    assert support.read(data, unfinished="s").account.dropped == {"unfinished workout": 30}


def test_unknown_statuses_are_not_guessed(table):
    with pytest.raises(rc.InputError, match="""--unfinished 's == "A"'"""):
        support.read(table.assign(s=["A", "B"] * 250), unfinished="s")


def months_of(cells):
    table = Table("file", pd.DataFrame({"c": cells}))
    column, _ = read_periods(table, "c", "month", None, None)
    return list(column.strict(table, "c"))


DATES = [datetime.date(2008 + i % 5, 1 + i % 12, 28 - i) for i in range(24)]
MONTHS = [12 * date.year + date.month - 1 for date in DATES]


@pytest.mark.parametrize("language", [*LANGUAGES.split(), "ja", "zh", "ko"])
def test_long_dates_in_each_language(language):
    for style in ("long", "full", "LLLL y", "d-MMM-yy"):
        if language in ("ja", "zh", "ko") and style not in ("long", "full"):
            continue
        cells = [babel.dates.format_date(date, style, language) for date in DATES]
        assert months_of(cells) == MONTHS, cells


@pytest.mark.parametrize("language", ["en", "de", "fr", "es", "fi"])
def test_no_early_day_is_taken_for_a_quarter(language):
    days = [datetime.date(2012, month, day) for month in range(1, 13) for day in range(1, 5)]
    for style in ("d MMMM y", "d MMM y", "dMMMy"):
        cells = [babel.dates.format_date(day, style, language) for day in days]
        assert months_of(cells) == [12 * 2012 + day.month - 1 for day in days]


@pytest.mark.parametrize("pattern", ["%m%Y", "%b%y", "%b%Y", "%d%m%Y", "%m%d%Y", "%Y年%m月%d日"])
def test_packed_dates(pattern):
    cells = [date.strftime(pattern) for date in DATES]
    assert months_of(cells) == MONTHS
    if cells[0].isdecimal():  # a spreadsheet drops the leading zero
        assert months_of([int(cell) for cell in cells]) == MONTHS


@pytest.mark.parametrize(
    "text, expected",
    [
        ("平成24年2月", (2012, 2, "month")),
        ("令和元年5月1日", (2019, 5, "day")),
        ("民國101年2月", (2012, 2, "month")),
        ("２０１２年第3四半期", (2012, 7, "quarter")),
        ("2012年", (2012, 1, "year")),
        ("T3 2012", (2012, 7, "quarter")),
        ("3. Quartal 2012", (2012, 7, "quarter")),
        ("Mrz 12", (2012, 3, "month")),
        ("1er août 2012", (2012, 8, "day")),
    ],
)
def test_other_calendars_and_labels(text, expected):
    assert readings(text)["dmy"][:3] == expected


@pytest.mark.parametrize("text", ["24年2月", "15 fev", "listopad 2012", "31 février 2012", "L001"])
def test_doubtful_dates_are_not_guessed(text):
    assert not readings(text)


def test_day_numbers_are_not_taken_for_months():
    with pytest.raises(rc.InputError, match="count of days"):
        read_periods(Table("file", pd.DataFrame({"c": range(42001, 42020)})), "c", None, None, None)


def outcome(read):
    try:
        return read()
    except rc.InputError as error:
        return str(error)


NUMBERS = st.lists(st.sampled_from([*"0159.,-+e%$€", "000", "234", "NA", " "]), max_size=5)


@given(st.lists(NUMBERS.map("".join), min_size=1, max_size=3), st.sampled_from([None, ".", ","]))
def test_numbers_in_bulk_equal_numbers_one_by_one(cells, decimal):
    def read():
        frame = pd.DataFrame({"c": cells}, dtype="string[pyarrow]")
        table = Table("file", frame, decimal=decimal)
        return repr(list(columns.as_numbers(table, "c").strict(table, "c") + 0))

    with mock.patch.object(columns, "convert", return_value=None):
        slowly = outcome(read)
    assert outcome(read) == slowly


LINES = st.lists(st.sampled_from(["1", "é", ",", ",", '"', '"x,y"', " ", "\n", "\r\n"]), max_size=9)


@given(LINES.map("".join))
@pytest.mark.finds("lines_skipped", "short_rows")
def test_the_fast_reader_equals_the_careful_one(middle):
    raw = ("title\na,b,c\n" + "1,2,3\n" * 3 + middle + "\n" + "4,5,6\n" * 25).encode()

    def read():
        table = delimited.read_delimited(raw, "file", ["a"], None)
        return table.cells.to_csv(quoting=csv.QUOTE_ALL), table.notes

    with mock.patch.object(delimited, "_regular", return_value=None):
        carefully = outcome(read)
    assert outcome(read) == carefully


@pytest.mark.parametrize(
    "encoding, labels",
    [
        ("cp932", ["製造業", "建設業", "サービス"]),
        ("euc_jp", ["製造業", "建設業", "サービス"]),
        ("gbk", ["制造业", "建筑业", "零售"]),
        ("big5", ["製造業", "建築業", "零售"]),
        ("cp949", ["제조업", "건설업", "소매"]),
        ("cp1251", ["Промышленность", "Строительство", "Торговля"]),
        ("cp1252", ["Gaspésie", "Montréal", "CONSTRUÇÃO"]),
    ],
)
@pytest.mark.finds("encoding_guessed")
def test_code_pages_are_told_without_help_from_the_headings(encoding, labels, tmp_path):
    path = tmp_path / "loans.csv"
    path.write_bytes(pd.DataFrame({"rr": 0.5, "s": labels}).to_csv(index=False).encode(encoding))
    assert list(open_table(path, ["rr"]).cells["s"]) == labels


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


CSV = b"rr,s\n0.5,x\n0.25,x\n"
HTML = """<!DOCTYPE html><table><tr><td>Menu</table><table><tr><td colspan=2>Defaults
<tr><th>rr<th>s<tr><td><b>0.5</b><td rowspan=2>x<tr><td>0.25</table>"""
XML = """<?xml version="1.0"?><Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet"
xmlns:ss="urn:schemas-microsoft-com:office:spreadsheet"><Worksheet ss:Name="A"><Table>{}</Table>
</Worksheet></Workbook>""".format(
    "".join(
        f'<Row><Cell><Data>{a}</Data></Cell><Cell ss:Index="3"><Data>{b}</Data></Cell></Row>'
        for a, b in csv.reader(CSV.decode().splitlines())
    )
)
CONTAINERS = {
    "bzip2": (bz2.compress(CSV), None),
    "xz": (lzma.compress(CSV), None),
    "zip with notes": (zipped(**{"d/a.csv": CSV, "README.txt": "", "__MACOSX/._a.csv": ""}), None),
    "zip of two": (zipped(a=CSV, b="other"), "a"),
    "html": (HTML.encode(), None),
    "html in utf-16": (HTML.encode("utf-16"), None),
    "excel's xml": (XML.encode(), None),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_each_container_gives_its_table(container, tmp_path):
    content, sheet = CONTAINERS[container]
    (tmp_path / "loans").write_bytes(content)
    cells = open_table(tmp_path / "loans", ["rr"], sheet=sheet).cells
    assert cells.to_dict("list") == {"rr": ["0.5", "0.25"], "s": ["x", "x"]}


def test_a_zip_of_several_tables_asks_which(tmp_path):
    (tmp_path / "loans.zip").write_bytes(zipped(a=CSV, b=CSV))
    with pytest.raises(rc.InputError, match=r"\['a', 'b'\].*--sheet"):
        open_table(tmp_path / "loans.zip", ["rr"])


def test_a_far_cell_with_a_value_is_refused_by_name(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "rr", "x"
    book.save(tmp_path / "loans.xlsx")
    with pytest.raises(rc.InputError, match="column XFD and row 1048576"):
        open_table(tmp_path / "loans.xlsx", ["rr"])


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_make_categories_only_of_codes(write, table, tmp_path):
    data = table.assign(kind=1 + table.index % 3, age=np.where(table.index % 50, table.index, -9))
    labels = {"kind": {1: "café", 2: "shop", 3: "refused"}, "age": {-9: "unknown"}}
    write(data, str(tmp_path / "loans"), variable_value_labels=labels)
    loans = support.read(tmp_path / "loans", covariates=["kind", "age"], na_values=["3", "unknown"])
    assert loans.covariates == ["kind[T.shop]", "age"] and "café" in loans.determinants["kind"]
    assert loans.determinants["age"].min() > 0


@pytest.mark.finds("sheet_chosen")
def test_an_r_file_gives_the_frame_that_has_the_columns(tmp_path):
    rdata = pytest.importorskip("rdata")
    frames = {"notes": pd.DataFrame({"x": [1.0]}), "loans": pd.DataFrame({"rr": [0.5, 0.25]})}
    rdata.write_rda(tmp_path / "loans", frames, compression="xz")
    assert list(open_table(tmp_path / "loans", ["rr"]).cells["rr"]) == [0.5, 0.25]


def r_vector(kind, values, **attributes):
    """A vector in R's text serialisation. Kinds: 13 integers, 14 doubles, 16 strings, 19 a list."""
    items = [f"262153 {len(v)} {v}" if kind == 16 else str(v) for v in values]
    pairs = [f"1026 1 262153 {len(name)} {name} {value}" for name, value in attributes.items()]
    ending = [*pairs, "254"] if pairs else []
    return " ".join([str(kind + 768 * bool(pairs)), str(len(values)), *items, *ending])


def test_r_dates_times_and_factors_keep_their_meaning(tmp_path):
    pytest.importorskip("rdata")

    def of_class(*names):
        return {"class": r_vector(16, names)}

    tokyo = r_vector(16, ["Asia/Tokyo"])
    vectors = {
        "day": r_vector(14, [15385, "NA"], **of_class("Date")),
        "time": r_vector(14, [1325343600] * 2, tzone=tokyo, **of_class("POSIXct", "POSIXt")),
        "kind": r_vector(13, [2, 1], levels=r_vector(16, "ab"), **of_class("factor")),
    }
    about = {"names": r_vector(16, vectors), "row.names": r_vector(13, ["NA", -2])}
    tibble = r_vector(19, vectors.values(), **about, **of_class("tbl_df", "tbl", "data.frame"))
    (tmp_path / "loans").write_text(f"A 2 262913 131840 {tibble} ".replace(" ", "\n"))
    cells = open_table(tmp_path / "loans", ["day"]).cells
    assert list(cells.iloc[0]) == [pd.Timestamp("2012-02-15"), pd.Timestamp("2012-01-01"), "b"]
    assert pd.isna(cells["day"].iloc[1])


@pytest.mark.parametrize("name", ["read_loans", "Loans"])
def test_the_examples_in_the_docstrings_run(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder(recurse=False).find(getattr(rc, name)):
        runner.run(example)
    assert runner.tries and not runner.failures
