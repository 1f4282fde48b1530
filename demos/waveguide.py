"""A waveguide filter of two irises, one of which is edited through the boundary conditions.

Writes each design's S-parameters as a Touchstone file, and a picture of them and of the fields.
Each sweep is timed beside a direct solve at every frequency.

    ./run python demos/waveguide.py
    ./run python demos/waveguide.py --size 7 --slabs 4 --degree 1
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from matplotlib.figure import Figure
from plain import clock
from plain_sweep import DirectSweep

import lmor_fenicsx as lmor
from lmor_fenicsx import physics

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "meshes"))
from waveguide import CUTOFF, HEIGHT, SLAB, WIDTH, iris, waveguide

lmor.abort_on_error()
parser = argparse.ArgumentParser(description="Edit an iris in a waveguide.")
parser.add_argument("--size", type=float, default=6.0, help="mesh size in mm (default: 6)")
parser.add_argument("--slabs", type=int, default=8, help="number of subdomains (default: 8)")
parser.add_argument("--degree", type=int, default=2, choices=(1, 2), help="of N1curl (default: 2)")
parser.add_argument("--output", type=Path, default="output", help="folder (default: ./output)")
arguments = parser.parse_args()
if arguments.slabs < 4 or not arguments.size > 0:
    parser.error("--slabs must be at least 4, and --size positive")
comm, length = MPI.COMM_WORLD, arguments.slabs * SLAB

data = waveguide(arguments.size, arguments.slabs)
V = fem.functionspace(data.mesh, ("N1curl", arguments.degree))
te10 = ufl.as_vector([0, 0, ufl.sin(np.pi / WIDTH * ufl.SpatialCoordinate(data.mesh)[1])])
ports = [physics.WavePort(data.tag(name), te10, CUTOFF) for name in ("port 1", "port 2")]
equation = physics.maxwell(V, (9e9, 11e9), unit=1e-3, facet_tags=data.facet_tags, ports=ports)
problem = lmor.LocalizedProblem(**equation, subdomains=data.subdomains)

frequencies = np.linspace(9e9, 11e9, 41)
walls = physics.conductor(V, facets=data.facets("walls"))
first = physics.conductor(V, facets=iris(data, 1, 9.0))
designs = {
    "slot_9_mm": [walls, first, physics.conductor(V, facets=iris(data, 2, 9.0))],
    "slot_12_mm": [walls, first, physics.conductor(V, facets=iris(data, 2, 12.0))],
    "removed": [walls, first],
}


def middle_plane(field):
    """|E| at half the height, as an image."""
    y, x = np.mgrid[0.01 : WIDTH - 0.01 : 60j, 0.01 : length - 0.01 : 400j]
    points = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, HEIGHT / 2)])
    near = geometry.compute_collisions_points(geometry.bb_tree(data.mesh, 3), points)
    cells = geometry.compute_colliding_cells(data.mesh, near, points)
    here, values = np.diff(cells.offsets) > 0, np.zeros(x.size)
    found = field.eval(points[here], cells.array[cells.offsets[:-1][here]])
    values[here] = np.linalg.norm(found.reshape(-1, 3), axis=1)
    return np.max(comm.allgather(values), axis=0).reshape(x.shape)


def show(text):
    if comm.rank == 0:
        print(text, flush=True)


figure = Figure(figsize=(8, 8), layout="constrained")
curves, *maps = figure.subplots(4, height_ratios=[3, 1, 1, 1])
show(f"{V.dofmap.index_map.size_global:,} unknowns in {arguments.slabs} subdomains")

for (name, bcs), axes in zip(designs.items(), maps, strict=True):
    start = clock(comm)
    problem.bcs = bcs  # the edit
    result = physics.s_parameters(problem, equation, frequencies, tol=1e-3)
    seconds = clock(comm) - start
    plain = DirectSweep(equation, bcs)
    start = clock(comm)
    difference = abs(physics.s_parameters(plain, equation, frequencies).s - result.s).max()
    plain_seconds = clock(comm) - start
    result.write_touchstone(arguments.output / f"iris_{name}.s2p")

    passed, gigahertz = 20 * np.log10(abs(result.s[:, 1, 0])), result.frequencies / 1e9
    best = passed.argmax()
    solution = result.solutions[best][0]
    work, error = solution.work, max(each.error for row in result.solutions for each in row)
    label = "second iris: " + name.replace("_", " ")
    show(f"{label}: S21 peaks with {passed[best]:.2f} dB at {gigahertz[best]:.2f} GHz")
    show(f"  {solution.size:,} reduced unknowns, estimated error at most {error:.1e}")
    show(f"  {work}")
    show(f"  {seconds:.2f} s, and {plain_seconds:.2f} s by MUMPS at each frequency:")
    show(f"  {plain_seconds / seconds:.1f} times as fast; S differs by at most {difference:.1e}")

    curves.plot(gigahertz, passed, label=label)
    image = axes.imshow(middle_plane(solution.function) / 1e3, extent=(0, length, 0, WIDTH), vmin=0)
    axes.set_title(f"{label}, {gigahertz[best]:.2f} GHz", fontsize=10)
    figure.colorbar(image, label="|E| in kV/m", aspect=8)

curves.set(xlabel="frequency in GHz", ylabel="|S21| in dB")
curves.legend()
maps[-1].set_xlabel("x in mm")
if comm.rank == 0:
    figure.savefig(arguments.output / "waveguide.png", dpi=110)
show(f"The Touchstone files and waveguide.png are in {arguments.output.resolve()}.")
