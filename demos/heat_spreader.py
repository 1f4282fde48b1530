"""SciPy shapes a copper spreader around a sensor chip. Each trial is an edit and a gradient.

./run python demos/heat_spreader.py
./run mpirun -n 2 python demos/heat_spreader.py --n 180 --steps 5
"""

from mpi4py import MPI

import gallery
import numpy as np
import plain
import scipy.optimize
from dolfinx import default_scalar_type, fem, mesh
from ufl import Measure, TestFunction, TrialFunction, derivative, grad, inner, replace

import lmor_fenicsx as lmor

lmor.abort_on_error()
arguments = gallery.read_arguments(__doc__, n=720, steps=250)
comm, n, tol = MPI.COMM_WORLD, arguments.n, 1e-3
# In watts, millimetres and kelvins above the rails. A conductance is that of the whole thickness.
BOARD, COPPER, PRICE, PIXELS = 0.002, 0.08, 12.0, 40

corners = [(-85, -85), (95, 95)]
domain = mesh.create_rectangle(comm, corners, (n, n), mesh.CellType.quadrilateral)
V, cells = fem.functionspace(domain, ("Lagrange", 2)), fem.functionspace(domain, ("DG", 0))
u, v = TrialFunction(V), TestFunction(V)
rails = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[1] - 5), 90))
bcs = [fem.dirichletbc(default_scalar_type(0), rails, V)]
x, y, _ = cells.tabulate_dof_coordinates().T
region = np.flatnonzero((abs(x) < 5) & (abs(y) < 5)).astype(np.int32)
dx = Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, region, 1))

# A processor warms the board from the left, and a strap leads from the design region to a rail.
board, power, chip, density = (fem.Function(cells) for _ in range(4))
board.x.array[:] = np.where((abs(x - 3) < 2) & (y < -5), COPPER, BOARD)
chip.x.array[:] = ((abs(x + 2) < 1) & (abs(y - 2) < 1)) / 4
power.x.array[:] = 0.1 * chip.x.array + 0.3 * ((abs(x + 15) < 5) & (abs(y) < 5)) / 100
fixed = board * inner(grad(u), grad(v)) * dx
spreader = COPPER * density**2 * inner(grad(u), grad(v)) * dx(1)
L, rise = inner(power, v) * dx, inner(chip, v) * dx(1)

# The design is a density for each pixel of the region, the same on all ranks.
i, j = (((z[region] + 5) / 10 * PIXELS).astype(int) for z in (x, y))
pixel, owned = i + PIXELS * j, region < cells.dofmap.index_map.size_local


def optimize(evaluate):
    """Minimize the chip's rise plus the copper's price, given the rise and its gradient."""
    history = []

    def cost(design):
        density.x.array[region] = design[pixel]
        value, by_cell = evaluate()
        by_pixel = np.bincount(pixel[owned], by_cell[region[owned]].real, PIXELS**2)
        history.append(value.real + PRICE * design.mean())
        return history[-1], comm.allreduce(by_pixel) + PRICE / PIXELS**2

    design, bounds = np.full(PIXELS**2, 0.5), scipy.optimize.Bounds(0, 1)
    while len(history) < arguments.steps:  # a line search may fail before the trials are used up
        options = {"maxfun": arguments.steps - len(history) - 1, "gtol": 0, "ftol": 0}
        design = scipy.optimize.minimize(cost, design, jac=True, bounds=bounds, options=options).x
    return history


def evaluate_localized():
    solution = log.add(problem.solve(tol=tol))
    return solution.outputs["rise"], problem.gradient("rise", density, tol=tol)


start, log = plain.clock(comm), gallery.Log()
# Boxes of 20 mm, and the design region as a subdomain of its own, so that an edit redoes no more.
boxes = ((x + 85) // 20 + 9 * ((y + 85) // 20)).astype(np.int32)
boxes[region] = 81
labels = mesh.meshtags(domain, 2, np.arange(len(boxes), dtype=np.int32), boxes)
problem = lmor.LocalizedProblem(fixed + spreader, L, bcs, subdomains=labels, outputs={"rise": rise})
history = optimize(evaluate_localized)
field = log.last.function
seconds = plain.clock(comm) - start
log.show()
design = density.copy()

load, sensor = plain.assemble(L), plain.assemble(rise)
state, adjoint = fem.Function(V), fem.Function(V)
sensitivity = fem.form(-derivative(replace(spreader, {u: state, v: adjoint}), density))


def optimize_plainly(solver):
    def evaluate():
        state.x.array[:] = solver.solve(load, new_matrix=True).x.array
        adjoint.x.array[:] = solver.solve(sensor).x.array
        return state.x.petsc_vec.dot(sensor.petsc_vec), fem.assemble_vector(sensitivity).array

    return optimize(evaluate), density.copy(), state.copy()


best = plain.fastest(optimize_plainly, spreader, bcs, fixed=fixed, tol=tol, only=arguments.peer)
plain_history, plain_design, plain_field = best.result
for name, costs in [("Localized", history), ("Plain", plain_history)]:
    gallery.show(
        f"{name}: the cost falls from {costs[0]:.2f} to {min(costs):.2f} in {len(costs)} trials"
    )

# The two optimizers part ways, so the fields are compared at the plain one's last design.
density.x.array[:] = plain_design.x.array
gallery.compare(seconds, best, fixed + spreader, problem.solve(tol=tol).function, plain_field)

with gallery.picture(arguments.output / "heat_spreader.png", "abc", (12, 3.4)) as axes:
    lmor.plot.field(field, axes["a"], title="Rise in K")
    lmor.plot.field(design, axes["b"], title="Density of the copper")
    axes["b"].set(xlim=(-5, 5), ylim=(-5, 5))
    axes["c"].plot(plain_history, color="grey", label="plain")
    axes["c"].plot(history, ".", label="localized")
    axes["c"].set(title="The chip's rise plus the copper's price", xlabel="trial")
    axes["c"].legend(frameon=False)
