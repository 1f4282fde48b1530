"""A cross-cut heat sink: rows of short plate fins on a base. Lengths are in millimetres."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

PITCH = (6.0, 14.0)
"""From one fin to the next, across the fins (x) and along them (y)."""

BASE = 3.0
GAP = 2.0


@dataclass(frozen=True)
class Fin:
    """A fin's shape.

    Attributes:
        height: Above the base.
        root: Its thickness at the base.
        tip: Its thickness at the top.
        rows: How many rows it spans. It takes the place of the fins behind it.
        bore: The radius of a hole through its middle; 0 for none.
    """

    height: float = 25.0
    root: float = 2.0
    tip: float = 2.0
    rows: int = 1
    bore: float = 0.0


@dataclass(frozen=True)
class HeatSink:
    """The geometry, as a function of a gmsh model.

    The physical groups are the volumes "copper" (the base) and "aluminium" (the fins), and the
    surfaces "heated" (a patch under the middle) and "cooled" (all but the underside).

    Attributes:
        columns: The number of fins along x.
        rows: The number along y.
        shapes: The fins that differ from `Fin()`, by (column, row) from 0.
    """

    columns: int = 12
    rows: int = 6
    shapes: Mapping[tuple[int, int], Fin] = field(default_factory=dict)

    @property
    def sides(self) -> tuple[float, float]:
        """The base's extent along x and y."""
        return self.columns * PITCH[0], self.rows * PITCH[1]

    @property
    def chip(self) -> float:
        """The side of the heated square."""
        return 0.3 * self.sides[0]

    def __call__(self, model: Any) -> None:
        """Add the heat sink to a gmsh model, with its parts joined."""
        occ, (width, length), chip = model.occ, self.sides, self.chip
        base = occ.addBox(0, 0, 0, width, length, BASE)
        taken = {(i, j + k) for (i, j), fin in self.shapes.items() for k in range(1, fin.rows)}
        places = [p for p in product(range(self.columns), range(self.rows)) if p not in taken]
        fins = [_add_fin(occ, self.shapes.get(place, Fin()), *place) for place in places]
        patch = occ.addRectangle((width - chip) / 2, (length - chip) / 2, 0, chip, chip)
        _, (copper, *aluminium, heated) = occ.fragment([(3, base)], [*fins, (2, patch)])
        occ.synchronize()
        skin = model.getBoundary(model.getEntities(3), oriented=False)
        groups = {
            "copper": copper,
            "aluminium": [volume for parts in aluminium for volume in parts],
            "heated": heated,
            "cooled": [face for face in skin if model.getBoundingBox(*face)[5] > BASE / 2],
        }
        for name, entities in groups.items():
            model.addPhysicalGroup(entities[0][0], [tag for _, tag in entities], name=name)


def _add_fin(occ: Any, fin: Fin, column: int, row: int) -> tuple[int, int]:
    x, y, length = (column + 0.5) * PITCH[0], row * PITCH[1] + GAP / 2, fin.rows * PITCH[1] - GAP
    profile = [(-fin.root, 0), (fin.root, 0), (fin.tip, fin.height), (-fin.tip, fin.height)]
    points = [occ.addPoint(x + across / 2, y, BASE + up) for across, up in profile]
    lines = [occ.addLine(points[k - 1], points[k]) for k in range(4)]
    face = occ.addPlaneSurface([occ.addCurveLoop(lines)])
    _, volume, *_ = occ.extrude([(2, face)], 0, length, 0)
    if fin.bore:
        start = x - PITCH[0] / 2, y + length / 2, BASE + fin.height / 2
        (volume,), _ = occ.cut([volume], [(3, occ.addCylinder(*start, PITCH[0], 0, 0, fin.bore))])
    return volume
