"""Local edits of a conductivity that is random in every cell, so that no subdomains are alike."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from harness import gigabytes, in_a_process, summary, timed
from peers import Resolver, judge_edits, report_edits
from ufl import TestFunction, TrialFunction, dx, grad, inner

import lmor_fenicsx as lmor

# Where the edits lie, as an offset from a vertex of the subdomains, in subdomains' widths.
PLACES = {"inside a subdomain": (0.5, 0.5), "across an interface": (0, 0.5), "at a vertex": (0, 0)}


@dataclass(frozen=True)
class Setting:
    """The cells and the subdomains along each axis, and `Options.retraining`."""

    cells: tuple[int, ...]
    subdomains: tuple[int, ...]
    retraining: str = "at_once"


class Model:
    """A box with a unit load, cold on two sides. Its output is the integral over a small ball."""

    def __init__(self, setting, comm=MPI.COMM_SELF):
        self.setting, cells = setting, setting.cells
        if len(cells) == 2:
            domain = mesh.create_unit_square(comm, *cells, diagonal=mesh.DiagonalType.crossed)
        else:
            corners = [np.zeros(3), np.divide(cells, cells[0])]
            domain = mesh.create_box(comm, corners, cells, mesh.CellType.hexahedron)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        Q = fem.functionspace(domain, ("DG", 0))
        self.midpoints = Q.tabulate_dof_coordinates()[:, : len(cells)]
        self.sigma, probe = fem.Function(Q), fem.Function(Q)
        self.sigma.x.array[:] = 100 ** scattered(self.midpoints.T)
        probe.x.array[self.ball((0.3, 0.6), max(0.02, 1 / cells[0]))] = 1
        u, v = TrialFunction(V), TestFunction(V)
        self.a = self.sigma * inner(grad(u), grad(v)) * dx(degree=2 * len(cells) - 4)
        self.L, self.output = inner(1.0, v) * dx, inner(probe, v) * dx
        sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
        self.bcs = [fem.dirichletbc(0.0, sides, V)]

    def ball(self, centre, radius):
        """The cells near a point, which in 3D lies in the top subdomains."""
        cells, subdomains = self.setting.cells, self.setting.subdomains
        if len(cells) == 3:
            centre = *centre, cells[2] / cells[0] * (1 - 0.5 / subdomains[2])
        return np.linalg.norm(self.midpoints - centre, axis=1) < radius

    def edits(self):
        """Yields after each edit: a ball, 0.4 subdomains wide, conducts 1000 times better."""
        count = self.setting.subdomains[0]
        for vertex, offset in zip(
            ((0.25, 0.3), (0.5, 0.65), (0.75, 0.4)), PLACES.values(), strict=True
        ):
            centre = (np.floor(np.multiply(vertex, count)) + offset) / count
            self.sigma.x.array[self.ball(centre, 0.2 / count)] *= 1000
            yield

    def by_position(self, values):
        """The values of the unknowns that the ranks own, in an order that no partition changes."""
        owned = self.V.dofmap.index_map.size_local
        own = np.c_[self.V.tabulate_dof_coordinates().round(9), values][:owned]
        whole = np.concatenate(self.V.mesh.comm.allgather(own))
        return whole[np.lexsort(whole[:, :3].T), 3]


def scattered(x):
    """Numbers spread evenly over [0, 1), which depend on the points (axes, n) alone."""
    state = np.zeros(x.shape[1], np.uint64)
    for axis in np.rint(1e6 * np.pi * x).astype(np.uint64):
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            state = (state + axis) * np.uint64(factor)
            state ^= state >> np.uint64(29)
    return state / 2.0**64


def localized(setting):
    model = Model(setting, MPI.COMM_WORLD)
    problem = lmor.LocalizedProblem(
        model.a,
        model.L,
        model.bcs,
        subdomains=setting.subdomains,
        outputs={"probe": model.output},
        options=lmor.Options(retraining=setting.retraining),
    )
    fields = []

    def solve():
        MPI.COMM_WORLD.barrier()
        solution, seconds = timed(problem.solve, tol=1e-3)
        field, more = timed(lambda: solution.function)
        fields.append(field.x.array)
        output = solution.outputs["probe"], solution.output_errors["probe"]
        return summary(solution, seconds + more) | {"output": output, "no field": seconds}

    steps = [solve(), *(solve() for _ in model.edits())]
    memory = gigabytes()
    return steps, [model.by_position(field) for field in fields], memory


def plain(setting, *runs):
    model = Model(setting)
    resolver = Resolver(model.a, model.L, model.bcs, model.output)
    place = np.argsort(model.by_position(np.arange(len(resolver.u.array))))
    fields = [[field[place] for field in step] for step in zip(*runs, strict=True)]
    return judge_edits(resolver, model.edits(), fields), resolver.gigabytes


def compare(runs):
    """Run the library with each (setting, ranks), and then the peers once."""
    ours = [in_a_process(localized, setting, ranks=ranks) for setting, ranks in runs]
    theirs, peer_memory = in_a_process(plain, runs[0][0], *(fields for _, fields, _ in ours))
    for (setting, ranks), (steps, fields, memory), peer in zip(runs, ours, theirs, strict=True):
        print(f"\n{len(fields[0]):,} unknowns, {setting}, {ranks} rank(s)")
        print(f"{memory:.2f} GB on the first; MUMPS {peer_memory:.2f} GB")
        report_edits(["first", *PLACES], steps, peer)
    return ours


def warm_up(setting):
    """Compile the forms, which is charged to nobody."""
    small = replace(setting, cells=(8,) * len(setting.cells), subdomains=(2,) * len(setting.cells))
    in_a_process(localized, small)


def square(n=1000, subdomains=20):
    """2D: both kinds of retraining on one rank, and the first on two."""
    warm_up(setting := Setting((n, n), (subdomains,) * 2))
    ours = compare([(setting, 1), (replace(setting, retraining="as_needed"), 1), (setting, 2)])
    one, _, two = (steps[0]["seconds"] for steps, _, _ in ours)
    print(f"\nThe first run on 2 ranks is {one / two:.2f} times as fast as on 1.")


def box(n=276, height=12, width=12):
    """3D: n x n x height hexahedra, in subdomains that are `width` cells wide."""
    cells = n, n, height
    warm_up(setting := Setting(cells, tuple(max(k // width, 1) for k in cells)))
    compare([(setting, 1), (replace(setting, retraining="as_needed"), 1)])


def growth(width=50, small=5, large=16):
    """2D: more subdomains of the same size."""
    settings = [Setting((width * k,) * 2, (k, k)) for k in (small, large)]
    warm_up(settings[0])
    (few, fields, memory), (many, more, most) = (compare([(each, 1)])[0] for each in settings)
    print(f"\nunknowns x {len(more[0]) / len(fields[0]):.1f}, memory x {most / memory:.1f}")
    for name, one, other in zip(["first", *PLACES], few, many, strict=True):
        print(f"{name}: seconds x {other['seconds'] / one['seconds']:.1f}")
