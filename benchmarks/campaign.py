"""Random models and edits, with every claim of the library checked in extended precision."""

import itertools
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np
from cases import FAMILIES, Case, at, summed
from dolfinx import fem
from dolfinx.fem import petsc
from exact import Assembler, Cells, Unreliable, extended
from harness import clock, require
from peers import create_solver
from threadpoolctl import threadpool_limits

import lmor_fenicsx as lmor

ACCURATE = 1e-6
"""A problem must not be refused if MUMPS' relative error is below this, in norm and in values.

The norm alone would pass a field that is wrong by any amount on a floating conductor, where a
far stronger part elsewhere has all the energy. The report counts those refusals apart.
"""


class Truth:
    """The exact solution of a case as it stands, at one point of its parameters."""

    def __init__(self, case, assembler, point):
        self.assembler, matrix = assembler, assembler.matrix(at(case.a, point))
        fixed = np.array([dof for bc in case.bcs for dof in bc.dof_indices()[0]], int)
        load = assembler.vector(at(case.L, point))
        self.field = assembler.solve(matrix, load, fixed, case.values.x.array)
        self.product = assembler.matrix(at([(None, case.product)], {})) if case.product else matrix
        self.outputs = {
            name: assembler.vector(at([(None, term)], {})) @ self.field
            for name, term in case.outputs.items()
        }

    def error(self, values):
        """Relative, in the product or else the energy."""
        if not np.isfinite(values).all():
            return np.inf
        norms = [
            self.assembler.norm(self.product, x)
            for x in (extended(values) - self.field, self.field)
        ]
        return float(norms[0] / norms[1])

    def worst_value(self, values):
        """The largest error of a value, over the largest value."""
        if not np.isfinite(values).all():
            return np.inf
        return float(max(abs(extended(values) - self.field)) / max(abs(self.field)))


def plain_solution(case, point):
    """What DOLFINx and MUMPS give in double precision."""
    a, L = (fem.form(case.form(case.coefficients(summed(t, point)))) for t in (case.a, case.L))
    bcs = case.bcs
    A, b = petsc.assemble_matrix(a, bcs), petsc.assemble_vector(L)
    A.assemble()
    petsc.apply_lifting(b, [a], [bcs])
    petsc.set_bc(b, bcs)
    ksp, x = create_solver("preonly", "cholesky" if case.wind is None else "lu"), b.duplicate()
    ksp.pc.setFactorSolverType("mumps")
    ksp.setOperators(A)
    try:
        ksp.solve(b, x)
        return x.array.copy() if ksp.getConvergedReason() > 0 else np.full(x.size, np.nan)
    except PETSc.Error:
        return np.full(x.size, np.nan)
    finally:
        ksp.destroy()


@dataclass
class Verdict:
    """One solve. `outcome` is certified, uncertified, refused, crashed or skipped."""

    outcome: str
    remark: str = ""
    faults: list[str] = field(default_factory=list)
    bound: float = np.nan
    error: float = np.nan
    right_in_norm: bool = False


def judge(solution, truth, tol, warned):
    """Hold a solution's claims against the truth."""
    bound, error, faults = solution.error, truth.error(solution.function.x.array), []
    remark = f"bound {bound:.4e}, true {error:.4e}, {solution.steps} steps"
    if solution.certified and not error <= bound:
        faults.append("false certificate")
    if not warned and not (error <= tol and bound <= tol):
        faults.append("miss")
    for name, exact in truth.outputs.items():
        value, claimed = float(solution.outputs[name]), solution.output_errors[name]
        off = float(abs(extended(value) - exact))
        if not off <= claimed:
            faults.append("false output bound")
            remark += f"; the output {name} = {value:.3e} ± {claimed:.3e} is off by {off:.3e}"
    outcome = "certified" if solution.certified else "uncertified"
    return Verdict(outcome, "; ".join([remark, *warned]), sorted(set(faults)), bound, error)


def judge_call(case, problem, assembler, points, tol):
    """Solve or sweep, and give a verdict for each point."""
    if case.product and min(map(case.coercivity, points)) <= 0:  # an edit took a term's material
        return [Verdict("skipped") for _ in points]
    try:
        truths = [Truth(case, assembler, point) for point in points]
    except Unreliable:
        return [Verdict("skipped") for _ in points]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if len(points) == 1:
                solutions = [problem.solve(points[0] or None, tol=tol)]
            else:
                solutions = problem.sweep(points, tol=tol)
            for solution in solutions:
                solution.function  # noqa: B018  (building the field may fail too)
    except lmor.LmorError as refusal:
        # A sweep is rightly refused if any of its points is.
        plain = [(t, plain_solution(case, p)) for t, p in zip(truths, points, strict=True)]
        error = max(truth.error(values) for truth, values in plain)
        worst = max(truth.worst_value(values) for truth, values in plain)
        faults = ["needless refusal"] if max(error, worst) < ACCURATE else []
        remark = f"MUMPS' error is {error:.1e}, and {worst:.1e} in its values; {refusal}"
        return [Verdict("refused", remark, faults, right_in_norm=error < ACCURATE) for _ in points]
    except Exception:
        return [Verdict("crashed", traceback.format_exc(-3), ["crash"]) for _ in points]
    said = [str(each.message) for each in caught if each.category is lmor.LmorWarning]
    return [
        judge(solution, truth, tol, [m for m in said if "'mu'" not in m or repr(point["mu"]) in m])
        for solution, truth, point in zip(solutions, truths, points, strict=True)
    ]


