"""The conductors in a port's cross-section."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from lmor_fenicsx import messages
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics.integration import Integrator
from lmor_fenicsx.physics.modes.gathering import PortUnknowns
from lmor_fenicsx.runtime.collective import together


def metal_unknowns(integrate: Integrator, given: Any) -> Array:
    """A mask of this rank's unknowns on the metal that the user names. Collective."""
    V = integrate.u.ufl_function_space()
    mask = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, bool)
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, Integral):
            mask[fem.locate_dofs_topological(V, integrate.dim - 1, integrate.facets(each))] = True
            continue
        with together(integrate.mesh.comm):
            if not (
                isinstance(each, fem.DirichletBC)
                and V._cpp_object.contains(each._cpp_object.function_space)
            ):
                raise LmorError(
                    f"`metal` holds a {type(each).__name__}; pass facet tags, or conditions from "
                    "`conductor` on the same space."
                )
        mask[each.dof_indices()[0]] = True
    return mask


def label_conductors(V: fem.FunctionSpace, is_metal: Array, normal: PortUnknowns) -> Array:
    """For each place of `normal`, the number of the conductor that it is on, or -1. Collective.

    The normal field vanishes on the closure of each metal edge and face, in the port or behind it.
    """
    places = normal.places[normal.space.dofmap.list]
    near = (places >= 0).any(axis=1)
    places, on_metal = places[near], is_metal[V.dofmap.list[near]]
    links = [np.empty((2, 0), int)]
    inside = V.ufl_element().entity_dofs[1:3]
    closures = normal.space.ufl_element().entity_closure_dofs[1:3]
    for own, closure in zip(sum(inside, []), sum(closures, []), strict=True):
        if own:
            found = places[on_metal[:, own].all(axis=1)][:, closure]
            pairs = np.stack(np.broadcast_arrays(found, found.max(axis=1, keepdims=True)))
            links.append(pairs[:, found >= 0])
    i, j = np.hstack(messages.allgather(V.mesh.comm, np.hstack(links)))
    count = len(normal.numbers)
    graph = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), (count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.where(np.isin(np.arange(count), i), labels, -1)


def smallest_conductor(conductors: Array, points: Array) -> Array:
    """A mask of the conductor of least extent; of none, unless it is clearly less than another."""
    labels = np.unique(conductors[conductors >= 0])
    extents = np.array([np.linalg.norm(np.ptp(points[conductors == k], axis=0)) for k in labels])
    order = np.argsort(extents)
    if len(labels) < 2 or extents[order[0]] >= 0.97 * extents[order[1]]:
        return np.zeros(len(conductors), bool)
    return conductors == labels[order[0]]
