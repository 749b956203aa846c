"""Formulas, against statsmodels' reading of the same."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import jaxquad as jq

RNG, N = np.random.default_rng(0), 150
DATA = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "age": RNG.uniform(20, 60, N),
        "g": RNG.choice(list("abc"), N),
    },
    RNG.integers(50, size=N),
).assign(k=RNG.integers(3, size=N), w=RNG.uniform(1, 2, N), unused=np.nan)
DATA["y"] = DATA["x"] * (DATA["g"] == "b") + np.log(DATA["age"]) + RNG.standard_t(4, N)
NEW = DATA[DATA["age"].between(30, 50) & (DATA["g"] != "a")][::-1].drop(columns="y")


def doubled(values):
    return 2 * values


@pytest.mark.parametrize(
    "terms",
    [
        "x * g",
        "0 + g + x",
        "C(k) + np.log(age) + I(x ** 2)",
        "bs(age, df=5) + center(x):g",
        "doubled(x) + C(g, Treatment('b'))",
        "1",
    ],
)
def test_least_squares_predicts_as_statsmodels(terms):
    fit = jq.regress_formula(jq.Mean(), f"y ~ {terms}", DATA, weights="w")
    expected = smf.wls(
        f"y ~ {terms}", DATA.reset_index(), weights=DATA["w"].to_numpy()
    ).fit()
    predicted = pickle.loads(pickle.dumps(fit)).predict(NEW)
    assert predicted.index.equals(NEW.index)
    assert predicted.to_numpy() == approx(
        np.asarray(expected.predict(NEW.reset_index()))
    )


@pytest.mark.parametrize(
    "q", [jq.Quantile(0.8), jq.EVaR(0.8), [jq.Median(), jq.Quantile(0.8)]]
)
def test_it_is_regress_on_the_dummies(q):
    fit = jq.regress_formula(
        q, "y ~ x + g", pl.from_pandas(DATA), bounds=(None, {"x": 0.1})
    )
    x = pd.get_dummies(DATA[["x", "g"]], drop_first=True, dtype=float).to_numpy()
    plain = jq.regress(q, x, DATA["y"].to_numpy(), bounds=(None, [0.1, np.inf, np.inf]))
    assert isinstance(fit, jq.Fit) and np.asarray(fit.coef) == approx(plain.coef)
    assert len(jax.tree.leaves(fit)) == len(jax.tree.leaves(plain))


def test_missing_rows_are_dropped_and_predict_nan():
    holes = DATA.assign(g=pd.Categorical(DATA["g"], [*"zabc"]))
    holes.iloc[0, 0], holes.iloc[1, 2], holes.iloc[2, -1] = np.nan, None, np.nan
    fit, clean = (
        jq.regress_formula(jq.Mean(), "y ~ bs(x, df=4) + center(x):age + g", a)
        for a in (holes, DATA[3:])
    )
    assert fit.n_obs == N - 3 and fit.coef.to_dict() == approx(clean.coef.to_dict())
    assert fit.predict(holes).isna().tolist()[:4] == [True, True, False, False]
    assert fit.predict(holes[:1]).isna().all()
    with pytest.raises(ValueError, match=r"g \(1 rows\), x \(1 rows\), y"):
        jq.regress_formula(jq.Mean(), "y ~ x + g", holes, missing="raise")
    with pytest.warns(jq.DataWarning, match="transforms give NaN"):
        assert jq.regress_formula(jq.Mean(), "y ~ np.log(x + 2)", DATA).n_obs < N


def test_several_responses_and_all_other_columns():
    fit = jq.regress_formula(jq.Mean(), "y + w ~ .", DATA[["y", "w", "x", "g"]])
    assert fit.coef.shape == (2, 3)
    assert list(fit.predict({"x": 0.0, "g": "c"})) == ["y", "w"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "new"}, "category 'new'"),
        ({"k": 7}, "category .*7"),
        ({"age": 99.0}, "bounds"),
    ],
)
def test_rows_beyond_the_fit_are_refused(change, message):
    fit = jq.regress_formula(jq.Mean(), "y ~ g + C(k) + bs(age, df=4)", DATA)
    with pytest.raises(ValueError, match=message):
        fit.predict(NEW.assign(**change))
    with pytest.raises(ValueError, match="needs the column g"):
        fit.predict(NEW.drop(columns="g"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + g", {}, "response ~ terms"),
        ("y ~ x | g", {}, "response ~ terms"),
        ("y ~ height", {}, "height"),
        ("y ~ I((x > 0) + (age > 40))", {}, r"write 1\*\(x > 0\)"),
        ("y ~ I(x > 0 & age > 40)", {}, "each comparison in brackets"),
        ("y ~ poly(x, 2, raw=TRUE)", {}, "write True"),
        ("y ~ bs(x, df=10**7)", {}, "the limit is 5,000"),
        ("y ~ (x", {}, "cannot be applied"),
        ("g ~ x", {}, "categorical"),
        ("y ~ unused", {}, "missing values in unused"),
        ("y ~ x", {"intercept": None}, "contradicts"),
        ("y ~ x", {"weights": "size"}, "size"),
    ],
)
def test_bad_formulas(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jq.regress_formula(jq.Mean(), formula, DATA, **options)


def test_a_formula_is_not_saved_without_its_transforms(tmp_path):
    with pytest.raises(ValueError, match="pickle"):
        jq.save_model(
            jq.regress_formula(jq.Mean(), "y ~ g", DATA), tmp_path / "fit.npz"
        )


def test_a_lag_does_not_skip_the_dropped_rows():
    data = DATA.reset_index(drop=True)
    data.loc[[5, 50, data["age"].idxmax()], "y"] = np.nan
    with pytest.warns(jq.DataWarning, match="NaN on 1 of"):
        found = jq.regress_formula(jq.Mean(), "y ~ lag(x) + bs(age, df=4)", data)
    data["before"] = data["x"].shift().fillna(0)
    weights = np.arange(N) > 0
    plain = jq.regress_formula(
        jq.Mean(), "y ~ before + bs(age, df=4)", data, weights=weights
    )
    assert found.coef.to_numpy() == approx(plain.coef.to_numpy())


def test_categories_that_are_numbers_or_nullable_text():
    data = DATA.astype({"k": "category", "g": "string"})
    fit = jq.regress_formula(jq.Mean(), "y ~ k + g", data)
    expected = smf.ols("y ~ C(k) + g", DATA).fit().predict(NEW)
    assert fit.predict(NEW).to_numpy() == approx(expected.to_numpy())


def test_a_dotted_name_and_a_vector_of_the_callers():
    data, outside = DATA.rename(columns={"x": "x.1"}), DATA["age"]
    data.iloc[3, 0] = np.nan
    fit = jq.regress_formula(jq.Mean(), "y ~ `x.1` + outside", data)
    plain = jq.regress(jq.Mean(), data[["x.1", "age"]], data["y"])
    assert fit.coef.to_numpy() == approx(plain.coef.to_numpy())
    assert fit.predict(data.assign(outside=outside)).count() == N - 1
    with pytest.raises(ValueError, match="outside has another index"):
        jq.regress_formula(jq.Mean(), "y ~ outside", data[::-1])


def test_a_panel_with_repeated_dates_gets_a_remedy():
    data = DATA.set_axis(pd.bdate_range("2020", periods=N // 3).repeat(3))
    with pytest.raises(ValueError, match=r"give data.reset_index\(\)"):
        jq.regress_formula(jq.Mean(), "y ~ x", data)


SQUARES = pd.DataFrame({"x": np.arange(1, 9), "rf": [3, 1, 4, 1, 5, 9, 2, 6]})


@pytest.mark.parametrize("term", ["I(x^2)", "{x^2}", "I(2 * x^2 / 2)", "I(`x`^2)"])
def test_a_caret_is_a_power(term):
    fit = jq.regress_formula(
        jq.Mean(), f"y ~ {term}", SQUARES.assign(y=1 + 3 * SQUARES.x**2)
    )
    assert fit.predict({"x": [10]}).item() == approx(301)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int16", "int64[pyarrow]", object])
def test_integers_do_not_overflow(dtype):
    data = SQUARES.astype(dtype).assign(y=(SQUARES.x - SQUARES.rf) ** 5.0)
    fit = jq.regress_formula(jq.Mean(), "y ~ I((x - rf)**5)", data)
    assert fit.predict(data).to_numpy() == approx(data["y"].to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("y - w ~ x", r"I\(y - w\)"),
        ("100 * y ~ x", r"I\(100 \* y\)"),
        ("y / w ~ x", r"I\(y / w\)"),
        ("y ~ x + x^2", r"I\(x \*\* 2\)"),
        ("y ~ age / 10", r"I\(age / 10\)"),
        ("y ~ factor(k)", r"C\(x\)"),
        ("y ~ x + offset(w)", "on the left"),
        ("y ~ np.log(`yield`)", "yield is named like a Python keyword"),
    ],
)
def test_what_r_would_read_otherwise_is_refused_with_a_spelling(formula, spelling):
    with pytest.raises(ValueError, match=spelling):
        jq.regress_formula(jq.Mean(), formula, DATA.assign(**{"yield": 1.0}))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x / np.max(x))", "x.rank()"])
def test_a_statistic_of_the_table_is_not_taken_again_from_new_rows(term):
    fit = jq.regress_formula(jq.Mean(), f"y ~ {term}", DATA)
    assert fit.predict(DATA).to_numpy() == approx(
        (DATA["y"] - fit.resid.to_numpy()).to_numpy()
    )
    with pytest.raises(ValueError, match=r"center\(x\)"):
        fit.predict(NEW)


def test_columns_of_other_types_and_quoted_names():
    data = pd.DataFrame({"a-b": [1.0, 2, 3, 4, 5, 7], "code": ["10", "20", "45"] * 2})
    data["y"] = 2 * data["a-b"] + [0, 5, 1] * 2
    arrow = data.convert_dtypes(dtype_backend="pyarrow")
    fit = jq.regress_formula(jq.Mean(), 'y ~ center(Q("a-b")) + code', arrow)
    assert fit.coef.to_numpy() == approx([2, 5, 1])
    assert fit.predict(data.iloc[1].to_frame().T).item() == approx(9)


def test_a_column_of_dates_serves_as_an_index_would():
    sums = DATA[["x", "y"]].rolling(12).sum().dropna()
    dated = sums.set_axis(
        pd.date_range("2000", periods=len(sums), freq="ME", name="date")
    )
    newest_first = dated[::-1].reset_index()
    for options in {}, {"half_life": 24}:
        fit = jq.regress_formula(jq.Mean(), "y ~ x", newest_first, **options)
        expected = jq.regress(jq.Mean(), dated[["x"]], dated["y"], **options)
        assert fit.coef["x"] == approx(expected.coef["x"])
        assert fit.resid.index.equals(newest_first.index)
        found, wanted = (each.inference(draws=50) for each in (fit, expected))
        assert "block" in found.method and found.bse["x"] == approx(wanted.bse["x"])


def test_the_spellings_that_the_refusals_give():
    data = DATA.assign(n=np.arange(1, N + 1))
    data["y"] = 1.0 * (data["x"] > 0) + (data["age"] > 40) + 3 / data["n"]
    fit = jq.regress_formula(jq.Mean(), "y ~ I(1*(x > 0) + (age > 40)) + I(n^-1)", data)
    assert fit.coef.tolist() == approx([1, 3])
