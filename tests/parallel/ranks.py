"""Solves under several arrangements of the ranks; prints JSON. The argument names the case."""

import gc
import json
import sys
import traceback
from collections import Counter

from mpi4py import MPI

import numpy as np
import ufl
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.linalg import factorization, team
from lmor_fenicsx.runtime import parking
from models import (
    check,
    counts,
    cube,
    disc,
    elasticity,
    heat,
    noise,
    square,
    thesis,
    two_materials,
)
from test_forms import robin_model

world = MPI.COMM_WORLD


def summary(model, solution, tol=1e-3):
    check(model, solution, tol)
    return facts(solution)


def facts(solution):
    work = solution.work
    return {
        "size": solution.size,
        "error": solution.error,
        "counts": [*counts(solution), work.factorizations, work.opened, work.closed],
    }


class Shared:
    """Watches the local factorizations that ranks share."""

    PHASES = {"training": "sample_entity", "estimator": "_sparse_neumann"}

    def __init__(self):
        self._sizes, self._phases, self.open = [], Counter(), set()
        watcher = self

        class Watched(team.Mumps):
            def __init__(self, rows, symmetric, comm):
                super().__init__(rows, symmetric, comm)
                watcher._note(comm.size)
                watcher.open.add(id(self))

            def close(self):
                watcher.open.discard(id(self))
                super().close()

        team.Mumps = Watched

    def _note(self, size):
        stack = " ".join(frame.f_code.co_qualname for frame, _ in traceback.walk_stack(None))
        self._sizes.append(size)
        self._phases.update(phase for phase, name in self.PHASES.items() if name in stack)

    def take(self, size):
        """Since the last time: how many each rank took part in, and the sum for each phase."""
        assert set(self._sizes) <= {size}
        found = {"shared": world.allgather(len(self._sizes)), **world.allreduce(self._phases)}
        self._sizes, self._phases = [], Counter()
        return found


def groups():
    """A first solve, new loads and an edit, each with its field; and the thesis' first solve."""
    shared, results = Shared(), {}
    for size in (1, 2, 4):
        model, rows = heat(square(28)), {}
        settings = {"ranks_per_group": size, "local_solver": "sparse"}
        problem = model.problem((2, 2), options=lmor.Options(**settings))
        rows["first"] = summary(model, problem.solve()) | shared.take(size)
        model.L[0][1].constants()[0].value[...] = 40
        rows["loads"] = summary(model, problem.solve()) | shared.take(size)
        model.sigma.x.array[disc(model.sigma, (0.2, 0.2), 0.1)] = 1e3
        rows["edit"] = summary(model, problem.solve()) | shared.take(size)
        model = heat(square(24))
        solution = model.problem((2, 2), options=thesis(**settings)).solve()
        results[size] = rows | {"thesis": summary(model, solution) | shared.take(size)}
    return results


def passing_problems():
    """How many shared factors are open after each problem, which the ranks drop at other times."""
    shared, model, found, kept = Shared(), heat(square(20)), [], []
    for _ in range(4):
        kept.append(model.problem((2, 1), options=lmor.Options(ranks_per_group=2)))
        kept[-1].solve()
        found.append(world.allgather(len(shared.open)))
        if world.rank == 0:
            kept.clear()
            gc.collect()
    # Such a problem has no group, and frees what is left of the others.
    model.problem((2, 1)).solve()
    found.append(world.allgather(len(shared.open)))
    teams = {team.team_of(comm, 2).py2f() for comm in (world, model.V.mesh.comm, square(2).comm)}
    # This one's factors are open at exit.
    globals()["last"] = model.problem((2, 1), options=lmor.Options(ranks_per_group=2)).solve()
    return {"open": found, "teams": len(teams)}


def failing_in_a_group():
    """The messages for a singular subdomain, and the work after it is mended."""
    model = heat(square(28))
    problem = model.problem((2, 2), options=lmor.Options(ranks_per_group=2))
    problem.solve()
    cells, message = disc(model.sigma, (0.75, 0.75), 0.15), None
    model.sigma.x.array[cells] = 0
    try:
        problem.solve()
    except lmor.LmorError as error:
        message = str(error)
    model.sigma.x.array[cells] = 5
    return summary(model, problem.solve()) | {"messages": world.allgather(message)}


