import datetime
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jaxquad._io import read_returns


@pytest.fixture
def read(tmp_path):
    """Read a text in which a space and a slash end a line."""

    def read(text, **options):
        path = tmp_path / "data.csv"
        path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return read_returns(path, **options)

    return read


def daily(values, name="A"):
    dates = pd.bdate_range("2020-01-01", periods=len(values), name="date")
    return pd.DataFrame({name: values}, dates)


def test_the_summary_is_one_line_on_standard_error(read, capsys):
    frame = read("Month;A / 202002;1,5% / 202001;-2%")
    assert frame.attrs["summary"].endswith(
        "data.csv: 1 column, 2 monthly rows, 2020-01 to 2020-02; percent (marked in "
        "the file) divided by 100; newest row first; decimal commas; semicolons"
    )
    assert capsys.readouterr() == ("", frame.attrs["summary"] + "\n")
    read("Month,A / 202001,0.1", quiet=True)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "day", ["2020-01-{}", "01/{}/2020", "{} Jan 2020", "{}-Jan-20"]
)
def test_assets_with_dates_of_their_own_are_not_shifted(read, day):
    a, b, c = map(day.format, (14, 15, 16))
    ragged = f"Date,A,Date,B / {a},0.01,{b},0.02 / {b},-0.01,{c},0.03 / {c},0.02,,"
    with pytest.raises(ValueError, match=r"columns 1 and 3 .* both hold dates"):
        read(ragged)
    assert read(ragged, columns=["A"])["A"].tolist() == [0.01, -0.01, 0.02]
    alike = read(f"Date,A,Date,B / {a},0.01,{a},0.02 / {b},-0.01,{b},0.03")
    assert alike["B"].tolist() == [0.02, 0.03]


def test_every_digit_is_read(read):
    frame = daily(np.random.default_rng(0).normal(0, 0.01, 500))
    assert_array_equal(read(frame.to_csv()), frame)


