"""The loop of `--watch`: wait for a save, show the new result, and then write its files."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from lmor_fenicsx.boards.cli.ranks import COMM, on_first_rank, say
from lmor_fenicsx.errors import LmorError

POLL = 0.02
"""The seconds between two looks at the files."""
SETTLE = 0.01
"""A file is read once it has rested so long, which is more than a tick of the files' clock."""
GRACE = 0.4
"""A file that cannot be used may still be being written; it gets so long before a message."""


class Watched(Protocol):
    """An analysis that has a first result. Its methods are collective."""

    def update(self, saved: Collection[Path]) -> None:
        """Read these files, solve and print. On `LmorError` the last result stays."""

    def publish(self, outdated: Callable[[], bool]) -> None:
        """Write the files that are not up to date. It may give up once `outdated()` on rank 0."""

    def finish(self) -> None:
        """Write all files for the last time."""


class Saves:
    """Tells which files were written, replaced or deleted. Make it before they are first read."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths
        self._taken = self._stamps()

    def pending(self) -> bool:
        """Whether there is a save that `take` has not given yet."""
        return self._stamps() != self._taken

    def wait(self, give_up: Callable[[], bool]) -> bool:
        """Wait until a save is pending; False if `give_up()` comes first."""
        while not give_up():
            if self.pending():
                return True
            time.sleep(POLL)
        return False

    def take(self) -> set[Path]:
        """The files saved since the last call, once they rest or the grace has passed."""
        deadline, earlier, stamps = time.monotonic() + GRACE, None, self._stamps()
        while stamps != earlier and time.monotonic() < deadline:
            time.sleep(SETTLE)
            earlier, stamps = stamps, self._stamps()
        before, self._taken = self._taken, stamps
        return {path for path in self.paths if stamps.get(path) != before.get(path)}

    def _stamps(self) -> dict[Path, tuple[int, ...]]:
        stamps: dict[Path, tuple[int, ...]] = {}
        for path in self.paths:
            with suppress(OSError):
                status = path.stat()
                stamps[path] = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return stamps


def watch(saves: Saves, analysis: Watched, stop: threading.Event) -> None:
    """Follow the files until `stop` is set on rank 0. Collective."""
    say(f"Watching {' and '.join(map(str, saves.paths))}. Ctrl-C ends it.")
    unread: set[Path] = set()
    while on_first_rank(lambda: saves.wait(stop.is_set)):
        unread |= on_first_rank(saves.take)
        try:
            if unread:
                analysis.update(unread)
            unread = set()
        except LmorError as error:
            if not on_first_rank(lambda: _saved_again(saves)):
                _complain(f"{error} The last result stays until the next save.")
        try:
            analysis.publish(saves.pending)
        except LmorError as error:
            _complain(f"{error} The next save tries again.")
    analysis.finish()


@contextmanager
def stop_on_signal() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets an event, so that the ranks end together. A second one interrupts."""
    stop = threading.Event()

    def handle(*_: Any) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()
        if COMM.rank == 0:
            with suppress(OSError):  # `print` must not be entered twice
                os.write(2, b"\nFinishing the files. Another Ctrl-C ends at once.\n")

    is_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, handle) for n in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _saved_again(saves: Saves) -> bool:
    deadline = time.monotonic() + GRACE
    return saves.wait(lambda: time.monotonic() > deadline)


def _complain(message: str) -> None:
    if COMM.rank == 0:
        print(f"error: {message}", file=sys.stderr, flush=True)
