"""The warnings that hold for a result, of which each is printed only when it is new."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_FIGURE = re.compile(r"(?<![\w.$#-])-?\d[\d.,]*(e[-+]?\d+)?")


class Notices:
    """Warnings by the step that gave them. A step that is done again replaces its own."""

    def __init__(self) -> None:
        self._by_step: dict[str, list[str]] = {}

    @property
    def current(self) -> list[str]:
        """All that still hold."""
        return list(dict.fromkeys(text for texts in self._by_step.values() for text in texts))

    @contextmanager
    def of(self, step: str) -> Iterator[None]:
        """Collect the body's warnings. If it fails, the step keeps those that it had."""
        # An edit shifts line numbers and temperatures, which makes no new warning.
        known = {_FIGURE.sub("", text) for text in self.current}
        found: list[str] = []
        show = warnings.showwarning

        def collect(message: Any, *place: Any, **more: Any) -> None:
            if _FIGURE.sub("", text := str(message)) not in known and text not in found:
                show(message, *place, **more)
            found.append(text)

        with warnings.catch_warnings():
            warnings.showwarning = collect
            yield
        self._by_step[step] = found
