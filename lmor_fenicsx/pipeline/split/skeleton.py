"""Vectors on all shared unknowns, and their parts on this rank's subdomains."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import consecutive, indices
from lmor_fenicsx.linalg.dense import Array, times
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.runtime.exchange import summed


class Skeleton:
    """The numbering of the shared unknowns, for one topology. Every rank has whole vectors.

    A vector of *parts* has the shared unknowns of this rank's subdomains, one after the other.

    Attributes:
        topology: The one that is numbered.
        size: The number of shared unknowns.
        slices: Where each entity's lie.
        parts: Where each of this rank's subdomains lies in a vector of parts.
        rows: The unknown of each entry there.
        holders: (size, 1) how many subdomains have each unknown.
    """

    def __init__(self, subdomains: Subdomains) -> None:
        self.topology, self._comm = subdomains.topology, subdomains.context.comm
        sizes, owners = self.topology.sizes, subdomains.source.owners
        self.size, self.slices = sum(sizes.values()), consecutive(sizes.items())
        own = {d: o for d, o in subdomains.outlines.items() if owners[d] == self._comm.rank}
        self.parts = consecutive((label, outline.shared) for label, outline in own.items())
        self.rows = indices(self.slices[e] for outline in own.values() for e in outline.entities)
        self.holders = (
            np.repeat([len(entity) for entity in sizes], list(sizes.values()))[:, None]
            if sizes
            else np.zeros((0, 1))
        )
        count = len(self.rows)
        columns = np.ones(count), self.rows, np.arange(count + 1)
        self._scatter = scipy.sparse.csc_array(columns, shape=(self.size, count))

    def joined(self, parts: Iterable[Array], columns: int) -> Array:
        """The subdomains' columns as one vector of parts."""
        return np.concatenate([np.zeros((0, columns)), *parts])

    def added(self, parts: Array) -> Array:
        """The sum of all ranks' parts. Collective."""
        return self.total(times(self._scatter, parts))

    def total(self, values: Array) -> Array:
        """The sum of all ranks' arrays of one shape, of which some may be real. Collective."""
        if self._comm.size > 1 and any(self._comm.allgather(np.iscomplexobj(values))):
            values = values.astype(complex)
        return summed(self._comm, values)
