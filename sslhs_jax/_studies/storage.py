"""A study in an SQLite file. docs/development/format.md describes it."""

import contextlib
import ctypes
import json
import math
import os
import shutil
import sqlite3
import tempfile
import threading
import time
import urllib.parse
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import locks
from .encoding import decode_layout, encode_layout
from .ledger import NUMBER, Entry, Ledger
from .setup import Setup

FORMAT_VERSION = 3
"""The newest version. A study is written in the oldest that holds it, which more releases read."""

_APPLICATION_ID = int.from_bytes(b"SLHS")
_WITHOUT_LOCKS = "win32-none" if os.name == "nt" else "unix-none"  # `locks.py` does the locking.
_LOGS = ("-wal", "-journal")
_SECONDS_BETWEEN_SYNCS = 1.0

# The statements that bring a file up to each version from the one before.
_ADDED_BY_VERSION = (
    (
        f"PRAGMA application_id = {_APPLICATION_ID}",
        "CREATE TABLE study (description TEXT NOT NULL, checksum INTEGER NOT NULL, revision TEXT)",
        "CREATE TABLE evaluations (id INTEGER PRIMARY KEY, point BLOB NOT NULL, value BLOB, "
        "substituted INTEGER NOT NULL, checksum INTEGER NOT NULL)",
    ),
    (
        "CREATE TABLE lessons (replication INTEGER, round INTEGER, numbers BLOB NOT NULL, "
        "checksum INTEGER NOT NULL, PRIMARY KEY (replication, round))",
    ),
    (
        "CREATE TABLE records (replication INTEGER, round INTEGER, kind TEXT, "
        "arrays BLOB NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (replication, round, kind))",
    ),
)


class StudyFileError(ValueError):
    """A file cannot serve this study. It was left as it was."""


class Saved(NamedTuple):
    setup: Setup
    ledger: Ledger
    revision: str
    """New at every opening for writing, so that a study can tell if another has written."""


def read(path: Path) -> Saved | None:
    """Read a file without writing to it or its folder. `None` means it is absent or empty."""
    if not path.exists():
        return None
    with _translated_errors(path), locks.held(path, to_write=False), _read_only(path) as connection:
        return _read(path, connection)


class Syncer:
    """Decides when to sync writes to the disk, which costs far more than the writes themselves.

    It syncs at most once a second, and within a second of a write unless a model holds the GIL.
    """

    def __init__(self, sync: Callable[[], object]) -> None:
        self._sync = sync
        self._due = -math.inf
        self._timer: threading.Timer | None = None
        self._lock = threading.Lock()

    def write(self, transaction: Callable[[], object]) -> None:
        with self._lock:
            transaction()
            wait = self._due - time.monotonic()
            if wait <= 0:  # Sync here, since a model that holds the GIL would stall a timer.
                self._sync_now()
            elif self._timer is None:  # The next write may be hours away.
                self._timer = threading.Timer(wait, self._on_timer)
                self._timer.daemon = True
                self._timer.start()

    def stop(self) -> None:
        with self._lock:
            self._cancel_timer()

    def _on_timer(self) -> None:
        # After a failure the sync is still due, so the next write tries it again and raises.
        with self._lock, contextlib.suppress(Exception):
            if self._timer is threading.current_thread():
                self._sync_now()

    def _sync_now(self) -> None:
        self._cancel_timer()
        self._sync()
        self._due = time.monotonic() + _SECONDS_BETWEEN_SYNCS

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


