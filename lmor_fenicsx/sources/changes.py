"""Noticing edits, by comparing the user's arrays with copies of them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from dolfinx import cpp, fem, mesh

from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.linalg.dense import Array


class Watch:
    """What the mesh, the Functions and the Constants held at the last look. Local to a rank."""

    def __init__(self, domain: mesh.Mesh, values: Iterable[fem.Function | fem.Constant]) -> None:
        self._geometry = domain.geometry
        self._points = self._geometry.x.copy()
        self._values = {id(value): (value, _array(value).copy()) for value in values}

    def moved_cells(self) -> Array | None:
        """A mask of the cells that have moved since the last call; None if there are none."""
        changed = _refresh(self._points, self._geometry.x, 3)
        return None if changed is None else _cells(changed, self._geometry.dofmaps[0])

    def changed_values(self) -> dict[int, Array | None]:
        """By `id`: for each changed Function a mask of cells, and None for each such Constant."""
        changes: dict[int, Array | None] = {}
        for name, (value, known) in self._values.items():
            if isinstance(value, fem.Constant):
                if _refresh(known, _array(value), 1) is not None:
                    changes[name] = None
                continue
            dofmap = value.function_space.dofmap
            if (changed := _refresh(known, _array(value), dofmap.bs)) is not None:
                changes[name] = _cells(changed, dofmap.list)
        return changes


class Constraints:
    """Which of a rank's unknowns have a Dirichlet value, and that value.

    Attributes:
        fixed: 1 for each constrained unknown, else 0.
        values: The Dirichlet values, and 0 elsewhere.
    """

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self._given: list[tuple[Array, Array]] | None = None
        index_map = pieces.space.dofmap.index_map
        size = (index_map.size_local + index_map.num_ghosts) * pieces.space.dofmap.bs
        self.fixed: Array = np.zeros(size, np.int8)
        self.values: Array = np.zeros(size)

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
        values = np.empty(len(self.fixed), dtype)  # touched only at the condition's unknowns
        bc.set(values)
        return dofs, values[dofs]


def _array(value: Any) -> Array:
    return np.ravel(value.value if isinstance(value, fem.Constant) else value.x.array)


def _refresh(known: Array, current: Array, width: int) -> Array | None:
    """Update a copy; returns a mask of the rows of that width that differed in any bit."""
    old, new = (array.reshape(-1).view(np.uint64) for array in (known, current))
    differing = np.flatnonzero(old != new)
    if len(differing) == 0:
        return None
    old[differing] = new[differing]
    changed = np.zeros(known.size // width, dtype=bool)
    changed[differing // (width * known.itemsize // 8)] = True
    return changed


def _cells(changed: Array, dofmap: Array) -> Array:
    return np.logical_or.reduce([changed[column] for column in dofmap.T])


def _bytes(conditions: list[tuple[Array, Array]]) -> list[bytes]:
    return [array.tobytes() for pair in conditions for array in pair]
