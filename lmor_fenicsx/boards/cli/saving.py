"""Replacing files in one step, so that a reader or an interruption never meets half of one."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from lmor_fenicsx.boards.cli.ranks import COMM, on_first_rank
from lmor_fenicsx.runtime.files import writing


def save(path: Path, content: bytes) -> None:
    """Replace a file, or make it. Not collective."""
    draft = _draft(path)
    try:
        with writing(path):
            draft.write_bytes(content)
            draft.replace(path)
    finally:
        _discard(draft)


def save_together(path: Path, write: Callable[[Path], None]) -> None:
    """Replace a file by what a collective `write` makes. Collective."""
    draft = COMM.bcast(_draft(path))

    def finish() -> None:
        with writing(path):
            draft.replace(path)

    try:
        write(draft)
        on_first_rank(finish)
    finally:
        _discard(draft)


def remove(path: Path) -> None:
    """Delete a file that no longer holds, if it is there. Not collective."""
    with writing(path):
        path.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    return path.with_name(f".lmor-{secrets.token_hex(8)}{path.suffix}")


def _discard(draft: Path) -> None:
    with suppress(OSError):
        draft.unlink()
