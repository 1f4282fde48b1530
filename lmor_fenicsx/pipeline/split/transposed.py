"""The source of the dual problems of an operator that is not its own transpose or adjoint."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import InputHashes, Outline
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.runtime.records import digest


class TransposedSource:
    """The matrices of a problem, transposed, with its outputs as the loads and no outputs.

    It assembles nothing, and serves the default method alone. See `MatrixSource` for its methods.

    Args:
        subdomains: The problem's, which must be up to date at each call.
    """

    def __init__(self, subdomains: Subdomains) -> None:
        self._subdomains, self.owners = subdomains, subdomains.source.owners

    def hashes(self) -> dict[int, InputHashes]:
        """Hashes of the dual problem's inputs: those of the problem's matrices and outputs."""
        own, outputs = self._subdomains.content_hash, self._subdomains.outputs.summaries
        return {
            d: InputHashes(
                f"transposed {own(d)}",
                f"as loads {outputs[d]} {_free(outline)}",
                "",
                f"zero {_free(outline)}",
            )
            for d, outline in self._subdomains.outlines.items()
        }

    def matrices(self, labels: list[int]) -> Callable[[int], LocalMatrices]:
        """A function that gives a subdomain's matrices, transposed."""
        return lambda label: _transposed(self._subdomains.matrices.results[label])

    def loads(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """The outputs, with Dirichlet values of zero."""

        def create(label: int) -> LocalLoads:
            vectors = self._subdomains.outputs.results[label].vectors
            lift = np.zeros(len(vectors) - _free(self._subdomains.outlines[label]))
            return LocalLoads(vectors, lift, digest(vectors, lift))

        return create

    def outputs(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """No subdomain has any."""
        none: dict[int, LocalLoads] = {}
        return none.__getitem__

    def ordered_field_builder(self) -> Any:
        """The problem's own field builder, since the unknowns are the same."""
        return self._subdomains.source.ordered_field_builder()


def _free(outline: Outline) -> int:
    return outline.interior + outline.shared


def _transposed(local: LocalMatrices) -> LocalMatrices:
    """The pattern is symmetric, so only the entries change places."""
    numbers = np.arange(len(local.indices)), local.indices, local.indptr
    order = scipy.sparse.csr_array(numbers, shape=(len(local.order),) * 2).T.tocsr().data
    values = tuple(None if entries is None else entries[order] for entries in local.values)
    return replace(local, values=values, content_hash=digest("transposed", local.content_hash))
