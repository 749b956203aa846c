"""What a goal returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxquad._core import arrays
from jaxquad._core.summary import Summary
from jaxquad._core.types import SameKind
from jaxquad._optimize.status import Status
from jaxquad._report.measures import desk_name, horizon_and_sign

if TYPE_CHECKING:
    import pandas as pd

_static = functools.partial(dataclasses.field, metadata={"static": True}, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Portfolio:
    """An optimal portfolio and its proof: a pytree of JAX, NumPy or pandas values.

    For a frontier, each attribute has a leading axis of points.

    Attributes:
        positions: what is held of each asset.
        objective: what the goal minimised or maximised, costs and penalty included.
        risk: the goal's risk, or deviation, against any benchmark. `None` for
            `max_return`.
        expected_return: before costs.
        gap: a proven bound on the distance from `objective` to the optimum.
        converged: whether the constraints hold to rounding, and the gap is within `tol`
            of the size of the objective's terms.
        status: a value of `Status`.
        steps: the solver's steps.
        shadow_prices: the objective's derivative in each constraint's limit, by name.
            Of a constraint's two limits it is the binding one's.
        reduced_costs: the same for the bound that each position is on.

    Example:
        >>> best = jq.portfolio.min_risk(jq.Quantile(0.5), [[0.04, -0.01], [-0.04, 0.0]])
        >>> isinstance(best, jq.portfolio.Portfolio), best.contributions().round(6)
        (True, array([0.000494, 0.003951]))
    """

    positions: SameKind
    objective: SameKind
    risk: SameKind
    expected_return: SameKind
    gap: SameKind
    converged: SameKind
    status: SameKind
    steps: SameKind
    shadow_prices: dict[str, SameKind]
    reduced_costs: SameKind = dataclasses.field(repr=False)
    _contributions: SameKind = dataclasses.field(repr=False)
    _betas: SameKind = dataclasses.field(repr=False)
    _title: str = _static(default="")
    _measure: str = _static(default="")

    def contributions(self) -> SameKind:
        """Each position's part in `risk`; for `max_return`, in the expected return.

        A part is the position times the derivative that proves the gap. The parts sum
        to `risk` if the quadrangle is homogeneous, or if there is a benchmark.
        """
        return self._contributions

    def betas(self) -> SameKind:
        """The derivative of the deviation in each position, over the deviation."""
        if self._betas is None:
            raise ValueError(
                "betas are under a goal's quadrangle, and max_return has none"
            )
        return self._betas

    def summary(self) -> Summary:
        """A report with a row for each asset, or for each point of a frontier."""
        import pandas as pd

        if arrays.is_traced(self):
            raise ValueError(
                "summary is text: return the result from jit, and read it there"
            )
        names = "expected_return", "risk", "objective", "gap"
        numbers = {
            n: np.asarray(a) for n in names if (a := getattr(self, n)) is not None
        }
        facts = {"Risk measure": _in_desk_words(self._measure)} if self._measure else {}
        facts["Horizon"] = horizon_and_sign(None)
        positions, status = np.asarray(self.positions), np.asarray(self.status)
        if positions.ndim > 1:
            numbers["assets_held"] = np.count_nonzero(positions, axis=-1)
            table = pd.DataFrame({name: a.ravel() for name, a in numbers.items()})
            table["status"] = [Status(code).name.lower() for code in status.ravel()]
            formats = dict.fromkeys(names[:3], "{:.6g}")
            return Summary(self._title, facts, table.rename_axis("point"), formats)

        facts |= {
            n.replace("_", " ").capitalize(): f"{a:.6g}" for n, a in numbers.items()
        }
        facts["Gap"] = f"{numbers['gap']:.1e}"
        facts["Status"] = f"{Status(int(status)).name.lower()}, in {self.steps} steps"
        for name, prices in self.shadow_prices.items():
            for row, price in _by_label(prices).items():
                where = f"{name}[{row}]" if np.ndim(prices) else name
                facts[f"Shadow price of {where}"] = f"{round(price, 12) + 0:.6g}"
        columns = {
            "position": self.positions,
            "contribution": self._contributions,
            "reduced_cost": self.reduced_costs,
        }
        table = pd.DataFrame({name: _by_label(a) for name, a in columns.items()})
        formats = {"contribution": "{:.4g}", "reduced_cost": "{:.4g}"}
        return Summary(self._title, facts, table, formats)


def _in_desk_words(measure: str) -> str:
    of, _, q = measure.partition(" of ")
    name = desk_name(q, "risk")
    less = " less the mean loss" * (of == "deviation")
    return f"{measure}, which is {name}{less}" if name else measure


def _by_label(values: SameKind) -> "pd.Series":
    import pandas as pd

    return values if arrays.is_labelled(values) else pd.Series(np.ravel(values))
