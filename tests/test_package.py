"""The package as a whole: its layers, its examples, and its wheel."""

import ast
import inspect
import os
import subprocess
import sys
import sysconfig

import jaxquad as jq
from tests.datasets import ROOT

# A module may import only from those before it, within its folder and at each level above.
ORDER = {
    "": "_core _numerics _execute _quadrangles _optimize _regression _inference _report "
    "_factor _desk portfolio training _io _drawing plot sklearn _api _cli __init__ __main__",
    "_execute": "devices progress cache programs shapes executor",
    "_optimize": "status problem solver certificate solvers trial cascade implicit "
    "constrained",
    "_optimize.constrained": "problem redundancy program kkt certificate interior_point point "
    "cutting_planes screening sifting cascade implicit region diagnosis",
    "_optimize.solvers": "portnoy_koenker minimax interior_point several_knots "
    "dinkelbach newton cutting_planes first_order",
    "_regression": "inputs sample design presolve limits job constrained responses "
    "options result starts traced fitting trouble regress formula rolling",
    "_regression.constrained": "presolve repair collinear band fit job",
    "_regression.rolling": "windows following sliding",
}
# A result's methods call upwards, on first use.
UPWARDS = {"_regression.result": ("_inference", "_report")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    for path in (ROOT / "jaxquad").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxquad").with_suffix("").parts
        for name in imports(path):
            assert not name.startswith(("scipy.optimize", "cvxpy", "statsmodels")), path
            package, *parts = name.split(".")
            if package != "jaxquad" or parts == ["__version__"]:
                continue
            if parts[0] in UPWARDS.get(".".join(own), ()):
                continue
            for depth, (ours, theirs) in enumerate(zip(own, parts, strict=False)):
                if ours != theirs:
                    order = ORDER.get(".".join(own[:depth]), f"{theirs} {ours}").split()
                    assert order.index(theirs) < order.index(ours), f"{path}: {name}"
                    break


def test_every_public_name_has_an_example():
    for module in (jq, jq.portfolio, jq.training, jq.sklearn, jq.plot):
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
    command[-2] = "report"  # which needs its template
    subprocess.check_output(command, cwd=tmp_path, env=environment)
    assert "<svg" in (tmp_path / "report.html").read_text("utf-8")
