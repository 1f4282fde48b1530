"""The store's folder: one checksummed file per key. docs/store.md describes the format.

There are no locks. A file appears by an atomic rename and is never changed afterwards, and any file
may vanish at any time, so that ranks and runs can share a folder and be killed at any point.
"""

import hashlib
import json
import logging
import os
import re
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.runtime.records import UnknownRecord, decode, encode

VERSION = 1
FORMAT = "lmor-fenicsx store"
MARKER = "lmor-store.json"
ENTRIES = "lmor-entries"
MAGIC = b"LMORSTOR"
# A temporary file that nobody has written to for so many seconds belongs to a run that died.
ABANDONED_AFTER = 3600

_SHARD = re.compile(r"[0-9a-f]{2}")
_OWN_FILE = re.compile(r"[0-9a-f]{32}\.(lmor|lmor-tmp)")

logger = logging.getLogger(__name__)


class Disk:
    """Records in a folder, under their keys.

    Args:
        folder: Made if it is missing. Files in it that are not the store's are left alone.
        limit: The most bytes of entries, or None for no limit.

    Raises:
        LmorError: If the path is a file, or a store of a newer format.
    """

    def __init__(self, folder: Path, limit: int | None) -> None:
        self.folder, self.limit = folder, limit
        self._warned: set[str] = set()
        # Bytes that may be written before the folder is measured again.
        self._room = 0
        if os.path.exists(folder) and not os.path.isdir(folder):
            raise LmorError(f"The store {folder} is a file; pass a folder.")
        try:
            self._claim()
        except OSError as error:
            self._cannot_write(error)

    def read(self, key: str) -> Any | None:
        """The record under a key; None if it is absent, damaged or of an unknown class."""
        path = self._path(key)
        try:
            value = _unpack(path.read_bytes(), key, path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            self._warn_once("read", f"cannot be read ({error}); results are recomputed.")
            return None
        except UnknownRecord as error:
            logger.info("Skipping %s, which another release wrote: %s", path, error)
            return None
        except (ValueError, TypeError, LookupError) as error:
            _remove(path)
            message = f"The store's entry {path} is damaged ({error}); it is recomputed."
            warnings.warn(message, LmorWarning, stacklevel=3)
            return None
        self.touch(key)
        return value

    def write(self, key: str, value: Any) -> None:
        """Write or replace an entry, and keep to the limit. A failing disk only warns."""
        chunks = _pack(value, key)
        size = sum(map(len, chunks))
        path = self._path(key)
        try:
            self._claim()
            if self.limit is not None and size > self.limit:
                _remove(path)
                self._warn_once("limit", f"skips a result of {size} bytes; raise its `limit`.")
                return
            self._make_room(size)
            self._publish(path, chunks)
        except OSError as error:
            self._cannot_write(error)
        else:
            self.touch(key)

    def touch(self, key: str) -> None:
        """Mark an entry as just used, if it exists and the disk allows."""
        path, now = self._path(key), time.time_ns()
        with suppress(OSError):
            try:
                # The file system's own clock ticks too slowly to order a burst of entries.
                os.utime(path, ns=(now, now))
            except PermissionError:
                os.utime(path)  # Only a file's owner may name the time.

    def prune(self, limit: int | None) -> int:
        """Delete abandoned temporary files, then the least recently used entries beyond `limit`.

        Returns:
            The bytes freed.
        """
        if not self._is_marked():
            return 0
        freed, entries = 0, []
        for path, status in self._own_files():
            if path.endswith(".lmor"):
                entries.append((status.st_mtime_ns, path, status.st_size))
            elif time.time() - status.st_mtime > ABANDONED_AFTER and _remove(path):
                freed += status.st_size
        excess = 0 if limit is None else sum(size for _, _, size in entries) - limit
        for _, path, size in sorted(entries):
            if excess <= 0:
                break
            try:
                os.unlink(path)
                freed += size
            except FileNotFoundError:
                pass  # Another run is pruning too.
            except OSError as error:
                self._cannot_write(error)
                continue
            excess -= size
        return freed

    def _path(self, key: str) -> Path:
        return self.folder / ENTRIES / key[:2] / f"{key}.lmor"

    def _make_room(self, size: int) -> None:
        """Free a tenth of the limit at a time, so that the folder is seldom listed."""
        if self.limit is None:
            return
        if size > self._room:
            self._room = max(size, self.limit // 10)
            self.prune(self.limit - self._room)
        self._room -= size

    def _claim(self) -> None:
        """Mark the folder as a store, unless it is one."""
        if not self._is_marked():
            text = json.dumps({"format": FORMAT, "version": VERSION}) + "\n"
            self._publish(self.folder / MARKER, [text.encode()], durable=True)

    def _is_marked(self) -> bool:
        """Whether the marker exists. Read anew each time: a newer release may have taken over."""
        try:
            marker = json.loads((self.folder / MARKER).read_bytes())
            if marker["format"] != FORMAT:
                raise ValueError("it names another format")
            _check_version(marker["version"], self.folder)
        except (FileNotFoundError, NotADirectoryError):
            return False
        except (OSError, ValueError, TypeError, LookupError) as error:
            # Every entry carries its version too, so they can still be trusted.
            self._warn_once("marker", f"has an unreadable {MARKER} ({error}); delete that file.")
        return True

    def _publish(self, path: Path, chunks: Iterable[Any], *, durable: bool = False) -> None:
        """Write a file under a temporary name and rename it."""
        scratch = self.folder / ENTRIES / "tmp"
        scratch.mkdir(parents=True, exist_ok=True)
        path.parent.mkdir(exist_ok=True)
        temporary = scratch / f"{uuid.uuid4().hex}.lmor-tmp"
        try:
            with open(temporary, "xb") as file:
                file.writelines(chunks)
                # Entries need no fsync: what a power cut spoils fails its checksum.
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(temporary, path)
        except BaseException:
            _remove(temporary)
            raise

    def _own_files(self) -> Iterator[tuple[str, os.stat_result]]:
        """The files that are named as only a store names them. Links are not followed."""
        for shard in _listing(self.folder / ENTRIES):
            named = shard.name == "tmp" or _SHARD.fullmatch(shard.name)
            for file in _listing(shard.path) if named and not shard.is_symlink() else ():
                with suppress(OSError):
                    if _OWN_FILE.fullmatch(file.name) and file.is_file(follow_symlinks=False):
                        yield file.path, file.stat()

    def _cannot_write(self, error: OSError) -> None:
        self._warn_once(
            "write",
            f"cannot be written ({error}); new results are kept in memory only. Free some space "
            "or choose a writable folder.",
        )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(f"The store {self.folder} {message}", LmorWarning, stacklevel=4)


def _pack(value: Any, key: str) -> list[Any]:
    """An entry's bytes: magic, checksum of the rest, one line of JSON, the buffers."""
    tree, buffers = encode(value)
    header = {"version": VERSION, "key": key, "buffers": list(map(len, buffers)), "value": tree}
    chunks: list[Any] = [json.dumps(header, separators=(",", ":")).encode() + b"\n", *buffers]
    checksum = hashlib.sha256()
    for chunk in chunks:
        checksum.update(chunk)
    return [MAGIC, checksum.digest(), *chunks]


def _unpack(data: bytes, key: str, path: Path) -> Any:
    start, view = len(MAGIC) + 32, memoryview(data)
    if data[:start] != MAGIC + hashlib.sha256(view[start:]).digest():
        raise ValueError("wrong checksum")
    end = data.index(b"\n", start) + 1
    header = json.loads(data[start:end])
    _check_version(header["version"], path)
    if header["key"] != key:
        raise ValueError("it belongs to another key")
    offsets = list(accumulate(header["buffers"], initial=end))
    if offsets[-1] != len(data):
        raise ValueError("wrong length")
    return decode(header["value"], [view[first:last] for first, last in pairwise(offsets)])


def _check_version(version: int, path: Path) -> None:
    if version > VERSION:
        raise LmorError(
            f"{path} is in store format {version}, and this release reads up to {VERSION}. It was "
            "left untouched. Upgrade lmor-fenicsx, or use another folder."
        )


def _listing(folder: Path | str) -> list[os.DirEntry[str]]:
    try:
        return list(os.scandir(folder))
    except OSError:
        return []


def _remove(path: Path | str) -> bool:
    try:
        os.unlink(path)
    except OSError:
        return False
    return True
