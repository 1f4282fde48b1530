"""Results that are in use, of which the least recently read wait on disk when memory is capped.

They go to anonymous files and not to the store, whose entries may be pruned or replaced while an
old solution still needs them.
"""

import tempfile
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lmor_fenicsx.errors import LmorWarning
from lmor_fenicsx.runtime.records import decode, encode, nbytes

SMALLEST = 2**15
"""Records of fewer bytes are not worth a trip to the disk."""

FILE_BYTES = 2**28
"""A file takes records until it is this long, and is freed with the last of them."""


class _File:
    def __init__(self, folder: Path | None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.size = 0

    def append(self, buffers: list[memoryview]) -> list[int]:
        """Write the buffers; returns where each starts, and where the last ends."""
        self._file.seek(self.size)
        self._file.writelines(buffers)
        self._file.flush()
        ends = np.cumsum([self.size, *(buffer.nbytes for buffer in buffers)]).tolist()
        self.size = ends[-1]
        return list(ends)

    def read(self, ends: list[int]) -> list[memoryview]:
        self._file.seek(ends[0])
        data = memoryview(self._file.read(ends[-1] - ends[0]))
        return [data[a - ends[0] : b - ends[0]] for a, b in zip(ends, ends[1:], strict=False)]


class Slot:
    """A record: in memory, on disk, or both."""

    def __init__(self, record: Any, parking: "Parking | None") -> None:
        self.record, self._parking = record, parking
        self.written: tuple[_File, Any, list[int]] | None = None

    def get(self) -> Any:
        """The record."""
        if (record := self.record) is None and self.written is not None:
            file, tree, ends = self.written
            self.record = record = decode(tree, file.read(ends))
        if self._parking is not None:
            self._parking.use(self)
        return record


class Parking:
    """Keeps the large records of one rank within so many bytes of memory; None is no cap."""

    def __init__(self, memory: float | None, folder: Path | None) -> None:
        self._memory, self._folder = memory, folder
        self._held: OrderedDict[weakref.ref[Slot], int] = OrderedDict()
        self._bytes = 0
        self._file: _File | None = None

    def slot(self, record: Any) -> Slot:
        """Take a record in."""
        if self._memory is None or nbytes(record) < SMALLEST:
            return Slot(record, None)
        self.use(slot := Slot(record, self))
        return slot

    def use(self, slot: Slot) -> None:
        """Note that a slot's record is in memory, and make room for it."""
        if (reference := weakref.ref(slot)) not in self._held:
            self._held[weakref.ref(slot, self._forget)] = nbytes(slot.record)
            self._bytes += self._held[reference]
        self._held.move_to_end(reference)
        while self._memory is not None and self._bytes > self._memory and len(self._held) > 1:
            reference, size = self._held.popitem(last=False)
            self._bytes -= size
            if (oldest := reference()) is not None:
                self._park(oldest)

    def _forget(self, reference: weakref.ref[Slot]) -> None:
        self._bytes -= self._held.pop(reference, 0)

    def _park(self, slot: Slot) -> None:
        try:
            if slot.written is None:
                if self._file is None or self._file.size > FILE_BYTES:
                    self._file = _File(self._folder)
                tree, buffers = encode(slot.record)
                slot.written = self._file, tree, self._file.append(buffers)
            slot.record = None
        except OSError as error:
            self._memory = None
            warnings.warn(
                f"Local results cannot be moved to disk ({error}), so the option `memory` no "
                "longer holds. Give the problem a store on a disk with room.",
                LmorWarning,
                stacklevel=2,
            )


class Results[Item, Result](Mapping[Item, Result]):
    """A mapping whose values are read when they are asked for."""

    def __init__(self, slots: Iterable[tuple[Item, Slot]] = ()) -> None:
        self.slots = dict(slots)

    def __getitem__(self, item: Item) -> Result:
        """The result, from disk if need be."""
        return self.slots[item].get()

    def __contains__(self, item: object) -> bool:
        """Without reading."""
        return item in self.slots

    def __iter__(self) -> Iterator[Item]:
        """The items."""
        return iter(self.slots)

    def __len__(self) -> int:
        """Their number."""
        return len(self.slots)

    def copy(self) -> "Results[Item, Result]":
        """The present results, whatever becomes of this mapping."""
        return Results(self.slots.items())
