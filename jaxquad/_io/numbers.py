"""Recognise and parse the ways in which files spell numbers and missing values."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxquad._core.messages import option

MISSING_WORDS = frozenset(
    spelling
    for word in (
        *("", ".", "..", "...", "-", "--", "---", "?", "NA", "N/A", "N.A.", "NaN"),
        *("<NA>", "#N/A", "#N/A N/A", "#NV", "ND", "Null", "None", "Missing"),
        *("#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
        *("#WERT!", "#ZAHL!"),
    )
    for spelling in (word, word.lower(), word.upper())
)

_DASHES = str.maketrans(
    "\u2212\u2012\u2013\u2014\u2019", "----'", "\u200b\u200e\u200f\u2060"
)
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩]|USD|EUR|GBP|CHF|JPY|CAD|AUD)"
_NUMBER = re.compile(
    rf"(?P<before>(?:[-+( ]|{_CURRENCY})*)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<after>(?:[-)% ]|{_CURRENCY})*)",
    re.ASCII,
)
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}
_DIGITS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{mark}]\d*)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


@dataclass(frozen=True)
class Column:
    """The numbers in a column as they are written, and the signs beside them."""

    values: np.ndarray
    percent: bool = False
    currency: bool = False


def tidy(cell: str) -> str:
    """Strip a cell and put typographic characters in their plain form."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return cell.strip()


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    match = _NUMBER.fullmatch(tidy(cell))
    return match is not None and bool(_possible_marks(match["digits"]))


def is_fraction(cell: str) -> bool:
    """Say whether a cell is a number with decimals, which headings rarely are."""
    return is_number(cell) and ("." in cell or "," in cell)


def find_decimal_mark(cells: Iterable[str], separator: str) -> str:
    """Take the decimal mark from the first number that has only one reading."""
    unclear = None
    for cell in cells:
        match = _NUMBER.fullmatch(tidy(cell))
        if match and ("." in cell or "," in cell):
            marks = _possible_marks(match["digits"])
            if len(marks) == 1:
                return marks[0]
            if marks and separator == "," and "," not in cell:
                return "."
            if marks:
                unclear = unclear or cell
    if unclear:
        raise ValueError(
            f"{unclear!r} can have a decimal mark or a thousands mark; pass "
            + option("decimal", ".")
            + " or "
            + option("decimal", ",")
        )
    return "."


def parse_column(
    name: str, cells: pd.Series, lines: np.ndarray, mark: str, missing: frozenset[str]
) -> Column | None:
    """The numbers in a column of cells, or None if it is a column of words."""
    if cells.dtype.kind in "fiu":
        return Column(cells.to_numpy(float))
    codes, distinct = pd.factorize(cells)
    texts = [tidy(str(cell)) for cell in distinct.tolist()]
    values = np.full(len(texts) + 1, np.nan)  # The last is for pandas' code -1.
    words, with_percent, without_percent = [], [], []
    currency = False
    for code, text in enumerate(texts):
        if text in missing:
            continue
        number = parse(text, mark)
        if number is None:
            words.append(code)
            continue
        values[code], unit = number
        currency = currency or unit not in ("", "%")
        if unit == "%":
            with_percent.append(code)
        elif values[code] != 0 and values[code] > -99:  # Not zero or a missing code.
            without_percent.append(code)

    def place(code: int) -> str:
        return f"column {name!r}, line {lines[np.argmax(codes == code)]}"

    if words:
        if np.isnan(values).all() and not _all_near_numbers(texts[i] for i in words):
            return None
        text = texts[words[0]]
        if is_number(text):
            raise ValueError(
                f"{place(words[0])}: {text!r} is not a number with the decimal mark "
                f"{mark!r}, which "
                + option("decimal")
                + " sets; write all numbers with one mark"
            )
        if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
            raise ValueError(f"{place(words[0])}: the value is infinite")
        if np.isnan(values).all():
            raise ValueError(
                f"{place(words[0])}: {text!r} is not a plain number; name the columns "
                "to read with " + option("columns")
            )
        raise ValueError(
            f"{place(words[0])}: {text!r} is text, not a number; if it marks a "
            "missing value, pass " + option("missing", [text])
        )
    if with_percent and without_percent:
        raise ValueError(
            f"{place(without_percent[0])}: {texts[without_percent[0]]!r} has no "
            f"percent sign but {texts[with_percent[0]]!r} has one"
        )
    return Column(values[codes], bool(with_percent), currency)


def _possible_marks(digits: str) -> list[str]:
    return [mark for mark, form in _DIGITS.items() if form.fullmatch(digits)]


def parse(text: str, mark: str) -> tuple[float, str] | None:
    match = _NUMBER.fullmatch(text)
    if match is None or not _DIGITS[mark].fullmatch(match["digits"]):
        return None
    value = float(
        match["digits"].translate(_GROUPING[mark]) + (match["exponent"] or "")
    )
    around = match["before"] + match["after"]
    sign = "".join(character for character in around if character in "+-()")
    unit = "".join(character for character in around if character not in "+-() ")
    if sign not in _SIGNS or ("%" in unit and unit != "%"):
        return None
    return _SIGNS[sign] * value, unit


def _all_near_numbers(texts: Iterable[str]) -> bool:
    """Tell numbers in an unknown form ("12 bp", "#SPILL!") from remarks and dates."""
    near_number = re.compile(r"#.*[!?]|[^\w]*\d*[.,]?\d+(?: ?[^\d\s]{0,4})")
    return all(near_number.fullmatch(text) for text in texts)
