"""Localizing space decompositions on global vectors (Buhr 2019, "Preliminaries" and "ArbiLoMod").

A decomposition has local spaces `V_i`, each the range of an extension `E_i`, and maps `C_i` with

    Σ E_i C_i = 1.
"""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from lmor_fenicsx.decomposition.block import Entity, indices
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.decomposition.wirebasket import create_wirebasket
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.factorization import ONE_RANK
from lmor_fenicsx.linalg.operators import as_columns
from lmor_fenicsx.runtime.stage import located
from lmor_fenicsx.toolbox.assembled import Assembled, Point
from lmor_fenicsx.training.cells import solve_cell

__all__ = [
    "Decomposition",
    "Weighted",
    "basic",
    "partition_of_unity",
    "restriction",
    "split",
    "wirebasket",
]


class Decomposition(Protocol):
    """What the algorithms on local spaces ask of a decomposition.

    Attributes:
        size: The number of global unknowns.
        surroundings: For each local space, by name, the unknowns of its training problem. They
            include all that its `coordinates` read.
    """

    size: int
    surroundings: Mapping[Any, Array]

    def coordinates(self, name: Any) -> Any:
        """The sparse `C_i`, (n_i, size)."""

    def extension(self, name: Any) -> Any:
        """The sparse `E_i`, (size, n_i)."""


class Weighted:
    """`E_i C_i φ = ρ_i φ`, unknown by unknown, for weights that are scaled to sum to one.

    Args:
        size: The number of global unknowns.
        supports: For each local space, its unknowns.
        surroundings: For each, the unknowns of its training problem.
        weights: For each, positive values on its support. None takes equal ones.
    """

    def __init__(
        self,
        size: int,
        supports: Mapping[Any, Array],
        surroundings: Mapping[Any, Array],
        weights: Mapping[Any, Array] | None = None,
    ) -> None:
        self.size, self._total = size, np.zeros(size)
        self._parts: dict[Hashable, tuple[Array, Array]] = {}
        for name, given in supports.items():
            support = np.asarray(given)
            own = np.ones(len(support)) if weights is None else np.asarray(weights.get(name, ()))
            if len(support) == 0:
                continue
            if support.dtype.kind not in "iu" or not 0 <= support.min() <= support.max() < size:
                raise LmorError(f"The support of {name} must be indices from 0 to {size - 1}.")
            if len(np.unique(support)) < len(support):
                raise LmorError(f"The support of {name} repeats an unknown; list each once.")
            if own.shape != support.shape or not ((own > 0) & np.isfinite(own)).all():
                raise LmorError(f"{name} needs one positive weight for each of its unknowns.")
            self._total[support] += own
            self._parts[name] = support, own
        if not self._total.all():
            raise LmorError(f"No support holds the unknown {self._total.argmin()}; cover them all.")
        self.surroundings: Mapping[Any, Array] = {
            name: np.union1d(surroundings.get(name, support), support)
            for name, (support, _) in self._parts.items()
        }

    def coordinates(self, name: Any) -> Any:
        """The values of `ρ_i φ` on the support."""
        support, weights = self._parts[name]
        scale = scipy.sparse.diags_array(weights / self._total[support])
        return scale @ _selection(support, self.size).T

    def extension(self, name: Any) -> Any:
        """The sparse `E_i`, which extends by zero."""
        return _selection(self._parts[name][0], self.size)


class Hierarchical:
    """A direct sum by groups of unknowns. `C = 1 − X` and `E = (1 − X)⁻¹` for a nilpotent `X`."""

    def __init__(self, step: Any, groups: Mapping[Any, Array], surroundings: Mapping[Any, Array]):
        self.size: int = step.shape[0]
        self._rows, self._columns, self._groups = step.tocsr(), step.tocsc(), groups
        self.surroundings = surroundings

    def coordinates(self, name: Any) -> Any:
        """The group's values, less what the groups above it extend into it."""
        group = self._groups[name]
        return _selection(group, self.size).T - self._rows[group]

    def extension(self, name: Any) -> Any:
        """`1 + X + X² + …` on the group."""
        total = part = _selection(self._groups[name], self.size)
        while (part := self._columns @ part).nnz:
            total = total + part
        return total


def wirebasket(assembled: Assembled, parameters: Point = None) -> Decomposition:
    """A space for each entity and each interior `(label,)`, as in `LocalizedProblem`.

    Functions are extended along the skeleton by distance, and into the subdomains by solving the
    homogeneous equation at the given parameters.
    """
    weights, triplets = assembled.weights(parameters)[0], []
    for label, block in assembled.blocks.items():
        outline, place = block.outline, assembled.places[label]
        with located((label,)):
            inward = solve_cell(
                block, weights, np.eye(outline.shared + 1, outline.shared), ONE_RANK
            )[0]
        # Each entity's rows are taken once, from its first subdomain.
        first = np.repeat([float(e[0] == label) for e in outline.entities], outline.sizes)
        along = scipy.sparse.diags_array(first) @ create_wirebasket(block).step
        step = scipy.sparse.vstack([scipy.sparse.coo_array(inward), along], format="coo")
        triplets.append((step.data, place[step.row], place[outline.interior + step.col]))
    data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    whole = scipy.sparse.csr_array((data, (rows, columns)), shape=(assembled.size,) * 2)
    whole.eliminate_zeros()
    return Hierarchical(whole, *_by_entity(assembled))


