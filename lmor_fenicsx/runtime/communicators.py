"""MPI has few communicators, 2,046 in MPICH, and MUMPS and DOLFINx abort where none is left."""

import gc

from mpi4py import MPI

from lmor_fenicsx.errors import LmorError

SPARE = 16
"""A MUMPS factor or a mesh keeps five, and takes some more while it is made."""


def has_communicators(comm: MPI.Comm) -> bool:
    """Whether a factor, a mesh or a Function can be made on `comm`. Collective."""
    taken: list[MPI.Comm] = []
    handler = comm.Get_errhandler()
    comm.Set_errhandler(MPI.ERRORS_RETURN)
    try:
        while len(taken) < SPARE:
            taken.append(comm.Dup())
    except MPI.Exception:
        return False
    finally:
        for each in taken:
            each.Free()
        comm.Set_errhandler(handler)
        handler.Free()
    return True


def require_communicators(comm: MPI.Comm, purpose: str) -> None:
    """Raise unless there are some, if only after collecting garbage. Collective."""
    if has_communicators(comm):
        return
    gc.collect()
    if not has_communicators(comm):
        raise LmorError(
            f"MPI has no communicators left for {purpose}. Each mesh, locally meshed problem and "
            "open factorization holds about five, and on several ranks each Function holds two. "
            "Delete some, and keep arrays such as `function.x.array.copy()` in their place."
        )
