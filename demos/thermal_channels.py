"""Heat flows through thin channels. Solve, open or close a gap, and solve again.

Each edit changes a few cells. Only the work that it reaches is redone, and each answer comes with
a proven bound on its error, which a plain finite element solve checks.

    ./run demo
"""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from ufl import TestFunction, TrialFunction, dx, grad, inner

import lmor_fenicsx as lmor

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "meshes"))
from thermal_channels import GEOMETRIES, write_mesh

lmor.abort_on_error()
parser = argparse.ArgumentParser(description="Solve the thermal channels in five geometries.")
parser.add_argument("--n", type=int, default=320, help="squares along each side (default: 320)")
parser.add_argument("--output", type=Path, default="output", help="folder (default: ./output)")
arguments = parser.parse_args()
if arguments.n < 8:
    parser.error("--n must be at least 8, for 8 x 8 subdomains")
comm, output = MPI.COMM_WORLD, arguments.output
mu, tol = 1e5, 1e-3


def show(text):
    if comm.rank == 0:
        print(text, flush=True)


# gmsh writes the mesh, with groups for the materials, the two sides and 8 x 8 subdomains.
if comm.rank == 0:
    try:
        write_mesh(output / "channels.msh", arguments.n, subdomains=8)
    except Exception as error:  # the other ranks must not be left waiting
        print(f"Cannot write the mesh into {output}: {error}", file=sys.stderr, flush=True)
        comm.Abort(1)
data = lmor.read_mesh(output / "channels.msh", comm)

# Ordinary DOLFINx: the conductivity is 1 + mu in the conductors, and 1 elsewhere.
V = fem.functionspace(data.mesh, ("Lagrange", 1))
conductor = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
u, v = TrialFunction(V), TestFunction(V)
background = inner(grad(u), grad(v)) * dx
channels = conductor * inner(grad(u), grad(v)) * dx
L = inner(fem.Constant(data.mesh, scalar(0)), v) * dx
bcs = [
    fem.dirichletbc(scalar(value), fem.locate_dofs_topological(V, 1, data.facets(side)), V)
    for side, value in [("left", 1), ("right", -1)]
]

problem = lmor.LocalizedProblem(
    [(1, background), (lambda p: p["mu"], channels)],
    L,
    bcs=bcs,
    subdomains=data.subdomains,
    parameters={"mu": lmor.Range(1, 1e5, log=True)},
)

# For comparison only: the full problem, assembled and factorized by MUMPS each time.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
plain = LinearProblem(
    background + mu * channels, L, bcs=bcs, petsc_options=mumps, petsc_options_prefix="plain_"
)


def energy_norm(w):
    square = fem.form((1 + mu * conductor) * inner(grad(w), grad(w)) * dx)
    return abs(comm.allreduce(fem.assemble_scalar(square))) ** 0.5


show(f"{V.dofmap.index_map.size_global:,} unknowns, mu = {mu:g}, tol = {tol:g}\n")
show("          -------------- work done --------------  reduced   relative error      seconds")
show("geometry  assembled  trained      opened enriched     size    bound    true   lmor MUMPS")
fields = {}
for geometry, materials in GEOMETRIES.items():
    # The edit. The problem need not be told of it.
    conductor.x.array[:] = 0
    for material in materials:
        conductor.x.array[data.cells(material)] = 1

    start = time.perf_counter()
    solution = problem.solve({"mu": mu}, tol=tol)
    temperature = solution.function
    middle = time.perf_counter()
    exact = plain.solve()
    end = time.perf_counter()

    work, true_error = solution.work, energy_norm(exact - temperature) / energy_norm(exact)
    show(
        f"{geometry:8}{work.assemblies:11}{work.trainings:9}{work.opened:12}"
        f"{work.enrichments:9}{solution.size:9}{solution.error:9.1e}{true_error:8.1e}"
        f"{middle - start:7.2f}{end - middle:6.2f}"
    )

    figure = Figure(figsize=(12, 3.5), layout="constrained")
    left, centre, right = figure.subplots(1, 3)
    lmor.plot.field(temperature, left, title=f"Temperature in geometry {geometry}")
    lmor.plot.basis_sizes(problem, solution, centre)
    lmor.plot.recomputed(problem, solution, right)
    if comm.rank == 0:
        figure.savefig(output / f"geometry_{geometry}.png", dpi=120)
    fields |= {f"temperature_{geometry}": temperature, f"conductor_{geometry}": conductor.copy()}
    comm.barrier()  # keeps the drawing out of the next solve's time

lmor.write_paraview(output / "channels.vtu", subdomain=problem.subdomains, **fields)
show(
    "\nAn edit redoes the subdomains that it changes, and opens their interfaces. MUMPS reuses its"
)
show("analysis. A geometry that is locally the same as an earlier one finds that one's work again.")
show(f"The pictures, and channels.vtu for ParaView, are in {output.resolve()}")
