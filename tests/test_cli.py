"""The command line."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxquad as jq
from jaxquad import _cli
from jaxquad._cli import values
from jaxquad._io.example import read_example
from tests.datasets import restricted

RETURNS, FACTORS = read_example()
RETURNS, FACTORS = RETURNS.iloc[-100:, :4], FACTORS.iloc[-100:]
FIT = "fit r.csv f.csv --risk-free RF"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("r.csv")
    FACTORS.to_csv("f.csv")

    def run(line, *more):
        try:
            status = _cli.main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def read(path, index="asset"):
    return pd.read_csv(path, index_col=index)


def test_out_has_every_digit_of_the_model(run):
    status, out, _ = run(f"{FIT} --factors SMB,MktRF --out o.csv")
    assert status == 0
    assert "95% quantile" in out
    excess = RETURNS.sub(FACTORS["RF"], axis=0)
    model = jq.fit_factor_model(jq.Quantile(0.95), excess, FACTORS[["SMB", "MktRF"]])
    table = read("o.csv")
    assert list(table) == [
        "intercept",
        "SMB",
        "MktRF",
        "objective",
        "gap",
        "converged",
        "status",
        "n_obs",
    ]
    np.testing.assert_allclose(table[["SMB", "MktRF"]], model.loadings, rtol=1e-14)
    np.testing.assert_allclose(table["intercept"], model.intercepts, rtol=1e-14)


def test_all_ragged_industries_are_certified(run):
    files = (
        restricted("french_49_industries_monthly.csv"),
        restricted("french_factors_monthly.csv"),
    )
    options = (
        "--factors MktRF,SMB,HML,Mom --risk-free RF --quadrangle evar:0.95 --out o.csv"
    )
    assert run(f"fit {options}", *files)[0] == 0
    table = read("o.csv")
    assert len(table) == 49
    assert (table["gap"] <= 1e-8 * table["objective"]).all()
    assert (table["n_obs"] < 819).sum() == 6


def test_a_short_asset_and_rf_as_a_factor_only_warn(run):
    RETURNS.assign(Durbl=[0.01] + [np.nan] * 99).to_csv("r.csv")
    status, _, err = run("fit r.csv f.csv --factors MktRF,RF --out o.csv")
    assert status == 0
    assert "warning: the column RF" in err
    assert "too few rows, so the result is NaN: Durbl" in err
    assert read("o.csv")["intercept"].isna().tolist() == [False, True, False, False]


def test_windows_levels_and_half_life(run):
    options = "--factors MktRF --levels 0.8,0.9 --window 60 --step 20 --half-life 30"
    assert run(f"{FIT} {options} --out o.csv")[0] == 0
    excess = RETURNS.sub(FACTORS["RF"], axis=0)
    expected = jq.fit_rolling(
        jq.Quantile(0.9), excess, FACTORS[["MktRF"]], window=60, step=20, half_life=30
    )
    table = read("o.csv", ["alpha", "date", "asset"])
    np.testing.assert_allclose(table.loc[0.9, "MktRF"], expected.loadings["MktRF"])


def test_prices_of_assets_meet_returns_of_factors(run):
    (100 * (1 + RETURNS).cumprod()).to_csv("p.csv")
    RETURNS[1:].to_csv("r.csv")
    assert run("fit p.csv f.csv --prices --factors MktRF,SMB --out p_out.csv")[0] == 0
    run("fit r.csv f.csv --factors MktRF,SMB --out r_out.csv")
    np.testing.assert_allclose(
        read("p_out.csv")["SMB"], read("r_out.csv")["SMB"], atol=1e-9
    )


def test_risk_of_assets_and_of_a_portfolio(run):
    assert run("risk r.csv --out o.csv")[0] == 0
    worst_five = np.sort(-RETURNS.to_numpy(), axis=0)[-5:].mean(axis=0)
    np.testing.assert_allclose(read("o.csv")["risk"], worst_five)

    with open("w.csv", "w", encoding="utf-8-sig") as file:
        file.write("Asset;Weight\nManuf;0,25\nNoDur;75%\n")
    losses = -0.25 * RETURNS["Manuf"] - 0.75 * RETURNS["NoDur"]
    for portfolio in ("Manuf=0.25,NoDur=0.75", "w.csv"):
        status, out, _ = run(f"risk r.csv --portfolio {portfolio} --out o.csv")
        assert status == 0
        assert read("o.csv")["risk"].sum() == pytest.approx(losses.nlargest(5).mean())
        assert str(losses.idxmax()) in out


@pytest.mark.parametrize(
    ("returns", "options", "message"),
    [
        (RETURNS.set_axis(RETURNS.index - 600), "", "no common dates"),
        (RETURNS.iloc[:2], "", "has enough rows"),
        (RETURNS.assign(Manuf=["oops", *RETURNS["Manuf"][1:]]), "", "Manuf"),
        (RETURNS.assign(Manuf=[np.inf, *RETURNS["Manuf"][1:]]), "", "Manuf"),
        (RETURNS, "--quadrangle quantile:95", "(0, 1), not 95; for 95% write 0.95"),
        (RETURNS, "--quadrangle var:0.9", "unknown quadrangle 'var'"),
        (RETURNS, "--quadrangle cressie_read:2", "cressie_read:K,BETA"),
        (RETURNS, "--factors Size", "no column Size"),
        (RETURNS, "--step 5", "need --window"),
        (RETURNS, "--out r.csv", "overwrite an input"),
        (RETURNS, "--out o.png --plot o.png", "name the same file"),
        (RETURNS, "--out nowhere/o.csv", "folder that exists"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_explained_and_loses_nothing(
    run, tmp_path, returns, options, message
):
    returns.to_csv("r.csv")
    (tmp_path / "o.csv").write_text("precious")
    status, _, err = run(f"{FIT} --out o.csv {options}")
    assert status == 1
    assert message in err
    assert (tmp_path / "o.csv").read_text() == "precious"


def test_every_family_in_the_help_can_be_asked_for(run):
    _, out, _ = run("fit --help")
    listed = out.split("worst 5%):")[1].replace("[", "").replace("]", "").split()
    numbers = str.maketrans(dict.fromkeys("ABCDEFGHIJKLMNOQRSTUVWXYZ", "") | {"P": ""})
    built = set()
    for usage in listed:
        name, *groups = usage.translate(numbers).split(":")
        filled = [",".join(["0.75"] * (group.count(",") + 1)) for group in groups]
        text = (
            "asymmetric_lp:1,2,inf"
            if name == "asymmetric_lp"
            else ":".join([name, *filled])
        )
        built.add(type(values.quadrangle(text)))
    exported = [getattr(jq, name) for name in jq.__all__]
    families = {
        family
        for family in exported
        if isinstance(family, type) and issubclass(family, jq.Quadrangle)
    }
    assert built == families - {jq.Quadrangle, jq.PhiDivergence, jq.Spectral}


def test_help_and_version_import_no_jax():
    for flag, expected in (("--help", "examples:"), ("--version", jq.__version__)):
        command = [sys.executable, "-X", "importtime", "-m", "jaxquad", flag]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert expected in done.stdout
        imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
        assert "argparse" in imported
        assert not imported & {"jax", "numpy", "pandas"}


def test_compiled_code_is_reused_between_runs(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAXQUAD_CACHE_DIR"]
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command, kept = [sys.executable, "-m", "jaxquad", "fit", "--example"], []
    for level in (0.95, 0.9):
        out = subprocess.check_output(
            [*command, f"--quadrangle=quantile:{level}"], env=environment, text=True
        )
        assert "30 of 30" in out
        kept.append(set((tmp_path / "jaxquad").iterdir()))
    assert kept[0] == kept[1] != set()
