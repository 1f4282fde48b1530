"""A solved board with all that the user is told about it, and the same as JSON."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from lmor_fenicsx.boards.cli.flags import FACES
from lmor_fenicsx.boards.cli.result import Result
from lmor_fenicsx.boards.temperatures import PITCH_TOLERANCE, PitchCheck, Temperatures


@dataclass(frozen=True)
class HeatResult(Result):
    """What the table, the JSON file and the report show.

    Attributes:
        temperatures: The solution.
        moved: By reference, how much the mean temperature has risen since the result before, in K.
        check: The comparison with half the pitch, if it was made.
    """

    temperatures: Temperatures
    moved: Mapping[str, float]
    check: PitchCheck | None = None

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
    }
    return result.json(content)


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
