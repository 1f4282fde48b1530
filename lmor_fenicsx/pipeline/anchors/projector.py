"""The passes over the subdomains that form residuals, and project new vectors."""

from collections.abc import Iterator, Mapping

import numpy as np

from lmor_fenicsx.estimation.sketch import SAMPLES
from lmor_fenicsx.linalg import packs
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pipeline.anchors.loads import Loads
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.pipeline.anchors.vectors import Block, Vectors
from lmor_fenicsx.reduced.span import Projected
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged, summed

_SAMPLED_ROWS = 4000


class Projector:
    """Serves the model as it is at creation. All is collective.

    Attributes:
        loads: The model's.
        sample_weights: (terms, m) turn the squares of a `sample` into an estimate of each term's
            squared magnitude: its energy if the finite element functions did not cancel.
    """

    def __init__(self, model: WaveModel) -> None:
        self._model, self._comm = model, model.context.comm
        self.loads = Loads(model)
        totals, counts = np.zeros((2, model.skeleton.size))
        for label, sketch in model.sketches.results.items():
            totals[model.skeleton.places[label]] += sketch.diagonal
            counts[model.skeleton.places[label]] += 1
        self._totals, self._counts = summed(self._comm, np.array([totals, counts]))
        step, terms = model.unknowns // _SAMPLED_ROWS + 1, len(model.product)
        self._sampled: dict[int, tuple[slice, Array]] = {}
        ratios = {}
        for label in model.labels:
            local = model.subdomains.matrices.results[label]
            at = slice(label % step, model.shared(label).stop, step)
            scales = (local.scales[-1] + local.scale(model.parts.diagonal or (0.0,) * terms))[at]
            self._sampled[label] = at, np.sqrt(scales)
            ratios[label] = (step * local.scales[:, at] / scales).T
        self.sample_weights = self._joined(ratios).T

    def no_vectors(self) -> Vectors:
        """An empty basis. Not collective."""
        return Vectors(0, {label: [] for label in self._model.labels})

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
            values = vectors.add_to(model.local_packs(label, count), label, coefficients)
            residual, (numbers, stack) = model.local_packs(label, count), self.loads.of(label)
            numbers = numbers[numbers < len(loads)]
            packs.combine(stack[: len(numbers)], loads[numbers], residual)
            for part, csr, rows in model.local_parts(label) if vectors.size else ():
                packs.multiply(csr, rows, values, residual, factors[part])
            yield label, residual

    def sample(self, block: Block) -> Array:
        """(m, b) some entries of a block, always the same ones, scaled as in the norm."""
        chosen = self._sampled.items()
        return self._joined({d: (block[d][:, at] * scales).T for d, (at, scales) in chosen})

    def project(self, vectors: Vectors, block: Block, combinations: Array) -> Projected:
        """Replace the block `W` by `[V W] combinations`, and form the products of these vectors."""
        model, count, padded = self._model, combinations.shape[1], packs.padded(combinations)
        shape = model.parts.count, padded.shape[1]
        boundaries = self._on_skeleton(vectors, block, combinations)
        products = np.zeros((vectors.size + count, *shape), complex)
        functionals = np.zeros((self.loads.count + self.loads.outputs, shape[1]), complex)
        skeleton, inner = np.zeros((model.skeleton.size, *shape), complex), {}
        with together(self._comm):
            for label in model.labels:
                shared, places = model.shared(label), model.skeleton.places[label]
                x = vectors.add_to(model.local_packs(label, count), label, padded)
                packs.combine(block[label], padded[vectors.size :], x)
                x[:, shared] = boundaries[:, places]
                block[label] = packs.unpack(x, 0, block[label][:count])
                numbers, loads = self.loads.of(label)
                functionals[numbers] += packs.project([loads], model.free_rows(label), x)
                stacks = [*(stack for _, stack in vectors.of(label)), block[label]]
                own, inner[label], on_boundary = self._products(label, stacks, x)
                products += own
                skeleton[places] += on_boundary
        products, functionals = summed(self._comm, products), summed(self._comm, functionals)
        whole = products.swapaxes(0, 1), functionals, self._sketches(inner, skeleton)
        return Projected(*(each[..., :count] for each in whole))

    def _on_skeleton(self, vectors: Vectors, block: Block, combinations: Array) -> Array:
        """The combinations' shared values, as packs. Neighbours must agree on their round-off."""
        model, values = self._model, np.zeros((len(self._counts), combinations.shape[1]), complex)
        with together(self._comm):
            for label, new in block.items():
                stacks = [*(stack for _, stack in vectors.of(label)), new]
                shared = np.vstack([stack[:, model.shared(label)] for stack in stacks])
                values[model.skeleton.places[label]] += shared.T @ combinations
        return packs.packed(summed(self._comm, values) / self._counts[:, None])

    def _products(self, label: int, stacks: list[Array], x: Array) -> tuple[Array, Array, Array]:
        """Each part times the packs: against the stacks, the interior's tests, and where shared."""
        shared = self._model.shared(label)
        shape = self._model.parts.count, len(x) * packs.WIDTH
        heights = sum(map(len, stacks)), SAMPLES, shared.stop - shared.start
        products, tested, on_boundary = (np.zeros((height, *shape), complex) for height in heights)
        for parts, rows, images in self._images(label, x):
            own, inside = (-1, len(parts), shape[1]), rows[: rows.searchsorted(shared.start)]
            products[:, parts] = packs.project(stacks, rows, images).reshape(own)
            tested[:, parts] = packs.project([self._tests(label)], inside, images).reshape(own)
            on_boundary[:, parts] = images[:, shared].swapaxes(0, 1).reshape(own)
        return products, tested, on_boundary

    def _images(self, label: int, x: Array) -> Iterator[tuple[list[int], Array, Array]]:
        """The parts applied to packs: some parts' numbers, their rows, and their packs in a row.

        The parts that cover most of a subdomain come together, so that a stack is read once for
        all of them. Those of surfaces come one by one.
        """
        free, parts = self._model.free_rows(label), list(self._model.local_parts(label))
        large = [part for part in parts if 2 * len(part[2]) > len(free)]
        small = [([part], part[2]) for part in parts if 2 * len(part[2]) <= len(free)]
        for group, rows in [(large, free), *small] if large else small:
            images = packs.zero_packs(x.shape[1], len(group) * len(x) * packs.WIDTH)
            for k, (_, csr, own) in enumerate(group):
                packs.multiply(csr, own, x, images[k * len(x) : (k + 1) * len(x)])
            yield [number for number, _, _ in group], rows, images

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
            sketches[label] = own + np.tensordot(tests, skeleton[places], 1)
        return self._joined(sketches)

    def _joined(self, own: Mapping[int, Array]) -> Array:
        """All subdomains' arrays, one below the other."""
        found = merged(self._comm, own)
        return np.concatenate([found[label] for label in self._model.subdomains.outlines])
