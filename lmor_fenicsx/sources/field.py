"""From the values on the subdomains to a Function on the user's mesh."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, la

from lmor_fenicsx.fem.loops import Loops
from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import exchange

_C = Loops(__file__)

type Routes = Mapping[int, Array | slice]
"""By rank, where the unknowns of its piece stand among a subdomain's ascending numbers."""


@dataclass(frozen=True)
class FieldBuilder:
    """A collective function from {label: values} of a rank's subdomains to a Function.

    Attributes:
        pieces: This rank's.
        dtype: That of the Function, unless some values are complex.
        routes: By subdomain.
        places: By subdomain, where its unknowns, by ascending number, stand in the values.
    """

    pieces: Pieces
    dtype: np.dtype[Any]
    routes: Mapping[int, Routes]
    places: Mapping[int, Array]

    def __call__(
        self, values: Mapping[int, Array], into: fem.Function | None = None
    ) -> fem.Function:
        """Each subdomain's values are asked for once, and used up before the next are.

        The Function is zero on the subdomains for which no rank has values. It is `into`, if that
        is given and can hold them.
        """
        pieces, comm = self.pieces, self.pieces.space.mesh.comm
        if into is None:
            function = fem.Function(pieces.space, name="u", dtype=self.dtype)
        else:
            function, into.x.array[:] = into, 0
        array, messages, filled = function.x.array, [], []
        with together(comm):
            for rank, label, own, places in self._by_rank(values):
                if rank == comm.rank:
                    array = _scatter(array, pieces.dofs[label], own, places)
                    filled.append(label)
                else:
                    messages.append((rank, (label, own[places])))
        for label, own in exchange(comm, messages):
            array = _scatter(array, pieces.dofs[label], own, np.arange(len(own), dtype=np.int32))
            filled.append(label)
        if any(comm.allgather(array.dtype != self.dtype)):
            function = fem.Function(pieces.space, name="u", dtype=complex)
            function.x.array[:] = array
        if comm.size > 1:
            _fill_ghosts(function, pieces, filled)
        return function

    def _by_rank(self, values: Mapping[int, Array]) -> Iterator[tuple[int, int, Array, Array]]:
        for label, own in values.items():
            if own.shape != self.places[label].shape:
                raise ValueError(f"subdomain {label} has values of the shape {own.shape}")
            for rank, route in self.routes[label].items():
                yield rank, label, own, self.places[label][route]


def _scatter(array: Array, dofs: Array, values: Array, places: Array) -> Array:
    """`array[dofs] = values[places]`; in a complex copy of the array, if it must be."""
    array = array.astype(np.result_type(array, values), copy=False)
    values = np.ascontiguousarray(values, array.dtype)
    _C.scatter_field_values(len(dofs), array.itemsize // 8, places, values, dofs, array)
    return array


def _fill_ghosts(function: fem.Function, pieces: Pieces, filled: list[int]) -> None:
    """Average over the ranks that wrote an unknown: its owner need not be one of them."""
    written = pieces.vector(np.int32)
    for label in filled:
        written.array[pieces.dofs[label]] = 1
    written.scatter_reverse(la.InsertMode.add)
    function.x.scatter_reverse(la.InsertMode.add)
    function.x.array[:] /= np.maximum(written.array, 1)
    function.x.scatter_forward()
