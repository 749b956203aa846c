"""Compiled code on disk: whatever happens to it costs a compilation, and no more."""

import contextlib
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquad as jq
from jaxquad._execute import cache, programs
from tests.problems import BUILT_IN, X, Y

SAMPLE = [0.0, 1, 2, 5]


@pytest.fixture
def folder(tmp_path, compilations, monkeypatch):
    monkeypatch.setenv("JAXQUAD_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(folder, compilations):
    """Whether the risk has to be compiled, once memory is as in a new process."""

    def compiles(q=jq.Mean(), expected=2 + np.sqrt(3.5)):  # noqa: B008
        programs._loaded.clear()
        compilations.clear()
        assert q.risk(SAMPLE, np.ones(len(SAMPLE))) == pytest.approx(expected)
        return bool(compilations)

    return compiles


def test_it_is_private_and_can_be_cleared(compiles, folder):
    assert compiles() and not compiles()
    assert all(path.stat().st_mode & 0o077 == 0 for path in (folder, *folder.iterdir()))
    (folder / "notes.txt").write_text("mine")
    jq.clear_cache()
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]
    assert compiles()


def test_it_can_be_turned_off(compiles, folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("JAXQUAD_CACHE_DIR", "off")
    assert compiles() and compiles()
    assert not list(folder.parent.iterdir())


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[:-100],
    "one bit": lambda content: (
        content[:-99] + bytes([content[-99] ^ 1]) + content[-98:]
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_replaced(damage, compiles, folder):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert compiles() and not compiles()


def test_a_sound_entry_under_another_name_is_not_run(compiles, folder):
    compiles(jq.Median(), 3.5)
    (median,) = folder.iterdir()
    compiles()
    (mean,) = set(folder.iterdir()) - {median}
    mean.write_bytes(median.read_bytes())
    assert compiles()


def test_a_folder_that_cannot_be_written_or_trusted_is_not_used(compiles, folder):
    folder.write_text("a file is in the way")
    assert compiles() and compiles()
    folder.unlink()
    compiles()
    folder.chmod(0o777)
    assert compiles()


def test_without_owners_only_the_home_folder_is_trusted(compiles, folder, monkeypatch):
    monkeypatch.setattr(cache, "_HAS_OWNERS", False)
    monkeypatch.setattr(Path, "home", lambda: folder.parent)
    assert compiles() and not compiles()
    monkeypatch.setattr(Path, "home", lambda: folder.parent / "home")
    assert compiles()
    jq.clear_cache()
    assert compiles() and not list(folder.iterdir())


def test_a_full_disk_leaves_nothing_behind(compiles, folder, monkeypatch):
    def refuse(*paths):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    assert compiles() and not list(folder.iterdir())


@pytest.mark.parametrize("part", range(len(cache._environment())))
def test_another_version_or_processor_compiles_again(part, compiles, monkeypatch):
    compiles()
    other = list(cache._environment())
    other[part] += "+"
    monkeypatch.setattr(cache, "_environment", lambda: tuple(other))
    assert compiles()


@contextlib.contextmanager
def setting(name, value):
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


@pytest.mark.parametrize(
    "name, value, matters",
    [
        ("jax_disable_most_optimizations", True, True),
        ("jax_optimization_level", "O1", True),
        ("jax_memory_fitting_level", "O3", True),
        ("jax_compiler_enable_remat_pass", False, True),
        ("jax_default_matmul_precision", "highest", True),
        ("jax_log_compiles", True, False),
        ("jax_debug_nans", True, False),
        ("jax_numpy_rank_promotion", "allow", False),
        ("jax_traceback_filtering", "off", False),
        ("jax_persistent_cache_min_compile_time_secs", 5, False),
    ],
)
def test_settings_that_change_code_get_their_own_programs(
    name, value, matters, compiles, compilations, folder
):
    with setting(name, value):
        assert compiles()
    compilations.clear()
    jq.Mean().risk(SAMPLE)  # The first program is still in memory, and on disk.
    assert bool(compilations) == matters
    assert len(list(folder.iterdir())) == 1 + matters
    with setting(name, value):
        assert not compiles()


def test_a_threads_own_settings_and_unknown_ones_are_in_the_name(monkeypatch):
    usual = cache.compiler_settings()
    with jax.default_matmul_precision("highest"):
        assert cache.compiler_settings() != usual
    assert cache.compiler_settings() == usual
    more = jax.config.values | {"jax_faster_sums": True}
    monkeypatch.setattr(type(jax.config), "values", more)
    assert cache.compiler_settings() != usual


@pytest.mark.parametrize("variable", ["XLA_FLAGS", "LIBTPU_INIT_ARGS"])
def test_other_flags_compile_again(variable, compiles, monkeypatch):
    compiles()
    monkeypatch.setenv(variable, os.environ.get(variable, "") + " ")
    assert compiles()


FROM_A_ZIP = """
import sys
sys.path.insert(0, sys.argv[1])
from jaxquad._execute import cache
assert cache.__file__.startswith(sys.argv[1])
print(*cache._environment()[:2])
"""


def test_a_zip_is_known_by_its_source_and_its_version(tmp_path):
    package, archive = Path(jq.__file__).parent, tmp_path / "package.zip"

    def identity(edit):
        with zipfile.ZipFile(archive, "w") as files:
            for path in package.rglob("*.py"):
                added = edit if path.name == "quantile.py" else b""
                name = path.relative_to(package.parent).as_posix()
                files.writestr(name, path.read_bytes() + added)
        command = [sys.executable, "-c", FROM_A_ZIP, archive]
        return subprocess.check_output(command, text=True).split()

    (source, version), (edited, _) = identity(b""), identity(b"# An edit.")
    assert source != edited and version == jq.__version__


WITHOUT_SERIALISATION = """
import sys
sys.modules["jax.experimental.serialize_executable"] = None
import jaxquad as jq
print(jq.Quantile(0.5).risk([5, 2], [1, 3]))
"""


def test_a_jax_that_cannot_serialise_costs_only_the_cache(folder):
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_SERIALISATION])
    assert float(printed) == 3.5 and not list(folder.iterdir())


