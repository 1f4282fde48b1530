"""Writes polynomials in many elements, each of which holds its polynomial exactly.

paraview_fields.py FOLDER
"""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

import lmor_fenicsx as lmor


def power(degree):
    return lambda x: (1 + x[0] + 2 * x[1] - 3 * x[2]) ** degree


def rotation(x):
    return np.array([1 - x[1], 2 + x[0], 0 * x[0]])


def wave(x):
    return power(2)(x) + 1j * x[0]


def function(domain, element, values, dtype=float):
    u = fem.Function(fem.functionspace(domain, element), dtype=dtype)
    u.interpolate(lambda x: values(x)[: domain.geometry.dim] if u.ufl_shape else values(x))
    return u


def create_mesh(cell, n=3):
    kind = mesh.CellType[cell]
    if mesh.cell_dim(kind) == 2:
        return mesh.create_unit_square(MPI.COMM_WORLD, n, n, kind)
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, kind)


def write_all(folder):
    for cell in ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]:
        domain = create_mesh(cell)
        fields = {f"P{k}": function(domain, ("Lagrange", k), power(k)) for k in (1, 2, 3)}
        fields["vector"] = function(domain, ("Lagrange", 2, (domain.geometry.dim,)), rotation)
        fields["wave"] = function(domain, ("Lagrange", 2), wave, complex)
        fields["DG0"] = function(domain, ("DG", 0), power(1))
        lmor.write_paraview(folder / f"{cell}.continuous.vtu", **fields)
        for k in (1, 2):
            element = basix.ufl.element("N1curl", cell, k)
            fields[f"N{k}"] = function(domain, element, lambda x: (1 - 2j) * rotation(x), complex)
        lmor.write_paraview(folder / f"{cell}.broken.vtu", **fields)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write_all(folder)
    two_cells = function(create_mesh("triangle", 1), ("Lagrange", 2), power(2))
    lmor.write_paraview(folder / "two_cells.vtu", P2=two_cells)
    try:
        lmor.write_paraview(folder / "two_cells.vtu" / "below_a_file.vtu", two_cells)
    except lmor.LmorError as error:
        messages = MPI.COMM_WORLD.gather(str(error))
        print(*messages or [], sep="\n")
