"""The summary of a regression, and the parts that a factor model's shares."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core.labels import listing
from jaxquad._core.layout import Layout, product
from jaxquad._core.summary import Summary
from jaxquad._inference.inference import Inference, infer, term_labels
from jaxquad._optimize.status import Status
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.combinators import symmetric_max
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Options
from jaxquad._regression.sample import losses as lost_dates
from jaxquad._report.constraints import in_words
from jaxquad._report.measures import desk_name, horizon_and_sign

if TYPE_CHECKING:
    import pandas as pd

    from jaxquad._regression.result import Result

FORMATS = {"explained": "{:.1%}", "gap": "{:.0e}", "z": "{:.3f}", "P>|z|": "{:.3f}"}
GAP_NOTE = "gap: a proven bound on how far the objective is from its least value."


def facts(
    options: Options, data: Data, converged: np.ndarray, lag: int = 0
) -> dict[str, str]:
    quadrangles = list(dict.fromkeys(map(repr, options.quadrangles())))
    statistics = dict.fromkeys(q._statistic_name() for q in options.quadrangles())
    meaning = {
        "statistic": f"the residual loss has its {listing(statistics)} at zero",
        "unbiased": "unbiased; the residual has mean zero",
        "risk_acceptable": "risk-acceptable; the residual loss has risk zero",
        None: "none",
    }[options.intercept]
    rows = data.rows
    span = ""
    if rows is not None and not (rows.inferred_type == "integer" and rows[0] == 0):
        from jaxquad._core.dates.periods import date_text

        span = f", {date_text(rows[0])} to {date_text(rows[-1])}"
    limits = {}
    if options.region is not None:
        noun, prefix = "slope" if data.sign > 0 else "loading", "factor "
        names = [f"{prefix * (data.factors is None)}{a}" for a in data.factor_names()]
        limits["Constraints"] = in_words(options.region, names, noun)
    return {
        "Quadrangle": listing(quadrangles)
        + (", two-sided" if options.two_sided else ""),
        "Intercept": meaning,
        **(_of_returns(options, data, lag) if data.sign < 0 else {}),
        **limits,
        "Rows": f"{len(data.y):,}{span}",
        **({"Left out": lost} if (lost := lost_dates(data)) else {}),
        "Certified": f"{converged.sum():,} of {converged.size:,} fits",
    }


def _of_returns(options: Options, data: Data, lag: int) -> dict[str, str]:
    about = {}
    for of in "statistic", "risk":
        names = dict.fromkeys(desk_name(q, of) for q in options.quadrangles())
        if all(names) and not options.two_sided:
            about[of.capitalize()] = listing(names)
    line = "a return"
    if options.intercept in ("statistic", "risk_acceptable") and not options.two_sided:
        line += f", minus the loss's {options.intercept.removesuffix('_acceptable')}"
    given = (
        f"forecast from the factors {lag} row{'s' * (lag > 1)} before"
        if lag
        else "conditional on the same date's factors"
    )
    return about | {"Horizon": horizon_and_sign(data.rows), "Line": f"{line}, {given}"}


def minimised(q: Quadrangle, options: Options) -> Quadrangle:
    return symmetric_max(q) if options.two_sided else q


def measured(
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray],
    losses: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """A quadrangle's `measure` of each row of `losses`; NaN if it has no weight."""
    empty = weights.sum(axis=1) == 0
    losses = np.where(weights > 0, losses, 0)
    return np.where(empty, np.nan, measure(losses.T, (weights + empty[:, None]).T))


def explained(model: "Result", data: Data, options: Options) -> np.ndarray:
    """One less the residual's deviation over the response's; errors if no intercept."""
    slopes = np.asarray(model._coefficients(), np.float64)[..., 1:]
    left = np.array(model._layout.restore(model.objective), np.float64)
    whole = np.empty_like(left)
    for level, (q, penalty) in enumerate(options.entries()):
        if penalty is not None:
            l1, l2, c = *map(float, penalty), slopes[level]
            left[level] -= np.sum(l1 * np.abs(c) + l2 * c**2 / 2, axis=-1)
        q = minimised(q, options)
        for block in data.blocks():
            used = data.used(block) & np.isfinite(left[level, block, None])
            whole[level, block] = measured(
                q.deviation if options.intercept else q.error,
                data.sign * data.y.T[block],
                np.where(used, data.weights_of(block), 0),
            )
    return 1 - left / np.where(whole > 0, whole, np.nan)


