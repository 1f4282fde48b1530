"""What a board's heat model will cost, known before any heavy work."""

import math
from collections.abc import Sequence

from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.sheets.lattice import levels_of
from lmor_fenicsx.pcb.voxel.budget import Budget


def sheet_budget(
    board: Board,
    pitch: float,
    spans: Sequence[range],
    tiles: Sequence[int],
    cap: float | None,
    ranks: int,
) -> Budget:
    """Count the unknowns, and the bytes of the tiles' factors and of the reduced system.

    Args:
        board: The board.
        pitch: In mm.
        spans: The cells along x and y.
        tiles: Their counts along x and y.
        cap: The most bytes of local results that a rank keeps in memory.
        ranks: Their number.
    """
    (nx, ny), count = map(len, spans), math.prod(tiles)
    planes = len(board.copper_layers) + len(levels_of(board.stackup, pitch))
    unknowns = (nx + 1) * (ny + 1) * planes
    walls = min(tiles[0] - 1, 2) * ny / tiles[1] + min(tiles[1] - 1, 2) * nx / tiles[0]
    local = 2500 * unknowns + 8 * count * min(walls * planes, 6000) ** 2
    held = local if cap is None else min(local, ranks * cap)
    return Budget((nx, ny, planes), count, unknowns, (ranks * (4e8 + 200 * unknowns) + held) / 1e9)
