"""Nested dissection of a sum of dense matrices, and the numbering of its unknowns.

The unknowns come in groups, each named by the elements that have it; `(label,)` is private to one
element. The elements are the leaves of a binary tree. Each node is a front, which eliminates the
groups that no element outside it has. New values in one element thus reach just the fronts above.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array

type Group = tuple[int, ...]


class Tree:
    """What does not depend on the groups' sizes. Children come before their parents.

    Args:
        groups: Each element's shared groups, in the order of its matrices.
        earlier: A tree whose shape is kept if it has the same elements.
        sizes: The groups' sizes. If they are given, a run of consecutive labels is split off where
            that cuts fewer unknowns than the halves of the elements' graph do.

    Attributes:
        groups: The same, by ascending label.
        halves: The halves of each set of elements. Trees of one shape share this object.
        names: All groups, the private ones last.
        parents: (fronts,) int32; -1 for the root.
        elements: (fronts,) int32, the position of a leaf's element; -1 for other fronts.
        in_fronts: For each front the numbers of its groups, in the order of their elimination.
        eliminated: (fronts,) how many of them it eliminates.
        in_elements: For each element the numbers of its groups, the private one last.
    """

    def __init__(
        self,
        groups: Mapping[int, Sequence[Group]],
        earlier: "Tree | None" = None,
        sizes: Mapping[Group, int] | None = None,
    ) -> None:
        self.groups = dict(sorted(groups.items()))
        self.halves: dict[bytes, list[Array]] = {}
        if earlier is not None and earlier.groups.keys() == groups.keys():
            self.halves = earlier.halves
        self.names = [*sorted(set[Group]().union(*groups.values())), *zip(self.groups)]
        number = {name: k for k, name in enumerate(self.names)}
        own = [[number[g] for g in (*each, (d,))] for d, each in self.groups.items()]
        graph = None if self.halves else _graph(self.groups)
        shared = None if graph is None or sizes is None else _graph(self.groups, sizes)
        parents: list[int] = []
        elements: list[int] = []
        fronts: list[list[int]] = []
        turn = np.empty(len(number), int)

        def dissect(members: Array) -> tuple[int, dict[int, int]]:
            """Add a subtree. Returns its root, and for each group left the holders found so far."""
            holders = dict.fromkeys(own[members[0]], 1) if len(members) == 1 else {}
            if graph is not None:
                halves = _halves(graph, members)
                self.halves[members.tobytes()] = _cheapest(halves, shared, members)
            children = [dissect(half) for half in self.halves[members.tobytes()]]
            for child, counts in children:
                parents[child] = len(fronts)
                holders |= {g: holders.get(g, 0) + count for g, count in counts.items()}
            left = {g: count for g, count in holders.items() if count < len(self.names[g])}
            turn[list(holders.keys() - left.keys())] = len(fronts)
            parents.append(-1)
            elements.append(-1 if children else int(members[0]))
            fronts.append(list(holders))
            return len(fronts) - 1, left

        dissect(np.arange(len(own)))
        self.parents, self.elements = np.array(parents, np.int32), np.array(elements, np.int32)
        self.eliminated = np.bincount(turn, minlength=len(fronts))
        key = (turn * len(number) + np.arange(len(number))).tolist()
        self.in_fronts = _Lists([sorted(front, key=key.__getitem__) for front in fronts])
        self.in_elements = _Lists(own)


class Layout:
    """The unknowns of a tree's groups, one group after the other.

    Attributes:
        tree: As given.
        sizes: The number of unknowns of each group.
        size: Their sum.
        rows: int32, the elements' unknowns, one element after the other.
        starts: (elements + 1,) where each element's begin in `rows`.
    """

    def __init__(self, tree: Tree, sizes: Mapping[Group, int]) -> None:
        self.tree, self.sizes = tree, {name: sizes[name] for name in tree.names}
        self._counts = np.array(list(self.sizes.values()), np.int64)
        self.size = int(self._counts.sum())
        self.rows, ends = tree.in_elements.unknowns(self._counts)
        self.starts = ends[tree.in_elements.starts]

    @cached_property
    def slices(self) -> dict[Group, slice]:
        """Where each group's unknowns lie."""
        ends = np.cumsum(self._counts).tolist()
        return dict(zip(self.sizes, map(slice, [0, *ends], ends), strict=False))

    @cached_property
    def places(self) -> dict[int, Array]:
        """Where each element's unknowns lie."""
        rows, ends = self.rows.astype(np.intp), self.starts.tolist()
        return {d: rows[a:b] for d, a, b in zip(self.tree.groups, ends, ends[1:], strict=False)}

    @cached_property
    def scatter(self) -> scipy.sparse.csc_array:
        """(size, len(rows)) adds up what the elements give."""
        count = len(self.rows)
        columns = np.arange(count + 1, dtype=np.int32)
        return scipy.sparse.csc_array((np.ones(count), self.rows, columns), (self.size, count))

    @cached_property
    def fronts(self) -> tuple[Array, Array, Array]:
        """The `starts`, `widths` and `rows` of the fronts, as `linalg.fronts.Fronts` has them."""
        lists = self.tree.in_fronts
        rows, ends = lists.unknowns(self._counts)
        starts = ends[lists.starts]
        widths = ends[lists.starts[:-1] + self.tree.eliminated] - starts[:-1]
        return starts, widths.astype(np.int32), rows

    @cached_property
    def costs(self) -> tuple[Array, float]:
        """(fronts,) the operations of Cholesky's method in each, and the entries of its factor."""
        n, k = np.diff(self.fronts[0]).astype(float), self.fronts[1].astype(float)
        return (n**3 - (n - k) ** 3) / 3, float(k @ (n - k / 2))