TWO_TABLES = "Net / d,A / 2020-01,0.1 /  / Gross / d,A / 2020-01,0.2"
SUCCESSIVE = (
    "date,Close / OLD,2020-01,8 / OLD,2020-02,10 / NEW,2020-03,200 / NEW,2020-04,250"
)
LONG = "date,id,x,y / 2020-01,7,0.1,0.2 / 2020-01,007,0.01,0.02 / 2020-02,7,0,0.03"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("d,A / 2020-01,0.01 / 2020-02,3.0", {}, {"A": [0.01, 3]}),
        ("d,A,RF,E / 2020-01,-1,0.001,", {}, {"A": [-1], "RF": [0.001], "E": [nan]}),
        ("d,A / 2020-01,2.37", {"percent": True}, {"A": [0.0237]}),
        ("d,A / 2020-01,2.37%", {"percent": True}, {"A": [0.0237]}),
        ("d,A / 2020-01,-2.37", {"percent": False}, {"A": [-2.37]}),
        ("d,A (%),B / 2020-01,2,0.1", {}, {"A (%)": [0.02], "B": [0.1]}),
        ("d,A,B / ,%,% / 2020-01,2,-1", {}, {"A": [0.02], "B": [-0.01]}),
        ("Returns in percent / d,A / 2020-01,2", {}, {"A": [0.02]}),
        ("Top 10% / d,Lo 10% / 2020-01,0.02", {}, {"Lo 10%": [0.02]}),
        ("d,A / 2020-01,-99.99 / 2020-02,0.1", {}, {"A": [nan, 0.1]}),
        ("d,A / 2020-01,C / 2020-02,-88", {"missing": ["C", -88]}, {"A": [nan, nan]}),
        ("d,Fund,B / 2020-01,0,0.1", {}, {"Fund": [0], "B": [0.1]}),
        ("d,Fund,B / 2020-01,n/a,0.1", {}, {"Fund": [nan], "B": [0.1]}),
        ("d,A,Note / 2020-01,0.1,checked", {}, {"A": [0.1]}),
        ("d,A,B / 2020-01,0.1,inf", {"columns": ["A"]}, {"A": [0.1]}),
        (",Date,A / 0,2020-01,0.1 / 1,2020-02,0.2", {}, {"A": [0.1, 0.2]}),
        ("d,A / 2020-01,0.1, / 2020-02,0.2 / Total,0.3", {}, {"A": [0.1, 0.2]}),
        ("d,A / 2020-01,0.1 / d,A / 2020-02,0.2", {}, {"A": [0.1, 0.2]}),
        ('d,"A\nB" / 2020-01,0.1', {}, {"A B": [0.1]}),
        ("    A    B / 202001  0.1 -0.2", {}, {"A": [0.1], "B": [-0.2]}),
        ("d,A / 2020-01,0.1 / 2020-02,#DIV/0!", {}, {"A": [0.1, nan]}),
        ("% Returns / % / d,A / 2020-01,0.5 / % end", {"percent": False}, {"A": [0.5]}),
        ("% Our fund / % / d,A / 2020-01,0.45 / 2020-02,0.1", {}, {"A": [0.45, 0.1]}),
        (
            "year,month,A / 2020,12,0.1 / 2020,2,0.2 / 2021,1,0",
            {},
            {"A": [0.2, 0.1, 0]},
        ),
        ("Month,Year,A / Dec,2020,0.1 / Feb,2020,0.2", {}, {"A": [0.2, 0.1]}),
        ("year,month,day,A / 2020,1,3,0.1 / 2020,1,2,0.2", {}, {"A": [0.2, 0.1]}),
        ('"A" "B C" / "2020-01-02" 0.1 NA', {}, {"A": [0.1], "B C": [nan]}),
        ('"A" / "2020-01-02" 0.1 / "2020-01-03" 0.2', {}, {"A": [0.1, 0.2]}),
        (
            '"date"\t"A" / "1"\t2020-01-02\t0.1 / "2"\t2020-01-03\t0.2',
            {},
            {"A": [0.1, 0.2]},
        ),
        ("d,ticker,r / 2020-01,A\xa0,0.1 / 2020-02,A,0.2", {}, {"A": [0.1, 0.2]}),
        (
            f"Currency,{SUCCESSIVE}",
            {},
            {"OLD": [0.25, nan, nan], "NEW": [nan, nan, 0.25]},
        ),
        (
            "d,asset,r / 2020-01,$SPX,0.1 / 2020-01,2.5% Bond,0",
            {},
            {"$SPX": [0.1], "2.5% Bond": [0]},
        ),
        ("d,Close,Status / 2020-01,8,final / 2020-02,10,draft", {}, {"Close": [0.25]}),
        (
            "Coin,d,Close / A,2020-01,$8 / A,2020-02,$10 / B,2020-03,$9",
            {},
            {"A": [0.25, nan], "B": [nan, nan]},
        ),
        ("d,Return,Code / 2020-01,0.1,P / 2020-02,0.2,E", {}, {"Return": [0.1, 0.2]}),
        ("d,Close,Volume,Adj / 2020-01,9,1,4 / 2020-02,5,1,5", {}, {"Adj": [0.25]}),
        (
            "d,Size,Price,Volume,B / 2020-01,0,-0.1,0,0",
            {},
            {"Size": [0], "Price": [-0.1], "Volume": [0], "B": [0]},
        ),
        (
            "d,A / 2019,12 / 2020,-44 / 2021,3",
            {"percent": True},
            {"A": [0.12, -0.44, 0.03]},
        ),
        (
            "d,Market,Junk,Decile / 2020,0.1,0,0",
            {},
            {"Market": [0.1], "Junk": [0], "Decile": [0]},
        ),
        ('"A" "B" / "2020-01-02" NA 0', {}, {"A": [nan], "B": [0]}),
        (
            "Low,Close,Price, / A,A,Ticker, / 1,4,2020-01, / 1,5,2020-02,",
            {},
            {"A": [0.25]},
        ),
        (TWO_TABLES, {"table": "gross"}, {"A": [0.2]}),
        (TWO_TABLES, {"table": "1"}, {"A": [0.1]}),
        (LONG, {"columns": ["y"]}, {"7": [0.2, 0.03], "007": [0.02, nan]}),
        (LONG, {"columns": ["x", "007"]}, {"007": [0.01, nan]}),
        ('d,A / 2020-01,"$1,000.00" / 2020-02,"$1,250.00"', {}, {"A": [0.25]}),
        ("d;A / 2020-01;1.000 / 2020-02;1.250,0", {"prices": True}, {"A": [0.25]}),
        (
            "Date,Open,Close,Adj Close,Volume / 2020-01,1,1,4,9 / 2020-02,1,1,5,9",
            {},
            {"Adj Close": [0.25]},
        ),
        (
            "Price,Close,Close,Low,Low / Ticker,A,B,A,B / Date,,,, / "
            "2020-01-02,4,2,1,1 / 2020-01-03,5,1.5,1,1",
            {},
            {"A": [0.25], "B": [-0.25]},
        ),
        (
            "d,A / 2020-01,4 / 2020-02, / 2020-03,3 / 2020-04,6 / 2020-06,9",
            {"prices": True},
            {"A": [nan, -0.25, 1, 0.5]},
        ),
        (
            "d,A / 2020-01-02,4 / 2020-01-03,3 / 2020-01-06,4.5 / 2020-01-20,2.8125",
            {"prices": True},
            {"A": [-0.25, 0.5, -0.375]},
        ),
    ],
)
def test_values(read, text, options, expected):
    frame = read(text, **options)
    assert list(frame.columns) == list(expected)
    assert_array_equal(frame.T, list(expected.values()))
    assert (frame.dtypes == "float64").all()


