"""Small boards that can be moved and turned, and a resolved solver to judge their heat by."""

from dataclasses import dataclass, replace
from functools import cache

from mpi4py import MPI

import numpy as np
import shapely
import shapely.affinity
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from lmor_fenicsx.boards import BoardHeat, Conditions
from lmor_fenicsx.pcb import Board, Footprint, Hole, Pad, Stackup
from lmor_fenicsx.pcb.kicad.board import merged, polygons

TWO = "F.Cu", "B.Cu"
COPPER, LAMINATE, FOIL, PLATING = 0.39, 0.0003, 0.035, 0.025  # in W/(mm K) and mm


@dataclass(frozen=True)
class Drawing:
    """A board of one net. Boxes are (left, top, right, bottom).

    `copper` lists (layer, box), `parts` gives each reference its one pad as (layer, box), `vias`
    lists (x, y, drill), `slots` boxes that are milled out, and `barrels` boxes that are plated too.
    """

    size: tuple
    parts: dict
    copper: tuple = ()
    vias: tuple = ()
    slots: tuple = ()
    layers: tuple = TWO
    thickness: float = 1.6
    barrels: tuple = ()

    def board(self, angle=0.0, shift=(0.0, 0.0)):
        def placed(shape):
            return shapely.affinity.translate(shapely.affinity.rotate(shape, angle, (0, 0)), *shift)

        def box(corners):
            return placed(shapely.box(*corners))

        vias = []
        for x, y, drill in self.vias:
            centre = placed(shapely.Point(x, y))
            vias.append(Hole(centre.coords[0], drill, centre.buffer(drill / 2), self.layers, "N"))
        for shape in map(box, self.barrels):
            vias.append(Hole(shape.centroid.coords[0], 0.5, shape, self.layers, "N"))
        drilled, drawn = merged(via.shape for via in vias), [*self.copper, *self.parts.values()]
        copper = {
            layer: {"N": polygons(merged(box(b) for own, b in drawn if own == layer) - drilled)}
            for layer in self.layers
        }
        footprints = {}
        for name, (layer, corners) in self.parts.items():
            shape = box(corners)
            pad = Pad("1", "N", (layer,), shape.centroid.coords[0], polygons(shape))
            footprints[name] = Footprint(name, "", layer, pad.position, angle, (pad,), shape)
        outline = box((0, 0, *self.size)) - merged(map(box, self.slots))
        stackup = Stackup.uniform(self.layers, self.thickness)
        return Board(outline, stackup, copper, tuple(vias), (), footprints)

    def quarter(self):
        """The part of a drawing up to its middle."""
        return replace(self, size=(self.size[0] / 2, self.size[1] / 2))


def with_copper(board, layer, net, change):
    shapes = {**board.net_copper[layer], net: polygons(change(board.net_copper[layer][net]))}
    return replace(board, net_copper={**board.net_copper, layer: shapes})


def graded(marks, finest, coarsest=0.5):
    """Planes that include the marks, and double their distance away from each."""
    planes, marks = [0.0], np.unique(np.round(marks, 9))
    for start, end in zip(marks, marks[1:], strict=False):
        steps = [finest]
        while 2 * sum(steps) < end - start:
            steps.append(min(2 * steps[-1], coarsest))
        steps = steps + steps[-2::-1]
        planes += list(start + (end - start) * np.cumsum(steps) / sum(steps))
    return np.array(planes)


def resolved(drawing, fluxes, convection, finest):
    """Each pad's mean rise, by DOLFINx on hexahedra that follow every face of the copper.

    `fluxes` has the watts for each mm² of a pad. The edges are insulated, so that a quarter of a
    symmetric drawing stands for all of it. A slot and a via's bore barely conduct.
    """
    stackup, drawn = drawing.board().stackup, [*drawing.copper, *drawing.parts.values()]
    bores = [np.add(box, PLATING * np.array([1, 1, -1, -1])) for box in drawing.barrels]
    boxes, planes = [*(box for _, box in drawn), *drawing.slots, *drawing.barrels, *bores], []
    for axis, side in enumerate(drawing.size):
        marks = [0, side, *(box[k] for box in boxes for k in (axis, axis + 2))]
        for via in drawing.vias:
            marks += list(via[axis] + np.linspace(-1, 1, 25) * (via[2] / 2 + PLATING))
        planes.append(graded(np.clip(marks, 0, side), finest))
    planes.append(graded([z for name in drawing.layers for z in stackup.z(name)], finest))
    counts = [len(each) - 1 for each in planes]
    domain = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], counts], counts, mesh.CellType.hexahedron)
    for axis, each in enumerate(planes):
        domain.geometry.x[:, axis] = each[np.rint(domain.geometry.x[:, axis]).astype(int)]
    V, Q = (fem.functionspace(domain, element) for element in [("Lagrange", 1), ("DG", 0)])
    x, y, z = Q.tabulate_dof_coordinates().T

    def inside(layer, box):
        low, high = stackup.z(layer) if layer else (0, np.inf)
        return (box[0] < x) & (x < box[2]) & (box[1] < y) & (y < box[3]) & (low < z) & (z < high)

    k, heating, cooling, pad = (fem.Function(Q) for _ in range(4))
    k.x.array[:], cooling.x.array[:] = LAMINATE, 1e-6 * convection
    for layer, box in drawn:
        k.x.array[inside(layer, box)] = COPPER
    for box in drawing.barrels:
        k.x.array[inside(None, box)] = COPPER
    for box in (*drawing.slots, *bores):
        k.x.array[inside(None, box)], cooling.x.array[inside(None, box)] = 1e-4 * LAMINATE, 0
    for left, top, drill in drawing.vias:
        radius = np.hypot(x - left, y - top) - drill / 2
        wall = np.abs(radius) < PLATING / 2
        k.x.array[radius < 0] = 1e-4 * LAMINATE
        # The staircase of the wall gets the conductance of the round one.
        sizes = [
            np.diff(p)[np.searchsorted(p, c) - 1] for p, c in zip(planes, (x, y), strict=False)
        ]
        area = (sizes[0] * sizes[1])[wall].sum() / counts[2]
        share = (0.5 if left == drawing.size[0] else 1) * (0.5 if top == drawing.size[1] else 1)
        k.x.array[wall] = COPPER * share * np.pi * drill * PLATING / area
    in_pads = {name: inside(*part) & (k.x.array > LAMINATE) for name, part in drawing.parts.items()}
    volumes = fem.assemble_vector(fem.form(ufl.inner(1.0, ufl.TestFunction(Q)) * ufl.dx)).array.real
    for name, flux in fluxes.items():
        whole = volumes[inside(*drawing.parts[name])].sum() / FOIL
        heating.x.array[in_pads[name]] = flux * whole / volumes[in_pads[name]].sum()
    u, v, faces = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)[2] ** 2
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
    a += faces * cooling * ufl.inner(u, v) * ufl.ds(degree=2)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    L = ufl.inner(heating, v) * ufl.dx(degree=2)
    rise = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="resolved_").solve()
    pad.interpolate(rise)
    values = pad.x.array.real
    return {
        name: np.average(values[at], weights=volumes[at])
        for name, at in in_pads.items()
        if at.any()
    }


