"""Lists of positions as people, brokers and funds save them."""

import openpyxl
import pandas as pd
import pytest

from jaxquad._cli import holdings
from jaxquad._cli.arguments import parse
from jaxquad._io.positions import read_groups
from jaxquad._io.tickers import Assets

ASSETS = pd.Index(["NA", "0005", "KO", "Stock", "BRK-B", "USD"])
WEIGHTS = {"NA": 1.25, "0005": -0.25}, "weights"
AMOUNTS = {"NA": 1250000, "0005": -2500.5}, "amounts"


def held(path, *flags):
    arguments = parse(["report", "r.csv", f"--positions={path}", *flags])
    return holdings.holdings(str(path), "it", ASSETS, arguments)[0]


@pytest.fixture
def read(tmp_path):
    def read(content, *flags):
        path = tmp_path / "held.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = held(path, *flags)
        read.cash = found.cash
        return found.numbers.to_dict(), found.kind

    return read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("NA,1.25\n0005,-0.25", (WEIGHTS[0], "")),
        (",0\nNA,1.25\n0005,-0.25", (WEIGHTS[0], "")),
        ("NA,0005\n1.25,-0.25", (WEIGHTS[0], "")),
        ("NA   125%\n0005 \u221225%", WEIGHTS),
        ("Ticker\tWeight\r\nNA\t1.25\r\n0005\t(0.25)".encode("utf-16"), WEIGHTS),
        ("\ufeffTitel;Gewicht\nNA;1,25\n0005;-0,25\nSumme;1", WEIGHTS),
        ("Stock,Weight (%)\nNA,125\n0005,-25\nTotal,100\n\nSource: us", WEIGHTS),
        ("Ticker,Weight\nNA,125\n0005,-25", WEIGHTS),
        ("Ticker,Weight\nNA,1.25\nTicker,Weight\n0005,-0.25", WEIGHTS),
        ("Account,12\n\n,ticker,value,weight\n0,NA,5,1.25\n1,0005,-1,-0.25", WEIGHTS),
        ("asset,position,contribution\nNA,1.25,3\n0005,-0.25,1", (WEIGHTS[0], "")),
        ('NA,"$1,250,000"\n0005,"($2,500.50)"\n,"$1,247,499.50"', AMOUNTS),
        ("NA;1.250.000 €\n0005;-2.500,50 €".encode("cp1252"), AMOUNTS),
        (
            "Name,Symbol,Quantity,Price,Market Value,Cost Value\n"
            '"N, Inc.",NA,10,125000,1250000,1\nH,0005,-1,2500.5,-2500.5,2\n'
            "Total,,,,1247499.5,",
            AMOUNTS,
        ),
    ],
)
def test_spellings_of_one_portfolio(read, content, expected):
    assert read(content) == expected


ONE_TABLE_OF_ACCOUNTS = """\
Account Number,Symbol,Description,Quantity,Last Price,Last Price Change,Current Value,\
Total Gain/Loss Dollar,Percent Of Account,Cost Basis Total,Type
X1,SWEEP**,HELD IN MONEY MARKET,,,,$500.00,,10.00%,,Cash,
X1,KO,A CO,50,$60.00,+$0.10,$3000.00,+$5.00,60.00%,$2995.00,Cash,
X1,BRK/B,B INC,3,$500.00,-$1.00,$1500.00,-$3.00,30.00%,$1503.00,Cash,
X2,KO,A CO,25,$60.00,+$0.10,$1500.00,+$2.00,100.00%,$1498.00,Margin,
X2,Pending Activity,,,,,$20.00,,,,

"The figures are for information only."
"Date downloaded 01/31/2024"
"""
WITH_A_TOTAL = """\
"Positions for account Joint ...123 as of 09:00 AM ET, 2024/01/31"

"Symbol","Name","Qty (Quantity)","Price","Mkt Val (Market Value)","Day Chng $","Security Type"
"KO","A CO","75","$60.00","$4,500.00","$7.50","Equity"
"BRK/B","B INC","3","$500.00","$1,500.00","-$3.00","Equity"
"Cash & Cash Investments","--","--","--","$520.00","$0.00","Cash and Money Market"
"Account Total","--","--","--","$6,520.00","$4.50","--"
"""
A_FUND = """\
A Fund
Fund Holdings as of,"Jan 31, 2024"
Shares Outstanding,"1,000.00"
Stock,"-"
\xa0
Ticker,Name,Sector,Asset Class,Market Value,Weight (%),Notional Value,Quantity,Currency
"KO","A CO","Staples","Equity","4,500.00","69.02","4,500.00","75.00","USD"
"BRKB","B INC","Financials","Equity","0.00","0.00","0.00","0.00","USD"
"BRK.B","B INC","Financials","Equity","1,500.00","23.01","1,500.00","3.00","USD"
"XFUND","CSH FND","Cash and/or Derivatives","Money Market","500.00","7.67","500.00","5.00","USD"
"USD","USD CASH","Cash and/or Derivatives","Cash","20.00","0.30","20.00","20.00","USD"
"ESH4","INDEX MAR 24","Cash and/or Derivatives","Futures","0.00","0.00","900.00","1.00","USD"
\xa0
"All rights reserved."
"""
SECTIONS = """\
Statement,Header,Field Name,Field Value
Statement,Data,Period,"January 31, 2024"
Open Positions,Header,Currency,Symbol,Quantity,Cost Basis,Close Price,Value,Unrealized P/L
Open Positions,Data,USD,KO,75,4493,60,4500,7
Open Positions,Data,USD,BRK B,3,1503,500,1500,-3
Open Positions,Data,USD,Cash,,,,520,
Open Positions,Total,USD,,,5996,,6520,4
Trades,Header,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds
Trades,Data,USD,KO,"2024-01-05, 10:00:00",25,59.92,-1498
"""


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (ONE_TABLE_OF_ACCOUNTS, []),
        (WITH_A_TOTAL, []),
        (A_FUND, ["--amounts"]),
        (SECTIONS, ["--table=1"]),
        (
            "One\nSymbol,Value,% of Account\nKO,3000,60\nBRK.B,1500,30\nCash,500,10\n\n"
            "Two\nSymbol,Value,% of Account\nKO,1500,98.7\nCash,20,1.3\nTotal,1520,100",
            ["--position-table=all"],
        ),
    ],
    ids=["accounts", "total", "fund", "sections", "two tables"],
)
def test_statements_of_one_portfolio(read, content, flags):
    assert read(content, *flags) == ({"KO": 4500, "BRK-B": 1500}, "amounts")
    assert read.cash == 520