@pytest.mark.parametrize(
    ("labels", "options", "expected"),
    [
        ("01/02/2020 02/02/2020", {"dayfirst": True}, "2020-02-01 2020-02-02"),
        ("01/02/2020 02/02/2020", {"dayfirst": False}, "2020-01 2020-02"),
        ("43832 43833", {}, "2020-01-02 2020-01-03"),
        ("1577923200 1578009600", {}, "2020-01-02 2020-01-03"),
        ("1577975400000 1578061800000", {}, "2020-01-02 2020-01-03"),
        ("2020-01-05T23:00:00Z 2020-01-06T23:00:00Z", {}, "2020-01-06 2020-01-07"),
        ("1-Mrz-2020 2-Okt-2020", {}, "2020-03 2020-10"),
        ("Dec-99 Jan-00", {}, "1999-12 2000-01"),
        ("2019 2020", {}, "2019 2020"),
        ("2019-Q4 2020-Q1", {}, "2019Q4 2020Q1"),
        ("2020-03-31 2020-06-30 2020-09-30", {}, "2020Q1 2020Q2 2020Q3"),
        ("2020-01-31 2020-02-03", {}, "2020-01-31 2020-02-03"),
    ],
)
def test_dates(read, labels, options, expected):
    text = "Date,A / " + " / ".join(f"{label},0.01" for label in labels.split())
    assert list(read(text, **options).index.astype(str)) == expected.split()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "the file is empty"),
        ("date,A", {}, "no rows with a date"),
        ("x,y / 0.1,0.2", {}, "no rows with a date"),
        ("2020-01,0.1 / 2020-02,0.2", {}, "line 1: there is no header"),
        ("d,A / 2020-01,0.1 /  / 2020-02,oops", {}, "'A', line 4: 'oops' is text"),
        ("d,A / 2020-01,0.1 / 2020-02,-98", {"percent": False}, "has -98.*missing="),
        ("d,TB3MS / 2020-01,0.05 / 2020-02,0.02", {}, "interest rate.*yearly_rate="),
        ("year,Jan,Feb,Mar,Apr / 2020,0.1,0,0,0", {}, "grid of years by months"),
        ("Firm profitability / Sum[ME * OP] / ,A / 202001,0.1", {}, "not hold returns"),
        (
            "d,A / 28/01/2021,0 / 29/01/2021,0 / 02/01/2021,0 / 02/02/2021,0 / 02/03/2021,0",
            {},
            "line 4: the dates are out of order unless day and month are swapped",
        ),
        ("d,A,B / 2020-01,0.1,12 bp", {}, "'B', line 2"),
        ("d,A / 2020-01,0.1 / 2020-02,-inf", {}, "'A', line 3: the value is infinite"),
        ("d,A / 2020-01,1e999", {}, "'A', line 2: the value is infinite"),
        ("d,A / 2020-01,1% / 2020-02,0.1", {}, "line 3: '0.1' has no percent sign"),
        ("d;A / 2020-01;0,1 / 2020-02;0.1", {}, "line 3.*which decimal sets"),
        ("d;A / 2020-01;1.234", {}, r"decimal='\.'"),
        ("d,A / 01/02/2020,0.1", {}, r"dayfirst=True"),
        ("d,A / 13/01/2020,0.1 / 01/14/2020,0.1", {}, "has the month first"),
        ("d,A / 13/01/2020,0.1", {"dayfirst": False}, "line 2.*not a date"),
        ("d,A / 2020-02-28,0.1 / 2020-02-30,0.1", {}, "line 3.*not a date"),
        ("d,A / 2020-O1,0.1 / 2020-02,0.1", {}, "line 2.*not a date"),
        ("d,A / 2020-01,0.1 / x,0.1 / 2020-03,0.1", {}, "line 3.*not a date"),
        ("date,A / Jnry,100 / 2020-02,101", {}, "line 2.*not a date"),
        ("d,A,B / 2020-01,100,100 / Febr,101,99", {}, "line 3.*not a date"),
        ("d,A / 2020-01,0.1 / Febr,0.1", {}, "line 3.*not a date"),
        ("d,A / 2020-01,0.1 / ,0.1", {}, "line 3: the date is missing"),
        ("d,A / 202011,0.1 / 202012,0.1 / 2020,0.1", {}, "line 4.*same kind"),
        ("d,A / 2020-01,0.1 / 2020-1,0.1", {}, "duplicate date 2020-01 on lines 2"),
        ("d,A,A  / 2020-01,0.1,0.1", {}, "duplicate column name 'A'"),
        ("d,A, / 2020-01,0.1,0.1", {}, "column 3 has values but no name"),
        ("d,A,B / 2020-01,0.1,0.1 / 2020-02,0.1", {}, "line 3 has 2 cells"),
        ("d,A / 2020-01,0,12", {}, "line 2 has 3 cells"),
        ("d,A,B / 2020-01,0 / 2020-02,0,0,0", {}, "line 2 has 2 cells"),
        ("d,Mom / 2020-01,0.1", {"columns": ["MOM"]}, "did you mean 'Mom'"),
        ("d,A / 2020-01,1.2 / 2020-02,-2.5", {}, r"percent=True"),
        ("d,A (%) / 2020-01,0.012", {}, "headed as percent"),
        ("d,A / 2020-01,100 / 2020-02,101", {}, r"prices=True"),
        ("d,A / 2020-01,1 / 2020-02,0", {"prices": True}, "'A' has 0 on 2020-02"),
        ("d,A,B / 2020-01,0.01,-88", {}, "'B' has -88.*missing="),
        (TWO_TABLES, {}, r"2 tables.*with table from 1 \(Net\), 2 \(Gross\)"),
        (LONG, {}, "duplicate date 2020-01.*with columns"),
        ("d,id,x / 2020-01,A,0 / 2020-01,A,0", {}, "duplicate date 2020-01 for A"),
        (f"Papier,{SUCCESSIVE}", {}, "jump where column 'Papier' changes"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        read(text, **options)


def test_units_that_are_not_stated_are_never_assumed(read):
    returns = np.random.default_rng(1).normal(0, 0.003, 200)
    with pytest.raises(ValueError, match="percent=True"):
        read(daily(100 * returns).to_csv())
    with pytest.raises(ValueError, match=r"add \(%\) to the heading"):
        read(daily(returns).assign(B=500 * returns).to_csv())
    small_prices = 0.009 * np.cumprod(1 + returns)
    with pytest.raises(ValueError, match="prices=True"):
        read(daily(small_prices, "JPY").to_csv())
    assert_array_equal(read(daily(small_prices, "RF").to_csv())["RF"], small_prices)


def test_text_far_down_a_large_file_is_found(read):
    rows = [f"{day:%Y-%m-%d}{';0,01' * 300}" for day in daily([0] * 3000).index]
    header = ";".join(["date", *(f"A{i}" for i in range(300))])
    text = " / ".join([header, *rows])
    with pytest.raises(ValueError, match="'A299', line 3001: '0,01x' is text"):
        read(text + "x")
    assert (read(text + "-")["A299"].iloc[-2:] == [0.01, -0.01]).all()


def test_a_missing_file_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_returns(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    "limit",
    ["_io.source.MAX_BYTES", "_io.source.MAX_COLUMNS", "_core.checks.MOST_CELLS"],
)
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(f"jaxquad.{limit}", 2)
    with pytest.raises(ValueError, match="the limit"):
        read("d,A,B / 2020-01,0.1,0.1")


def test_compressed_files(tmp_path):
    text = b"d,A\n2020-01,0.1\n"
    (tmp_path / "a.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", text)
    for name in ("a.gz", "a.zip"):
        assert read_returns(tmp_path / name)["A"].tolist() == [0.1]
    (tmp_path / "a.gz").write_bytes(gzip.compress(text)[:-9])
    with pytest.raises(ValueError, match="damaged"):
        read_returns(tmp_path / "a.gz")


def test_excel_sheets_and_percent_formats(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes only"])
    for title, value in (("Net", 0.0237), ("Gross", 0.0337)):
        sheet = book.create_sheet(title)
        sheet.append(["Fund returns"])
        sheet.append(["Date", "A (%)", "B"])
        sheet.append([datetime.date(2020, 1, 2), value, None])
        sheet["B3"].number_format = "0.00%"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match=r"1 \(Net\), 2 \(Gross\)"):
        read_returns(tmp_path / "a.xlsx")
    frame = read_returns(tmp_path / "a.xlsx", table="Gross")
    assert_array_equal(frame.loc["2020-01-02"], [0.0337, nan])


@pytest.mark.parametrize("layout", ["index", "column", "periods", "long"])
def test_parquet(tmp_path, layout):
    pytest.importorskip("pyarrow")
    frame = daily(np.random.default_rng(2).normal(0, 0.01, 9)).assign(B=[nan, 0, 0] * 3)
    if layout == "periods":
        frame.index = pd.period_range("2020-01", periods=9, freq="M")
    stored = {
        "column": frame.reset_index(),
        "long": frame.melt(ignore_index=False).set_index("variable", append=True),
    }.get(layout, frame)
    stored.to_parquet(tmp_path / "a.parquet")
    result = read_returns(tmp_path / "a.parquet")
    assert_array_equal(result, frame)
    assert list(result.index) == list(frame.index)
