import dataclasses
import datetime
import io
import json
import os
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import jaxquad as jq
from jaxquad._io import models
from jaxquad._io.stored_labels import index_from_json, index_to_json
from jaxquad._quadrangles import recipes
from tests.families import COMBINATORS, FAMILIES, SMOOTHED, USER_DEFINED

DATA = Path(__file__).parents[1] / "data"
LEVELS = [jq.Quantile(0.9), jq.Quantile(0.6)]
ROWS = 40
pytestmark = pytest.mark.filterwarnings("ignore:.*not decimal returns")


def panel():
    random = np.random.default_rng(0)
    dates = pd.period_range("2001-01", periods=ROWS, freq="M", name="month")
    factors = pd.DataFrame(random.normal(size=(ROWS, 2)), dates, ["market", "size"])
    returns = factors.to_numpy() @ random.normal(size=(2, 3)) + random.normal(
        size=(ROWS, 3)
    )
    returns[:4, 2] = np.nan
    return pd.DataFrame(returns, dates, ["A", "B", "C"]), factors


RETURNS, FACTORS = panel()


@pytest.fixture
def reloaded(tmp_path):
    def reload(model):
        jq.save_model(model, tmp_path / "model")
        return jq.load_model(tmp_path / "model")

    return reload


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "model.npz"
    path.write_bytes((DATA / "model_format_1.npz").read_bytes())
    return path


def assert_same(a, b):
    if isinstance(b, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True)
    elif isinstance(b, pd.Series):
        pd.testing.assert_series_equal(a, b, check_exact=True)
    else:
        assert not isinstance(a, pd.Series | pd.DataFrame)
        np.testing.assert_array_equal(a, b, strict=True)


def assert_same_model(a, b):
    assert type(a) is type(b)
    for field in dataclasses.fields(b):
        if not field.name.startswith("_"):
            assert_same(getattr(a, field.name), getattr(b, field.name))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.linspace(0, 1, 3 * ROWS).reshape(ROWS, 3)},
        {"intercept": "risk_acceptable", "half_life": 12, "tol": 1e-6, "max_steps": 99},
        {"two_sided": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_loaded_model_does_all_that_the_model_did(reloaded, options):
    model = jq.fit_factor_model(LEVELS[0], RETURNS, FACTORS, **options)
    loaded = reloaded(model)
    assert_same_model(loaded, model)
    assert loaded._source[1] == model._source[1]
    assert str(loaded.summary()) == str(model.summary())
    assert_same(loaded.predict(FACTORS.iloc[:, ::-1]), model.predict(FACTORS))
    portfolio = {"A": -1 if "two_sided" in options else 1}
    assert_same(loaded.bounds(portfolio), model.bounds(portfolio))
    assert_same(loaded.contributions(portfolio), model.contributions(portfolio))


@pytest.mark.filterwarnings("ignore:.*intervals are wide")
def test_inference_and_warm_starts_after_loading(reloaded):
    model = jq.fit_factor_model(LEVELS, RETURNS, FACTORS)
    loaded = reloaded(model)
    assert_same(loaded.inference(draws=20).bse, model.inference(draws=20).bse)
    again = jq.fit_factor_model(LEVELS, RETURNS, FACTORS, warm_start=loaded)
    np.testing.assert_allclose(again.objective, model.objective)


@pytest.mark.parametrize("q", [LEVELS[0], LEVELS], ids=["level", "levels"])
@pytest.mark.parametrize("y", [RETURNS, RETURNS["A"]], ids=["many", "one"])
@pytest.mark.parametrize("labelled", ["both", "x", "y", "neither"])
@pytest.mark.parametrize("fit", [jq.regress, jq.fit_factor_model])
def test_every_layout(reloaded, fit, labelled, y, q):
    x = FACTORS if labelled in ("both", "x") else FACTORS.to_numpy()
    y = y if labelled in ("both", "y") else y.to_numpy()
    model = fit(q, *((x, y) if fit is jq.regress else (y, x)), identifier=True)
    loaded = reloaded(model)
    assert_same_model(loaded, model)
    rearrange = q is LEVELS
    assert_same(*(m.predict(10 * x, rearrange=rearrange) for m in (loaded, model)))


def test_a_path_of_penalties(reloaded):
    model = jq.fit_factor_model(
        LEVELS[0], RETURNS, FACTORS, l1=np.array([0.5, 0.1]), l2=0.2
    )
    loaded = reloaded(model)
    assert_same_model(loaded, model)
    assert loaded._source[1].entries() == model._source[1].entries()


def test_jax_arrays_come_back_as_numpy_but_not_from_a_tree_map(reloaded):
    fit = jq.regress(
        jq.Mean(), jnp.asarray(FACTORS.values), jnp.asarray(RETURNS.values)
    )
    assert_same_model(reloaded(fit), jax.device_get(fit))
    with pytest.raises(ValueError, match="needs the data of the fit"):
        reloaded(jax.tree.map(lambda leaf: leaf, fit))


@pytest.mark.parametrize("q", [LEVELS[0], LEVELS], ids=["level", "levels"])
@pytest.mark.parametrize("kind", [lambda frame: frame[::-1], np.asarray])
def test_rolling_models(reloaded, q, kind):
    model = jq.fit_rolling(q, kind(RETURNS), kind(FACTORS), window=24, step=6)
    loaded = reloaded(model)
    assert_same_model(loaded, model)
    assert_same(loaded.forecast(), model.forecast())
    assert_same(loaded.backtest(), model.backtest())


def test_labels_of_several_levels(reloaded):
    dates = pd.date_range("2020-03-01", periods=ROWS, tz="America/New_York")
    assets = pd.MultiIndex.from_tuples([("US", 1), ("US", 2), ("JP", 1)])
    returns = pd.DataFrame(RETURNS.to_numpy(), dates, assets)
    model = jq.fit_factor_model(
        LEVELS, returns, FACTORS.set_axis(dates), identifier=True
    )
    assert_same_model(reloaded(model), model)


DAYS = pd.date_range("2020-03-06", periods=4, freq="B")
INDEXES = [
    pd.RangeIndex(9, 0, -3, name=("a", 1)),
    pd.Index(["é", "$x$", "1", None], name="asset"),
    pd.Index(["a", None], dtype="string"),
    pd.Index([2**62 + 1, -1]),
    pd.Index([1, None], dtype="Int64"),
    pd.Index([0.1, np.nan, np.inf], dtype="float32"),
    pd.Index([True, False]),
    pd.Index([1, "1", 1.5, ("a", 2), DAYS[0], pd.Period("2020Q1")], dtype=object),
    pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
    pd.Index(DAYS.date),
    pd.CategoricalIndex(["b", None, "a"], ["c", "b", "a"], ordered=True),
    pd.PeriodIndex(["2020-01-03", None], freq="W-FRI"),
    pd.period_range("1949", periods=3, freq="Q-NOV"),
    DAYS,
    DAYS.as_unit("s").insert(1, pd.NaT),
    DAYS - DAYS[0],
    DAYS.tz_localize("UTC"),
    DAYS.tz_localize("+05:30"),
    DAYS.tz_localize("dateutil/Asia/Tokyo"),
    pd.date_range("2020-10-25", periods=6, freq="h", tz="Europe/Berlin"),
    pd.bdate_range("2020-12-23", periods=4, freq="C", holidays=["2020-12-25"]),
    pd.MultiIndex.from_product([DAYS.to_period("D"), ["a", None]], names=["day", 0]),
    pd.Index([], dtype=object),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype)[:24])
