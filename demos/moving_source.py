"""A torch circles on a steel sheet. Each time step changes the load everywhere, and no matrix.

./run python demos/moving_source.py
./run mpirun -n 2 python demos/moving_source.py --n 60 --steps 6
"""

from mpi4py import MPI

import gallery
import numpy as np
import plain
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner

import lmor_fenicsx as lmor

lmor.abort_on_error()
arguments = gallery.read_arguments(__doc__, n=500, steps=40)
comm, n, tol = MPI.COMM_WORLD, arguments.n, 1e-3
# In watts, millimetres, seconds and kelvins above the start, for a sheet that is 1 mm thick.
CONDUCTIVITY, CAPACITY, POWER, RADIUS, DURATION = 0.045, 3.6e-3, 100.0, 6.0, 20.0
dt = DURATION / arguments.steps

domain = mesh.create_rectangle(comm, [(-50, -50), (50, 50)], (n, n))
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = TrialFunction(V), TestFunction(V)
x, y, _ = V.tabulate_dof_coordinates().T
previous, torch = fem.Function(V), fem.Function(V)

# Implicit Euler, with insulated edges.
rate = fem.Constant(domain, previous.dtype.type(CAPACITY / dt))
a = rate * inner(u, v) * dx + CONDUCTIVITY * inner(grad(u), grad(v)) * dx
L = inner(rate * previous + torch, v) * dx


def march(solve):
    """Take the time steps. `solve` returns the new temperature, and all are listed."""
    previous.x.array[:], temperatures = 0, []
    for angle in np.linspace(0, 1.5 * np.pi, arguments.steps):
        square = ((x - 30 * np.cos(angle)) ** 2 + (y - 30 * np.sin(angle)) ** 2) / RADIUS**2
        torch.x.array[:] = 3 * POWER / (np.pi * RADIUS**2) * np.maximum(1 - square, 0) ** 2
        temperatures.append(solve())
        previous.x.array[:] = temperatures[-1].x.array
    return temperatures


start, log = plain.clock(comm), gallery.Log()
problem = lmor.LocalizedProblem(a, L, subdomains=(8, 8), outputs={"heat": inner(CAPACITY, v) * dx})
fields = march(lambda: log.add(problem.solve(tol=tol)).function)
seconds = plain.clock(comm) - start
log.show()
heat = log.last.outputs["heat"].real
gallery.show(f"The sheet holds {heat:.1f} J of the torch's {POWER * DURATION:.1f} J")

load = fem.form(L)
best = plain.fastest(
    lambda solver: march(lambda: solver.solve(load))[-1], a, tol=tol, only=arguments.peer
)
gallery.compare(seconds, best, a, fields[-1], best.result)

with gallery.picture(arguments.output / "moving_source.png", "abc", (11, 3.2)) as axes:
    for name, third in zip("abc", (1, 2, 3), strict=True):
        step = -(-third * arguments.steps // 3)
        title = f"Rise in K after {step * dt:.1f} s"
        lmor.plot.field(fields[step - 1], axes[name], title=title)
