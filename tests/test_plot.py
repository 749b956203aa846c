import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxquad as jq
from jaxquad import plot
from tests.io.test_storage import FACTORS, LEVELS, RETURNS

close = np.testing.assert_allclose
pytestmark = pytest.mark.filterwarnings("ignore:.*not decimal returns")


@pytest.fixture
def ax():
    """Axes that must also render once the test has drawn on them."""
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def path():
    return jq.fit_factor_model(LEVELS, RETURNS, FACTORS)


@pytest.fixture(scope="module")
def rolling():
    return jq.fit_rolling(LEVELS, RETURNS, FACTORS, window=24, step=6)


def texts(artists):
    return [artist.get_text() for artist in artists]


def band(ax):
    """The lower and upper edge of the first band, from left to right."""
    edge = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return edge.min(), edge.max()


@pytest.mark.filterwarnings("ignore:.*intervals are wide")
def test_coefficients_run_by_level_inside_their_bands(path, ax):
    inference = path.inference(draws=20)
    drawn = plot.coefficients(
        path, asset="B", factor="size", inference=inference, alpha=0.2, ax=ax
    )
    assert drawn is ax and "80%" in ax.get_title()
    cells = [(0.6, "B"), (0.9, "B")], "size"
    close(ax.lines[0].get_xydata().T, [[0.6, 0.9], path.loadings.loc[cells]])
    close(band(ax), [end.loc[cells] for end in inference.conf_int(0.2)])
    other = jq.fit_factor_model(LEVELS, -RETURNS, FACTORS)
    with pytest.raises(ValueError, match="this model's inference"):
        plot.coefficients(other, inference=inference, ax=ax)


def test_coefficients_of_a_regression_on_arrays(ax):
    fit = jq.regress(LEVELS, FACTORS.to_numpy(), RETURNS["A"].to_numpy())
    plot.coefficients(fit, factor=["intercept", 1], ax=ax)
    close(ax.lines[0].get_xydata().T, [[0.6, 0.9], fit.intercept[::-1]])
    close(ax.lines[1].get_ydata(), fit.coef[::-1, 1])


@pytest.mark.filterwarnings("ignore:.*intervals are wide")
def test_the_heat_map_shows_one_level_and_stars_what_is_not_zero(path, ax):
    inference = path.inference(draws=20)
    plot.loadings(path, level=0.6, inference=inference, ax=ax)
    close(ax.images[0].get_array(), path.loadings.loc[0.6])
    assert texts(ax.get_yticklabels()) == ["A", "B", "C"]
    lower, upper = (end.loc[0.6].iloc[:, 1:].to_numpy() for end in inference.conf_int())
    stars = [text.endswith("*") for text in texts(ax.texts)]
    assert stars == (lower * upper > 0).ravel().tolist() and any(stars)


def test_rolling_loadings_lie_at_their_windows_last_dates(rolling, ax):
    plot.rolling(rolling, asset="C", level=0.6, ax=ax)
    expected = rolling.loadings.xs("C", level="asset").loc[0.6]
    assert texts(ax.get_legend().get_texts()) == ["market", "size"]
    assert list(ax.lines[1].get_xdata()) == list(expected.index.to_timestamp())
    close(ax.lines[1].get_ydata(), expected["size"])


def test_the_distribution_follows_labelled_weights_and_skips_gaps(ax):
    losses = pd.Series([0, 1, np.nan, 5, 99], list("abcde"))
    weights = pd.Series([0, 1, 7, 2, 1], list("edcba"))
    plot.distribution(jq.Quantile(0.5), losses, weights, bins=2, ax=ax)
    close([bar.get_height() for bar in ax.patches], [0.75, 0.25])
    close([line.get_xdata()[0] for line in ax.lines], [1.75, 1, 3])


@pytest.mark.parametrize(
    "dates",
    [
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"),
        pd.RangeIndex(3),
        ["$a^$", "b", "c"],
    ],
    ids=lambda dates: type(dates).__name__,
)
def test_worst_case_probabilities_on_any_dates(dates, ax):
    plot.worst_case(pd.Series([0.25, 0, 0.75], dates), ax=ax)
    tops = np.array(ax.collections[0].get_segments())[:, 1]
    assert tops[:, 1].tolist() == [0.25, 0, 0.75] and (np.diff(tops[:, 0]) > 0).all()


