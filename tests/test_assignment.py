"""Assigning `a`, `L`, `outputs` and `product`: against plain DOLFINx, and what is redone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from models import check, disc, heat, piecewise, square, tags, thesis
from parallel import local_models

BOXES = (3, 3)
METHODS = pytest.mark.parametrize("options", [None, thesis()], ids=["default", "thesis"])


def weighted(model, values):
    """A load or an output. All have one signature, so they are compiled once."""
    return inner(piecewise(model.V.mesh, values), ufl.TestFunction(model.V)) * dx


def spot(model, centre):
    return weighted(model, lambda x: 90.0 * (np.linalg.norm(x[:2].T - centre, axis=1) < 0.12))


def stiffness(model, sigma):
    return sigma * inner(grad(ufl.TrialFunction(model.V)), grad(ufl.TestFunction(model.V))) * dx


def check_outputs(model, outputs, solution):
    exact = model.reference(solution.parameters).x.array
    assert list(solution.outputs) == list(outputs)
    for name, form in outputs.items():
        value = fem.assemble_vector(fem.form(form)).array @ exact
        assert abs(solution.outputs[name] - value) <= solution.output_errors[name] < np.inf


@METHODS
def test_twelve_load_cases_share_the_factors_and_the_training(options):
    model = heat(square(18))
    problem = model.problem(BOXES, options=options)
    solved = [(model.L, problem.solve())]
    for centre in np.random.default_rng(0).uniform(0.1, 0.9, (12, 2)):
        problem.L = L = spot(model, centre)
        solution = problem.solve()
        assert solution.work.factorizations == solution.work.trainings == 0
        solved.append(([(1, L)], solution))
    for model.L, solution in solved:  # the fields are built after all the assignments
        check(model, solution, 1e-3)


@METHODS
def test_a_term_added_in_one_subdomain_is_assembled_there_alone(options):
    model = heat(square(18))
    problem = model.problem(BOXES, options=options)
    problem.solve()
    middle = tags(model.V.mesh, lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.1)
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    model.a = [*model.a, (500, inner(u, v) * dx(1, subdomain_data=middle))]
    problem.a += model.a[1:]
    solution = problem.solve()
    assert solution.work.where["assemblies"] == (4,)
    check(model, solution, 1e-3)


@METHODS
def test_equal_forms_and_new_outputs_redo_nothing(options):
    model = heat(square(18))
    problem = model.problem(BOXES, options=options)
    problem.solve()
    problem.a, problem.L = stiffness(model, model.sigma), 1 * model.L[0][1]
    problem.outputs = {"all": weighted(model, 1.0)}
    problem.outputs["spot"] = spot(model, (0.3, 0.6))
    solution = problem.solve()
    work = solution.work
    assert work.assemblies == work.factorizations == work.trainings == work.enrichments == 0
    check_outputs(model, problem.outputs, solution)
    problem.outputs = None
    assert problem.solve().outputs == {} == problem.outputs


def test_edits_are_seen_before_and_after_an_assignment():
    model = heat(square(18))
    problem = model.problem(BOXES)
    problem.solve()
    model.sigma.x.array[disc(model.sigma, (0.5, 0.5), 0.1)] = 1e3
    problem.L = L = spot(model, (0.2, 0.2))
    model.L = [(1, L)]
    check(model, problem.solve(), 1e-3)
    L.coefficients()[0].x.array[disc(model.sigma, (0.85, 0.85), 0.1)] = -200
    solution = problem.solve()
    assert solution.work.where["assemblies"] == (8,)
    check(model, solution, 1e-3)


def mu(point):
    return point["mu"]


@METHODS
@settings(max_examples=5)
@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2), st.booleans()), min_size=5, max_size=6)
)
def test_any_run_of_assignments_keeps_the_bounds(options, steps):
    model = heat(square(9))
    model.parameters = {"mu": lmor.Range(1, 10)}
    right = stiffness(model, piecewise(model.V.mesh, lambda x: 5.0 * (x[0] > 0.5)))
    spots = [spot(model, centre) for centre in [(0.2, 0.3), (0.7, 0.8)]]
    choices = {
        "a": [model.a, [*model.a, (2, right)], [*model.a, (mu, right)]],
        "L": [model.L, [(1, spots[0]), (mu, spots[1])], [(mu, spots[0])]],
        "outputs": [{}, {"one": spots[0]}, {"two": spots[1], "one": spots[0]}],
    }
    problem = model.problem(BOXES, options=options)
    problem.solve({"mu": 2})
    for k, (kind, choice, solves) in enumerate(steps):
        name = ["a", "L", "L", "outputs"][kind]
        for target in (problem, model):
            setattr(target, name, choices[name][choice])
        if solves or k == len(steps) - 1:
            solution = problem.solve({"mu": 2 + k % 2})
            check(model, solution, 1e-3)
            check_outputs(model, problem.outputs, solution)


def test_a_product_lets_a_form_follow_that_is_no_energy():
    model = heat(square(12))
    problem = model.problem(BOXES)
    problem.solve()
    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    product = model.a[0][1]
    problem.a = model.a = [*model.a, (1, inner(u.dx(0), v) * dx)]
    with pytest.raises(lmor.LmorError, match="not Hermitian"):
        problem.solve()
    problem.product = product
    assert model.true_error(problem.solve(), product) < 1e-3


def test_a_refused_assignment_changes_nothing():
    model, other = heat(square(12)), heat(square(4))
    problem = model.problem(BOXES)
    problem.solve()
    (_, a), (_, L), v = model.a[0], model.L[0], ufl.TestFunction(model.V)
    for name, value, words in [
        ("L", a, "must be linear"),
        ("L", fem.form(L), "not yet compiled"),
        ("L", other.L, "different spaces"),
        ("L", [(mu, L)], "reads the parameter 'mu'"),
        ("L", inner(1, v * v) * dx, "could not be compiled"),
        ("a", None, "no integral"),
        ("a", other.a, "different spaces"),
        ("outputs", [L], "must be a dict"),
        ("product", L, "must be bilinear"),
        ("subdomains", (2, 2), "create another problem"),
        ("parameters", {"mu": lmor.Range(1, 2)}, "create another problem"),
        ("options", thesis(), "create another problem"),
        ("store", None, "fixed at creation"),
    ]:
        with pytest.raises(lmor.LmorError, match=words):
            setattr(problem, name, value)
    with pytest.raises(lmor.LmorError, match="must be linear"):
        problem.L += [(1, a)]
    solution = problem.solve()
    assert solution.work.assemblies == 0
    check(model, solution, 1e-3)


def test_the_partition_can_be_assigned_until_it_is_used():
    model = heat(square(12))
    problem = model.problem(BOXES)
    assert problem.subdomains.values.max() == 8
    problem.subdomains = tags(model.V.mesh, lambda x: x[0] > 0.5)
    assert problem.solve().work.where["assemblies"] == (0, 1)


def test_a_program_keeps_attributes_of_its_own():
    class Study(lmor.LocalizedProblem):
        def __init__(self, model):
            self.a, self.subdomains = model.a, BOXES
            super().__init__(self.a, model.L, model.bcs, subdomains=self.subdomains)
            self.L, self.tol, self.parameters = model.L, 1e-4, {}

    model = heat(square(12))
    study, problem = Study(model), model.problem(BOXES)
    check(model, study.solve(study.parameters, tol=study.tol), 1e-4)
    problem.label, problem.history = "first", []
    with pytest.warns(lmor.LmorWarning, match="`tol` has no effect.*Pass it to `solve`"):
        problem.tol = 1e-4
    check(model, problem.solve(tol=problem.tol), 1e-4)
    assert problem.label == "first"


@METHODS
def test_a_meshed_problem_takes_new_loads_through_its_forms(options):
    def loaded(*powers):
        def forms(mesh):
            stated = local_models.heat()(mesh)
            return stated | {"L": [(lambda _, p=p: p, stated["L"][0][1]) for p in powers]}

        return forms

    problem = lmor.GeometryProblem(
        local_models.plate(), loaded(1), subdomains=(2, 2), mesh_size=0.1, options=options
    )
    problem.solve()
    problem.forms = loaded(3, -7)
    solution = problem.solve()
    assert solution.work.meshes == solution.work.factorizations == solution.work.trainings == 0
    local_models.check(problem.forms, solution, 1e-3)
    for name, value in [("L", heat(square(2)).L), ("outputs", {"mean": lambda mesh: None})]:
        with pytest.raises(lmor.LmorError, match="assign `forms`"):
            setattr(problem, name, value)
    with pytest.warns(lmor.LmorWarning, match="no effect"):
        problem.L = 2.5
    assert problem.L == 2.5


def test_under_mpirun(mpirun):
    assert "all held" in mpirun(3, "assigned.py")
