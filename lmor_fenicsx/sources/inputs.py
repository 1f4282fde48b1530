"""What a subdomain's matrices and vectors are made from, and the hashes that name them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.decomposition.block import InputHashes
from lmor_fenicsx.fem.terms import TermHashes
from lmor_fenicsx.fem.unknowns import Unknowns
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.runtime.records import digest


@dataclass(frozen=True)
class Inputs:
    """All that a subdomain's owner knows of it before assembly.

    Attributes:
        unknowns: Their order and sharing.
        fixed: (n,) which of them have a Dirichlet value.
        lift: (fixed,) those values.
        matrices: Of the terms of `a` and the product.
        loads: Of the terms of `L`.
        outputs: Of the outputs.
    """

    unknowns: Unknowns
    fixed: Array
    lift: Array
    matrices: TermHashes
    loads: TermHashes
    outputs: TermHashes

    def ascending_places(self) -> Array:
        """For the unknowns in the order of the matrices, where they stand in `unknowns.ids`."""
        return np.argsort(self.unknowns.arranged(self.fixed).places)

    def hashes(self) -> InputHashes:
        """The hashes of the matrices', the loads' and the outputs' inputs."""
        space = digest(self.unknowns.content_hash, self.fixed)
        return InputHashes(
            digest("matrices", space, self.matrices.flat()),
            digest("loads", space, self.loads.flat(), self.lift + 0j),
            digest("outputs", space, self.outputs.flat()) if self.outputs.count else "",
            digest("lift", space, self.lift + 0j),
        )

    def keys(self, nested: bool = False) -> tuple[str, str]:
        """The keys of the block and of the functionals. Users' stores depend on every bit.

        Args:
            nested: Whether the terms are hashed by themselves first, as for local meshes.
        """
        count, outputs = self.matrices.count, self.outputs
        shape = count, count + self.loads.count
        terms = shape, self.matrices.named() | self.loads.named(count)
        space = self.unknowns.content_hash, self.fixed, self.lift + 0j
        block = digest(*space, digest(*terms)) if nested else digest(*space, *terms)
        return block, digest(outputs.count, outputs.named()) if outputs.count else ""


class HashTable[T]:
    """A hash of each subdomain's inputs on all ranks, remade on demand where they have changed.

    Attributes:
        stale: The subdomains whose inputs are new or gone. It must be the same on all ranks.
    """

    def __init__(self, comm: MPI.Intracomm, compute: Callable[[Inputs], T]) -> None:
        self._comm, self._compute = comm, compute
        self._table: dict[int, T] = {}
        self.stale: set[int] = set()

    def current(self, inputs: Mapping[int, Inputs]) -> dict[int, T]:
        """The table, sorted by label, given the inputs of this rank's subdomains. Collective."""
        if self.stale:
            own = {d: self._compute(inputs[d]) for d in self.stale if d in inputs}
            kept = {d: value for d, value in self._table.items() if d not in self.stale}
            self._table = dict(sorted((kept | merged(self._comm, own)).items()))
            self.stale = set()
        return dict(self._table)
