"""A matrix kept as a sum of small dense ones, as a finite element code has it before assembly.

Elements of like size are stacked, so that all work on them is batched BLAS. Solves first
eliminate the unknowns that belong to one element alone.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.factorization import Solve, factorized


@dataclass(frozen=True)
class Stack:
    """Elements padded to one size, each in the order: shared, private, constant.

    Attributes:
        members: Their numbers.
        shared: The padded count of the shared unknowns.
        places: (elements, n) the unknowns; the padding points past them all.
        slots: For each element, where its own unknowns lie in the padded order.
    """

    members: list[int]
    shared: int
    places: Array
    slots: list[Array]

    @property
    def private(self) -> slice:
        """Where the private unknowns lie."""
        return slice(self.shared, -1)


class Layout:
    """Where the elements' unknowns lie.

    The unknowns are the shared ones, the private ones, and at `size` a constant that every element
    has and that is not solved for.

    Args:
        places: For each element its shared unknowns, its private ones, and `size`.
        shared: The number of shared unknowns.
        size: That of the shared and the private ones.
    """

    def __init__(self, places: Sequence[Array], shared: int, size: int) -> None:
        self.shared, self.size = shared, size
        counts = [int(np.count_nonzero(place < shared)) for place in places]
        groups = defaultdict(list)
        for k, (place, count) in enumerate(zip(places, counts, strict=True)):
            groups[_size_class(count), _size_class(len(place) - 1 - count)].append(k)
        self.stacks = []
        for members in groups.values():
            width = max(counts[k] for k in members)
            n = width + max(len(places[k]) - counts[k] for k in members)
            padded, slots = np.full((len(members), n), size + 1, np.int32), []
            for row, k in enumerate(members):
                slot = np.arange(len(places[k]))
                slot[counts[k] :] += width - counts[k]
                slot[-1] = n - 1
                padded[row, slot] = places[k]
                slots.append(slot)
            self.stacks.append(Stack(members, width, padded, slots))
        self._scatter = _scatter([stack.places for stack in self.stacks], size + 2)
        self._to_shared = _scatter([s.places[:, : s.shared] for s in self.stacks], size + 2)[
            :shared
        ]

    def stacked(self, elements: Sequence[Sequence[Array | None]]) -> list[Array]:
        """For each stack (terms, elements, n, n), from each element's terms; None is zero."""
        dtype = np.result_type(
            float, *{m.dtype for terms in elements for m in terms if m is not None}
        )
        stacked = []
        for stack in self.stacks:
            values = np.zeros((len(elements[0]), *stack.places.shape, stack.places.shape[1]), dtype)
            for row, (k, slot) in enumerate(zip(stack.members, stack.slots, strict=True)):
                for term, matrix in enumerate(elements[k]):
                    if matrix is not None:
                        values[term, row, slot[:, None], slot] = matrix
            stacked.append(values)
        return stacked


