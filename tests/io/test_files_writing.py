import csv
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxquad._io import write_csv, write_table

FRAME = pd.DataFrame({"beta": [0.5]}, pd.Index(["A"], name="asset"))
TEXT = "asset,beta\nA,0.5\n"


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_every_digit_is_written(tmp_path):
    values = np.random.default_rng(0).normal(size=50) * np.logspace(-200, 200, 50)
    write_csv(pd.DataFrame({"x": values}), tmp_path / "out.csv")
    assert [float(row[1]) for row in rows(tmp_path / "out.csv")[1:]] == list(values)


@pytest.mark.parametrize("name", ["=1+1", "+A", "-A", "@A", "\tA", "\rA", " =A"])
def test_formulas_stay_text_and_negative_numbers_stay_numbers(tmp_path, name):
    frame = pd.DataFrame({name: [name], "x": [-1.5]}, pd.Index([name], name=name))
    write_csv(frame, tmp_path / "out.csv")
    inert = "'" + name
    assert rows(tmp_path / "out.csv") == [[inert, inert, "x"], [inert, inert, "-1.5"]]
    assert frame.index[0] == frame.iloc[0, 0] == name


def test_each_level_of_an_index_stays_text(tmp_path):
    index = pd.MultiIndex.from_tuples([("=A", "é\r=B")], names=["a", "b"])
    write_csv(FRAME.set_axis(index), tmp_path / "out.csv")
    assert rows(tmp_path / "out.csv")[1:] == [["'=A", "é\r=B", "0.5"]]


def test_a_formula_after_a_semicolon_stays_text(tmp_path):
    write_csv(FRAME.rename({"A": "a;=1+1;-2"}), tmp_path / "out.csv")
    assert rows(tmp_path / "out.csv")[1][0] == "a;'=1+1;'-2"


@pytest.mark.parametrize("suffix", ["tsv", "xlsx", "parquet", "XLSX"])
def test_the_suffix_chooses_the_format(tmp_path, suffix):
    frame = pd.DataFrame({"beta": [0.5, -1.5]}, pd.Index(["A", "007"], name="asset"))
    path = tmp_path / f"out.{suffix}"
    write_table(frame, path)
    readers = {"tsv": pd.read_table, "xlsx": pd.read_excel, "parquet": pd.read_parquet}
    assert readers[suffix.lower()](path).to_numpy().tolist() == [
        ["A", 0.5],
        ["007", -1.5],
    ]


def test_a_workbook_holds_no_formula(tmp_path):
    write_table(FRAME.rename({"A": "=1+1"}).add_prefix("="), tmp_path / "out.xlsx")
    sheet = pytest.importorskip("openpyxl").load_workbook(tmp_path / "out.xlsx").active
    for place, text in ("A2", "=1+1"), ("B1", "=beta"):
        assert (sheet[place].value, sheet[place].data_type) == (text, "s")


def test_other_formats_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"as \.xls; name the file"):
        write_table(FRAME, tmp_path / "out.xls")
    assert not list(tmp_path.iterdir())


def test_links_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / "target.csv", tmp_path / "link.csv"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    write_csv(FRAME, link)
    assert link.is_symlink()
    assert target.read_text() == TEXT
    assert target.stat().st_mode & 0o777 == 0o640


def test_an_existing_file_survives_a_full_disk(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    target = tmp_path / "out.csv"
    target.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space.*out\.csv"):
        write_csv(FRAME, target)
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_redirected_standard_output_is_written_in_order(tmp_path):
    script = (
        "import pandas; from jaxquad._io import write_csv, write_table; print('before');"
        "write_csv(pandas.DataFrame({'x': [1]}), '/dev/stdout');"
        "print('after')"
    )
    with (tmp_path / "log").open("w") as log:
        subprocess.run([sys.executable, "-c", script], stdout=log, check=True)
    assert (tmp_path / "log").read_text() == "before\n,x\n0,1\nafter\n"
