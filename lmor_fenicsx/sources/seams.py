"""Joining subdomains that were meshed apart: which unknowns they share, and which are fixed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.hashing import hash_rows
from lmor_fenicsx.fem.locating import first_of_each
from lmor_fenicsx.fem.sharing import group_claims
from lmor_fenicsx.fem.statement import Claims, Statement
from lmor_fenicsx.fem.terms import TermHashes
from lmor_fenicsx.fem.unknowns import order_unknowns
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.local.local_mesh import LocalMesh, number_points
from lmor_fenicsx.meshing.local.subdomain_mesh import SubdomainMesh
from lmor_fenicsx.meshing.reading.checks import place_of
from lmor_fenicsx.sources.inputs import Inputs


@dataclass(frozen=True)
class Rim:
    """What a subdomain has on the walls of its box. This is all that its neighbours are sent.

    Attributes:
        places: (n, 4) the position and the kind of each unknown there.
        conditions: The last Dirichlet condition on each, counted from 1; 0 if it is free.
        values: The Dirichlet values.
        doubtful: Whether it seems to be fixed only because a cut was taken for boundary.
        facets: A hash of the corners of each facet on a wall.
        centres: The facets' midpoints.
        cut: Whether the mesher says that a neighbour has the facet too.
        claims: Its probes and the vertices of its `dP` integrals there.
        margin: The distance within which a point is on a wall.
    """

    places: Array
    conditions: Array
    values: Array
    doubtful: Array
    facets: Array
    centres: Array
    cut: Array
    claims: Claims
    margin: float

    def towards(self, grid: Grid, label: int) -> "Rim":
        """The part that touches another box."""
        at, on = (grid.holds(label, x, self.margin) for x in (self.places, self.centres))
        unknowns = self.places[at], self.conditions[at], self.values[at], self.doubtful[at]
        facets = self.facets[on], self.centres[on], self.cut[on]
        return Rim(*unknowns, *facets, self.claims, self.margin)

    def on_cuts(self, grid: Grid, label: int) -> "Rim":
        """The part that touches another box, with only the facets that that box must have too."""
        part = self.towards(grid, label)
        cut = part.cut
        return replace(part, facets=part.facets[cut], centres=part.centres[cut], cut=cut[cut])


@dataclass(frozen=True)
class Description:
    """A subdomain's unknowns as it sees them alone, in the order of its DOLFINx space.

    Attributes:
        points: (n, 3) their positions.
        kinds: (n,) their kinds.
        on_rim: Which of them the rim has.
        rim: See `Rim`.
        fixed: Whether a Dirichlet condition holds each.
        values: The Dirichlet values, and zero elsewhere.
        hashes: Of what the matrices, the loads and the outputs are assembled from.
        probes: For each probe's point, whether the mesh holds it.
    """

    points: Array
    kinds: Array
    on_rim: Array
    rim: Rim
    fixed: Array
    values: Array
    hashes: tuple[TermHashes, TermHashes, TermHashes]
    probes: Mapping[tuple[float, ...], bool]


def describe(
    grid: Grid, label: int, local: LocalMesh, tagged: SubdomainMesh, statement: Statement
) -> Description:
    """Copy out of DOLFINx's objects all that is needed to join a subdomain to its neighbours."""
    margin, topology = local.margin, tagged.mesh.topology
    if (
        local.points.shape[1] != len(grid.shape)
        or not grid.holds(label, local.points, margin).all()
    ):
        raise LmorError(f"the mesh does not lie in its box {grid.box(label).T.tolist()}.")
    points, kinds = statement.positions()
    conditions, values = statement.constraints()
    at = np.flatnonzero(~grid.holds(label, points, -margin))
    sides = topology.connectivity(topology.dim - 1, 0).array.reshape(-1, local.cut.shape[1])
    facets = np.concatenate([tagged.cut, tagged.boundary])
    corners = local.points[np.sort(sides[facets])]
    cut = np.arange(len(facets)) < len(tagged.cut)
    on = cut | ~grid.holds(label, corners.mean(axis=1), -margin)
    rim = Rim(
        np.column_stack([points[at], kinds[at]]),
        conditions[at],
        values[at],
        _doubtful(tagged, statement.forms.space, conditions > 0)[at],
        hash_rows(corners[on]) if on.any() else np.zeros(0, np.uint64),
        corners[on].mean(axis=1),
        cut[on],
        # A probe may miss a neighbour's cell by a little, and be claimed by it too.
        statement.claims[~grid.holds(label, statement.claims.points, -1e3 * margin)],
        margin,
    )
    stated = statement.hashes(), statement.probes()
    return Description(points, kinds.astype(np.int8), at, rim, conditions > 0, values, *stated)