def test_labels_of_every_kind(index):
    back = index_from_json(
        json.loads(json.dumps(index_to_json(index), allow_nan=False))
    )
    assert list(map(str, back)) == list(map(str, index))
    assert list(map(type, back)) == list(map(type, index))
    assert back.names == index.names
    if "tzfile" not in str(index.dtype):  # It comes back as the same zone of zoneinfo.
        assert back.dtype == index.dtype and back.equals(index)


def test_other_labels_are_refused(reloaded):
    returns = RETURNS.set_axis(["A", datetime.time(9), "C"], axis=1)
    with pytest.raises(ValueError, match=r"cannot save the label .* of type time"):
        reloaded(jq.fit_factor_model(LEVELS[0], returns, FACTORS))


def test_every_built_in_quadrangle_is_stored_by_its_public_names():
    cases = FAMILIES | COMBINATORS | SMOOTHED
    quadrangles = [jq.Median(), *(case.q for case in cases.values())]
    stored = json.dumps(models._argument_to_json(quadrangles), allow_nan=False)
    assert models._argument_from_json(json.loads(stored)) == quadrangles
    assert '"_' not in stored
    absent = {name for name in recipes.constructors() if f'"{name}"' not in stored}
    assert absent == {
        "PhiDivergence",
        "Spectral",
        "from_deviation",
        "from_error",
        "from_regret",
    }


@pytest.mark.parametrize("name", USER_DEFINED)
def test_a_users_function_is_refused_wherever_it_is(name):
    q = jq.mix([jq.Mean(), jq.reflect(USER_DEFINED[name].q)], [1, 2])
    with pytest.raises(ValueError, match="your own code"):
        models._argument_to_json([jq.Mean(), q])


