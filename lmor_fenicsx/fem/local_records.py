"""The records that the methods work on, from a subdomain's unknowns and the parts of its forms.

Throughout, `fixed` is the mask of the unknowns that have a Dirichlet value, and `lift` has those
values.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Block, Functionals, Outline
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.entries import ASYMMETRIES, Entries
from lmor_fenicsx.fem.parts import Parts
from lmor_fenicsx.fem.unknowns import Unknowns
from lmor_fenicsx.linalg.dense import Array, adjoint
from lmor_fenicsx.runtime.records import digest

# On a regular mesh most subdomains have one of a few patterns.
_INDEX_ARRAYS: WeakValueDictionary[str, Array] = WeakValueDictionary()


def create_matrices(unknowns: Unknowns, fixed: Array, parts: Parts) -> LocalMatrices:
    """The terms of `a`, and the product."""
    order = unknowns.arranged(fixed).order
    entries = _entries(unknowns, fixed, parts)
    free = ~fixed[order]
    asymmetries = [
        next((tol for tol in ASYMMETRIES if entries.is_hermitian(term, free, tol)), 0.0)
        for term in range(len(entries.values))
    ]
    outline = _outline(unknowns, fixed, entries, map(bool, asymmetries))
    arrays = entries.indptr, entries.indices
    names = [digest(array) for array in arrays]
    indptr, indices = map(_INDEX_ARRAYS.setdefault, names, arrays)
    rest = tuple(entries.values), entries.scales, unknowns.kinds[order], order
    asymmetry = max(ASYMMETRIES[0], *asymmetries)
    return LocalMatrices(
        outline, indptr, indices, *rest, asymmetry, digest(repr(outline), names, rest)
    )


def create_loads(unknowns: Unknowns, fixed: Array, lift: Array, parts: Parts) -> LocalLoads:
    """The terms of `L`; or, with an empty lift, the outputs."""
    vectors, lift = _vectors(unknowns, fixed, parts), _simplest(lift + 0.0)
    return LocalLoads(vectors, lift, digest(vectors, lift))


def create_block(
    unknowns: Unknowns, fixed: Array, lift: Array, matrices: Parts, loads: Parts
) -> Block:
    """The matrices and loads with the lift in place of the fixed unknowns."""
    arranged, entries = unknowns.arranged(fixed), _entries(unknowns, fixed, matrices)
    size, free, lift = len(fixed), len(fixed) - len(lift), _simplest(lift)
    functions = _functions(free, lift)
    terms: list[Any] = []
    diagonals = np.zeros((matrices.terms, free + 1))
    for term, values in enumerate(entries.values):
        if values is None:
            terms.append(None)
            continue
        whole = scipy.sparse.csr_array((values, entries.indices, entries.indptr), (size, size))
        terms.append((adjoint(functions).tocsr() @ whole @ functions).sorted_indices())
        diagonals[term] = np.abs(whole.diagonal()) @ abs(functions) ** 2
    vectors = _simplest(adjoint(functions) @ _vectors(unknowns, fixed, loads))
    used = np.concatenate([np.ones(free, bool), lift != 0])
    hermitian = (entries.is_hermitian(term, used) for term in range(len(entries.values)))
    outline = _outline(unknowns, fixed, entries, hermitian)
    outline = replace(outline, loads=tuple(vectors[:-1].any(axis=0).tolist()))
    shared = [points[~fixed[at]] for at, points in unknowns.shared.values()]
    points = np.concatenate([np.zeros((0, 3)), *shared])
    order = arranged.order[:free].copy()
    kinds = unknowns.kinds[order[outline.interior :]].astype(np.int64)
    everywhere = np.zeros(size, lift.dtype)
    everywhere[fixed] = lift
    return Block(outline, tuple(terms), diagonals, vectors, points, kinds, order, everywhere)


def create_functionals(unknowns: Unknowns, fixed: Array, block: Block, parts: Parts) -> Functionals:
    """The outputs on a block's functions. Unlike a load, an output conjugates nothing."""
    functions = _functions(len(block.order), block.lift[fixed])
    return Functionals(_simplest(_vectors(unknowns, fixed, parts).T @ functions))


def _entries(unknowns: Unknowns, fixed: Array, parts: Parts) -> Entries:
    places = unknowns.arranged(fixed).places
    entries = parts.matrices(lambda ids: places[unknowns.index(ids)], len(fixed))
    values = [_simplest(v) if v is not None and v.any() else None for v in entries.values]
    return replace(entries, values=values, scales=_simplest(entries.scales))


def _vectors(unknowns: Unknowns, fixed: Array, parts: Parts) -> Array:
    places = unknowns.arranged(fixed).places
    return _simplest(parts.vectors(lambda ids: places[unknowns.index(ids)], len(fixed)))


def _outline(
    unknowns: Unknowns, fixed: Array, entries: Entries, hermitian: Iterable[bool]
) -> Outline:
    """The outline with no loads."""
    return replace(
        unknowns.arranged(fixed).outline,
        terms=tuple(values is not None for values in entries.values),
        hermitian=tuple(hermitian),
    )


def _functions(free: int, lift: Array) -> Any:
    """A block's functions, as sparse columns over the free and then the fixed unknowns."""
    lifted = np.flatnonzero(lift)
    rows = np.concatenate([np.arange(free), free + lifted]).astype(np.int32)
    data = np.concatenate([np.ones(free), lift[lifted]])
    shape = free + len(lift), free + 1
    return scipy.sparse.csr_array((data, (rows, np.minimum(rows, free))), shape=shape)


def _simplest(values: Array) -> Array:
    """Real where nothing is imaginary, so that real problems get real bases on any build."""
    if not np.isfinite(values).all():
        raise LmorError(
            "the forms or boundary values give NaN or infinity. Look for a division by zero, a "
            "root or logarithm of a negative value, or a collapsed cell."
        )
    return values.real.copy() if np.iscomplexobj(values) and not values.imag.any() else values
