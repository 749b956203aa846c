"""Ctrl-C ends a command at once, and leaves its files as they were."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator

from jaxquad._core import atomic


@contextlib.contextmanager
def handled(is_whole_process: bool) -> Iterator[None]:
    """Exit from the signal's handler, without raising anything.

    Python drops a `KeyboardInterrupt` that is raised in a callback of the garbage collector,
    and a plain exit would wait for any compilation. Once a file has been replaced the
    command is as good as done, so it then takes a second Ctrl-C.
    """
    is_deaf = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    if is_deaf or threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(*_: object) -> None:
        if atomic.replaced.is_set():
            return atomic.replaced.clear()
        for draft in list(atomic.open_drafts):
            draft.unlink(missing_ok=True)
        os.write(2, b"jaxquad: interrupted\n")
        os._exit(130)

    atomic.replaced.clear()
    before = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN if is_whole_process else before)
