"""What a board's heat model will cost, known before any heavy work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import shapely

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.lattice import levels_of
from lmor_fenicsx.pipeline.split.local_solvers import LARGEST_DENSE

_SHARE_KEPT = 0.5
"""Local results that would take the ranks past this share of their memory wait on disk."""

_MOST_ON_DISK = 3.0
"""A model whose results are larger than so many times the memory is taken for a slip."""


@dataclass(frozen=True)
class HeatBudget:
    """An estimate of a heat model's size.

    Attributes:
        cells: Along x and y.
        subdomains: Their number.
        unknowns: Their expected number.
        gigabytes: The memory expected on all ranks together.
        on_disk: The gigabytes of local results that wait in temporary files.
        cap: The most bytes of local results that a rank keeps in memory; None is no cap.
    """

    cells: tuple[int, int]
    subdomains: int
    unknowns: int
    gigabytes: float
    on_disk: float = 0.0
    cap: float | None = None

    def __str__(self) -> str:
        """One line."""
        disk = f", and {self.on_disk:.2g} GB of temporary files" if self.on_disk else ""
        return (
            f"{self.cells[0]} x {self.cells[1]} cells in {self.subdomains} "
            f"subdomain{'s' * (self.subdomains > 1)}: about {float(f'{self.unknowns:.2g}'):,.0f} "
            f"unknowns and {self.gigabytes:.2g} GB{disk}"
        )


def heat_budget(
    board: Board,
    pitch: float,
    spans: Sequence[range],
    tiles: Sequence[int],
    ranks: int,
    room: float,
    used: float,
    cap: float | None,
) -> HeatBudget:
    """Estimate the unknowns, and the bytes of the tiles' factors. Refuse what does not fit.

    Args:
        board: The board.
        pitch: In mm.
        spans: The cells along x and y.
        tiles: Their counts along x and y.
        ranks: Their number.
        room: The bytes of memory that each rank has.
        used: The bytes that the ranks together need for other things.
        cap: The user's `Options.memory`.
    """
    (nx, ny), count = map(len, spans), math.prod(tiles)
    copper = [shape for by_net in board.net_copper.values() for shape in by_net.values()]
    levels = len(levels_of(board.stackup, pitch))
    # A shape has a node for each cell of its area, and about one more for each cell of its edge.
    area, edge = (
        f(copper).sum() + levels * f(board.outline) for f in (shapely.area, shapely.length)
    )
    column = (area + 0.9 * pitch * edge) / board.outline.area
    (x, y), outline = spans, board.outline
    inside = shapely.box(*(pitch * k for k in (x.start, y.start, x.stop, y.stop))) & outline
    unknowns = column * inside.area / pitch**2
    shared = column * (min(tiles[0] - 1, 2) * ny / tiles[1] + min(tiles[1] - 1, 2) * nx / tiles[0])
    results = 1900 * unknowns + 20 * count * min(shared, LARGEST_DENSE) ** 2
    rest = 4e8 + 300 * unknowns
    if cap is None and results / ranks > (free := _SHARE_KEPT * room - used / ranks - rest):
        cap = max(free, 0.05 * room)
    kept = results if cap is None else min(results, ranks * cap)
    sizes = (ranks * rest + kept) / 1e9, results / 1e9 * (kept < results)
    budget = HeatBudget((nx, ny), count, round(unknowns), *sizes, cap)
    if 1e9 * budget.gigabytes + used > ranks * room or results > _MOST_ON_DISK * ranks * room:
        whole = HeatBudget((nx, ny), count, round(unknowns), (ranks * rest + results) / 1e9)
        raise LmorError(
            f"The model ({whole}) does not fit into {ranks * room / 1e9:.3g} GB of memory. Choose "
            "a coarser pitch, crop the board to a region, or run on more machines."
        )
    return budget
