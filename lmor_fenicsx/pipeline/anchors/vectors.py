"""The span's vectors, subdomain by subdomain, and the fields that they give."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.decomposition.local_system import LocalLoads
from lmor_fenicsx.linalg import packs
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.parking import Parking, Slot
from lmor_fenicsx.runtime.records import record

_FULL_STACK = 8
"""New vectors join the last stack while it has fewer than these, to save calls of the kernels."""

type Block = dict[int, Array]
"""A few global vectors: a stack on the free unknowns of each of this rank's subdomains."""


@record
class Stack:
    """(vectors, free) some of the span's `vectors` on one subdomain."""

    vectors: Array


@dataclass(frozen=True)
class Vectors:
    """So many vectors `V`, in `stacks` on each of this rank's subdomains. It never changes."""

    size: int
    stacks: Mapping[int, Sequence[Slot]]

    def of(self, label: int) -> Iterator[tuple[slice, Array]]:
        """A subdomain's stacks, each with the numbers of its vectors."""
        start = 0
        for slot in self.stacks[label]:
            stack = slot.get().vectors
            yield slice(start, start := start + len(stack)), stack

    def add_to(self, x: Array, label: int, coefficients: Array) -> Array:
        """Add `V coefficients` to the packs `x`, and return them. The coefficients are padded."""
        for numbers, stack in self.of(label):
            packs.combine(stack, coefficients[numbers], x)
        return x

    def extended(self, parking: Parking, block: Block, count: int) -> "Vectors":
        """With so many further vectors. The block is used up."""
        stacks = {}
        for label, slots in self.stacks.items():
            stack = block.pop(label)
            if slots and len(last := slots[-1].get().vectors) < _FULL_STACK:
                slots, stack = slots[:-1], np.vstack([last, stack])
            stacks[label] = [*slots, parking.slot(Stack(stack))]
        return Vectors(self.size + count, stacks)


@dataclass(frozen=True)
class Fields:
    """The reduced functions of one span. It stays valid after edits."""

    comm: MPI.Intracomm
    build: Callable[..., Any]
    loads: Mapping[int, LocalLoads]
    vectors: Vectors
    transform: Array


@dataclass(frozen=True)
class Field:
    """One function of a span: with a factor of the `lift`, and only its real part if `is_real`."""

    fields: Fields
    coefficients: Array
    lift: float
    is_real: bool

    def __call__(self, labels: Collection[int] | None = None, **more: Any) -> Any:
        """The field. The arguments are as in `Answer.field`. Collective."""
        with together(self.fields.comm):
            chosen = (d for d in self.fields.vectors.stacks if labels is None or d in labels)
            values = {label: self.values(label) for label in chosen}
        return self.fields.build(values, **more)

    def values(self, label: int) -> Array:
        """Those on one of this rank's subdomains, in the order of `LocalMatrices`."""
        loads = self.fields.loads[label]
        own = packs.zero_packs(len(loads.vectors), 1)
        values = self.fields.vectors.add_to(own, label, self._of_vectors)[0, :, 0]
        values[len(values) - len(loads.lift) :] = self.lift * loads.lift
        return np.array(values.real if self.is_real else values)

    @cached_property
    def _of_vectors(self) -> Array:
        return packs.padded((self.fields.transform @ self.coefficients)[:, None])
