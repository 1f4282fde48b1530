"""Random cavities, swept through their resonances and edited, against dense solves."""

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from harness import require

import lmor_fenicsx as lmor
from lmor_fenicsx import physics

ELEMENTS = {
    ("triangle", "Lagrange", 2): 9,
    ("quadrilateral", "Lagrange", 1): 20,
    ("tetrahedron", "Lagrange", 1): 7,
    ("hexahedron", "Lagrange", 1): 7,
    ("triangle", "N1curl", 1): 10,
    ("quadrilateral", "N1curl", 2): 7,
    ("tetrahedron", "N1curl", 1): 4,
    ("hexahedron", "N1curl", 1): 5,
}
"""Each with its cells along a side, for some hundreds of unknowns."""

MODES = 10
"""The band reaches about this far up the spectrum."""


@dataclass(frozen=True)
class Outcome:
    """One solve. `gap` is the relative distance at which it was put beside a resonance, or 0."""

    element: tuple
    gap: float
    tol: float
    estimate: float
    true: float
    warned: bool

    @property
    def is_silent_miss(self):
        return self.true > self.tol and not self.warned


@cache
def forms_on(element):
    """The space, its coefficients, and the forms with their compiled versions."""
    cell, count = mesh.CellType[element[0]], ELEMENTS[element]
    create = mesh.create_unit_square if mesh.cell_dim(cell) == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_SELF, *[count] * mesh.cell_dim(cell), cell)
    V, Q = (fem.functionspace(domain, each) for each in (element[1:], ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    data = {"density": Q, "loss": Q, "wall": Q, "source": V}
    data = {name: fem.Function(space) for name, space in data.items()}
    derivative = ufl.grad if element[1] == "Lagrange" else ufl.curl
    forms = {
        "stiffness": ufl.inner(derivative(u), derivative(v)) * ufl.dx,
        "mass": data["density"] * ufl.inner(u, v) * ufl.dx,
        "loss": data["loss"] * ufl.inner(u, v) * ufl.dx,
        "wall": data["wall"] * ufl.inner(u, v) * ufl.ds,
        "plain": ufl.inner(u, v) * ufl.dx,
    }
    compiled = {name: fem.form(form) for name, form in forms.items()}
    return V, data, forms, compiled, domain.geometry.x.copy()


class Cavity:
    """A random box. Half of them are squares or cubes of one material, whose modes are multiple."""

    def __init__(self, element, rng):
        self.V, self.data, self.forms, self.compiled, nodes = forms_on(element)
        self.rng, self.dim = rng, self.V.mesh.topology.dim
        self.sides = np.ones(3) if (is_plain := rng.random() < 0.5) else rng.uniform(0.6, 1.4, 3)
        self.V.mesh.geometry.x[:] = nodes * self.sides
        self.centres = self.data["density"].function_space.tabulate_dof_coordinates().T
        self.data["density"].x.array[:] = 1 + (not is_plain) * 3 * self.ball(self.centres, 0.4)
        kind = rng.choice(["lossless", "lossless", "filling", "wall"])
        self.data["loss"].x.array[:] = (kind == "filling") * 10 ** rng.uniform(-8, -1)
        self.data["wall"].x.array[:] = (kind == "wall") * 10 ** rng.uniform(-6, 0)
        self.data["wall"].x.array[self.centres[0] < 0.7 * self.sides[0]] = 0
        closed = rng.random() < 0.7
        self.bcs = [self.metal(lambda x: closed & self.is_on_wall(x))]
        self.assemble()
        self.top = 1.05 * self.resonances[MODES]

    def ball(self, x, radius):
        centre = self.sides * self.rng.random(3) * (np.arange(3) < self.dim)
        return np.linalg.norm(x.T - centre, axis=1) < radius

    def is_on_wall(self, x):
        """All walls but the one that may absorb."""
        far = np.isclose(x, self.sides[:, None])[1 : self.dim].any(axis=0)
        near = np.isclose(x, 0)[: self.dim].any(axis=0)
        last = np.isclose(x[0], self.sides[0]) & ~self.data["wall"].x.array.any()
        return far | near | last

    def metal(self, marker):
        if self.V.ufl_element().family_name == "N1E":
            edges = mesh.locate_entities(self.V.mesh, 1, lambda x: np.full(x.shape[1], True))
            self.V.mesh.topology.create_connectivity(1, self.dim)
            if marker(mesh.compute_midpoints(self.V.mesh, 1, edges).T).any():
                return physics.conductor(self.V, marker=marker)
            return fem.dirichletbc(fem.Function(self.V), np.zeros(0, np.int32))
        return fem.dirichletbc(fem.Function(self.V), fem.locate_dofs_geometrical(self.V, marker))

    def assemble(self):
        """The dense matrices on the free unknowns, and the resonances of the lossless cavity."""
        fixed = np.concatenate([bc.dof_indices()[0] for bc in self.bcs])
        self.free = np.setdiff1d(np.arange(len(self.data["source"].x.array)), fixed)
        self.dense = {
            name: fem.assemble_matrix(form).to_dense().real[np.ix_(self.free, self.free)]
            for name, form in self.compiled.items()
        }
        squares, modes = scipy.linalg.eigh(self.dense["stiffness"], self.dense["mass"])
        self.resonances, self.modes = np.sqrt(squares[squares > 1e-6]), modes[:, squares > 1e-6]

    def edit(self):
        if self.rng.random() < 0.5:
            self.data["density"].x.array[self.ball(self.centres, 0.25)] *= self.rng.uniform(0.5, 2)
        else:
            centre = self.sides * self.rng.uniform(0.2, 0.8, 3) * (np.arange(3) < self.dim)
            self.bcs.append(self.metal(lambda x: np.linalg.norm(x.T - centre, axis=1) < 0.18))
        self.assemble()

    def drive(self, weak):
        """A smooth load that hardly drives the modes at these resonances."""
        rng, dense = self.rng, self.dense
        load = dense["mass"] @ self.modes[:, : 3 * MODES] @ rng.standard_normal(3 * MODES)
        load += rng.choice([0, 0.3]) * dense["mass"] @ rng.standard_normal(len(load))
        for resonance in weak:
            modes = self.modes[:, np.isclose(self.resonances, resonance, rtol=1e-3)]
            left = 10 ** rng.uniform(-8, -2, modes.shape[1])
            load -= dense["mass"] @ modes @ ((1 - left) * (modes.T @ load))
        self.data["source"].x.array[:] = 0
        self.data["source"].x.array[self.free] = np.linalg.solve(dense["plain"], load)
        self.load = dense["plain"] @ self.data["source"].x.array[self.free].real

    def terms(self):
        return {
            "stiffness": lambda p: 1.0,
            "mass": lambda p: -(p["k"] ** 2),
            "loss": lambda p: 1j * p["k"] ** 2,
            "wall": lambda p: 1j * p["k"],
        }

    def problem(self):
        boxes = tuple(self.rng.integers(1, 6 - self.dim, self.dim).tolist())
        top = fem.Constant(self.V.mesh, self.data["loss"].dtype.type(self.top**2))
        return lmor.LocalizedProblem(
            [(theta, self.forms[name]) for name, theta in self.terms().items()],
            ufl.inner(self.data["source"], ufl.TestFunction(self.V)) * ufl.dx,
            subdomains=boxes if self.rng.random() < 0.5 else int(self.rng.integers(2, 10)),
            parameters={"k": lmor.Range(0.05 * self.top, self.top)},
            product=self.forms["stiffness"] + top * self.forms["mass"],
            options=lmor.Options(seed=int(self.rng.integers(1000))),
        )

    def true_error(self, solution):
        point, dense = solution.parameters, self.dense
        matrix = sum(theta(point) * dense[name] for name, theta in self.terms().items())
        exact, product = (
            np.linalg.solve(matrix, self.load),
            dense["stiffness"] + self.top**2 * dense["mass"],
        )
        error = exact - solution.function.x.array[self.free]
        return float(abs(np.vdot(error, product @ error) / np.vdot(exact, product @ exact)) ** 0.5)

    def frequencies(self, count):
        """(k, gap) in a random order. Every other one is within 1e-2 to 1e-8 of a resonance."""
        rng, low = self.rng, 0.05 * self.top
        inside = self.resonances[
            (self.resonances > 1.02 * low) & (self.resonances < 0.98 * self.top)
        ]
        targets = rng.choice(inside, 3)
        self.drive(targets[:2])
        gaps = 10 ** rng.uniform(-8, -2, count // 2)
        near = rng.choice(targets, len(gaps)) * (1 + gaps * rng.choice([-1, 1], len(gaps)))
        pairs = [
            *zip(near, gaps, strict=True),
            *((k, 0.0) for k in rng.uniform(low, self.top, len(gaps))),
        ]
        return [pairs[k] for k in rng.permutation(len(pairs))]


def outcomes(seed, number):
    """The 40 solves of one cavity: a sweep and four single ones, before and after an edit."""
    rng = np.random.default_rng([seed, number])
    element = list(ELEMENTS)[number % len(ELEMENTS)]
    cavity = Cavity(element, rng)
    problem, tol = cavity.problem(), float(rng.choice([1e-2, 1e-3, 1e-4]))
    for is_edited in (False, True):
        if is_edited:
            cavity.edit()
        problem.bcs, pairs = cavity.bcs, cavity.frequencies(20)
        calls = [pairs[:16], *([pair] for pair in pairs[16:])]
        for call in calls[:: rng.choice([1, -1])]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", lmor.LmorWarning)
                solutions = problem.sweep([{"k": k} for k, _ in call], tol=tol)
            for (_, gap), each in zip(call, solutions, strict=True):
                warned = any(str(each.parameters) in str(warning.message) for warning in caught)
                yield Outcome(element, gap, tol, each.error, cavity.true_error(each), warned)


def wave_campaign(solves=2000, seed=0):
    """Solves of random cavities, half of them beside a resonance: no miss of tol may be silent."""
    counts, ratios, closest = Counter(), defaultdict(list), 0.0
    for number in range(-(-solves // 40)):
        for each in outcomes(seed, number):
            counts.update(
                solves=1, near=bool(each.gap), warned=each.warned, above=each.true > each.tol
            )
            counts.update(silent=each.is_silent_miss)
            if each.is_silent_miss:
                print(f"cavity {number}: {each}")
            if not each.warned:
                ratios[each.element].append(each.estimate / each.true)
                closest = max(closest, each.true / each.tol)
    print(
        f"{counts['solves']} solves, {counts['near']} beside a resonance: {counts['warned']} "
        f"warned, {counts['above']} above tol, {counts['silent']} of them silently"
    )
    print(f"The largest true error without a warning is {closest:.2f} times tol.")
    print("estimate / true error: least, 1 in 100 below, median, 1 in 100 above")
    for element, values in [*ratios.items(), (("all",), sum(ratios.values(), []))]:
        figures = "".join(f"{value:9.3g}" for value in np.percentile(values, [0, 1, 50, 99]))
        print(f"{' '.join(map(str, element)):26}{figures}")
    require(not counts["silent"], "no miss of the tolerance is silent")
