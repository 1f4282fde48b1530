"""Boards with plain lines, the closed forms of those lines, and a model as one system."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import shapely
import skrf
from scipy.constants import mu_0, speed_of_light
from scipy.special import ellipk

from lmor_fenicsx.boards import BoardSignals
from lmor_fenicsx.pcb import Board, Footprint, Hole, Layer, Pad, Stackup
from lmor_fenicsx.pcb.kicad.board import merged, polygons

ETA = 376.730313


def stackup_of(heights, copper=0.035, permittivity=4.2, loss=0.0, masks=(None, None)):
    names = ["F.Cu", *(f"In{k}.Cu" for k in range(1, len(heights))), "B.Cu"]
    layers = [Layer("F.Cu", copper)]
    for k, (height, name) in enumerate(zip(heights, names[1:], strict=True)):
        layers += [Layer(f"dielectric {k}", height, permittivity, loss), Layer(name, copper)]
    return Stackup(layers, masks=masks)


def track(width, *points):
    return shapely.LineString(points).buffer(width / 2, quad_segs=8)


def via(net, x, y, layers=("F.Cu", "B.Cu"), drill=0.3):
    return Hole((x, y), drill, shapely.Point(x, y).buffer(drill / 2, quad_segs=8), layers, net)


def pad(name, net, x, y, side=0.4, layer="F.Cu", hole=None):
    if hole is not None:
        return Pad(
            name, net, hole.layers, (x, y), polygons(shapely.Point(x, y).buffer(side / 2)), hole
        )
    shape = shapely.box(x - side / 2, y - side / 2, x + side / 2, y + side / 2)
    return Pad(name, net, (layer,), (x, y), polygons(shape))


def board_of(stackup, outline, copper, parts=None, vias=()):
    """`copper` has rows (layer, net, shape), and `parts` the pads by reference."""
    pads = [each for own in (parts or {}).values() for each in own]
    rows = [*copper, *((layer, p.net, p.shape) for p in pads for layer in p.layers)]
    pins = tuple(p.hole for p in pads if p.hole)
    by_layer = {}
    for layer in stackup.copper_layers:
        drilled = merged(hole.shape for hole in (*vias, *pins) if layer in hole.layers)
        by_layer[layer] = {
            net: polygons(merged(s for *key, s in rows if key == [layer, net]) - drilled)
            for net in dict.fromkeys(net for at, net, _ in rows if at == layer)
        }
    footprints = {
        name: Footprint(
            name, "", own[0].layers[0], own[0].position, 0, tuple(own), shapely.Polygon()
        )
        for name, own in (parts or {}).items()
    }
    return Board(outline, stackup, by_layer, tuple(vias), pins, footprints)


@dataclass(frozen=True)
class Line:
    """One track, or two with a `gap`: over a plane, or in the middle between two."""

    width: float
    height: float
    is_stripline: bool = False
    gap: float | None = None
    copper: float = 0.035
    permittivity: float = 4.2
    loss: float = 0.0
    mask: Layer | None = None

    def problem(self, length, degrees=0, band=(1e9, 1e9), **settings):
        """The ports are on the tracks, a track's two after each other."""
        along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
        layer, outline = "In1.Cu" if self.is_stripline else "F.Cu", shapely.box(0, 0, 160, 160)
        copper = [(plane, "GND", outline) for plane in ["B.Cu", "F.Cu"][: 1 + self.is_stripline]]
        ports = []
        for k in range(1 if self.gap is None else 2):
            start = 50.013 + k * (self.width + (self.gap or 0)) * along[::-1] * [-1, 1]
            ends = start - 3 * along, start + (length + 3) * along
            copper.append((layer, "PN"[k], track(self.width, *ends)))
            ports += ["{}@{},{}".format(layer, *at) for at in (start, start + length * along)]
        heights = [self.height] * (1 + self.is_stripline)
        stackup = stackup_of(heights, self.copper, self.permittivity, self.loss, (self.mask, None))
        return BoardSignals(board_of(stackup, outline, copper), ports, band, **settings)

    def computed(self, degrees=0, frequency=1e9, **settings):
        """For each mode the impedance, and the propagation constant in 1/m.

        The difference of two lengths leaves out what the ports add.
        """
        short = 10 + 8 * max(self.width, self.height)
        logarithms = []
        for length in short, 2 * short:
            problem = self.problem(length, degrees, (frequency, frequency), **settings)
            s = problem.s_parameters([frequency], tol=1e-4).s
            modes = [s] if self.gap is None else [s[:, :2, :2] + k * s[:, :2, 2:] for k in (1, -1)]
            (a, b), (c, _) = np.array([skrf.network.s2a(s)[0] for s in modes]).transpose(1, 2, 0)
            angle = np.arccosh(a)
            logarithms.append(angle / np.sinh(angle) * np.array([b, c]))
        series, shunt = (logarithms[1] - logarithms[0]) / (1e-3 * short)
        return np.sqrt(series / shunt), 1j * np.sqrt(-series * shunt)

    def errors(self, degrees=0):
        """(2, modes) the relative errors of the impedances and the delays against the closed forms.

        The copper's resistance comes with an internal reactance, which the closed forms lack, and
        which is taken out.
        """
        frequency = 5e8
        impedance, gamma = self.computed(degrees, frequency)
        series, shunt = gamma * impedance, (gamma / impedance).imag
        depth = 5e-4 * self.copper * np.sqrt(2j * np.pi * frequency * mu_0 * 5.8e7)
        surface = depth / np.tanh(depth)
        reactance = series.imag - series.real * surface.imag / surface.real
        delay = np.sqrt(reactance * shunt) / (2 * np.pi * frequency)
        return np.array([np.sqrt(reactance / shunt), delay]) / self.closed_form() - 1

    def closed_form(self):
        """(2, modes) the impedances, and the delays in s/m. The even mode comes first."""
        if self.is_stripline:
            impedances = [_wheeler(self)] if self.gap is None else _cohn(self)
            effective = np.full(len(impedances), self.permittivity)
        elif self.gap is None:
            impedances, effective = np.transpose([_hammerstad_jensen(self)])
        else:
            impedances, effective = _kirschning_jansen(self)
        return np.array([impedances, np.sqrt(effective) / speed_of_light])