class ElementSum:
    """One combination of the stacked terms. Vectors are columns of length `size`."""

    def __init__(
        self, layout: Layout, stacked: Sequence[Array], weights: Sequence[complex]
    ) -> None:
        self._layout = layout
        used = np.flatnonzero(weights)
        terms = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
        factors = np.array(weights)[terms]
        self._values = [_combine(factors, values[terms]) for values in stacked]
        self.shape = layout.size, layout.size

    def __matmul__(self, vectors: Array) -> Array:
        """The product with vectors whose constant is 0."""
        return self.apply(vectors, 0.0)

    def apply(self, vectors: Array, constant: float) -> Array:
        """The product with vectors that have the given constant."""
        layout, whole = self._layout, _extended(vectors, constant)
        parts = [
            _times(v, whole[s.places]) for s, v in zip(layout.stacks, self._values, strict=True)
        ]
        return (layout._scatter @ _flat(parts))[: layout.size]

    def energies(self, vector: Array) -> Array:
        """Each element's quadratic form at a vector whose constant is 1."""
        whole = _extended(vector[:, None], 1.0)
        energies = np.zeros(sum(len(stack.members) for stack in self._layout.stacks))
        for stack, values in zip(self._layout.stacks, self._values, strict=True):
            local = whole[stack.places]
            energies[stack.members] = (local.conj() * _times(values, local)).real.sum(axis=(1, 2))
        return energies

    def diagonal(self) -> Array:
        """The diagonal."""
        parts = [np.einsum("kii->ki", values)[:, :, None] for values in self._values]
        return (self._layout._scatter @ _flat(parts))[: self._layout.size, 0]

    def tocsr(self) -> Any:
        """The assembled matrix."""
        return _assembled([s.places for s in self._layout.stacks], self._values, self._layout.size)

    @contextmanager
    def factorized(self, hermitian: bool) -> Iterator[Solve]:
        """Yields the solve. Without pivoting between elements, it may need refinement.

        Raises:
            numpy.linalg.LinAlgError: If the matrix, or an element's private part, is singular.
        """
        layout = self._layout
        inverses, lowers, uppers, schurs = [], [], [], []
        for stack, values in zip(layout.stacks, self._values, strict=True):
            shared, private = slice(stack.shared), stack.private
            block = values[:, private, private].copy()
            np.einsum("kii->ki", block)[stack.places[:, private] > layout.size] = 1.0
            inverses.append(np.linalg.inv(block))
            lowers.append(values[:, shared, private])
            uppers.append(inverses[-1] @ values[:, private, shared])
            schurs.append(values[:, shared, shared] - lowers[-1] @ uppers[-1])
        outer = [stack.places[:, : stack.shared] for stack in layout.stacks]
        inner = [stack.places[:, stack.private] for stack in layout.stacks]

        def solve(rhs: Array) -> Array:
            whole = _extended(rhs, 0.0)
            own = [_times(inverse, whole[at]) for inverse, at in zip(inverses, inner, strict=True)]
            moved = layout._to_shared @ _flat(list(map(_times, lowers, own)))
            on_shared = solve_shared(rhs[: layout.shared] - moved)
            solution = np.zeros(whole.shape, np.result_type(on_shared, *own))
            solution[: layout.shared] = on_shared
            rest = [
                o - _times(u, solution[at]) for o, u, at in zip(own, uppers, outer, strict=True)
            ]
            for at, values in zip(inner, rest, strict=True):
                solution[at] = values
            return solution[: layout.size]

        with factorized(_assembled(outer, schurs, layout.shared), hermitian) as solve_shared:
            yield solve


def _size_class(count: int) -> int:
    """Sizes in one class differ by at most half, or are all small."""
    return 0 if count <= 8 else int(np.log(count / 8) / np.log(1.5)) + 1


def _scatter(places: list[Array], size: int) -> Any:
    rows = np.concatenate([each.ravel() for each in places])
    columns = np.arange(len(rows) + 1)
    return scipy.sparse.csc_array((np.ones(len(rows)), rows, columns), (size, len(rows))).tocsr()


def _assembled(places: list[Array], values: Sequence[Array], size: int) -> Any:
    triplets = []
    for at, each in zip(places, values, strict=True):
        rows, columns = np.broadcast_arrays(at[:, :, None], at[:, None, :])
        keep = (rows < size) & (columns < size)
        triplets.append((each[keep], rows[keep], columns[keep]))
    data, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    return scipy.sparse.csr_array((data, (rows, columns)), shape=(size, size))


def _extended(vectors: Array, constant: float) -> Array:
    return np.vstack([vectors, np.outer([constant, 0.0], np.ones(vectors.shape[1]))])


def _flat(parts: list[Array]) -> Array:
    return np.concatenate([part.reshape(-1, part.shape[2]) for part in parts])


def _times(matrices: Array, vectors: Array) -> Array:
    """A batched product that does not make real matrices complex."""
    if np.iscomplexobj(vectors) and not np.iscomplexobj(matrices):
        return (matrices @ np.ascontiguousarray(vectors).view(float)).view(complex)
    return matrices @ vectors


def _combine(factors: Array, terms: Array) -> Array:
    columns = terms.reshape(len(terms), -1).T
    return _times(columns, factors[:, None]).reshape(terms.shape[1:])
