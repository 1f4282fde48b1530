"""A UFL form's integrals, compiled, with their cells or facets sorted by subdomain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.forms import get_integration_domains

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.compilation import DEFAULTS, CompilerOptions, compile_form
from lmor_fenicsx.fem.forms import tags_of
from lmor_fenicsx.fem.hashing import hash_cells, hash_columns, hash_set
from lmor_fenicsx.fem.kernels import Coefficient, Kernel
from lmor_fenicsx.fem.locating import midpoints, vertex_entities
from lmor_fenicsx.fem.pieces import Pieces, grouped
from lmor_fenicsx.fem.probes import Probe, probe_in
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.records import digest

_COLUMNS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


@dataclass(frozen=True)
class Region:
    """A form's integrals over one measure and tag.

    Attributes:
        measure: UFL's name of the integral type.
        signature: Identifies the integrand, whatever its tag and its Functions' values.
        coefficients: The Functions in it.
        constants: The Constants in it.
        entities: By subdomain, this rank's rows of (cell), (cell, facet or vertex) or two pairs.
        kernel: Computes their tensors.
        oriented: Whether the form has a space whose basis depends on the cells' orientations.
        pieces: This rank's.
        probe: That which the integrand is, if any. Its cell is then the only entity.
    """

    measure: str
    signature: str
    coefficients: tuple[Coefficient, ...]
    constants: tuple[fem.Constant, ...]
    entities: dict[int, Array]
    kernel: Kernel
    oriented: bool
    pieces: Pieces
    probe: Probe | None

    def hash(self, label: int) -> tuple[str, Array]:
        """A hash of the integrand with its Constants, and a `hash_set` of a subdomain's rows."""
        rows = self.entities[label]
        sides = self._hash_sides(label)
        if self.measure == "interior_facet" and self._sides_are_alike(rows, sides):
            sides = np.sort(sides, axis=1)
        constants = [np.array(constant.value) for constant in self.constants]
        _require_finite(all(np.isfinite(value).all() for value in constants), "a Constant")
        return digest(self.signature, constants), hash_set(sides)

    def points(self, label: int) -> tuple[Array, Array]:
        """The points (n, 3) of a subdomain's probe or vertices, and their precedences (n, 4)."""
        pieces, rows = self.pieces, self.entities[label]
        if self.probe and self.probe.location:
            point = np.pad(self.probe.point, (0, 3 - len(self.probe.point)))
            return point[None], np.array([self.probe.location.precedence])
        nodes = pieces.points[pieces.geometry_nodes[rows[:, 0]]]
        return nodes[np.arange(len(rows)), rows[:, 1]], np.pad(midpoints(nodes), [(0, 0), (1, 0)])

    def follow_probe(self) -> set[int]:
        """After the mesh has moved; returns this rank's old and new subdomain. Collective."""
        if self.probe is None:
            return set()
        before, now = set(self.entities), _by_subdomain(self.pieces, self.probe.cells()[:, None])
        self.entities.clear()
        self.entities.update(now)
        return before | now.keys()

    def _hash_sides(self, label: int) -> Array:
        """(entities, sides) a hash of what the kernel reads from each cell."""
        pieces, rows = self.pieces, self.entities[label]
        cells = rows[:, ::2].ravel()
        if self.entities is pieces.rows:
            parts = [pieces.shape_hashes(label)]
        else:
            parts = [hash_cells(pieces.points, pieces.geometry_nodes, cells)[0]]
        if self.measure != "cell":
            parts.append(rows[:, 1::2].ravel().astype(np.uint64))
        if self.oriented:
            info = pieces.space.mesh.topology.get_cell_permutation_info()
            parts.append(info[cells].astype(np.uint64))
        for coefficient in self.coefficients:
            hashes, finite = hash_cells(coefficient.values, coefficient.dofmap, cells)
            _require_finite(finite, f"the Function {coefficient.function.name!r}")
            parts.append(hashes)
        return hash_columns(parts).reshape(len(rows), -1)

    def _sides_are_alike(self, rows: Array, sides: Array) -> bool:
        """Whether facets give the same with their sides in the order of their hashes.

        DOLFINx chooses the "+" side by its numbering, which must not enter a key needlessly.
        """
        ordered = np.where(sides[:, :1] > sides[:, 1:], rows[:, [2, 3, 0, 1]], rows)
        one, other = self._summed(rows), self._summed(ordered)
        excess = abs(one - other) - 1e-12 * abs(one)
        return bool(excess.max() <= 1e-15 * abs(one).max())

    def _summed(self, rows: Array) -> Any:
        """The sum of some facets' tensors, as a sparse matrix over their cells' unknowns."""
        tensors = self.kernel.tensors(rows)
        tensors = tensors.reshape(*tensors.shape[:2], -1)
        dofs = self.pieces.cell_dofs(rows[:, ::2].ravel())
        dofs = np.unique(dofs, return_inverse=True)[1].reshape(len(rows), -1)
        columns = dofs[:, None, :] if len(self.kernel.shape) == 2 else 0
        i, j, _ = np.broadcast_arrays(dofs[:, :, None], columns, tensors)
        return scipy.sparse.csr_array((tensors.ravel(), (i.ravel(), j.ravel())))