def test_a_share_in_a_cash_account_is_no_cash(read):
    statement = ONE_TABLE_OF_ACCOUNTS.replace("BRK/B,B INC", "COWS,CASH COWS FUND")
    with pytest.raises(ValueError, match=r"unknown assets: COWS .*--skip-unknown"):
        read(statement)
    with pytest.warns(UserWarning, match=r"COWS had no returns, and 25.0% of"):
        assert read(statement, "--skip-unknown")[0] == {"KO": 4500}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("XYZ,0.5\nKO,0.5", "unknown assets: XYZ"),
        (
            "ticker,name,value\nKO,A,5\n,TREASURY NOTE 2030,7",
            "unknown assets: TREASURY NOTE",
        ),
        ("5,0.5\nKO,0.5", "is 5 meant to be 0005"),
        ("KO,0.5\nKO,0.5", "KO more than once"),
        ("ticker,date,value\nKO,2024-01-31,5\nKO,2024-02-29,6", "KO more than once"),
        ("ticker,shares,price\nKO,100,60.5", "'shares' counts shares"),
        ("ticker,price\nKO,60.5", "of 'price'; name it with position_column"),
        ("ticker,old,new\nKO,0.5,0.6", "of 'old', 'new'; name it"),
        ("ticker,value\nKO,600,000", "line 2 has more cells"),
        ("KO;1.500\nNA;2.500", "decimal mark or a thousands mark"),
        ("ticker,weight\nKO,\nNA,1", "KO on line 2 has ''"),
        ("ticker,weight\nKO,30\nNA,15", "neither 1 nor 100"),
        ("KO,60%\nNA,40", "NA on line 2 has no percent sign"),
        ("ticker,weight (%)\nKO,0.6\nNA,0.4", "sums to 1, not 100"),
        ("account,ticker,weight\nA,KO,100%\nB,NA,100%", "each of several accounts"),
        ("KO,$60\nNA,€40", "mixes"),
        ("ticker,value,currency\nKO,60,USD\nNA,40,JPY", "are in USD, JPY"),
        ("KO,long,0.6\nNA,short,0.4", "NA is marked short"),
        ("KO,0.6\nTOTAL,0.4", "TOTAL 0.4. is neither a known asset nor the total"),
        ("A,1", "it begins 'A,1'"),
        (SECTIONS, "it holds 2 tables; choose one with table"),
        ("Symbol,Value\nKO,5\n\nSymbol,Value\nXYZ,6", "it holds 2 tables"),
    ],
)
def test_doubts_are_named(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_options_settle_doubts(read):
    assert read("KO;1.500", "--decimal=,")[0] == {"KO": 1500}
    assert read("id,old,new\nKO,1,2", "--position-column=new")[0] == {"KO": 2}
    assert read("id,shares\nKO,0.6") == ({"KO": 0.6}, "")
    assert read("id,weight,value\nKO,1,2", "--amounts") == ({"KO": 2}, "amounts")
    assert read("KO,$60\nCash,$20", "--weights") == ({"KO": 0.75}, "weights")


def test_a_workbook_with_positions_and_groups(tmp_path):
    book, path = openpyxl.Workbook(), str(tmp_path / "held.xlsx")
    book.active.append(["Notes", "none"])
    sheet = book.create_sheet("Held")
    for row in ["Ticker", "Sector", "Part"], ["NA", "Bank", 0.6], ["0005", None, 0.4]:
        sheet.append(row)
    sheet["C2"].number_format = "0%"
    book.save(path)
    assert held(path).numbers.to_dict() == {"NA": 0.6, "0005": 0.4}
    assert read_groups(path, Assets(ASSETS)).dropna().to_dict() == {"NA": "Bank"}


def test_positions_in_parquet(tmp_path):
    pd.DataFrame({"ticker": ["NA", "KO"], "weight": [0.6, 0.4]}).to_parquet(
        tmp_path / "a"
    )
    assert held(tmp_path / "a").numbers.to_dict() == {"NA": 0.6, "KO": 0.4}


@pytest.mark.parametrize(
    "content",
    [
        "Ticker,Value,Put/Call\nKO,150,\nKO,300,Put",
        "Ticker,Value,Put/Call\nKO,150,\nKO,300,C",
        "Ticker,Type,Value\nKO,Stock,150\nKO,Put Option,300",
    ],
)
def test_an_option_is_not_added_to_its_stock(read, content):
    with pytest.raises(ValueError, match=r"unknown assets: KO (Put|C).*--skip-unknown"):
        read(content)
    with pytest.warns(Warning, match="KO"):
        assert read(content, "--skip-unknown") == ({"KO": 150}, "amounts")


def test_cash_in_another_currency_is_not_added(read):
    with pytest.raises(ValueError, match="in EUR, JPY"):
        read("Symbol,Value,Currency\nKO,4000,EUR\nCash,1000000,JPY")
