"""A heat sink: plate fins on a base that is heated from below. Lengths are in millimetres."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

PITCH = 8.0
BASE = 4.0


@dataclass(frozen=True)
class Fin:
    """A fin's shape.

    Attributes:
        height: Above the base.
        root: Its thickness at the base.
        tip: Its thickness at the top.
        holes: Bores across it, each as (y, height above the base, radius).
    """

    height: float = 25.0
    root: float = 2.0
    tip: float = 2.0
    holes: tuple[tuple[float, float, float], ...] = ()


@dataclass(frozen=True)
class HeatSink:
    """The geometry, as a function of a gmsh model.

    The fins run along y, and the base is square. The physical groups are the volumes "copper"
    (the base) and "aluminium" (the fins), and the surfaces "heated" and "cooled".

    Attributes:
        fins: Their number.
        shapes: The fins that differ from `Fin()`, by their number from 0.
    """

    fins: int = 12
    shapes: Mapping[int, Fin] = field(default_factory=dict)

    @property
    def width(self) -> float:
        """The side of the base."""
        return self.fins * PITCH

    @property
    def chip(self) -> float:
        """The side of the heated square, which lies in the middle."""
        return 0.3 * self.width

    def __call__(self, model: Any) -> None:
        """Add the heat sink to a gmsh model, with its parts joined."""
        occ, corner = model.occ, (self.width - self.chip) / 2
        base = occ.addBox(0, 0, 0, self.width, self.width, BASE)
        fins = [volume for k in range(self.fins) for volume in self._add_fin(occ, k)]
        chip = occ.addRectangle(corner, corner, 0, self.chip, self.chip)
        _, (copper, *aluminium, heated) = occ.fragment([(3, base)], [*fins, (2, chip)])
        occ.synchronize()
        skin = model.getBoundary(model.getEntities(3), oriented=False)
        groups = {
            "copper": copper,
            "aluminium": [volume for parts in aluminium for volume in parts],
            "heated": heated,
            "cooled": [face for face in skin if occ.getCenterOfMass(*face)[2] > 0.1 * BASE],
        }
        for name, entities in groups.items():
            model.addPhysicalGroup(entities[0][0], [tag for _, tag in entities], name=name)

    def _add_fin(self, occ: Any, number: int) -> list[tuple[int, int]]:
        fin, middle = self.shapes.get(number, Fin()), (number + 0.5) * PITCH
        profile = [(-fin.root, 0), (fin.root, 0), (fin.tip, fin.height), (-fin.tip, fin.height)]
        points = [occ.addPoint(middle + x / 2, 0, BASE + z) for x, z in profile]
        lines = [occ.addLine(points[k - 1], points[k]) for k in range(4)]
        face = occ.addPlaneSurface([occ.addCurveLoop(lines)])
        volumes = [part for part in occ.extrude([(2, face)], 0, self.width, 0) if part[0] == 3]
        bores = [
            (3, occ.addCylinder(middle - PITCH / 2, y, BASE + z, PITCH, 0, 0, radius))
            for y, z, radius in fin.holes
        ]
        return occ.cut(volumes, bores)[0] if bores else volumes