def explained_note(options: Options) -> str:
    measure = "deviation" if options.intercept else "error"
    note = f"explained: the share of the {measure} that the factors remove."
    return note + " Constraints can make it negative." * (options.region is not None)


def summary(model: "Result", data: Data, options: Options) -> Summary:
    """A row for each coefficient of one fit, or for each of many fits."""
    import pandas as pd

    layout, coefficients = model._layout, np.asarray(model._coefficients())
    if layout.is_single and not layout.is_path:
        return by_coefficient("Regression", model, data, options, None)
    table = pd.DataFrame(
        coefficients.reshape(-1, coefficients.shape[-1]),
        _fit_labels(layout, data, options, "response"),
        term_labels(data),
    )
    diagnostics = {
        "explained": explained(model, data, options).ravel(),
        **{name: _flat(model, name) for name in ("objective", "gap", "n_obs")},
        "status": status_words(_flat(model, "status")),
    }
    return Summary(
        "Regression",
        facts(options, data, _flat(model, "converged")),
        pd.concat([table, pd.DataFrame(diagnostics, table.index)], axis=1),
        {name: FORMATS[name] for name in ("explained", "gap")},
        (explained_note(options), GAP_NOTE),
    )


def by_coefficient(
    title: str,
    model: "Result",
    data: Data,
    options: Options,
    se: str | Inference | None,
) -> Summary:
    """A row for each coefficient, with the standard errors `se` if there are any."""
    import pandas as pd

    layout, coefficients = model._layout, np.asarray(model._coefficients(), np.float64)
    shares = explained(model, data, options).ravel()
    about = facts(options, data, _flat(model, "converged"))
    columns: dict[str, np.ndarray] = {"coef": coefficients.ravel()}
    notes = [explained_note(options)]
    if se is not None:
        result = _inference(se, layout, coefficients, data, options)
        columns |= _tests(result)
        about["Std. errors"] = result.method
        notes += [f"{note[0].upper()}{note[1:]}." for note in result.notes]

    index = term_labels(data)
    if len(shares) == 1:
        used = int(_flat(model, "n_obs")[0])
        about["Rows"] += "" if used == len(data.y) else f"; {used:,} used"
        about["Objective"] = "{:.6g}, within {:.0e} of its least value".format(
            *(_flat(model, name)[0] for name in ("objective", "gap"))
        )
        about["Explained"] = FORMATS["explained"].format(shares[0])
        if data.responses is not None:
            about = {"Response": str(data.responses[0])} | about
    else:
        columns["explained"] = np.repeat(shares, len(index))
        name = "response" if data.sign > 0 else "asset"
        index = product(_fit_labels(layout, data, options, name), index)
    table = pd.DataFrame(columns, index)
    if options.intercept is None:
        table = table[np.arange(len(table)) % coefficients.shape[-1] > 0]
    return Summary(title, about, table, FORMATS, tuple(notes))


def status_words(codes: Iterable[int]) -> list[str]:
    return [Status(code).name.lower() for code in codes]


def _flat(model: "Result", name: str) -> np.ndarray:
    return np.asarray(model._layout.restore(getattr(model, name))).ravel()


def _fit_labels(layout: Layout, data: Data, options: Options, name: str) -> "pd.Index":
    import pandas as pd

    responses = pd.Index(data.response_names()).to_flat_index().rename(name)
    if not layout.is_path:
        return responses
    path = options.path_labels()
    return path if layout.is_single else product(path, responses)


def _inference(
    se: str | Inference,
    layout: Layout,
    coefficients: np.ndarray,
    data: Data,
    options: Options,
) -> Inference:
    if not isinstance(se, Inference):
        return infer(layout, coefficients, data, options, se)
    given = np.asarray(se.params).ravel()
    if not np.array_equal(given, coefficients.ravel(), equal_nan=True):
        raise ValueError("se is the inference of another fit")
    return se


def _tests(result: Inference) -> dict[str, np.ndarray]:
    from scipy.special import stdtr  # type: ignore[import-untyped]

    params, bse, lower, upper = (
        np.asarray(values).ravel()
        for values in (result.params, result.bse, *result.conf_int())
    )
    z = params / np.where(bse > 0, bse, np.nan)
    p = 2 * stdtr(np.ravel(result.df), -np.abs(z))
    return {"std err": bse, "z": z, "P>|z|": p, "[0.025": lower, "0.975]": upper}
