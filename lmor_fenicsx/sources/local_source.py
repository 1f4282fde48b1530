"""Blocks from a model that is meshed subdomain by subdomain, with no global mesh."""

import gc
import weakref
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from lmor_fenicsx.decomposition.block import Block, Functionals, InputHashes
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.local_records import (
    create_block,
    create_functionals,
    create_loads,
    create_matrices,
)
from lmor_fenicsx.fem.parts import Parts as FormParts
from lmor_fenicsx.fem.probes import on_part_of_model, outside_error
from lmor_fenicsx.fem.statement import Statement
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.local.local_mesh import LocalMesh, Mesher, create_local_mesh, name_of
from lmor_fenicsx.meshing.local.subdomain_mesh import SubdomainMesh, create_subdomain_mesh
from lmor_fenicsx.meshing.reading.arrays import Group, reference_topology
from lmor_fenicsx.pipeline.split.projection import Numbering
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import exchange, merged, share_out
from lmor_fenicsx.runtime.records import digest
from lmor_fenicsx.runtime.stage import Stage, each_subdomain, key_of
from lmor_fenicsx.sources.closures import reachable_data
from lmor_fenicsx.sources.inputs import HashTable, Inputs
from lmor_fenicsx.sources.seams import Description, Rim, describe, join, lost_claims

type FormsFunction = Callable[[SubdomainMesh], Any]

MOST_KEPT = 16
"""So many subdomains stay in DOLFINx from hashing to assembly. Each takes MPI communicators."""

_NO_POINTS = np.zeros(0, np.uint64)


@dataclass(frozen=True)
class Parts:
    """What a rank holds of a field: its subdomains' meshes, and the values on them.

    Attributes:
        grid: The subdomains.
        groups: The groups of the whole model.
        element: The field's element.
        meshes: By subdomain.
        unknowns: How many unknowns this rank counts as its own.
        cells: How many cells it has.
        values: By subdomain, in the order of the element's space on the mesh.
    """

    grid: Grid
    groups: Sequence[Group]
    element: Any
    meshes: Mapping[int, LocalMesh]
    unknowns: int
    cells: int
    values: Mapping[int, Array]


