"""What a signal model will cost, known before its matrices are assembled."""

import math
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.circuit import Settings
from lmor_fenicsx.pcb.fitted.model import SignalModel
from lmor_fenicsx.pcb.fitted.sizes import shortest_wavelength
from lmor_fenicsx.pcb.voxel.budget import Budget
from lmor_fenicsx.pipeline.anchors.memory import anchors_share
from lmor_fenicsx.reduced.dissection import create_layout

_FOR_AN_ANCHOR = 0.85e9
"""In bytes. The anchors of a short net may take four times this; further ones gain little."""

_LEAST_BYTES = 5000
"""No model takes fewer for an unknown."""


@dataclass(frozen=True)
class SignalBudget(Budget):
    """A signal model's size. Its `voxels` are the cells of the plane mesh, 1, and the slabs.

    Attributes:
        anchors: The most frequencies at which the model is kept factorized.
    """

    anchors: int

    def __str__(self) -> str:
        """One line."""
        return (
            f"{self.voxels[0]:,} cells x {self.voxels[2]} slabs in {self.subdomains} "
            f"subdomain{'s' * (self.subdomains > 1)}: {self.unknowns:,} unknowns, about "
            f"{self.gigabytes:.2g} GB"
        )


def check_unknowns(memory: float, settings: Settings, unknowns: float) -> None:
    """Refuse a model that will have at least so many unknowns, if so many bytes cannot hold it."""
    if _LEAST_BYTES * unknowns > memory:
        raise _too_large(f"more than {unknowns:.1e} unknowns", memory, settings)


def signal_budget(
    model: SignalModel, settings: Settings, points: int, ranks: int, room: float, cap: float | None
) -> SignalBudget:
    """Estimate the peak of memory, and refuse what does not fit.

    The factors in the formula are measured ones.

    Args:
        model: The tiles.
        settings: What it was made with.
        points: The number of frequencies.
        ranks: Their number.
        room: The bytes of memory that each rank has.
        cap: The user's `Options.memory`.
    """
    prisms, ports, tiles = model.prisms, len(model.ports), len(model.systems)
    unknowns, (anchor, copied, front) = int(prisms.is_unknown.sum()), _anchor_bytes(model, ranks)
    longest = max(sum(s.length for s in each.shapes.values()) / 2 for each in model.copper.signals)
    wanted = 1 + math.ceil(longest / shortest_wavelength(model.board.stackup, model.band.top))
    allowed = ranks * anchors_share(room, cap)
    if cap is None:
        allowed = min(allowed, _FOR_AN_ANCHOR * max(wanted, 4))
    anchors = max(1, min(wanted, int(allowed // (anchor + copied))))
    vectors = min((ports + 1) * points, 4 * (ports + 4) * (1 + wanted / min(anchors, points)))
    local = min(anchors, points) * (anchor + copied) + (900 + 20 * vectors) * unknowns
    results = points * (ports * (3000 + 50 * vectors) + (ports + 1) * 300 * tiles)
    each_rank = 3e8 + 400 * unknowns + front + results
    total = ranks * each_rank + min(local, ranks * (cap or math.inf))
    shape = len(prisms.plan.areas), 1, len(prisms.field)
    budget = SignalBudget(shape, tiles, unknowns, total / 1e9, anchors)
    if total > ranks * room:
        raise _too_large(f"{budget}, for {points:,} frequencies", ranks * room, settings)
    return budget


def _anchor_bytes(model: SignalModel, ranks: int) -> tuple[float, float, float]:
    """An anchor's bytes, those of the copies that further ranks hold, and the largest front's."""
    systems = model.systems
    sizes: dict[tuple[int, ...], int] = {(label,): 0 for label in systems}
    sizes |= {entity: size for each in systems.values() for entity, size in each.entities.items()}
    groups = {label: tuple(each.entities) for label, each in systems.items()}
    starts, widths, _ = create_layout(groups, sizes, None, sizes_last=True).fronts
    heights = np.diff(starts).astype(float)
    fronts = 16 * (heights * widths + (heights - widths) ** 2 / 2)
    shared = np.array([sum(each.entities.values()) for each in systems.values()])
    interior = np.array([len(each.edges) for each in systems.values()]) - shared
    factors = 16 * (6.2 * interior ** (4 / 3) + 1.6 * interior ** (2 / 3) * shared)
    copied = (ranks - 1) * np.sort(fronts[widths > 0])[::-1][: ranks - 1].sum()
    return float(factors.sum() + fronts.sum()), float(copied), 16 * float(heights.max()) ** 2


def _too_large(size: str, memory: float, settings: Settings) -> LmorError:
    given = [name for name in ("pitch", "thickest", "subdomains") if getattr(settings, name)]
    coarser = f"Leave {' and '.join(given)} to the model, lower" if given else "Lower"
    return LmorError(
        f"The model ({size}) does not fit into {memory / 1e9:.3g} GB of memory. {coarser} the "
        "band's highest frequency or the number of frequencies, sweep a part of the net between "
        "ports on its track, or run on more machines."
    )