def kinds():
    """Models with their arguments and parameters: plain, parametric, convection and a wave."""
    yield heat(square(16)), {}, [None]
    model = two_materials(square(16), lambda x: noise(x // 0.2) > 0.6, high=100)
    yield model, {}, [{"mu": 3}, {"mu": 50}]
    for wave in (False, True):
        model = heat(square(16), contrast=3)
        u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
        model.a.append((-60, inner(u, v) * dx) if wave else (7, inner(u.dx(0), v) * dx))
        if wave and np.iscomplexobj(model.sigma.x.array):
            model.a.append((8j, inner(u, v) * ufl.ds))
        yield model, {"product": (inner(grad(u), grad(v)) + inner(u, v)) * dx}, [None]


def kinds_in_a_group():
    """Each kind of problem after an edit: alone, in a group, and there with a cap on memory."""
    factorization.DENSE_SIZE = parking.SMALLEST = 0  # so that small problems go the large ones' way
    variants = [{}, {"ranks_per_group": 2}, {"ranks_per_group": 2, "memory": 1e4}]
    results = []
    for model, arguments, points in kinds():
        options = (lmor.Options(local_solver="sparse", training_set=2, **v) for v in variants)
        problems = [model.problem((2, 1), options=each, **arguments) for each in options]
        for problem in problems:
            problem.sweep(points)
        model.sigma.x.array[disc(model.sigma, (0.2, 0.2), 0.1)] = 2
        solutions = [problem.sweep(points)[-1] for problem in problems]
        product = arguments.get("product")
        results.append([facts(s) | {"true": model.true_error(s, product)} for s in solutions])
    return results


def distributed():
    """Each kind of problem before and after an edit, with the blocks that each rank holds."""
    results = []
    for model, arguments, points in kinds():
        problems = {
            choice: model.problem(
                (3, 2), options=lmor.Options(reduced_solver=choice, waves="trained"), **arguments
            )
            for choice in ("updated", "distributed")
        }
        for _ in range(2):
            rows = {}
            for choice, problem in problems.items():
                solution = problem.sweep(points)[-1]
                true = model.true_error(solution, arguments.get("product"))
                held = problem._prepared_solver().method.models.assembly.held
                rows[choice] = facts(solution) | {"true": true, "held": world.allgather(list(held))}
            results.append(rows)
            model.sigma.x.array[disc(model.sigma, (0.2, 0.2), 0.1)] = 2
    return results


def distributed_thesis():
    shared, results = Shared(), []
    for choice in ("updated", "distributed"):
        model = heat(square(24))
        problem = model.problem((4, 4), options=thesis(reduced_solver=choice))
        results.append(summary(model, problem.solve()) | shared.take(world.size))
    return results


def subcommunicator():
    model = heat(square(16, world.Split(world.rank % 2)), seed=world.rank % 2)
    return world.allgather(summary(model, model.problem(5).solve()))


def few_subdomains():
    model = heat(square(12))
    problems = [model.problem((2, 1), options=each) for each in (None, thesis())]
    for problem in problems:
        problem.solve()
    model.sigma.x.array[disc(model.sigma, (0.2, 0.2), 0.1)] = 1e3
    return [summary(model, problem.solve()) for problem in problems]


def idle_ranks():
    """Each kind of problem in two subdomains, and in one."""
    results = []
    for model, arguments, points in kinds():
        for subdomains, choice in [((2, 1), "updated"), ((2, 1), "distributed"), (1, "auto")]:
            options = lmor.Options(reduced_solver=choice)
            solution = model.problem(subdomains, options=options, **arguments).sweep(points)[-1]
            true = model.true_error(solution, arguments.get("product"))
            results.append([true, solution.error, solution.certified])
    return results


def assorted():
    model, outputs = robin_model()
    points = [{"k": k, "h": 1} for k in (1, 9, 33, 50)]
    sweep = model.problem(7, outputs=outputs).sweep(points)
    results = [summary(model, s) | {"output": abs(s.outputs["outlet"])} for s in sweep]
    model = elasticity(cube(3), degree=3)
    results.append(summary(model, model.problem((2, 2, 1)).solve()))
    model = two_materials(square(24), lambda x: noise(x // 0.2) > 0.6)
    problem = model.problem((3, 3), options=lmor.Options(training_tol=0.1))
    results.append(summary(model, problem.solve({"mu": 50})))
    model = heat(square(24))
    problem = model.problem((3, 3))
    for centre in [(0.5, 0.5), (0.2, 0.8), (0.7, 0.3), (0.5, 0.5)]:
        results.append(summary(model, problem.solve()))
        model.sigma.x.array[disc(model.sigma, centre, 0.1)] *= 1e3
    return results


result = globals()[sys.argv[1]]()
if world.rank == 0:
    print(json.dumps(result))
