"""Blocks from forms on the user's own mesh, however it is distributed."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, la

from lmor_fenicsx.decomposition.block import Block, Functionals
from lmor_fenicsx.fem.forms import Forms
from lmor_fenicsx.fem.integrals import Part
from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.fem.positions import Positions
from lmor_fenicsx.fem.sharing import find_sharing
from lmor_fenicsx.fem.terms import Terms, add_hashes
from lmor_fenicsx.fem.unknowns import Unknowns, create_block, create_functionals, order_unknowns
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import exchange, merged, share_out
from lmor_fenicsx.runtime.records import digest
from lmor_fenicsx.runtime.stage import each_subdomain
from lmor_fenicsx.sources.changes import Constraints, Watch


@dataclass(frozen=True)
class _Layout:
    """What a subdomain's owner knows of its unknowns, and where each rank's piece has them."""

    unknowns: Unknowns
    routes: dict[int, Array]


class MeshSource:
    """Each rank assembles its own cells, and sends the parts to the subdomains' owners.

    Creation and all methods are collective.

    Args:
        context: The problem's ranks.
        forms: The user's forms.
        labels: The subdomain of each cell that this rank owns.

    Attributes:
        bcs: The Dirichlet conditions that the next call of `keys` reads.
        owners: The rank of each subdomain.
    """

    def __init__(self, context: Context, forms: Forms, labels: Array) -> None:
        self._context, self._comm, self._dtype = context, context.comm, forms.dtype
        self._pieces = pieces = Pieces(forms.space, labels)
        sizes: Counter[int] = Counter()
        for part in self._comm.allgather({d: len(dofs) for d, dofs in pieces.dofs.items()}):
            sizes.update(part)
        # A sparse factorization takes about this power of the unknowns.
        costs = {label: size**1.5 for label, size in sizes.items()}
        self.owners: Mapping[int, int] = share_out(costs, context.leaders)
        self.bcs: Sequence[fem.DirichletBC] = []
        self._terms = Terms([*forms.matrices, *forms.loads], pieces, forms.dtype)
        self._outputs = Terms(list(forms.outputs.values()), pieces, forms.dtype)
        self._matrix_count = len(forms.matrices)
        self._sharing = find_sharing(pieces, self.owners)
        self._positions = Positions(pieces)
        self._watch = Watch(forms.space.mesh, [*self._terms.values(), *self._outputs.values()])
        self._constraints = Constraints(pieces)
        self._layouts: dict[int, _Layout] = {}
        self._lifts: dict[int, tuple[Array, Array]] = {}
        self._keys: dict[int, tuple[str, str]] = {}
        # An edit stays noted until its keys are made, so a failed call loses nothing.
        self._moved, self._edited = set(self.owners), set(self.owners)

    def keys(self) -> dict[int, tuple[str, str]]:
        """For all subdomains, hashes of what the block and the functionals now depend on."""
        moved, edited = self._moved, self._edited
        # Looking uses up the changes. If it is interrupted, anything may have changed.
        self._moved, self._edited = set(self.owners), set(self.owners)
        for their_moved, their_edited in self._comm.allgather(self._look()):
            moved |= their_moved
            edited |= their_moved | their_edited
        self._moved, self._edited = moved, edited
        if self._moved:
            self._order(sorted(self._moved))
            self._moved = set()
        if self._edited:
            self._keys |= merged(self._comm, self._hash(sorted(self._edited)))
            self._edited = set()
        return dict(sorted(self._keys.items()))

    def blocks(self, labels: list[int]) -> Callable[[int], Block]:
        """Assemble the subdomains that this rank asks for."""
        parts, count = self._assemble(self._terms, labels), self._matrix_count

        def create(label: int) -> Block:
            terms = parts.pop(label)
            unknowns = self._layouts[label].unknowns
            return create_block(unknowns, *self._lifts[label], terms[:count], terms[count:])

        return create

    def functionals(
        self, labels: list[int], blocks: Mapping[int, Block]
    ) -> Callable[[int], Functionals]:
        """Assemble their outputs."""
        parts = self._assemble(self._outputs, labels)
        return lambda d: create_functionals(self._layouts[d].unknowns, blocks[d], parts.pop(d))

    def field_builder(self) -> Callable[[Mapping[int, Array]], fem.Function]:
        """A collective function from the subdomains' values, in today's order, to a Function."""
        layouts, pieces, comm, dtype = dict(self._layouts), self._pieces, self._comm, self._dtype

        def build(values: Mapping[int, Array]) -> fem.Function:
            is_complex = any(comm.allgather(any(map(np.iscomplexobj, values.values()))))
            function = fem.Function(pieces.space, name="u", dtype=complex if is_complex else dtype)
            messages = (
                (rank, (label, own[route]))
                for label, own in values.items()
                for rank, route in layouts[label].routes.items()
            )
            array = function.x.array
            for label, piece in exchange(comm, messages):
                array[pieces.dofs[label]] = piece
            if comm.size > 1:
                _fill_ghosts(function, pieces)
            return function

        return build

    def _look(self) -> tuple[set[int], set[int]]:
        """This rank's subdomains that have moved, and that were edited, since the last look."""
        moved_cells, changes = self._watch.moved_cells(), self._watch.changed_values()
        edited = self._constraints.update(self.bcs)
        edited |= self._terms.reached(changes, moved_cells)
        edited |= self._outputs.reached(changes, moved_cells)
        moved = set()
        if moved_cells is not None:
            moved = {d for d, cells in self._pieces.cells.items() if moved_cells[cells].any()}
        return moved, edited

    def _order(self, labels: list[int]) -> None:
        pieces, rank = self._pieces, self._comm.rank

        def describe(label: int) -> tuple[Array, Array, Array] | None:
            if label not in pieces.dofs:
                return None
            points, kinds = self._positions.of(*pieces.a_cell_of_each_dof(label))
            return pieces.global_ids(pieces.dofs[label]), points, kinds

        received = self._to_owners(labels, describe)

        def order(label: int) -> _Layout:
            parts = received.pop(label)
            ids, points, kinds = map(np.concatenate, zip(*parts.values(), strict=True))
            unknowns = order_unknowns(ids, points, kinds, self._sharing[label])
            return _Layout(unknowns, {r: unknowns.find(part[0]) for r, part in parts.items()})

        self._layouts |= each_subdomain(
            self._comm, [d for d in labels if self.owners[d] == rank], order
        )

    def _hash(self, labels: list[int]) -> dict[int, tuple[str, str]]:
        pieces, constraints = self._pieces, self._constraints

        def describe(label: int) -> tuple[Any, ...] | None:
            hashes = self._terms.hashes(label), self._outputs.hashes(label)
            if label not in pieces.dofs and not any(hashes):
                return None
            dofs = pieces.dofs.get(label, np.arange(0))
            at = np.flatnonzero(constraints.fixed[dofs])
            return *hashes, at, constraints.values[dofs[at]]

        keys = {}
        for label, parts in self._to_owners(labels, describe).items():
            layout = self._layouts[label]
            fixed = np.zeros(len(layout.unknowns.ids), dtype=bool)
            lift = np.zeros(len(fixed), constraints.values.dtype)
            for rank, route in layout.routes.items():
                at, values = parts[rank][2:]
                fixed[route[at]], lift[route[at]] = True, values
            self._lifts[label] = fixed, lift
            terms, outputs = (add_hashes(part[k] for part in parts.values()) for k in (0, 1))
            shape = self._matrix_count, len(self._terms)
            block = digest(layout.unknowns.token, fixed, lift[fixed] + 0j, shape, terms)
            keys[label] = block, digest(len(self._outputs), outputs) if len(self._outputs) else ""
        return keys

    def _assemble(self, terms: Terms, mine: list[int]) -> dict[int, list[list[Part]]]:
        """For each of this rank's subdomains, all ranks' parts of each term."""
        labels = sorted(label for part in self._comm.allgather(mine) for label in part)

        def assemble(label: int) -> list[list[Part]] | None:
            parts = terms.assemble(label)
            return parts if any(parts) else None

        received = self._to_owners(self._context.progress(labels, "assemblies"), assemble)
        return {
            label: [
                [p for by in received[label].values() for p in by[k]] for k in range(len(terms))
            ]
            for label in mine
        }

    def _to_owners[T](
        self, labels: Iterable[int], describe: Callable[[int], T | None]
    ) -> dict[int, dict[int, T]]:
        """Send what this rank has to say of each subdomain; returns it by subdomain and rank."""
        rank = self._comm.rank
        said = each_subdomain(self._comm, labels, describe)
        messages = ((self.owners[d], (d, rank, m)) for d, m in said.items() if m is not None)
        received: dict[int, dict[int, T]] = defaultdict(dict)
        for label, sender, message in exchange(self._comm, messages):
            received[label][sender] = message
        return received


def _fill_ghosts(function: fem.Function, pieces: Pieces) -> None:
    """Average over the ranks that wrote an unknown: its owner need not be one of them."""
    written = pieces.vector(np.int32)
    for dofs in pieces.dofs.values():
        written.array[dofs] = 1
    written.scatter_reverse(la.InsertMode.add)
    function.x.scatter_reverse(la.InsertMode.add)
    function.x.array[:] /= np.maximum(written.array, 1)
    function.x.scatter_forward()
