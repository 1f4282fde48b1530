"""What the reproduction scripts share: their command line, CSV output and the channel model."""

import argparse
import csv
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner

import lmor_fenicsx as lmor

# In front of the path, since the demo one folder up has the same name.
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "meshes"))
from thermal_channels import GEOMETRIES, material

THESIS_METHOD = {
    "training": "auto",
    "estimator": "computed",
    "enrichment": "residual",
    "retraining": "at_once",
}
TRAINING_SET = [{"mu": 10.0**k} for k in range(6)]


def arguments(description):
    """Read `--full`, `--small` and `--output`, and make the output folder."""
    parser = argparse.ArgumentParser(description=description)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--full", action="store_true", help="the size of the thesis")
    size.add_argument("--small", action="store_true", help="a size that takes seconds")
    parser.add_argument("--output", type=Path, default="output", help="folder (default: ./output)")
    parsed = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("this study runs on one rank; start it without mpirun")
    try:
        parsed.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {parsed.output}: {error.strerror}")
    return parsed


def write_csv(path, rows):
    """Write dicts as the rows of a table. A value that a row lacks is left empty."""
    rows = list(rows)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)


class Channels:
    """The thermal channels on n x n crossed squares, between the temperatures 1 and -1.

    The conductivity is 1 + mu in the conductors and 1 elsewhere. Multiples of 200 resolve the
    channels exactly; on other meshes a cell conducts if its midpoint does.

    Attributes:
        a, L, bcs, parameters: The arguments of `LocalizedProblem`.
        h1: The H1 product, in which the thesis measures errors.
        conductor: 1 on the conducting cells.
    """

    def __init__(self, n=200, geometry=1):
        self.mesh = mesh.create_unit_square(MPI.COMM_SELF, n, n, diagonal=mesh.DiagonalType.crossed)
        self.V = V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.conductor = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), name="conductor")
        u, v = TrialFunction(V), TestFunction(V)
        self.a = [
            (1, inner(grad(u), grad(v)) * dx),
            (lambda p: p["mu"], self.conductor * inner(grad(u), grad(v)) * dx),
        ]
        self.L = inner(fem.Constant(self.mesh, scalar(0)), v) * dx
        self.h1 = (inner(grad(u), grad(v)) + inner(u, v)) * dx
        left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        right = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
        self.bcs = [fem.dirichletbc(scalar(1), left, V), fem.dirichletbc(scalar(-1), right, V)]
        self.parameters = {"mu": lmor.Range(1, 1e5, log=True)}
        self.set_geometry(geometry)

    def set_geometry(self, geometry):
        """Edit the conductors to one of the `GEOMETRIES`, 1 to 5."""
        x = self.conductor.function_space.tabulate_dof_coordinates().T
        self.conductor.x.array[:] = np.any([material(m, x) for m in GEOMETRIES[geometry]], axis=0)

    def problem(self, subdomains=(8, 8), *, product=None, **options):
        """The localized problem, trained on the thesis' six parameters, with these `Options`."""
        return lmor.LocalizedProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            subdomains=subdomains,
            parameters=self.parameters,
            product=product,
            options=lmor.Options(**{**THESIS_METHOD, "training_set": TRAINING_SET, **options}),
        )
