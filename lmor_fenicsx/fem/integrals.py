"""One UFL form, assembled and hashed subdomain by subdomain."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import cpp, fem, la, mesh
from dolfinx.fem.forms import form_cpp_class, get_integration_domains

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.compilation import compile_form
from lmor_fenicsx.fem.forms import tags_of
from lmor_fenicsx.fem.hashing import hash_rows, hash_set
from lmor_fenicsx.fem.pieces import Pieces, grouped
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.records import digest

type Part = tuple[Array, Any]
"""Global numbers of unknowns, and a sparse matrix or a vector on them."""

_COLUMNS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


@dataclass(frozen=True)
class Region:
    """A form's integrals over one measure and tag.

    Attributes:
        measure: UFL's name of the integral type.
        signature: Identifies the integrand, whatever its tag and its Functions' values.
        coefficients: The Functions in it.
        constants: The Constants in it.
        entities: By subdomain, this rank's rows of (cell), (cell, facet) or two such pairs.
    """

    measure: str
    signature: str
    coefficients: tuple[fem.Function, ...]
    constants: tuple[fem.Constant, ...]
    entities: dict[int, Array]


class PiecewiseForm:
    """A compiled form with its integration domains split by subdomain. Creation is collective."""

    def __init__(self, form: ufl.Form, pieces: Pieces, dtype: np.dtype[Any]) -> None:
        self._pieces, self._dtype, self._rank = pieces, dtype, len(form.arguments())
        # Integrals stay grouped as UFL groups them, so they keep their quadrature degree.
        groups: dict[tuple[str, Any], list[ufl.Integral]] = {}
        for integral in form.integrals():
            tag = integral.subdomain_id()
            for each in tag if isinstance(tag, tuple) else (tag,):
                groups.setdefault((integral.integral_type(), each), []).append(integral)
        self.regions = [
            _region(integrals, _entities(pieces, measure, tag, tags_of(form, measure)))
            for (measure, tag), integrals in groups.items()
        ]
        renamed = ufl.Form([i for k, g in enumerate(groups.values()) for i in _tagged(g, k)])
        self._compiled = compile_form(pieces.space.mesh.comm, renamed, dtype)
        kernels, functions = self._compiled.ufcx_form, renamed.coefficients()
        self._coefficients = [
            functions[kernels.original_coefficient_positions[k]]._cpp_object
            for k in range(kernels.num_coefficients)
        ]
        spaces = [pieces.space, *(function.function_space for function in functions)]
        self._oriented = any(space.element.needs_dof_transformations for space in spaces)
        if self._oriented:  # collective, so it must not be left to the first assembly
            pieces.space.mesh.topology.create_entity_permutations()
        self._constants = [constant._cpp_object for constant in renamed.constants()]

    def reached(self, changes: Mapping[int, Array | None], moved: Array | None) -> set[int]:
        """The subdomains that an edit reaches.

        Args:
            changes: By `id` of each changed Function a mask of cells, of each Constant None.
            moved: A mask of the cells whose coordinates changed.
        """
        labels: set[int] = set()
        owned = self._pieces.labels
        for region in self.regions:
            if any(id(constant) in changes for constant in region.constants):
                labels |= region.entities.keys()
            masks = [changes.get(id(function)) for function in region.coefficients]
            for mask in (mask for mask in (*masks, moved) if mask is not None):
                near = set(region.entities)
                if region.measure != "interior_facet":  # whose second cell may be anyone's
                    near &= set(np.unique(owned[mask[: len(owned)]]).tolist())
                labels |= {d for d in near if mask[region.entities[d][:, ::2]].any()}
        return labels

    def hashes(self, label: int) -> dict[str, Array]:
        """Hashes of all that this rank's part of a subdomain is assembled from, by integrand."""
        found: dict[str, Array] = {}
        for k, rows in self._rows(label, _COLUMNS).items():
            region = self.regions[k]
            sides = self._hash_sides(region, rows)
            if region.measure == "interior_facet" and self._sides_are_alike(k, rows, sides):
                sides = np.sort(sides, axis=1)
            constants = [_finite(np.array(c.value), "a Constant") for c in region.constants]
            name = digest(region.signature, constants)
            found[name] = found.get(name, np.zeros(2, np.uint64)) + hash_set(sides)
        return found

    def assemble(self, label: int) -> list[Part]:
        """This rank's contributions to a subdomain."""
        pieces = self._pieces
        parts = []
        if rows := self._rows(label, ("cell", "exterior_facet")):
            dofs = pieces.dofs[label]
            tensor = self._tensor(rows, pieces.compact_space)
            tensor = tensor[: len(dofs)] if self._rank == 1 else tensor[: len(dofs), : len(dofs)]
            parts.append((pieces.global_ids(dofs), tensor))
        if rows := self._rows(label, ("interior_facet",)):
            tensor = self._tensor(rows, pieces.whole_space)
            sizes = abs(tensor) if self._rank == 1 else abs(tensor).sum(0) + abs(tensor).sum(1)
            dofs = self._on_facets(label, np.vstack(list(rows.values()))[:, ::2], sizes)
            tensor = tensor[dofs] if self._rank == 1 else tensor[dofs][:, dofs]
            parts.append((pieces.global_ids(dofs), tensor))
        return parts

    def _on_facets(self, label: int, cells: Array, sizes: Array) -> Array:
        """The unknowns that a subdomain's dS integrals reach, from the sizes of their entries.

        Those of a neighbour's cell that lie off the facet may be left with round-off.
        """
        nodes = self._pieces.space.dofmap.list[cells]
        dofs = self._pieces.unrolled(nodes.ravel()).reshape(*cells.shape, -1)
        negligible = sizes[dofs] <= 1e-13 * sizes[dofs].max(axis=(1, 2), keepdims=True)
        own = self._pieces.labels_with_ghosts[cells] == label
        return np.unique(dofs[own[:, :, None] | ~negligible])

    def _rows(self, label: int, measures: Container[str]) -> dict[int, Array]:
        """A subdomain's entities of these types, by the number of their region."""
        return {
            k: region.entities[label]
            for k, region in enumerate(self.regions)
            if region.measure in measures and label in region.entities
        }

    def _hash_sides(self, region: Region, rows: Array) -> Array:
        """(entities, sides) a hash of what the kernel reads from each cell."""
        domain, cells = self._pieces.space.mesh, rows[:, ::2].ravel()
        parts = [hash_rows(domain.geometry.x[self._pieces.geometry_nodes[cells]])]
        if region.measure != "cell":
            parts.append(rows[:, 1::2].ravel().astype(np.uint64))
        if self._oriented:
            parts.append(domain.topology.get_cell_permutation_info()[cells].astype(np.uint64))
        for function in region.coefficients:
            dofmap = function.function_space.dofmap
            values = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]]
            parts.append(hash_rows(_finite(values, f"the Function {function.name!r}")))
        return hash_rows(np.column_stack(parts)).reshape(len(rows), -1)

    def _sides_are_alike(self, k: int, rows: Array, sides: Array) -> bool:
        """Whether facets give the same with their sides in the order of their hashes.

        DOLFINx chooses the "+" side by its numbering, which must not enter a key needlessly.
        """
        ordered = np.where(sides[:, :1] > sides[:, 1:], rows[:, [2, 3, 0, 1]], rows)
        one, other = (self._tensor({k: each}, self._pieces.whole_space) for each in (rows, ordered))
        excess = abs(one - other) - 1e-12 * abs(one)
        return bool(excess.max() <= 1e-15 * abs(one).max())

    def _restricted(self, rows: Mapping[int, Array], space: Any) -> Any:
        """The C++ form over these entities."""
        domains: dict[Any, list[tuple[int, Array]]] = {}
        for k, region in enumerate(self.regions):  # DOLFINx wants them all, if only empty
            flat = rows[k].ravel() if k in rows else np.zeros(0, np.int32)
            domains.setdefault(fem.IntegralType[region.measure], []).append((k, flat))
        ffi = self._compiled.module.ffi
        return form_cpp_class(self._dtype)(
            [int(ffi.cast("uintptr_t", ffi.addressof(self._compiled.ufcx_form)))],
            [space] * self._rank,
            self._coefficients,
            self._constants,
            domains,
            [],
            space.mesh,
        )

    def _tensor(self, rows: Mapping[int, Array], space: Any) -> Any:
        form, dofmap = self._restricted(rows, space), space.dofmap
        data = cpp.fem.pack_constants(form), cpp.fem.pack_coefficients(form)
        if self._rank == 1:
            vector = np.zeros(dofmap.index_map.size_local * dofmap.bs, self._dtype)
            cpp.fem.assemble_vector(vector, form, *data)
            return vector
        pattern = cpp.la.SparsityPattern(MPI.COMM_SELF, [dofmap.index_map] * 2, [dofmap.bs] * 2)
        cpp.fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        matrix = la.matrix_csr(pattern, dtype=self._dtype)
        cpp.fem.assemble_matrix(matrix._cpp_object, form, *data, [])
        return scipy.sparse.csr_array(matrix.to_scipy().tocsr(), copy=True)


def _tagged(integrals: list[ufl.Integral], tag: int) -> list[ufl.Integral]:
    return [
        ufl.Integral(i.integrand(), i.integral_type(), i.ufl_domain(), tag, i.metadata(), None)
        for i in integrals
    ]


def _region(integrals: list[ufl.Integral], entities: dict[int, Array]) -> Region:
    form = ufl.Form(_tagged(integrals, 0))
    measure = integrals[0].integral_type()
    return Region(measure, form.signature(), form.coefficients(), tuple(form.constants()), entities)


def _entities(pieces: Pieces, measure: str, tag: Any, tags: Any) -> dict[int, Array]:
    """The integration entities of this rank, by subdomain. Collective."""
    if measure == "cell" and tag == "everywhere":
        return {label: cells[:, None] for label, cells in pieces.cells.items()}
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


def _finite(values: Array, name: str) -> Array:
    if not np.isfinite(values).all():
        raise LmorError(f"{name} has a value that is NaN or infinite; set it, and solve again.")
    return values
