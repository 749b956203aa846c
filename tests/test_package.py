"""The package as a whole: its layers, its examples, and its wheel."""

import ast
import graphlib
import inspect
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

import jaxquad as jq
from tests.datasets import ROOT

# A module may import only from those before it, within its folder and at each level above.
# In a folder that is not listed any order will do, as long as there is no cycle.
ORDER = {
    "": "_moved _core _numerics _execute _quadrangles _optimize _regression _inference "
    "_report _factor _desk portfolio training _io _drawing plot sklearn _api _cli "
    "__init__ __main__",
    "_execute": "devices memory progress cache programs shapes executor",
    "_optimize": "status settings operators losses problem curves program scaling solver "
    "bound working_set certificate projection interior_point fast cutting_planes least_norm "
    "first_order plan cascade active_set implicit prices region infeasibility",
    "_optimize.interior_point": "kkt start mehrotra phases screening sifting solvers",
    "_optimize.fast": "exact_penalty simplex penalised_simplex minimax "
    "several_knots dinkelbach newton",
    "_regression": "inputs sample design coordinates presolve limits job responses "
    "options result starts traced fitting trouble regress formula_terms formula rolling",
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


def require_one_way(package):
    """Raise if an import of the package points against `ORDER`, or closes a cycle."""
    siblings = graphlib.TopologicalSorter()
    for path in package.rglob("*.py"):
        own = path.relative_to(package).with_suffix("").parts
        for name in imports(path):
            assert not name.startswith(("scipy.optimize", "cvxpy", "statsmodels")), path
            top, *parts = name.split(".")
            if top != "jaxquad" or parts == ["__version__"]:
                continue
            if parts[0] in UPWARDS.get(".".join(own), ()):
                continue
            for depth, (ours, theirs) in enumerate(zip(own, parts, strict=False)):
                if ours != theirs:
                    folder = ".".join(own[:depth])
                    siblings.add((folder, ours), (folder, theirs))
                    if order := ORDER.get(folder, "").split():
                        assert order.index(theirs) < order.index(ours), (
                            f"{path}: {name}"
                        )
                    break
    siblings.prepare()


def test_imports_point_one_way():
    require_one_way(ROOT / "jaxquad")


@pytest.mark.parametrize(
    ("module", "line", "failure"),
    [
        ("_core/arrays.py", "import jaxquad._execute.cache", AssertionError),
        ("_optimize/problem.py", "import jaxquad._optimize.cascade", AssertionError),
        ("_numerics/linalg.py", "import jaxquad._numerics.tall", graphlib.CycleError),
    ],
)
def test_a_backward_import_is_caught_inside_a_folder_too(
    module, line, failure, tmp_path
):
    package = shutil.copytree(ROOT / "jaxquad", tmp_path / "jaxquad")
    with (package / module).open("a") as source:
        source.write(line)
    with pytest.raises(failure):
        require_one_way(package)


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
