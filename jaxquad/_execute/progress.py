"""Telling a user who is watching what a long wait is for."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError

Tick = Callable[[int], None]

_PATIENCE = 2.0
# Compilations that follow one another this closely are one wait.
_PAUSE = 0.5
_NOTICE = "jaxquad: compiling for data of this kind and size; later calls will not wait"


class _Wait:
    began = ended = -float("inf")
    is_explained = False

    @classmethod
    def explain(cls) -> None:
        if not cls.is_explained:
            cls.is_explained = True
            print(_NOTICE, file=sys.stderr, flush=True)


def _is_watched() -> bool:
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_silenced = os.environ.get("TQDM_DISABLE")
    return not is_silenced and (is_terminal or "ipykernel" in sys.modules)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Say so, once, when this and the compilations just before it have taken long."""
    now = time.monotonic()
    if now - _Wait.ended > _PAUSE:
        _Wait.began, _Wait.is_explained = now, False
    timer = threading.Timer(_Wait.began + _PATIENCE - now, _Wait.explain)
    if _is_watched() and not _Wait.is_explained:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _Wait.ended = time.monotonic()


@contextlib.contextmanager
def progress_bar(total: int) -> Iterator[Tick]:
    """A counter of finished fits, which becomes a bar if the job is long."""
    done, began, bar = 0, time.monotonic(), None
    lock, is_over = threading.Lock(), False

    def tick(count: int) -> None:
        if is_over:
            raise CancelledError  # This stops a worker that has outlived Ctrl-C.
        with lock:
            advance(count)

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        # Time spent compiling is no sign of a long job.
        worked = time.monotonic() - max(began, _Wait.ended)
        if bar is not None:
            bar.update(count)
        elif done < total and worked > 0.75 * _PATIENCE and _is_watched():
            from tqdm.auto import tqdm

            bar = tqdm(total=total, initial=done, unit=" fits", leave=False)

    try:
        yield tick
    finally:
        is_over = True
        if bar is not None:
            bar.close()
