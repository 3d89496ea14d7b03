"""A study in an SQLite file. docs/format.md describes it."""

import contextlib
import dataclasses
import json
import math
import os
import sqlite3
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .encoding import decode_layout, encode_layout
from .ledger import NUMBER, Entry, Ledger
from .setup import Setup

FORMAT_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"SLHS")
_SECONDS_BETWEEN_SYNCS = 1
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
    "CREATE TABLE study (description TEXT NOT NULL, checksum INTEGER NOT NULL, revision TEXT)",
    "CREATE TABLE evaluations (id INTEGER PRIMARY KEY, point BLOB NOT NULL, value BLOB, "
    "substituted INTEGER NOT NULL, checksum INTEGER NOT NULL)",
)


class StudyFileError(ValueError):
    """A file cannot serve this study. It was left as it was."""


class Saved(NamedTuple):
    setup: Setup
    ledger: Ledger
    revision: str
    """New at every opening for writing, so that a study can tell if another has written."""


def read(path: Path) -> Saved | None:
    """Read a file without writing to it. `None` means that it is absent or empty."""
    if not path.exists():
        return None
    with _explained(path):
        try:
            with contextlib.closing(_connect(path, "ro")) as connection:
                return _read(path, connection)
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_READONLY"):
                raise
        # A write was cut short, and SQLite must first undo it.
        with contextlib.closing(_connect(path, "rw")) as connection:
            return _read(path, connection)


class Writer:
    """Holds a file's lock, which the system frees however the process ends."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self._path, self._connection = path, connection
        self._described: object = None
        self._synced = -math.inf
        self._is_logging = False
        self.revision = uuid.uuid4().hex

    def saved_revision(self) -> str | None:
        with _explained(self._path):
            if not _holds_a_study(self._path, self._connection):
                return None
            return self._connection.execute("SELECT revision FROM study").fetchone()[0]

    def keep_a_log(self) -> None:
        """Make each write cost microseconds. A kill still loses none, and a power cut little."""
        with _explained(self._path):
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = NORMAL")
        self._is_logging = True

    def write(self, setup: Setup, ledger: Ledger) -> None:
        """Write the unsaved entries in one transaction."""
        connection, described = self._connection, (setup, ledger.layout)
        entries = ((id_, ledger.entries[id_]) for id_ in sorted(ledger.unsaved))
        rows = ((id_, *entry, _checksum(id_, entry)) for id_, entry in entries if _holds(entry))
        with _explained(self._path):
            with connection:
                connection.execute("BEGIN")
                if described != self._described:
                    self._describe(setup, ledger)
                connection.executemany("REPLACE INTO evaluations VALUES (?, ?, ?, ?, ?)", rows)
            self._described = described
            if self._is_logging and time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                connection.execute("PRAGMA wal_checkpoint")
                self._synced = time.monotonic()
        ledger.unsaved.clear()

    def close(self) -> None:
        with contextlib.closing(self._connection), contextlib.suppress(sqlite3.Error):
            if self._described is not None:  # Leave one file, complete in itself.
                self._connection.execute("PRAGMA journal_mode = DELETE")

    def _describe(self, setup: Setup, ledger: Ledger) -> None:
        connection = self._connection
        if not _holds_a_study(self._path, connection):
            for statement in _SCHEMA:
                connection.execute(statement)
        text = json.dumps(dataclasses.asdict(setup) | {"outputs": encode_layout(ledger.layout)})
        connection.execute("DELETE FROM study")
        row = (text, zlib.crc32(text.encode()), self.revision)
        connection.execute("INSERT INTO study VALUES (?, ?, ?)", row)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[Writer]:
    with _explained(path):
        connection = _connect(path, "rwc")
    with contextlib.closing(Writer(path, connection)) as writer:
        with _explained(path):
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            connection.execute("BEGIN EXCLUSIVE")
            connection.execute("ROLLBACK")
        yield writer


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
    check_same_study(path, setup, saved.setup)
    budgets = saved.setup.budgets
    if budgets != setup.budgets[: len(budgets)] or any(
        entry.value is not None and entry != ledger.entries.get(id_)
        for id_, entry in saved.ledger.entries.items()
    ):
        raise StudyFileError(
            f"{path} holds values or a budget that this study lacks. Go on from "
            "`sj.Study.load(path)`, or save to another path."
        )


def _in_use(path: Path) -> StudyFileError:
    return StudyFileError(f"{path} is in use by another run. Wait for it, or choose another path.")


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    address = f"{path.as_uri()}?mode={mode}"
    return sqlite3.connect(address, timeout=0.5, isolation_level=None, uri=True)


def _holds_a_study(path: Path, connection: sqlite3.Connection) -> bool:
    application, version, tables = (
        connection.execute(query).fetchone()[0]
        for query in (
            "PRAGMA application_id",
            "PRAGMA user_version",
            "SELECT count(*) FROM sqlite_master",
        )
    )
    if (application, tables) == (0, 0) and path.stat().st_size % 512 == 0:
        return False
    if application != _APPLICATION_ID:
        raise StudyFileError(f"{path} is not a study of sslhs_jax. Choose another path.")
    if version != FORMAT_VERSION:
        raise StudyFileError(
            f"{path} has format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade sslhs_jax."
        )
    return True


def _read(path: Path, connection: sqlite3.Connection) -> Saved | None:
    connection.execute("BEGIN")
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
    fields = json.loads(text)
    ledger = Ledger(entries, decode_layout(fields.pop("outputs")))
    return Saved(Setup(**fields), ledger, revision)


def _holds(entry: Entry) -> bool:
    """A failure that `throw=False` let pass stays pending in the file, to be tried again."""
    return entry.value is None or not np.isnan(np.frombuffer(entry.value, NUMBER, 1)[0])


def _checksum(id_: int, entry: Entry) -> int:
    header = id_.to_bytes(8, "little", signed=True) + bytes([entry.substituted])
    return zlib.crc32(header + entry.point + (entry.value or b""))


def _damaged(path: Path, reason: object) -> StudyFileError:
    return StudyFileError(
        f"{path} is damaged, or is not a study ({reason}). Restore a copy, or choose another path."
    )


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError as error:
        raise _damaged(path, error) from error
    except sqlite3.Error as error:
        kind = getattr(error, "sqlite_errorname", "")
        if kind.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise _in_use(path) from error
        if kind.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY")):
            raise OSError(f"Cannot use {path}: {error}. Check its disk and permissions.") from error
        raise _damaged(path, error) from error
