"""Finding the subdomains that share each unknown, with no rank seeing them all."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from dolfinx import la

from lmor_fenicsx.decomposition.block import Entity
from lmor_fenicsx.fem.pieces import Pieces, grouped
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.exchange import exchange


def find_sharing(pieces: Pieces, owners: Mapping[int, int]) -> dict[int, dict[Entity, Array]]:
    """For each subdomain that this rank owns, the global numbers of its shared unknowns.

    They are grouped by the set of subdomains that have them. Collective.
    """
    comm = pieces.space.mesh.comm
    count = pieces.vector(np.int32)
    claimed = np.concatenate([np.zeros(0, np.int32), *pieces.dofs.values()])
    np.add.at(count.array, claimed, np.int32(1))
    count.scatter_reverse(la.InsertMode.add)
    count.scatter_forward()
    pairs = [np.zeros((0, 2), np.int64)]
    for label, dofs in pieces.dofs.items():
        ids = pieces.global_ids(dofs[count.array[dofs] > 1])
        pairs.append(np.column_stack([ids, np.full(len(ids), label)]))
    mine = np.vstack(pairs)
    # All claims to one unknown meet on the rank that its number names.
    claims = exchange(comm, ((r, mine[at]) for r, at in grouped(mine[:, 0] % comm.size).items()))
    groups = group_claims(np.vstack([pairs[0], *claims]))
    found: dict[int, dict[Entity, list[Array]]] = defaultdict(lambda: defaultdict(list))
    messages = [(owners[d], (d, entity, ids)) for entity, ids in groups.items() for d in entity]
    for label, entity, ids in exchange(comm, messages):
        found[label][entity].append(ids)
    return {
        label: {entity: np.concatenate(parts) for entity, parts in found[label].items()}
        for label, owner in owners.items()
        if owner == comm.rank
    }


def group_claims(claims: Array) -> dict[Entity, Array]:
    """From rows of (unknown, subdomain), the unknowns of each set of two or more subdomains."""
    claims = claims[_distinct_rows(claims)[0]]
    ids, starts, counts = np.unique(claims[:, 0], return_index=True, return_counts=True)
    groups = {}
    for count, at in grouped(counts).items():
        if count > 1:
            sets = claims[starts[at, None] + np.arange(count), 1]
            first, which = _distinct_rows(sets)
            for k, members in grouped(which).items():
                groups[tuple(sets[first[k]].tolist())] = ids[at[members]]
    return groups


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """`np.unique`'s index and inverse along the first axis, where it is several times slower."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.logical_or.reduce([np.diff(column[order]) != 0 for column in rows.T])
    which = np.empty(len(rows), np.int64)
    which[order] = np.cumsum(is_new) - 1
    return order[is_new], which
