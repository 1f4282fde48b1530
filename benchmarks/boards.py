"""Signals on boards: a moved track, and a stub beside its measurement."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from harness import ROOT, gigabytes, in_a_process, require, summary, timed
from matplotlib.figure import Figure

from lmor_fenicsx.boards import SignalProblem
from lmor_fenicsx.meshing.local.local_mesh import merge_meshes
from lmor_fenicsx.meshing.local.subdomain_mesh import create_subdomain_mesh
from lmor_fenicsx.pcb import read_board
from lmor_fenicsx.pcb.kicad.board import polygons


def whole_forms(problem):
    """The problem's forms on one mesh of all its subdomains."""
    model = problem.model
    merged = merge_meshes(map(model.mesh, sorted(model.keys(range(len(model.grid))))))
    return problem.forms(create_subdomain_mesh(merged, model.groups()))


def moved_track(pitch=0.25, points=51, tol=1e-2):
    """The demo board's line gets a jog; then a sweep, beside MUMPS at each frequency."""
    frequencies = np.linspace(5e8, 3e9, points)
    steps, result, fields = in_a_process(
        localized_sweep, pitch, frequencies, tol, complex_build=True
    )
    sample = frequencies[:: len(frequencies) // 4]
    seconds, error, s = in_a_process(plain_sweep, pitch, sample, fields, complex_build=True)
    seconds *= len(frequencies) / len(sample)
    for name, step in zip(("first", "edit"), steps, strict=True):
        print(
            f"{name}: {step['seconds']:.1f} s, ratio {seconds / step['seconds']:.2f};", step["work"]
        )
    apart = np.abs(result[:: len(frequencies) // 4] - s).max()
    print(f"{fields.shape[-1]:,} unknowns. MUMPS, from {len(sample)} frequencies: {seconds:.1f} s")
    print(f"The fields differ by {error:.1e}, and the S-parameters by {apart:.1e}")
    require(max(error, apart) <= tol, "the tolerance holds")


def line_problem(pitch):
    """The problem, and its board with 2 mm of the line moved aside by 0.5 mm."""
    board = read_board(ROOT / "meshes" / "demo_board.kicad_pcb")
    top = board.net_copper["F.Cu"]
    line = top["SIG"] - shapely.box(107.5, 102, 109.5, 103.75) | shapely.box(
        107.5, 104, 109.5, 105.25
    )
    moved = replace(board, net_copper={**board.net_copper, "F.Cu": {**top, "SIG": polygons(line)}})
    ports, region = ["J1.1", "J2.1"], (101, 101, 119, 107)
    return SignalProblem(board, ports, (5e8, 3e9), pitch=pitch, region=region), moved


def localized_sweep(pitch, frequencies, tol):
    line_problem(0.5)[0].s_parameters(frequencies[:1], tol=0.1)  # compiles
    problem, moved = line_problem(pitch)
    steps = []

    def sweep(board):
        problem.board = board
        return problem.s_parameters(frequencies, tol=tol)

    for board in (problem.board, moved):
        result, seconds = timed(sweep, board)
        steps.append(summary(result.solutions[-1][0], seconds))
    print(f"{problem.budget}; peak {gigabytes():.2f} GB")
    rows = result.solutions[:: len(frequencies) // 4]
    return steps, result.s, np.array([[s.function.merged()[1].x.array for s in r] for r in rows])


def plain_sweep(pitch, frequencies, fields):
    problem, problem.board = line_problem(pitch)
    forms = whole_forms(problem)
    direct = Affine(*(forms[name] for name in ("a", "L", "product", "bcs")))
    points = [[{"frequency": f, "port": port} for port in (1, 2)] for f in frequencies]
    direct.solve(*points[-1])  # the analysis
    exact, seconds = timed(lambda: np.array([direct.solve(*pair) for pair in points]))
    count = len(direct.free)
    errors = map(
        direct.error, exact.reshape(-1, count), fields[..., direct.free].reshape(-1, count)
    )
    return seconds, max(errors), exact @ direct.loads - np.eye(2)


def stub(board: Path, measurement: Path, pitch=0.185, output=Path("output")):
    """S11 of the short stub on Antmicro's signal integrity test board, beside its measurement."""
    megahertz, real, imaginary = np.loadtxt(measurement, delimiter=",", skiprows=1)[::20, :3].T
    measured, frequencies = real + 1j * imaginary, 1e6 * megahertz
    # The rows of voxels follow the line, which is as wide as the default pitch.
    region = 94, 95.9925 - 18.5 * 0.185, 144, 95.9925 + 20.5 * 0.185
    band = frequencies[0], frequencies[-1]
    problem = SignalProblem(
        read_board(board),
        ["J9.1", "J10.1"],
        band,
        pitch=pitch,
        thickest=0.6,
        air=0.8,
        region=region,
    )
    problem.model.check()
    result, seconds = timed(problem.s_parameters, frequencies)
    ours = result.s[:, 0, 0]
    print(f"{problem.budget}; peak {gigabytes():.2f} GB, {seconds:.0f} s")
    for low, high in ((0.2, 1.5), (1.5, 3), (3, 4.5), (4.5, 6)):
        band = (low * 1e9 <= frequencies) & (frequencies <= high * 1e9)
        apart, whole = abs(abs(ours) - abs(measured))[band], abs(ours - measured)[band].max()
        print(f"{low} to {high} GHz: |S11| differs by {apart.mean():.2f}, at most", end=" ")
        print(f"{apart.max():.2f}; S11 by at most {whole:.2f}")
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    size, phase = figure.subplots(1, 2)
    for name, s in (("measured", measured), ("computed", ours)):
        size.plot(frequencies / 1e9, np.abs(s), label=name)
        phase.plot(frequencies / 1e9, np.degrees(np.unwrap(np.angle(s))))
        print(f"{name}: |S11| peaks at {abs(s).max():.2f}, {megahertz[abs(s).argmax()]:.0f} MHz")
    size.set(xlabel="frequency / GHz", ylabel="|S11|")
    phase.set(xlabel="frequency / GHz", ylabel="phase / degrees")
    size.legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "stub.png", dpi=110)
    result.write_touchstone(output / "stub.s2p")