@dataclass(frozen=True)
class Record:
    """A verdict with its place in the campaign.

    `comparable` says that bound and true error are relative to one energy, which with a product
    or an offset they need not be.
    """

    number: int
    family: str
    call: str
    trained: bool
    comparable: bool
    verdict: Verdict

    def __str__(self):
        verdict = self.verdict
        title = ", ".join(verdict.faults).upper() or verdict.outcome
        return f"case {self.number}, {self.family}, {self.call}: {title}: {verdict.remark}"


def run_case(case, number, thesis=False):
    """Yields a record for each solve of a case that has been built."""
    problem = case.problem(**({"estimator": "computed"} if thesis else {}))
    assembler, held = Assembler(Cells(case.V, case.wind)), case.held
    for k, (edit, points, tol) in enumerate(case.calls()):
        if case.held != held:
            problem.bcs, held = case.bcs, case.held
        verdicts = judge_call(case, problem, assembler, points, tol)
        for point, verdict in zip(points, verdicts, strict=True):
            call = f"call {k} ({edit}, tol {tol:.1e}{f', mu {point["mu"]:.2e}' if point else ''})"
            comparable = not (case.product or case.offset)
            yield Record(number, case.name, call, case.is_trained(point), comparable, verdict)


def run_cases(seed, families, thesis=False, start=0):
    """Yields without end the records of those cases whose family's name has one of the words."""
    for number in itertools.count(start):
        case = Case(seed, number)
        if any(word in case.name for word in families):
            yield from run_case(case.build(), number, thesis)


def campaign(solves=5000, seed=0, thesis=False, families="", start=0, case=-1):
    """Random models and edits against exact solutions. `--case N` replays one, and tells all."""
    words = families.split(",")
    require(any(word in name for word in words for name in FAMILIES), "such a family exists")
    records, began = [], clock()
    with threadpool_limits(1):
        if case >= 0:
            drawn = Case(seed, case).build()
            source = run_case(drawn, case, thesis)
        else:
            source = itertools.islice(run_cases(seed, words, thesis, start), solves)
        for record in source:
            records.append(record)
            if case >= 0 or record.verdict.faults:
                print(record, flush=True)
    if case >= 0:
        print(drawn.notes)
    else:
        report(records)
        print(f"{len(records) / (clock() - began):.1f} solves a second")
    failed = {}
    for record in records:
        for fault in record.verdict.faults:
            failed.setdefault(fault, set()).add(record.number)
    for fault, numbers in failed.items():
        print(f"{fault}: cases", *sorted(numbers))
    replay = f"campaign --seed {seed}{' --thesis' * thesis} --case N"
    require(not failed, f"every claim holds. Replay a case with `{replay}`")


def report(records):
    """Counts by family, and the quantiles of bound / true error."""
    groups = {name: [r for r in records if r.family == name] for name in FAMILIES}
    groups = {name: group for name, group in groups.items() if group} | {"all": records}
    print(f"\n{'family':15} solves uncertified refused skipped  faults")
    for name, group in groups.items():
        outcomes = Counter(record.verdict.outcome for record in group)
        faults = Counter(fault for record in group for fault in record.verdict.faults)
        uncertified, refused = (outcomes[key] / len(group) for key in ("uncertified", "refused"))
        print(
            f"{name:15}{len(group):7}{uncertified:12.1%}{refused:8.1%}{outcomes['skipped']:8} ",
            ", ".join(f"{count} {fault}" for fault, count in faults.items()),
        )
    count = sum(record.verdict.right_in_norm for record in records)
    print(f"Of the refused solves, MUMPS has {count} right in the norm.")
    print(
        "\nBound / true error, if certified in the energy, with no offset and a true error > 1e-9"
    )
    print(f"{'':15}{'at a training parameter':>46}{'between them':>46}")
    print(f"{'family':15}" + f"{'solves':>10}{'least':>9}{'median':>9}{'90 %':>9}{'most':>9}" * 2)
    for name, group in groups.items():
        cells = (sharpness([r for r in group if r.trained == side]) for side in (True, False))
        print(f"{name:15}" + "".join(cells))


def sharpness(records):
    verdicts = [r.verdict for r in records if r.comparable and r.verdict.outcome == "certified"]
    ratios = [each.bound / each.error for each in verdicts if each.error > 1e-9]
    quantiles = np.quantile(ratios, [0, 0.5, 0.9, 1], method="nearest") if ratios else []
    return f"{len(ratios):10}" + "".join(f"{q:9.3g}" for q in quantiles).ljust(36)