def test_the_least_recently_used_go_first(compiles, folder, monkeypatch):
    compiles(jq.Median(), 3.5)
    (median,) = folder.iterdir()
    compiles()
    (mean,) = set(folder.iterdir()) - {median}
    os.utime(median, (0, 0))
    monkeypatch.setattr(
        cache, "_MOST_BYTES", mean.stat().st_size + median.stat().st_size
    )
    compiles(jq.Range(), 4.5)
    assert not median.exists() and mean.exists()


def spread(x, p):
    return FACTOR * p @ jnp.abs(x - p @ x)


class Own(jq.Mean):
    def _risk(self, x, p):
        return FACTOR * jnp.max(x)


def test_a_users_code_is_never_stored(compiles, folder):
    global FACTOR
    for FACTOR in 1, 2:
        assert compiles(jq.from_deviation(spread), 2 + 1.5 * FACTOR)
        assert compiles(Own(), 5 * FACTOR)
        members = {"__call__": staticmethod(spread), "__module__": "types"}
        made = type("Made", (), members)
        assert compiles(jq.from_deviation(made()), 2 + 1.5 * FACTOR)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("q", [*BUILT_IN, jq.smooth(jq.Quantile(0.9), 0.1)], ids=repr)
def test_every_family_can_be_stored(q, monkeypatch):
    class Named(Exception):
        pass

    def name_only(name, device, compiled):
        raise Named(cache._digest(name, device))

    monkeypatch.setattr(programs, "_loaded", type(programs._loaded)())
    monkeypatch.setattr(cache, "cached", name_only)
    for work in lambda: q.risk(Y, np.ones(len(Y))), lambda: jq.regress(q, X, Y):
        with pytest.raises(Named):
            work()


PROCESS = """
import sys, jax, numpy as np, jaxquad as jq
events = []
jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: events.append(e))
x = np.arange(float(sys.argv[1]))
fit = jq.regress(jq.Median(), x, 2 * x + (x % 3 == 1))
assert fit.converged and abs(fit.coef[0] - 2) < 1e-9
print(sum(event.endswith("backend_compile_duration") for event in events))
"""


def run_at_once(*lengths):
    """How many programs each process compiles."""
    commands = ([sys.executable, "-c", PROCESS, str(rows)] for rows in lengths)
    started = [subprocess.Popen(line, stdout=subprocess.PIPE) for line in commands]
    return [int(process.communicate()[0]) for process in started]


def test_processes_at_once_and_then_the_next_day(folder):
    assert max(run_at_once(100, 100)) == 1
    assert run_at_once(101) == [0]
    assert len(list(folder.iterdir())) == 1


def test_a_stored_program_loads_without_a_word(folder, capfd, monkeypatch):
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)
    assert run_at_once(100) + run_at_once(101) == [1, 0]
    assert not capfd.readouterr().err


def test_a_program_from_jaxs_own_cache_is_not_stored(folder, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder.parent / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    run_at_once(100)
    assert run_at_once(100) == [0]
    jq.clear_cache()
    run_at_once(100)
    assert list((folder.parent / "jax").iterdir()) and not list(folder.iterdir())


WITH_LAPACK = """
import jax, numpy as np
from jaxquad._execute import programs
lower = programs.call(jax.lax.linalg.cholesky, np.diag(np.float32([4, 9])))
print(*np.asarray(lower).diagonal())
"""


def test_a_new_process_runs_a_stored_program_that_calls_lapack(folder):
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", WITH_LAPACK])
        assert printed.split() == [b"2.0", b"3.0"]
    assert len(list(folder.iterdir())) == 1