def test_format_1_still_opens():
    """The files are never to be written again: they stand for those that users have."""
    model = jq.load_model(DATA / "model_format_1.npz")
    assert model._source[1].q == jq.scale(jq.Quantile(0.9), 0.5)
    design = np.c_[np.ones(ROWS), FACTORS]
    # Half the error of the loss, with the residual return as a difference of two parts.
    costs = np.r_[np.zeros(3), np.full(ROWS, 1), np.full(ROWS, 9)] / ROWS / 2
    best = linprog(
        costs,
        A_eq=np.c_[design, np.eye(ROWS), -np.eye(ROWS)],
        b_eq=RETURNS["B"],
        bounds=[(None, None)] * 3 + [(0, None)] * 2 * ROWS,
    )
    np.testing.assert_allclose(model.objective["B"], best.fun)
    np.testing.assert_allclose(model.predict(FACTORS)["B"], design @ best.x[:3])
    assert model.n_obs.to_dict() == {"A": 40, "B": 40, "C": 36}
    assert "2001-01 to 2004-04" in str(model.summary())
    losses = np.sort(-RETURNS["B"])
    risk = (losses.mean() + losses[-4:].mean()) / 2
    np.testing.assert_allclose(model.bounds({"B": 1})["true_risk"], risk)

    rolling = jq.load_model(DATA / "model_format_1.rolling.npz")
    fit = rolling.loadings.loc[0.6, pd.Period("2002-12"), "A"]
    intercept = rolling.intercepts.loc[0.6, pd.Period("2002-12"), "A"]
    residuals = (RETURNS["A"] - intercept - FACTORS @ fit)[:24]
    assert (residuals < -1e-9).mean() <= 0.4 <= (residuals < 1e-9).mean()
    np.testing.assert_allclose(
        rolling.forecast()[0.6, "A"].iloc[0], intercept + FACTORS.iloc[24] @ fit
    )


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            if content is not None:
                archive.writestr(member, content)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        (
            "model.json",
            lambda b: b.replace(b'"version": 1', b'"version": 3'),
            "upgrade",
        ),
        ("model.json", lambda b: b.replace(b'"scale"', b'"regress"'), "does not have"),
        ("model.json", lambda b: b.replace(b"0.9", b"9.0"), "alpha must lie"),
        ("model.json", lambda b: b"[]", "not a model"),
        ("model.json", lambda b: None, "not a model"),
        ("y.npy", lambda b: None, "damaged: it lacks 'y'"),
        ("gap.npy", lambda b: npy(np.zeros(3)), "damaged: gap has shape"),
        ("x.npy", lambda b: npy(np.array([None])), "damaged.*allow_pickle"),
    ],
)
def test_an_altered_file_is_refused_with_the_cause(saved, name, change, cause):
    rewrite(saved, name, change)
    with pytest.raises(ValueError, match=cause):
        jq.load_model(saved)


def test_foreign_and_missing_files(saved):
    for content in (b"", b"date,A\n2020-01,0.1\n", npy(np.eye(2))):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="not a model"):
            jq.load_model(saved)
    with pytest.raises(FileNotFoundError):
        jq.load_model(saved.with_name("absent"))


def test_damage_never_gives_another_model(saved):
    content, sound = saved.read_bytes(), jq.load_model(saved)
    random = np.random.default_rng(0)
    for place in random.integers(64, len(content), 400):
        saved.write_bytes(content[:place])
        with pytest.raises(ValueError, match="damaged"):
            jq.load_model(saved)
        flipped = bytearray(content)
        flipped[place] ^= 1 << random.integers(8)
        saved.write_bytes(flipped)
        try:
            loaded = jq.load_model(saved)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # The bit was one of the zip's time stamps, or the like.
            assert_same_model(loaded, sound)
            assert_same(loaded._source[0].y, sound._source[0].y)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    content, other = (
        saved.read_bytes(),
        jq.load_model(DATA / "model_format_1.rolling.npz"),
    )
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        jq.save_model(other, saved)
    with pytest.raises(ValueError, match="model must be the result"):
        jq.save_model(other.loadings, saved)
    assert saved.read_bytes() == content and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("fit", ["regress", "fit_factor_model", "fit_rolling"])
def test_constraints_are_kept_in_format_2(reloaded, tmp_path, fit):
    rows = pd.DataFrame({"size": [1, 0], "market": [1, 1]}, ["total", "beta"])
    limits = {
        "bounds": ({"size": -9}, None),
        "constraints": [jq.Linear(rows, [1, None], [1, 9], name="style")],
    }
    data = (FACTORS, RETURNS) if fit == "regress" else (RETURNS, FACTORS)
    options = {"window": 30, "step": 10, "min_obs": 20} if fit == "fit_rolling" else {}
    for given, version in (limits, 2), ({"bounds": (None, None)}, 1):
        model = getattr(jq, fit)(LEVELS[1], *data, **options, **given)
        loaded = reloaded(reloaded(model))
        assert_same_model(loaded, model)
        header = json.loads(zipfile.ZipFile(tmp_path / "model").read("model.json"))
        assert header["version"] == version
        if version == 2 and not options:
            assert "size >= -9, market + size = 1, market <= 9" in str(loaded.summary())
            errors = loaded.inference(draws=20).bse
            np.testing.assert_allclose(errors["market"], errors["size"])
