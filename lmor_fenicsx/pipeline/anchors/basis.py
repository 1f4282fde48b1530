"""The span's vectors, subdomain by subdomain, and their products with the local matrices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.decomposition.symmetric_terms import Csr
from lmor_fenicsx.estimation.sketch import SAMPLES
from lmor_fenicsx.linalg import packs
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pipeline.anchors.loads import Loads
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.reduced.span import Projected
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged, summed
from lmor_fenicsx.runtime.parking import Slot
from lmor_fenicsx.runtime.records import record

_FULL_STACK = 8
"""New vectors join the last stack while it has fewer than these, to save calls of the kernels."""

type Block = dict[int, Array]
"""A few global vectors: packs for each of this rank's subdomains, zero on the fixed unknowns."""


@record
class Stack:
    """(vectors, free) some of the span's `vectors` on one subdomain."""

    vectors: Array


@dataclass(frozen=True)
class Vectors:
    """The vectors `V`: the `stacks` of each of this rank's subdomains. It never changes."""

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

    def extended(self, model: WaveModel, block: Block, count: int) -> "Vectors":
        """With the first columns of a block as further vectors."""
        stacks = {}
        for label, slots in self.stacks.items():
            free = model.shared(label).stop
            last = slots[-1].get().vectors if slots else np.zeros((0, free))
            kept = len(last) if len(last) < _FULL_STACK else 0
            stack = np.empty((kept + count, free), complex)
            stack[:kept] = last[:kept]
            packs.unpack(block[label], 0, stack[kept:])
            stacks[label] = [*slots[: len(slots) - bool(kept)], model.parking.slot(Stack(stack))]
        return Vectors(stacks)


