"""The electric field of a signal model, as a field on tetrahedra that DOLFINx can hold."""

from collections.abc import Mapping

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.local.local_mesh import create_local_mesh
from lmor_fenicsx.meshing.local.subdomain_mesh import create_dolfinx_mesh
from lmor_fenicsx.messages import gather
from lmor_fenicsx.pcb.fitted.filling import Prisms
from lmor_fenicsx.problems.meshed_field import MeshedField
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.sources.local_source import Parts

_TETRAHEDRA = np.array([[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]])
"""Of a triangular prism whose corners are 0, 1, 2 at the top, in ascending order."""


def create_field(
    comm: MPI.Intracomm, prisms: Prisms, edges: Mapping[int, Array], values: Mapping[int, Array]
) -> MeshedField:
    """The mean field of each prism in V/mm, in one piece on the first rank. Collective.

    Args:
        comm: The ranks.
        prisms: The mesh.
        edges: By tile, the numbers of its unknowns.
        values: The voltages on this rank's tiles.
    """
    element = basix.ufl.element("DG", "tetrahedron", 0, shape=(3,))
    parts, gathered = (
        Parts(Grid([[], [], []]), [], element, {}, 0, 0, {}),
        gather(comm, dict(values)),
    )
    with together(comm):
        if gathered is not None:
            voltages = np.zeros(len(prisms.is_unknown), complex)
            for label, own in (item for each in gathered for item in each.items()):
                voltages[edges[label]] = own
            points, cells, means = _tetrahedra(prisms, _means(prisms, voltages))
            mesh = create_local_mesh(points, cells, np.arange(0))
            places = fem.functionspace(create_dolfinx_mesh(mesh), element).dofmap.list[:, 0]
            ordered = means[np.argsort(places)].ravel()
            unknowns = int(prisms.is_unknown.sum())
            parts = Parts(parts.grid, [], element, {0: mesh}, unknowns, len(cells), {0: ordered})
    return MeshedField(comm, parts)


def _means(prisms: Prisms, voltages: Array) -> Array:
    """(slabs, cells, 3) they are exact for a uniform field."""
    plan, dz = prisms.plan, prisms.levels.thicknesses[:, None]
    flat, upright = np.split(voltages, [(len(dz) + 1) * len(plan.edges)])
    flat, upright = flat.reshape(len(dz) + 1, -1), upright.reshape(len(dz), -1)
    around, middles = (flat[1:] + flat[:-1]) / 2, plan.points[plan.edges].mean(axis=1)
    # By Stokes' theorem for the field times each coordinate, taken from the centroid.
    x, y = (
        ((around * middles[:, k]) @ plan.curl.T - plan.centroids[:, k] * (around @ plan.curl.T))
        for k in (0, 1)
    )
    down = upright @ plan.corners / plan.corners.sum(axis=0)
    return np.stack([-y / plan.areas, x / plan.areas, -down / dz], axis=-1)


def _tetrahedra(prisms: Prisms, means: Array) -> tuple[Array, Array, Array]:
    """The points, the cells and their values. Each cell of the plan is a fan of triangles."""
    plan, z = prisms.plan, prisms.levels.z
    incidences, nodes = plan.curl.tocoo(), plan.corners.T.tocsr()
    hubs = nodes.indices[nodes.indptr[incidences.row]]
    triangles = np.sort(np.column_stack([hubs, plan.edges[incidences.col]]), axis=1)
    is_proper = (np.diff(triangles) > 0).all(axis=1)
    triangles, cells = triangles[is_proper], incidences.row[is_proper]
    slab, triangle = np.nonzero(prisms.field[:, cells])
    top = slab[:, None] * len(plan.points) + triangles[triangle]
    corners = np.hstack([top, top + len(plan.points)])
    points = np.column_stack([np.tile(plan.points, (len(z), 1)), z.repeat(len(plan.points))])
    return points, corners[:, _TETRAHEDRA].reshape(-1, 4), means[slab, cells[triangle]].repeat(3, 0)
