"""Where the parts' names go on a picture of a board, so that none covers another."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from lmor_fenicsx.pcb.kicad.board import Footprint, Point

type Box = tuple[float, float, float, float]
"""Left, top, right and bottom, in mm."""

NAMED_SIZE = 10.0
SIZES = 9.0, 7.5, 6.5, 5.5
"""In points. A part that is not named gets the largest of these that fits into it."""

_WIDTH, _HEIGHT = 0.7, 1.1
"""The room that a letter takes, as a share of the font's size."""


@dataclass(frozen=True)
class Label:
    """A name, centred on a position. `anchor` is its part's middle, if it had to stand apart."""

    text: str
    position: Point
    size: float
    upright: bool = False
    anchor: Point | None = None


def place_labels(
    parts: Sequence[Footprint], named: Collection[str], view: Box, point: float, avoid: Box
) -> list[Label]:
    """A label for each named part, and for each other part in which its name has room.

    Args:
        parts: Those to label.
        named: The references that must be shown.
        view: What the picture shows.
        point: The millimetres of the board that a typographic point covers.
        avoid: A place that is to stay free.
    """
    labels, taken = [], [avoid]
    for part in sorted(parts, key=lambda part: (part.reference not in named, -part.extent.area)):
        must = part.reference in named
        within = _visible(part, view)
        choices = list((_around if must else _inside)(part.reference, within, point))
        boxes = {label: _box(label, point) for label in choices}
        free = (
            label
            for label, box in boxes.items()
            if _holds(view, box) and not any(_meet(box, other) for other in taken)
        )
        if label := next(free, choices[0] if must else None):
            labels.append(label)
            taken.append(boxes[label])
    return labels


def _visible(part: Footprint, view: Box) -> Box:
    box = part.position * 2 if part.extent.is_empty else part.extent.bounds
    left, top, right, bottom = (
        min(max(v, view[k % 2]), view[k % 2 + 2]) for k, v in enumerate(box)
    )
    return left, top, right, bottom


def _inside(text: str, part: Box, point: float) -> Iterator[Label]:
    """In the middle, or else along the upper or the left side."""
    left, top, right, bottom = part
    x, y = (left + right) / 2, (top + bottom) / 2
    for size in SIZES:
        inset = size * point
        for position, upright in [
            ((x, y), False),
            ((x, y), True),
            ((x, top + inset), False),
            ((left + inset, y), True),
        ]:
            if _holds(part, _box(label := Label(text, position, size, upright), point)):
                yield label


def _around(text: str, part: Box, point: float) -> Iterator[Label]:
    """In a roomy part; beside a small one, whose colours stay in sight; or ever farther away."""
    left, top, right, bottom = part
    x, y = (left + right) / 2, (top + bottom) / 2
    _, _, half_width, half_height = _box(Label(text, (0, 0), NAMED_SIZE), point)
    if right - left > 2 * half_width and bottom - top > 6 * half_height:
        for row in top + 1.3 * half_height, bottom - 1.3 * half_height:
            yield Label(text, (x, row), NAMED_SIZE)
    for ring in range(8):
        dx = (right - left) / 2 + (1.1 + ring) * half_width
        dy = (bottom - top) / 2 + (1.1 + 2 * ring) * half_height
        for i, j in (0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1):
            apart = ring > 0 or i * j != 0
            yield Label(
                text, (x + i * dx, y + j * dy), NAMED_SIZE, anchor=(x, y) if apart else None
            )
        if ring == 0:
            yield Label(text, (x, y), NAMED_SIZE)


def _box(label: Label, point: float) -> Box:
    frame = 0.5 if label.size == NAMED_SIZE else 0.0
    sides = [(n + frame) * label.size * point / 2 for n in (_WIDTH * len(label.text), _HEIGHT)]
    (x, y), (dx, dy) = label.position, sides[::-1] if label.upright else sides
    return x - dx, y - dy, x + dx, y + dy


def _holds(outer: Box, inner: Box) -> bool:
    return all(outer[k] <= inner[k] and inner[k + 2] <= outer[k + 2] for k in (0, 1))


def _meet(one: Box, other: Box) -> bool:
    return all(one[k] < other[k + 2] and other[k] < one[k + 2] for k in (0, 1))
