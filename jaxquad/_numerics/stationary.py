"""The solution of a smooth problem with equality constraints, as a function of its data.

A model maps the unknowns z and the data to an objective f and constraints c. With the
multipliers w, the optimality conditions and their Newton system are

    grad f + J'w = 0        [ H  J' ] [dz]
               c = 0        [ J  0  ] [dw]

where J is the Jacobian of c, and H is the Hessian of f + w'c. The derivatives come from
the implicit function theorem. The rule calls the function that it defines, so they are
exact to any order.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxquad._core.arrays import frozen
from jaxquad._core.types import Count, Flag, Point, Scalar, Square, Tall
from jaxquad._numerics.linalg import dot, identity, times, whitener

# The unknowns and the multipliers, or a change in them, or the two conditions.
Saddle = tuple[Point, Array]

_MOST_REFINEMENTS = 12


class Model(NamedTuple):
    functions: Callable[..., tuple[Scalar, Array]]  # From z and the data, to f and c.
    # From the saddle point and the data to H and J, if there is a quicker way than autodiff.
    matrices: Callable[..., tuple[Square, Tall]] | None = None
    # If so, the matrices are taken a column at a time, which saves memory.
    is_costly: bool = False


@eqx.filter_custom_jvp
def stationary(data: object, at: Saddle, *, model: Model) -> Saddle:
    """Return `at`, where the model's optimality conditions hold."""
    return at


@stationary.def_jvp
def _stationary_jvp(
    primals: tuple[object, Saddle], tangents: tuple[object, None], *, model: Model
) -> tuple[Saddle, Saddle]:
    data, at = primals[0], stationary(*primals, model=model)
    _, change = eqx.filter_jvp(partial(_conditions, model, at), (data,), tangents[:1])
    change = eqx.combine(change, jax.tree.map(jnp.zeros_like, at))
    _, newton = jax.linearize(lambda at: _conditions(model, at, data), at)

    # JAX can transpose the solution only if the right side is one array.
    def flat(f: Callable[[Saddle], Saddle]) -> Callable[[Array], Array]:
        return lambda both: jnp.concatenate(f((both[: len(at[0])], both[len(at[0]) :])))

    def solve(_: Callable[[Array], Array], side: Array) -> Array:
        return flat(partial(_solve, *matrices))(side)

    matrices = _matrices(model, *frozen((at, data)))
    side = -jnp.concatenate(change)
    move = lax.custom_linear_solve(flat(newton), side, solve, symmetric=True)
    return at, (move[: len(at[0])], move[len(at[0]) :])


def newton_step(
    model: Model, data: object, at: Saddle, damping: float
) -> tuple[Saddle, Array]:
    """Return the step, and what it leaves of constraints that contradict each other.

    `damping` is added to the curvature, so that the step follows any slope that is left
    where the objective is flat.
    """
    gradient, constraints = _conditions(model, at, data)
    hessian, jacobian = _matrices(model, at, data)
    hessian += damping * identity(hessian)
    step = _solve(hessian, jacobian, (-gradient, -constraints))
    return step, constraints + dot(jacobian, step[0])


@eqx.filter_jit  # Only so that it is traced, and differentiated, once.
def _conditions(model: Model, at: Saddle, data: object) -> Saddle:
    (value, constraints), pull_back = jax.vjp(lambda z: model.functions(z, data), at[0])
    return pull_back((jnp.ones_like(value), at[1]))[0], constraints


def _matrices(model: Model, at: Saddle, data: object) -> tuple[Square, Tall]:
    """Return H and J."""
    if model.matrices is not None:
        return model.matrices(at, data)
    _, columns = jax.linearize(lambda z: _conditions(model, (z, at[1]), data), at[0])
    eye = jnp.eye(len(at[0]), dtype=at[0].dtype)
    hessian, jacobian = (
        lax.map(columns, eye) if model.is_costly else jax.vmap(columns)(eye)
    )
    return hessian, jacobian.T


def _solve(hessian: Square, jacobian: Tall, side: Saddle) -> Saddle:
    """Solve the Newton system, in the least-squares sense if it is singular.

    The constraints are first replaced by a stiff quadratic penalty, which needs no
    decision on their rank. Iterative refinement then removes the penalty's error.
    """
    eps, zeros = jnp.finfo(side[0].dtype).eps, jax.tree.map(jnp.zeros_like, side)
    ratio = jnp.trace(hessian) / jnp.sum(jacobian**2)
    root = jnp.sqrt(jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 1) * 4 / eps)
    factor, rows = _whitened(root * jacobian, hessian)

    def refine(
        state: tuple[Count, Saddle, Saddle, Flag],
    ) -> tuple[Count, Saddle, Saddle, Flag]:
        count, (z, w), (gradient, constraints), _ = state
        dz = times(factor, times(factor.T, gradient) + dot(root * constraints, rows))
        # The multipliers come from stationarity. The penalty would magnify rounding.
        dw = root * dot(rows, times(factor.T, gradient - times(hessian, dz)))
        gradient -= times(hessian, dz) + dot(dw, jacobian)
        left = gradient, constraints - dot(jacobian, dz)
        moves = _is_significant(dz, z, eps) | _is_significant(dw, w, eps)
        return count + 1, (z + dz, w + dw), left, moves

    def goes_on(state: tuple[Count, Saddle, Saddle, Flag]) -> Flag:
        return state[3] & (state[0] < _MOST_REFINEMENTS)

    first = jnp.int32(0), zeros, side, jnp.array(True)
    return lax.while_loop(goes_on, refine, first)[1]


def _is_significant(change: Array, value: Array, eps: ArrayLike) -> Flag:
    return jnp.sum(change**2) > eps * jnp.sum(value**2)


def _whitened(rows: Tall, hessian: Square) -> tuple[Square, Tall]:
    """Return a whitener T of `rows' rows + hessian`, and `rows @ T`.

    Whitening twice is as accurate as the rows' QR factors, and vectorises over a batch.
    Source: Fukaya and others (2020), "Shifted Cholesky QR".
    """
    eps, gram = jnp.finfo(rows.dtype).eps, dot(rows.T, rows) + hessian
    shift = 8 * len(gram) ** 0.5 * eps * gram * identity(gram)
    first = whitener(gram + shift)
    rows, hessian = dot(rows, first), dot(first.T, dot(hessian, first))
    second = whitener(dot(rows.T, rows) + hessian, 32 * eps)
    return dot(first, second), dot(rows, second)
