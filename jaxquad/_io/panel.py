"""A table's values as they are written, by date and asset."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import date_text
from jaxquad._core.dates.spellings import Dates


@dataclass(frozen=True)
class Panel:
    """Values as written, oldest row first, and what the table says of each column."""

    values: np.ndarray
    dates: Dates
    names: list[str]
    percent_signs: np.ndarray
    percent_headings: np.ndarray
    marked_as_prices: bool
    heading: str = ""  # of the values, in a long table
    ends_early: bool = False
    is_mid_period: bool = False

    def place(self, found: np.ndarray) -> tuple[str, str]:
        """Words for the first cell of a mask, and the option that makes it missing."""
        row, column = np.unravel_index(np.argmax(found), found.shape)
        value, date = f"{self.values[row, column]:g}", date_text(self.dates[int(row)])
        return (
            f"column {self.names[column]!r} has {value} on {date}",
            f"missing=[{value}] (--missing={value})",
        )

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.dates, self.names, copy=False)
