"""On a periodic mesh an unknown has two positions, so subdomains may order it differently."""

from collections.abc import Mapping

import numpy as np
from dolfinx.mesh import Mesh

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.unknowns import Unknowns
from lmor_fenicsx.runtime.records import digest


def require_same_order(domain: Mesh, unknowns: Mapping[int, Unknowns]) -> None:
    """Refuse unless all subdomains order what they share alike. Collective.

    `unknowns` are those of this rank's subdomains.
    """
    if domain.geometry.index_map().size_global == domain.topology.index_map(0).size_global:
        return  # each vertex has one position
    orders = set()
    for own in unknowns.values():
        ids = np.empty_like(own.ids)
        ids[own.places] = own.ids
        orders |= {(entity, digest(ids[at])) for entity, (at, _) in own.shared.items()}
    seen: dict[tuple[int, ...], str] = {}
    for entity, order in sorted(set().union(*domain.comm.allgather(orders))):
        if seen.setdefault(entity, order) != order:
            raise LmorError(
                f"The mesh is periodic: the subdomains {entity} see the unknowns that they share "
                "at different positions. Use at least three subdomains along each periodic "
                "direction, or keep the periodic seam inside subdomains."
            )
