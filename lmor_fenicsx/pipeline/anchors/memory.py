"""How much memory the anchors may keep."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from lmor_fenicsx.runtime.context import Context

_SHARE_OF_CAP = 2 / 3
"""The rest of `Options.memory` is for the matrices and the span's vectors."""

_SHARE_OF_MACHINE = 1 / 4


def room_for_anchors(context: Context) -> float:
    """The bytes for each rank: a share of `Options.memory`, or of the machine's. Collective."""
    if context.options.memory is not None:
        return _SHARE_OF_CAP * context.options.memory
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # a container's limit
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    machines = context.comm.allgather(name := MPI.Get_processor_name())
    return min(context.comm.allgather(_SHARE_OF_MACHINE * total / machines.count(name)))
