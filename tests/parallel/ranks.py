"""Solves under several arrangements of the ranks; prints JSON. The argument names the case."""

import json
import sys

from mpi4py import MPI

import lmor_fenicsx as lmor
from lmor_fenicsx.linalg import team
from models import check, counts, cube, disc, elasticity, heat, noise, square, two_materials
from test_forms import robin_model

world = MPI.COMM_WORLD


def summary(model, solution, tol=1e-3):
    check(model, solution, tol)
    return {"size": solution.size, "error": solution.error, "counts": counts(solution)}


def groups():
    """Also counts the factorizations that this rank took part in, by the ranks sharing them."""
    shared = []
    factor = team.Mumps
    team.Mumps = lambda *args: shared.append(args[2].size if args[2:] else 1) or factor(*args)
    results = {}
    for size in (1, 2, 4):
        shared.clear()
        model = heat(square(24))
        options = lmor.Options(ranks_per_group=size, local_solver="sparse")
        results[size] = summary(model, model.problem((2, 2), options=options).solve())
        results[size]["shared"] = world.allgather(shared.count(size))
    return results


def distributed():
    """The reduced system on all ranks, and how many took part in a shared factorization."""
    shared = []
    factor = team.Mumps
    team.Mumps = lambda *args: shared.append(len(args) > 2) or factor(*args)
    results = {}
    for choice in ("updated", "distributed"):
        model = heat(square(24))
        problem = model.problem((4, 4), options=lmor.Options(reduced_solver=choice))
        results[choice] = summary(model, problem.solve()) | {
            "ranks": world.allreduce(int(any(shared)))
        }
    return results


def subcommunicator():
    model = heat(square(16, world.Split(world.rank % 2)), seed=world.rank % 2)
    return world.allgather(summary(model, model.problem(5).solve()))


def few_subdomains():
    model = heat(square(12))
    problem = model.problem((2, 1))
    problem.solve()
    model.sigma.x.array[disc(model.sigma, (0.2, 0.2), 0.1)] = 1e3
    return summary(model, problem.solve())


def assorted():
    model, outputs = robin_model()
    points = [{"k": k, "h": 1} for k in (1, 9, 33, 50)]
    sweep = model.problem(7, outputs=outputs).sweep(points)
    results = [summary(model, s) | {"output": abs(s.outputs["outlet"])} for s in sweep]
    model = elasticity(cube(3), degree=3)
    results.append(summary(model, model.problem((2, 2, 1)).solve()))
    model = two_materials(square(24), lambda x: noise(x // 0.2) > 0.6)
    problem = model.problem((3, 3), options=lmor.Options(training_tol=0.1))
    return [*results, summary(model, problem.solve({"mu": 50}))]


result = globals()[sys.argv[1]]()
if world.rank == 0:
    print(json.dumps(result))
