"""A lock on a study's file, in place of SQLite's own.

SQLite takes POSIX locks, which a process loses as soon as it closes any descriptor of the file,
as a simulator does that copies its folder. These locks belong to one descriptor.
"""

import contextlib
import errno
import io
import os
import struct
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

# The bytes that SQLite locks. They hold no data, and its other clients heed a lock on them.
_START, _LENGTH = 2**30, 512
_TAKEN = (errno.EAGAIN, errno.EACCES)
# Half a second lets a short read or save finish, and does not keep a second run waiting for long.
_ATTEMPTS, _SECONDS_BETWEEN_ATTEMPTS = 25, 0.02

_Kind = Callable[[io.FileIO, str], object]
"""A kind of lock. It sets a file to "read", "write" or "free", or raises `OSError` at once."""

_open_files: set[io.FileIO] = set()


class InUseError(Exception):
    """Another descriptor has the lock, in this process or in another."""


@contextlib.contextmanager
def held(path: Path, *, to_write: bool) -> Iterator[None]:
    """Hold the lock on a file. Readers share it. A writer has it alone, and may create the file."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(io.FileIO(path, "a+" if to_write else "r"))
        _open_files.add(file)
        stack.callback(_open_files.discard, file)
        for kind in _KINDS:
            if _take(kind, file, "write" if to_write else "read"):
                stack.callback(_free, kind, file)
                break
        else:
            if to_write:
                warnings.warn(
                    f"{path} is on a file system without locks. Two runs that use it at once "
                    "will damage it. Start only one, or choose a path on another disk.",
                    stacklevel=2,
                )
        yield


def _take(kind: _Kind, file: io.FileIO, state: str) -> bool:
    """Take the lock, or return False if the file system lacks this kind.

    Raise `InUseError` if another descriptor still holds it after all attempts.
    """
    for _ in range(_ATTEMPTS):
        try:
            kind(file, state)
            return True
        except OSError as error:
            if error.errno not in _TAKEN:
                return False
        time.sleep(_SECONDS_BETWEEN_ATTEMPTS)
    raise InUseError


def _free(kind: _Kind, file: io.FileIO) -> None:
    """Unlock explicitly. Closing is not enough if a child forked by C code shares the file."""
    if not file.closed:
        with contextlib.suppress(OSError):
            kind(file, "free")


def _close_inherited_files() -> None:
    """A forked worker that outlives a killed run must not keep its lock."""
    while _open_files:
        _open_files.pop().close()


if sys.platform == "win32":
    import msvcrt

    def _lock_region(file: io.FileIO, state: str) -> None:
        file.seek(_START)
        mode = msvcrt.LK_UNLCK if state == "free" else msvcrt.LK_NBLCK
        msvcrt.locking(file.fileno(), mode, _LENGTH)

    _KINDS: list[_Kind] = [_lock_region]
else:
    import fcntl

    def _lock_description(file: io.FileIO, state: str) -> None:
        """Use Linux's open file description (OFD) locks."""
        mode = {"read": fcntl.F_RDLCK, "write": fcntl.F_WRLCK, "free": fcntl.F_UNLCK}[state]
        request = struct.pack("hhqqi4x", mode, os.SEEK_SET, _START, _LENGTH, 0)
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, request)

    def _flock(file: io.FileIO, state: str) -> None:
        mode = {"read": fcntl.LOCK_SH, "write": fcntl.LOCK_EX, "free": fcntl.LOCK_UN}[state]
        fcntl.flock(file, mode | fcntl.LOCK_NB)

    # On Linux, SQLite's other clients do not see `flock`. On macOS and BSD they do.
    _HAS_DESCRIPTION_LOCKS = sys.platform == "linux" and hasattr(fcntl, "F_OFD_SETLK")
    _KINDS: list[_Kind] = [_lock_description, _flock] if _HAS_DESCRIPTION_LOCKS else [_flock]
    os.register_at_fork(after_in_child=_close_inherited_files)
