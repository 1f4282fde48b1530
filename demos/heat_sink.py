"""A heat sink from gmsh, whose fins change shape. Only what an edit touches is meshed again.

Each answer is set beside meshing the whole heat sink with gmsh and solving with MUMPS.

    ./run python demos/heat_sink.py
    ./run python demos/heat_sink.py --fins 4 3 --size 2
"""

import argparse
import sys
import time
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import gmsh
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from threadpoolctl import threadpool_limits
from ufl import Measure, TestFunction, TrialFunction, action, grad, inner

import lmor_fenicsx as lmor

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "meshes"))
from heat_sink import Fin, HeatSink

lmor.abort_on_error()
parser = argparse.ArgumentParser(description="Reshape the fins of a heat sink.")
parser.add_argument("--fins", type=int, nargs=2, default=[12, 6], help="along x and y (12 6)")
parser.add_argument("--size", type=float, default=0.6, help="mesh size in mm (default: 0.6)")
parser.add_argument("--output", type=Path, default="output", help="folder (default: ./output)")
arguments = parser.parse_args()
if min(arguments.fins) < 3 or not arguments.size > 0:
    parser.error("--fins must be at least 3 3, and --size positive")
comm, (columns, rows), tol = MPI.COMM_WORLD, arguments.fins, 1e-3
threadpool_limits(1)  # as the library does, so that both sides have one core for each rank

# In watts, millimetres and kelvins above the air's temperature.
COPPER, ALUMINIUM, CONVECTION, POWER = 0.39, 0.2, 5e-5, 100.0
sink = HeatSink(columns, rows)
tapered = {(columns // 2, rows // 2): Fin(height=30.0, root=3.0, tip=1.2)}
joined = {(columns // 4, rows // 2 - 1): Fin(rows=2, bore=4.0)}  # the bore lies on a cut
designs = {
    "equal fins": sink,
    "a fin tapered": HeatSink(columns, rows, tapered),
    "two fins joined and bored": HeatSink(columns, rows, tapered | joined),
}


def forms(data):
    """The problem on any mesh with the heat sink's groups: a subdomain's, or the whole."""
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    u, v = TrialFunction(V), TestFunction(V)
    dx = Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    ds = Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    a = COPPER * inner(grad(u), grad(v)) * dx(data.tag("copper"))
    a += ALUMINIUM * inner(grad(u), grad(v)) * dx(data.tag("aluminium"))
    a += CONVECTION * inner(u, v) * ds(data.tag("cooled"))
    mean = inner(1 / sink.chip**2, v) * ds(data.tag("heated"))
    return {"a": a, "L": POWER * mean, "outputs": {"chip": mean}}


def solve_plainly(data):
    """The finite element solution, the chip's temperature, and the bilinear form."""
    stated = forms(data)
    mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    plain = LinearProblem(
        stated["a"], stated["L"], petsc_options=mumps, petsc_options_prefix="plain_"
    )
    u = plain.solve()
    chip = fem.assemble_scalar(fem.form(action(stated["outputs"]["chip"], u)))
    return u, data.mesh.comm.allreduce(chip).real, stated["a"]


def solve_afresh(geometry):
    """The usual way. Returns the chip's temperature, the unknowns, and when the mesh was ready."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", arguments.size)
    if comm.rank == 0:
        geometry(gmsh.model)
        gmsh.model.mesh.generate(3)
    data = model_to_mesh(gmsh.model, comm, rank=0)
    gmsh.finalize()
    meshed = time.perf_counter()
    named = SimpleNamespace(**data._asdict(), tag=lambda name: data.physical_groups[name].tag)
    u, chip, _ = solve_plainly(named)
    return chip, u.function_space.dofmap.index_map.size_global, meshed


def true_error(solution):
    """In the energy norm, against a plain solve on the subdomains' meshes put together."""
    data, reduced = solution.function.merged()
    exact, _, a = solve_plainly(data)
    error = fem.Function(exact.function_space)
    error.x.array[:] = exact.x.array - reduced.x.array
    squares = [fem.assemble_scalar(fem.form(action(action(a, w), w))) for w in (error, exact)]
    return abs(squares[0] / squares[1]) ** 0.5


def show(text):
    if comm.rank == 0:
        print(text, flush=True)


# A subdomain is a fin with the base under it. Such columns keep the interfaces small.
problem = lmor.GeometryProblem(sink, forms, subdomains=(columns, rows, 1), mesh_size=arguments.size)

for name, geometry in designs.items():
    start = time.perf_counter()
    problem.geometry = geometry  # the edit
    solution = problem.solve(tol=tol)
    temperature = solution.function
    seconds = time.perf_counter() - start

    work = solution.work
    show(f"{name}: {temperature.unknowns:,} unknowns, {solution.size:,} reduced")
    show(
        f"  remeshed {work.meshes} of {len(problem.grid)} subdomains, "
        f"factorized {work.factorizations}, opened {work.opened} interfaces"
    )
    show(f"  error bound {solution.error:.1e}, true error {true_error(solution):.1e}")
    show(f"  localized: chip at +{solution.outputs['chip'].real:.2f} K in {seconds:.1f} s")

    comm.barrier()
    start = time.perf_counter()
    chip, unknowns, meshed = solve_afresh(geometry)
    afresh = time.perf_counter() - start
    show(
        f"  afresh:    chip at +{chip:.2f} K in {afresh:.1f} s ({meshed - start:.1f} s to mesh "
        f"{unknowns:,} unknowns), {afresh / seconds:.1f} times as long"
    )

temperature.write(arguments.output / "heat_sink.vtu", "temperature")
show(f"The last design is in {(arguments.output / 'heat_sink.vtu').resolve()}, for ParaView.")
