"""Losses that depend on the batch alone."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._execute import programs
from jaxquad._quadrangles.base import Quadrangle, normalised
from jaxquad.training._batch import (
    Axis,
    AxisName,
    Batch,
    Plain,
    as_array,
    as_floats,
    batch_of,
    laid_out,
    layout_of,
    reduced,
    without_removed,
)
from jaxquad.training._levels import Levels, level_shape, map_outputs

_MOST_GROUPS = 10**8


def risk(
    q: Levels,
    losses: Plain,
    *,
    axis: Axis = None,
    weights: Plain | None = None,
    where: Plain | None = None,
    axis_name: AxisName = None,
) -> Array:
    """The risk of a batch of losses: a replacement for their mean.

    A batch of one or a constant batch gives its value, with the gradient of the mean.
    A fully masked batch gives zero, with gradient zero. On average the risk of a small
    batch is below that of the data: see `unbiased_risk`.

    Args:
        q: a quadrangle, or several levels: a list of quadrangles, or a stack such as
            `jax.vmap(jq.Quantile)(alphas)`.
        losses: of any shape. With several levels, the last axis has a column for each,
            or one column for all.
        axis: the axis or axes of the examples. The others are kept, so that each output
            and level gets its own risk. By default the result is one number: all
            entries are pooled, and the levels' risks are averaged.
        weights: non-negative, of any sum, shaped like `losses` or its leading axes.
        where: false for padding, whose losses may be NaN. Shaped like `weights`.
        axis_name: the axis of `shard_map`, `pmap` or `vmap` that splits the batch.
            Every device gets the risk of the whole, as it would the mean from `pmean`.

    Example:
        >>> from jaxquad import training
        >>> losses = jnp.array([5, 2, 2, 2, jnp.nan], jnp.bfloat16)
        >>> training.risk(jq.Quantile(0.5), losses, where=jnp.arange(5) < 4)
        Array(3.5, dtype=float32)
        >>> levels = jax.vmap(jq.Quantile)(jnp.array([0.5, 0.75]))
        >>> print(training.risk(levels, losses[:4, None], axis=0))
        [3.5 5. ]
    """
    losses, layout = laid_out(losses, level_shape(q), axis, axis_name)
    batch = batch_of(losses, layout, weights, where)
    return reduced(map_outputs(_risk, q, len(layout.kept), batch), axis)


def _risk(q: Quadrangle, batch: Batch) -> Array:
    return q.risk(*batch.or_zeros())


def example_weights(
    q: Levels,
    losses: Plain,
    *,
    axis: Axis = None,
    weights: Plain | None = None,
    where: Plain | None = None,
    axis_name: AxisName = None,
) -> Array:
    """Each example's share of the gradient of `risk`, which has the same arguments.

    The shares have the shape of `losses`, with a column for each of several levels.
    For each output and level they sum to 1 over the whole batch, unless it is fully
    masked. Tied examples share alike, and padding gets zero.

    Example:
        >>> from jaxquad import training
        >>> print(training.example_weights(jq.Quantile(0.5), jnp.array([5, 1, 2, 2])))
        [0.5  0.   0.25 0.25]
    """
    losses, layout = laid_out(losses, level_shape(q), axis, axis_name)
    batch = batch_of(losses, layout, weights, where)
    return layout.own_part(map_outputs(_shares, q, len(layout.kept), batch))


def _shares(q: Quadrangle, batch: Batch) -> Array:
    return q.identifier(*batch.or_zeros()) * normalised(batch.weights)


def group_risk(
    q: Levels,
    losses: Plain,
    groups: Plain,
    num_groups: int,
    *,
    axis: Axis = None,
    group_weights: Plain | None = None,
    weights: Plain | None = None,
    where: Plain | None = None,
    axis_name: AxisName = None,
) -> Array:
    """The risk of the groups' mean losses. Groups absent from the batch are skipped.

    Args:
        q: as in `risk`, as are `losses`, `axis`, `where` and `axis_name`.
        groups: integers from 0 to `num_groups` - 1, shaped like `losses` or its leading
            axes. Any other value gives NaN, unless it is masked.
        num_groups: a Python integer.
        group_weights: one for each group. By default groups count equally, whatever
            their sizes.
        weights: weigh the examples within their groups.

    Example:
        >>> from jaxquad import training
        >>> losses, groups = jnp.array([1.0, 1, 1, 1, 3]), jnp.array([0, 0, 0, 0, 1])
        >>> print(training.group_risk(jq.Quantile(0.5), losses, groups, 3))
        3.0
    """
    losses, layout = laid_out(losses, level_shape(q), axis, axis_name)
    groups = as_array(groups, "groups")
    if not jnp.issubdtype(groups.dtype, jnp.integer):
        raise ValueError(f"groups must be integers, not {groups.dtype}")
    if isinstance(num_groups, jax.core.Tracer) or not 0 < num_groups <= _MOST_GROUPS:
        raise ValueError(
            f"num_groups must be static, and from 1 to the limit of {_MOST_GROUPS:,}, "
            f"not {num_groups}"
        )
    if group_weights is None:
        group_weights = jnp.ones(num_groups)
    group_weights = as_array(group_weights, "group_weights").astype(losses.dtype)
    if group_weights.shape != (num_groups,):
        raise ValueError(
            f"group_weights has shape {group_weights.shape}, "
            f"but there are {num_groups} groups"
        )
    batch = batch_of(losses, layout, weights, where)
    groups = layout.per_example(groups.astype(int), "groups")

    def risk_of(q: Quadrangle, batch: Batch, groups: Array) -> Array:
        return _risk(q, _group_means(batch, groups, group_weights))

    return reduced(map_outputs(risk_of, q, len(layout.kept), batch, groups), axis)


@programs.jit
def _group_means(batch: Batch, groups: Array, group_weights: Array) -> Batch:
    (x, weights), count = batch, len(group_weights)
    known = (groups >= 0) & (groups < count)
    valid = jnp.all((weights == 0) | (known & (weights > 0) & jnp.isfinite(weights)))
    p = normalised(weights)
    mass = jax.ops.segment_sum(p, groups, count)
    present = mass > 0

    def means_of(values: Array) -> Array:
        totals = jax.ops.segment_sum(p * jnp.where(p > 0, values, 0), groups, count)
        return totals / jnp.where(present, mass, 1)

    # A second pass removes the rounding of the first, so that tied groups stay tied.
    rough = lax.stop_gradient(means_of(x))
    means = rough + means_of(x - rough[groups])
    group_weights = jnp.where(present, group_weights, 0)
    return without_removed(means, jnp.where(valid, group_weights, jnp.nan))


def error(
    q: Levels,
    predictions: Plain,
    targets: Plain,
    *,
    axis: Axis = None,
    weights: Plain | None = None,
    where: Plain | None = None,
    axis_name: AxisName = None,
) -> Array:
    """The error of `targets - predictions`, as a regression loss.

    A flexible model learns the conditional statistic if the error is an expectation or
    a root of one: `Quantile`, `Median`, `Expectile`, `Huber`, `LogExp`, `Mean`, and
    `AsymmetricLp` with a finite p. Others, such as `EVaR` and `Superquantile`, only
    make the statistic of the pooled residuals zero. A fully masked batch gives zero.

    Args:
        q: as in `risk`, as are `weights`, `where` and `axis_name`.
        predictions: shaped like `targets`. With several levels, with one more axis at
            the end that holds a prediction for each.
        targets: of any shape.
        axis: the axis or axes of `predictions` that hold the examples, as in `risk`.

    Example:
        >>> from jaxquad import training
        >>> levels = [jq.Quantile(0.5), jq.Quantile(0.75)]
        >>> print(training.error(levels, jnp.zeros((2, 2)), jnp.array([-1.0, 1.0])))
        1.5
        >>> head = jax.vmap(jq.Quantile)(jnp.array([0.5, 0.75]))
        >>> print(training.error(head, jnp.zeros((2, 2)), jnp.array([-1, 1]), axis=0))
        [1. 2.]
    """
    predictions = as_floats(predictions, "predictions")
    targets = as_floats(targets, "targets")
    levels = level_shape(q)
    if predictions.shape != targets.shape + levels:
        raise ValueError(
            f"predictions has shape {predictions.shape}, but needs "
            f"{targets.shape + levels} for targets of shape {targets.shape}"
            + (f" and {levels[0]} quadrangles" if levels else "")
        )
    layout = layout_of(predictions.shape, levels, axis, axis_name)
    residuals = (targets[..., None] if levels else targets) - predictions
    batch = batch_of(residuals, layout, weights, where)
    return reduced(map_outputs(_error, q, len(layout.kept), batch), axis)


def _error(q: Quadrangle, batch: Batch) -> Array:
    return q.error(*batch.or_zeros())
