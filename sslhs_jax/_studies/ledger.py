"""Every point that was asked for, with its value once that is known."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.outputs import Layout

NUMBER = np.dtype("<f8")


class Entry(NamedTuple):
    point: bytes
    value: bytes | None = None
    substituted: bool = False


RecordKey = tuple[int, int, str] | tuple[int, int]
"""A replication, a round, and the kind of a record. A lesson of format 2 has no kind."""


class Ledger:
    """A study's evaluations and records, and which of them are not yet saved.

    Evaluation i of replication r, out of R, has the id `i * R + r`. The records are the designs,
    points and estimates of a method that learns, and the lessons of format 2.
    """

    def __init__(
        self,
        entries: dict[int, Entry],
        layout: Layout | None,
        records: dict[RecordKey, bytes] | None = None,
    ) -> None:
        self.entries, self.layout, self.records = entries, layout, records or {}
        self.pending = {id_ for id_, entry in entries.items() if entry.value is None}
        self.unsaved: set[int] = set()
        self.unsaved_records: set[RecordKey] = set()

    def copy(self) -> "Ledger":
        copied = Ledger({**self.entries}, self.layout, {**self.records})
        copied.unsaved, copied.unsaved_records = {*self.unsaved}, {*self.unsaved_records}
        return copied

    def record(self, key: RecordKey, data: bytes) -> None:
        self.records[key] = data
        self.unsaved_records.add(key)

    def void_estimates(self) -> None:
        """Empty the records of all estimates, so that they are recomputed from changed values."""
        for key in [key for key in self.records if key[-1] == "estimate"]:
            self.record(key, b"")

    def mark_all_unsaved(self) -> None:
        self.unsaved.update(self.entries)
        self.unsaved_records.update(self.records)

    def ask(self, ids: Iterable[int], points: Float[np.ndarray, "count dim"]) -> None:
        for id_, point in zip(ids, points.astype(NUMBER), strict=True):
            if id_ not in self.entries:
                self.unsaved.add(id_)
                self.pending.add(id_)
                self.entries[id_] = Entry(point.tobytes())

    def tell(self, id_: int, value: Float[np.ndarray, " outputs"], substituted: bool) -> None:
        self.unsaved.add(id_)
        entry = Entry(self.entries[id_].point, value.astype(NUMBER).tobytes(), substituted)
        self.entries[id_] = entry
        self.pending.discard(id_)

    def told(self) -> list[int]:
        return sorted(self.entries.keys() - self.pending)

    @property
    def told_count(self) -> int:
        return len(self.entries) - len(self.pending)

    def substituted(self) -> list[int]:
        return [id_ for id_, entry in self.entries.items() if entry.substituted]

    def true_runs(self) -> list[int]:
        return [id_ for id_ in self.told() if not self.entries[id_].substituted]

    def holds_only_substitutes(self) -> bool:
        return all(entry.substituted or entry.value is None for entry in self.entries.values())

    def points(self, ids: Iterable[int], dim: int) -> Float[np.ndarray, "count dim"]:
        return _rows((self.entries[id_].point for id_ in ids), dim)

    def values(self, ids: Iterable[int]) -> Float[np.ndarray, "count outputs"]:
        outputs = 1 if self.layout is None else self.layout.size
        return _rows((self.entries[id_].value or b"" for id_ in ids), outputs)


def _rows(blobs: Iterable[bytes], width: int) -> Float[np.ndarray, "count width"]:
    return np.frombuffer(b"".join(blobs), NUMBER).reshape(-1, width).astype(np.float64)
