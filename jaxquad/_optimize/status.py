"""How a fit ended, and by which method."""

import enum

from jaxquad._core.messages import option


class Status(enum.IntEnum):
    """The values of a fit's `status`.

    - `CONVERGED`: the gap is within the tolerance.
    - `MAX_STEPS`: the steps ran out first. The coefficients and the gap stand.
    - `STALLED`: the gap stopped shrinking above the tolerance. They stand too.
    - `NO_CERTIFICATE`: the objective was compared with its own tangent planes and is
      not convex, or it is not finite. The best coefficients met are kept; `gap` is NaN.
    - `TOO_FEW_ROWS`: there are fewer rows than coefficients. Everything is NaN.
    - `BAD_INPUT`: JAX input held an infinity, a negative weight or a parameter out of
      range. Everything is NaN.
    - `INFEASIBLE`: no point meets all the constraints. Everything is NaN.
    - `UNBOUNDED`: the objective improves without limit. Everything is NaN.

    Example:
        >>> fit = jq.regress(jq.Median(), [[1], [2], [3]], [1, 2, 4])
        >>> jq.Status(fit.status).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NO_CERTIFICATE = 3
    TOO_FEW_ROWS = 4
    BAD_INPUT = 5
    INFEASIBLE = 6
    UNBOUNDED = 7


class Infeasible(ValueError):
    """No point meets all the constraints. The message names those in conflict.

    Example:
        >>> try:
        ...     jq.portfolio.min_risk(jq.Median(), np.eye(3) / 100, bounds=(0, 0.3))
        ... except jq.Infeasible as error:
        ...     print("budget" in str(error))
        True
    """


class Unbounded(ValueError):
    """The objective improves without limit, so there is no best point.

    Example:
        >>> try:
        ...     jq.portfolio.max_return([[0.01, 0.02]], bounds=(None, None))
        ... except jq.Unbounded as error:
        ...     print("bounds" in str(error))
        True
    """


UNPROVEN = Status.MAX_STEPS, Status.STALLED, Status.NO_CERTIFICATE
# A later solver may still prove a fit whose status is negative. In the second case its
# optimum without the constraints has broken one, so the fast paths cannot help.
PENDING, BINDING = -1, -2


class Method(enum.IntEnum):
    """What gave an answer. Saved models hold these numbers."""

    NONE = 0
    LEAST_SQUARES = 1
    SIMPLEX = 2
    INTERIOR_POINT = 3
    DINKELBACH = 4
    MINIMAX = 5
    NEWTON = 6
    CUTTING_PLANES = 7
    FIRST_ORDER = 8


EXPLANATIONS = {
    Status.MAX_STEPS: "ran out of steps (raise " + option("max_steps") + ")",
    Status.STALLED: "stalled above the tolerance (see gap; raise "
    + option("tol")
    + ", use float64, or "
    "drop nearly collinear columns)",
    Status.NO_CERTIFICATE: "no certificate, since the objective overflows or is not "
    "convex (try jaxquad.check)",
    Status.TOO_FEW_ROWS: "too few rows, so the result is NaN",
    Status.BAD_INPUT: "values or parameters out of range, so the result is NaN",
    Status.INFEASIBLE: "the constraints conflict, so the result is NaN",
    Status.UNBOUNDED: "the objective improves without limit, so the result is NaN",
}
