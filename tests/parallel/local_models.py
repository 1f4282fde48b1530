"""Geometries, forms and a voxel mesher for the tests of local meshing, and the plain solve."""

from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from ufl import grad, inner

from lmor_fenicsx.meshing import Grid, Group, create_local_mesh
from lmor_fenicsx.meshing.reading.arrays import reference_topology
from lmor_fenicsx.runtime.records import digest
from models import Model


def name_ends(model, dim, length=1):
    """Name the sides x = 0 and x = length."""
    for name, x in [("left", 0), ("right", length)]:
        found = model.getEntitiesInBoundingBox(x - 1e-4, -9, -9, x + 1e-4, 9, 9, dim - 1)
        model.addPhysicalGroup(dim - 1, [tag for _, tag in found], name=name)


def plate(holes=((0.375, 0.375, 0.07),), slots=(), insert=(0.75, 0.5, 0.12), turned=False):
    """The unit square with round holes, rectangular slots and a round insert."""

    def geometry(model):
        occ = model.occ
        if turned:  # the same shape, with other numbers and directions
            occ.remove([(2, occ.addDisk(5, 5, 0, 1, 1, 40))], recursive=True)
            square = [(2, occ.addRectangle(0, 0, 0, 1, 1, 77))]
            occ.rotate(square, 0.5, 0.5, 0, 1, 1, 0, np.pi)
        else:
            square = [(2, occ.addRectangle(0, 0, 0, 1, 1))]
        tools = [(2, occ.addDisk(x, y, 0, r, r)) for x, y, r in holes]
        tools += [(2, occ.addRectangle(x, y, 0, w, h)) for x, y, w, h in slots]
        if tools:
            occ.cut(square, tools[::-1] if turned else tools)
        x, y, r = insert
        disc = occ.addDisk(x, y, 0, r, r)
        occ.synchronize()
        model.addPhysicalGroup(2, [disc], name="insert")
        name_ends(model, 2)

    return geometry


def brick(cavity=(0.17, 0.25, 0.15, 0.08), turned=False):
    """A brick with a cavity, a bore along a cut, and a ball of another material across two cuts."""

    def geometry(model):
        occ = model.occ
        body = [(3, occ.addBox(0, 0, 0, 1, 1, 0.3, 50 if turned else 1))]
        if turned:
            occ.rotate(body, 0.5, 0.5, 0.15, 1, 1, 0, np.pi)
        tools = [(3, occ.addSphere(*cavity)), (3, occ.addCylinder(0.31, 0.8, -1, 0, 0, 2, 0.09))]
        occ.cut(body, tools[::-1] if turned else tools)
        ball = occ.addSphere(0.7, 0.47, 0.15, 0.11)
        occ.synchronize()
        model.addPhysicalGroup(3, [ball], name="insert")
        name_ends(model, 3)

    return geometry


def held(V, mesh, name, value):
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, mesh.facets(name))
    return fem.dirichletbc(fem.Constant(V.mesh, np.asarray(value, scalar)), dofs, V)


def measures(mesh):
    tags = {"dx": mesh.cell_tags, "ds": mesh.facet_tags, "dS": mesh.facet_tags}
    return [ufl.Measure(name, mesh.mesh, subdomain_data=data) for name, data in tags.items()]


