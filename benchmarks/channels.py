"""The thesis' thermal channels: sweeps over the conductivity, before and after an edit."""

from importlib import import_module
from importlib.util import find_spec

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from comparison import report_edits, run_peers
from dolfinx import fem, mesh
from harness import gigabytes, in_a_process, require, solve_to_field, summary, timed
from peers import create_solver
from ufl import TestFunction, TrialFunction, dx, grad, inner

import lmor_fenicsx as lmor
from thermal_channels import GEOMETRIES, material

SWEEP = np.geomspace(1, 1e5, 100).tolist()
SAMPLE = [0, 33, 70, 99]


class Model:
    """The output is the integral of the temperature over the left half."""

    def __init__(self, n):
        domain = mesh.create_unit_square(MPI.COMM_SELF, n, n, diagonal=mesh.DiagonalType.crossed)
        V, Q = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
        self.conductor, left, self.x = (
            fem.Function(Q),
            fem.Function(Q),
            Q.tabulate_dof_coordinates().T,
        )
        left.x.array[:] = self.x[0] < 0.5
        u, v = TrialFunction(V), TestFunction(V)
        self.terms = [factor * inner(grad(u), grad(v)) * dx for factor in (1, self.conductor)]
        self.L, self.output = inner(fem.Constant(domain, 0.0), v) * dx, inner(left, v) * dx
        sides = (
            fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)
        )
        self.bcs = [fem.dirichletbc(g, dofs, V) for g, dofs in zip((1.0, -1.0), sides, strict=True)]
        self.choose(1)

    def choose(self, geometry):
        self.conductor.x.array[:] = sum(material(name, self.x) for name in GEOMETRIES[geometry])

    def problem(self, subdomains, mu=None):
        """With `mu` as a parameter, or fixed."""
        return lmor.LocalizedProblem(
            [(1, self.terms[0]), (mu or (lambda p: p["mu"]), self.terms[1])],
            self.L,
            self.bcs,
            subdomains=(subdomains,) * 2,
            parameters=None if mu else {"mu": lmor.Range(1, 1e5, log=True)},
            outputs={"left": self.output},
        )


def channels(n=1000, small=200, subdomains=8, alone=False):
    """Sweeps of 100 parameters, beside MUMPS and pyMOR's global basis. `--small 0`: one size."""
    if not alone and find_spec("pymor") is None:
        raise SystemExit("This needs pyMOR: ./run python -m pip install -c constraints.txt pymor")
    each = []
    for size in filter(None, (small, n)):
        steps, answers, memory = in_a_process(localized_sweeps, size, subdomains)
        print(f"\n{len(answers[0][0]):,} unknowns; {memory:.2f} GB")
        for name, step in steps.items():
            print(f"{name}: {step['seconds']:.2f} s, {step['size']:,} reduced; {step['work']}")
        each.append(steps["other parameters"]["seconds"] / len(SWEEP))
        print(f"each parameter: {each[-1]:.4f} s", flush=True)
        if not alone:
            peers = in_a_process(plain_sweeps, size, answers)
            print(f"MUMPS: {peers['MUMPS']:.2f} s; ratio {peers['MUMPS'] / each[-1]:.0f}")
            print(f"pyMOR, {peers['vectors']} vectors: {peers['pyMOR']:.1f} s;", end=" ")
            print(f"ratio to the edit {peers['pyMOR'] / steps['edit']['seconds']:.1f}")
    if small:
        print(f"\nA parameter takes {each[1] / each[0]:.2f} times as long in the larger model.")


def localized_sweeps(n, subdomains):
    Model(24).problem(3).sweep([{"mu": 1.0}, {"mu": 1e3}])  # compiles
    model, steps = Model(n), {}
    problem = model.problem(subdomains)
    between = np.geomspace(1.05, 0.95e5, len(SWEEP)).tolist()
    for name, geometry, values in (
        ("first", 1, SWEEP),
        ("other parameters", 1, between),
        ("edit", 2, SWEEP),
    ):
        model.choose(geometry)
        solutions, seconds = timed(problem.sweep, [{"mu": mu} for mu in values], tol=1e-3)
        require(all(s.certified and s.error <= 1e-3 for s in solutions), "the tolerance holds")
        steps[name] = summary(solutions[-1], seconds)
    answers = [
        (s.function.x.array, s.error, s.outputs["left"], s.output_errors["left"])
        for s in (solutions[k] for k in SAMPLE)
    ]
    return steps, answers, gigabytes()


