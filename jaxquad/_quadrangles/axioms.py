"""A search for counter-examples to what a quadrangle promises."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._core import arrays
from jaxquad._core.types import Samples, Scalars
from jaxquad._execute import programs
from jaxquad._quadrangles.base import Quadrangle, with_arrays
from jaxquad._quadrangles.biased_mean import BiasedMean
from jaxquad._quadrangles.phi_divergence import PhiDivergence
from jaxquad._quadrangles.user_defined import AboutTheMean

_TRIALS, _OUTCOMES, _TOLERANCE = 96, 6, 1e-8


class _Members(NamedTuple):
    error: Scalars
    deviation: Scalars
    risk: Scalars
    identifier: Samples


class _Law(NamedTuple):
    """Where a law is broken, and the arrays that show it: a row for each trial."""

    statement: str
    broken: np.ndarray
    evidence: dict[str, np.ndarray]


def check(q: Quadrangle, *, seed: int = 0) -> None:
    """Try the axioms on random samples; raise a ValueError with a counter-example.

    It tries that the error and the deviation are convex, zero where they should be,
    positive elsewhere and decided by the distribution alone; that the identifier is a
    subgradient; and whichever of `homogeneous` and `monotone` the quadrangle claims.
    Passing is evidence, not proof. A `BiasedMean` with a bias is zero on some
    other samples too, so anything that contains one need only be non-negative.

    Example:
        >>> jq.check(jq.Mean())
        >>> jq.check(jq.from_deviation(lambda x, p: x.std()))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: ... must depend only on the distribution: weigh each outcome by p...
    """
    q = with_arrays(q)
    if arrays.is_traced(q):
        raise ValueError(
            "check needs concrete parameters: call it outside jit and grad"
        )
    with arrays.on_host(), np.errstate(invalid="ignore", over="ignore"):
        for law in _laws(q, np.random.default_rng(seed)):
            if law.broken.any():
                trial = np.argmax(law.broken)
                lines = [
                    f"\n  {name} = {_digits(values[trial])}"
                    for name, values in law.evidence.items()
                ]
                raise ValueError(
                    f"{q} fails the check: {law.statement}{''.join(lines)}"
                )


def _digits(value: np.ndarray) -> str:
    return f"[{', '.join(map(_digits, value))}]" if value.ndim else f"{value:.12g}"


def _parts(tree: Quadrangle) -> Iterator[Quadrangle]:
    """Every quadrangle nested in `tree`."""
    for child in eqx.tree_flatten_one_level(tree)[0]:
        for node in jax.tree.leaves(child, lambda node: isinstance(node, Quadrangle)):
            if isinstance(node, Quadrangle):
                yield from _parts(node)
    yield tree


def _laws(q: Quadrangle, random: np.random.Generator) -> Iterator[_Law]:
    """Causes before their consequences, since only the first failure is reported."""
    parts = list(_parts(q))
    for part in parts:
        if isinstance(part, PhiDivergence):
            part._check_conjugate()
    regular = not any(isinstance(part, BiasedMean) and part.bias for part in parts)
    trials = _Trials(q, random)
    members = ["error", "deviation"]
    for member in reversed(members) if isinstance(q, AboutTheMean) else members:
        yield from trials.axioms(member, regular)
    yield from trials.claims()


def _exceeds(
    value: np.ndarray, bound: np.ndarray, size: float | np.ndarray
) -> np.ndarray:
    """True for NaN too."""
    return ~(value <= bound + _TOLERANCE * (size + np.abs(bound)))


@programs.jit
def _members(q: Quadrangle, x: Array, p: Array) -> _Members:
    def of_sample(x: Array, p: Array) -> _Members:
        deviation, gradient = jax.value_and_grad(q.deviation)(x, p)
        return _Members(q.error(x, p), deviation, deviation + p @ x, 1 + gradient / p)

    return jax.vmap(of_sample)(x, p)


class _Trials:
    """Pairs of short samples of many sizes, in few enough digits to retype."""

    def __init__(self, q: Quadrangle, random: np.random.Generator) -> None:
        shape = _TRIALS, _OUTCOMES
        self.q = q
        self.size = np.resize([1, 0.1, 10, 0.01], _TRIALS)
        unit = self.size[:, None]
        offset = random.choice([0, 0, -3, 3], (_TRIALS, 1))
        self.x = unit * (offset + random.normal(0, 1.5, shape).round(2))
        self.x[:, -1] = self.x[:, 0]
        # Near and far, across the sample and along it: convexity fails in many ways.
        across = random.normal(0, 1.5, shape) * random.choice([0, 0.1, 1], (_TRIALS, 1))
        self.y = self.x * random.choice([1, 1, 0.5, 2], (_TRIALS, 1))
        self.y += unit * across.round(2)
        counts = random.multinomial(88, random.dirichlet(np.ones(_OUTCOMES), _TRIALS))
        self.p = (2 + counts) / 100
        self.at_x, self.at_y = self.at(self.x), self.at(self.y)

    def at(self, x: np.ndarray, p: np.ndarray | None = None) -> _Members:
        p = self.p if p is None else p
        return jax.tree.map(np.array, _members(self.q, jnp.asarray(x), jnp.asarray(p)))

    def law(
        self, statement: str, broken: np.ndarray, evidence: dict[str, np.ndarray]
    ) -> _Law:
        return _Law(statement, broken, {"x": self.x, "p": self.p} | evidence)

    def differ(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _exceeds(a, b, self.size) | _exceeds(b, a, self.size)

    def axioms(self, member: str, regular: bool) -> Iterator[_Law]:
        x, y, p, size = self.x, self.y, self.p, self.size

        def f(x: np.ndarray, p: np.ndarray = p) -> np.ndarray:
            return getattr(self.at(x, p), member)

        def law(claim: str, broken: np.ndarray, **evidence: np.ndarray) -> _Law:
            shown = {
                key.replace("at_", f"{member} at "): v for key, v in evidence.items()
            }
            return self.law(f"the {member} must {claim}", broken, shown)

        at_x, at_y = getattr(self.at_x, member), getattr(self.at_y, member)
        yield law("be a number", np.isnan(at_x), at_x=at_x)
        constant = np.broadcast_to(x[:, :1], x.shape)
        is_error = member == "error"
        null, where = (0 * x, "at zero") if is_error else (constant, "on constants")
        value = f(null)
        yield law(f"be zero {where}", self.differ(value, 0 * size), x=null, at_x=value)
        for sample in (x, constant) if is_error else (x,):
            value = f(sample)
            broken = ~(value > 0) if regular else _exceeds(0 * size, value, size)
            broken &= np.any(sample != null, axis=1)
            yield law(f"be positive except {where}", broken, x=sample, at_x=value)

        # The first and last outcomes are tied, so the last can copy another instead.
        same, weights = x.copy(), p.copy()
        same[:, -1], weights[:, 0] = x[:, 1], p[:, 0] + p[:, -1]
        weights[:, 1] = weights[:, -1] = p[:, 1] / 2
        same, weights = same[:, ::-1], weights[:, ::-1]
        value = f(same, weights)
        claim = "depend only on the distribution: weigh each outcome by p, in any order"
        broken = self.differ(at_x, value)
        yield law(claim, broken, at_x=at_x, y=same, p_of_y=weights, at_y=value)

        value = f((x + y) / 2)
        broken = _exceeds(value, (at_x + at_y) / 2, size)
        yield law("be convex", broken, y=y, at_x=at_x, at_y=at_y, at_midpoint=value)
        if not is_error:
            value = f(x + size[:, None])
            broken = self.differ(at_x, value)
            shifted = x + size[:, None]
            yield law("ignore a shift", broken, y=shifted, at_x=at_x, at_y=value)
        if self.q.homogeneous:
            value = f(3 * x)
            broken = self.differ(3 * at_x, value)
            yield law("be homogeneous, as declared", broken, at_x=at_x, at_3x=value)

    def claims(self) -> Iterator[_Law]:
        risk, identifier = self.at_x.risk, self.at_x.identifier
        tangent = risk + np.sum(self.p * identifier * (self.y - self.x), axis=1)
        shown = {"identifier": identifier, "risk at x": risk}
        yield self.law(
            "the identifier must be a subgradient of the risk",
            _exceeds(tangent, self.at_y.risk, self.size),
            shown | {"y": self.y, "risk at y": self.at_y.risk},
        )
        if self.q.monotone:
            # If any rise lowers the risk, one of the outcomes of negative Q does.
            raised = self.x + 1e-3 * self.size[:, None] * (identifier < 0)
            value = self.at(raised).risk
            yield self.law(
                "the risk must be monotone, as declared",
                _exceeds(risk, value, self.size),
                {"y": raised, "risk at x": risk, "risk at y": value},
            )