def create_layout(
    groups: Mapping[int, Sequence[Group]],
    sizes: Mapping[Group, int],
    earlier: Layout | None,
    sizes_last: bool = False,
) -> Layout:
    """A layout on the earlier one's tree, or on one of its shape if some groups have changed.

    If `sizes_last`, the sizes will stay about as they are, and a new shape is fitted to them.
    """
    tree = None if earlier is None else earlier.tree
    if not (tree and tree.groups == groups):
        tree = Tree(groups, tree, sizes if sizes_last else None)
    return Layout(tree, sizes)


class _Lists:
    """Lists of groups' numbers, in one array."""

    def __init__(self, lists: list[list[int]]) -> None:
        self._groups = np.array([g for each in lists for g in each], int)
        self.starts = np.cumsum([0, *map(len, lists)])

    def unknowns(self, counts: Array) -> tuple[Array, Array]:
        """The unknowns of all groups listed, and where each of those groups begins among them."""
        own = counts[self._groups]
        ends = np.concatenate([[0], np.cumsum(own)])
        shifts = (np.cumsum(counts) - counts)[self._groups] - ends[:-1]
        return (np.arange(ends[-1]) + shifts.repeat(own)).astype(np.int32), ends


def _graph(
    groups: Mapping[int, Sequence[Group]], sizes: Mapping[Group, int] | None = None
) -> scipy.sparse.csr_array:
    """Which elements meet. Without sizes, a group of two is a face, and outweighs a corner."""
    number = {label: k for k, label in enumerate(groups)}
    links = [
        (number[label], number[other], sizes[group] if sizes else 8 if len(group) == 2 else 1)
        for label, own in groups.items()
        for group in own
        for other in group
        if other != label
    ]
    rows, columns, weights = np.array(links, int).reshape(-1, 3).T
    return scipy.sparse.csr_array((weights, (rows, columns)), shape=(len(number),) * 2)


def _halves(graph: scipy.sparse.csr_array, members: Array) -> list[Array]:
    import pymetis

    if len(members) == 1:
        return []
    sides: Array = np.zeros(len(members))
    if len(members) > 3 and (part := graph[members][:, members]).nnz:
        adjacency = pymetis.CSRAdjacency(part.indptr, part.indices)
        options = pymetis.Options(ncuts=8)
        cut = pymetis.part_graph(2, adjacency=adjacency, eweights=part.data, options=options)
        sides = np.array(cut.vertex_part)
    if sides.min() == sides.max():
        sides = np.arange(len(members)) >= len(members) // 2
    return [members[sides == side] for side in (0, 1)]


def _cheapest(
    halves: list[Array], shared: scipy.sparse.csr_array | None, members: Array
) -> list[Array]:
    """These halves, or two runs of members that share fewer unknowns for their balance."""
    if shared is None or len(members) < 3:
        return halves
    count, links = len(members), scipy.sparse.triu(shared[members][:, members], 1).tocoo()
    changes = np.bincount(links.row, links.data, count) - np.bincount(links.col, links.data, count)
    firsts = np.arange(1, count)
    costs = (np.cumsum(changes)[:-1] + 1) / (firsts * (count - firsts))
    if costs.min() < (shared[halves[0]][:, halves[1]].sum() + 1) / len(halves[0]) / len(halves[1]):
        return np.split(members, [firsts[costs.argmin()]])
    return halves
