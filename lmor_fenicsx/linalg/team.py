"""Several ranks that share each sparse factorization.

The first rank of a team runs the algorithms. The others wait in `serve` and hold their part of
the factors, which is where a large patch's memory and time go.
"""

from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.mumps import Mumps
from lmor_fenicsx.messages import gather, scatter
from lmor_fenicsx.runtime.communicators import has_communicators

_TEAMS: dict[tuple[int, ...], MPI.Intracomm] = {}
"""This rank's teams, by their ranks in the world. Problems come and go on the same few."""

_SERVED: dict[int, dict[int, Mumps]] = {}
"""This rank's parts of other ranks' open factors, by the communicator's handle and by name."""


def team_of(comm: MPI.Intracomm, size: int) -> MPI.Intracomm:
    """This rank's run of `size` ranks. Collective on these. The communicator is never freed."""
    if size == 1:
        return MPI.COMM_SELF
    ranks = list(range(comm.rank - comm.rank % size, comm.size))[:size]
    if (members := _in_world(comm, ranks)) not in _TEAMS:
        whole = comm.Get_group()
        group = whole.Incl(ranks)
        _TEAMS[members] = comm.Create_group(group)
        group.Free()
        whole.Free()
    return _TEAMS[members]


def teams_within(comm: MPI.Intracomm) -> list[MPI.Intracomm]:
    """This rank's teams that lie wholly in `comm`, in an order that all ranks agree on."""
    present = set(_in_world(comm, list(range(comm.size)))) if _TEAMS else set()
    return [_TEAMS[members] for members in sorted(_TEAMS) if present.issuperset(members)]


def served_elsewhere(comm: MPI.Intracomm) -> int:
    """How many open factors this rank holds a part of, for the leaders of other teams."""
    return sum(len(factors) for handle, factors in _SERVED.items() if handle != comm.py2f())


class SharedFactor:
    """The leader's handle on a factorization by parallel MUMPS."""

    def __init__(self, matrix: Any, symmetric: bool, comm: MPI.Intracomm) -> None:
        self._comm = comm
        cuts = np.linspace(0, matrix.shape[0], comm.size + 1).astype(int)
        self._rows = [slice(*cuts[rank : rank + 2]) for rank in range(comm.size)]
        parts = [matrix[rows] for rows in self._rows]
        comm.bcast(("cholesky" if symmetric else "lu", id(self)))
        self._factor = Mumps(scatter(comm, parts), symmetric, comm)
        self.negative_pivots = self._factor.negative_pivots

    def solve(self, rhs: Array) -> Array:
        """Solve for whole right-hand sides, of shape (n, columns)."""
        self._comm.bcast(("solve", id(self)))
        mine = scatter(self._comm, [rhs[rows] for rows in self._rows])
        return np.vstack(gather(self._comm, self._factor.solve(mine)))

    def close(self) -> None:
        """Free the factors on all ranks."""
        self._comm.bcast(("close", id(self)))
        self._factor.close()


def team_has_communicators(comm: MPI.Intracomm) -> bool:
    """Called by the leader, it tells whether all its ranks have communicators for a factor."""
    if comm.size > 1:
        comm.bcast(("probe", None))
    return has_communicators(comm)


def dismiss(comm: MPI.Intracomm) -> None:
    """Called by the leader, it lets the other ranks return from `serve`."""
    comm.bcast(("stop", None))


def serve(comm: MPI.Intracomm) -> None:
    """Take part in the leader's factorizations and solves, until it calls `dismiss`.

    Factors that the leader has not closed by then are there the next time.
    """
    factors = _SERVED.setdefault(comm.py2f(), {})
    while True:
        command, name = comm.bcast(None)
        # MUMPS reports a failure on all its ranks, so the leader raises the same one.
        with suppress(LmorError, np.linalg.LinAlgError):
            if command in ("cholesky", "lu"):
                factors[name] = Mumps(scatter(comm, None), command == "cholesky", comm)
            elif command == "solve":
                gather(comm, factors[name].solve(scatter(comm, None)))
            elif command == "probe":
                has_communicators(comm)
            elif command == "close":
                factors.pop(name).close()
            else:
                return


def _in_world(comm: MPI.Intracomm, ranks: list[int]) -> tuple[int, ...]:
    own, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    found = own.Translate_ranks(ranks, world)
    own.Free()
    world.Free()
    return tuple(found)
