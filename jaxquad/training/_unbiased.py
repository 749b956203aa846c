"""The risk as the least value of a plain expectation, which a minibatch can estimate.

The risk is the least C + regret(X - C). Where the regret is an expectation once a few
scalars are given, those scalars can be trained with the model.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._core.arrays import cast, is_traced
from jaxquad._execute import programs
from jaxquad._numerics.roots import bracket
from jaxquad._numerics.samples import centre, mean, on_support, spread, with_value
from jaxquad._numerics.selection import lower_quantile
from jaxquad._quadrangles.base import Quadrangle, in_range, normalised, with_arrays
from jaxquad._quadrangles.parameters import Interval, Parameter, scalar
from jaxquad._quadrangles.structure import Perspective, PiecewiseLinear, Pinball
from jaxquad.training._batch import (
    Axis,
    AxisName,
    Batch,
    Plain,
    batch_of,
    laid_out,
    reduced,
)
from jaxquad.training._levels import Levels, level_shape, map_outputs, representatives

State = dict[str, Array]

# Constant losses drive the temperature to zero, and float32 must divide by it.
_LOG_TEMPERATURE_LIMIT = 50
# A sample too small to show the tail has a temperature of zero, which is a poor start.
_LEAST_START = 0.05


def init_state(
    q: Levels,
    losses: Plain | None = None,
    *,
    axis: Axis = None,
    where: Plain | None = None,
) -> State:
    """The trainable state of `unbiased_risk`: a dictionary of small arrays.

    `"threshold"` holds the C of C + regret(X - C), one for each quantile involved.
    Families that scale by a temperature t, such as `EVaR`, add `"log_temperature"`.
    Both have leading axes for any outputs and levels.

    Args:
        q: a quadrangle whose regret is an expectation, or several levels of one family.
            Others are refused.
        losses: a sample of losses at the start of training, to which the state is
            fitted. Without it the state is zero, which suits losses of order 1.
        axis: as in `unbiased_risk`. It needs `losses`, which show the outputs' shape.
        where: false for padding.

    Example:
        >>> from jaxquad import training
        >>> training.init_state(jq.Quantile(0.75), jnp.arange(1.0, 11))
        {'threshold': Array([8.], dtype=float32)}
    """
    shapes = _state_shapes(q, level_shape(q))
    if losses is None:
        if axis is not None:
            raise ValueError(
                "axis needs a sample of losses, to show the outputs' shape"
            )
        return {name: jnp.zeros(shape) for name, shape in shapes.items()}
    losses, layout = laid_out(losses, level_shape(q), axis, None)
    batch = batch_of(losses, layout, None, where)
    return map_outputs(_fitted_state, q, len(layout.kept), batch)


def unbiased_risk(
    q: Levels,
    state: State,
    losses: Plain,
    *,
    axis: Axis = None,
    where: Plain | None = None,
    axis_name: AxisName = None,
    max_weight: Parameter = 1e4,
) -> Array:
    """A mean over the batch whose least expectation over `state` is the data's risk.

    Minimise it over the model and the state together: its gradients are unbiased at any
    batch size, even 1. A fully masked batch gives zero, with gradient zero. There are
    no weights, since normalising them in each batch would bring a bias back.

    Args:
        q: the quadrangle or levels given to `init_state`.
        state: from `init_state`. Keep weight decay away from it.
        losses: as in `risk`, as are `axis`, `where` and `axis_name`.
        max_weight: exponentials, powers and poles are continued by a line where
            their slope passes this, so that a bad start cannot overflow. The optimum is
            unchanged unless an example weighs more than about `max_weight` times the
            average there; if one does, the risk is understated.

    Example:
        >>> from jaxquad import training
        >>> q, losses = jq.Quantile(0.75), jnp.arange(1.0, 11)
        >>> state = training.init_state(q, losses)
        >>> halves = [training.unbiased_risk(q, state, x) for x in losses.reshape(2, 5)]
        >>> print(f"{sum(halves) / 2:.4f} {q.risk(losses):.4f}")
        9.2000 9.2000
    """
    losses, layout = laid_out(losses, level_shape(q), axis, axis_name)
    shapes = _state_shapes(q, layout.outputs)
    if not isinstance(state, dict) or shapes != {
        name: jnp.shape(value) for name, value in state.items()
    }:
        raise ValueError(
            f"state must come from init_state({q}) with the same axis, "
            f"which has the shapes {shapes}"
        )
    max_weight = scalar(max_weight, "max_weight")
    Interval("max_weight", max_weight, 1).check("unbiased_risk")
    batch = batch_of(losses, layout, None, where)

    def estimate(q: Quadrangle, state: State, batch: Batch) -> Array:
        return _estimate(q, state, batch, max_weight)

    return reduced(map_outputs(estimate, q, len(layout.kept), state, batch), axis)


def _state_shapes(q: Levels, outputs: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    first, *others = map(_single_state_shapes, representatives(q))
    if any(other != first for other in others):
        raise ValueError(f"{q} need states of different shapes; give each its own call")
    return {name: outputs + shape for name, shape in first.items()}


def _single_state_shapes(q: Quadrangle) -> dict[str, tuple[int, ...]]:
    structure = with_arrays(q)._structure()
    if isinstance(structure, Perspective):
        if structure.temperature is None:
            return {"threshold": (1,), "log_temperature": ()}
        return {"threshold": (1,)}
    if structure is not None and all(map(_is_expectation, structure.terms)):
        return {"threshold": (len(structure.terms),)}
    raise ValueError(
        f"{q} has no unbiased minibatch loss, because its regret is not known to be an "
        "expectation; use training.risk with large batches"
    )


def _is_expectation(term: Pinball) -> bool:
    """An infinite slope stands for a maximum, and a pin for a mean inside a mean."""
    slopes = [slope for slope in (term.up, term.down) if not is_traced(slope)]
    return term.pin is None and not any(map(math.isinf, slopes))


@programs.jit
def _estimate(q: Quadrangle, state: State, batch: Batch, cap: Parameter) -> Array:
    x, p = batch.values, normalised(batch.weights)
    q, state, cap = cast((q, state, cap), x.dtype)
    # Padding sits at a threshold, where no loss overflows.
    x = jnp.where(p > 0, x, lax.stop_gradient(state["threshold"][0]))
    structure = q._structure()
    if isinstance(structure, Perspective):
        errors = _perspective_errors(structure, state, x, cap)
    else:
        assert structure is not None
        errors = _pinball_errors(structure, state, x)
    value = mean(x + errors, p)
    return value * jnp.where(in_range(q) & jnp.isfinite(value), 1, jnp.nan)


def _pinball_errors(structure: PiecewiseLinear, state: State, x: Array) -> Array:
    errors = jnp.zeros_like(x)
    for term, knot in zip(structure.terms, state["threshold"], strict=True):
        errors += jnp.where(x > knot, term.up, -term.down) * (x - knot)
    return errors


def _perspective_errors(
    structure: Perspective, state: State, x: Array, cap: Parameter
) -> Array:
    z = structure.sign * (x - state["threshold"][0])
    if structure.temperature is None:
        log_t, limit = state["log_temperature"], _LOG_TEMPERATURE_LIMIT
        log_t = with_value(jnp.clip(log_t, -limit, limit), log_t)
        t, inverse = jnp.exp(log_t), jnp.exp(-log_t)
    else:
        t = jnp.asarray(structure.temperature, x.dtype)
        inverse = 1 / t

    # The tangent of slope s is s v - conjugate(s), and touches at v = conjugate'(s).
    slopes = jnp.array([-cap, cap], x.dtype)
    heights, contacts = jax.jvp(
        lambda s: structure.conjugate(s), (slopes,), (jnp.ones_like(slopes),)
    )
    capped = jnp.isfinite(heights)
    if structure.temperature is not None:
        # With a fixed t, slopes that are unbounded both ways carry the unit of x.
        capped &= ~jnp.all(capped)

    v = lax.stop_gradient(z * inverse)

    def by_side(pair: Array) -> Array:
        return jnp.where(v > 0, pair[1], pair[0])

    # Near a pole, rounding can put the point of contact beyond it.
    far = (jnp.abs(v) > jnp.abs(by_side(contacts))) | jnp.isinf(structure.loss(v))
    steep = by_side(capped) & far
    tangent = by_side(slopes) * z - t * by_side(jnp.where(capped, heights, 0))
    curve = t * structure.loss(jnp.where(steep, 0, z) * inverse)
    return structure.factor * (t * structure.budget + jnp.where(steep, tangent, curve))


@programs.jit
def _fitted_state(q: Quadrangle, batch: Batch) -> State:
    x, weights = lax.stop_gradient(batch.or_zeros())
    q, p = cast(q, x.dtype), normalised(weights)
    x = on_support(x, p)
    structure = q._structure()
    if isinstance(structure, PiecewiseLinear):
        tails = jnp.array([t.down / (t.up + t.down) for t in structure.terms], x.dtype)
        return {"threshold": jax.vmap(lower_quantile, (None, None, 0))(x, p, tails)}
    assert structure is not None
    state = {"threshold": q.statistic(x, p)[None]}
    if structure.temperature is not None:
        return state

    def objective(log_t: Array) -> Array:
        trial = {**state, "log_temperature": log_t}
        return mean(_perspective_errors(structure, trial, x, len(x) + 1e4), p)

    start = jnp.log(spread(x - centre(x, p), p))
    limits = start + math.log(_LEAST_START), jnp.inf
    _, log_t = bracket(jax.grad(objective), start, 1.0, limits=limits)
    return {**state, "log_temperature": log_t}
