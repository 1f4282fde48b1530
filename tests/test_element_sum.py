"""The reduced system's storage and its updated factors, against a dense matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmor_fenicsx.reduced.dissection import Front, Numbering
from lmor_fenicsx.reduced.element_sum import ElementSum, Layout


class Grid:
    """Elements on a grid, with groups of random sizes on its edges and two random terms."""

    def __init__(self, nx, ny, seed):
        self.rng = np.random.default_rng(seed)
        labels = np.arange(nx * ny).reshape(nx, ny).tolist()
        lines = [*labels, *zip(*labels, strict=True)]
        edges = [pair for line in lines for pair in zip(line, line[1:], strict=False)]
        self.groups = {d: [edge for edge in edges if d in edge] for d in range(nx * ny)}
        self.sizes = {g: int(self.rng.integers(4)) for g in [*edges, *zip(self.groups)]}
        self.terms, self.layout = {}, None
        self.change(self.groups)

    def change(self, labels):
        for d in labels:
            n = sum(self.sizes[g] for g in [*self.groups[d], (d,)]) + 1
            second = self.rng.random((n, n)) if self.rng.random() < 0.5 else None
            self.terms[d] = self.rng.random((n, n)) + 3 * n * np.eye(n), second
        self.layout = Layout(self.terms, self.groups, Numbering(self.sizes), self.layout)

    def check(self, weights):
        size, starts = self.layout.size, Numbering(self.sizes).starts
        dense = np.zeros((size + 1, size + 1), complex)
        for d, terms in self.terms.items():
            at = [starts[g] + k for g in [*self.groups[d], (d,)] for k in range(self.sizes[g])]
            assert self.layout.places[d].tolist() == [*at, size]
            for weight, term in zip(weights, terms, strict=True):
                dense[np.ix_([*at, size], [*at, size])] += 0 if term is None else weight * term
        matrix, x = ElementSum(self.layout, weights), self.rng.random((size, 2))
        assert np.allclose(matrix.apply(x, 1.0), dense[:-1, :-1] @ x + dense[:-1, -1:])
        assert np.allclose(matrix.tocsr().toarray(), dense[:-1, :-1])
        assert np.allclose(matrix.factorized()(1j * x), np.linalg.solve(dense[:-1, :-1], 1j * x))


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


def test_a_change_refactorizes_one_front_of_each_level(monkeypatch):
    grid, count, eliminate = Grid(16, 16, 0), [], Front._eliminate
    grid.check((1.0, 0.5))
    monkeypatch.setattr(Front, "_eliminate", lambda *a: count.append(1) or eliminate(*a))
    grid.change([77])
    grid.check((1.0, 0.5))
    assert len(count) == pytest.approx(np.log2(len(grid.layout.fronts)), abs=1)
