"""Writing the user's files, and the user's text into them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lmor_fenicsx.errors import LmorError

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The properties with which matplotlib draws a string as it is, and not as a formula."""

_NOT_TEXT = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Text with Python's escapes in place of the characters that XML and fonts cannot hold."""
    return _NOT_TEXT.sub(lambda found: ascii(found[0])[1:-1], str(text))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make a file's folder, and name the file if the body fails to write it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise LmorError(f"Cannot write {path}: {error}. Pass another path.") from error
