"""Risks that are the worst mean over the distributions near the given one."""

import abc
import dataclasses
import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, level, parameter
from jaxquad._quadrangles.power_divergence import Ball
from jaxquad._quadrangles.structure import Perspective


class _Divergence(Quadrangle):
    @abc.abstractmethod
    def _ball(self) -> Ball: ...

    def _risk(self, x: Array, p: Array) -> Array:
        return self._ball().risk(x, p)

    def _regret(self, x: Array, p: Array) -> Array:
        return self._ball().regret(x, p)

    def _interval(self, x: Array, p: Array) -> tuple[Array, Array]:
        return self._ball().statistic(x, p)

    def _statistic(self, x: Array, p: Array) -> Array:
        return self._interval(x, p)[0]

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return self._interval(x, p)[1]

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return _Floored(self, epsilon)

    def _structure(self) -> Perspective | None:
        return self._ball().perspective()


class _Floored(_Divergence):
    """Each density is also charged epsilon times its divergence."""

    q: _Divergence
    epsilon: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def _ball(self) -> Ball:
        return dataclasses.replace(self.q._ball(), floor=self.epsilon)

    def _structure(self) -> None:
        return None


class EVaR(_Divergence):
    """The entropic value at risk at the level `alpha`, an upper bound on CVaR.

    Its statistic is no quantile, and can lie far below the mean.

    Example:
        >>> print(jq.EVaR(0.5).risk([0, 1, 2, 3, 10]).round(6))
        7.895764
    """

    alpha: Parameter

    def __init__(self, alpha: Parameter) -> None:
        self.alpha = parameter(alpha, "alpha")

    def _ranges(self) -> Iterator[Interval]:
        yield level(self.alpha)

    def _ball(self) -> Ball:
        rounding = np.finfo(self.alpha.dtype).eps / 2 * self.alpha / (1 - self.alpha)
        beta = -namespace(self.alpha).log1p(-self.alpha)
        return Ball(1, beta, tilt=1, slack=rounding)


class _WithBudget(_Divergence):
    beta: Parameter

    def __init__(self, beta: Parameter) -> None:
        self.beta = parameter(beta, "beta")

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("beta", self.beta)


class KL(_WithBudget):
    """The worst mean within a Kullback-Leibler divergence of `beta`.

    It has the risk of `EVaR(1 - exp(-beta))`, but another statistic and error.

    Example:
        >>> print(jq.KL(np.log(2)).statistic([0, 1, 2, 5]).round(6))
        3.227769
    """

    def _ball(self) -> Ball:
        return Ball(1, self.beta)


class ChiSquare(_WithBudget):
    """The worst mean within E[(Q - 1)^2] <= `beta`.

    For a small `beta` that is the mean plus sqrt(beta) standard deviations.

    Example:
        >>> print(jq.ChiSquare(0.25).risk([1, 3]).round(9))
        2.5
    """

    def _ball(self) -> Ball:
        return Ball(2, self.beta / 2)


class Hellinger(_WithBudget):
    """The worst mean within E[(sqrt(Q) - 1)^2] <= `beta`.

    Example:
        >>> print(jq.Hellinger(2).risk([0, 1, 2, 5]))
        5.0
    """

    def _ball(self) -> Ball:
        return Ball(0.5, 2 * self.beta)


class Burg(_WithBudget):
    """The worst mean within E[-ln Q] <= `beta`, which leaves no outcome impossible.

    Example:
        >>> print(jq.Burg(np.log(1.25)).risk([0, 1]).round(9))
        0.8
    """

    def _ball(self) -> Ball:
        return Ball(0, self.beta)


class CressieRead(_Divergence):
    """The worst mean within E[Q^k - 1] / (k (k - 1)) <= `beta`.

    `k` = 1 is `KL`, and `k` = 0 is `Burg`.

    Example:
        >>> print(jq.CressieRead(2, 0.125).risk([1, 3]).round(9))
        2.5
    """

    k: Parameter
    beta: Parameter

    def __init__(self, k: Parameter, beta: Parameter) -> None:
        self.k, self.beta = parameter(k, "k"), parameter(beta, "beta")

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("k", self.k, -math.inf)
        yield Interval("beta", self.beta)

    def _ball(self) -> Ball:
        return Ball(self.k, self.beta)