class LocalSource:
    """Each subdomain is meshed and assembled on its owner. All methods are collective.

    Args:
        context: The problem's ranks and store.
        mesher: Supplies the meshes.
        field: Makes the field that the user gets from a rank's parts of it.

    Attributes:
        owners: The rank of each box of the grid, empty or not.
        sample: The forms on a sample mesh, as of the last `refresh`. They give the thetas.
    """

    sample: Statement
    _forms: FormsFunction

    def __init__(self, context: Context, mesher: Mesher, field: Callable[[Parts], Any]) -> None:
        self._context, self._comm = context, context.comm
        self._mesher, self._field = mesher, field
        self._grid = mesher.grid
        self.owners: Mapping[int, int] = share_out(
            dict.fromkeys(range(len(self._grid)), 1.0), context.leaders
        )
        self._meshes: Stage[int, LocalMesh, tuple[str, str, int]] = Stage(
            context, "meshes", lambda d: (d,), self.owners, _summary
        )
        self._groups: tuple[Group, ...] = ()
        self._descriptions: dict[int, Description] = {}
        # A point on a cut counts in one subdomain, and the others that hold it leave it out.
        self._left_out: dict[int, Array] = {}
        self._inputs: dict[int, Inputs] = {}
        self._hashes = HashTable(self._comm, Inputs.hashes)
        self._keys = HashTable(self._comm, lambda inputs: inputs.keys(nested=True))
        self._kept: dict[int, Statement] = {}
        # To state a subdomain again costs more than its vectors do, so they are made at once.
        self._vectors: dict[tuple[int, str], FormParts] = {}
        self._alive: weakref.WeakSet[Any] = weakref.WeakSet()
        self._seen: dict[int, tuple[str, str, int]] = {}
        self._fingerprint = ""
        # An edit stays noted until its keys are made, so a failed call loses nothing.
        self._edited: set[int] = set()

    def refresh(self, forms: FormsFunction, revision: int) -> None:
        """Bring the meshes up to date, and note where they or the forms have changed.

        Args:
            forms: The user's function.
            revision: A new number has the function called on all subdomains again.
        """
        self._kept, self._forms = {}, forms
        self._update_meshes()
        now = self._meshes.summaries
        self._edited |= {d for d in {*now, *self._seen} if now.get(d) != self._seen.get(d)}
        self._seen = dict(now)
        if len(types := {cell_type for _, cell_type, _ in now.values()}) != 1:
            raise LmorError(
                f"The subdomains have cells of the types {sorted(types)}; use a single type."
                if types
                else "All subdomains are empty; the model needs some cells."
            )
        mesh = _sample_mesh(types.pop(), self._groups)
        # The first rank compiles alone, and the others find the kernels in the cache.
        for turn in (self._comm.rank == 0, self._comm.rank > 0):
            with together(self._comm):
                if turn:
                    self.sample = self._state(mesh)[1]
                    data = reachable_data(forms)
                    fingerprint = digest(revision, self.sample.fingerprint(), data)
        if any(self._comm.allgather(data is None or fingerprint != self._fingerprint)):
            self._edited |= now.keys()
        self._fingerprint = fingerprint

    def hashes(self) -> dict[int, InputHashes]:
        """For the subdomains that are not empty, hashes of what they are assembled from."""
        self._update_inputs()
        return self._hashes.current(self._inputs)

    def keys(self) -> dict[int, tuple[str, str]]:
        """For the subdomains that are not empty, hashes of what their blocks depend on."""
        self._update_inputs()
        return self._keys.current(self._inputs)

    def matrices(self, labels: list[int]) -> Callable[[int], LocalMatrices]:
        """A function that assembles a subdomain's matrices."""

        def create(label: int) -> LocalMatrices:
            own, parts = self._inputs[label], self._statement(label).matrices.parts(0)
            return create_matrices(own.unknowns, own.fixed, parts)

        return create

    def loads(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """A function that assembles a subdomain's loads."""

        def create(label: int) -> LocalLoads:
            own, parts = self._inputs[label], self._vector_parts(label, "loads")
            return create_loads(own.unknowns, own.fixed, own.lift, parts)

        return create

    def outputs(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """A function that assembles a subdomain's outputs."""

        def create(label: int) -> LocalLoads:
            own, parts = self._inputs[label], self._vector_parts(label, "outputs")
            return create_loads(own.unknowns, own.fixed, np.zeros(0), parts)

        return create

    def blocks(self, labels: list[int]) -> Callable[[int], Block]:
        """A function that assembles a subdomain."""

        def create(label: int) -> Block:
            own, matrices = self._inputs[label], self._statement(label).matrices.parts(0)
            loads = self._vector_parts(label, "loads")
            return create_block(own.unknowns, own.fixed, own.lift, matrices, loads)

        return create

    def functionals(
        self, labels: list[int], blocks: Mapping[int, Block]
    ) -> Callable[[int], Functionals]:
        """A function that assembles a subdomain's outputs."""

        def create(label: int) -> Functionals:
            own, parts = self._inputs[label], self._vector_parts(label, "outputs")
            return create_functionals(own.unknowns, own.fixed, blocks[label], parts)

        return create

    def field_builder(self) -> Callable[[Mapping[int, Array]], Any]:
        """A function from the subdomains' values, by position, to a field."""
        return self._field_builder({d: own.unknowns.places for d, own in self._inputs.items()})

    def ordered_field_builder(self) -> Callable[[Mapping[int, Array]], Any]:
        """A function from the subdomains' values, as in the matrices, to a field."""
        inputs = self._inputs.items()
        return self._field_builder(
            {d: own.unknowns.arranged(own.fixed).places for d, own in inputs}
        )

    def numbering(self) -> Numbering:
        """The unknowns of one subdomain after the other, and their positions."""
        sizes = merged(self._comm, {d: len(own.fixed) for d, own in self._inputs.items()})
        labels = sorted(sizes)
        first = dict(zip(labels, np.cumsum([0, *map(sizes.get, labels)]).tolist(), strict=False))
        return Numbering(
            {d: first[d] + own.ascending_places() for d, own in self._inputs.items()},
            [(first[d] + np.arange(sizes[d]), self._descriptions[d].points) for d in self._inputs],
        )

    def is_held(self) -> bool:
        """Whether a Dirichlet condition fixes any unknown."""
        return any(self._comm.allgather(any(own.fixed.any() for own in self._inputs.values())))

    def each_statement[T](self, compute: Callable[[int, Statement, Array], T]) -> dict[int, T]:
        """Visit this rank's subdomains, with a mask of the unknowns that any subdomain fixes."""

        def visit(label: int) -> T:
            own = self._inputs[label]
            return compute(label, self._statement(label), own.fixed[own.unknowns.places])

        return self._each(sorted(self._inputs), visit)

    def _field_builder(self, places: Mapping[int, Array]) -> Callable[[Mapping[int, Array]], Any]:
        self._kept, self._vectors = {}, {}
        field, element = self._field, self.sample.forms.space.ufl_element()
        # A shared unknown counts for the first subdomain that has it.
        count = sum(map(len, places.values())) - sum(
            len(at)
            for label, joined in self._inputs.items()
            for entity, (at, _) in joined.unknowns.shared.items()
            if entity[0] != label
        )
        meshes = self._meshes.results.copy()
        cells = sum(self._meshes.summaries[label][2] for label in meshes)
        model = self._grid, self._groups, element, meshes, count, cells
        return lambda values: field(Parts(*model, {d: v[places[d]] for d, v in values.items()}))

    def _update_inputs(self) -> None:
        if self._edited:
            present = self._meshes.keys.keys()
            for label in self._edited - present:
                for table in (self._descriptions, self._inputs, self._left_out):
                    table.pop(label, None)
            self._descriptions |= self._each(self._mine(self._edited), self._describe)
            self._require_probes_inside()
            reached = self._grid.around(self._edited)
            self._inputs |= self._join(reached & present)
            self._hashes.stale |= reached
            self._keys.stale |= reached
            self._edited = set()

    def _update_meshes(self) -> None:
        mesher, comm = self._mesher, self._comm
        try:
            with self._context.tally.phase("geometry"), together(comm):
                keys = mesher.keys([d for d, rank in self.owners.items() if rank == comm.rank])
                groups = tuple(sorted(mesher.groups()))
            if len(set(comm.allgather(groups))) > 1:
                raise LmorError("The groups differ between the ranks; pass the same model on all.")
            if groups != self._groups:  # a number in the forms may now mean another group
                self._groups, self._fingerprint = groups, ""
            keys = {d: key_of("mesh", d, key) for d, key in sorted(merged(comm, keys).items())}
            self._meshes.update(keys, lambda _: mesher.mesh)
        finally:
            mesher.release()

    def _state(self, local: LocalMesh) -> tuple[SubdomainMesh, Statement]:
        if len(self._alive) > 3 * MOST_KEPT:  # cycles hold meshes, and so their communicators
            gc.collect()
        tagged = create_subdomain_mesh(local, self._groups)
        self._alive.add(tagged.mesh.ufl_domain())
        with on_part_of_model():
            stated = self._forms(tagged)
        return tagged, Statement(stated, tagged.mesh, tagged.cut)

    def _statement(self, label: int) -> Statement:
        if (statement := self._kept.get(label)) is None:
            statement = self._state(self._meshes.results[label])[1]
            statement.leave_out_points(self._left_out[label])
            self._keep(label, statement)
        return statement

    def _keep(self, label: int, statement: Statement) -> None:
        if len(self._kept) < MOST_KEPT or label in self._kept:
            self._kept[label] = statement

    def _vector_parts(self, label: int, kind: str) -> FormParts:
        """The parts of a subdomain's "loads" or "outputs"."""
        ready = self._vectors.pop((label, kind), None)
        return ready or getattr(self._statement(label), kind).parts(0)

    def _describe(self, label: int, left_out: Array = _NO_POINTS) -> Description:
        local = self._meshes.results[label]
        tagged, statement = self._state(local)
        if statement.shape != self.sample.shape:
            raise LmorError(
                "`forms` gives another element, other terms or other outputs than elsewhere. State "
                "the same on every mesh; an integral over an absent group is simply zero."
            )
        statement.leave_out_points(left_out)
        description = describe(self._grid, label, local, tagged, statement)
        self._vectors[label, "loads"] = statement.loads.parts(0).assembled()
        self._vectors[label, "outputs"] = statement.outputs.parts(0).assembled()
        self._keep(label, statement)
        self._left_out[label] = left_out
        return description

    def _join(self, labels: set[int]) -> dict[int, Inputs]:
        """Join these subdomains to their neighbours; returns the inputs of this rank's."""
        grid = self._grid
        messages = (
            (self.owners[to], (to, label, self._descriptions[label].rim.towards(grid, to)))
            for label in self._mine(grid.around(labels))
            for to in (grid.around([label]) & labels) - {label}
        )
        rims: dict[int, dict[int, Rim]] = defaultdict(dict)
        for to, label, rim in exchange(self._comm, messages):
            rims[to][label] = rim
        return self._each(self._mine(labels), lambda d: self._joined(d, rims.pop(d, {})))

    def _joined(self, label: int, neighbours: Mapping[int, Rim]) -> Inputs:
        lost = lost_claims(self._descriptions[label].rim, neighbours)
        if not np.array_equal(lost, self._left_out[label]):
            self._descriptions[label] = self._describe(label, lost)
        return join(label, self._descriptions[label], neighbours)

    def _require_probes_inside(self) -> None:
        own = {each for known in self._descriptions.values() for each in known.probes.items()}
        probes = set().union(*self._comm.allgather(own))
        if outside := sorted(point for point, _ in probes if (point, True) not in probes):
            raise outside_error(np.array(outside[0]))

    def _mine(self, labels: set[int]) -> list[int]:
        return sorted(label for label in labels if label in self._meshes.results)

    def _each[T](self, labels: Collection[int], compute: Callable[[int], T]) -> dict[int, T]:
        return each_subdomain(self._comm, self._context.progress(labels, "subdomains"), compute)


def _summary(mesh: LocalMesh) -> tuple[str, str, int]:
    return mesh.token, mesh.cell_type, len(mesh.cells)


def _sample_mesh(cell_type: str, groups: Sequence[Group]) -> LocalMesh:
    """Separate cells, one for each group and one for none, on which the forms are tried."""
    corners, topology = basix.geometry(basix.CellType[cell_type]), reference_topology(cell_type)
    dim, count = len(topology) - 1, len(groups) + 1
    points = (corners + 1 + 2 * np.arange(count)[:, None, None]) / (2 * count + 1)
    cells = np.arange(count * len(corners)).reshape(count, -1)
    return create_local_mesh(
        points.reshape(-1, dim),
        cells,
        np.arange(0),
        {name_of(g): np.array([k]) for k, g in enumerate(groups) if g.dim == dim},
        {name_of(g): cells[k, topology[-2][:1]] for k, g in enumerate(groups) if g.dim == dim - 1},
    )
