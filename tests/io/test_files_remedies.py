"""Each remedy in a message is followed, in Python and on the command line."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from jaxquad import _cli
from jaxquad._core.messages import Option
from jaxquad._io import read_returns
from tests.core.panels import pair

MONTHS = pd.period_range("2019-01", periods=40, freq="M", name="date")
RETURNS = (4 * pair(MONTHS)[1]).round(4).set_axis(["A"], axis=1)
A = RETURNS["A"].to_numpy()
LEVELS = 5 * np.cumprod(1 + A / 4)
SMOOTH = 4.8 + np.sin(np.arange(40) / 9) / 10
CODED = np.where(np.arange(40) == 5, np.nan, A)
FLAG = re.compile(r"--(?:decimal \S|table \d|missing=(?:'.*'|\S+)|[-\w]+)")
FRENCH = (
    "This file was created by X using the 202006 CRSP database.\n\n  Value Weight Returns\n"
    ",A\n202001,1.5\n202002,-2.5\n\n  For portfolios formed in June of year t\n"
    "  Value Weight Average of OP calculated for June of t as:\n  Sum[ME * OP] / Sum[ME]\n"
    "  Where Mth is a month from June of t to June of t+1\n,A\n202001,0.5\n202002,-0.4\n"
)


def table(values, name="A", **more):
    return pd.DataFrame({name: values, **more}, MONTHS).to_csv()


def growth(prices):
    return prices[1:] / prices[:-1] - 1


# The file, the options given, and for each remedy offered the values that it must give.
CASES = {
    "percent": (table(100 * A), {}, [A, 100 * A]),
    "basis points": (table(1e4 * A), {}, [A, 1e4 * A]),
    "headed as percent": (table(A, "A (%)"), {}, [A, A / 100]),
    "prices": (table(20 * LEVELS), {}, [growth(LEVELS)]),
    "prices, not percent": (table(20 * LEVELS), {"percent": False}, [growth(LEVELS)]),
    "small prices": (table(LEVELS), {}, [growth(LEVELS), LEVELS / 1200, LEVELS / 100]),
    "bill": (table(SMOOTH, "TB3MS"), {}, [SMOOTH / 1200]),
    "low rate": (table(SMOOTH / 8, "RF"), {}, [SMOOTH / 9600, SMOOTH / 800]),
    "code": (table(np.nan_to_num(CODED, nan=-99)), {}, [CODED]),
    "code, decimal": (
        table(np.nan_to_num(CODED, nan=-99)),
        {"percent": False},
        [CODED],
    ),
    "code, percent": (
        table(np.nan_to_num(100 * CODED, nan=-99)),
        {"percent": True},
        [CODED],
    ),
    "code, no prices": (
        table(np.nan_to_num(CODED, nan=9999)),
        {"prices": False},
        [CODED],
    ),
    "zero price": (
        table(np.where(np.isnan(CODED), 0, LEVELS)),
        {"prices": True},
        [
            pd.Series(LEVELS)
            .mask(np.isnan(CODED))
            .dropna()
            .pct_change()
            .reindex(range(1, 40))
        ],
    ),
    "returns under Close": (table(A, "Close"), {}, [A]),
    "word": ("d,A\n2020-01,0.1\n2020-02,no trade\n", {}, [[0.1, np.nan]]),
    "mark": ("d;A\n2020-01;1.250\n2020-02;2.500\n", {"prices": True}, [[1], [1]]),
    "day": ("d,A\n01/02/2020,0.1\n02/01/2020,0.2\n", {}, [[0.2, 0.1], [0.1, 0.2]]),
    "not returns": (FRENCH, {"table": 2}, [[0.015, -0.025]]),
}


def remedies(error):
    """The options of each clause of a message."""
    clauses = [{}]
    for part in error.args[0].parts:
        if isinstance(part, Option) and part.value is not None:
            clauses[-1][part.name] = part.value
        elif re.search(r";|\bor\b", str(part)):
            clauses.append({})
    return list(filter(None, clauses))


def flags(options):
    return [
        f"--{'no-' * (value is False)}{name}"
        if isinstance(value, bool)
        else f"--{name}={value}"
        for name, value in options.items()
    ]


@pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")
@pytest.mark.parametrize(("text", "given", "expected"), CASES.values(), ids=CASES)
def test_every_remedy_gives_the_right_numbers(tmp_path, capsys, text, given, expected):
    path, out = tmp_path / "a.csv", tmp_path / "out.csv"
    path.write_text(text)
    with pytest.raises(ValueError) as stop:
        read_returns(path, **given)
    for options, values in zip(remedies(stop.value), expected, strict=True):
        found = read_returns(path, **given | options)
        np.testing.assert_allclose(found.iloc[:, 0], values)

    command = [
        "risk",
        str(path),
        f"--out={out}",
        "--quadrangle=quantile:0.999",
        *flags(given),
    ]
    capsys.readouterr()
    assert _cli.main(command) == 1
    clauses = re.split(r";|\bor\b", capsys.readouterr().err)
    offered = filter(None, (FLAG.findall(clause) for clause in clauses))
    for words, values in zip(offered, expected, strict=True):
        assert _cli.main([*command, *shlex.split(" ".join(words))]) == 0
        assert pd.read_csv(out)["risk"][0] == pytest.approx(-np.nanmin(values))


def test_basis_points_are_not_let_through_as_percent(tmp_path):
    (tmp_path / "a").write_text(table(1e4 * A))
    with pytest.raises(ValueError, match=r"basis_points=True instead"):
        read_returns(tmp_path / "a", percent=True)


def test_columns_of_different_kinds(tmp_path):
    path = tmp_path / "a"
    path.write_text(table(A, B=100 * A))
    with pytest.raises(ValueError, match=r"add \(%\) to the heading") as stop:
        read_returns(path)
    assert "percent=True" not in str(stop.value)
    path.write_text(table(A, **{"B (%)": 100 * A}))
    np.testing.assert_allclose(read_returns(path), np.c_[A, A])

    path.write_text(table(A, B=20 * LEVELS))
    for percent in None, False:
        with pytest.raises(ValueError, match=r"one kind with columns") as stop:
            read_returns(path, percent=percent)
        assert "prices=True" not in str(stop.value)
    np.testing.assert_allclose(read_returns(path, columns=["A"])["A"], A)

    path.write_text(table(A, TB3MS=SMOOTH))
    with pytest.raises(ValueError, match="yearly_rate='TB3MS'"):
        read_returns(path)
    np.testing.assert_allclose(
        read_returns(path, yearly_rate="TB3MS"), np.c_[A, SMOOTH / 1200]
    )
