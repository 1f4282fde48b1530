"""`output_tol`: the proven bound of an output is brought below what the user allows."""

import pytest

import lmor_fenicsx as lmor
from design_models import AT, cooled, plain
from models import square, thesis

pytestmark = pytest.mark.filterwarnings("error::lmor_fenicsx.LmorWarning")


def assert_within(model, solution, allowed):
    for name, limit in allowed.items():
        true = abs(solution.outputs[name] - plain(model, solution.parameters, name)[0])
        assert true <= solution.output_errors[name] <= limit


@pytest.mark.parametrize("options", [None, thesis()], ids=["default", "thesis"])
def test_the_bound_is_met_and_holds(options):
    model, allowed = cooled(square(36)), {"J": 1e-8, "mean": 1e-7}
    problem = model.problem((3, 3), options=options)
    assert problem.solve(AT, tol=0.1).output_errors["J"] > 100 * allowed["J"]
    solution = problem.solve(AT, tol=0.1, output_tol=allowed)
    assert_within(model, solution, allowed)
    assert problem.solve(AT, tol=0.1, output_tol=allowed).work.enrichments == 0
    if options is None:
        # The dual solution has done its half: the field alone would need an error near 1e-8.
        assert solution.error > 1e-6


def test_a_sweep_meets_it_at_every_parameter():
    model, allowed = cooled(square(24)), {"J": 1e-8}
    points = [{"mu": mu, "power": mu / 5} for mu in (1, 2, 4, 7, 10)]
    for solution in model.problem((3, 3)).sweep(points, tol=0.1, output_tol=allowed):
        assert_within(model, solution, allowed)


def test_below_round_off_it_ends_with_a_warning():
    model = cooled(square(12))
    with pytest.warns(lmor.LmorWarning, match="above its output_tol = 1e-30") as caught:
        solution = model.problem().solve(AT, output_tol={"J": 1e-30})
    assert [each.filename for each in caught] == [__file__]
    assert_within(model, solution, {"J": 1e-9})


@pytest.mark.parametrize(
    ("kind", "given", "message"),
    [
        ("heat", 1e-3, "pass a dict"),
        ("heat", {"J": 0}, "positive absolute"),
        ("heat", {"J": float("nan")}, "positive absolute"),
        ("heat", {"T": 1e-3}, r"outputs are \['mean', 'J'\]"),
        ("flow", {"J": 1e-3}, "needs proven bounds"),
    ],
)
def test_refusals(kind, given, message):
    problem = cooled(square(6), kind).problem()
    with pytest.raises(lmor.LmorError, match=message):
        problem.solve(AT, output_tol=given)
    assert problem.solve(AT).error <= 1e-3