class Writer:
    """Writes to a file whose lock is held. Until the first write, the file stays as it was."""

    def __init__(self, path: Path) -> None:
        self._path, self._process = path, os.getpid()
        self._connection: sqlite3.Connection | None = None
        self._described: object = None
        self._syncer: Syncer | None = None
        self.revision = uuid.uuid4().hex

    def saved_revision(self) -> str | None:
        with _translated_errors(self._path), _read_only(self._path) as connection:
            if not _holds_a_study(self._path, connection):
                return None
            return (connection.execute("SELECT revision FROM study").fetchone() or [None])[0]

    def keep_a_log(self) -> None:
        """Switch to a write-ahead log, so that each write costs microseconds.

        A killed process still loses no value, and a power cut loses only those not yet synced.
        """
        with _translated_errors(self._path):
            connection = self._connected()
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = NORMAL")  # Only `wal_checkpoint` syncs.
        self._syncer = Syncer(lambda: connection.execute("PRAGMA wal_checkpoint").fetchall())

    def write(self, setup: Setup, ledger: Ledger) -> None:
        """Write the unsaved entries in one transaction."""
        if os.getpid() != self._process:
            return
        with _translated_errors(self._path):
            if self._syncer is None:
                self._commit(setup, ledger)
            else:
                self._syncer.write(lambda: self._commit(setup, ledger))
        ledger.unsaved.clear()
        ledger.unsaved_records.clear()

    def close(self) -> None:
        """Merge the log into the file and close it. If that fails, the log keeps the values."""
        if self._connection is None:
            return
        if os.getpid() != self._process:
            # A forked child is exiting. If it freed the connection, that would delete the log.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._connection))
            return
        with contextlib.closing(self._connection), contextlib.suppress(sqlite3.Error, OSError):
            if self._syncer is not None:
                self._syncer.stop()
            # Without a write-ahead log, a weaker setting is not safe against a power cut.
            self._connection.execute("PRAGMA synchronous = EXTRA")
            self._connection.execute("PRAGMA journal_mode = DELETE")
            Path(f"{self._path}-shm").unlink(missing_ok=True)  # Another reader may leave one.

    def _connected(self) -> sqlite3.Connection:
        if self._connection is None:
            self._connection = _connect(self._path, "rw")
            self._connection.execute("PRAGMA synchronous = EXTRA")
            self._connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops at a cache.
        return self._connection

    def _commit(self, setup: Setup, ledger: Ledger) -> None:
        described = (setup, ledger.layout)
        entries = ((id_, ledger.entries[id_]) for id_ in sorted(ledger.unsaved))
        rows = (
            (id_, *entry, _checksum(id_, entry)) for id_, entry in entries if _should_save(entry)
        )
        with self._connected() as connection:
            connection.execute("BEGIN")
            if described != self._described:
                self._describe(setup, ledger)
            connection.executemany("REPLACE INTO evaluations VALUES (?, ?, ?, ?, ?)", rows)
            for key in sorted(ledger.unsaved_records):
                row = (*key, ledger.records[key], _record_checksum(key, ledger.records[key]))
                table = "lessons" if len(key) == 2 else "records"
                connection.execute(f"REPLACE INTO {table} VALUES ({','.join('?' * len(row))})", row)
        self._described = described

    def _describe(self, setup: Setup, ledger: Ledger) -> None:
        connection = self._connected()
        version = _version(connection) if _holds_a_study(self._path, connection) else 0
        # Create the tables of a new file, or migrate an older one.
        for statements in _ADDED_BY_VERSION[version : setup.version]:
            for statement in (*statements, f"PRAGMA user_version = {setup.version}"):
                connection.execute(statement)
        text = json.dumps(setup.fields() | {"outputs": encode_layout(ledger.layout)})
        connection.execute("DELETE FROM study")
        row = (text, zlib.crc32(text.encode()), self.revision)
        connection.execute("INSERT INTO study VALUES (?, ?, ?)", row)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[Writer]:
    with contextlib.ExitStack() as stack:
        with _translated_errors(path):
            stack.enter_context(locks.held(path, to_write=True))
        yield stack.enter_context(contextlib.closing(Writer(path)))


@contextlib.contextmanager
def locked_as_read(path: Path, saved: Saved | None) -> Iterator[Writer]:
    """Lock the file, unless another run has written to it since `saved` was read."""
    with locked(path) as writer:
        if writer.saved_revision() != (saved and saved.revision):
            raise _in_use(path)
        yield writer


def as_path(path: str | os.PathLike[str]) -> Path:
    resolved = Path(path).expanduser().resolve()
    if resolved.is_dir() or not resolved.parent.is_dir():
        raise StudyFileError(f"{path} must name a file in a folder that exists.")
    return resolved


def check_same_study(path: Path, setup: Setup, saved: Setup) -> None:
    if differences := setup.differences(saved):
        raise StudyFileError(
            f"{path} holds another study: {'; '.join(differences)}. "
            "Repeat its arguments, or choose another path."
        )


def check_can_replace(path: Path, setup: Setup, ledger: Ledger, saved: Saved) -> None:
    """Raise if overwriting `saved` with this study would lose a value or a budget."""
    check_same_study(path, setup, saved.setup)
    budgets = saved.setup.budgets

    def is_lost(entry: Entry, own: Entry | None) -> bool:
        if entry.value is None or entry == own:
            return False
        has_true_value = own is not None and own.value is not None and not own.substituted
        return not (entry.substituted and has_true_value and setup.has_surrogate)

    lost = (is_lost(entry, ledger.entries.get(id_)) for id_, entry in saved.ledger.entries.items())
    if budgets != setup.budgets[: len(budgets)] or any(lost):
        raise StudyFileError(
            f"{path} holds values or a budget that this study lacks. Go on from "
            "`sj.Study.load(path)`, or save to another path."
        )


