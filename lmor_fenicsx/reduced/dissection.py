"""Nested dissection of a sum of dense matrices, in which a local change is refactorized locally.

The unknowns come in groups, each named by the elements that have it. A front eliminates the groups
that only its own elements have, and hands its Schur complement up. It remembers its last factors,
so new values in one element cost just the fronts above it. MUMPS cannot update its factors.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import is_
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from lmor_fenicsx.linalg.dense import Array, add_block, times

type Group = tuple[int, ...]
type Tree = frozenset[int] | tuple[Tree, Tree]

LEAF = 12
"""The most elements in a leaf. Smaller leaves save operations, and cost more calls."""


def dissect(groups: Mapping[int, Sequence[Group]], members: Collection[int] | None = None) -> Tree:
    """Halve the elements again and again, cutting few groups; `groups` has each element's."""
    import pymetis

    labels = sorted(groups if members is None else members)
    if len(labels) <= LEAF:
        return frozenset(labels)
    number = {label: k for k, label in enumerate(labels)}
    graph = [
        sorted({number[d] for group in groups[label] for d in group if d != label and d in number})
        for label in labels
    ]
    sides: Array = np.zeros(len(labels))
    if any(graph):
        starts = np.cumsum([0, *map(len, graph)])
        adjacency = pymetis.CSRAdjacency(starts, np.array([k for row in graph for k in row]))
        sides = np.array(pymetis.part_graph(2, adjacency=adjacency).vertex_part)
    if sides.min() == sides.max():
        sides = np.arange(len(labels)) >= len(labels) // 2
    one, other = (dissect(groups, np.array(labels)[sides == side].tolist()) for side in (0, 1))
    return one, other


def bottom_up(tree: Tree) -> Iterator[Tree]:
    """All subtrees, each after its halves."""
    if isinstance(tree, tuple):
        for half in tree:
            yield from bottom_up(half)
    yield tree


class Numbering:
    """Groups of unknowns, one after the other."""

    def __init__(self, sizes: Mapping[Group, int]) -> None:
        self.sizes = dict(sizes)
        self._counts = np.array(list(sizes.values()), int)
        starts = np.cumsum(self._counts) - self._counts
        self.starts = dict(zip(sizes, starts.tolist(), strict=True))
        self.size = int(self._counts.sum())
        self._offsets = np.arange(self.size) - np.repeat(starts, self._counts)

    def within(self, starts: Mapping[Group, int]) -> Array:
        """Where the unknowns lie in a numbering whose groups have these starts."""
        return np.array([starts[g] for g in self.sizes], int).repeat(self._counts) + self._offsets


class Part(Protocol):
    """Some elements, as a matrix on the groups `outer`."""

    members: frozenset[int]
    outer: Numbering


@dataclass(frozen=True)
class Factors:
    """`A_II` as LU factors, `A_OI`, `A_II⁻¹ A_IO`, and the Schur complement on `O`."""

    lu: tuple[Array, Array]
    lower: Array
    upper: Array
    schur: Array


class Front:
    """The sum of some parts, less the groups that nobody else has."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = tuple(parts)
        self.members = frozenset[int]().union(*(part.members for part in parts))
        sizes = {group: size for part in parts for group, size in part.outer.sizes.items()}
        self.inner = Numbering({g: n for g, n in sizes.items() if self.members.issuperset(g)})
        self.outer = Numbering({g: n for g, n in sizes.items() if g not in self.inner.sizes})
        starts = Numbering(self.inner.sizes | self.outer.sizes).starts
        self._places = [part.outer.within(starts) for part in parts]
        self._last: tuple[Sequence[Array], Factors] | None = None

    def factors(self, matrices: Sequence[Array]) -> Factors:
        """Eliminate, given the parts' matrices. For the very same arrays, nothing is computed.

        Raises:
            numpy.linalg.LinAlgError: If the block to be eliminated is singular.
        """
        if self._last is None or not all(map(is_, matrices, self._last[0])):
            self._last = matrices, self._eliminate(matrices)
        return self._last[1]

    def _eliminate(self, matrices: Sequence[Array]) -> Factors:
        n, size = self.inner.size, self.inner.size + self.outer.size
        front = np.zeros((size, size), np.result_type(*matrices))
        for place, matrix in zip(self._places, matrices, strict=True):
            add_block(front, place, matrix)
        lu = front[:n, :n], np.zeros(0, np.int32)
        if n:
            *lu, info = _lapack("getrf", front)(front[:n, :n])
            if info:
                raise np.linalg.LinAlgError("the matrix is singular")
        lower, upper = front[n:, :n].copy(), _solve(lu, front[:n, n:])
        return Factors(lu, lower, upper, front[n:, n:] - lower @ upper)


def substitute(steps: Sequence[tuple[Factors, Array, Array]], values: Array) -> None:
    """Solve in place. Each step has a front's factors and its inner and outer unknowns' rows."""
    for factors, inner, outer in steps:
        values[inner] = own = _solve(factors.lu, values[inner])
        values[outer] -= times(factors.lower, own)
    for factors, inner, outer in steps[::-1]:
        values[inner] -= times(factors.upper, values[outer])


def _solve(lu: Sequence[Array], rhs: Array) -> Array:
    if rhs.size == 0:
        return rhs.copy()
    if rhs.dtype.kind == "c" and lu[0].dtype.kind != "c":
        parts = _solve(lu, np.ascontiguousarray(rhs).view(float))
        return np.ascontiguousarray(parts).view(complex)
    return _lapack("getrs", lu[0])(*lu, rhs)[0]


def _lapack(name: str, matrix: Array) -> Any:
    return getattr(scipy.linalg.lapack, ("z" if matrix.dtype.kind == "c" else "d") + name)