def plain_sweeps(n, answers):
    """Both peers have MUMPS' analysis for nothing, and pyMOR the assembled terms as well."""
    import_module("pymor.basic")  # takes seconds, which are charged to nobody
    model = Model(n)
    model.choose(2)
    terms = [
        scipy.sparse.csr_array(fem.assemble_matrix(fem.form(a)).to_scipy()) for a in model.terms
    ]
    output, lift = fem.assemble_vector(fem.form(model.output)).array, np.zeros(terms[0].shape[0])
    for bc in model.bcs:
        bc.set(lift)
    free = np.flatnonzero(lift == 0)
    matrices, loads = [A[free][:, free] for A in terms], [-(A @ lift)[free] for A in terms]
    direct, fixed = Cholesky(matrices), Cholesky(matrices)
    seconds = []
    for k, (field, bound, value, output_bound) in zip(SAMPLE, answers, strict=True):
        mu, exact = SWEEP[k], lift.copy()
        exact[free], took = timed(direct.solve, mu, loads[0] + mu * loads[1])
        error, norm = (x @ (terms[0] @ x + mu * (terms[1] @ x)) for x in (exact - field, exact))
        require((error / norm) ** 0.5 <= bound, "the bound holds")
        require(abs(output @ exact - value) <= output_bound, "the output's bound holds")
        seconds.append(took)
    fixed.solve(2.0, loads[0])
    at_lift = [lift @ (A @ lift) for A in terms]
    (basis, rom), rebuilt = timed(global_reduced_basis, matrices, loads, at_lift, direct, fixed)
    rest = exact[free] - basis.lincomb(rom.solve(mu).to_numpy()).to_numpy()[:, 0]
    require(
        rest @ (matrices[0] @ rest + mu * (matrices[1] @ rest)) <= 1e-6 * norm, "pyMOR is right"
    )
    return {"MUMPS": np.median(seconds[1:]), "pyMOR": rebuilt, "vectors": len(basis)}


class Cholesky:
    """MUMPS on `A₀ + μ A₁`. It factorizes when `μ` changes, and analyses once."""

    def __init__(self, matrices):
        both = matrices[0] + 1j * matrices[1]  # puts the two on one pattern
        self.pattern, self.values = (both.indptr, both.indices), both.data
        self.A = PETSc.Mat().createAIJ(both.shape, csr=(*self.pattern, both.data.real.copy()))
        self.ksp, self.mu = create_solver("preonly", "cholesky"), None

    def solve(self, mu, load):
        if mu != self.mu:
            self.A.setValuesCSR(*self.pattern, self.values.real + mu * self.values.imag)
            self.A.assemble()
            self.A.setOption(PETSc.Mat.Option.SPD, True)
            self.ksp.setOperators(self.A)
            self.mu = mu
        x, b = self.A.createVecs()
        b.array[:] = load
        self.ksp.solve(b, x)
        return x.array.copy()


def global_reduced_basis(matrices, loads, at_lift, direct, fixed):
    """The greedy search with pyMOR's residual bound, until all of the sweep is certified.

    The residual is measured in the energy at `μ = 1`, which is below all others.
    """
    from pymor.basic import (
        CoerciveRBReductor,
        LincombOperator,
        NumpyMatrixOperator,
        ProjectionParameterFunctional,
        StationaryModel,
        set_log_levels,
    )
    from pymor.solvers.interface import Solver

    class Riesz(Solver):
        def _solve(self, operator, V, mu, initial_guess):
            columns = [fixed.solve(1.0, column) for column in V.to_numpy().T]
            return V.space.from_numpy(np.array(columns).reshape(-1, V.dim).T), {}

    def affine(parts):
        weights = [1.0, ProjectionParameterFunctional("mu")]
        return LincombOperator([NumpyMatrixOperator(part) for part in parts], weights)

    set_log_levels({"pymor": "ERROR"})
    full = StationaryModel(affine(matrices), affine(load[:, None] for load in loads))
    product = NumpyMatrixOperator(matrices[0] + matrices[1], solver=Riesz())
    reductor, worst = CoerciveRBReductor(full, product=product), 1.0
    while True:
        snapshot = (fixed if worst == 1 else direct).solve(worst, loads[0] + worst * loads[1])
        reductor.extend_basis(full.solution_space.from_numpy(snapshot))
        rom, errors = reductor.reduce(), []
        for mu in SWEEP:
            found = rom.compute(solution=True, solution_error_estimate=True, mu=mu)
            work = found["solution"].inner(rom.rhs.as_range_array(rom.parameters.parse(mu))).item()
            energy = at_lift[0] + mu * at_lift[1] - work
            errors.append(found["solution_error_estimate"].item() / energy**0.5)
        if max(errors) <= 1e-3:
            return reductor.bases["RB"], rom
        worst = SWEEP[np.argmax(errors)]


class FixedContrast(Model):
    """The channels at the contrast 1e5, with the thesis' first three edits."""

    def __init__(self, n):
        super().__init__(n)
        self.a = self.terms[0] + 1e5 * self.terms[1]

    def edits(self):
        return map(self.choose, (2, 3, 4))


def channel_edits(n=1000, subdomains=20, peers="BoomerAMG,MUMPS", alone=False):
    """The thesis' first three edits at the contrast 1e5, each to the new field."""
    steps, fields, memory = in_a_process(localized_edits, n, subdomains)
    report_edits(steps, memory, None if alone else run_peers(peers, FixedContrast, [n], fields))


def localized_edits(n, subdomains):
    Model(24).problem(3, 1e5).solve()  # compiles
    model = FixedContrast(n)
    problem = model.problem(subdomains, 1e5)
    solves = [solve_to_field(problem), *(solve_to_field(problem) for _ in model.edits())]
    return [step for step, _ in solves], [field.x.array for _, field in solves], gigabytes()
