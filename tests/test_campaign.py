"""A slice of the campaign, and checks that its reference and its verdicts can be trusted."""

import itertools
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))

from campaign import Truth, judge, plain_solution, run_case, run_cases
from cases import FAMILIES, Case
from exact import Assembler, Cells, Unreliable

QUICK = ["scalar-P1-2D", "elastic-P1-2D", "curl-2D", "convection-2D"]


def mild_case(family, outputs=False):
    """The first case of a family that double precision solves well."""
    for number in itertools.count():
        if (case := Case(0, number)).name == family:
            notes = case.build().notes
            spread = case.contrast * notes["stretch"] ** 2 / min(notes.get("mass", 1), 1)
            plain = not (case.offset or case.ranges or case.held == "none")
            if plain and spread < 1e3 and (case.outputs or not outputs):
                return case


@pytest.mark.parametrize("family", QUICK)
def test_every_claim_holds(family):
    records = list(itertools.islice(run_cases(0, [family]), 25))
    assert [str(record) for record in records if record.verdict.faults] == []
    assert sum(record.verdict.outcome == "certified" for record in records) > 12


@pytest.mark.parametrize(
    ("seed", "number", "solve"),
    [
        pytest.param(2, 101, 0, id="a cell's row that is all round-off"),
        pytest.param(2, 415, 0, id="a norm whose square is near the end of the doubles"),
        pytest.param(1, 188, 0, id="an interior with a condition number of 1e14"),
        pytest.param(1, 255, 2, id="a true coercivity that round-off seems to contradict"),
        pytest.param(1, 330, 0, id="a slender part that turns about a short interface"),
    ],
)
def test_a_hard_case_is_answered(seed, number, solve):
    records = run_case(Case(seed, number).build(), number)
    verdict = next(itertools.islice(records, solve, None)).verdict
    assert verdict.outcome in ("certified", "uncertified") and verdict.faults == []


def test_a_field_is_enriched_where_round_off_keeps_the_bound_from_showing_it():
    *_, record = itertools.islice(run_case(Case(1, 13).build(), 13), 3)
    assert record.verdict.bound > 1 and record.verdict.error < 1e-3


@pytest.mark.parametrize(
    "family", [pytest.param(f, marks=[] if f in QUICK else pytest.mark.slow) for f in FAMILIES]
)
def test_the_reference_agrees_with_dolfinx(family):
    case = mild_case(family)
    truth = Truth(case, Assembler(Cells(case.V, case.wind)), {})
    assert truth.error(plain_solution(case, {})) < 1e-8


def test_the_reference_lets_a_conductor_float():
    """Between two equal layers, a conductor takes the mean of the values outside them."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 12, 5), ("Lagrange", 1))
    x, assembler = V.tabulate_dof_coordinates()[:, 0], Assembler(Cells(V))
    metal = abs(x[V.dofmap.list].mean(axis=1) - 0.5) < 0.25

    def solve(contrast):
        matrix = assembler.matrix([(1.0, {"stiffness": np.where(metal, contrast, 1.0)})])
        fixed = np.flatnonzero(abs(x - 0.5) > 0.49)
        return assembler.solve(matrix, assembler.vector([]), fixed, x).astype(float)

    assert solve(1e20) == pytest.approx(np.interp(x, [0, 0.25, 0.75, 1], [0, 0.5, 0.5, 1]), 1e-14)
    with pytest.raises(Unreliable):
        solve(1e60)


def test_false_claims_are_found():
    case = mild_case(QUICK[0], outputs=True)
    truth = Truth(case, Assembler(Cells(case.V)), {})
    solution = case.problem(max_enrichments=100).solve(tol=0.5)
    wrong = solution.function.copy()
    wrong.x.array[:] *= 3
    outputs = {name: 3 * value for name, value in solution.outputs.items()}
    tripled = replace(solution, outputs=outputs, _build=lambda: wrong)
    assert judge(solution, truth, 0.5, []).faults == []
    assert judge(tripled, truth, 0.5, []).faults == [
        "false certificate",
        "false output bound",
        "miss",
    ]
