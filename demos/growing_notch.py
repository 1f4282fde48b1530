"""A notch grows into a steel strip under tension. Each step is an edit of a few cells.

./run python demos/growing_notch.py
./run mpirun -n 2 python demos/growing_notch.py --n 60 --steps 6
"""

from mpi4py import MPI

import gallery
import numpy as np
import plain
from dolfinx import default_scalar_type, fem, mesh
from ufl import Identity, Measure, TestFunction, TrialFunction, grad, inner, sqrt, sym, tr

import lmor_fenicsx as lmor

lmor.abort_on_error()
arguments = gallery.read_arguments(__doc__, n=240, steps=40)
comm, n, tol = MPI.COMM_WORLD, arguments.n, 1e-3
WIDTH, YOUNG, POISSON, TENSION = 10.0, 210e3, 0.3, 100.0  # in millimetres and megapascals

corners = [(0, 0), (3 * WIDTH, WIDTH)]
domain = mesh.create_rectangle(comm, corners, (3 * n, n), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = TrialFunction(V), TestFunction(V)
clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(2, default_scalar_type), clamped, V)]
pulled = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 3 * WIDTH))
ds = Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, pulled, 1))

# The notch follows one column of cells upwards, to half the width.
h = WIDTH / n
path = mesh.locate_entities(domain, 2, lambda x: abs(x[0] / h - 3 * n // 2 - 0.5) < 0.6)
heights = mesh.compute_midpoints(domain, 2, path)[:, 1]
depths = h * np.unique(np.linspace(0, n // 2, arguments.steps + 1).round())
dx = Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, path, 1))
damage = fem.Function(fem.functionspace(domain, ("DG", 0)))


def stress(w):
    """Hooke's law in plane stress."""
    strain = sym(grad(w))
    return YOUNG / (1 + POISSON) * (strain + POISSON / (1 - POISSON) * tr(strain) * Identity(2))


intact = inner(stress(u), sym(grad(v))) * dx
removed = -damage * inner(stress(u), sym(grad(v))) * dx(1)
L = inner(TENSION, v[0]) * ds(1)


def grow(solve):
    """Call `solve` at each depth of the notch, and list what it returns."""
    results = []
    for depth in depths:
        damage.x.array[path] = np.where(heights < depth, 1 - 1e-6, 0)
        results.append(solve())
    return results


start, log = plain.clock(comm), gallery.Log()
problem = lmor.LocalizedProblem(intact + removed, L, bcs, subdomains=(21, 7), outputs={"work": L})
work = np.real(grow(lambda: log.add(problem.solve(tol=tol)).outputs["work"]))
field = log.last.function  # the only field that is built
seconds = plain.clock(comm) - start
log.show()

# The energy that the notch releases gives its stress intensity: K² = E / 2 · d(work) / d(depth).
intensity = np.sqrt(YOUNG / 2 * np.diff(work) / np.diff(depths))
middle = (depths[1:] + depths[:-1]) / 2
shape = np.polyval([30.39, -21.72, 10.55, -0.231, 1.12], middle / WIDTH)
handbook = TENSION * np.sqrt(np.pi * middle) * shape
gallery.show(f"K at {middle[-1]:.2f} mm: {intensity[-1]:.0f} MPa √mm, handbook {handbook[-1]:.0f}")

load = plain.assemble(L)
best = plain.fastest(
    lambda solver: grow(lambda: solver.solve(load, new_matrix=True))[-1],
    removed,
    bcs,
    fixed=intact,
    tol=tol,
    only=arguments.peer,
)
grow(list)  # a solver that was given up has left a shallower notch
gallery.compare(seconds, best, intact + removed, field, best.result)

s = (1 - damage) * stress(field)
mises = fem.Function(damage.function_space)
square = 1.5 * inner(s, s) - 0.5 * inner(tr(s), tr(s))
mises.interpolate(fem.Expression(sqrt(square), mises.function_space.element.interpolation_points))
mises.x.array[:] = np.minimum(mises.x.array.real, 8 * TENSION)
with gallery.picture(arguments.output / "growing_notch.png", "aac;bbc", (11, 4.4)) as axes:
    lmor.plot.field(mises, axes["a"], title="Von Mises stress in MPa, cut off at the tip")
    lmor.plot.recomputed(problem, log.last, axes["b"], title="What the last step recomputed")
    axes["c"].plot(middle, handbook, color="grey", label="handbook")
    axes["c"].plot(middle, intensity, ".", label="localized")
    axes["c"].set(title="Stress intensity in MPa √mm", xlabel="depth of the notch in mm")
    axes["c"].legend(frameon=False)
