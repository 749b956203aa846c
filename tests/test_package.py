"""The package as a whole: its layers, its examples, and its wheel."""

import ast
import inspect
import os
import subprocess
import sys
import sysconfig

import jaxquad as jq
from tests.datasets import ROOT

LAYERS = [
    {"_boundary", "_dates"},
    {"_labels"},
    {"_numerics"},
    {"_quadrangles"},
    {"_regression"},
    {"_factor", "training"},
    {"_files", "_drawing", "_recipes", "_stored_labels"},
    {"_example", "_storage", "plot", "sklearn"},
    {"_api"},
    {"_cli"},
    {"__init__", "__main__"},
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    height = {name: level for level, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "jaxquad").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxquad").parts[0].removesuffix(".py")
        for name in imports(path):
            package, part, *_ = [*name.split("."), ""]
            assert not name.startswith(("scipy.optimize", "cvxpy", "statsmodels")), path
            if package == "jaxquad" and part not in (own, "__version__"):
                assert height[part] < height[own], f"{path} imports {name}"


def test_every_public_name_has_an_example():
    for module in (jq, jq.training, jq.sklearn, jq.plot):
        for name in module.__all__:
            assert ">>>" in inspect.cleandoc(getattr(module, name).__doc__ or ""), name


def test_importing_changes_no_setting_and_needs_no_pandas():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxquad as jq
assert jq.Quantile(0.5).risk([0, 1, 2, 5]) == 3.5
assert all(jax.config.values[name] == value for name, value in before.items())
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(
        directory=str(tmp_path), versions=["standard"]
    )
    target = tmp_path / "installed"
    install = [
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--target",
        target,
        wheel,
    ]
    subprocess.run([sys.executable, *install], check=True)
    assert (target / "jaxquad/py.typed").exists()
    # -S ignores the editable install of the checkout.
    paths = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    environment = os.environ | {"PYTHONPATH": paths, "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-S", target / "bin/jaxquad", "fit", "--example"]
    out = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert "30 of 30" in out
