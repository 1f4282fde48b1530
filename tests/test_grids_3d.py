"""Full 3D grids of subdomains, where the reduced system is the dearest part of an edit."""

import pytest

import lmor_fenicsx as lmor
from lmor_fenicsx.reduced import local_update, solvers
from models import check, cube, disc, heat

pytestmark = pytest.mark.complex_build


@pytest.fixture
def updates(monkeypatch):
    """Whether each solve by earlier factors has succeeded. Even small models use them."""
    succeeded, solve = [], local_update.LocalUpdate.solve

    def watched(self, rhs):
        succeeded.append((found := solve(self, rhs)) is not None)
        return found

    for name in ("LEAST_UPDATED", "SOLVE_COST", "COLUMN_COST", "INNER_COST"):
        monkeypatch.setattr(solvers, name, 0)
    monkeypatch.setattr(local_update.LocalUpdate, "solve", watched)
    return succeeded


@pytest.mark.parametrize("most_steps", [local_update.MOST_STEPS, 1])
def test_edits_are_solved_by_earlier_factors_or_else_by_new_ones(updates, monkeypatch, most_steps):
    monkeypatch.setattr(local_update, "MOST_STEPS", most_steps)
    model = heat(cube(18, "hexahedron"))
    problem = model.problem((3, 3, 3), options=lmor.Options(training="none"))
    problem.solve()
    for centre, factor in ((0.1, 0.1, 0.1), 1e3), ((0.9, 0.8, 0.9), 1e-3):
        updates.clear()
        model.sigma.x.array[disc(model.sigma, centre, 0.1)] *= factor
        check(model, problem.solve(), 1e-3, sharp=1.5)
        assert updates and updates[0] == (most_steps > 1)


def test_earlier_factors_hide_no_part_that_an_edit_sets_afloat(updates):
    model = heat(cube(12, "hexahedron"))
    model.bcs = model.bcs[:1]
    problem = model.problem((4, 3, 3))
    problem.solve()
    model.sigma.x.array[disc(model.sigma, (0.0,), 1 / 12)] *= 1e-18
    with pytest.raises(lmor.LmorError, match="singular"):
        problem.solve()
    assert updates


def test_enrichment_does_not_fill_the_edges():
    model = heat(cube(20, "hexahedron"))
    solution = model.problem((2, 2, 2), options=lmor.Options(training="none")).solve(tol=1e-7)
    check(model, solution, 1e-6)
    edges = [size for entity, size in solution.basis_sizes.items() if len(entity) == 4]
    assert max(edges) <= 4 < solution.steps  # the constant, a kernel, a trace, a correction
