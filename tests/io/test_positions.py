"""Lists of positions as people save them."""

import openpyxl
import pytest

from jaxquad._io.positions import read_groups, read_positions, require_known

ASSETS = ["NA", "0005", "KO", "Stock"]
WEIGHTS = {"NA": 1.25, "0005": -0.25}, "weights"
AMOUNTS = {"NA": 1250000, "0005": -2500.5}, "amounts"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "held.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = read_positions(str(path), ASSETS, **options)
        require_known(found.numbers.index, ASSETS, "it")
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


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("XYZ,0.5\nKO,0.5", "unknown assets: XYZ"),
        ("5,0.5\nKO,0.5", "is 5 meant to be 0005"),
        ("KO,0.5\nCash,0.5", "leave out cash"),
        ("KO,0.5\nKO,0.5", "KO more than once"),
        ("ticker,shares,price\nKO,100,60.5", "'shares' counts shares"),
        ("ticker,price\nKO,60.5", "'price' holds neither"),
        ("ticker,old,new\nKO,0.5,0.6", "'old', 'new' all hold numbers"),
        ("ticker,value\nKO,600,000", "line 2 has more cells"),
        ("KO;1.500\nNA;2.500", "decimal mark or a thousands mark"),
        ("ticker,weight\nKO,\nNA,1", "KO on line 2 has ''"),
        ("KO,60%\nNA,40", "NA on line 2 has no percent sign"),
        ("ticker,weight (%)\nKO,0.6\nNA,0.4", "sums to 1, not 100"),
        ("KO,$60\nNA,€40", "mixes"),
        ("KO,long,0.6\nNA,short,0.4", "NA is marked short"),
        ("KO,0.6\nTOTAL,0.4", "TOTAL 0.4. is neither a known asset nor the total"),
        ("A,1", "it begins 'A,1'"),
    ],
)
def test_doubts_are_named(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_options_settle_doubts(read):
    assert read("KO;1.500", decimal=",")[0] == {"KO": 1500}
    assert read("id,old,new\nKO,1,2", column="new")[0] == {"KO": 2}
    assert read("id,shares\nKO,0.6") == ({"KO": 0.6}, "")
    assert read("id,weight,value\nKO,1,2", prefer="amounts") == ({"KO": 2}, "amounts")


def test_a_workbook_with_positions_and_groups(tmp_path):
    book, path = openpyxl.Workbook(), str(tmp_path / "held.xlsx")
    book.active.append(["Notes", "none"])
    sheet = book.create_sheet("Held")
    for row in ["Ticker", "Sector", "Part"], ["NA", "Bank", 0.6], ["0005", None, 0.4]:
        sheet.append(row)
    sheet["C2"].number_format = "0%"
    book.save(path)
    assert read_positions(path, ASSETS).numbers.to_dict() == {"NA": 0.6, "0005": 0.4}
    assert read_groups(path, ASSETS).dropna().to_dict() == {"NA": "Bank"}
