"""Models on disk: a zip of one JSON file and NumPy arrays. See docs/saving.md."""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from jaxquad import __version__
from jaxquad._core.atomic import replacing
from jaxquad._core.constraints import Linear
from jaxquad._core.layout import Layout
from jaxquad._core.rows import Unmatched
from jaxquad._factor.model import FactorModel
from jaxquad._factor.rolling import RollingFactorModel
from jaxquad._io.source import MAX_EXPANSION
from jaxquad._io.stored_labels import (
    index_from_json,
    index_to_json,
    value_from_json,
    value_to_json,
)
from jaxquad._optimize.first_order import FirstOrder
from jaxquad._optimize.region import Region
from jaxquad._quadrangles import recipes
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.levels import level_ranks
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Options
from jaxquad._regression.result import DIAGNOSTICS, Fit

# Raise it for any change that an older release would misread, and keep reading the old.
# A model is written in the oldest format that can hold it: 2 only with constraints.
VERSION = 2

Model = Fit | FactorModel | RollingFactorModel

_FORMAT, _HEADER = "jaxquad model", "model.json"
_KINDS: dict[str, type] = {
    kind.__name__: kind for kind in (Fit, FactorModel, RollingFactorModel)
}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class _Refusal(ValueError):
    """A sound file that is not for this release to read."""


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model, with the data that it was fitted to, for `load_model`.

    `model` is the result of `fit_factor_model`, `fit_rolling` or `regress`. The file
    holds no pickle and no code, so a quadrangle made from your own function is refused.
    An existing file is replaced whole or not at all.

    Example:
        >>> model = jq.fit_factor_model(jq.Quantile(0.95), *jq.load_example())
        >>> jq.save_model(model, "model.npz")
        >>> jq.load_model("model.npz").loadings.equals(model.loadings)
        True
    """
    if not isinstance(model, Model):
        raise ValueError(
            "model must be the result of fit_factor_model, fit_rolling or regress, "
            f"not {type(model).__name__}"
        )
    if hasattr(model, "_spec"):
        raise ValueError(
            "a formula is code, and a saved model holds none; pickle the fit instead"
        )
    data, options = model._fitted_to()
    header = json.dumps(_header(model, data, options), allow_nan=False)
    arrays = _arrays(model, data) | _region_arrays(options.region)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load_model(path: str | os.PathLike[str]) -> Model:
    """The model that `save_model` wrote, in this release or any earlier one.

    A file that is damaged, foreign or of a newer format raises `ValueError`. A model
    that was fitted to JAX arrays comes back with NumPy arrays.

    Example:
        >>> fit = jq.regress(jq.Median(), [[1], [2], [3], [4], [5]], [1, 2, 3, 4, 50])
        >>> jq.save_model(fit, "fit.npz")
        >>> jq.load_model("fit.npz").predict([[10]]).round(9)
        array([10.])
    """
    with Path(path).expanduser().open("rb") as stream:
        try:
            return _model(*_read(stream))
        except _Refusal as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is damaged: {cause}") from error


def _header(model: Model, data: Data, options: Options) -> dict[str, object]:
    layout, region = model._layout, options.region
    header: dict[str, object] = {
        "format": _FORMAT,
        "version": 1 if options.region is None else 2,
        "written_by": __version__,
        "kind": next(name for name, kind in _KINDS.items() if isinstance(model, kind)),
        "options": {
            "quadrangle": _argument_to_json(options.q),
            "intercept": options.intercept,
            "first_order": options.solver and options.solver.formulation,
            "tol": _argument_to_json(options.tol),
            "max_steps": _argument_to_json(options.max_steps),
            "l1": _argument_to_json(options.l1),
            "l2": _argument_to_json(options.l2),
            "identifier": bool(options.identifier),
            "dtype": None if options.dtype is None else np.dtype(options.dtype).name,
            "two_sided": bool(options.two_sided),
        },
        "data": {
            "is_single": data.is_single,
            "rows": index_to_json(data.rows),
            "factors": index_to_json(data.factors),
            "responses": index_to_json(data.responses),
            "unmatched": data.unmatched._asdict(),
        },
        "results": {
            "is_labelled": layout.is_labelled,
            "path": index_to_json(layout.path),
            "responses": index_to_json(layout.responses),
        },
    }
    if region is not None:
        header["constraints"] = [
            {"name": each.name, "rows": len(each.matrix)} for each in region.linear
        ]
    return header


def _region_arrays(region: Region | None) -> dict[str, np.ndarray]:
    if region is None:
        return {}
    matrix, *limits = (1.0 * region.joined(a) for a in ("matrix", "lower", "upper"))
    bounds = np.stack([region.lower, region.upper])
    return {"bounds": bounds, "constraints": matrix, "limits": np.stack(limits)}


def _arrays(model: Model, data: Data) -> dict[str, np.ndarray]:
    layout, coefficients = model._layout, np.asarray(model._coefficients())
    arrays = {"x": data.x, "y": data.y, "weights": data.weights}
    arrays["coefficients"] = coefficients
    for name in DIAGNOSTICS:
        arrays[name] = np.asarray(layout.restore(getattr(model, name)))
    if model._method is not None:
        arrays["solver"] = np.asarray(model._method)
    if isinstance(model, RollingFactorModel):
        arrays["ends"] = model._ends
        if model._next is not None:
            arrays |= {"lag": np.array(model.lag), "next": model._next}
    elif model.identifier is not None:
        density = np.asarray(model.identifier)
        if density.ndim > 1 and (layout.is_labelled or not layout.is_single):
            density = density.swapaxes(-1, -2)
        arrays["identifier"] = density.reshape(*coefficients.shape[:2], -1)
    return arrays


def _argument_to_json(value: Any) -> object:
    if isinstance(value, Quadrangle):
        recipe = recipes.recipe(value)
        if recipe is None or not recipes.is_built_in(value):
            raise ValueError(
                f"cannot save {value}: it holds your own code, and a saved model holds "
                "none; keep the model's tables instead, or fit it again when needed"
            )
        arguments = {k: _argument_to_json(v) for k, v in recipe.arguments.items()}
        return {"name": recipe.make.__name__, "arguments": arguments}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_argument_to_json(part) for part in value]
    return None if value is None else value_to_json(np.asarray(value).item())


def _argument_from_json(stored: Any) -> Any:
    match stored:
        case list():
            return [_argument_from_json(part) for part in stored]
        case {"name": name, "arguments": arguments}:
            if (make := recipes.constructors().get(name)) is None:
                raise _Refusal(
                    f"uses the quadrangle {name!r}, which jaxquad "
                    f"{__version__} does not have; a newer release may"
                )
            return make(**{k: _argument_from_json(v) for k, v in arguments.items()})
    return value_from_json(stored)


def _read(stream: BinaryIO) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = _Refusal("is not a model written by jaxquad.save_model")
    # A file that was cut short has no directory, but still starts with this name.
    is_ours = _HEADER.encode() in stream.read(64)
    if not is_ours and not zipfile.is_zipfile(stream):
        raise foreign
    with zipfile.ZipFile(stream) as archive:
        if not is_ours and _HEADER not in archive.namelist():
            raise foreign
        size = sum(member.file_size for member in archive.infolist())
        if size > max(MAX_EXPANSION * os.fstat(stream.fileno()).st_size, 10**8):
            raise ValueError(
                f"it unpacks to over the limit of {MAX_EXPANSION} times its size"
            )
        header = json.loads(archive.read(_HEADER))
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise foreign
        if header["version"] > VERSION:
            raise _Refusal(
                f"has format {header['version']}, from a newer release; this one "
                f"reads formats up to {VERSION}, so upgrade jaxquad"
            )
        if name := archive.testzip():
            raise ValueError(f"{name} fails its checksum")
        arrays = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    _require_whole(member, archive.getinfo(name))
                    array = np.lib.format.read_array(member, allow_pickle=False)
                arrays[name.removesuffix(".npy")] = array
    return header, arrays


def _require_whole(member: IO[bytes], about: zipfile.ZipInfo) -> None:
    """NumPy reserves the memory that an array's header claims, before it reads the array."""
    read = np.lib.format
    is_short = read.read_magic(member) == (1, 0)
    shape, _, dtype = (
        read.read_array_header_1_0 if is_short else read.read_array_header_2_0
    )(member)
    if math.prod(shape) * dtype.itemsize > about.file_size:
        raise ValueError(
            f"{about.filename} claims the shape {shape}, beyond the limit of its "
            f"{about.file_size:,} bytes"
        )
    member.seek(0)


