"""What a signal model will cost, known before its matrices are assembled."""

from dataclasses import dataclass

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.model import SignalModel
from lmor_fenicsx.pcb.voxel.budget import Budget


@dataclass(frozen=True)
class SignalBudget(Budget):
    anchors: int

    def __str__(self) -> str:
        return (
            f"{self.voxels[0]:,} cells in {self.voxels[2]} slabs and {self.subdomains} subdomains: "
            f"{self.unknowns:,} unknowns, about {self.gigabytes:.2g} GB"
        )


def signal_budget(model, points, ranks, room, cap):
    p = model.prisms
    return SignalBudget(
        (len(p.plan.areas), 1, len(p.field)), len(model.systems), int(p.is_unknown.sum()), 1.0, 4
    )


def check_unknowns(room, hint, unknowns):
    if unknowns * 3000 > room:
        raise LmorError("too large")
