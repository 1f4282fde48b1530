"""A subdomain's unknowns in the order of their positions, and its block on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Block, Entity, Functionals, Outline
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.decomposition.topology import entity_order
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.integrals import Part
from lmor_fenicsx.linalg.dense import Array, adjoint
from lmor_fenicsx.runtime.records import digest


@dataclass(frozen=True)
class Unknowns:
    """All unknowns of a subdomain, constrained or not, ordered by position and then by kind.

    Attributes:
        ids: Their numbers in the mesh, ascending.
        places: Where each of these stands in the order.
        kinds: Their kinds, in that order.
        shared: Where each entity's unknowns stand, ascending, with their points and kinds.
        content_hash: A hash of the positions, the kinds and the sharing.
    """

    ids: Array
    places: Array
    kinds: Array
    shared: dict[Entity, tuple[Array, Array, Array]]
    content_hash: str

    def find(self, ids: Array) -> Array:
        """Where the unknowns with these numbers stand."""
        at = np.searchsorted(self.ids, ids).clip(max=len(self.ids) - 1)
        if (self.ids[at] != ids).any():
            raise LmorError(
                "a dS integral on the subdomain's boundary couples unknowns off the facet, as "
                "jumps and normal derivatives do. Choose subdomains that have those facets inside."
            )
        return self.places[at]


def order_unknowns(
    ids: Array, points: Array, kinds: Array, sharing: Mapping[Entity, Array]
) -> Unknowns:
    """Order a subdomain's unknowns, which may be listed more than once."""
    ids, first = np.unique(ids, return_index=True)
    points, kinds = points[first], kinds[first]
    order = np.lexsort((kinds, *points.T))
    points, kinds = points[order], kinds[order].astype(np.int64)
    places = np.empty(len(ids), np.int32)
    places[order] = np.arange(len(ids))
    shared = {}
    for entity in sorted(sharing, key=entity_order):
        at = np.sort(places[np.searchsorted(ids, sharing[entity])])
        shared[entity] = at, points[at], kinds[at]
    # Where position and kind tie, as on the two sides of a crack, the mesh's numbering decides.
    tied = (points[1:] == points[:-1]).all(axis=1) & (kinds[1:] == kinds[:-1])
    numbering = ids[order] if tied.any() else None
    content_hash = digest(points, kinds, [(e, at) for e, (at, _, _) in shared.items()], numbering)
    return Unknowns(ids, places, kinds.astype(np.int8), shared, content_hash)


def create_matrices(
    unknowns: Unknowns, fixed: Array, terms: Sequence[Sequence[Part]]
) -> LocalMatrices:
    """Add up the parts of each term of `a`, and of the product."""
    order, interior, shared = _arranged(unknowns, fixed)
    size, free = len(order), ~fixed[order]
    wholes = [_matrix(unknowns, parts)[order][:, order].tocoo() for parts in terms]
    rows = np.concatenate([np.arange(size), *(w.row for w in wholes), *(w.col for w in wholes)])
    columns = np.concatenate([np.arange(size), *(w.col for w in wholes), *(w.row for w in wholes)])
    pattern = np.unique(rows.astype(np.int64) * size + columns)
    indptr = np.searchsorted(pattern, np.arange(size + 1) * size).astype(np.int32)
    values = []
    for whole in wholes:
        entries = np.zeros(len(pattern), whole.dtype)
        entries[np.searchsorted(pattern, whole.row.astype(np.int64) * size + whole.col)] = (
            whole.data
        )
        values.append(entries if entries.any() else None)
    scales = np.array([(abs(w) + abs(w).T) @ np.ones(size) / 2 for w in wholes])
    outline = Outline(
        interior=interior,
        sizes=tuple(len(at) for at, _, _ in shared.values()),
        entities=tuple(shared),
        at_a_point=tuple(bool((where == where[0]).all()) for _, where, _ in shared.values()),
        terms=tuple(entries is not None for entries in values),
        loads=(),
        hermitian=tuple(_is_hermitian(whole.tocsr(), free) for whole in wholes),
    )
    indices = (pattern % size).astype(np.int32)
    fields = outline, indptr, indices, tuple(values), scales, unknowns.kinds[order], order
    return LocalMatrices(*fields, digest(fields))


def create_loads(
    unknowns: Unknowns, fixed: Array, lift: Array, terms: Sequence[Sequence[Part]]
) -> LocalLoads:
    """Add up the parts of each linear form. `lift` has the values of the fixed unknowns."""
    vectors, lift = _vectors(unknowns, terms)[_arranged(unknowns, fixed)[0]], _simplest(lift)
    return LocalLoads(vectors, lift, digest(vectors, lift))