def basic(assembled: Assembled) -> Decomposition:
    """A space for each entity and each interior `(label,)`, extended by zero."""
    return Weighted(assembled.size, *_by_entity(assembled))


def partition_of_unity(assembled: Assembled) -> Decomposition:
    """Overlapping spaces, one for each maximal entity: the subdomains around a vertex.

    `ρ_i` is proportional to the distance from the patch's boundary in the graph of the matrices,
    so it needs no geometry. The training problem has one more layer of subdomains.
    """
    topology = assembled.topology
    covered = {label for name in topology.patches for label in name}
    alone = {(d,): Patch([d], topology.outlines) for d in topology.outlines.keys() - covered}
    patches = topology.patches | alone
    graph = scipy.sparse.csr_array(sum(abs(term) for term in assembled.terms))[:-1, :-1]
    supports = {name: _inside(assembled, patch) for name, patch in patches.items()}
    return Weighted(
        assembled.size,
        supports,
        {name: _inside(assembled, topology.around(name)) for name in patches},
        {name: _depth(graph, support) for name, support in supports.items()},
    )


def restriction(matrix: Any, labels: Array, layers: int = 2) -> Decomposition:
    """A space for each subdomain of a discontinuous space, extended by zero.

    Args:
        matrix: The sparse system matrix, whose couplings tell which subdomains are neighbours.
        labels: (size,) the subdomain of each unknown.
        layers: The training problem reaches so many neighbours far. Since subdomains couple
            through facets only, it takes two to enclose the corners of a box in the plane.
    """
    matrix, labels = square_matrix(matrix, "matrix"), np.asarray(labels)
    if labels.shape != matrix.shape[:1] or labels.dtype.kind not in "iu":
        raise LmorError(
            f"`labels` has shape {labels.shape} and type {labels.dtype}; pass a whole number for "
            f"each of the {matrix.shape[0]} unknowns."
        )
    if not isinstance(layers, Integral) or layers < 0:
        raise LmorError(f"`layers` is {layers!r}; pass a count.")
    names, which = np.unique(labels, return_inverse=True)
    members = _selection(which, len(names)).tocsr()
    reach = dijkstra(members @ abs(matrix) @ members.T, False, unweighted=True, limit=layers)
    groups = np.split(members.indices, members.indptr[1:-1])
    around = [members[np.flatnonzero(np.isfinite(row))].indices for row in reach]
    supports = dict(zip(names.tolist(), groups, strict=True))
    return Weighted(len(labels), supports, dict(zip(supports, around, strict=True)))


def split(decomposition: Decomposition, vector: Array) -> dict[Any, Array]:
    """The parts `E_i C_i φ` of a vector (size,) or of columns (size, k), by name."""
    as_columns(vector, "vector", decomposition.size)
    return {
        name: decomposition.extension(name) @ (decomposition.coordinates(name) @ vector)
        for name in decomposition.surroundings
    }


def coupled(matrix: Any, unknowns: Array) -> Array:
    """The other unknowns that the equations of these hold."""
    rows = matrix[unknowns]
    return np.setdiff1d(rows.indices[rows.data != 0], unknowns)


def square_matrix(matrix: Any, name: str, size: int | None = None) -> Any:
    """A user's sparse matrix as a CSR array, checked."""
    if not scipy.sparse.issparse(matrix):
        raise LmorError(
            f"`{name}` is a {type(matrix).__name__}; pass a SciPy sparse matrix, such as "
            "`dolfinx.fem.assemble_matrix(form).to_scipy()`."
        )
    size = matrix.shape[0] if size is None else size
    if matrix.shape != (size, size):
        raise LmorError(f"`{name}` has shape {matrix.shape}; pass one of {(size, size)}.")
    matrix = scipy.sparse.csr_array(matrix)
    if not np.isfinite(matrix.data).all():
        raise LmorError(f"`{name}` holds NaN or infinity; check the data that it came from.")
    return matrix


def _selection(unknowns: Array, size: int) -> Any:
    """These columns of the identity."""
    count = len(unknowns)
    return scipy.sparse.csc_array((np.ones(count), unknowns, np.arange(count + 1)), (size, count))


def _inside(assembled: Assembled, patch: Patch) -> Array:
    names: Iterable[Entity] = [*patch.inner, *((label,) for label in patch.subdomains)]
    return np.sort(indices(assembled.slices[name] for name in names))


def _by_entity(assembled: Assembled) -> tuple[dict[Entity, Array], dict[Entity, Array]]:
    """The unknowns of each entity and interior, and those of its training patch."""
    topology = assembled.topology
    groups = {name: indices([s]) for name, s in assembled.slices.items() if s.stop > s.start}

    def patch(name: Entity) -> Patch:
        above = (e for e in topology.outlines[name[0]].entities if set(e).issuperset(name))
        return Patch(set(name).union(*above), topology.outlines)

    return groups, {name: _inside(assembled, patch(name)) for name in groups}


def _depth(graph: Any, support: Array) -> Array:
    """The number of steps from each unknown of a support to one outside it."""
    nodes = np.concatenate([support, coupled(graph, support)])
    outside = np.arange(len(support), len(nodes))
    if len(outside) == 0:
        return np.ones(len(support))
    steps = dijkstra(graph[nodes][:, nodes], False, outside, unweighted=True, min_only=True)
    return np.nan_to_num(steps[: len(support)], posinf=1.0)
