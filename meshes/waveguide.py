"""A WR-90 waveguide along x, with two planes for irises. Lengths are in millimetres."""

from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx import mesh
from scipy.constants import c

import lmor_fenicsx as lmor

WIDTH, HEIGHT = 22.86, 10.16
CUTOFF = c / (2e-3 * WIDTH)
"""Of the TE10 mode, in hertz."""

SLAB = 16.0
"""The length of a subdomain, and the distance of the irises."""

APERTURES = (9.0, 12.0, 15.0)
"""The widths of opening that the mesh follows."""


def waveguide(size: float, slabs: int = 8, comm: MPI.Comm = MPI.COMM_WORLD) -> lmor.TaggedMesh:
    """The mesh, with one subdomain for each slab. Collective.

    The surfaces are "port 1", "port 2", "walls", and the whole cross-sections "iris 1" and
    "iris 2", which halve the two middle slabs.
    """
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        if comm.rank == 0:
            _build(gmsh.model, slabs)
            gmsh.model.mesh.generate(3)
        return lmor.read_mesh(gmsh.model, comm)
    finally:
        gmsh.finalize()


def iris(data: lmor.TaggedMesh, number: int, aperture: float) -> np.ndarray:
    """The metal facets of an iris that leaves a slot of this width in the middle."""
    facets = data.facets(f"iris {number}")
    y = mesh.compute_midpoints(data.mesh, 2, facets)[:, 1]
    return facets[abs(y - WIDTH / 2) > aperture / 2]


def _build(model: Any, slabs: int) -> None:
    occ = model.occ
    planes = {"port 1": 0.0, "port 2": slabs * SLAB}
    planes |= {f"iris {k}": (slabs // 2 + k - 1.5) * SLAB for k in (1, 2)}
    boxes = [(3, occ.addBox(k * SLAB, 0, 0, SLAB, WIDTH, HEIGHT)) for k in range(slabs)]
    slots = [
        (2, _rectangle(occ, planes[name], width))
        for name in ("iris 1", "iris 2")
        for width in (*APERTURES, WIDTH)
    ]
    _, parts = occ.fragment(boxes, slots)
    occ.synchronize()
    for k, volumes in enumerate(parts[:slabs]):
        model.addPhysicalGroup(3, [tag for _, tag in volumes], name=f"subdomain {k}")
    centres = {tag: occ.getCenterOfMass(2, tag) for _, tag in model.getEntities(2)}
    for name, position in planes.items():
        faces = [tag for tag, (x, _, _) in centres.items() if abs(x - position) < 1e-6]
        model.addPhysicalGroup(2, faces, name=name)
    walls = [tag for tag, (_, y, z) in centres.items() if min(y, WIDTH - y, z, HEIGHT - z) < 1e-6]
    model.addPhysicalGroup(2, walls, name="walls")


def _rectangle(occ: Any, x: float, width: float) -> int:
    corners = [(-width, 0), (width, 0), (width, HEIGHT), (-width, HEIGHT)]
    points = [occ.addPoint(x, (WIDTH + y) / 2, z) for y, z in corners]
    loop = occ.addCurveLoop([occ.addLine(points[k - 1], points[k]) for k in range(4)])
    return occ.addPlaneSurface([loop])
