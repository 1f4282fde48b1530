"""Signals on boards: lines beside closed forms, a stub beside its measurement, and edits."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import shapely
from affine import Affine
from harness import ROOT, gigabytes, in_a_process, require, summary, timed
from matplotlib.figure import Figure
from waves import SAMPLE, beside_peers

from lmor_fenicsx.boards import BoardSignals
from lmor_fenicsx.pcb import read_board
from lmor_fenicsx.pcb.fitted.sites import find_site
from lmor_fenicsx.pcb.kicad.board import polygons
from signal_boards import LINES, voltages, whole_system

BAND, TOL = (1e8, 3e9), 1e-2

NETS = {
    "usb": (["USB701.A6", "USB701.A7", "Module302.134", "Module302.136"], "B.Cu@87.81,62"),
    "reset": (["U1.51", "CON1.36"], "F.Cu@68.9,56"),
    "demo": (["J1.1", "J2.1"], "F.Cu@108.5,104"),
}
"""The ports on cm5_minima, on TT06 and on the demo board, and where a track is moved."""


def lines():
    """Impedances and delays of plain lines at the defaults, against their closed forms."""
    print("errors in %, by mode: impedances and delays, at 0, 45 and 17 degrees")
    for line in LINES:
        errors = 100 * np.array([line.errors(degrees) for degrees in (0, 45, 17)])
        print(line, "\n   ", *(each.ravel().round(1) for each in errors), flush=True)


def stub(board: Path, measurement: Path, output=Path("output")):
    """S11 of the short stub on Antmicro's signal integrity test board, beside its measurement."""
    megahertz, real, imaginary = np.loadtxt(measurement, delimiter=",", skiprows=1)[:, :3].T
    measured, frequencies = real + 1j * imaginary, 1e6 * megahertz
    ports, band = ["F.Cu@100.8,95.9925", "F.Cu@137,95.9925"], (frequencies[0], frequencies[-1])
    problem, meshing = timed(BoardSignals, read_board(board), ports, band, points=len(measured))
    result, seconds = timed(problem.s_parameters, frequencies)
    ours = result.s[:, 0, 0]
    print(f"{problem.budget}; peak {gigabytes():.2f} GB, {meshing + seconds:.1f} s")
    apart, sizes = abs(ours - measured), abs(abs(ours) - abs(measured))
    print(f"S11 differs by {apart.mean():.3f} on average, and by at most {apart.max():.3f}")
    print(f"|S11| differs by {sizes.mean():.3f} on average, and by at most {sizes.max():.3f}")
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    size, phase = figure.subplots(1, 2)
    for name, s in (("measured by Antmicro", measured), ("computed", ours)):
        size.plot(frequencies / 1e9, np.abs(s), label=name)
        phase.plot(frequencies / 1e9, np.degrees(np.angle(s)))
        print(f"{name}: |S11| peaks at {abs(s).max():.2f}, {megahertz[abs(s).argmax()]:.0f} MHz")
    size.set(xlabel="frequency / GHz", ylabel="|S11|")
    phase.set(xlabel="frequency / GHz", ylabel="phase of S11 / degrees")
    size.legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "stub.png", dpi=100)
    result.write_touchstone(output / "stub.s2p")


def moved_track(board=ROOT / "meshes" / "demo_board.kicad_pcb", net="demo", alone=False):
    """Sweeps of `net` (usb, reset or demo) before and after a piece of its track is moved aside."""
    ports, place = NETS[net]
    original = read_board(board)
    boards = [original, *(with_jog(original, place, shift) for shift in (0.2, 0.3, 0.1))]
    steps, s, matrices, fields = in_a_process(localized_sweeps, boards, ports)
    for number, step in enumerate(steps):
        print(f"design {number}: {step['seconds']:.1f} s, {step['size']} vectors; {step['work']}")
    gain, skew = np.linalg.svd(s)[1].max(), abs(s - s.mT).max()
    print(f"The largest singular value of S is {gain:.5f}, and S - Sᵀ is at most {skew:.1e}")
    require(gain <= 1 and skew <= TOL / 10, "the net is passive and reciprocal")
    if alone:
        return
    rows, exact = in_a_process(plain_sweeps, matrices, fields, complex_build=True)
    error, apart = rows.pop("localized")[1], abs(exact - s[SAMPLE]).max()
    first, edit = steps[0]["seconds"], median(step["seconds"] for step in steps[1:])
    print(f"First sweep {first:.1f} s, median edit {edit:.1f} s")
    print(f"True error of the fields {error:.1e}, and of S {apart:.1e}")
    for name, (seconds, their_error) in rows.items():
        ratios = f"ratios {seconds / first:.1f} and {seconds / edit:.1f}"
        print(f"  {name}: {seconds:.1f} s, {ratios}, true error {their_error:.1e}")
    require(max(error, apart) <= TOL, "the tolerance holds")


def with_jog(board, place, shift, length=1.6, clearance=0.15):
    """A piece of track moves away from its nearest neighbour, and the ground makes room."""
    site = find_site(board, place)
    (layer,), middle, along = site.layers, np.array(site.position), np.array(site.direction)
    copper, width = dict(board.net_copper[layer]), site.shape.length
    rivals = shapely.union_all([s for net, s in copper.items() if net not in (site.net, "GND")])
    sides = [way * along[::-1] * [1, -1] for way in (1, -1)]
    aside = shift * max(sides, key=lambda side: rivals.distance(shapely.Point(middle + side / 4)))
    start, end = middle - length / 2 * along, middle + length / 2 * along
    jog = shapely.LineString(
        [start, start + shift * along + aside, end - shift * along + aside, end]
    )
    old = shapely.LineString([start, end]).buffer(0.51 * width, cap_style="flat")
    copper[site.net] = polygons(copper[site.net] - old | jog.buffer(width / 2))
    if "GND" in copper:
        copper["GND"] = polygons(copper["GND"] - jog.buffer(width / 2 + clearance))
    return replace(board, net_copper={**board.net_copper, layer: copper})


def localized_sweeps(boards, ports):
    """The times include the meshing. The other results are those of the last design."""
    frequencies, steps = np.linspace(*BAND, 101), []
    problem, seconds = timed(BoardSignals, boards[0], ports, BAND)
    for board in boards:
        if steps:
            result, seconds = None, timed(setattr, problem, "board", board)[1]
        result, more = timed(problem.s_parameters, frequencies, tol=TOL)
        steps.append(summary(result.solutions[0][0], seconds + more))
        steps[-1]["work"] += f"; the mesh {seconds:.2f}; peak so far {gigabytes():.1f} GB"
    print(problem.budget)
    model = problem._source.model
    fields = [[voltages(model, each) for each in result.solutions[k]] for k in SAMPLE]
    return steps, result.s, whole_system(model), np.array(fields)


def plain_sweeps(matrices, fields):
    band, terms, ports = matrices
    count = ports.shape[1]
    a = [
        (partial(lambda q, p: band.weights(p[0])[q], q), term) for q, term in enumerate(terms[:-1])
    ]
    L = [
        (partial(lambda j, p: band.drive(p[0]) * (p[1] == j), j), ports[:, j]) for j in range(count)
    ]
    direct = Affine.of_matrices(a, L, terms[-1])
    points = [[(f, j) for j in range(count)] for f in np.linspace(*BAND, 101)]
    rows, exact = beside_peers(direct, points, fields, TOL)
    return rows, (np.array(exact) @ ports).mT - np.eye(count)
