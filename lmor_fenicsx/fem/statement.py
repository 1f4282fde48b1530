"""What the user's function of a mesh returns, checked and compiled for one subdomain."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.derivatives import Data, Derivatives, values_of
from lmor_fenicsx.fem.forms import Sum, read_bcs, read_forms, tags_of
from lmor_fenicsx.fem.hashing import hash_rows
from lmor_fenicsx.fem.integrals import Region
from lmor_fenicsx.fem.parts import Parts
from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.fem.positions import Positions
from lmor_fenicsx.fem.probes import Probe
from lmor_fenicsx.fem.terms import TermHashes, Terms
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.records import digest

type Copies = list[tuple[fem.Constant, fem.Constant]]
"""Pairs of the user's Constant and a copy on a subdomain's mesh."""

_FORMS = ("a", "L", "product", "outputs")
_ENTRIES = ("a", "L", "bcs", "product", "outputs")


@dataclass(frozen=True)
class Claims:
    """The probes and the vertices of `dP` integrals that a subdomain has, and another may have too.

    Attributes:
        names: (n,) a hash of the integral and the point.
        points: (n, 3) where they are.
        precedences: (n, 4) of the claims under one name, only the lowest row's counts.
    """

    names: Array
    points: Array
    precedences: Array

    def __getitem__(self, at: Array) -> "Claims":
        """The claims at these indices, or under this mask."""
        return Claims(self.names[at], self.points[at], self.precedences[at])


class Statement:
    """A problem on a serial mesh that is one subdomain of a larger model.

    Args:
        stated: `(a, L)`, `(a, L, bcs)`, or a dict that may also have "product" and "outputs".
        domain: The mesh.
        cut: Its facets that lie inside the model. No `ds` integrates over them.
    """

    def __init__(self, stated: Any, domain: mesh.Mesh, cut: Array) -> None:
        if isinstance(stated, tuple) and len(stated) in (2, 3):
            stated = dict(zip(_ENTRIES, stated, strict=False))
        if not (isinstance(stated, Mapping) and {"a", "L"} <= stated.keys() <= {*_ENTRIES}):
            what = f"the keys {list(stated)}" if isinstance(stated, Mapping) else type(stated)
            raise LmorError(
                f"`forms` returned {what}; return (a, L), (a, L, bcs), or a dict with the keys "
                '"a", "L" and, if wanted, "bcs", "product" and "outputs".'
            )
        self._copies: Copies = []
        self._left_out = np.zeros(0, np.uint64)
        given = [_with_local_constants(stated.get(name), domain, self._copies) for name in _FORMS]
        self.forms = forms = read_forms(*given)
        if forms.space.mesh is not domain:
            raise LmorError(
                "`forms` used a mesh of its own; make the space on the one it is given."
            )
        if not _is_continuous(forms.space.ufl_element()):
            raise LmorError("The space is discontinuous; use a conforming element.")
        self.bcs = read_bcs(stated.get("bcs"), forms.space)
        sums = (*forms.matrices, *forms.loads, *forms.outputs.values())
        self._all = [term for terms in sums for term in terms]
        for _, form in self._all:
            _refuse_sheets_on_cuts(form, cut)
        dim = domain.topology.dim
        count = domain.topology.index_map(dim).size_local
        self._pieces = Pieces(forms.space, np.zeros(count, np.int32))
        self._cut = np.isin(domain.topology.connectivity(dim, dim - 1).array, cut).reshape(
            count, -1
        )

    @cached_property
    def matrices(self) -> Terms:
        """The terms of `a`, then the product."""
        return self._compiled(self.forms.matrices, 2)

    @cached_property
    def loads(self) -> Terms:
        """The terms of `L`."""
        return self._compiled(self.forms.loads, 1)

    @cached_property
    def outputs(self) -> Terms:
        """The outputs."""
        return self._compiled(list(self.forms.outputs.values()), 1)

    @property
    def shape(self) -> tuple[Any, ...]:
        """What must be the same in all subdomains."""
        forms = self.forms
        fixed = [[theta is None for theta in each] for each in (forms.thetas, forms.load_thetas)]
        return repr(forms.space.ufl_element()), fixed, bool(forms.matrices[-1]), list(forms.outputs)

    def fingerprint(self) -> str:
        """A hash of the forms and of all values in them, whether they have cells here or not."""
        forms = [
            (factor, form.signature(), [np.array(c.value) for c in form.constants()])
            for factor, form in self._all
        ]
        functions = [f.x.array for _, form in self._all for f in form.coefficients()]
        conditions = [values_of(bc.g) for bc in self.bcs], self.constraints()
        return digest(self.shape, forms, functions, conditions, [h.flat() for h in self.hashes()])

    def hashes(self) -> tuple[TermHashes, TermHashes, TermHashes]:
        """Hashes of what the matrices, the loads and the outputs are assembled from."""
        return self.matrices.hashes(0), self.loads.hashes(0), self.outputs.hashes(0)

    def positions(self) -> tuple[Array, Array]:
        """The points (n, 3) and kinds (n,) of all unknowns."""
        return Positions(self._pieces).of(*self._pieces.a_cell_of_each_dof(0))

    def constraints(self) -> tuple[Array, Array]:
        """For each unknown the last condition on it, counted from 1 or else 0, and its value."""
        size = len(self._pieces.dofs[0])
        conditions = np.zeros(size, np.int32)
        values = np.zeros(size, np.result_type(float, *(values_of(bc.g).dtype for bc in self.bcs)))
        for k, bc in enumerate(self.bcs, start=1):
            dofs, own = bc.dof_indices()[0], np.zeros(size, values_of(bc.g).dtype)
            bc.set(own)
            conditions[dofs], values[dofs] = k, own[dofs]
        return conditions, values

    def assemble(self) -> tuple[Parts, Parts]:
        """The parts of the matrices and of the loads."""
        return self.matrices.parts(0), self.loads.parts(0)

    @cached_property
    def claims(self) -> Claims:
        """All points of the forms that the mesh holds, including those that were left out since."""
        found = [(np.zeros(0, np.uint64), np.zeros((0, 3)), np.zeros((0, 4)))]
        for k, region in self._point_regions():
            if region.entities:
                points, precedences = region.points(0)
                found.append((_names(k, points), points, precedences))
        return Claims(*map(np.concatenate, zip(*found, strict=True)))

    def leave_out_points(self, names: Array) -> None:
        """Give up the claims of these names, which other subdomains count."""
        self._left_out = names
        if len(names) and len(self.claims.names):
            for k, region in self._point_regions():
                _leave_out(region, k, names)

    def probes(self) -> dict[tuple[float, ...], bool]:
        """For each probe's point, whether the mesh holds it."""
        found = [region.probe for _, region in self._point_regions() if region.probe]
        return {tuple(each.point.tolist()): each.location is not None for each in found}

    def derivatives(self, output: str) -> Derivatives:
        """Those of this subdomain's share of an output."""
        return Derivatives(self.forms, output, self._pieces.labels, restrict=self._restrict)

    def copies_of(self, constant: Data) -> list[Data]:
        """A Constant of the user's, and the copies that stand for it in the forms."""
        return [constant, *(copy for original, copy in self._copies if original is constant)]

    def _restrict(self, terms: Terms) -> None:
        """Take out of derived terms the cuts, and the points that other subdomains count."""
        terms.leave_out(self._cut)
        if len(self._left_out):
            lost = np.isin(self.claims.names, self._left_out)
            points = _names(0, self.claims.points)
            if np.isin(points[lost], points[~lost]).any():
                raise LmorError(
                    "two point integrals at one point of a cut count in different subdomains, so "
                    "they cannot be differentiated. Tag the vertex on all meshes that have it."
                )
            for _, _, region in terms.regions:
                if region.probe or region.measure == "vertex":
                    _leave_out(region, 0, points[lost])

    def _point_regions(self) -> list[tuple[int, Region]]:
        """The probes and `dP` integrals, with numbers that are the same in all subdomains."""
        regions = [
            r for each in (self.matrices, self.loads, self.outputs) for *_, r in each.regions
        ]
        return list(enumerate(r for r in regions if r.probe or r.measure == "vertex"))

    def _compiled(self, sums: list[Sum], rank: int) -> Terms:
        terms = Terms(sums, rank, self._pieces, self.forms.dtype)
        terms.leave_out(self._cut)
        return terms


