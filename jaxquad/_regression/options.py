"""The options of a regression, checked and turned into tasks."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jax.typing import DTypeLike

from jaxquad._core import arrays
from jaxquad._core.constraints import Bounds
from jaxquad._core.messages import option
from jaxquad._core.types import Counts, Flags, Points, Samples, Scalars
from jaxquad._optimize.cascade import Effort
from jaxquad._optimize.first_order import FirstOrder
from jaxquad._optimize.losses import Family
from jaxquad._optimize.region import Region
from jaxquad._quadrangles.base import Quadrangle, describe, with_arrays
from jaxquad._quadrangles.combinators import symmetric_max
from jaxquad._quadrangles.levels import differing_parameter
from jaxquad._quadrangles.parameters import Interval, Parameter, scalar, scalars
from jaxquad._regression.design import Form
from jaxquad._regression.inputs import Data
from jaxquad._regression.job import Progress
from jaxquad._regression.limits import LinearConstraints, region_of
from jaxquad._regression.presolve import Precision, Task

if TYPE_CHECKING:
    import pandas as pd

INTERCEPTS = ("statistic", "unbiased", "risk_acceptable", None)

# Of a penalty, or a list for a path.
Strength: TypeAlias = Parameter | Sequence[Parameter]


class Penalty(NamedTuple):
    l1: Scalars
    l2: Scalars


class Estimates(NamedTuple):
    """What a fit reports, as bare arrays with a leading axis of responses."""

    coef: Points
    intercept: Scalars
    objective: Scalars
    gap: Scalars
    status: Counts
    steps: Counts
    n_obs: Counts
    method: Counts
    redundant: Flags
    identifier: Samples | None


@dataclasses.dataclass(frozen=True)
class Options:
    q: Quadrangle | Sequence[Quadrangle]
    intercept: str | None = "statistic"
    solver: FirstOrder | None = None
    tol: float | None = None
    max_steps: int | None = None
    l1: Strength = 0.0
    l2: Strength = 0.0
    identifier: bool = False
    dtype: DTypeLike | None = None
    two_sided: bool = False
    region: Region | None = None  # of the slopes as they are reported

    def __post_init__(self) -> None:
        mode, solver, dtype = self.intercept, self.solver, self.dtype
        if not isinstance(mode, str | None) or mode not in INTERCEPTS:
            raise ValueError(f"intercept must be one of {INTERCEPTS}, not {mode!r}")
        if not isinstance(solver, FirstOrder | None):
            raise ValueError(f"solver must be None or FirstOrder(...), not {solver!r}")
        if solver and solver.formulation == "deviation" and not mode:
            raise ValueError(
                "formulation='deviation' needs an intercept, since a deviation ignores "
                "constants; with intercept=None use formulation='error'"
            )
        if solver and self.region is not None:
            raise ValueError(
                "FirstOrder cannot keep to bounds or constraints; leave solver=None"
            )
        if self.tol is not None:
            Interval("tol", scalar(self.tol, "tol"), 0, 1).check("regress")
        steps = self.max_steps
        counts = isinstance(steps, int | np.integer) and steps >= 0
        if not (steps is None or counts or arrays.stays_in_jax(None, steps)):
            raise ValueError(
                option("max_steps")
                + f" must be a whole number, 0 or more, not {steps!r}"
            )
        if dtype is not None and np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, not {dtype}")
        self.entries()

    def within(
        self, bounds: Bounds, constraints: LinearConstraints, data: Data
    ) -> "Options":
        """With the user's bounds and linear constraints on the slopes of `data`."""
        region = region_of(bounds, constraints, data)
        return self if region is None else dataclasses.replace(self, region=region)

    def _axes(self) -> dict[str, list]:
        """The arguments that were given as lists."""
        axes = {
            name: list(scalars(value, name))
            for name, value in (("l1", self.l1), ("l2", self.l2))
            if isinstance(value, list | tuple) or np.ndim(value)
        }
        if isinstance(self.q, list | tuple):
            axes = {"q": list(self.q)} | axes
        lengths = {name: len(values) for name, values in axes.items()}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            raise ValueError(
                "lists of quadrangles and of penalties share one axis, so they need one "
                f"length, above zero; the lengths are {lengths}"
            )
        return axes

    @property
    def host_dtype(self) -> np.dtype:
        return np.dtype(self.dtype or np.float64)

    @property
    def is_path(self) -> bool:
        return bool(self._axes())

    def entries(self) -> list[tuple[Quadrangle, Penalty | None]]:
        """The quadrangle and the penalty of each fit along the leading axis."""
        axes, entries = self._axes(), []
        for values in zip(*axes.values(), strict=True) if axes else [()]:
            entry = {"q": self.q, "l1": self.l1, "l2": self.l2}
            entry |= zip(axes, values, strict=True)
            penalty = Penalty(scalar(entry["l1"], "l1"), scalar(entry["l2"], "l2"))
            applies = arrays.is_traced(penalty) or any(penalty)
            for name, weight in penalty._asdict().items() if applies else ():
                Interval(name, weight, ends="[)").check("regress")
            q = with_arrays(entry["q"])
            entries.append((q, penalty if applies else None))
        return entries

    def parameters(self) -> object:
        """A pytree of all that may be traced."""
        region = self.region
        limits = region and (region[:2], [rows[:3] for rows in region.linear])
        return self.entries(), self.tol, self.max_steps, limits

    def quadrangles(self) -> list[Quadrangle]:
        return [q for q, _ in self.entries()]

    def path_labels(self) -> "pd.Index":
        """A pandas index for the leading axis: the levels, or the penalties."""
        import pandas as pd

        axes = self._axes()
        if "q" in axes:
            names = "quadrangle", [repr(q) for q in axes["q"]]
            name, labels = differing_parameter(axes["q"]) or names
            return pd.Index(labels, name=name)
        if len(axes) == 2:
            pairs = zip(axes["l1"], axes["l2"], strict=True)
            labels = [f"l1={describe(a)}, l2={describe(b)}" for a, b in pairs]
            return pd.Index(labels, name="penalty")
        ((name, values),) = axes.items()
        return pd.Index(values, name=name)

    def tasks(self, data: Data, dtype: np.dtype, working: np.dtype) -> list[Task]:
        """For answers as precise as `dtype`, computed in `working`."""
        is_loose = self.solver is not None or dtype == np.float32
        effort = Effort.of(self.tol, self.max_steps, is_loose)
        eps, has_intercept = np.finfo(dtype).eps, self.intercept is not None
        precision = Precision(eps, eps * (data.y.dtype.itemsize > dtype.itemsize))
        unknowns = max(data.x.shape[1] + has_intercept, 1)
        constraints = self.region and self.region.constraints(data.sign)
        effort, precision, constraints = arrays.cast(
            (effort, precision, constraints), working
        )
        # A term is kept along the whole path if any entry has it, so that they share a program.
        entries = self.entries()
        penalties = zip(*(penalty or (0, 0) for _, penalty in entries), strict=True)
        has_lasso, has_ridge = (
            arrays.is_traced(each) or any(each) for each in penalties
        )

        def task(q: Quadrangle, penalty: Penalty | None) -> Task:
            q = arrays.cast(symmetric_max(q) if self.two_sided else q, working)
            penalty = arrays.cast(penalty, working)
            return Task(
                family=Family.of(q, has_intercept, working),
                l1=penalty.l1 if penalty and has_lasso else None,
                l2=penalty.l2 if penalty and has_ridge else None,
                constraints=constraints,
                effort=effort,
                least_rows=np.int32(unknowns if penalty is None else 1),
                precision=precision,
                form=Form(has_intercept, penalty is not None, working.name),
                wants_identifier=bool(self.identifier),
            )

        return [task(*entry) for entry in entries]


def estimates(
    progress: Progress, task: Task, mode: str | None, data: Data
) -> Estimates:
    """The finished work without its padding, with the intercept that `mode` asks for."""
    found, factors = progress.solution, slice(1, 1 + data.x.shape[1])
    intercept, coef = found.point[:, 0], found.point[:, factors]
    if mode in ("unbiased", "risk_acceptable"):
        intercept = intercept + progress.mean_offset
    if mode == "risk_acceptable":
        intercept = intercept + found.objective - task.penalty(coef)
    return Estimates(
        coef=coef,
        intercept=intercept,
        objective=found.objective,
        gap=found.gap,
        status=found.status,
        steps=found.steps,
        n_obs=progress.n_obs,
        method=found.method,
        # A penalty settles the slopes of redundant factors.
        redundant=~progress.kept[:, factors] & (not task.form.is_penalised),
        identifier=None if found.dual is None else found.dual[:, : len(data.y)],
    )
