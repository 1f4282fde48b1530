"""Where a curve gets its nodes.

A segment of length h misses the area κ h³ / 12 of a curve with the curvature κ. If each piece of a
cut circle were divided evenly, that area would jump whenever a piece gains a segment, and an output
with it. So a piece keeps the nodes of the whole circle. The cut adds one, and the nodes beside it
move so that the missed area stays the same.
"""

import math
from collections.abc import Callable

import numpy as np

from lmor_fenicsx.linalg.dense import Array

type Path = Callable[[Array], Array]
"""The points (n, 3) of a curve at its parameters (n,)."""

SEGMENTS_PER_TURN = 12
"""A circle gets at least so many segments, however small it is."""

_SAMPLES = 513
_NEAREST = 0.02
"""A node within this share of a segment from the end of a piece is left out."""
_LEAST_SHARE = 0.15
"""Of a piece that has only two segments, the shorter takes at least this."""


def divide_evenly(path: Path, low: float, high: float, size: float, straight: bool) -> Array:
    """Parameters that share out a curve's length, or its turning where that asks for more."""
    samples = np.linspace(low, high, 2 if straight else _SAMPLES)
    total = _segments_up_to(path(samples), size)
    # An arc and its chord must not become the same segment.
    count = max(_rounded_up(total[-1]), 1 if straight else 2)
    return np.interp(np.linspace(0, total[-1], count + 1), total, samples)


def divide_as_part(path: Path, low: float, high: float, size: float, is_circle: bool) -> Array:
    """Parameters for a piece of a circle or an ellipse in the plane z = 0; see the module."""
    start, sense = _origin(path, is_circle)
    turn = np.linspace(0, 2 * np.pi, _SAMPLES)
    total = _segments_up_to(path(start + sense * turn), size)
    total *= _rounded_up(total[-1]) / total[-1]
    # A piece may pass the origin, so there are two turns.
    angles, total = np.r_[turn, turn[-1] + turn[1:]], np.r_[total, total[-1] + total[1:]]
    first = min(sense * (low - start), sense * (high - start))
    shift = first - first % (2 * np.pi)
    ends = np.interp([first - shift, first - shift + high - low], angles, total)
    inner = start + sense * (shift + np.interp(_inner_nodes(*ends), total, angles))
    return np.r_[low, np.sort(inner), high]


def _inner_nodes(begin: float, end: float) -> Array:
    """The nodes of a piece, in a measure in which those of the whole curve are the integers."""
    nodes = np.arange(math.ceil(begin + _NEAREST), end - _NEAREST, dtype=float)
    if len(nodes) >= 2:
        nodes[[0, -1]] = begin + _shorter(nodes[1] - begin), end - _shorter(end - nodes[-2])
        return nodes
    short = max(_shorter(end - begin), _LEAST_SHARE * (end - begin))
    middle = (begin + end) / 2
    is_early = math.floor(middle + 0.5 - 1e-6) < middle + 1e-6
    return np.array([begin + short if is_early else end - short])


def _shorter(length: float) -> float:
    """The `a` with a³ + (length − a)³ = length: two segments miss what that many whole ones do."""
    return length / 2 - math.sqrt(max(4 - length**2, 0) / 12) if length < 2 - 1e-6 else length / 2


def _origin(path: Path, is_circle: bool) -> tuple[float, int]:
    """The parameter of the first node, and the sign that runs anticlockwise, from the shape alone.

    That node is where gmsh starts a disc: the end of the major axis that lies towards +x.
    """
    first, second, third = path(np.array([0, 0.5, 1]) * np.pi)
    major, minor = (first - third) / 2, second - (first + third) / 2
    sense = 1 if np.cross(major, minor)[2] > 0 else -1
    if is_circle:
        return math.atan2(minor[0], major[0]), sense
    return (0.0 if major[0] + 1e-6 * major[1] > 0 else math.pi), sense


def _segments_up_to(points: Array, size: float) -> Array:
    """(n,) how many segments the curve through these points needs up to each, unrounded."""
    chords = np.diff(points, axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    demand = lengths / size
    if len(chords) > 1:
        tangents = chords / np.maximum(lengths, np.finfo(float).tiny)[:, None]
        angles = np.pad(np.linalg.norm(np.diff(tangents, axis=0), axis=1), 1, mode="edge")
        turns = (angles[1:] + angles[:-1]) / (4 * np.pi)
        demand = np.maximum(demand, SEGMENTS_PER_TURN * turns)
    return np.concatenate([[0], np.cumsum(demand)])


def _rounded_up(segments: float) -> int:
    return math.ceil(segments - 1.37e-4)
