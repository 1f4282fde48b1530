"""A solved board with all that the user is told about it, and the same as JSON."""

import json
import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from lmor_fenicsx.boards.cli.flags import FACES
from lmor_fenicsx.boards.temperatures import PITCH_TOLERANCE, PitchCheck, Temperatures


@dataclass(frozen=True)
class HeatResult:
    """What the table, the JSON file and the report show.

    Attributes:
        temperatures: The solution.
        settings: The options with which it was computed.
        time: When, in ISO 8601.
        warnings: Those that hold for it.
        check: The comparison with half the pitch, if it was made.
        changes: What differs from the result before, in words.
        moved: By reference, how much the mean temperature has risen since then, in K.
    """

    temperatures: Temperatures
    settings: Namespace
    time: str
    warnings: Sequence[str] = ()
    check: PitchCheck | None = None
    changes: Sequence[str] = ()
    moved: Mapping[str, float] = field(default_factory=dict)

    @property
    def others(self) -> list[str]:
        """The parts that no condition names, the warmest first."""
        parts, named = self.temperatures.parts, set(self.temperatures.named)
        return sorted((r for r in parts if r not in named), key=lambda r: -parts[r].mean)


def conditions_of(settings: Namespace) -> dict[str, Any]:
    """The keywords of `Conditions`."""
    given = vars(settings)
    tables = {"power": "power", "sinks": "sink", "junctions": "junction", "held": "hold"}
    return {
        "ambient": settings.ambient,
        **{face: settings.convection if given[face] is None else given[face] for face in FACES},
        **{name: given[flag] or {} for name, flag in tables.items()},
    }


def as_json(result: HeatResult) -> bytes:
    """The file that docs/board-commands.md describes. A key ends in its value's unit."""
    solved, settings, given = result.temperatures, result.settings, conditions_of(result.settings)
    hottest, balance = solved.hottest, solved.balance
    content = {
        "version": 1,
        "board": str(settings.board),
        "time": result.time,
        "conditions": {
            "ambient_C": solved.ambient,
            "cooling_W_per_m2K": {face: given[face] for face in FACES},
            "power_W": given["power"],
            "sinks_K_per_W": given["sinks"],
            "junctions_K_per_W": given["junctions"],
            "held_C": given["held"],
        },
        "model": {
            "pitch_mm": solved.pitch,
            "laminate_W_per_mK": settings.laminate,
            "plating_mm": settings.plating,
            "layers_mm": {layer.name: layer.thickness for layer in solved.board.stackup.layers},
            "region_mm": settings.region,
            "nets": settings.net,
            "unknowns": int(solved.unknowns),
        },
        "named": solved.named,
        "parts": {name: _part(result, name) for name in [*solved.named, *result.others]},
        "hottest": {
            "temperature_C": hottest.temperature,
            "x_mm": hottest.position[0],
            "y_mm": hottest.position[1],
            "layer": hottest.layer,
            "part": hottest.part,
        },
        "balance_W": {**asdict(balance), "remainder": balance.remainder},
        "error": solved.error,
        "certified": bool(solved.certified),
        "check": result.check and _check(result.check),
        "changes": result.changes,
        "warnings": result.warnings,
    }
    return json.dumps(_plain(content), indent=2, allow_nan=False).encode() + b"\n"


def _part(result: HeatResult, reference: str) -> dict[str, Any]:
    part = result.temperatures.parts[reference]
    return {
        "rise_K": part.rise,
        "mean_C": part.mean,
        "highest_C": part.highest,
        "junction_C": part.junction,
        "power_W": part.power,
        "moved_K": result.moved.get(reference),
    }


def _check(check: PitchCheck) -> dict[str, Any]:
    return {
        "passed": bool(check.passed),
        "tolerance": PITCH_TOLERANCE,
        "pitch_mm": check.pitch,
        "worst": check.worst,
        "rises_K": dict(check.rises),
        "changes": dict(check.changes),
    }


def _plain(value: Any) -> Any:
    """With null for a number that is not finite, which JSON does not have."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