def test_many_contributions_keep_their_sum(ax):
    parts = pd.Series(np.arange(-100.0, 400), name="deviation")
    plot.contributions(parts, ax=ax)
    widths = [bar.get_width() for bar in ax.patches]
    assert (len(widths), widths[0], sum(widths)) == (30, 399, parts.sum())
    assert texts(ax.get_yticklabels())[-1] == "470 others"


def test_names_stay_text(tmp_path):
    assets, factors = ["$a^$", "US$ to A$", "_c"], [r"$\nosuch$", "_size"]
    data = RETURNS.set_axis(assets, axis=1), FACTORS.set_axis(factors, axis=1)
    for q in (LEVELS, LEVELS[0]):
        with mpl.rc_context({"svg.fonttype": "none"}):
            plot._write(jq.fit_factor_model(q, *data), tmp_path / "names.svg")
        picture = (tmp_path / "names.svg").read_text()
        assert all(f">{name}</text>" in picture for name in assets + factors)


def test_thousands_of_assets_are_summarised(tmp_path, ax):
    returns = np.random.default_rng(0).normal(size=(len(FACTORS), 2000))
    returns[:, 5] = np.nan
    with pytest.warns(UserWarning, match="too few rows"):
        model = jq.fit_factor_model(LEVELS, returns, FACTORS)
    plot.coefficients(model, factor="size", ax=ax)
    by_level = model.loadings["size"].groupby(level=0)
    close(ax.lines[0].get_ydata(), by_level.median())
    close(band(ax), [by_level.quantile(0.1), by_level.quantile(0.9)])
    heat = plot.loadings(model, level=0.9, ax=Figure().subplots())
    assert len(heat.get_yticks()) <= 60 and not heat.texts


@pytest.mark.filterwarnings("ignore:.*intervals are wide")
def test_a_file_is_written_in_the_format_of_its_name(rolling, path, tmp_path):
    plot._write(rolling, tmp_path / "rolling.PNG")
    plot._write(path, tmp_path / "path.pdf", path.inference(draws=20))
    with pytest.raises(ValueError, match=r"must end in \.png"):
        plot._write(path, tmp_path / "path.csv")
    starts = {file.name: file.read_bytes()[1:4] for file in tmp_path.iterdir()}
    assert starts == {"rolling.PNG": b"PNG", "path.pdf": b"PDF"}


def test_without_axes_a_figure_is_made():
    mpl.use("agg")
    import matplotlib.pyplot as plt

    ax = plot.contributions([0.1, -0.2])
    assert ax.figure is plt.gcf() and len(ax.patches) == 2
    plt.close(ax.figure)


def test_bad_requests_name_the_cause(path, rolling, ax):
    single = jq.fit_factor_model(LEVELS[0], RETURNS, FACTORS)
    for draw, argument, options, cause in [
        (plot.coefficients, single, {}, "a fit of a list"),
        (plot.coefficients, path, {"asset": "Z"}, "among A, B, C, not Z"),
        (plot.loadings, path, {}, "set level to one of 0.9, 0.6"),
        (plot.loadings, path, {"level": 0.7}, "not 0.7"),
        (plot.loadings, rolling, {}, "not RollingFactorModel"),
        (plot.rolling, single, {}, "result of fit_rolling"),
        (plot.distribution, LEVELS[0], {"losses": RETURNS}, "one sample"),
        (plot.distribution, LEVELS[0], {"losses": [1, np.nan]}, "missing"),
        (plot.contributions, [1, np.nan], {}, "missing"),
        (plot.worst_case, RETURNS, {}, "result of jaxquad.worst_case"),
    ]:
        with pytest.raises(ValueError, match=cause):
            draw(argument, ax=ax, **options)


def test_the_missing_extra_is_named():
    code = "import sys; sys.modules['matplotlib'] = None; import jaxquad.plot"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "jaxquad[plot]" in run.stderr.splitlines()[-1]
