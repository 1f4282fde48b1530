"""Heat and signal problems on circuit boards. Needs the extra `pcb`; see docs/boards.md."""

from lmor_fenicsx.boards.signals import SignalProblem
from lmor_fenicsx.boards.thermal import HeatProblem

__all__ = ["HeatProblem", "SignalProblem"]
