"""The planes of a board's voxel grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmor_fenicsx.checks import MOST_LEVELS, check_limit, is_count, is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.pcb.kicad.stackup import Stackup

type Bounds = tuple[float, float, float, float]
type Window = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Lattice:
    """Voxels that are even in x and y, with z-planes on the layers, in columns of subdomains.

    Attributes:
        planes: Along x, y and z, in mm.
        cuts: Along x and y, the planes at which subdomains begin and end.
        fillings: For each level of voxels from the bottom, the laminate's name; None for air.
        copper: For each copper layer, its level; if `sheets`, its z-plane.
        sheets: Whether copper has no thickness.
    """

    planes: tuple[Array, Array, Array]
    cuts: tuple[Array, Array]
    fillings: tuple[str | None, ...]
    copper: dict[str, int]
    sheets: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The voxels along each axis."""
        return tuple(len(planes) - 1 for planes in self.planes)

    @property
    def pitch(self) -> tuple[float, float]:
        """A voxel's size along x and y."""
        x, y, _ = self.planes
        return float(x[1] - x[0]), float(y[1] - y[0])

    @cached_property
    def grid(self) -> Grid:
        """The subdomains."""
        return Grid([*(p[c[1:-1]] for p, c in zip(self.planes, self.cuts, strict=False)), []])

    @property
    def whole(self) -> Window:
        """All columns."""
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    def window(self, label: int) -> Window:
        """A subdomain's columns."""
        j, i = divmod(label, len(self.cuts[0]) - 1)
        return slice(*self.cuts[0][i : i + 2].tolist()), slice(*self.cuts[1][j : j + 2].tolist())

    def centres(self, window: Window) -> tuple[Array, Array]:
        """The x and y of the columns' centres, which may lie beyond the lattice."""
        x, y = (
            planes[0] + (np.arange(part.start, part.stop) + 0.5) * step
            for planes, part, step in zip(self.planes, window, self.pitch, strict=False)
        )
        return np.broadcast_arrays(x[:, None], y[None, :])  # type: ignore[return-value]

    def around(self, bounds: Bounds, window: Window) -> Window:
        """The columns of a window that a box touches."""
        x, y = (
            slice(
                min(max(math.floor((bounds[k] - self.planes[k][0]) / step), part.start), part.stop),
                max(
                    min(math.floor((bounds[k + 2] - self.planes[k][0]) / step) + 1, part.stop),
                    part.start,
                ),
            )
            for k, (part, step) in enumerate(zip(window, self.pitch, strict=True))
        )
        return x, y


def create_lattice(
    stackup: Stackup,
    bounds: Bounds,
    pitch: float | Sequence[int],
    subdomains: Sequence[int],
    thickest: float,
    air: float | None,
) -> Lattice:
    """Lay the planes.

    Args:
        stackup: The layers.
        bounds: (left, top, right, bottom) in mm.
        pitch: The most that a voxel measures along x and y, or the counts of voxels.
        subdomains: Their counts along x and y.
        thickest: The most that a voxel measures along z.
        air: None makes copper a level of voxels. Otherwise it is a sheet, and this much air lies
            above and below the board.
    """
    sides = bounds[2] - bounds[0], bounds[3] - bounds[1]
    if isinstance(pitch, Sequence) and len(pitch) == 2 and all(is_count(n, 1) for n in pitch):
        counts = list(pitch)
    elif not isinstance(pitch, Sequence) and is_positive(pitch):
        counts = [math.ceil(min(side / pitch, 1e15) - 1e-9) for side in sides]
    else:
        raise LmorError(f"The pitch is {pitch!r}; pass a length in mm, or two counts of voxels.")
    if max(counts) > 100_000:
        raise LmorError(f"The pitch gives {counts[0]} x {counts[1]} voxels; pass it in mm.")
    if len(subdomains) != 2 or not all(is_count(n, 1) for n in subdomains):
        raise LmorError(f"`subdomains` is {subdomains!r}; pass two positive counts.")
    if any(parts > count for parts, count in zip(subdomains, counts, strict=True)):
        raise LmorError(f"There are more subdomains, {subdomains}, than voxels, {counts}.")
    if not (is_positive(thickest) and (air is None or is_positive(air))):
        raise LmorError("The voxels' greatest thickness and the air's must be positive, in mm.")
    height = sum(layer.thickness for layer in stackup.layers)
    check_limit(height / thickest, MOST_LEVELS, f"levels of voxels with thickest={thickest:g} mm")
    z, fillings, copper = _levels(stackup, thickest, air)
    x, y = (np.linspace(bounds[k], bounds[k + 2], counts[k] + 1) for k in (0, 1))
    along_x, along_y = (np.arange(subdomains[k] + 1) * counts[k] // subdomains[k] for k in (0, 1))
    return Lattice((x, y, z), (along_x, along_y), fillings, copper, air is not None)


def _levels(
    stackup: Stackup, thickest: float, air: float | None
) -> tuple[Array, tuple[str | None, ...], dict[str, int]]:
    """Sheets lie directly on the laminates, whose thicknesses decide a line's impedance."""
    steps: list[tuple[float, str | None]] = []
    copper = {}

    def add(thickness: float, filling: str | None) -> None:
        count = math.ceil(thickness / thickest - 1e-9)
        steps.extend([(thickness / count, filling)] * count)

    # Fields fall off with the distance from the board, so the air's voxels double in thickness.
    first = min(thickest, stackup.layers[1].thickness, stackup.layers[-2].thickness)
    growing = 2.0 ** np.arange(math.ceil(math.log2((air or 0) / first + 1)))
    in_air = [(float(step), None) for step in (air or 0) * growing / (growing.sum() or 1)]
    steps += in_air[::-1]
    for layer in stackup.layers[::-1]:
        if not layer.is_copper:
            add(layer.thickness, layer.name)
            continue
        copper[layer.name] = len(steps)
        if air is None:
            # Beside outer copper, the nearest laminate stands in for mask and air.
            neighbour = stackup.layers[1 if layer is stackup.layers[0] else -2]
            steps.append((layer.thickness, (stackup.laminate(layer.name) or neighbour).name))
    steps += in_air
    z = np.cumsum([0.0, *(step for step, _ in steps)]) - (air or 0)
    return z.round(9), tuple(filling for _, filling in steps), copper
