"""Gradients, output tolerances and reduced models on several ranks, against a serial twin."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import lmor_fenicsx as lmor
from design_models import AT, by_differences, cooled, plain
from models import midpoints, noise, square, tags

comm = MPI.COMM_WORLD
for kind in ("heat", "flow"):
    model, twin = cooled(square(12), kind), cooled(square(12, MPI.COMM_SELF), kind)
    problem = model.problem((3, 3))
    names = ["film", "heat", "cold"]
    wanted = ["mu", model.sigma, *(model.data[name] for name in names)]
    by_mu, by_sigma, *others = problem.gradient("J", wanted, AT, tol=1e-7)
    assert by_mu == pytest.approx(by_differences(twin, AT, "mu"), rel=1e-5)
    for name, found in zip(names, others, strict=True):
        assert found.sum() == pytest.approx(by_differences(twin, AT, twin.data[name]), rel=1e-5)
    owned = model.sigma.function_space.dofmap.index_map.size_local
    along = comm.allreduce((by_sigma * noise(midpoints(model.sigma), 5))[:owned].sum())
    direction = noise(midpoints(twin.sigma), 5)
    assert along == pytest.approx(by_differences(twin, AT, twin.sigma, direction), rel=1e-5)

    reduced, exact = problem.reduced_model([AT], tol=1e-7), plain(twin, AT)
    coefficients = reduced.solve(AT)
    values = reduced.basis @ coefficients + reduced.lift
    start, stop = model.V.dofmap.index_map.local_range
    assert np.allclose(reduced.function(coefficients).x.array[: stop - start], values[start:stop])
    orders = [np.lexsort(x.round(9).T) for x in (reduced.points, twin.V.tabulate_dof_coordinates())]
    assert np.allclose(values[orders[0]], exact[1][orders[1]], rtol=1e-6)
    reduced.save(sys.argv[1])
    assert len(np.load(sys.argv[1])["lift"]) == len(values)
    comm.barrier()

    for wrong in ("power", "nu", model.sigma):
        with pytest.raises(lmor.LmorError, match="differ between the ranks|`wrt` is 'nu'"):
            problem.gradient("J", wrong if comm.rank == 1 else "mu", AT)

model, twin = cooled(square(24)), cooled(square(24, MPI.COMM_SELF))
problem = model.problem((3, 3))
solution = problem.solve(AT, tol=0.1, output_tol={"J": 1e-8})
assert abs(solution.outputs["J"] - plain(twin, AT)[0]) <= solution.output_errors["J"] <= 1e-8
with pytest.raises(lmor.LmorError, match="differ between the ranks"):
    problem.solve(AT, output_tol={"J": 1e-8} if comm.rank else None)

# Data in a part of the mesh: the fields are built there alone, and must be right at its rim.
for each in (model, twin):
    domain, (u, v) = each.V.mesh, each.a[0][1].arguments()[::-1]
    part = ufl.dx(1, subdomain_data=tags(domain, lambda x: (x[0] < 2 / 3) & (x[1] < 2 / 3)))
    each.data["local"] = each.sigma.copy()
    each.a.append((1, each.data["local"] * ufl.inner(ufl.grad(u), ufl.grad(v)) * part))
found = model.problem((3, 3)).gradient("J", model.data["local"], AT, tol=1e-7)
owned = model.sigma.function_space.dofmap.index_map.size_local
expected = by_differences(twin, AT, twin.data["local"])
assert comm.allreduce(found[:owned].sum()) == pytest.approx(expected, rel=1e-5)

if comm.rank == 0:
    print("all held")
