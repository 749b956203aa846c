"""Any quadrangle, by any optax optimizer.

Problem: minimise the loss plus any penalty, from values and subgradients.
Stops: after `max_steps`, or at a zero gradient. Cutting planes then look for a proof.
Source: by default, Kingma and Ba (2015), "Adam: a method for stochastic optimization".
"""

from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxquad._core.types import Count, Flag, Point, Scalar
from jaxquad._optimize import cutting_planes
from jaxquad._optimize.cutting_planes import CuttingPlanes
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.program import Planes
from jaxquad._optimize.solver import Candidate, Outline, Request, Solver, most_steps
from jaxquad._optimize.status import Method

if TYPE_CHECKING:
    import optax


class _Descent(NamedTuple):
    point: Point
    state: "optax.OptState"
    best: Point
    least: Scalar
    moving: Flag
    steps: Count


class FirstOrder(Solver):
    """A solver for `regress` that needs only values and gradients.

    It is far slower than the default solver, and its default tolerance is 1e-4. The
    optimizer sees standardised coefficients and an objective that starts at 1, so one
    learning rate serves any units. The best point that it visits is the answer; the
    gap comes from subgradients taken around that point afterwards.

    Args:
        optimizer: any optax optimizer. The default is Adam, with a learning rate that
            decays over `max_steps`, by default 2,000.
        formulation: `"error"` moves the intercept and the slopes together.
            `"deviation"` moves the slopes alone, and then takes the residual's statistic.

    Example:
        >>> x, y = [[1], [2], [3], [4], [5]], [1, 2, 3, 4, 50]
        >>> fit = jq.regress(jq.Median(), x, y, solver=jq.FirstOrder())
        >>> print(fit.coef.round(3), fit.converged)
        [1.] True
    """

    optimizer: "optax.GradientTransformation | None" = None
    formulation: Literal["error", "deviation"] = eqx.field(static=True, default="error")

    method: ClassVar[Method] = Method.FIRST_ORDER
    step_limit: ClassVar[tuple[int, int]] = 2000, 0
    weight: ClassVar[int] = 4
    is_general: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.formulation not in ("error", "deviation"):
            raise ValueError(
                f"formulation must be 'error' or 'deviation', not {self.formulation!r}"
            )
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError(
                "optimizer must be an optax optimizer such as optax.adam(0.01), "
                f"not {self.optimizer!r}"
            )

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        return outline.is_regression and not outline.is_constrained

    def _planes(self, problem: Problem) -> dict[int, Planes]:
        return CuttingPlanes()._planes(problem)

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        point, steps = self._descend(problem, request)
        limit = jnp.int32(most_steps(CuttingPlanes, len(point)))
        proof = request._replace(point=point, max_steps=limit)
        found = cutting_planes.search(
            problem, self._planes(problem), proof, request.tol / 10
        )
        # The optimizer only nears a lasso's zeros, where the planes' own point has them.
        both = jnp.stack([jnp.where(found.x == 0, 0, point), point])
        sparse, dense = jax.vmap(lambda x: problem.evaluated(x).objective)(both)
        point = jnp.where(sparse <= dense * (1 + request.tol / 2), both[0], both[1])
        return cutting_planes.concluded(
            problem, found._replace(steps=steps), point, request.tol
        )

    def _descend(self, problem: Problem, request: Request) -> tuple[Point, Count]:
        import optax

        loss, start, one = problem.loss, request.point, jnp.ones_like(request.point)
        # This is how far a coordinate moves to change the residuals by their own size.
        per_unit = jnp.where(loss.kept, 1 / loss.sizes, one)
        stride = loss.mean(abs(loss.target)) * per_unit
        if problem.has_intercept:
            statistic, _ = loss.statistic_and_value(loss.residual(start.at[0].set(0)))
            start = start.at[0].set(statistic * per_unit[0])
        unit = problem.evaluated(start).objective
        unit = jnp.where(unit > 0, unit, 1)
        if self.formulation == "error":
            family = loss.family._replace(is_deviation=False)
            problem = problem.with_loss(loss._replace(family=family))

        def objective(move: Point) -> Scalar:
            if self.formulation == "deviation":
                move = move.at[0].set(0)
            return problem.evaluated(start + stride * move).objective / unit

        def learning_rate(count: Count) -> Scalar:
            progress = count.astype(unit.dtype) / request.max_steps.astype(unit.dtype)
            return 0.1 * 1e-5 ** (progress**2)

        given = self.optimizer or optax.adam(learning_rate, b2=0.99, eps=1e-12)
        optimizer = optax.with_extra_args_support(given)

        def advance(at: _Descent) -> _Descent:
            value, gradient = jax.value_and_grad(objective)(at.point)
            update, state = optimizer.update(
                gradient,
                at.state,
                at.point,
                value=value,
                grad=gradient,
                value_fn=objective,
            )
            better = value < at.least
            return _Descent(
                optax.apply_updates(at.point, update),
                jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), state, at.state),
                jnp.where(better, at.point, at.best),
                jnp.where(better, value, at.least),
                jnp.max(jnp.abs(gradient)) > 100 * jnp.finfo(unit.dtype).eps,
                at.steps + 1,
            )

        origin = jnp.zeros_like(start)
        state = jax.tree.map(jnp.asarray, optimizer.init(origin))
        first = _Descent(
            origin, state, origin, jnp.inf * unit, jnp.bool_(True), jnp.int32(0)
        )
        last = lax.while_loop(
            lambda at: at.moving & (at.steps < request.max_steps), advance, first
        )
        return (start + stride * last.best).at[0].set(0), last.steps
