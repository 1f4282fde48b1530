"""What every solved board comes with, whatever was solved for."""

import json
import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from lmor_fenicsx.pcb.kicad.board import Board


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


@dataclass(frozen=True, kw_only=True)
class Result:
    """The circumstances of a solve.

    Attributes:
        board: The revision that was solved.
        settings: The options with which it was computed.
        time: When, in ISO 8601.
        warnings: Those that hold for it.
        changes: What differs from the result before, in words.
    """

    board: Board
    settings: Namespace
    time: str = field(default_factory=_now)
    warnings: Sequence[str] = ()
    changes: Sequence[str] = ()

    @property
    def status(self) -> str:
        """The line below a report's title."""
        return f"Solved at {self.time[:19].replace('T', ' ')}."

    def json(self, figures: Mapping[str, Any]) -> bytes:
        """A JSON file of these figures and the circumstances."""
        head = {"version": 1, "board": str(self.settings.board), "time": self.time}
        content = {**head, **figures, "changes": self.changes, "warnings": self.warnings}
        return json.dumps(_plain(content), indent=2, allow_nan=False).encode() + b"\n"

    def describe_stackup(self) -> tuple[str, str]:
        """A row of a report's table of settings."""
        stackup = self.board.stackup
        layers = f"{len(stackup.copper_layers)} copper layers, {stackup.thickness:.4g} mm"
        return f"Stack-up ({stackup.origin})", layers

    def describe_crop(self) -> list[tuple[str, str]]:
        """The rows of that table which say what was left out."""
        rows = []
        if region := self.settings.region:
            rows.append(("Region", "from {:g}, {:g} to {:g}, {:g} mm".format(*region)))
        if nets := self.settings.net:
            rows.append(("Nets kept", ", ".join(nets)))
        return rows


def _plain(value: Any) -> Any:
    """With null for a number that is not finite, which JSON does not have."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
