"""What rank 0 does for all: it prints, watches and writes, while the others sleep."""

import time
from collections.abc import Callable

from mpi4py import MPI

from lmor_fenicsx.runtime.collective import together

COMM = MPI.COMM_WORLD
_NAP = 0.005
"""The seconds between a waiting rank's looks. MPI's own waiting would keep a core busy."""


def say(*lines: object) -> None:
    """Print on rank 0, at once."""
    if COMM.rank == 0:
        print(*lines, sep="\n", flush=True)


def on_first_rank[T](task: Callable[[], T]) -> T:
    """Run a task on rank 0. All ranks get its result, or its error as `LmorError`. Collective."""
    result = None
    with together(COMM):
        try:
            if COMM.rank == 0:
                result = task()
        except Exception:
            _meet()
            raise
        _meet()
    return COMM.bcast(result)


def _meet() -> None:
    request = COMM.Ibarrier()
    while not request.Test():
        time.sleep(_NAP)