def _leave_out(region: Region, integral: int, names: Array) -> None:
    if region.entities:
        kept = ~np.isin(_names(integral, region.points(0)[0]), names)
        rows = region.entities.pop(0)[kept]
        region.entities.update({0: rows} if len(rows) else {})


def _names(integral: int, points: Array) -> Array:
    return hash_rows(np.column_stack([np.full(len(points), integral), points]))


def _is_continuous(element: Any) -> bool:
    if element.is_mixed:
        return all(map(_is_continuous, element.sub_elements))
    return not element.discontinuous


def _with_local_constants(value: Any, domain: mesh.Mesh, copies: Copies) -> Any:
    """The forms in a nest of containers, with copies of the Constants made on other meshes."""
    if isinstance(value, Mapping):
        return {name: _with_local_constants(item, domain, copies) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_local_constants(item, domain, copies) for item in value]
    if not isinstance(value, ufl.Form):
        return value
    constants = [c for c in value.constants() if isinstance(c, fem.Constant)]
    constants = [c for c in constants if not isinstance(c, Probe)]
    if all(c.ufl_domain() is domain.ufl_domain() for c in constants):
        return value
    # All are copied, so that they keep their order, on which the form's signature depends.
    made = {c: fem.Constant(domain, np.array(c.value)) for c in constants}
    copies += made.items()
    return ufl.replace(value, made)


def _refuse_sheets_on_cuts(form: ufl.Form, cut: Array) -> None:
    for integral in form.integrals_by_type("interior_facet"):
        tags, wanted = tags_of(form, "interior_facet"), integral.subdomain_id()
        if not isinstance(tags, mesh.MeshTags):
            raise LmorError("A dS measure has lists of entities; give it MeshTags.")
        if np.isin(tags.indices[np.isin(tags.values, wanted)], cut).any():
            raise LmorError(
                f"dS({wanted}) has facets on a cut between subdomains, where only one side is at "
                "hand. Move the cut off them."
            )