def _arranged(unknowns: Unknowns, fixed: Array) -> tuple[Array, int, dict[Entity, Any]]:
    """The order interior, shared, fixed; the number of interior unknowns; the free shared ones."""
    shared = {
        entity: tuple(array[~fixed[arrays[0]]] for array in arrays)
        for entity, arrays in unknowns.shared.items()
        if not fixed[arrays[0]].all()
    }
    skeleton = np.concatenate([np.zeros(0, np.int32), *(at for at, _, _ in shared.values())])
    inside = ~fixed
    inside[skeleton] = False
    order = np.concatenate([np.flatnonzero(inside), skeleton, np.flatnonzero(fixed)])
    return order.astype(np.int32), int(inside.sum()), shared


def create_block(
    unknowns: Unknowns,
    fixed: Array,
    lift: Array,
    matrices: Sequence[Sequence[Part]],
    loads: Sequence[Sequence[Part]],
) -> Block:
    """Add up the parts of each term, and put the lift in place of the constrained unknowns.

    Args:
        unknowns: The subdomain's unknowns.
        fixed: Which of them are constrained.
        lift: The values of those.
        matrices: The parts of each term of `a`, and of the product.
        loads: The parts of each term of `L`.
    """
    shared = {
        entity: tuple(array[~fixed[arrays[0]]] for array in arrays)
        for entity, arrays in unknowns.shared.items()
        if not fixed[arrays[0]].all()
    }
    empty = np.zeros(0, np.int32), np.zeros((0, 3)), np.zeros(0, np.int64)
    skeleton, points, kinds = map(np.concatenate, zip(empty, *shared.values(), strict=True))
    inside = ~fixed
    inside[skeleton] = False
    order = np.concatenate([np.flatnonzero(inside), skeleton]).astype(np.int32)
    values = _simplest(lift)
    lift = np.zeros(len(fixed), values.dtype)
    lift[fixed] = values
    functions = _functions(order, lift)
    wholes = [_matrix(unknowns, parts) for parts in matrices]
    terms = tuple(_on(functions, whole) if whole.data.any() else None for whole in wholes)
    diagonals = np.array([np.abs(whole.diagonal()) @ abs(functions) ** 2 for whole in wholes])
    used = ~fixed | (lift != 0)
    vectors = _simplest(adjoint(functions) @ _vectors(unknowns, loads))
    outline = Outline(
        interior=int(inside.sum()),
        sizes=tuple(len(at) for at, _, _ in shared.values()),
        entities=tuple(shared),
        at_a_point=tuple(bool((where == where[0]).all()) for _, where, _ in shared.values()),
        terms=tuple(matrix is not None for matrix in terms),
        loads=tuple(vectors[:-1].any(axis=0).tolist()),
        hermitian=tuple(_is_hermitian(whole, used) for whole in wholes),
    )
    return Block(outline, terms, diagonals, vectors, points, kinds, order, lift)


def create_functionals(
    unknowns: Unknowns, block: Block, outputs: Sequence[Sequence[Part]]
) -> Functionals:
    """The outputs on a block's functions. Unlike a load, an output conjugates nothing."""
    rows = _vectors(unknowns, outputs).T @ _functions(block.order, block.lift)
    return Functionals(_simplest(rows))


def _functions(order: Array, lift: Array) -> Any:
    """The block's functions, as sparse columns over all the unknowns."""
    lifted = np.flatnonzero(lift)
    rows = np.concatenate([order, lifted]).astype(np.int32)
    columns = np.minimum(np.arange(len(rows), dtype=np.int32), len(order))
    data = np.concatenate([np.ones(len(order)), lift[lifted]])
    return scipy.sparse.csr_array((data, (rows, columns)), shape=(len(lift), len(order) + 1))


def _matrix(unknowns: Unknowns, parts: Sequence[Part]) -> Any:
    triplets = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))]
    for ids, matrix in parts:
        place, entries = unknowns.find(ids), matrix.tocoo()
        triplets.append((entries.data, place[entries.row], place[entries.col]))
    data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    return scipy.sparse.csr_array((_simplest(data), (rows, columns)), (len(unknowns.ids),) * 2)


def _on(functions: Any, whole: Any) -> Any:
    matrix = scipy.sparse.csr_array(adjoint(functions).tocsr() @ whole @ functions)
    matrix.sort_indices()
    return matrix


def _vectors(unknowns: Unknowns, terms: Sequence[Sequence[Part]]) -> Array:
    vectors = np.zeros((len(unknowns.ids), len(terms)), complex)
    for column, parts in enumerate(terms):
        for ids, values in parts:
            vectors[unknowns.find(ids), column] += values
    return _simplest(vectors)


def _simplest(values: Array) -> Array:
    """Real where nothing is imaginary, so that real problems get real bases on any build."""
    if not np.isfinite(values).all():
        raise LmorError(
            "the forms or boundary values give NaN or infinity. Look for a division by zero, a "
            "root or logarithm of a negative value, or a collapsed cell."
        )
    return values if np.iscomplexobj(values) and values.imag.any() else values.real.copy()


def _is_hermitian(matrix: Any, used: Array) -> bool:
    """Up to the round-off of assembly, judged row by row, since rows differ by the contrast."""
    excess = abs(matrix - adjoint(matrix)) @ used - 1e-13 * (abs(matrix) @ used)
    return bool((excess[used] <= 0).all())
