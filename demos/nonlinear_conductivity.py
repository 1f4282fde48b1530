"""A silicon die, which conducts worse as it warms, in a linear package. An iteration is an edit.

./run python demos/nonlinear_conductivity.py
./run mpirun -n 2 python demos/nonlinear_conductivity.py --n 60 --steps 3
"""

from mpi4py import MPI

import gallery
import numpy as np
import plain
from dolfinx import default_scalar_type, fem, mesh
from ufl import Measure, TestFunction, TrialFunction, grad, inner

import lmor_fenicsx as lmor

lmor.abort_on_error()
arguments = gallery.read_arguments(__doc__, n=500, steps=10)
comm, n, tol = MPI.COMM_WORLD, arguments.n, 1e-3
# In watts, millimetres and kelvins above the sink, for a slice that is 1 mm deep.
COPPER, CERAMIC, SINK = 0.39, 0.17, 300.0
powers = np.linspace(0, 15, arguments.steps + 1)[1:]


def silicon(rise):
    return 0.148 * (1 + rise / SINK) ** -1.3


domain = mesh.create_rectangle(comm, [(-10, 0), (10, 10)], (2 * n, n), mesh.CellType.quadrilateral)
V, cells = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
u, v = TrialFunction(V), TestFunction(V)
bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
bcs = [fem.dirichletbc(default_scalar_type(0), bottom, V)]
die = mesh.locate_entities(domain, 2, lambda x: (abs(x[0]) < 1.001) & (x[1] > 7.999))
dx = Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, die, 1))

package, kappa, source = fem.Function(cells), fem.Function(cells), fem.Function(cells)
package.interpolate(lambda x: np.where(x[1] < 8, COPPER, CERAMIC / 100))
package.x.array[die] = 0
x, y, _ = mesh.compute_midpoints(domain, 2, die).T
junction = die[(abs(x) < 0.5) & (y > 9.5)]
linear, nonlinear = (k * inner(grad(u), grad(v)) * d for k, d in [(package, dx), (kappa, dx(1))])
L = inner(source, v) * dx(1)


def ramp(solve):
    """At each power, iterate until the die's conductivity fits the temperature that `solve` gives.

    Returns the last temperature, and the die's highest at each power.
    """
    rise, peaks = np.zeros(len(die)), []
    for power, before in zip(powers, [powers[0], *powers], strict=False):
        source.x.array[junction] = power / 0.5
        rise *= power / before
        for _ in range(50):
            kappa.x.array[die] = silicon(rise)
            temperature = solve()
            rise = temperature.x.array[V.dofmap.list[die]].real.mean(axis=1)
            misfit = abs(silicon(rise) / kappa.x.array[die] - 1).max(initial=0)
            if comm.allreduce(misfit, MPI.MAX) < tol:
                break
        else:
            raise RuntimeError(f"The iteration does not settle at {power} W.")
        peaks.append(comm.allreduce(rise.max(initial=0), MPI.MAX))
    return temperature, peaks


start, log = plain.clock(comm), gallery.Log()
cuts = np.arange(-9, 10, 2), np.arange(2, 10, 2)  # so that the die is one subdomain
everywhere = np.arange(len(package.x.array), dtype=np.int32)
i, j = map(np.searchsorted, cuts, mesh.compute_midpoints(domain, 2, everywhere).T)
labels = mesh.meshtags(domain, 2, everywhere, (i + 11 * j).astype(np.int32))
problem = lmor.LocalizedProblem(linear + nonlinear, L, bcs, subdomains=labels)
field, peaks = ramp(lambda: log.add(problem.solve(tol=tol)).function)
seconds = plain.clock(comm) - start
log.show()

load = fem.form(L)
best = plain.fastest(
    lambda solver: ramp(lambda: solver.solve(load, new_matrix=True)),
    nonlinear,
    bcs,
    fixed=linear,
    tol=tol,
    only=arguments.peer,
)
plain_field, plain_peaks = best.result
gallery.show(f"The die's peak rise is {peaks[-1]:.2f} K, and plainly {plain_peaks[-1]:.2f} K")
gallery.compare(seconds, best, linear + nonlinear, field, plain_field)

kappa.x.array[die], source.x.array[junction] = silicon(0), powers[-1] / 0.5
cold = problem.solve(tol=tol).function.x.array[V.dofmap.list[die]].real.mean(axis=1).max(initial=0)
proportional = comm.allreduce(cold, MPI.MAX) * powers / powers[-1]
with gallery.picture(arguments.output / "nonlinear_conductivity.png", "ac;bc", (11, 4.8)) as axes:
    lmor.plot.field(field, axes["a"], title=f"Rise in K at {powers[-1]:.0f} W")
    lmor.plot.recomputed(problem, log.last, axes["b"], title="What an iteration recomputed")
    axes["c"].plot(powers, proportional, "--", color="grey", label="at the cold conductivity")
    axes["c"].plot(powers, plain_peaks, color="grey", label="plain")
    axes["c"].plot(powers, peaks, "o", label="localized")
    axes["c"].set(title="The die's peak rise in K", xlabel="power in W")
    axes["c"].legend(frameon=False)
