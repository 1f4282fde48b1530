"""What differs between two revisions of a board, in words.

Nothing here intersects shapes. What a reader did not read again is the same object, and the rest
is compared by its coordinates.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from lmor_fenicsx.pcb.kicad.board import Board, Footprint, Hole
from lmor_fenicsx.pcb.kicad.stackup import Layer, Stackup

_MOST = 8
"""So many names are listed, and the others are counted."""


def describe_changes(old: Board, new: Board) -> list[str]:
    """A line for each kind of change. There is none only if the two boards are alike."""
    lines = []
    if not _same(old.outline, new.outline):
        left, top, right, bottom = new.outline.bounds
        lines.append(f"outline changed: {right - left:.4g} x {bottom - top:.4g} mm")
    if old.stackup.layers != new.stackup.layers:
        count, thickness = len(new.copper_layers), new.stackup.thickness
        lines.append(f"stack-up changed: {count} copper layers, {thickness:.4g} mm")
    if old.stackup.masks != new.stackup.masks:
        lines.append(f"solder mask changed: {describe_masks(new.stackup)}")
    return [
        *lines,
        *_copper(old, new),
        *_parts(old, new),
        *_holes("vias", old.vias, new.vias),
        *_holes("holes of parts", old.pad_holes, new.pad_holes),
    ]


def describe_masks(stackup: Stackup) -> str:
    """The solder mask of both sides."""
    top, bottom = (
        "none" if mask is None else f"{1000 * mask.thickness:g} µm, {describe_material(mask)}"
        for mask in stackup.masks
    )
    return f"{top} on both sides" if top == bottom else f"top {top}; bottom {bottom}"


def describe_material(layer: Layer) -> str:
    """The constants of a laminate or a mask."""
    return f"permittivity {layer.permittivity:g}, loss tangent {layer.loss_tangent:g}"


def listing(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _MOST} more" if len(names) > _MOST else ""
    return ", ".join(names[:_MOST]) + more


def _same(one: Any, other: Any) -> bool:
    return one is other or bool(one == other)


def _copper(old: Board, new: Board) -> Iterator[str]:
    for layer in dict.fromkeys(new.copper_layers + old.copper_layers):
        before, after = old.net_copper.get(layer, {}), new.net_copper.get(layer, {})
        nets = sorted(n for n in {*before, *after} if not _same(before.get(n), after.get(n)))
        if nets:
            yield f"copper on {layer} changed: {listing([net or '(no net)' for net in nets])}"


def _parts(old: Board, new: Board) -> Iterator[str]:
    found = defaultdict(list)
    for reference in {**old.footprints, **new.footprints}:
        before, after = old.footprints.get(reference), new.footprints.get(reference)
        if before is None or after is None:
            found["added" if before is None else "removed"].append(reference)
        elif not _same(before, after):
            verb, amount = _edit(before, after)
            found[verb].append(reference + amount)
    return (f"parts {verb}: {listing(names)}" for verb, names in found.items())


def _edit(old: Footprint, new: Footprint) -> tuple[str, str]:
    if old.layer != new.layer:
        return "flipped", f" to {new.layer}"
    if old.position != new.position:
        return "moved", f" by {math.dist(old.position, new.position):.3g} mm"
    if old.angle != new.angle:
        return "turned", f" by {(new.angle - old.angle + 180) % 360 - 180:.4g}°"
    return "edited", ""


def _holes(kind: str, old: Sequence[Hole], new: Sequence[Hole]) -> Iterator[str]:
    kept = set(map(id, old)) & set(map(id, new))
    before, after = (Counter(h for h in holes if id(h) not in kept) for holes in (old, new))
    gone, come = (before - after).total(), (after - before).total()
    both = min(gone, come)
    counts = {"added": come - both, "removed": gone - both, "moved or edited": both}
    if gone or come:
        yield f"{kind}: " + ", ".join(f"{count} {verb}" for verb, count in counts.items() if count)
