"""How fine the plane mesh is at a place, by its distance from the signals and the narrows."""

from collections.abc import Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.linework import samples
from lmor_fenicsx.pcb.fitted.returns import Narrows
from lmor_fenicsx.pcb.fitted.sizes import Sizes
from lmor_fenicsx.pcb.kicad.board import Board

GRADING = 0.7
"""Cells are at most so many times their distance from the signals."""

DETAIL = 0.3
"""Times its distance from the signals: the size below which other copper is not followed."""

_NARROWEST, _ASPECT = 0.12, 8
"""The finest detail of a narrow return path in mm, and how many details its cells may be long."""

LONGEST_PIECE = 8 * _ASPECT * _NARROWEST
"""In mm, of the edge of the widest slot that is followed."""


class Distance:
    """From the signals' outlines, in the plane or as seen from a copper layer."""

    def __init__(self, board: Board, outlines: dict[str, Array], step: float) -> None:
        self._z = {layer: board.stackup.z(layer)[0] for layer in outlines}
        points = [
            np.insert(np.vstack([sides[:, 0], samples(sides, step / 2)[0]]), 2, self._z[layer], 1)
            for layer, sides in outlines.items()
        ]
        self._in_space, self._in_plane = KDTree(np.vstack(points)), KDTree(np.vstack(points)[:, :2])

    def scaled(self, layer: str | None, factor: float, least: float, points: Array) -> Array:
        """`factor` times the distances, or `least` if that is more."""
        if layer is None:
            return np.maximum(least, factor * self._in_plane.query(points)[0])
        points = np.insert(points, 2, self._z[layer], axis=1)
        return np.maximum(least, factor * self._in_space.query(points)[0])


class Attention:
    """How closely some copper is followed: the more, the nearer it is to a signal or a narrows."""

    def __init__(
        self, layer: str | None, signals: Distance, narrows: Sequence[Narrows], sizes: Sizes
    ) -> None:
        self._layer, self._signals, self._sizes = layer, signals, sizes
        shapes = [each.shape for each in narrows]
        self._tree = shapely.STRtree(shapes)
        # Half the mean width, rounded so that a small edit leaves it as it is.
        halves = np.maximum(shapely.area(shapes) / shapely.length(shapes), _NARROWEST)
        self._details = _NARROWEST * 2 ** np.floor(np.log2(halves / _NARROWEST))

    def detail(self, points: Array) -> Array:
        """The size of the details that are kept at these points."""
        usual = self._signals.scaled(self._layer, DETAIL, self._sizes.edge, points)
        return np.minimum(usual, self._of_narrows(points))

    def room(self, points: Array) -> Array:
        """The distance that a node keeps from the others there."""
        return 0.6 * self.detail(points)

    def step(self, points: Array) -> Array:
        """The step along the copper's edges there."""
        usual = self._signals.scaled(self._layer, GRADING, self._sizes.step, points)
        return np.minimum(usual, _ASPECT * self._of_narrows(points))

    def is_close(self, sides: Array) -> Array:
        """Which sides the mesh must have as edges."""
        middles = sides.mean(axis=1)
        details = np.minimum(self.detail(sides[:, 0]), self.detail(sides[:, 1]))
        return np.asarray((details <= 2 * self._sizes.edge) | (self._of_narrows(middles) < np.inf))

    def _of_narrows(self, points: Array) -> Array:
        found = np.full(len(points), np.inf)
        point, narrows = self._tree.query(shapely.points(points), "dwithin", _NARROWEST)
        np.minimum.at(found, point, self._details[narrows])
        return found
