"""Perfect conductors, as Dirichlet conditions."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import ArrayLike

from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics.integration import check_space
from lmor_fenicsx.runtime.collective import together


def conductor(
    V: fem.FunctionSpace,
    *,
    facets: ArrayLike | None = None,
    cells: ArrayLike | None = None,
    marker: Callable[[Array], Array] | None = None,
) -> fem.DirichletBC:
    """The condition `E × n = 0` on the union of all that is given. Collective.

    Args:
        V: An N1curl space.
        facets: This rank's indices of metal facets, on the boundary or inside.
        cells: This rank's indices of metal cells.
        marker: Tells for the edges' midpoints (3, n) which are metal. A face or a cell is metal
            if all its edges are.

    Warns:
        LmorWarning: If nothing is selected.
    """
    check_space(V, "N1curl")
    domain, dim = V.mesh, V.mesh.topology.dim
    if facets is None and cells is None and marker is None:
        raise LmorError("A conductor needs a place; pass `facets`, `cells` or `marker`.")
    for d in range(1, dim + 1):
        domain.topology.create_entities(d)
        domain.topology.create_connectivity(d, dim)
        domain.topology.create_connectivity(d, 1)
    with together(domain.comm):
        chosen = [] if marker is None else _marked(domain, marker)
        for d, given, name in ((dim - 1, facets, "facets"), (dim, cells, "cells")):
            if given is not None:
                chosen.append((d, _checked(given, _count(domain, d), name)))
    dofs = np.unique(np.concatenate([fem.locate_dofs_topological(V, *each) for each in chosen]))
    if domain.comm.allreduce(len(dofs)) == 0:
        message = "The conductor is empty. Check its place, which is in the mesh's own unit."
        warnings.warn(message, LmorWarning, stacklevel=2)
    return fem.dirichletbc(fem.Function(V), dofs)


def _count(domain: mesh.Mesh, dim: int) -> int:
    index_map = domain.topology.index_map(dim)
    return index_map.size_local + index_map.num_ghosts


def _checked(given: Any, count: int, name: str) -> Array:
    indices = np.ravel(given)
    if len(indices) and (
        indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= count
    ):
        raise LmorError(f"`{name}` must be indices of this rank's {name}, as `tags.find` gives.")
    return indices.astype(np.int32)


def _marked(domain: mesh.Mesh, marker: Callable[[Array], Array]) -> list[tuple[int, Array]]:
    """The metal entities of each dimension from 1."""
    edges = np.arange(_count(domain, 1), dtype=np.int32)
    metal = np.asarray(marker(mesh.compute_midpoints(domain, 1, edges).T))
    if metal.shape != edges.shape or metal.dtype != bool:
        raise LmorError("`marker` must return one boolean for each of the points (3, n).")
    found = [(1, edges[metal])]
    for dim in range(2, domain.topology.dim + 1):
        sides = domain.topology.connectivity(dim, 1)
        whole = np.logical_and.reduceat(metal[sides.array], sides.offsets[:-1])
        found.append((dim, np.flatnonzero(whole).astype(np.int32)))
    return found
