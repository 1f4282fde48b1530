"""From reduced coefficients to the values on a rank's subdomains."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from lmor_fenicsx.decomposition.block import direction
from lmor_fenicsx.linalg.dense import Array, times
from lmor_fenicsx.pipeline.loop import Request
from lmor_fenicsx.pipeline.split.cell_models import CellModels
from lmor_fenicsx.pipeline.split.exact_models import ExactModels
from lmor_fenicsx.pipeline.split.local_solvers import LocalSolvers
from lmor_fenicsx.pipeline.split.subdomains import Subdomains
from lmor_fenicsx.reduced.exact_interior import exact_fields

INDEPENDENT = 1e-13
"""Of responses with unit norm, a combination with a smaller norm than this is left out."""


class LocalFields:
    """The reduced functions as they are now. It stays valid after edits; use it in `local_work`.

    Values are on all of a subdomain's unknowns, in the order of `LocalMatrices`.

    Attributes:
        matrices: Those of this rank's subdomains.
        loads: Likewise.
        outputs: Likewise, if there are any.
        places: Where each subdomain's coefficients lie, with the lift's last.
    """

    def __init__(
        self,
        subdomains: Subdomains,
        exact: ExactModels,
        cells: CellModels,
        places: Mapping[int, Array],
    ) -> None:
        self.matrices, self.places = subdomains.matrices.results.copy(), places
        self.loads = subdomains.loads.results.copy()
        self.outputs = subdomains.outputs.results.copy()
        self._solvers = LocalSolvers(
            subdomains.context, self.matrices, subdomains.substructures.results.copy()
        )
        self._blocks, self._condensed = exact.blocks.results.copy(), exact.loads.results.copy()
        self._spaces = cells.functions.results.copy()
        self._items = {item[0]: item for item in self._condensed}
        self._terms = {label: subdomains.outlines[label].terms for label in self._items}

    def __call__(
        self, request: Request, coefficients: Array, labels: Collection[int] | None = None
    ) -> Iterator[tuple[int, Array]]:
        """The label and the `values` of each of this rank's subdomains, or of those named."""
        for label in (*self._items, *self._spaces):
            if labels is None or label in labels:
                yield label, self.values(label, request, coefficients)

    def values(self, label: int, request: Request, coefficients: Array) -> Array:
        """(n,) a request's reduced solution on one subdomain."""
        own = coefficients[self.places[label], None]
        if label in self._spaces:
            return times(self._spaces[label].functions, own)[:, 0]
        item, scale = self._items[label], direction(request.weights, self._terms[label])[0]
        loads, further = np.array(request.load_weights, ndmin=1)[:, None] / scale, None
        if not request.lift:  # a dual problem, whose load is an output
            outputs = self.outputs[label].vectors
            further = outputs.conj() @ loads[-outputs.shape[1] :]
        return exact_fields(
            self._solvers.interior(item),
            self._condensed[item].half,
            self._blocks[item].traces @ own[:-1],
            np.vstack([loads, own[-1:]]),
            further,
        )[:, 0]

    def combined(self, label: int, own: Array | None = None) -> Array:
        """(n, k) combinations (m, k) of the m functions that `places` names, or all of these."""
        if label in self._spaces:
            functions = self._spaces[label].functions
            return functions if own is None else times(functions, own)
        own = np.eye(len(self.places[label])) if own is None else own
        item, terms = self._items[label], self.loads[label].vectors.shape[1]
        loads = np.vstack([np.zeros((terms, own.shape[1])), own[-1:]])
        interior, half = self._solvers.interior(item), self._condensed[item].half
        return exact_fields(interior, half, self._blocks[item].traces @ own[:-1], loads)

    def responses(self, label: int) -> Array:
        """(n, k) an orthonormal basis of an exact interior's responses to the terms of `L`."""
        vectors = self.loads[label].vectors
        if label in self._spaces or not vectors.any():
            return np.zeros((len(vectors), 0))
        item, count = self._items[label], vectors.shape[1]
        shared = np.zeros((self._blocks[item].traces.shape[0], count))
        interior, half = self._solvers.interior(item), self._condensed[item].half
        fields = exact_fields(interior, half, shared, np.eye(count + 1, count))
        norms = np.linalg.norm(fields, axis=0)
        basis, sizes, _ = np.linalg.svd(fields[:, norms > 0] / norms[norms > 0], False)
        return np.asarray(basis[:, sizes > INDEPENDENT])
