"""The problems whose results tests/data/store-af7a004.zip holds. Changing one orphans its entries.

That store was written by the commit af7a004, first on the path, with `python frozen_models.py ZIP`.
"""

import sys
import tempfile
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import lmor_fenicsx as lmor
from models import Model

POINT, TOL = {"mu": 7.0}, 1e-5

THESIS = {"estimator": "computed"}
COARSE_TRAINING = {"training_tol": 0.3, "training_set": 2}


def held(V, where, value):
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, where), V)


def parametric():
    """A strip of parametric conductivity across four subdomains; also the problem's arguments."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 16, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strip = fem.Function(fem.functionspace(domain, ("DG", 0)))
    strip.interpolate(lambda x: (abs(x[0] - 0.5) < 0.125) & (x[1] > 0.25))
    flux = inner(grad(u), grad(v))
    model = Model(
        V,
        [(1, flux * dx), (lambda p: p["mu"], strip * flux * dx)],
        [(1, inner(3.0, v) * dx)],
        [held(V, lambda x: x[0] < 1e-9, 1.0)],
        parameters={"mu": lmor.Range(1, 100, log=True)},
    )
    return model, {"subdomains": (2, 2), "outputs": {"mean": inner(1.0, v) * dx}}


def loaded(load):
    """Two subdomains that are large enough for MUMPS to condense them."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 32, 16, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    source = fem.Constant(domain, load)
    bcs = [held(V, lambda x: x[0] * x[1] < 1e-9, 0.0)]
    return Model(V, [(1, inner(grad(u), grad(v)) * dx)], [(1, inner(source, v) * dx)], bcs)


def notched_plate(model):
    occ = model.occ
    occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addRectangle(1.25, 0.75, 0, 0.25, 1))])
    occ.synchronize()
    found = model.getEntitiesInBoundingBox(-0.01, -1, -1, 0.01, 2, 1, 1)
    model.addPhysicalGroup(1, [tag for _, tag in found], name="left")


def conduction(data):
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    left = fem.locate_dofs_topological(V, 1, data.facets("left"))
    return {
        "a": [(1, inner(grad(u), grad(v)) * dx)],
        "L": [(1, inner(1.0, v) * dx)],
        "bcs": [fem.dirichletbc(np.float64(0), left, V)],
    }


def meshed(**arguments):
    return lmor.GeometryProblem(
        notched_plate, conduction, subdomains=(2, 2), mesh_size=0.2, comm=MPI.COMM_SELF, **arguments
    )


def write(archive):
    with tempfile.TemporaryDirectory() as store:
        model, arguments = parametric()
        options = lmor.Options(**THESIS, **COARSE_TRAINING)
        print(model.problem(**arguments, store=store, options=options).solve(POINT, tol=TOL).work)
        options = lmor.Options(**THESIS)
        print(meshed(store=store, options=options).solve().work)
        for load in (1.0, 1e24):
            print(loaded(load).problem((2, 1), store=store, options=options).solve())
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as packed:
            for path in sorted(filter(Path.is_file, Path(store).rglob("*"))):
                packed.write(path, path.relative_to(store))


if __name__ == "__main__":
    write(sys.argv[1])
