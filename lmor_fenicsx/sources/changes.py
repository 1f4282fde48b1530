"""Noticing edits, by comparing the user's arrays with copies of them."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import cpp, fem

from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.fem.pieces import Pieces, distinct_nodes
from lmor_fenicsx.fem.terms import Terms
from lmor_fenicsx.linalg.dense import Array

_C = Loops(__file__)

_SHIFT = 5
"""Changes are noted for runs of 2 to this power nodes. A subdomain that only shares a run with an
edit is hashed again in vain."""


class _Copy:
    """What an array (nodes, width) held at the last look."""

    def __init__(self, current: Array) -> None:
        self._current, self._known = current.view(np.uint8), current.view(np.uint8).copy()

    def changed_runs(self) -> Array | None:
        """A mask of the runs of nodes that have changed in any bit; None if there are none."""
        known = self._known
        changed = np.empty(-(-len(known) >> _SHIFT), bool)
        run = known.shape[1] << _SHIFT
        differs = _C.refresh_changed_runs(known.size, run, self._current, known, changed)
        return changed if differs else None


class _Footprint:
    """The runs of a dofmap's nodes that each subdomain's cells or facets read."""

    def __init__(self, dofmap: Array, entities: Mapping[int, Array]) -> None:
        cells = {label: rows[:, ::2].ravel() for label, rows in entities.items()}
        runs = [runs for _, runs, _ in distinct_nodes(dofmap, cells, _SHIFT)]
        self._labels = np.array(list(cells), int)
        self._starts = np.cumsum([0, *map(len, runs)])[:-1]
        self._runs = np.concatenate([np.arange(0), *runs])

    def reached(self, changed: Array) -> set[int]:
        """The subdomains that read a run of this mask."""
        return set(self._labels[np.logical_or.reduceat(changed[self._runs], self._starts)].tolist())


class Watch:
    """What the mesh, the Functions and the Constants held at the last look. Local to a rank.

    Args:
        pieces: This rank's.
        terms: The forms that read them, in groups by any names.
    """

    def __init__(self, pieces: Pieces, terms: Mapping[str, Terms]) -> None:
        self._pieces, self._points = pieces, _Copy(pieces.points)
        self._constants: dict[int, tuple[fem.Constant, bytes]] = {}
        self._functions: dict[int, _Copy] = {}
        self._footprints: dict[tuple[int, int], _Footprint] = {}
        self.follow(terms)

    def follow(self, terms: Mapping[str, Terms]) -> None:
        """Watch these forms from now on. What was watched before keeps its unseen changes."""
        regions = [(name, r) for name, each in terms.items() for _, _, r in each.regions]
        constants = {id(c): c for _, r in regions for c in r.constants}
        functions = {id(c.function): c.values for _, r in regions for c in r.coefficients}
        nodes = self._pieces.geometry_nodes
        read = {_name(nodes, self._pieces.rows), *(_name(nodes, r.entities) for _, r in regions)}
        read |= {_name(c.dofmap, r.entities) for _, r in regions for c in r.coefficients}
        self._names, self._regions, self._constants, self._functions, self._footprints = (
            list(terms),
            regions,
            {k: self._constants.get(k) or (c, c.value.tobytes()) for k, c in constants.items()},
            {k: self._functions.get(k) or _Copy(values) for k, values in functions.items()},
            {name: each for name, each in self._footprints.items() if name in read},
        )
        for _, region in regions:
            for coefficient in region.coefficients:
                self._footprint(coefficient.dofmap, region.entities)

    def look(self) -> tuple[set[int], dict[str, set[int]]]:
        """The subdomains that may have moved since the last look, and those edited, by group."""
        pieces, moved = self._pieces, self._points.changed_runs()
        functions = {key: copy.changed_runs() for key, copy in self._functions.items()}
        before = self._constants
        self._constants = {key: (c, c.value.tobytes()) for key, (c, _) in before.items()}
        edited: dict[str, set[int]] = {name: set() for name in self._names}
        for name, region in self._regions:
            if any(before[id(c)][1] != self._constants[id(c)][1] for c in region.constants):
                edited[name] |= region.entities.keys()
            read = [(c.dofmap, functions[id(c.function)]) for c in region.coefficients]
            for dofmap, changed in (*read, (pieces.geometry_nodes, moved)):
                edited[name] |= self._reached(dofmap, region.entities, changed)
        return self._reached(pieces.geometry_nodes, pieces.rows, moved), edited

    def _reached(
        self, dofmap: Array, entities: Mapping[int, Array], runs: Array | None
    ) -> set[int]:
        return set() if runs is None else self._footprint(dofmap, entities).reached(runs)

    def _footprint(self, dofmap: Array, entities: Mapping[int, Array]) -> _Footprint:
        if (key := _name(dofmap, entities)) not in self._footprints:
            self._footprints[key] = _Footprint(dofmap, entities)
        return self._footprints[key]


def _name(dofmap: Array, entities: Mapping[int, Array]) -> tuple[int, int]:
    """Identifies a footprint, as long as both are alive."""
    return dofmap.ctypes.data, id(entities)


class Constraints:
    """Which of a rank's unknowns have a Dirichlet value, and that value.

    Attributes:
        fixed: 1 for each constrained unknown, else 0.
        values: The Dirichlet values, and 0 elsewhere.
    """

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self._given: list[tuple[Array, Array]] | None = None
        self._scratch: dict[type, Array] = {}
        self.fixed: Array = np.zeros(pieces.size, np.int8)
        self.values: Array = np.zeros(pieces.size)

    def update(self, bcs: Sequence[fem.DirichletBC]) -> set[int]:
        """Take the current conditions; returns this rank's subdomains that differ. Collective."""
        pieces, comm = self._pieces, self._pieces.space.mesh.comm
        given = [self._read(bc) for bc in bcs]
        same = self._given is not None and _bytes(given) == _bytes(self._given)
        if all(comm.allgather(same)):
            return set()
        self._given = None  # until the end, so that an interrupted call is repeated
        is_complex = any(comm.allgather(any(np.iscomplexobj(values) for _, values in given)))
        fixed, values = pieces.vector(np.int8), pieces.vector(complex if is_complex else float)
        for dofs, on_dofs in given:  # as in DOLFINx, the last condition on an unknown wins
            fixed.array[dofs], values.array[dofs] = 1, on_dofs
        # The owner of an unknown decides, in case a condition lacks its ghosts.
        fixed.scatter_forward()
        values.scatter_forward()
        changed = (fixed.array != self.fixed) | (values.array != self.values)
        self.fixed, self.values = fixed.array.copy(), values.array.copy()
        self._given = given
        return {label for label, dofs in pieces.dofs.items() if changed[dofs].any()}

    def _read(self, bc: fem.DirichletBC) -> tuple[Array, Array]:
        dofs = bc.dof_indices()[0].copy()
        dtype = complex if isinstance(bc._cpp_object, cpp.fem.DirichletBC_complex128) else float
        if dtype not in self._scratch:  # kept, since fresh memory costs more than all else here
            self._scratch[dtype] = np.empty(len(self.fixed), dtype)
        bc.set(self._scratch[dtype])
        return dofs, self._scratch[dtype][dofs]


def _bytes(conditions: list[tuple[Array, Array]]) -> list[bytes]:
    return [array.tobytes() for pair in conditions for array in pair]
