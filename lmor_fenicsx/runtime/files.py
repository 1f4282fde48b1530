"""Writing the user's files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lmor_fenicsx.errors import LmorError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make a file's folder, and name the file if the body fails to write it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise LmorError(f"Cannot write {path}: {error}. Pass another path.") from error
