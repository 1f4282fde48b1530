"""On which net and layer a port ends."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import shapely

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.fitted.sites import Port, Site, copper_layer
from lmor_fenicsx.pcb.kicad.board import Board, Point
from lmor_fenicsx.runtime.files import printable

_GROUND = re.compile(r"(?<![a-z])([a-z]?(gnd|vss)|ground)|^/?0v$", re.IGNORECASE)

_FARTHEST = 5.0
"""In mm. A port is no lumped element if it has to reach farther for its reference."""

_NEAR = 1.5
"""In mm. A port that reaches farther beside its pad is doubtful."""


@dataclass(frozen=True)
class PlacedPort:
    """A port as the model has it.

    Attributes:
        name: The pad or the point, as the board spells it.
        net: The net that it drives.
        layer: The layer on which it does so.
        position: In mm.
        reference: The net on which it ends.
        reference_layers: Where it meets that net. A stripline's port has two.
        resistance: In ohms.
        gap: How far the reference lies to the side, in mm; 0 if it is straight above or below.
        remark: For a point of a track, what has become of the track.
    """

    name: str
    net: str
    layer: str
    position: Point
    reference: str
    reference_layers: tuple[str, ...]
    resistance: float
    gap: float
    remark: str = ""

    def __str__(self) -> str:
        """One line."""
        beside = f", {self.gap:.2g} mm to the side" if self.gap else ""
        return printable(
            f"{self.name}: {self.resistance:g} ohm from {self.net or '(no net)'} on {self.layer} "
            f"to {self.reference or '(no net)'} on {' and '.join(self.reference_layers)}{beside}"
            f"{'; ' * bool(self.remark)}{self.remark}"
        )


def ground_nets(board: Board, ported: Collection[str] = ()) -> set[str]:
    """The nets that are named as a ground, or else the one with the most copper.

    A net that has a port is a signal whatever its name, unless it is the largest of them.
    """

    def area(net: str) -> float:
        return sum(by_net[net].area for by_net in board.net_copper.values() if net in by_net)

    named = {net for net in board.nets if _GROUND.search(net) and "Net-(" not in net}
    return named - {*ported} | {max(sorted(named) or [*board.nets, ""], key=area)}


def place_port(
    board: Board, site: Site, port: Port, resistance: float, grounds: Collection[str]
) -> tuple[PlacedPort, list[str]]:
    """The port with its reference, and the doubts about it.

    A ground on the next layer is taken first, then the nearest ground, then whatever lies above
    or below, and last a ground that is far to the side.
    """
    net = None if port.reference is None else board.net(port.reference)
    layer = None if port.layer is None else copper_layer(board, port.layer)
    blank = PlacedPort(site.name, site.net, site.layers[0], site.position, "", (), resistance, 0.0)
    facing = [] if len(site.layers) > 1 else list(_facing(board, blank))
    nets = [net] if net is not None else sorted(grounds)
    aside = [way for each in nets if each != site.net for way in _aside(board, site, blank, each)]
    if net is None and site.net in grounds and _is_shorted(board, site):
        raise LmorError(
            f"{site.name} is a ground pad, with no other net's copper for the port to end on. "
            "Put the port on a signal, or choose its reference."
        )
    allowed = [
        way
        for way in facing + aside
        if net in (None, way.reference)
        and layer in (None, *way.reference_layers)
        and (way.reference != site.net or site.net in grounds)
    ]
    if not allowed:
        wanted = "ground" if net is None else f"copper of {net}"
        raise LmorError(
            f"The port {site.name} finds no {wanted}{f' on {layer}' * bool(layer)} within "
            f"{_FARTHEST:g} mm to end on. Choose its reference net and layer, or another place."
        )

    def rank(way: PlacedPort) -> tuple[bool, bool, bool, float]:
        (end,), layers = way.reference_layers, board.copper_layers
        is_next = not way.gap and abs(layers.index(end) - layers.index(way.layer)) == 1
        length = way.gap + _depth(board, way.layer, end)
        # A pin is fed from its part's side.
        length += _depth(board, site.layers[0], way.layer) / 2
        return way.gap > _NEAR, way.reference not in nets, not is_next, length

    best = min(allowed, key=rank)
    if best in facing:
        ends = (way for way in facing if way in allowed and way.reference == best.reference)
        best = replace(best, reference_layers=tuple(way.reference_layers[0] for way in ends))
    return best, _doubts(best, facing, aside, grounds, net is not None)


def _is_shorted(board: Board, site: Site) -> bool:
    """Whether a plated hole of the site's net is right beside it."""
    holes = [hole.shape for hole in board.plated_holes if hole.net == site.net]
    beside = shapely.get_parts(board.net_copper[site.layers[0]].get(site.net))
    own = shapely.union_all(beside[shapely.intersects(beside, site.shape)])
    return bool(shapely.dwithin(holes, own & site.shape.buffer(_NEAR), 1e-3).any())


