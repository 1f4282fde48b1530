"""The reduced model as arrays, as a file and in pyMOR; and a pickled Solution."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

import lmor_fenicsx as lmor
from design_models import AT, cooled, matrix, plain, vector
from models import square, thesis

pytestmark = [
    pytest.mark.complex_build,
    pytest.mark.filterwarnings("error::lmor_fenicsx.LmorWarning"),
]
ELSEWHERE = {"mu": 2.7, "power": 0.4}


@pytest.fixture(scope="module")
def heat():
    model = cooled(square(30))
    problem = model.problem()
    return model, problem, problem.reduced_model(tol=1e-4)


def relative_error(model, point, values):
    exact = plain(model, point)[1]
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


def test_the_arrays_are_the_projections_of_plain_dolfinx_ones(heat):
    model, _, reduced = heat
    rows, lift = reduced.basis.toarray().conj().T, reduced.lift
    assert reduced.size < len(lift) / 3 and reduced.product is None
    for q, (_, form) in enumerate(model.a):
        assert np.allclose(reduced.matrices[q].toarray(), rows @ matrix(form) @ rows.conj().T)
        assert np.allclose(reduced.lifted[:, q], rows @ matrix(form) @ lift)
    assert np.allclose(reduced.loads[:, 0], rows @ vector(model.L[0][1]))
    outputs = np.array([vector(model.outputs[name]) for name in reduced.output_names])
    assert np.allclose(reduced.outputs, outputs @ reduced.basis)
    assert np.allclose(reduced.offsets, outputs @ lift)
    assert np.allclose(reduced.points, model.V.tabulate_dof_coordinates())


@pytest.mark.parametrize(
    ("kind", "points", "options"),
    [
        ("heat", [AT], None),
        ("heat", [AT, ELSEWHERE], thesis()),
        ("flow", [AT], None),
        ("wave", [AT], None),
        ("wave", None, None),
    ],
)
def test_it_meets_the_tolerance_and_outlives_an_edit(kind, points, options):
    model = cooled(square(16), kind)
    problem = model.problem(options=options)
    reduced = problem.reduced_model(points, tol=1e-5)
    assert reduced.errors.max() <= 1e-5 and (points is None or reduced.parameters == points)
    point = reduced.parameters[-1]
    expected, exact, _ = plain(model, point)
    model.sigma.x.array[:] *= 2
    problem.solve(AT)
    coefficients = reduced.solve(point)
    values = reduced.function(coefficients).x.array
    assert np.allclose(values, reduced.basis @ coefficients + reduced.lift, rtol=1e-10)
    assert np.linalg.norm(values - exact) <= 1e-5 * np.linalg.norm(exact)
    assert (reduced.outputs @ coefficients + reduced.offsets)[1] == pytest.approx(expected, 1e-5)


def test_by_default_it_serves_the_whole_range(heat):
    model, _, reduced = heat
    field = reduced.function(reduced.solve(ELSEWHERE))
    assert ELSEWHERE not in reduced.parameters
    assert relative_error(model, ELSEWHERE, field.x.array) < 1e-4


NUMPY_ALONE = """
import sys
import numpy as np

file = np.load(sys.argv[1], allow_pickle=False)
theta, A = file["thetas"][-1], np.zeros((len(file["loads"]),) * 2, complex)
np.add.at(A, (file["rows"], file["columns"]), theta[file["terms"]] * file["entries"])
c = np.linalg.solve(A, file["loads"] @ file["load_thetas"][-1] - file["lifted"] @ theta)
u = file["lift"].astype(complex)
np.add.at(u, file["basis_rows"], file["basis_entries"] * c[file["basis_columns"]])
assert not {"scipy", "lmor_fenicsx"} & sys.modules.keys()
np.save(sys.argv[2], u)
"""


def test_numpy_alone_reads_the_file(heat, tmp_path):
    model, _, reduced = heat
    path, answer = tmp_path / "new folder" / "model", tmp_path / "u.npy"
    reduced.save(path)
    subprocess.run([sys.executable, "-c", NUMPY_ALONE, path, answer], check=True, timeout=60)
    assert relative_error(model, reduced.parameters[-1], np.load(answer)) < 1e-4
    reduced.save(path, basis=False)
    with np.load(path) as file:
        assert "lift" not in file and file["output_names"].tolist() == ["mean", "J"]
        assert (
            dict(zip(file["parameter_names"], file["parameters"][1], strict=True))
            == reduced.parameters[1]
        )
    assert list(path.parent.iterdir()) == [path]


def test_pymor_solves_and_evaluates_it(heat):
    model, _, reduced = heat
    converted = reduced.to_pymor()
    assert dict(converted.parameters) == {"mu": 1, "power": 1}
    field = reduced.function(converted.solve(ELSEWHERE).to_numpy().ravel())
    assert relative_error(model, ELSEWHERE, field.x.array) < 1e-4
    assert converted.output(ELSEWHERE).ravel()[1] == pytest.approx(plain(model, ELSEWHERE)[0], 1e-6)


def test_refusals(heat, tmp_path, monkeypatch):
    _, problem, reduced = heat
    monkeypatch.delitem(sys.modules, "lmor_fenicsx.problems.pymor_model", raising=False)
    monkeypatch.setitem(sys.modules, "pymor.models.basic", None)
    for call, message in [
        (lambda: problem.reduced_model([]), "a list of parameter dicts"),
        (lambda: problem.reduced_model(5), "a list of parameter dicts"),
        (lambda: reduced.solve({"mu": 1}), "'power' is missing"),
        (lambda: reduced.function(np.ones(3)), f"pass {reduced.size} numbers"),
        (lambda: reduced.save(tmp_path), "cannot be written"),
        (lambda: reduced.save(None), "a file's name"),
        (lambda: pickle.dumps(reduced), r"model\.save"),
        (reduced.to_pymor, "pip install pymor"),
    ]:
        with pytest.raises(lmor.LmorError, match=message):
            call()


@pytest.mark.parametrize("options", [None, thesis()], ids=["default", "thesis"])
def test_a_pickled_solution_has_all_but_its_field(options):
    solution = cooled(square(6)).problem(options=options).solve(AT)
    copies = [copy.copy(solution), copy.deepcopy(solution)]
    values = solution.function.x.array
    back = pickle.loads(pickle.dumps(solution))
    for name in vars(solution).keys() - {"_build", "function"}:
        assert getattr(back, name) == getattr(solution, name)
    with pytest.raises(lmor.LmorError, match=r"solution\.function\.x\.array"):
        _ = back.function
    assert all(np.array_equal(each.function.x.array, values) for each in copies)
