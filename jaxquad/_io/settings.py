"""What the user says of a file."""

import dataclasses
from collections.abc import Sequence

from jaxquad._core.messages import option
from jaxquad._io.numbers import MISSING_WORDS, tidy


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `read_returns` that concern one file. None leaves one to the file."""

    prices: bool | None = None
    percent: bool | None = None
    basis_points: bool | None = None
    log_returns: bool | None = None
    yearly_rate: bool | str = False
    dayfirst: bool | None = None
    decimal: str | None = None
    columns: Sequence[str] | None = None
    table: int | str | None = None
    missing: Sequence[str | float] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(
                option("decimal") + f" must be '.' or ',', not {self.decimal!r}"
            )
        if self.columns is not None and not 0 < len(self.columns) == len(
            {*self.columns}
        ):
            raise ValueError(
                option("columns") + f" must name each column once, not {self.columns}"
            )
        for names in (
            ("prices", "percent", "basis_points", "yearly_rate"),
            ("prices", "log_returns"),
        ):
            given = [option(n, True) for n in names if getattr(self, n) == 1]
            if len(given) > 1:
                raise ValueError(given[0] + " and " + given[1] + " exclude each other")

    @property
    def words(self) -> frozenset[str]:
        """All that mark a missing value."""
        return MISSING_WORDS | {tidy(str(code)) for code in self.missing}

    def has_prices(self, is_marked: bool) -> bool:
        if self.prices is not None:
            return bool(self.prices)
        return is_marked and not (
            self.basis_points or self.yearly_rate or self.log_returns
        )
