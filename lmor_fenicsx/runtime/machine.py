"""How much memory the ranks' machines have."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI


def memory_of_a_rank(comm: MPI.Intracomm) -> float:
    """The least bytes that a rank has, if each machine's are shared out evenly. Collective."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # a container's limit
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    machines = comm.allgather(name := MPI.Get_processor_name())
    return min(comm.allgather(total / machines.count(name)))
