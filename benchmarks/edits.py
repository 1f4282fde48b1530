"""Local edits of a log-normal conductivity, in which no two subdomains are alike."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from comparison import check, medians, report_edits, run_peers
from dolfinx import fem, mesh
from harness import gigabytes, in_a_process, require, solve_to_field
from ufl import TestFunction, TrialFunction, dx, grad, inner

import lmor_fenicsx as lmor


@dataclass(frozen=True)
class Setting:
    """The cells and subdomains along each axis, the edits, and after how many a field is judged."""

    cells: tuple[int, ...]
    subdomains: tuple[int, ...]
    edits: int = 5
    stride: int = 1

    def tiny(self):
        """A model that compiles the same forms and kernels."""
        subdomains = tuple(min(count, 3) for count in self.subdomains)
        return Setting(tuple(4 * count for count in subdomains), subdomains, edits=2)


class Model:
    """A box with a unit load, cold on two sides.

    The conductivity is `exp(2 N(0, 1))` on squares or cubes that are a fifth of a subdomain wide.
    """

    def __init__(self, setting, comm=MPI.COMM_SELF):
        self.setting, cells = setting, setting.cells
        self.extent, self.width = np.divide(cells, cells[0]), 1 / setting.subdomains[0]
        if len(cells) == 2:
            domain = mesh.create_unit_square(comm, *cells, diagonal=mesh.DiagonalType.crossed)
        else:
            corners = [np.zeros(3), self.extent]
            domain = mesh.create_box(comm, corners, cells, mesh.CellType.hexahedron)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        Q = fem.functionspace(domain, ("DG", 0))
        self.midpoints = Q.tabulate_dof_coordinates()[:, : len(cells)]
        shape = np.ceil(5 * self.extent / self.width - 1e-9).astype(int)
        table = np.exp(2 * np.random.default_rng(2).standard_normal(shape))
        self.unedited = table[tuple((5 * self.midpoints.T / self.width).astype(int))]
        self.sigma = fem.Function(Q)
        self.sigma.x.array[:] = self.unedited
        u, v = TrialFunction(V), TestFunction(V)
        self.a = self.sigma * inner(grad(u), grad(v)) * dx(degree=2 * len(cells) - 4)
        self.L = inner(1.0, v) * dx
        sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
        self.bcs = [fem.dirichletbc(0.0, sides, V)]

    def each_edit(self):
        """Yields after each: a ball of radius 0.3 subdomains gets 1000 times better, or worse."""
        places = np.random.default_rng(3)
        for k in range(self.setting.edits):
            centre = self.extent * places.uniform(0.15, 0.85, len(self.extent))
            ball = np.linalg.norm(self.midpoints - centre, axis=1) < 0.3 * self.width
            self.sigma.x.array[ball] = self.unedited[ball] * (1e3, 1e-3)[k % 2]
            yield k + 1

    def edits(self):
        """Yields after those edits whose field is judged."""
        return (count for count in self.each_edit() if count % self.setting.stride == 0)


def localized(setting):
    """The summary of each solve, the fields to be judged, and the peak memory."""
    for each in (setting.tiny(), setting):
        model = Model(each, MPI.COMM_WORLD)
        problem = lmor.LocalizedProblem(model.a, model.L, model.bcs, subdomains=each.subdomains)
        step, field = solve_to_field(problem)
        steps, fields = [step], [field.x.array]
        for count in model.each_edit():
            step, field = solve_to_field(problem)
            steps.append(step)
            if count % each.stride == 0:
                fields.append(field.x.array)
    return steps, fields, gigabytes()


def compare(setting, peers, alone):
    """Run the library and then the peers, and report."""
    steps, fields, memory = in_a_process(localized, setting)
    print(f"\n{len(fields[0]):,} unknowns in {setting.subdomains} subdomains", flush=True)
    report_edits(steps, memory, None if alone else run_peers(peers, Model, [setting], fields))
    return steps, len(fields[0]), memory


def square(n=1000, subdomains=20, peers="BoomerAMG,MUMPS", alone=False, ranks=1):
    """2D: five edits on crossed triangles. With `ranks`, the library runs on so many as well."""
    setting = Setting((n, n), (subdomains,) * 2)
    steps, *_ = compare(setting, peers, alone)
    if ranks > 1:
        shared, *_ = in_a_process(localized, setting, ranks=ranks)
        for step in shared:
            check(step)
        gain = steps[0]["seconds"] / shared[0]["seconds"]
        print(f"The first solve on {ranks} ranks is {gain:.2f} times as fast as on 1.")
        print(f"Median edit on {ranks} ranks: {medians(shared[1:])}")


def plate(subdomains=23, width=12, peers="BoomerAMG", alone=False):
    """3D: five edits of a plate, one subdomain thick. A subdomain is `width` hexahedra wide."""
    counts = subdomains, subdomains, 1
    compare(Setting(tuple(width * count for count in counts), counts), peers, alone)


def cube(subdomains=8, width=10, peers="BoomerAMG", alone=False):
    """3D: five edits in a full grid of subdomains, each `width` hexahedra wide."""
    compare(Setting((width * subdomains,) * 3, (subdomains,) * 3), peers, alone)


def growth(width=50, small=5, large=16, peers="BoomerAMG", alone=False):
    """2D: more subdomains of the same size."""
    rows = []
    for count in (small, large):
        steps, unknowns, memory = compare(Setting((width * count,) * 2, (count,) * 2), peers, alone)
        first, *edits = (step["seconds"] for step in steps)
        rows.append([unknowns, memory, first, np.median(edits)])
    names = "unknowns", "memory", "first solve", "median edit"
    factors = zip(names, np.divide(rows[1], rows[0]), strict=True)
    print("\n" + ", ".join(f"{name} x {factor:.1f}" for name, factor in factors))


def many_edits(n=1000, subdomains=20, edits=200, stride=50, peers="BoomerAMG", alone=False):
    """2D: size and time over many edits, with the true error after every `stride` of them."""
    require(edits % stride == 0, "the stride divides the edits")
    setting = Setting((n, n), (subdomains,) * 2, edits, stride)
    steps, fields, memory = in_a_process(localized, setting)
    errors = [] if alone else run_peers(peers, Model, [setting], fields).errors
    print(f"{len(fields[0]):,} unknowns; first: {medians(steps[:1])}")
    for start in range(1, edits, stride):
        some = steps[start : start + stride]
        seconds = [step["seconds"] for step in some]
        print(f"Edits {start} to {start + stride - 1}: median {medians(some)}")
        print(f"    mean {np.mean(seconds):.3f} s, longest {max(seconds):.3f} s,", end=" ")
        print(f"at most {max(step['size'] for step in some):,} reduced")
    print(f"Peak memory: {memory:.2f} GB")
    for step in steps:
        check(step)
    for k, error in enumerate(errors):
        print(f"After {k * stride} edits: bound {steps[k * stride]['bound']:.2e}, true {error:.2e}")
        check(steps[k * stride], error)
