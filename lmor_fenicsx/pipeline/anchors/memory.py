"""How much memory the anchors may keep."""

from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.machine import memory_of_a_rank

_SHARE_OF_CAP = 2 / 3
"""The rest of `Options.memory` is for the matrices and the span's vectors."""

_SHARE_OF_MACHINE = 1 / 4


def room_for_anchors(context: Context) -> float:
    """The bytes for each rank: a share of `Options.memory`, or of the machine's. Collective."""
    if context.options.memory is not None:
        return _SHARE_OF_CAP * context.options.memory
    return _SHARE_OF_MACHINE * memory_of_a_rank(context.comm)