def create_regions(
    form: ufl.Form, pieces: Pieces, dtype: np.dtype[Any], options: CompilerOptions = DEFAULTS
) -> list[Region]:
    """Compile a form, and split its integration domains by subdomain. Collective.

    A probe must be the whole form, as `separate_probes` makes it.
    """
    # Integrals stay grouped as UFL groups them, so they keep their quadrature degree.
    groups: dict[tuple[str, Any], list[ufl.Integral]] = {}
    for integral in form.integrals():
        tag = integral.subdomain_id()
        for each in tag if isinstance(tag, tuple) else (tag,):
            groups.setdefault((integral.integral_type(), each), []).append(integral)
    if probe := probe_in(form):
        entities = [_by_subdomain(pieces, probe.cells()[:, None])]
    else:
        entities = [_entities(pieces, kind, tag, tags_of(form, kind)) for kind, tag in groups]
    renamed = ufl.Form([i for k, g in enumerate(groups.values()) for i in _tagged(g, k)])
    compiled = compile_form(pieces.space.mesh.comm, renamed, dtype, options)
    coefficients = {id(function): Coefficient(function) for function in renamed.coefficients()}
    data = list(coefficients.values()), renamed.constants(), pieces
    oriented = pieces.space.element.needs_dof_transformations
    oriented |= any(coefficient.orientation.needed for coefficient in coefficients.values())
    regions = []
    for k, ((measure, _), integrals) in enumerate(groups.items()):
        own = renamed if len(groups) == 1 else ufl.Form(_tagged(integrals, 0))
        read = tuple(coefficients[id(f)] for f in own.coefficients()), tuple(own.constants())
        kernel = Kernel(compiled, measure, k, *data)
        signature = options.signature(own)
        regions.append(
            Region(measure, signature, *read, entities[k], kernel, oriented, pieces, probe)
        )
    return regions


def _tagged(integrals: list[ufl.Integral], tag: int) -> list[ufl.Integral]:
    return [
        ufl.Integral(i.integrand(), i.integral_type(), i.ufl_domain(), tag, i.metadata(), None)
        for i in integrals
    ]


def _entities(pieces: Pieces, measure: str, tag: Any, tags: Any) -> dict[int, Array]:
    """The integration entities of this rank, by subdomain. Collective."""
    if measure == "cell" and tag == "everywhere":
        return pieces.rows
    if measure == "vertex":
        return _by_subdomain(pieces, _vertices(pieces.space.mesh, tag, tags))
    domain, kind = pieces.space.mesh, fem.IntegralType[measure]
    topology, labels = domain.topology, pieces.labels
    if measure != "cell":
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
    if measure == "interior_facet":
        topology.create_entity_permutations()
        labels = pieces.labels_with_ghosts
    with together(domain.comm):
        if tag == "everywhere":
            flat = fem.compute_integration_domains(
                kind, topology, mesh.exterior_facet_indices(topology)
            )
        else:
            if isinstance(tags, mesh.MeshTags) and tags.dim != topology.dim - (measure != "cell"):
                raise LmorError(
                    f"A measure of type {measure} has tags of dimension {tags.dim}; dx takes cell "
                    "tags, and ds and dS take facet tags."
                )
            flat = dict(get_integration_domains(kind, tags, [tag])).get(tag, [])
    rows = np.array(flat, dtype=np.int32).reshape(-1, _COLUMNS[measure])
    # A facet between two subdomains goes to the one with the lower label.
    return {d: rows[at] for d, at in grouped(labels[rows[:, ::2]].min(axis=1)).items()}


def _vertices(domain: mesh.Mesh, tag: Any, tags: Any) -> Array:
    """This rank's rows of (cell, vertex) for a `dP`. Collective.

    DOLFINx takes any cell at a vertex, so the subdomain would depend on the mesh's numbering.
    """
    topology = domain.topology
    owned = topology.index_map(0).size_local
    with together(domain.comm):
        if tag == "everywhere":
            vertices = np.arange(owned)
        elif isinstance(tags, list):
            cells, corners = np.array(dict(tags).get(tag, []), int).reshape(-1, 2).T
            of_cells = topology.connectivity(topology.dim, 0)
            vertices = of_cells.array[of_cells.offsets[cells] + corners]
        elif tags.dim == 0:
            vertices = tags.find(tag)[tags.find(tag) < owned]
        else:
            raise LmorError(f"A measure dP has tags of dimension {tags.dim}; it takes vertex tags.")
    return vertex_entities(domain, vertices)


def _by_subdomain(pieces: Pieces, rows: Array) -> dict[int, Array]:
    """Rows that start with an owned cell, by its subdomain."""
    return {d: rows[at] for d, at in grouped(pieces.labels[rows[:, 0]]).items()}


def _require_finite(finite: bool, name: str) -> None:
    if not finite:
        raise LmorError(f"{name} has a value that is NaN or infinite; set it, and solve again.")
