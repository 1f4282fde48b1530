"""Forms of every kind, and a comparison of a source's parts with DOLFINx's own assembly.

Run as a script, it makes the comparison on all ranks and prints some hashes as JSON.
"""

import json
from dataclasses import astuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, la, mesh
from ufl import curl, div, dx, grad, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.sources.mesh_source import MeshSource
from models import facet_tags, heat, rebuilt, side, square, tags

PHASE = 1 + 2j if np.dtype(scalar).kind == "c" else 3.0


def uneven(domain, element):
    """A Function with small whole values, which are the same on every machine."""
    function = fem.Function(fem.functionspace(domain, element))
    function.x.array[:] = PHASE * (1 + np.arange(len(function.x.array)) % 7)
    function.x.scatter_forward()
    return function


def arguments(domain, element):
    V = fem.functionspace(domain, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def sheets(comm):
    """Tags, convection, and facets on the boundary, inside subdomains and between them."""
    domain = mesh.create_unit_square(comm, 8, 8, ghost_mode=mesh.GhostMode.shared_facet)
    V, u, v = arguments(domain, ("Lagrange", 2))
    lines = [(0, 1.0), (1, 0.5), (1, 0.25)]
    facets = facet_tags(domain, *(lambda x, k=k, at=at: np.isclose(x[k], at) for k, at in lines))
    ds, dS = (ufl.Measure(name, domain, subdomain_data=facets) for name in ("ds", "dS"))
    part = dx(1, subdomain_data=tags(domain, lambda x: x[0] > x[1]))
    k, w = uneven(domain, ("DG", 0)), uneven(domain, ("Lagrange", 1))
    flow = fem.Constant(domain, np.array([1, -2], scalar))
    first = k * inner(grad(u), grad(v)) * dx + inner(ufl.dot(flow, grad(u)), v) * part
    second = w * inner(u, v) * ds(1) + inner(u.dx(0)("+"), v.dx(0)("+")) * dS(2)
    second += k("+") * w("-") * inner(u.dx(1)("+"), v("-")) * dS(3)
    return {
        "a": [(1, first), (0.5, second), (lambda _: 1.0, second)],
        "L": inner(w, v) * dx + inner(k("-"), v("+")) * dS((2, 3)) + inner(2, v) * ufl.ds,
        "bcs": [side(V, 0, 0, PHASE)],
        "outputs": {"part": inner(k, v) * part},
        "subdomains": (3, 2),
    }


def hexahedra(comm):
    domain = mesh.create_unit_cube(comm, 4, 2, 2, mesh.CellType.hexahedron)
    V, u, v = arguments(domain, ("Lagrange", 1, (3,)))
    w = uneven(domain, ("Lagrange", 1, (3,)))
    return {
        "a": (inner(grad(u), grad(v)) + w[1] * inner(div(u), div(v))) * dx(degree=2),
        "L": inner(w, v) * ufl.ds,
        "bcs": [side(V.sub(1), 0, 0, 2)],
        "subdomains": (2, 2, 2),
    }


def mixed_nedelec(comm):
    """Both the arguments and a coefficient need transformations."""
    domain = mesh.create_unit_cube(comm, 2, 2, 2)
    edge = basix.ufl.element("N1curl", "tetrahedron", 2)
    nodal = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    _, u, v = arguments(domain, basix.ufl.mixed_element([nodal, edge]))
    (p, E), (q, F), w = ufl.split(u), ufl.split(v), uneven(domain, edge)
    return {
        "a": (inner(curl(E), curl(F)) + inner(p, F) + w[0] * inner(E, q)) * dx(degree=2),
        "L": inner(w, F + q) * dx(degree=2),
        "subdomains": (2, 1, 2),
    }


def nedelec_sheet(comm):
    domain = mesh.create_unit_square(comm, 4, 4, ghost_mode=mesh.GhostMode.shared_facet)
    _, u, v = arguments(domain, ("N1curl", 2))
    dS = ufl.dS(1, subdomain_data=facet_tags(domain, lambda x: np.isclose(x[1], 0.5)))
    w = uneven(domain, ("N1curl", 1))
    return {
        "a": inner(u, v) * dx + w("-")[1] * inner(u("+")[0], v("-")[0]) * dS,
        "L": inner(w("+")[0], v("-")[0]) * dS,
        "subdomains": (2, 2),
    }


def curved(_):
    def bend(x):
        x = np.round(8 * x) / 8
        return x + x[:, ::-1] ** 2 / 4

    _, u, v = arguments(rebuilt(square(4, MPI.COMM_SELF), 0, 2, bend), ("Lagrange", 3))
    a, L = inner(grad(u), grad(v)) * dx(degree=4), inner(1, v) * ufl.ds(degree=3)
    return {"a": a, "L": L, "product": a, "subdomains": (3, 3)}


CASES = [sheets, hexahedra, mixed_nedelec, nedelec_sheet, curved]


def source_of(problem):
    source = MeshSource(problem._context, problem._forms, problem.subdomains.values)
    source.bcs = problem.bcs
    return source


def numbers(index_map, block):
    """The global numbers of a rank's unknowns, ghosts included."""
    nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return (index_map.local_to_global(nodes)[:, None] * block + np.arange(block)).ravel()


def plain(terms, V, rank):
    """A sum of (factor, form), assembled by DOLFINx, as a dense array on all ranks."""
    index_map, block = V.dofmap.index_map, V.dofmap.bs
    owned = numbers(index_map, block)[: index_map.size_local * block]
    total = np.zeros((index_map.size_global * block,) * rank, complex)
    for factor, form in terms:
        if rank == 1:
            vector = fem.assemble_vector(fem.form(form))
            vector.scatter_reverse(la.InsertMode.add)
            total[owned] += factor * vector.array[: len(owned)]
        else:
            matrix = fem.assemble_matrix(fem.form(form))
            matrix.scatter_reverse()
            columns = numbers(matrix.index_map(1), block)
            total[np.ix_(owned, columns)] += factor * matrix.to_scipy().toarray()
    return V.mesh.comm.allreduce(total)


def assert_close(found, expected):
    assert np.abs(found - expected).max() <= 1e-12 * np.abs(expected).max()


def compare(problem, source):
    """The matrices, loads, outputs, Dirichlet values and fields are those of DOLFINx."""
    forms = problem._forms
    V, comm = forms.space, problem.mesh.comm
    mine = [label for label in source.hashes() if source.owners[label] == comm.rank]
    outputs, loads, matrices = (
        dict(zip(mine, map(ask(mine), mine), strict=True))
        for ask in (source.outputs, source.loads, source.matrices)
    )
    unknowns = {d: source._inputs[d].unknowns for d in mine}
    ids = {d: u.ids[np.argsort(u.places)][matrices[d].order] for d, u in unknowns.items()}
    for k, terms in enumerate(forms.matrices):
        expected, weights = plain(terms, V, 2), np.eye(len(forms.matrices))[k]
        found = np.zeros_like(expected)
        for d, local in matrices.items():
            matrix = local.matrix(weights)
            assert matrix.has_canonical_format
            dense, roots = matrix.toarray(), np.sqrt(local.scales[k] + 1e-300)
            found[np.ix_(ids[d], ids[d])] += dense
            assert (
                np.linalg.eigvalsh((abs(dense) + abs(dense.T)) / roots / roots[:, None])[-1] < 2.001
            )
            assert local.outline.terms[k] == dense.any() == (local.values[k] is not None)
            assert np.iscomplexobj(dense) == dense.imag.any()
        assert_close(comm.allreduce(found), expected)
    for sums, records in [(forms.loads, loads), (forms.outputs.values(), outputs)]:
        for k, terms in enumerate(sums):
            expected = plain(terms, V, 1)
            found = np.zeros_like(expected)
            for d, local in records.items():
                found[ids[d]] += local.vectors[:, k]
            assert_close(comm.allreduce(found), expected)

    own = numbers(V.dofmap.index_map, V.dofmap.bs)
    held = np.full(len(own), np.nan, scalar)
    for bc in problem.bcs:
        bc.set(held)
    given = {
        i: x
        for part in comm.allgather(dict(zip(own, held, strict=True)))
        for i, x in part.items()
        if x == x
    }
    for d, local in matrices.items():
        free = local.outline.interior + local.outline.shared
        assert [given.get(i) for i in ids[d]] == [None] * free + loads[d].lift.tolist()

    for factor in (1.0, 1j):
        values = {d: factor * ids[d] for d in mine}
        assert np.allclose(source.ordered_field_builder()(values).x.array, factor * own)
        values = {d: values[d][np.argsort(matrices[d].order)] for d in mine}
        assert np.allclose(source.field_builder()(values).x.array, factor * own)


def hashes_around_an_edit(comm):
    model = heat(square(16, comm))
    problem = model.problem((4, 3))
    source = source_of(problem)
    found = [source.hashes()]
    model.sigma.x.array[model.sigma.x.array.real > 95] = 1
    problem.mesh.geometry.x[problem.mesh.geometry.x[:, 1] > 0.9, 1] += 0.25
    found.append(source.hashes())
    compare(problem, source)
    return [[list(astuple(each)) for each in hashes.values()] for hashes in found]


if __name__ == "__main__":
    for case in CASES:
        problem = lmor.LocalizedProblem(**case(MPI.COMM_WORLD))
        compare(problem, source_of(problem))
    found = hashes_around_an_edit(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
