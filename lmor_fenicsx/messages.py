"""MPI's collectives on Python objects, with no limit on their size. The root is rank 0.

Before MPI 4 a call counts its bytes in 32 bits, those of all ranks together. So a pickle travels
in as many rounds as it takes. A small one takes a single call of the communicator's own method,
which keeps MPI's tree algorithms, where `mpi4py.util.pkl5` sends each array to each rank apart.
"""

import pickle
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

BLOCK_SIZE = 2**30
"""The most bytes of pickles that a rank sends or receives in one round."""


def alltoall(comm: MPI.Comm, values: Sequence[Any]) -> list[Any]:
    """Send `values[k]` to rank k; returns what each rank sent to this one. None costs least."""
    parts = [_Pickled(value, comm.size) for value in values]
    rounds = max(part.rounds for part in parts)
    heads = comm.alltoall([(rounds, p.chunk(0)) if rounds > 1 or p.data else None for p in parts])
    counts, first = zip(*(head or (1, b"") for head in heads), strict=True)
    rest = [comm.alltoall([part.chunk(k) for part in parts]) for k in range(1, max(counts))]
    return [_loaded(chunks) for chunks in zip(first, *rest, strict=True)]


def allgather(comm: MPI.Comm, value: Any) -> list[Any]:
    """The values of all ranks, on all ranks."""
    part = _Pickled(value, comm.size)
    counts, first = zip(*comm.allgather((part.rounds, part.chunk(0))), strict=True)
    rest = [comm.allgather(part.chunk(k)) for k in range(1, max(counts))]
    return [_loaded(chunks) for chunks in zip(first, *rest, strict=True)]


def gather(comm: MPI.Comm, value: Any) -> Any:
    """The list of all ranks' values on the root, and None elsewhere."""
    part = _Pickled(value, comm.size)
    rounds: list[Any] = [
        comm.gather(part.chunk(k)) for k in range(max(comm.allgather(part.rounds)))
    ]
    return [_loaded(chunks) for chunks in zip(*rounds, strict=True)] if comm.rank == 0 else None


def scatter(comm: MPI.Comm, values: Sequence[Any] | None) -> Any:
    """On rank k, the root's `values[k]`. The other ranks pass None."""
    parts = [_Pickled(value, comm.size) for value in values or [None] * comm.size]
    rounds = max(part.rounds for part in parts)
    rounds, first = comm.scatter([(rounds, part.chunk(0)) for part in parts])
    rest = [comm.scatter([part.chunk(k) for part in parts]) for k in range(1, rounds)]
    return _loaded([first, *rest])


def bcast(comm: MPI.Comm, value: Any) -> Any:
    """The root's value, on all ranks."""
    part = _Pickled(value if comm.rank == 0 else None, 1)
    rounds, first = comm.bcast((part.rounds, part.chunk(0)))
    return _loaded([first, *(comm.bcast(part.chunk(k)) for k in range(1, rounds))])


class _Pickled:
    """A value's bytes, in chunks of which `count` fit into a round. None has no bytes."""

    def __init__(self, value: Any, count: int) -> None:
        self.data = b"" if value is None else pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        self._size = max(BLOCK_SIZE // count, 1)
        self.rounds = max(-(-len(self.data) // self._size), 1)

    def chunk(self, number: int) -> bytes:
        return self.data[number * self._size : (number + 1) * self._size]


def _loaded(chunks: Sequence[bytes]) -> Any:
    data = b"".join(chunks)
    return pickle.loads(data) if data else None
