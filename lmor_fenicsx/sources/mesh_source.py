"""Blocks from forms on the user's own mesh, however it is distributed."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from lmor_fenicsx.decomposition.block import Block, Functionals, InputHashes
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.fem.compilation import DEFAULTS, CompilerOptions
from lmor_fenicsx.fem.forms import Forms, Sum
from lmor_fenicsx.fem.local_records import (
    create_block,
    create_functionals,
    create_loads,
    create_matrices,
)
from lmor_fenicsx.fem.parts import Parts
from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.fem.positions import Positions
from lmor_fenicsx.fem.sharing import find_sharing
from lmor_fenicsx.fem.terms import TermHashes, Terms
from lmor_fenicsx.fem.unknowns import Unknowns, order_unknowns
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pipeline.split.projection import Numbering
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import exchange, share_out
from lmor_fenicsx.runtime.stage import each_subdomain
from lmor_fenicsx.sources.changes import Constraints, Watch
from lmor_fenicsx.sources.field import FieldBuilder, Routes
from lmor_fenicsx.sources.inputs import HashTable, Inputs
from lmor_fenicsx.sources.periodic import require_same_order


@dataclass(frozen=True)
class _Layout:
    """What a subdomain's owner knows of its unknowns, and where each rank's piece has them."""

    unknowns: Unknowns
    routes: Routes


class MeshSource:
    """Each rank assembles its own cells, and sends the parts to the subdomains' owners.

    Creation and all methods are collective.

    Args:
        context: The problem's ranks.
        forms: The user's forms.
        labels: The subdomain of each cell that this rank owns.

    Attributes:
        bcs: The Dirichlet conditions that the next call of `hashes` or `keys` reads.
        owners: The rank of each subdomain.
    """

    def __init__(
        self, context: Context, forms: Forms, labels: Array, compiler: CompilerOptions = DEFAULTS
    ) -> None:
        self._context, self._comm, self._compiler = context, context.comm, compiler
        self._pieces = pieces = Pieces(forms.space, labels)
        sizes: Counter[int] = Counter()
        for part in self._comm.allgather({d: len(dofs) for d, dofs in pieces.dofs.items()}):
            sizes.update(part)
        # A sparse factorization takes about this power of the unknowns.
        costs = {label: size**1.5 for label, size in sizes.items()}
        self.owners: Mapping[int, int] = share_out(costs, context.leaders)
        self.bcs: Sequence[fem.DirichletBC] = []
        self._forms = forms
        self._terms = {kind: self._compiled(forms, kind) for kind in _sums(forms)}
        self._sharing = find_sharing(pieces, self.owners)
        self._positions = Positions(pieces)
        self._watch = Watch(pieces, self._terms)
        self._constraints = Constraints(pieces)
        self._layouts: dict[int, _Layout] = {}
        self._lifts: dict[int, tuple[Array, Array]] = {}
        self._term_hashes: dict[str, dict[int, TermHashes]] = {kind: {} for kind in self._terms}
        self._inputs: dict[int, Inputs] = {}
        self._hashes = HashTable(self._comm, Inputs.hashes)
        self._keys = HashTable(self._comm, Inputs.keys)
        # An edit stays noted until it is taken in, so a failed call loses nothing.
        self._stale = self._everything()

    def assign(self, forms: Forms) -> None:
        """Take other forms on the same space. If one cannot be compiled, nothing is changed."""
        old, same_type = _sums(self._forms), forms.dtype == self._forms.dtype
        same = [kind for kind, new in _sums(forms).items() if same_type and _same(new, old[kind])]
        # One rank may have been given the same form again, and another an equal one.
        kept = set(same).intersection(*self._comm.allgather(same))
        fresh = {kind: self._compiled(forms, kind) for kind in old if kind not in kept}
        self._stale |= {kind: set(self.owners) for kind in fresh}
        self._watch.follow(self._terms | fresh)
        self._forms, self._terms = forms, self._terms | fresh

    def hashes(self) -> dict[int, InputHashes]:
        """For all subdomains, hashes of what they are now assembled from."""
        self._update_inputs()
        return self._hashes.current(self._inputs)

    def keys(self) -> dict[int, tuple[str, str]]:
        """For all subdomains, hashes of what the block and the functionals now depend on."""
        self._update_inputs()
        return self._keys.current(self._inputs)

    def matrices(self, labels: list[int]) -> Callable[[int], LocalMatrices]:
        """A function that assembles the matrices of the subdomains that this rank asks for."""
        parts, inputs = self._assembler("matrices", labels), self._inputs
        return lambda d: create_matrices(inputs[d].unknowns, inputs[d].fixed, parts(d))

    def loads(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """A function that assembles the loads of the subdomains that this rank asks for."""
        parts, inputs = self._assembler("loads", labels), self._inputs
        return lambda d: create_loads(inputs[d].unknowns, *self._lifts[d], parts(d))

    def outputs(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """A function that assembles the outputs of the subdomains that this rank asks for."""
        parts, inputs = self._assembler("outputs", labels), self._inputs
        return lambda d: create_loads(inputs[d].unknowns, inputs[d].fixed, np.zeros(0), parts(d))

    def blocks(self, labels: list[int]) -> Callable[[int], Block]:
        """A function that assembles the blocks of the subdomains that this rank asks for."""
        matrices, loads = self._assembler("matrices", labels), self._assembler("loads", labels)
        inputs = self._inputs
        return lambda d: create_block(inputs[d].unknowns, *self._lifts[d], matrices(d), loads(d))

    def functionals(
        self, labels: list[int], blocks: Mapping[int, Block]
    ) -> Callable[[int], Functionals]:
        """A function that assembles the outputs on these blocks."""
        parts, inputs = self._assembler("outputs", labels), self._inputs
        return lambda d: create_functionals(
            inputs[d].unknowns, inputs[d].fixed, blocks[d], parts(d)
        )

    def field_builder(self) -> FieldBuilder:
        """A collective function from the subdomains' values, by position, to a Function."""
        return self._field_builder({d: own.unknowns.places for d, own in self._inputs.items()})

    def ordered_field_builder(self) -> FieldBuilder:
        """A collective function from the subdomains' values, as in the matrices, to a Function."""
        inputs = self._inputs.items()
        return self._field_builder(
            {d: own.unknowns.arranged(own.fixed).places for d, own in inputs}
        )

    def _compiled(self, forms: Forms, kind: str) -> Terms:
        rank = 2 if kind == "matrices" else 1
        return Terms(_sums(forms)[kind], rank, self._pieces, forms.dtype, self._compiler)

    def numbering(self) -> Numbering:
        """The unknowns' global numbers in DOLFINx, and their positions. Not collective."""
        pieces = self._pieces
        rows = {d: own.unknowns.ids[own.ascending_places()] for d, own in self._inputs.items()}
        points = [
            (pieces.global_ids(dofs), self._positions.of(*pieces.a_cell_of_each_dof(label))[0])
            for label, dofs in pieces.dofs.items()
        ]
        return Numbering(rows, points)

    def _field_builder(self, places: Mapping[int, Array]) -> FieldBuilder:
        routes = {label: layout.routes for label, layout in self._layouts.items()}
        return FieldBuilder(self._pieces, self._forms.dtype, routes, places)

    def _everything(self) -> dict[str, set[int]]:
        return {kind: set(self.owners) for kind in ("positions", "constraints", *self._terms)}

    def _update_inputs(self) -> None:
        stale = self._stale
        # Looking uses up the changes. If it is interrupted, anything may have changed.
        self._stale = self._everything()
        for theirs in self._comm.allgather(self._look()):
            stale = {kind: labels | theirs[kind] for kind, labels in stale.items()}
        self._stale = stale
        if stale["positions"]:
            self._order(sorted(stale["positions"]))
            for kind, terms in self._terms.items():
                stale[kind] = stale[kind].union(*self._comm.allgather(terms.follow_probes()))
        if labels := stale["positions"] | stale["constraints"]:
            self._lifts |= self._gather_lifts(sorted(labels))
        for kind, table in self._term_hashes.items():
            if stale[kind]:
                table |= self._hash(self._terms[kind], sorted(stale[kind]))
        edited = {label for labels in stale.values() for label in labels}
        for d in edited & self._layouts.keys():
            hashes = (table[d] for table in self._term_hashes.values())
            self._inputs[d] = Inputs(self._layouts[d].unknowns, *self._lifts[d], *hashes)
        self._hashes.stale |= edited
        self._keys.stale |= edited
        self._stale = {kind: set() for kind in stale}

    def _look(self) -> dict[str, set[int]]:
        """This rank's subdomains that were edited since the last look, by what has changed."""
        moved, edited = self._watch.look()
        return {"positions": moved, "constraints": self._constraints.update(self.bcs), **edited}

    def _order(self, labels: list[int]) -> None:
        pieces, rank = self._pieces, self._comm.rank
        pieces.note_moved(labels)

        def describe(label: int) -> tuple[Array, Array, Array] | None:
            if label not in pieces.dofs:
                return None
            points, kinds = self._positions.of(*pieces.a_cell_of_each_dof(label))
            return pieces.global_ids(pieces.dofs[label]), points, kinds

        received = self._to_owners([d for d in labels if self.owners[d] != rank], describe)

        def order(label: int) -> _Layout:
            parts = received.pop(label, {})
            if (own := describe(label)) is not None:
                parts[rank] = own
            ids, points, kinds = map(np.concatenate, zip(*parts.values(), strict=True))
            unknowns = order_unknowns(ids, points, kinds, self._sharing[label])
            return _Layout(unknowns, {r: unknowns.index(part[0]) for r, part in parts.items()})

        self._layouts |= each_subdomain(
            self._comm, [d for d in labels if self.owners[d] == rank], order
        )
        require_same_order(pieces.space.mesh, {d: own.unknowns for d, own in self._layouts.items()})

    def _gather_lifts(self, labels: list[int]) -> dict[int, tuple[Array, Array]]:
        """For this rank's subdomains among these, which unknowns are fixed, and to what."""
        pieces, constraints = self._pieces, self._constraints

        def describe(label: int) -> tuple[Array, Array] | None:
            if label not in pieces.dofs:
                return None
            dofs = pieces.dofs[label]
            at = np.flatnonzero(constraints.fixed[dofs])
            return at, constraints.values[dofs[at]]

        lifts = {}
        for label, parts in self._to_owners(labels, describe).items():
            layout = self._layouts[label]
            fixed = np.zeros(len(layout.unknowns.ids), dtype=bool)
            lift = np.zeros(len(fixed), constraints.values.dtype)
            for rank, route in layout.routes.items():
                at, values = parts[rank]
                places = layout.unknowns.places[route][at]
                fixed[places], lift[places] = True, values
            lifts[label] = fixed, lift[fixed]
        return lifts

    def _hash(self, terms: Terms, labels: list[int]) -> dict[int, TermHashes]:
        """For this rank's subdomains among these, the hashes of all ranks' parts."""
        received = self._to_owners(labels, lambda d: h if (h := terms.hashes(d)).sums else None)
        nothing = TermHashes(terms.count, {})
        return {d: sum(received[d].values(), nothing) for d in labels if d in self._layouts}

    def _assembler(self, kind: str, mine: list[int]) -> Callable[[int], Parts]:
        """A local function that gives all ranks' parts of each term over a subdomain.

        Other ranks' parts are sent now; this rank's own are assembled when they are asked for.
        """
        terms, rank = self._terms[kind], self._comm.rank
        asked = [d for r, part in enumerate(self._comm.allgather(mine)) if r != rank for d in part]
        received = self._to_owners(asked, lambda d: terms.parts(d).assembled().parts or None)

        def parts(label: int) -> Parts:
            by_rank = {**received.pop(label, {}), rank: terms.parts(label).parts}
            return Parts(terms.count, [part for r in sorted(by_rank) for part in by_rank[r]])

        return parts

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


def _sums(forms: Forms) -> dict[str, list[Sum]]:
    return {"matrices": forms.matrices, "loads": forms.loads, "outputs": [*forms.outputs.values()]}


def _same(these: list[Sum], those: list[Sum]) -> bool:
    """Whether two lists of terms have the same factors, and the very same forms."""
    one, other = (
        [[(factor, id(form)) for factor, form in term] for term in terms]
        for terms in (these, those)
    )
    return one == other
