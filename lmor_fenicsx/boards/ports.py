"""Where a lumped port on a pad lies among the voxels."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.kicad.board import Board, Pad
from lmor_fenicsx.pcb.voxel.lattice import Window
from lmor_fenicsx.pcb.voxel.raster import Shapes
from lmor_fenicsx.pcb.voxel.voxels import VoxelModel


@dataclass(frozen=True)
class Gap:
    """A port's sheet: it stands across the track, from the pad to the next copper beneath.

    Attributes:
        axis: The sheet's normal, 0 or 1.
        voxels: Along x, y and z, the range of the voxels whose lower faces it is made of.
        width: In mm.
        height: In mm, from the pad to its reference; negative if that is downwards.
        reference: The net that it ends on.
    """

    axis: int
    voxels: tuple[tuple[int, int], ...]
    width: float
    height: float
    reference: str

    def marker(self, levels: int, window: Window) -> Array:
        """Which voxels of a window they are."""
        x, y, z = (
            (low <= (at := np.arange(part.start, part.stop))) & (at < high)
            for part, (low, high) in zip((*window, slice(0, levels)), self.voxels, strict=True)
        )
        return x[:, None, None] & y[:, None] & z


def find_gap(model: VoxelModel, name: str) -> Gap:
    """The port on a pad such as "J1.1"."""
    board, lattice = model.board, model.lattice
    reference, _, number = str(name).partition(".")
    pad, layers = board.footprint(reference).pads_named(number)[0], board.copper_layers
    if len(pad.layers) > 1 or len(layers) < 2:
        raise LmorError(f"The port {name} needs a surface pad, with a copper layer beneath it.")
    centre = pad.shape.centroid
    # The nearest plane is often cut away under a wide pad.
    beneath = (
        (layer, net)
        for layer in (layers[1:] if pad.layers[0] == layers[0] else layers[-2::-1])
        for net, shape in board.net_copper[layer].items()
        if shape.contains(centre)
    )
    below, net = next(beneath, ("", pad.net))
    if net == pad.net:
        raise LmorError(f"There is no other net's copper beneath {name} for the port to end on.")
    if dropped := [each for each in (pad.net, net) if not model.keeps(each)]:
        raise LmorError(f"The port {name} ends on the net {dropped[0]}; add it to the nets kept.")
    axis = _track_axis(board, pad)
    start, end = lattice.copper[pad.layers[0]], lattice.copper[below]
    low, high = sorted((start, end))
    window = lattice.around(pad.shape.buffer(2 * max(lattice.pitch)).bounds, lattice.whole)
    inside = np.moveaxis(Shapes(lattice, [pad.shape]).sample(lattice.whole)[window] >= 0, axis, 0)
    # Both voxels beside the sheet are the pad's, and it lies on no wall between subdomains.
    planes = window[axis].start + np.arange(1, len(inside))
    faces = inside[1:] & inside[:-1] & ~np.isin(planes, lattice.cuts[axis])[:, None]
    if not faces.any():
        raise LmorError(f"{name} is outside the region, or too small for this pitch.")
    # Metal that touched the sheet on its way would short a part of the resistor.
    sheets, barrels = (np.moveaxis(each, axis, 0) for each in model.metal(window))
    between = sheets[:, :, low + 1 : high].any(axis=2) | barrels[:, :, low:high].any(axis=2)
    clear = sheets[:, :, end] & ~scipy.ndimage.binary_dilation(between, np.ones((1, 3)))
    faces &= clear[1:] & clear[:-1]
    if not (usable := faces.any(axis=1)).any():
        raise LmorError(
            f"At this pitch the port {name} has no clear way to {net} on {below}: other copper or "
            "a via is too close. Use a finer pitch, or another pad."
        )
    offsets = np.abs(lattice.planes[axis][planes] - centre.coords[0][axis]).round(6)
    best = int(np.argmin(np.where(usable, offsets, np.inf)))
    columns = window[1 - axis].start + np.flatnonzero(faces[best])
    across = max(np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1), key=len)
    ranges = [(int(planes[best]), int(planes[best]) + 1), (int(across[0]), int(across[-1]) + 1)]
    return Gap(
        axis,
        (*ranges[:: 1 - 2 * axis], (low, high)),
        float(across[-1] + 1 - across[0]) * lattice.pitch[1 - axis],
        float(lattice.planes[2][end] - lattice.planes[2][start]),
        net,
    )


def _track_axis(board: Board, pad: Pad) -> int:
    """The axis along which the pad's net leaves it."""
    left, top, right, bottom = pad.shape.bounds
    near = pad.shape.buffer(max(right - left, bottom - top)) - pad.shape.buffer(1e-3)
    track = board.net_copper[pad.layers[0]][pad.net] & near
    if track.is_empty:
        return int(bottom - top > right - left)
    return int(
        np.argmax(np.abs(np.subtract(track.centroid.coords[0], pad.shape.centroid.coords[0])))
    )