def arguments(mesh, element):
    V = fem.functionspace(mesh.mesh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def heat(degree=1, theta=30.0):
    """Conduction, with a loss through the whole boundary by a plain `ds`."""

    def forms(mesh):
        V, u, v = arguments(mesh, ("Lagrange", degree))
        dx, ds, _ = measures(mesh)
        flux = inner(grad(u), grad(v))
        return {
            "a": [(1, flux * dx + inner(u, v) * ufl.ds), (theta, flux * dx(mesh.tag("insert")))],
            "L": [(1, inner(5, v) * ds(mesh.tag("right")))],
            "bcs": [held(V, mesh, "left", 1)],
            "outputs": {"boundary": inner(1, v) * ds},
        }

    return forms


def elasticity(degree):
    def forms(mesh):
        dim = mesh.mesh.topology.dim
        V, u, v = arguments(mesh, ("Lagrange", degree, (dim,)))
        a = inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + inner(ufl.div(u), ufl.div(v))
        L = inner(ufl.as_vector([0.3, -1, 0.5][:dim]), v) * ufl.dx
        return {"a": [(1, a * ufl.dx)], "L": [(1, L)], "bcs": [held(V, mesh, "left", [0] * dim)]}

    return forms


def eddy_currents(degree):
    def forms(mesh):
        dim = mesh.mesh.topology.dim
        V, u, v = arguments(mesh, ("N1curl", degree))
        x, dx = ufl.SpatialCoordinate(mesh.mesh), ufl.dx(degree=2 * degree)
        a = (inner(ufl.curl(u), ufl.curl(v)) + inner(u, v)) * dx
        L = inner(ufl.as_vector([x[1], 1 - x[0], x[0] * x[1]][:dim]), v) * dx
        wall = fem.locate_dofs_topological(V, dim - 1, mesh.facets("left"))
        return {"a": [(1, a)], "L": [(1, L)], "bcs": [fem.dirichletbc(fem.Function(V), wall)]}

    return forms


def plain(forms, solution):
    """The merged mesh, the problem on it, and the solution's field in that problem's space."""
    mesh, reduced = solution.function.merged()
    stated = forms(mesh)
    V = stated["a"][0][1].arguments()[0].ufl_function_space()
    function = fem.Function(V)
    function.x.array[:] = reduced.x.array
    return mesh, Model(V, stated["a"], stated["L"], stated.get("bcs", [])), function


def check(forms, solution, tol):
    """Compare with a plain DOLFINx solve on the merged mesh, which is returned."""
    mesh, model, function = plain(forms, solution)
    exact = model.reference(solution.parameters)
    function.x.array[:] -= exact.x.array
    error = model.norm(function, solution.parameters) / model.norm(exact, solution.parameters)
    assert solution.certified
    assert error <= solution.error <= tol, (error, solution.error)
    assert solution.function.unknowns == len(exact.x.array)
    return mesh


def integral(mesh, measure):
    return fem.assemble_scalar(fem.form(fem.Constant(mesh.mesh, scalar(1)) * measure)).real


@dataclass
class Voxels:
    """A mesher with no gmsh. `material` is 0 where a voxel is absent, and 2 in the "insert"."""

    material: np.ndarray
    side: int
    meshed: list = field(default_factory=list)

    @property
    def grid(self):
        return Grid(
            [np.arange(self.side, n, self.side) / len(self.material) for n in self.material.shape]
        )

    def window(self, label):
        """A subdomain's first voxel, and its voxels with a layer of the neighbours'."""
        start = self.side * np.array(self.grid.index(label))
        return start, np.pad(self.material, 1)[tuple(slice(k, k + self.side + 2) for k in start)]

    def keys(self, labels):
        core, keys = (slice(1, -1),) * self.material.ndim, {}
        for label in labels:
            _, window = self.window(label)
            if window[core].any():
                keys[label] = digest(self.side, len(self.material), window[core], window > 0)
        return keys

    def groups(self):
        dim = self.material.ndim
        return [Group(dim, 1, "insert"), Group(dim - 1, 2, "left"), Group(dim - 1, 3, "right")]

    def mesh(self, label):
        self.meshed.append(label)
        (start, window), dim = self.window(label), self.material.ndim
        voxels = np.argwhere(window[(slice(1, -1),) * dim])
        offsets = np.indices((2,) * dim).reshape(dim, -1)[::-1].T
        corners = (start + voxels[:, None] + offsets).reshape(-1, dim)
        cells = np.arange(len(corners)).reshape(len(voxels), -1)
        sides = reference_topology("quadrilateral" if dim == 2 else "hexahedron")[-2]
        steps = (2 * offsets[np.array(sides)].mean(axis=1) - 1).astype(int)
        beyond = voxels[:, None] + steps
        outside = ((beyond < 0) | (beyond >= self.side)).any(axis=2)
        facets = cells[:, sides]
        cut = facets[outside & (window[tuple(np.moveaxis(beyond + 1, 2, 0))] > 0)]
        ends = {"left": 0, "right": len(self.material)}
        return create_local_mesh(
            corners / len(self.material),
            cells,
            cut,
            {"insert": np.flatnonzero(window[tuple(voxels.T + 1)] == 2)},
            {name: facets[(corners[facets, 0] == x).all(axis=2)] for name, x in ends.items()},
        )

    def release(self):
        pass