def _model(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    kind, results = _KINDS[header["kind"]], header["results"]
    is_rolling = kind is RollingFactorModel
    options = _options(header["options"])
    data = _data(header["data"], arrays)
    if kind is not Fit:
        data = dataclasses.replace(data, sign=-1, names=("factors", "returns"))
    if header["version"] > 1:
        options = _within(options, header["constraints"], arrays, data)
    layout = Layout(
        options.is_path or is_rolling,
        data.is_single,
        None if is_rolling else level_ranks(options.q),
        results["is_labelled"],
        index_from_json(results["path"]),
        index_from_json(results["responses"]),
        data.factors,
    )
    windows = len(arrays["ends"]) if is_rolling else 1
    _check_shapes(arrays, data, options, len(options.entries()) * windows)

    coefficients = arrays["coefficients"]
    fields = {name: layout.numbers(arrays[name]) for name in DIAGNOSTICS}
    if is_rolling:
        fields["_ends"] = arrays["ends"]
        fields |= {"lag": int(arrays.get("lag", 0)), "_next": arrays.get("next")}
    elif options.identifier:
        rows = data.rows if layout.is_labelled else None
        fields["identifier"] = layout.by_row(arrays["identifier"], rows)
    return kind(
        layout.vectors(coefficients[..., 1:], layout.factors),
        layout.numbers(coefficients[..., 0]),
        **fields,
        _layout=layout,
        _source=(data, options),
        _method=arrays.get("solver"),
    )


def _options(stored: dict[str, Any]) -> Options:
    formulation = stored["first_order"]
    return Options(
        q=_argument_from_json(stored["quadrangle"]),
        solver=formulation and FirstOrder(formulation=formulation),
        **{k: _argument_from_json(stored[k]) for k in ("tol", "max_steps", "l1", "l2")},
        **{k: stored[k] for k in ("intercept", "identifier", "dtype", "two_sided")},
    )


def _within(
    options: Options, stored: list[Any], arrays: dict[str, np.ndarray], data: Data
) -> Options:
    """With the stored bounds and constraints, which are checked again."""
    ends, size = np.cumsum([0, *(each["rows"] for each in stored)]), data.x.shape[1]
    rows = int(ends[-1])
    shapes = {"bounds": (2, size), "constraints": (rows, size), "limits": (2, rows)}
    _require_shapes(arrays, shapes)
    matrix, limits = arrays["constraints"], arrays["limits"]
    constraints = [
        Linear(matrix[first:last], *limits[:, first:last], name=each["name"])
        for each, first, last in zip(stored, ends, ends[1:], strict=False)
    ]
    return options.within(tuple(arrays["bounds"]), constraints, data)


def _data(stored: dict[str, Any], arrays: dict[str, np.ndarray]) -> Data:
    rows, factors, responses = (
        index_from_json(stored[k]) for k in ("rows", "factors", "responses")
    )
    x, y, weights = arrays["x"], arrays["y"], arrays["weights"]
    # The first release did not count these.
    unmatched = Unmatched(**{k: int(v) for k, v in stored.get("unmatched", {}).items()})
    labels = rows, factors, responses
    return Data(x, y, weights, stored["is_single"], *labels, unmatched=unmatched)


def _check_shapes(
    arrays: dict[str, np.ndarray], data: Data, options: Options, entries: int
) -> None:
    rows = len(data.y if data.rows is None else data.rows)
    count, size = len(data.response_names()), len(data.factor_names())
    shapes = {
        "x": (rows, size),
        "y": (rows, count),
        "weights": (rows, count)[: max(1, data.weights.ndim)],
        "coefficients": (entries, count, 1 + size),
        **dict.fromkeys(DIAGNOSTICS, (entries, count)),
    }
    if "solver" in arrays:
        shapes["solver"] = entries, count
    if options.identifier:
        shapes["identifier"] = entries, count, rows
    _require_shapes(arrays, shapes)


def _require_shapes(arrays: dict[str, np.ndarray], shapes: dict[str, Any]) -> None:
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