LINES = [
    Line(0.185, 0.12),
    Line(1.5, 0.8),
    Line(3.0, 1.6),
    Line(0.3, 1.0),
    Line(1.0, 0.2),
    Line(0.15, 0.2, is_stripline=True, copper=0.017),
    Line(0.4, 0.7, is_stripline=True),
    Line(0.1, 0.1, is_stripline=True),
    # The closed forms of pairs are for copper with no thickness.
    Line(0.3, 0.5, is_stripline=True, gap=0.2, copper=0.002),
    Line(0.15, 0.2, is_stripline=True, gap=0.15, copper=0.002),
    Line(0.2, 0.15, gap=0.15, copper=0.002),
    Line(1.0, 0.8, gap=0.3, copper=0.002),
]


def microstrip(line, **more):
    """scikit-rf's model of a line, at 1 GHz."""
    sizes = {"w": line.width * 1e-3, "h": line.height * 1e-3, "t": line.copper * 1e-3}
    frequency, constants = skrf.Frequency(1, 1, 1, "GHz"), {"disp": "none", "tand": 0} | more
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that its losses are not for thin copper
        return skrf.media.MLine(frequency, **sizes, ep_r=line.permittivity, **constants)


def _hammerstad_jensen(line):
    medium = microstrip(line)
    return medium.z0_characteristic[0].real, medium.ep_reff_f[0].real


