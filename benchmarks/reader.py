"""How the time to read a board grows with its nets, and what a second reading saves."""

import math
import os
import tempfile
from pathlib import Path

import numpy as np
from harness import require, timed

from lmor_fenicsx.pcb import BoardReader, read_board

PITCH = 5


def reader(nets=200, repeats=5):
    """Reading a board against one with ten times the nets, and reading it again after an edit."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "board.kicad_pcb")
        seconds = {count: [] for count in (nets, 10 * nets)}
        for _ in range(repeats):
            for count, times in seconds.items():
                times.append(_read_and_look_up(path, count))
        small, large = (np.median(times, axis=0) for times in seconds.values())
        for k, name in enumerate(["Reading", "Asking for each net's copper"]):
            print(
                f"{name}: {nets} nets {small[k]:.3f} s, {10 * nets} nets {large[k]:.3f} s, "
                f"{large[k] / small[k]:.1f} times as long"
            )
        edits = {f"{10 * nets} nets, one track moved": [_board(10 * nets, y) for y in (0, 0.1)]}
        if data := os.environ.get("LMOR_DATA"):
            edits["tt06_socket, rerouted and refilled"] = [
                Path(data, "boards", f"tt06_socket_{state}.kicad_pcb").read_text("utf-8")
                for state in ("before", "after")
            ]
        for name, texts in edits.items():
            first, second = np.median([_read_twice(path, texts) for _ in range(repeats)], axis=0)
            print(
                f"{name}: first reading {first:.3f} s, second {second:.3f} s, "
                f"{first / second:.1f} times faster"
            )


def _read_and_look_up(path, nets):
    path.write_text(_board(nets))
    board, reading = timed(read_board, path)
    shapes, asking = timed(lambda: [board.copper("F.Cu", net) for net in board.nets])
    require(
        len(shapes) == nets + 1 and len(board.footprints) == nets, "all nets and parts are read"
    )
    require(len(board.outline.interiors) == nets, "all cut-outs are read")
    return reading, asking


def _read_twice(path, texts):
    again, seconds = BoardReader(path), []
    for text in texts:
        path.write_text(text, "utf-8")
        board, took = timed(again.read)
        seconds.append(took)
    require(board.net_copper == read_board(path).net_copper, "a second reading equals a fresh one")
    return seconds


def _board(nets, shift=0):
    """A grid of cells over one ground plane. `shift` moves a track of the first cell."""
    columns = math.isqrt(nets)
    cells = [(PITCH * (k % columns), PITCH * (k // columns)) for k in range(nets)]
    width, height = PITCH * columns, cells[-1][1] + PITCH
    # As in KiCad's fills, a slit along each row joins the plane's holes to its edge.
    plane = [(0, 0), (width, 0), (width, height), (0, height)]
    for start in reversed(range(0, nets, columns)):
        row = cells[start : start + columns]
        plane.append(slit := (0, row[0][1] + 2))
        plane += [
            (x + u, y + v) for x, y in row for u, v in [(2.5, 2), (2.5, 3), (3.5, 3), (3.5, 2)]
        ]
        plane += [(x + u, y + 2) for x, y in reversed(row) for u in (3.5, 2.5)] + [slit]
    points = " ".join(f"(xy {x} {y})" for x, y in plane)
    lines = [
        "(kicad_pcb (version 20240108) (general (thickness 1.6))",
        '(layers (0 "F.Cu" signal) (31 "B.Cu" signal) (44 "Edge.Cuts" user))',
        '(net 1 "GND")',
        *(f'(net {k + 2} "N{k}")' for k in range(nets)),
        f'(gr_rect (start 0 0) (end {width} {height}) (layer "Edge.Cuts"))',
        *(_cell(k + 2, x, y, 0 if k else shift) for k, (x, y) in enumerate(cells)),
        f'(zone (net 1) (layer "B.Cu") (filled_polygon (layer "B.Cu") (pts {points}))))',
    ]
    return "\n".join(lines)


def _cell(net, x, y, shift):
    """A part whose reference repeats, a track, a stub on no net, two vias and a cut-out."""
    top, via = '(layer "F.Cu")', '(size 0.6) (drill 0.3) (layers "F.Cu" "B.Cu")'
    corners = [f"{x + u} {y + v}" for u, v in [(1, 4), (2, 4), (2, 4.5), (1, 4)]]
    return f"""
(footprint "R" {top} (at {x + 1} {y + 1}) (property "Reference" "R1")
  (pad "1" smd roundrect (at 0 0) (size 0.8 0.8) (layers "F.Cu") (net {net}))
  (pad "2" smd roundrect (at 0 1.5) (size 0.8 0.8) (layers "F.Cu") (net 1)))
(segment (start {x + 1} {y + 1}) (end {x + 3} {y + 1 + shift}) (width 0.2) {top} (net {net}))
(segment (start {x + 3} {y + 1}) (end {x + 3} {y + 2.5}) (width 0.2) {top} (net {net}))
(gr_line (start {x + 3} {y + 1}) (end {x + 4} {y + 1}) (width 0.2) {top})
(via (at {x + 3} {y + 2.5}) {via} (net {net}))
(via (at {x + 1} {y + 2.5}) {via} (net 1))
""" + "\n".join(
        f'(gr_line (start {start}) (end {end}) (layer "Edge.Cuts"))'
        for start, end in zip(corners, corners[1:], strict=False)
    )