def _facing(board: Board, port: PlacedPort) -> Iterator[PlacedPort]:
    """The ways to the first copper straight above the port, and straight below."""
    layers = board.copper_layers
    own = layers.index(port.layer)
    for onwards in layers[:own][::-1], layers[own + 1 :]:
        met = (
            replace(port, reference=net, reference_layers=(layer,))
            for layer in onwards
            for net, shape in board.net_copper[layer].items()
            if shapely.intersects_xy(shape, *port.position)
        )
        if way := next(met, None):
            yield way


def _aside(board: Board, site: Site, port: PlacedPort, net: str) -> Iterator[PlacedPort]:
    """The ways to a net that begin along the port's layer. A pin has one on each of its layers."""
    layers, box = board.copper_layers, site.shape.buffer(_FARTHEST).envelope

    def near(layer: str, only: str | None = None) -> shapely.Geometry:
        shapes = [s for name, s in board.net_copper[layer].items() if only in (None, name)]
        return shapely.union_all(shapely.intersection(shapes, box))

    passed = sorted(map(layers.index, site.layers))
    for end, layer in enumerate(layers):
        start = min(max(end, passed[0]), passed[-1])
        target = near(layer, net)
        for between in layers[min(start, end) + 1 : max(start, end)]:
            target = target if target.is_empty else target - near(between).buffer(0.1)
        gap = math.inf if target.is_empty else site.shape.distance(target)
        if gap <= _FARTHEST and not (
            start != end and shapely.intersects_xy(target, *port.position)
        ):
            gap = max(gap, 1e-3)
            yield replace(
                port, layer=layers[start], reference=net, reference_layers=(layer,), gap=gap
            )


def _depth(board: Board, one: str, other: str) -> float:
    return abs(board.stackup.z(one)[0] - board.stackup.z(other)[0])


def _doubts(
    port: PlacedPort,
    facing: list[PlacedPort],
    aside: list[PlacedPort],
    grounds: Collection[str],
    is_chosen: bool,
) -> list[str]:
    start = f"The port {port.name} ends on the net {port.reference or '(no net)'}"
    mend = "Choose its reference to settle this."
    if port.reference == port.net:
        return [f"{start}, which is its own. That is right for a shorted line only."]
    doubts = []
    if port.gap > _NEAR:
        doubts.append(
            f"{start}, which is {port.gap:.2g} mm away, and so it adds an inductance. Choose a "
            "nearer reference, or another place."
        )
    if is_chosen:
        return doubts
    if port.reference not in grounds:
        return [*doubts, f"{start}, which is no ground and may carry no return current. {mend}"]
    rivals = [way for way in facing if way.reference not in (port.reference, port.net)]
    rivals += [way for way in aside if way.reference != port.reference and way.gap < 2 * port.gap]
    if rivals:
        other = f"the net {rivals[0].reference or '(no net)'} on {rivals[0].reference_layers[0]}"
        doubts.append(f"{start}, but it also faces {other}. {mend}")
    return doubts
