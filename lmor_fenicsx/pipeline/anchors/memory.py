"""How much memory the anchors may keep."""

from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.machine import memory_of_a_rank

_SHARE_OF_CAP = 2 / 3
"""The rest of `Options.memory` is for the matrices and the span's vectors."""

_SHARE_OF_MACHINE = 1 / 4


def anchors_share(memory: float, cap: float | None) -> float:
    """The bytes for a rank's anchors: a share of `Options.memory`, or else of its memory."""
    return _SHARE_OF_MACHINE * memory if cap is None else _SHARE_OF_CAP * cap


def room_for_anchors(context: Context) -> float:
    """That share on these ranks. Collective."""
    return anchors_share(memory_of_a_rank(context.comm), context.options.memory)
