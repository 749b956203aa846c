"""Replace a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
import sys
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

_OPEN_STREAMS = {"/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}


# A command that is interrupted exits at once, and removes these first.
open_drafts: set[Path] = set()
# Set when one of the user's files has been replaced, as opposed to the cache's private ones.
replaced = threading.Event()


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike[str], is_private: bool = False
) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` if the block ends well."""
    path = Path(path).expanduser()
    if str(path) in _OPEN_STREAMS:
        # Opening it again would truncate a file that the shell redirected it to.
        sys.stdout.flush()
        with open(_OPEN_STREAMS[str(path)], "wb", closefd=False) as stream:
            yield stream
    elif path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
    else:
        try:
            yield from _by_way_of_a_draft(Path(os.path.realpath(path)), is_private)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None


def _by_way_of_a_draft(target: Path, is_private: bool) -> Iterator[BinaryIO]:
    if target.exists():
        target.open("ab").close()  # A rename alone would overwrite a read-only file.
    draft = target.with_name(f".jaxquad-{secrets.token_hex(8)}.tmp")
    open_drafts.add(draft)
    try:
        with open(
            draft, "xb", opener=partial(os.open, mode=0o600 if is_private else 0o666)
        ) as stream:
            if target.exists() and not is_private:
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if not is_private:
            replaced.set()
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
        open_drafts.discard(draft)
