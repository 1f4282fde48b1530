"""The tree of fronts on all shared unknowns, and which ranks work on each of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.decomposition.topology import Topology
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.fronts import Fronts
from lmor_fenicsx.linalg.symmetric import one_front
from lmor_fenicsx.reduced.dissection import Layout, create_layout
from lmor_fenicsx.runtime.records import digest


@dataclass(frozen=True)
class Node:
    """A subdomain, or a front that joins two nodes.

    Attributes:
        label: The subdomain's; None for a front.
        children: A front's, each with the int32 places of its remaining unknowns in the front.
        front: Its unknowns in the skeleton.
        shape: A hash of the places and of the front's size.
        owner: The rank that has all subdomains below; None if all ranks hold a copy of the front.
    """

    label: int | None
    children: dict[int, Array]
    front: Fronts
    shape: str
    owner: int | None


class Skeleton:
    """A nested dissection of the subdomains. It is the same on all ranks.

    Attributes:
        size: The number of shared unknowns.
        places: Where each subdomain's lie among them.
        nodes: Children come before their parents.
    """

    def __init__(self, owners: Mapping[int, int]) -> None:
        self._owners = owners
        self._topology: Topology | None = None
        self._layout: Layout | None = None
        self.size, self.places, self.nodes = 0, dict[int, Array](), list[Node]()

    def follow(self, topology: Topology) -> None:
        """Take the present entities. The tree stays as long as the same ones exist."""
        if topology is self._topology:
            return
        groups = {label: outline.entities for label, outline in topology.outlines.items()}
        sizes, owners = topology.sizes | dict.fromkeys(zip(groups), 0), self._owners
        self._topology = None
        self._layout = create_layout(groups, sizes, self._layout, sizes_last=True)
        self.size, self.places, self.nodes = self._layout.size, self._layout.places, []
        tree, (starts, widths, rows) = self._layout.tree, self._layout.fronts
        labels, position = list(tree.groups), np.empty(self.size, np.int32)
        below: dict[int, dict[int, Array]] = {}
        for f, (parent, element) in enumerate(zip(tree.parents, tree.elements, strict=True)):
            own, width = rows[starts[f] : starts[f + 1]], int(widths[f])
            position[own] = np.arange(len(own))
            children = {child: position[left] for child, left in below.pop(f, {}).items()}
            label = labels[element] if element >= 0 else None
            ranks = {self.nodes[c].owner for c in children} if label is None else {owners[label]}
            shape = digest(list(children.values()), len(own), width)
            owner = ranks.pop() if len(ranks) == 1 else None
            self.nodes.append(Node(label, children, one_front(own, width), shape, owner))
            below.setdefault(parent, {})[f] = own[width:] if label is None else self.places[label]
        self._topology = topology