def join(label: int, own: Description, neighbours: Mapping[int, Rim]) -> Inputs:
    """Match a subdomain's unknowns with its neighbours', by exact position and kind.

    An unknown is fixed if any subdomain fixes it. As in DOLFINx, the last condition wins.
    """
    _require_same_facets(own.rim, neighbours)
    rims = dict(sorted({**neighbours, label: own.rim}.items()))
    labels = np.repeat(list(rims), [len(rim.places) for rim in rims.values()])
    places, conditions, values, doubtful = (
        np.concatenate([getattr(rim, name) for rim in rims.values()])
        for name in ("places", "conditions", "values", "doubtful")
    )
    distinct, numbers = number_points(places)
    mine = numbers[labels == label]
    dofs = np.full(len(distinct), -1)
    dofs[mine] = own.on_rim
    known = dofs[numbers] >= 0
    sharing = group_claims(np.column_stack([dofs[numbers[known]], labels[known]]))

    if len(stray := np.setdiff1d(mine, numbers[~doubtful])):
        raise LmorError(
            f"a Dirichlet condition fixes the cut between subdomains at "
            f"{place_of(distinct[stray[:1], :3])}. DOLFINx takes a cut for boundary, so choose the "
            "facets from the mesh's `boundary` or `facets(name)`. If an inner surface is to be "
            "fixed, make it a physical group."
        )
    strongest_first = np.argsort(-conditions, kind="stable")
    winners = strongest_first[np.unique(numbers[strongest_first], return_index=True)[1]][mine]
    fixed, lift = own.fixed.copy(), own.values.astype(values.dtype)
    fixed[own.on_rim], lift[own.on_rim] = conditions[winners] > 0, values[winners]

    unknowns = order_unknowns(np.arange(len(fixed)), own.points, own.kinds, sharing)
    order = np.argsort(unknowns.places)
    return Inputs(unknowns, fixed[order], lift[order[fixed[order]]], *own.hashes)


def lost_claims(own: Rim, neighbours: Mapping[int, Rim]) -> Array:
    """The names of a subdomain's points that a neighbour counts in its stead, ascending."""
    claims = [rim.claims for rim in (own, *neighbours.values())]
    names = np.concatenate([each.names for each in claims])
    winners = first_of_each(names, np.concatenate([each.precedences for each in claims]))
    return np.intersect1d(own.claims.names, names[winners[winners >= len(own.claims.names)]])


def _require_same_facets(own: Rim, neighbours: Mapping[int, Rim]) -> None:
    theirs = np.concatenate([own.facets[:0], *(rim.facets for rim in neighbours.values())])
    if len(wrong := np.flatnonzero(np.isin(own.facets, theirs) != own.cut)):
        fault = (
            "no neighbour has the facet at {}, which would be a crack"
            if own.cut[wrong[0]]
            else "a neighbour has the facet at {} too, but it is not marked as cut"
        )
        place = place_of(own.centres[wrong[:1]])
        raise LmorError(
            f"the mesh does not match its neighbours': {fault.format(place)}. Both sides of a cut "
            "need the same facets, to the last bit, and all ranks the same model."
        )


def _doubtful(tagged: SubdomainMesh, space: fem.FunctionSpace, fixed: Array) -> Array:
    """The unknowns on wholly fixed cut facets that no boundary, group or fixed cell explains."""
    dim, dofmap = tagged.mesh.topology.dim, space.dofmap
    nodes = fixed.reshape(-1, dofmap.bs).any(axis=1)
    doubtful = np.zeros(len(nodes), dtype=bool)
    if nodes.any() and len(tagged.cut):
        kind = fem.IntegralType.exterior_facet
        pairs = fem.compute_integration_domains(kind, tagged.mesh.topology, tagged.cut)
        cells, sides = np.reshape(pairs, (-1, 2)).T
        count = tagged.mesh.ufl_cell().num_facets
        closures = np.array(
            [dofmap.dof_layout.entity_closure_dofs(dim - 1, k) for k in range(count)]
        )
        on_cut = dofmap.list[cells[:, None], closures[sides]]
        doubtful[on_cut[nodes[on_cut].all(axis=1)]] = True
        explained = np.union1d(tagged.boundary, tagged.facet_tags.indices)
        doubtful[fem.locate_dofs_topological(space, dim - 1, explained)] = False
        doubtful[dofmap.list[nodes[dofmap.list].all(axis=1)]] = False
    return np.repeat(doubtful, dofmap.bs)
