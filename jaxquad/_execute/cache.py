"""Compiled programs on disk, one file each. See docs/compilation.md.

Loading a file runs it, so the folder must be the user's alone. A file's name is a hash
of all that its code depends on. Whatever goes wrong here costs only a compilation.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import sys
import types
from collections.abc import Callable, Hashable, Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

import equinox as eqx
import jax
import jaxlib
import numpy as np
import platformdirs

from jaxquad import __version__
from jaxquad._core.atomic import replacing

_MOST_BYTES = 2**29
_SUFFIX = ".jaxquad-program"
_FILES = "*.jaxquad-*"  # the programs, and any drafts that a crash has left
# The libraries whose versions are part of every name.
_KNOWN_CODE = {"jaxquad", "equinox", "jax", "jaxlib", "jaxtyping", "numpy"}
_KNOWN_CODE |= {"builtins", "types", "typing"}
# Words in the names of JAX's settings that cannot change our code. Each release adds
# some that can, so any other setting is taken to matter.
_HARMLESS_SETTING = re.compile(
    # Reports, checks that only raise, and what `default_settings` lifts.
    "log_|logging|explain|dump|traceback|source_|pprint|captured_constants|_guard"
    "|debug_(nans|infs|key_reuse|leaked)|enable_checks|tracer_leaks|_promotion"
    "|disable_jit|no_tracing"
    # JAX's own cache, and the choice of devices. A program's device is in its name.
    "|_cache|platform|_devices?$|async_dispatch|cross_host|distributed|mtls"
    # Parts of JAX that we do not use, some of which add settings when imported.
    "|pallas|mosaic|jax2tf|export|prng|random|threefry"
)
_COMPILER_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
_HAS_OWNERS = os.name == "posix"
_last_settings: tuple[dict[str, object], str] = {}, ""


def clear_cache() -> None:
    """Delete the compiled programs that jaxquad keeps on disk between processes.

    They are kept in the user's cache folder, or in `JAXQUAD_CACHE_DIR`. Set that
    variable to `off` to keep none.

    Example:
        >>> jq.clear_cache()  # doctest: +SKIP
    """
    if (folder := _location()) is not None:
        for path in folder.glob(_FILES):
            path.unlink(missing_ok=True)


def compiler_settings() -> str:
    """This thread's settings of JAX that may change a program, for the program's name."""
    global _last_settings
    values, (last_values, text) = jax.config.values, _last_settings
    # This is on every call's way, and the settings seldom change.
    if values != last_values:
        text = repr([(name, values[name]) for name in _that_matter(tuple(values))])
        _last_settings = values, text
    return text


@functools.cache
def _that_matter(settings: tuple[str, ...]) -> list[str]:
    return sorted(name for name in settings if not _HARMLESS_SETTING.search(name))


def cached(
    name: Hashable, device: jax.Device, compiled: Callable[[], jax.stages.Compiled]
) -> jax.stages.Compiled:
    """The program of this name from disk, or else `compiled()`, which is then stored."""
    path = None
    # XLA and pickle raise errors of every kind, and none should stop the user's work.
    with contextlib.suppress(Exception):
        path = _private_folder() / f"{_digest(name, device)}{_SUFFIX}"
        return _read(path, device)
    program, is_new = _watched(compiled)
    if path is not None and is_new:
        with contextlib.suppress(Exception):
            _write(path, program)
            _evict(path.parent)
    return program


def _watched(
    compiled: Callable[[], jax.stages.Compiled],
) -> tuple[jax.stages.Compiled, bool]:
    """And whether it is new. One from JAX's own cache would be written without its code."""
    events = set()

    def listen(event: str, **_: object) -> None:
        events.add(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(listen)
    try:
        program = compiled()
    finally:
        jax.monitoring.unregister_event_listener(listen)
    has_missed = "compile_requests_use_cache" in events and "cache_hits" not in events
    return program, has_missed or not jax.config.values["jax_compilation_cache_dir"]


def _location() -> Path | None:
    chosen = os.environ.get("JAXQUAD_CACHE_DIR")
    if chosen is None:
        return platformdirs.user_cache_path("jaxquad", appauthor=False)
    return None if chosen.lower() in ("", "off") else Path(chosen).expanduser()


def _private_folder() -> Path:
    folder = _location()
    if folder is None or not jax.config.values["jax_enable_compilation_cache"]:
        raise FileNotFoundError("the cache is turned off")
    # Windows reports no owner, but keeps other users out of a user's home folder.
    if not (_HAS_OWNERS or folder.resolve().is_relative_to(Path.home().resolve())):
        raise PermissionError("another user could have written there")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _require_private(folder.stat())
    return folder


def _require_private(status: os.stat_result) -> None:
    if _HAS_OWNERS and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("another user could have written this")


class _NamePickler(pickle.Pickler):
    """Refuses a user's own classes and functions: their names do not fix their code."""

    def reducer_override(self, value: object) -> tuple:
        if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            if value.__module__.partition(".")[0] not in _KNOWN_CODE:
                raise pickle.PicklingError(f"{value} is the user's")
            # Some of JAX's cannot be imported by their names. Pickle checks the others:
            # a class that a user makes at run time may claim a library's module.
            if isinstance(value, type) and value.__module__.startswith("jax"):
                return str, (f"{value.__module__}.{value.__qualname__}",)
        return NotImplemented


def _digest(name: Hashable, device: jax.Device) -> str:
    hardware = device.id, device.device_kind, device.client.platform_version
    stream = io.BytesIO()
    pickler = _NamePickler(stream)
    pickler.fast = True  # Equal names then give equal bytes, whatever they share.
    flags = [os.environ.get(variable) for variable in _COMPILER_VARIABLES]
    pickler.dump((name, hardware, _environment(), flags))
    return hashlib.sha256(stream.getvalue()).hexdigest()


@functools.cache
def _environment() -> tuple[str, ...]:
    # The source, since a version number stays the same while it is edited.
    source = hashlib.sha256()
    for module in _modules(resources.files("jaxquad")):
        source.update(module.read_bytes())
    versions = __version__, *(library.__version__ for library in (jax, jaxlib, eqx, np))
    return source.hexdigest(), *versions, sys.version, platform.machine(), _processor()


def _modules(folder: Traversable) -> Iterator[Traversable]:
    """The files of code, on disk or in a zip, where they may be bytecode alone."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _modules(entry)


def _processor() -> str:
    """The CPU's model and instructions. Where those are not listed, the machine's name."""
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:
        lines = []
    wanted = "model", "flags", "Features", "CPU part"
    return "".join(line for line in lines if line.startswith(wanted)) or platform.node()


def _checksum(path: Path, content: bytes) -> bytes:
    # With the name, so that a sound file in another's place fails too.
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path, device: jax.Device) -> jax.stages.Compiled:
    # The module is experimental. Importing it here makes its loss cost only the cache.
    from jax.experimental.serialize_executable import deserialize_and_load

    with path.open("rb") as stream:
        _require_private(os.fstat(stream.fileno()))
        checksum, content = stream.read(32), stream.read()
    if checksum != _checksum(path, content):
        raise ValueError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        os.utime(path)
    code, inputs, outputs = pickle.loads(content)
    if b"lapack_" in code:
        _link_lapack()
    with _without_xla_log():
        return deserialize_and_load(code, inputs, outputs, device.client, [device])


@contextlib.contextmanager
def _without_xla_log() -> Iterator[None]:
    """On many CPUs, jaxlib 0.10.1 takes its own tuning hints for missing instructions.

    It then logs a false warning of a crash for each program that it loads. A program for
    another processor has another name here, and a real failure raises an error.
    """
    if jaxlib.__version__ != "0.10.1" or jax.config.values["jax_logging_level"] not in (
        None,
        "NOTSET",
    ):
        yield
        return
    from jaxlib.utils import absl_set_min_log_level  # type: ignore[import-not-found]

    absl_set_min_log_level(3)  # fatal errors only
    try:
        yield
    finally:
        absl_set_min_log_level(int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", 1)))


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. Until then a call crashes."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.lu).trace(matrix).lower(lowering_platforms=("cpu",))


def _write(path: Path, program: jax.stages.Compiled) -> None:
    from jax.experimental.serialize_executable import serialize

    content = pickle.dumps(serialize(program))
    with replacing(path, is_private=True) as stream:
        stream.write(_checksum(path, content) + content)


def _evict(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest fit."""
    files = [(path.stat(), path) for path in folder.glob(_FILES)]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