def _in_use(path: Path) -> StudyFileError:
    return StudyFileError(f"{path} is in use by another run. Wait for it, or choose another path.")


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    """Open a file whose lock the caller holds. The mode "ro" ignores any log beside it."""
    # Escape slashes too, or the server in //server/share would be read as the URI's authority.
    name = urllib.parse.quote(os.fsencode(path.as_posix()), safe="")
    address = f"file:{name}?mode={mode}&immutable={mode == 'ro':d}&vfs={_WITHOUT_LOCKS}"
    connection = sqlite3.connect(address, isolation_level=None, check_same_thread=False, uri=True)
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # Then a log needs no shared memory.
    return connection


@contextlib.contextmanager
def _read_only(path: Path) -> Iterator[sqlite3.Connection]:
    """Connect without changing the file. Recovery from a log writes, so it is done on a copy."""
    logs = [suffix for suffix in _LOGS if os.path.exists(f"{path}{suffix}")]
    with contextlib.ExitStack() as stack:
        if logs:
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "study"
            for suffix in ("", *logs):
                shutil.copyfile(f"{path}{suffix}", f"{copy}{suffix}")
        connection = _connect(copy, "rw") if logs else _connect(path, "ro")
        yield stack.enter_context(contextlib.closing(connection))


def _holds_a_study(path: Path, connection: sqlite3.Connection) -> bool:
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (tables,) = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
    # SQLite writes whole pages, whose size is a multiple of 512.
    if (application, tables) == (0, 0) and path.stat().st_size % 512 == 0:
        return False
    if application != _APPLICATION_ID:
        raise StudyFileError(f"{path} is not a study of sslhs_jax. Choose another path.")
    if not 1 <= (version := _version(connection)) <= FORMAT_VERSION:
        raise StudyFileError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade sslhs_jax."
        )
    return True


def _read(path: Path, connection: sqlite3.Connection) -> Saved | None:
    if not _holds_a_study(path, connection):
        return None
    if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise _damaged(path, verdict)
    text, checksum, revision = connection.execute("SELECT * FROM study").fetchone() or (None, 0, "")
    if not isinstance(text, str) or zlib.crc32(text.encode()) != checksum:
        raise _damaged(path, "its description fails its checksum")
    entries = {}
    for id_, point, value, flag, checksum in connection.execute("SELECT * FROM evaluations"):
        entries[id_] = Entry(point, value, bool(flag))
        is_binary = isinstance(point, bytes) and isinstance(value, bytes | None)
        if not is_binary or _checksum(id_, entries[id_]) != checksum:
            raise _damaged(path, f"evaluation {id_} fails its checksum")
    fields, version, records = json.loads(text), _version(connection), {}
    for table in ("lessons", "records")[: version - 1]:  # Versions 2 and 3 each added one.
        for *key, data, checksum in connection.execute(f"SELECT * FROM {table}"):
            is_typed = [*map(type, key)] == [int, int, str][: len(key)] and isinstance(data, bytes)
            if not is_typed or _record_checksum(key, data) != checksum:
                raise _damaged(path, f"a row of its {table} fails its checksum")
            records[tuple(key)] = data
    ledger = Ledger(entries, decode_layout(fields.pop("outputs")), records)
    return Saved(Setup.read(fields, version), ledger, revision)


def _version(connection: sqlite3.Connection) -> int:
    return connection.execute("PRAGMA user_version").fetchone()[0]


def _record_checksum(key: Sequence[Any], data: bytes) -> int:
    numbers = b"".join(each.to_bytes(8, "little", signed=True) for each in key[:2])
    return zlib.crc32(numbers + "".join(key[2:]).encode() + data)


def _should_save(entry: Entry) -> bool:
    """Skip a NaN that `throw=False` let pass. It stays pending in the file, to be tried again."""
    is_settled = entry.value is None or entry.substituted
    return is_settled or not np.isnan(np.frombuffer(entry.value or b"", NUMBER, 1)[0])


def _checksum(id_: int, entry: Entry) -> int:
    header = id_.to_bytes(8, "little", signed=True) + bytes([entry.substituted])
    return zlib.crc32(header + entry.point + (entry.value or b""))


def _damaged(path: Path, reason: object) -> StudyFileError:
    return StudyFileError(
        f"{path} is damaged, or is not a study ({reason}). Restore a copy, or choose another path."
    )


@contextlib.contextmanager
def _translated_errors(path: Path) -> Iterator[None]:
    """Turn the errors of SQLite and of the lock into `StudyFileError` or `OSError`."""
    try:
        yield
    except locks.InUseError:
        raise _in_use(path) from None
    except UnicodeDecodeError as error:
        raise _damaged(path, error) from error
    except sqlite3.Error as error:
        kind = getattr(error, "sqlite_errorname", "")
        if kind.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY")):
            raise OSError(f"Cannot use {path}: {error}. Check its disk and permissions.") from error
        raise _damaged(path, error) from error
