"""Numbering the unknowns on a port over all ranks, and gathering what is assembled there."""

from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from lmor_fenicsx import messages
from lmor_fenicsx.linalg.dense import Array


class PortUnknowns:
    """A space's unknowns on some facets. Creation and methods are collective.

    Attributes:
        space: The function space.
        local: This rank's indices of them, ghosts included.
        numbers: The global numbers of all, rising.
        places: For each of this rank's unknowns, its place in `numbers`, or -1.
    """

    def __init__(self, space: fem.FunctionSpace, facets: Array) -> None:
        self.space, self._comm, index_map = space, space.mesh.comm, space.dofmap.index_map
        self.local = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
        own = index_map.local_to_global(self.local)
        self.numbers = np.unique(np.concatenate(messages.allgather(self._comm, own)))
        self.places = np.full(index_map.size_local + index_map.num_ghosts, -1)
        self.places[self.local] = np.searchsorted(self.numbers, own)

    def selected(self, mask: Array) -> Array:
        """The places of those that any rank's mask of its unknowns selects."""
        places = self.places[mask]
        return np.concatenate(messages.allgather(self._comm, places[places >= 0]))

    def summed(self, values: Array) -> Array:
        """The sum of all ranks' parts of a vector, by place."""
        part = np.zeros(len(self.numbers))
        part[self.places[self.local]] = values[self.local]
        return self._comm.allreduce(part)


def gathered_matrix(form: fem.Form, rows: PortUnknowns, columns: PortUnknowns) -> Any:
    """A form's matrix by places, summed on rank 0. The other ranks keep their own parts."""
    assembled = fem.assemble_matrix(form)
    i = np.repeat(rows.places, np.diff(assembled.indptr))
    # Without a reverse scatter, the columns that other ranks add to this rank's rows are empty.
    filled = (assembled.data != 0) & (i >= 0)
    i, j = i[filled], columns.places[assembled.indices[filled]]
    part = assembled.data[filled].real[j >= 0], i[j >= 0], j[j >= 0]
    parts = messages.gather(rows.space.mesh.comm, part) or [part]
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_array((values, (i, j)), (len(rows.numbers), len(columns.numbers)))