def _wheeler(line):
    """A stripline with thickness (1978)."""
    w, t, b = line.width, line.copper, 2 * line.height + line.copper
    x = t / b
    inside = (x / (2 - x)) ** 2 + (0.0796 * x / (w / b + 1.1 * x)) ** (
        2 / (1 + 2 * x / (3 - 3 * x))
    )
    m = 4 * (b - t) / np.pi / (w + t / np.pi * (1 - np.log(inside) / 2))
    return 30 / np.sqrt(line.permittivity) * np.log(1 + m * (2 * m + np.sqrt(4 * m**2 + 6.27)))


def _cohn(line):
    """Coupled striplines of no thickness (1955), which is exact."""
    inner, outer = np.tanh(
        np.pi / (4 * line.height) * np.array([line.width, line.width + line.gap])
    )
    squares = np.array([inner * outer, inner / outer]) ** 2
    return ETA / 4 / np.sqrt(line.permittivity) * ellipk(1 - squares) / ellipk(squares)


def _kirschning_jansen(line):
    """Coupled microstrips of no thickness (1984)."""
    u, g, er = line.width / line.height, line.gap / line.height, line.permittivity
    v = u * (20 + g**2) / (10 + g**2) + g * np.exp(-g)
    z, single = _hammerstad_jensen(replace(line, copper=1e-9))
    even = _hammerstad_jensen(replace(line, copper=1e-9, width=v * line.height))[1]
    a = 0.7287 * (single - (er + 1) / 2) * (1 - np.exp(-0.179 * u))
    b = 0.747 * er / (0.15 + er)
    c, d = b - (b - 0.207) * np.exp(-0.414 * u), 0.593 + 0.694 * np.exp(-0.562 * u)
    odd = ((er + 1) / 2 + a - single) * np.exp(-c * g**d) + single
    q2 = 1 + 0.7519 * g + 0.189 * g**2.31
    q3 = 0.1975 + (16.6 + (8.4 / g) ** 6) ** -0.387 + np.log(g**10 / (1 + (g / 3.4) ** 10)) / 241
    q4 = 2 * 0.8695 * u**0.194 / q2 / (np.exp(-g) * u**q3 + (2 - np.exp(-g)) * u**-q3)
    q5 = 1.794 + 1.14 * np.log(1 + 0.638 / (g + 0.517 * g**2.43))
    q6 = 0.2305 + np.log(g**10 / (1 + (g / 5.8) ** 10)) / 281.3 + np.log(1 + 0.598 * g**1.154) / 5.1
    q7, q8 = (
        (10 + 190 * g**2) / (1 + 82.3 * g**3),
        np.exp(-6.5 - 0.95 * np.log(g) - (g / 0.15) ** 5),
    )
    q10 = q4 - q5 / q2 * np.exp(q6 * np.log(u) / u ** (np.log(q7) * (q8 + 1 / 16.5)))
    effective = np.array([even, odd])
    coupling = 1 - z * np.sqrt(single) * np.array([q4, q10]) / ETA
    return z * np.sqrt(single / effective) / coupling, effective


def voltages(model, solution):
    """A solution's values on the unknowns of the whole model."""
    values = np.zeros(len(model.prisms.is_unknown), complex)
    for label, system in model.systems.items():
        values[system.edges] = solution._build.values(label)
    return values[model.prisms.is_unknown]


def whole_system(model):
    """The band, the terms with the product last, and the ports, summed over the tiles."""
    numbers = np.cumsum(model.prisms.is_unknown) - 1
    terms, ports = 0, 0
    for system in model.systems.values():
        local, size = system.matrices(), len(system.edges)
        entries = np.ones(size), (numbers[system.edges], np.arange(size))
        spread = scipy.sparse.csr_array(entries, (numbers[-1] + 1, size))
        own = np.empty(len(local.values), object)
        own[:] = [spread @ local.matrix(row) @ spread.T for row in np.eye(len(own)).tolist()]
        terms, ports = terms + own, ports + spread @ system.ports
    return model.band, list(terms), ports
