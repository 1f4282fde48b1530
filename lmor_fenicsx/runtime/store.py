"""Local results under the digest of their inputs, in memory and optionally on disk."""

import os
import re
import weakref
from collections import OrderedDict
from numbers import Real
from pathlib import Path
from typing import Any

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.runtime.disk import Disk
from lmor_fenicsx.runtime.records import is_record, nbytes

# Retired records may always fill so many bytes, however little is live.
SMALLEST_POOL = 16 * 2**20
# What Python needs for a record beyond its data, roughly. It keeps a pool of tiny records bounded.
OVERHEAD = 1024

_KEY = re.compile(r"[0-9a-f]{32}")


class Store:
    """A cache of local results. It belongs to one rank and one thread, and makes no MPI calls.

    The store does not keep alive what is in use: whoever puts or gets a record holds it, and hands
    it to `retire` when done. Retired records stay in memory, the least recently retired leaving
    first, up to half of the live bytes or 16 MiB, whichever is more.

    Args:
        folder: Where records persist; None for memory only. Ranks and runs may share a folder.
        limit: The most bytes in the folder. The least recently used entries make room.

    Raises:
        LmorError: If the folder holds a store of a newer format. It is left untouched.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None = None, *, limit: float | None = None
    ) -> None:
        if not (folder is None or isinstance(folder, str | os.PathLike)) or folder == "":
            raise LmorError(f"The store's folder is {folder!r}; pass a path, or None for memory.")
        if folder is None and limit is not None:
            raise LmorError("`limit` bounds a store's folder; pass a folder too, or no limit.")
        # Absolute, so that a later change of the working directory does not move the store.
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        self.limit = _as_bytes(limit)
        self._disk = None if self.folder is None else Disk(self.folder, self.limit)
        self._alive = _Alive()
        self._pool: OrderedDict[str, tuple[Any, int]] = OrderedDict()
        self._retired_bytes = 0

    def __repr__(self) -> str:
        """The folder and the memory in use."""
        folder = None if self.folder is None else str(self.folder)
        return f"<Store {folder!r}: {self.live_bytes} bytes live, {self.retired_bytes} retired>"

    @property
    def live_bytes(self) -> int:
        """The size of the records that others hold and have not retired."""
        return self._alive.nbytes - self._retired_bytes

    @property
    def retired_bytes(self) -> int:
        """The size of the records that the store itself keeps in memory."""
        return self._retired_bytes

    def get(self, key: str) -> Any | None:
        """The record under a key, or None. It is live again: hold it, and retire it when done."""
        _check_key(key)
        record = self._alive.get(key)
        if record is not None:
            self._leave_pool(key)
            if self._disk:
                self._disk.touch(key)
        elif self._disk and (record := self._disk.read(key)) is not None:
            self._alive.add(key, record)
        return record

    def put(self, key: str, record: Any) -> None:
        """Enter a live record, in place of any other under its key, and write it to the folder."""
        _check_key(key)
        _check_record(record)
        self._alive.add(key, record)
        self._leave_pool(key)
        self._shrink_pool()
        if self._disk:
            self._disk.write(key, record)

    def retire(self, key: str, record: Any) -> None:
        """Take over a record that is no longer in use, in case it is wanted again.

        Nothing is written. A record that a later `put` has replaced is ignored.
        """
        _check_key(key)
        _check_record(record)
        current = self._alive.get(key)
        if current is None:
            self._alive.add(key, record)
        elif current is not record:
            return
        self._leave_pool(key)
        size = self._alive.size(key)
        # A record too large for the pool would only flush it on its way through.
        if size <= max((self.live_bytes - size) // 2, SMALLEST_POOL):
            self._pool[key] = record, size
            self._retired_bytes += size
        self._shrink_pool()
        if self._disk:
            self._disk.touch(key)

    def prune(self, limit: float | None = None) -> int:
        """Shrink the folder, least recently used entries first, and delete what dead runs left.

        Args:
            limit: The most bytes to keep, for this call only. None is the store's own limit.

        Returns:
            The bytes freed on disk. Records in memory are not affected.
        """
        keep = self.limit if limit is None else _as_bytes(limit)
        return self._disk.prune(keep) if self._disk else 0

    def _leave_pool(self, key: str) -> None:
        self._retired_bytes -= self._pool.pop(key, (None, 0))[1]

    def _shrink_pool(self) -> None:
        while self._retired_bytes > max(self.live_bytes // 2, SMALLEST_POOL):
            self._leave_pool(next(iter(self._pool)))


class _Alive:
    """Weak references to records, and the sum of the sizes of those that still exist."""

    def __init__(self) -> None:
        self.nbytes = 0
        self._entries: dict[str, tuple[weakref.ref[Any], int]] = {}

    def get(self, key: str) -> Any | None:
        entry = self._entries.get(key)
        return None if entry is None else entry[0]()

    def size(self, key: str) -> int:
        return self._entries[key][1]

    def add(self, key: str, record: Any) -> None:
        size = nbytes(record) + OVERHEAD
        # A strong reference from the callback would tie this table into a cycle.
        table = weakref.ref(self)

        def forget(reference: weakref.ref[Any]) -> None:
            alive = table()
            if alive is not None and alive._entries.get(key, (None, 0))[0] is reference:
                alive._discard(key)

        self._discard(key)
        self._entries[key] = weakref.ref(record, forget), size
        self.nbytes += size

    def _discard(self, key: str) -> None:
        _, size = self._entries.pop(key, (None, 0))
        self.nbytes -= size


def _check_key(key: Any) -> None:
    if not isinstance(key, str) or not _KEY.fullmatch(key):
        raise LmorError(f"The key {key!r} is not 32 hex digits; make keys with `digest`.")


def _check_record(record: Any) -> None:
    if not is_record(record):
        raise LmorError(
            f"A store holds records, not a {type(record).__name__}; mark its class with @record."
        )


def _as_bytes(limit: Any) -> int | None:
    if limit is None:
        return None
    if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) >= 0:
        raise LmorError(f"The store's limit is {limit!r}; pass a number of bytes, such as 2e9.")
    return int(min(float(limit), 2**62))