class Projector:
    """The passes over the subdomains, for the model as it is at creation. All is collective.

    Attributes:
        loads: The model's.
    """

    def __init__(self, model: WaveModel) -> None:
        self._model, self._comm = model, model.context.comm
        self.loads = Loads(model)
        totals, counts = np.zeros((2, model.skeleton.size))
        for label, sketch in model.sketches.results.items():
            totals[model.skeleton.places[label]] += sketch.diagonal
            counts[model.skeleton.places[label]] += 1
        self._totals, self._counts = summed(self._comm, np.array([totals, counts]))

    def no_vectors(self) -> Vectors:
        """An empty basis. Not collective."""
        return Vectors({label: [] for label in self._model.labels})

    def load_sketches(self) -> Array:
        """(tests, loads) `Zᴴ F`."""
        model, count = self._model, self.loads.count
        skeleton, inner = np.zeros((model.skeleton.size, count), complex), {}
        with together(self._comm):
            for label in model.labels:
                (numbers, stack), shared = self.loads.of(label), model.shared(label)
                stack, numbers = stack[numbers < count], numbers[numbers < count]
                skeleton[np.ix_(model.skeleton.places[label], numbers)] += stack[:, shared].T
                inner[label] = np.zeros((SAMPLES, count), complex)
                tests = self._tests(label)[:, : shared.start]
                inner[label][:, numbers] = tests.conj() @ stack[:, : shared.start].T
        return self._sketches(inner, skeleton)

    def residuals(
        self, vectors: Vectors, coefficients: Array, operators: Array, loads: Array
    ) -> Iterator[tuple[int, Array]]:
        """Each subdomain's part of `F loads − A V coefficients`, as packs. Not collective.

        Args:
            vectors: `V`.
            coefficients: (k, b).
            operators: (parts, b) the factors that give `A`, for each column.
            loads: (loads, b).
        """
        count, model = coefficients.shape[1], self._model
        coefficients, factors, loads = map(packs.padded, (coefficients, -operators, loads))
        for label in model.labels:
            height = len(model.subdomains.matrices.results[label].order)
            values = vectors.add_to(packs.zero_packs(height, count), label, coefficients)
            residual, (numbers, stack) = np.zeros_like(values), self.loads.of(label)
            numbers = numbers[numbers < len(loads)]
            packs.combine(stack[: len(numbers)], loads[numbers], residual)
            for part, csr, rows in self._parts(label):
                packs.multiply(csr, rows, values, residual, factors[part])
            yield label, residual

    def project(self, vectors: Vectors, size: int, block: Block, count: int) -> Projected:
        """The products of the first `count` columns of a block, with `size` vectors in `V`."""
        model, width = self._model, packs.padded(np.zeros((0, count))).shape[1]
        parts = np.zeros((len(model.parts.parts), size + count, width), complex)
        functionals = np.zeros((self.loads.count + self.loads.outputs, width), complex)
        skeleton, inner = np.zeros((model.skeleton.size, len(parts), width), complex), {}
        with together(self._comm):
            for label, x in block.items():
                shared, (numbers, loads) = model.shared(label), self.loads.of(label)
                new = packs.unpack(x, 0, np.empty((count, shared.stop), complex))
                stacks = [*vectors.of(label), (slice(size, None), new)]
                own = np.zeros((len(numbers), width), complex)
                packs.project(loads, np.arange(shared.stop, dtype=np.int32), x, own)
                functionals[numbers] += own
                tested, image = np.zeros((len(parts), SAMPLES, width), complex), np.empty_like(x)
                for part, csr, rows in self._parts(label):
                    image[:, shared] = 0
                    packs.multiply(csr, rows, x, image)
                    for place, stack in stacks:
                        packs.project(stack, rows, image, parts[part, place])
                    inside = rows[: np.searchsorted(rows, shared.start)]
                    packs.project(self._tests(label), inside, image, tested[part])
                    on_boundary = image[:, shared].transpose(1, 0, 2).reshape(-1, width)
                    skeleton[model.skeleton.places[label], part] += on_boundary
                inner[label] = tested.swapaxes(0, 1).reshape(SAMPLES, -1)
        sketches = self._sketches(inner, skeleton.reshape(len(skeleton), len(parts) * width))
        products = summed(self._comm, parts), summed(self._comm, functionals)
        whole = (*products, sketches.reshape(-1, len(parts), width))
        return Projected(*(each[..., :count] for each in whole))

    def transformed(self, vectors: Vectors, block: Block, own: Array, others: Array) -> Block:
        """`W own + V others` for the columns `W` of a block, which is used up."""
        model, result = self._model, {}
        skeleton = model.skeleton_packs(own.shape[1])
        own, others = packs.padded(own), packs.padded(others)
        with together(self._comm):
            for label in list(block):
                shared, x = model.shared(label), block.pop(label)
                result[label] = y = packs.zero_packs(x.shape[1], own.shape[1])
                packs.combine(
                    packs.unpack(x, 0, np.empty((len(own), shared.stop), complex)), own, y
                )
                skeleton[:, model.skeleton.places[label]] += vectors.add_to(y, label, others)[
                    :, shared
                ]
        # After cancellation, round-off would let neighbours disagree on their shared values.
        skeleton = summed(self._comm, skeleton) / self._counts[:, None]
        for label, y in result.items():
            y[:, model.shared(label)] = skeleton[:, model.skeleton.places[label]]
        return result

    def _parts(self, label: int) -> Iterator[tuple[int, Csr, Array]]:
        free = self._model.shared(label).stop
        for part, csr, rows in self._model.local_parts(label):
            yield part, csr, rows[: np.searchsorted(rows, free)]

    def _tests(self, label: int) -> Array:
        tests = self._model.sketches.results[label].tests
        assert tests is not None
        return tests

    def _sketches(self, inner: Mapping[int, Array], skeleton: Array) -> Array:
        """Add each subdomain's share of the skeleton's sum to the sketches of its interior."""
        model, skeleton, sketches = self._model, summed(self._comm, skeleton), {}
        for label, own in inner.items():
            places = model.skeleton.places[label]
            shares = model.sketches.results[label].diagonal / self._totals[places]
            tests = self._tests(label)[:, model.shared(label)].conj() * shares
            sketches[label] = own + tests @ skeleton[places]
        sketches = merged(self._comm, sketches)
        return np.vstack([sketches[label] for label in model.subdomains.outlines])
