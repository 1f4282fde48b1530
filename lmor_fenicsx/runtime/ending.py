"""Ending all ranks when one of them fails.

A rank that leaves on an exception waits in `MPI_Finalize`, while the others wait for it in their
next collective call. The job would then hold its machines until somebody cancels it.
"""

import sys
import time
from contextlib import suppress
from types import TracebackType

from mpi4py import MPI

PATIENCE = 3.0
"""The seconds that a rank which has failed gives the others to fail too."""


def abort_on_error() -> None:
    """From now on, an exception that nothing catches on one rank ends all ranks.

    Call it at the top of a script that runs under `mpirun`. The traceback is printed as usual, and
    the job's exit status is 1. On one rank it changes nothing.
    """
    if MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            report(kind, error, trace)
        finally:
            abort()

    sys.excepthook = hook


def all_arrive(comm: MPI.Comm) -> bool:
    """Whether all ranks call this soon. `comm` must carry nothing else; if not, only abort."""
    request, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def abort() -> None:
    """End the whole job with the status 1."""
    try:
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        time.sleep(0.2)  # the launcher drops what it has not yet forwarded
    finally:
        MPI.COMM_WORLD.Abort(1)
