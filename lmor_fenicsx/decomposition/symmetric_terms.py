"""The terms of a wave operator, as a sum of real symmetric matrices with complex factors."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.local_system import LocalMatrices
from lmor_fenicsx.linalg.dense import EPS, Array
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.records import record

type Csr = tuple[Array, Array, Array]


@record
class Traits:
    """What a subdomain's terms are like.

    Attributes:
        symmetric: Whether each is its own transpose, and the product is real.
        has_diagonal: Whether no free unknown lacks a diagonal entry in `a`, as a multiplier would.
        positive: Whether each is real, with no negative entry on its diagonal.
        complex_terms: The numbers of those that have imaginary entries.
        product_is_sum: Whether the product is the sum of the others.
        traces: Each term's sum of its scales of round-off.
    """

    symmetric: bool
    has_diagonal: bool
    positive: bool
    complex_terms: tuple[int, ...]
    product_is_sum: bool
    traces: Array


@record
class Inspection:
    """A subdomain's `traits`, and for each term the int32 `rows` of free unknowns that it has."""

    traits: Traits
    rows: tuple[Array, ...]


def inspect(local: LocalMatrices) -> Inspection:
    """Look at a subdomain's terms."""
    size, free = len(local.order), local.outline.interior + local.outline.shared
    row = np.repeat(np.arange(size), np.diff(local.indptr))
    terms = {q: values for q, values in enumerate(local.values) if values is not None}
    complex_terms = tuple(q for q, values in terms.items() if values.dtype.kind == "c")
    symmetric = len(local.values) - 1 not in complex_terms and all(
        _is_symmetric(local, q) if q in complex_terms else local.outline.hermitian[q] for q in terms
    )
    diagonal = np.flatnonzero(row == local.indices)
    positive = not complex_terms and all((values[diagonal] >= 0).all() for values in terms.values())
    present = np.zeros(free, bool)
    for values in (each for each in local.values[:-1] if each is not None):
        present |= values[diagonal[:free]] != 0
    difference = local.entries((*[1.0] * (len(local.values) - 1), -1.0))
    root = np.sqrt(local.scales[-1])
    is_sum = (np.abs(difference) <= 64 * EPS * root[row] * root[local.indices]).all()
    rows = [np.arange(0)] * len(local.values)
    for q, values in terms.items():
        rows[q] = np.flatnonzero(np.logical_or.reduceat(values != 0, local.indptr[:-1])[:free])
    flags = bool(symmetric), bool(present.all()), bool(positive)
    traits = Traits(*flags, complex_terms, bool(is_sum), local.scales.sum(axis=1))
    return Inspection(traits, tuple(each.astype(np.int32) for each in rows))


def _is_symmetric(local: LocalMatrices, term: int) -> bool:
    free, scale = local.outline.interior + local.outline.shared, local.scales[term]
    matrix = scipy.sparse.csr_array((local.values[term], local.indices, local.indptr))[:free, :free]
    skew = scipy.sparse.coo_array(matrix - matrix.T)
    allowed = local.asymmetry * np.sqrt(scale[skew.row] * scale[skew.col])
    return bool((np.abs(skew.data) <= allowed).all())


@dataclass(frozen=True)
class RealParts:
    """The real matrices, the *parts*, of which any combination of the terms is made.

    Attributes:
        parts: Each a term's number, with 1 for its real entries or `1j` for its imaginary ones.
        product_is_sum: If so the product has no part of its own, which saves a third of the work.
        diagonal: Weights of the terms' scales, or (). They give one more part, a diagonal that
            makes the product definite where it is only a seminorm.
    """

    parts: tuple[tuple[int, complex], ...]
    product_is_sum: bool
    diagonal: Weights = ()

    @property
    def count(self) -> int:
        """The number of parts."""
        return len(self.parts) + bool(self.diagonal)

    def factors(self, weights: Weights, diagonal: float = 0.0) -> Array:
        """(parts,) the factors that give the combination of the terms with these weights."""
        shift = weights[-1] if self.product_is_sum else 0.0
        factors = [(weights[q] + shift) * unit for q, unit in self.parts]
        return np.array([*factors, diagonal][: self.count], complex)

    def matrices(
        self, local: LocalMatrices, inspection: Inspection
    ) -> Iterator[tuple[int, Csr, Array]]:
        """The parts that a subdomain has: each one's number, matrix, and rows that are not zero."""
        for number, (q, unit) in enumerate(self.parts):
            values = local.values[q]
            if values is not None and (unit == 1 or values.dtype.kind == "c"):
                entries = np.ascontiguousarray(values.real if unit == 1 else values.imag)
                yield number, (local.indptr, local.indices, entries), inspection.rows[q]
        if self.diagonal:
            rows = np.arange(len(local.order) + 1, dtype=np.int32)
            free = rows[: local.outline.interior + local.outline.shared]
            yield len(self.parts), (rows, rows[:-1], local.scale(self.diagonal)), free


def real_parts(traits: Collection[Traits], unknowns: int, is_seminorm: bool) -> RealParts:
    """The parts, given all subdomains' traits."""
    is_sum, traces = all(t.product_is_sum for t in traits), np.sum([t.traces for t in traits], 0)
    imaginary = sorted({q for each in traits for q in each.complex_terms})
    parts = [*((q, 1.0) for q in range(len(traces) - is_sum)), *((q, 1j) for q in imaginary)]
    diagonal: Weights = ()
    if is_seminorm:
        # It weighs about as much as the lowest modes do. Rounded, it outlasts small edits.
        shares = np.array([(traces[-1] or 1.0) / (traces[:-1].sum() or 1.0), 1.0]) / (unknowns + 1)
        of_terms, of_product = (4.0 ** np.floor(np.log2(shares) / 2)).tolist()
        diagonal = (*[of_terms] * (len(traces) - 1), of_product)
    return RealParts(tuple(parts), is_sum, diagonal)
