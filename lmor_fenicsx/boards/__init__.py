"""Heat and signal problems on circuit boards. Needs the extra `pcb`; see docs/boards.md."""

import lmor_fenicsx.pcb  # noqa: F401  (it says how to install the extra, if that is missing)
from lmor_fenicsx.boards.board_signals import BoardSignals
from lmor_fenicsx.boards.conditions import Conditions
from lmor_fenicsx.boards.heat import BoardHeat
from lmor_fenicsx.boards.signals import SignalProblem
from lmor_fenicsx.boards.temperatures import (
    HeatBalance,
    HeatMaps,
    HotSpot,
    PartTemperature,
    PitchCheck,
    Temperatures,
)
from lmor_fenicsx.boards.thermal import HeatProblem
from lmor_fenicsx.pcb.fitted.budget import SignalBudget
from lmor_fenicsx.pcb.fitted.references import PlacedPort
from lmor_fenicsx.pcb.fitted.sites import Port
from lmor_fenicsx.pcb.sheets.budget import HeatBudget

__all__ = [
    "BoardHeat",
    "BoardSignals",
    "Conditions",
    "HeatBalance",
    "HeatBudget",
    "HeatMaps",
    "HeatProblem",
    "HotSpot",
    "PartTemperature",
    "PitchCheck",
    "PlacedPort",
    "Port",
    "SignalBudget",
    "SignalProblem",
    "Temperatures",
]