TRACK = Drawing(
    (8, 4),
    {"A": ("F.Cu", (3.5, 1.5, 4.5, 2.5)), "L": ("F.Cu", (0, 0, 1, 4)), "R": ("F.Cu", (7, 0, 8, 4))},
    (("F.Cu", (0, 1.94, 8, 2.06)),),
)
"""A pad that hangs between two bars, on tracks of 0.12 mm."""

VIAS = Drawing(
    (3.6, 3.6),
    {"A": ("F.Cu", (0, 0, 3.6, 3.6)), "B": ("B.Cu", (0, 0, 3.6, 3.6))},
    vias=tuple((0.6 + 1.2 * i, 0.6 + 1.2 * j, 0.3) for i in range(3) for j in range(3)),
)
"""Two plates, and nine vias between them."""

_POUR = tuple(
    ("F.Cu", box) for box in [(0, 0, 2.05, 6), (3.95, 0, 6, 6), (0, 0, 6, 2.05), (0, 3.95, 6, 6)]
)
ISLAND = Drawing((6, 6), {"A": ("F.Cu", (2.2, 2.2, 3.8, 3.8))}, _POUR)
"""A pad in a pour, with a clearance of 0.15 mm."""

_WIDER = [(0, 0, 1.9, 6), (4.1, 0, 6, 6), (0, 0, 6, 1.9), (0, 4.1, 6, 6)]
_SPOKES = [(2.85, 0, 3.15, 6), (0, 2.85, 6, 3.15)]
SPOKES = replace(ISLAND, copper=tuple(("F.Cu", box) for box in _WIDER + _SPOKES))
"""A pad with four spokes of 0.3 mm, across a clearance of 0.3 mm."""

SLOTS = Drawing(
    (8, 4),
    TRACK.parts,
    slots=((2.44, 0.5, 2.56, 3.5), (5.44, 0.5, 5.56, 3.5)),
)
"""A pad between two bars, behind slots that are narrower than a cell."""

PLATED = Drawing(
    (8, 4),
    TRACK.parts,
    (("F.Cu", (0, 0, 8, 4)),),
    barrels=((1.8, 0.3, 2.6, 3.7), (5.4, 0.3, 6.2, 3.7)),
)
"""The same in a plane, behind plated slots."""

BURIED = Drawing(
    (6, 6),
    ISLAND.parts,
    (("In1.Cu", (0, 2.9, 6, 3.1)), ("In1.Cu", (0, 0, 1, 6)), ("In1.Cu", (5, 0, 6, 6))),
    layers=("F.Cu", "In1.Cu", "B.Cu"),
    thickness=0.5,
)
"""A pad above an inner track."""

BETWEEN = {"A": 1.0, "L": -0.5, "R": -0.5}
CASES = {  # the drawing, the powers, the convection, the part to compare A with, and the error
    "track": (TRACK, BETWEEN, 1, "L", 0.03),
    "vias": (VIAS, {"A": 1.0, "B": -1.0}, 1, "B", 0.02),
    "clearance": (ISLAND, {"A": 1.0}, 1000, None, 0.05),
    "spokes": (SPOKES, {"A": 1.0}, 1000, None, 0.06),
    "slots": (SLOTS, BETWEEN, 1, "L", 0.03),
    "plated slots": (PLATED, BETWEEN, 1, "L", 0.04),
    "buried track": (BURIED, {"A": 1.0}, 100, None, 0.03),
}


def rises(board, conditions, **more):
    parts = BoardHeat(board, conditions, **more).temperatures().parts
    return {reference: part.rise for reference, part in parts.items()}


def resistance(case, board, pitch=0.2):
    _, power, h, other, _ = CASES[case]
    found = rises(board, Conditions(power, top=h, bottom=h, edges=0), pitch=pitch)
    return found["A"] - found.get(other, 0)


@cache
def reference(case, finest=0.02):
    drawing, power, h, other, _ = CASES[case]
    fluxes = {name: w / shapely.box(*drawing.parts[name][1]).area for name, w in power.items()}
    fluxes.pop("R", None)
    part = (
        replace(drawing, size=(0.6, 0.6), vias=drawing.vias[:1])
        if drawing.vias
        else drawing.quarter()
    )
    found = resolved(part, fluxes, h, finest)
    return found["A"] - found.get(other, 0)
