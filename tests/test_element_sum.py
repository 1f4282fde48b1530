"""The reduced system's storage and its updated factors, against a dense matrix."""

from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmor_fenicsx.reduced.dissection import create_layout
from lmor_fenicsx.reduced.element_sum import Elements, ElementSum, UpdatedFactors


class Grid:
    """Elements on a grid, with groups of random sizes on its edges and two random terms."""

    def __init__(self, nx, ny, seed):
        self.definite, self.phase = seed % 2 == 0, 1j if seed % 3 == 2 else 0
        self.rng = np.random.default_rng(seed)
        labels = np.arange(nx * ny).reshape(nx, ny).tolist()
        lines = [*labels, *zip(*labels, strict=True)]
        edges = [pair for line in lines for pair in zip(line, line[1:], strict=False)]
        self.groups = {d: [edge for edge in edges if d in edge] for d in range(nx * ny)}
        self.sizes = {g: int(self.rng.integers(4)) for g in [*edges, *zip(self.groups)]}
        self.terms, self.layout, self.factors = {}, None, UpdatedFactors()
        self.change(self.groups)

    def change(self, labels):
        for d in labels:
            n = sum(self.sizes[g] for g in [*self.groups[d], (d,)])
            first, second = self.rng.random((2, n, n)) + self.phase * self.rng.random((2, n, n))
            if self.definite:
                first, second = first @ first.conj().T + np.eye(n), second @ second.conj().T
            self.terms[d] = first + 3 * n * np.eye(n), second if self.rng.random() < 0.5 else None
        self.layout = create_layout(self.groups, self.sizes, self.layout)

    def check(self, weights):
        sizes = self.layout.sizes
        size, starts = (
            sum(sizes.values()),
            dict(zip(sizes, accumulate([0, *sizes.values()]), strict=False)),
        )
        dense = np.zeros((size, size), complex)
        for d, terms in self.terms.items():
            at = [starts[g] + k for g in [*self.groups[d], (d,)] for k in range(self.sizes[g])]
            assert self.layout.places[d].tolist() == at
            for weight, term in zip(weights, terms, strict=True):
                dense[np.ix_(at, at)] += 0 if term is None else weight * term
        matrix = ElementSum(Elements(self.layout, self.terms, 2), weights)
        assert np.allclose(matrix.tocsr().toarray(), dense)
        assert np.allclose(matrix.diagonal(), dense.diagonal())
        solve = self.factors.factorize(matrix, self.definite and not np.imag(weights).any())
        for x in self.rng.random((size, 2)), 1j * self.rng.random((size, 5)):
            assert np.allclose(matrix @ x, dense @ x)
            assert np.allclose(solve(x), np.linalg.solve(dense, x))


@settings(max_examples=30)
@given(st.integers(1, 8), st.integers(1, 8), st.integers(0, 99), st.sampled_from([0.0, 0.7, 0.5j]))
def test_solves_before_and_after_a_group_is_resized(nx, ny, seed, weight):
    grid = Grid(nx, ny, seed)
    grid.check((1.0, weight))
    group = list(grid.sizes)[seed % len(grid.sizes)]
    grid.sizes[group] += 2
    grid.change(group)
    grid.check((1.0, weight))
    grid.check((2.0, 0.1))


def test_a_change_refactorizes_one_front_of_each_level():
    grid = Grid(16, 16, 0)
    grid.check((1.0, 0.5))
    assert grid.factors.refactorized == 2 * 256 - 1
    grid.change([77])
    grid.check((1.0, 0.5))
    assert grid.factors.refactorized == pytest.approx(np.log2(256) + 1, abs=1)
