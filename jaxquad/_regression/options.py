"""The options of a regression, checked and turned into tasks."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad import _boundary as boundary
from jaxquad._quadrangles.base import Quadrangle, describe, require_quadrangle
from jaxquad._quadrangles.combinators import symmetric_max
from jaxquad._quadrangles.parameters import Interval, scalar, scalars
from jaxquad._quadrangles.quantile import Quantile
from jaxquad._regression.first_order import FirstOrder
from jaxquad._regression.problem import Penalty
from jaxquad._regression.stages import Progress, Task

INTERCEPTS = ("statistic", "unbiased", "risk_acceptable", None)


class Estimates(NamedTuple):
    """What a fit reports, as bare arrays with a leading axis of responses."""

    coef: Any
    intercept: Any
    objective: Any
    gap: Any
    status: Any
    steps: Any
    n_obs: Any
    redundant: Any
    identifier: Any


@dataclasses.dataclass(frozen=True)
class Options:
    q: Any
    intercept: str | None = "statistic"
    solver: FirstOrder | None = None
    tol: Any = None
    max_steps: Any = None
    l1: Any = 0.0
    l2: Any = 0.0
    identifier: bool = False
    dtype: Any = None
    two_sided: bool = False

    def __post_init__(self) -> None:
        if (
            not isinstance(self.intercept, str | None)
            or self.intercept not in INTERCEPTS
        ):
            raise ValueError(
                f"intercept must be one of {INTERCEPTS}, not {self.intercept!r}"
            )
        if not isinstance(self.solver, FirstOrder | None):
            raise ValueError(
                f"solver must be None or FirstOrder(...), not {self.solver!r}"
            )
        if (
            self.solver
            and self.solver.formulation == "deviation"
            and not self.intercept
        ):
            raise ValueError(
                "formulation='deviation' needs an intercept, since a deviation ignores "
                "constants; with intercept=None use formulation='error'"
            )
        if self.tol is not None:
            Interval("tol", scalar(self.tol, "tol"), 0, 1).check("regress")
        steps = self.max_steps
        counts = isinstance(steps, int | np.integer) and steps >= 0
        if not (steps is None or counts or boundary.stays_in_jax(None, steps)):
            raise ValueError(
                f"max_steps must be a whole number, 0 or more, not {steps!r}"
            )
        if self.dtype is not None and np.dtype(self.dtype) not in (
            np.float32,
            np.float64,
        ):
            raise ValueError(f"dtype must be float32 or float64, not {self.dtype}")
        self.entries()

    def _axes(self) -> dict[str, list[Any]]:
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
            entry = {"q": self.q, "l1": self.l1, "l2": self.l2} | dict(
                zip(axes, values, strict=True)
            )
            penalty = Penalty(scalar(entry["l1"], "l1"), scalar(entry["l2"], "l2"))
            for name, weight in penalty._asdict().items():
                Interval(name, weight, ends="[)").check("regress")
            applies = boundary.is_traced(penalty) or any(penalty)
            entries.append(
                (require_quadrangle(entry["q"]), penalty if applies else None)
            )
        return entries

    def quadrangles(self) -> list[Quadrangle]:
        return [q for q, _ in self.entries()]

    def path_labels(self) -> Any:
        """A pandas index for the leading axis: the levels, or the penalties."""
        import pandas as pd

        axes = self._axes()
        if "q" in axes:
            names = "quadrangle", [repr(q) for q in axes["q"]]
            name, labels = _differing_parameter(axes["q"]) or names
            return pd.Index(labels, name=name)
        if len(axes) == 2:
            pairs = zip(axes["l1"], axes["l2"], strict=True)
            return pd.Index(
                [f"l1={describe(a)}, l2={describe(b)}" for a, b in pairs],
                name="penalty",
            )
        ((name, values),) = axes.items()
        return pd.Index(values, name=name)

    def level_ranks(self) -> tuple[int, ...] | None:
        """The rank of each level, if the path is one family at several levels."""
        quadrangles = self._axes().get("q", [])
        levels = [q._level() for q in quadrangles]
        if not levels or any(level is None for level in levels):
            return None
        differing = _differing_parameter(quadrangles)
        if differing is None or differing[1] != levels:
            return None
        return tuple(np.argsort(np.argsort(levels)).tolist())

    def tasks(self, dtype: Any, **switches: Any) -> list[Task]:
        loose = self.solver is not None or np.dtype(dtype) == np.float32
        tol = scalar(
            self.tol if self.tol is not None else 1e-4 if loose else 1e-8, "tol"
        )
        max_steps = -1 if self.max_steps is None else self.max_steps
        if not boundary.is_traced(max_steps):
            max_steps = np.int32(min(max_steps, 2**30))
        common = (
            tol,
            max_steps,
            self.solver,
            self.intercept is not None,
            self.identifier,
        )
        return [
            Task(
                symmetric_max(q) if self.two_sided else q, penalty, *common, **switches
            )
            for q, penalty in self.entries()
        ]


def _differing_parameter(
    quadrangles: list[Quadrangle],
) -> tuple[str, list[float]] | None:
    """The name and values of the one number in which they differ, if that is all."""
    # Median is a Quantile.
    if (
        len(
            {
                jax.tree.structure(Quantile(q.alpha) if isinstance(q, Quantile) else q)
                for q in quadrangles
            }
        )
        > 1
    ):
        return None
    paths = [path for path, _ in jax.tree.leaves_with_path(quadrangles[0])]
    columns = dict(
        zip(paths, zip(*map(jax.tree.leaves, quadrangles), strict=True), strict=True)
    )
    varying = {path: v for path, v in columns.items() if len(set(map(describe, v))) > 1}
    if len(varying or columns) != 1:
        return None
    ((path, values),) = (varying or columns).items()
    if not all(isinstance(value, float) for value in values):
        return None
    return jax.tree_util.keystr(path[-1:]).lstrip("."), list(values)


def estimates(progress: Progress, task: Task, mode: str | None) -> Estimates:
    """The finished work, with the intercept that `mode` asks for."""
    xp = jnp if boundary.stays_in_jax(None, progress.objective) else np
    intercept, coef = progress.coefficients[..., 0], progress.coefficients[..., 1:]
    if mode in ("unbiased", "risk_acceptable"):
        intercept = intercept + progress.mean_offset
    if mode == "risk_acceptable":
        intercept = intercept + progress.objective
        if task.penalty is not None:
            l1, l2 = (xp.asarray(weight, coef.dtype) for weight in task.penalty)
            intercept = intercept - xp.sum(
                l1 * xp.abs(coef) + l2 * coef**2 / 2, axis=-1
            )
    return Estimates(
        coef,
        intercept,
        progress.objective,
        progress.gap,
        progress.status,
        progress.steps,
        progress.n_obs,
        progress.redundant & (task.penalty is None),  # A penalty settles what to do.
        progress.identifier,
    )
