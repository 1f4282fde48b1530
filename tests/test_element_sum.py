"""The reduced system's storage and its updated factors, against a dense matrix."""

from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmor_fenicsx.reduced.dissection import create_layout
from lmor_fenicsx.reduced.element_sum import Elements, ElementSum, UpdatedFactors
from lmor_fenicsx.reduced.local_update import LocalUpdate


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

    def matrices(self, weights):
        """The sum, and the same as a dense matrix."""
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
        return ElementSum(Elements(self.layout, self.terms, 2), weights), dense

    def check(self, weights):
        matrix, dense = self.matrices(weights)
        assert np.allclose(matrix.tocsr().toarray(), dense)
        assert np.allclose(matrix.diagonal(), dense.diagonal())
        solve = self.factors.factorize(matrix, self.definite and not np.imag(weights).any())
        for x in self.rng.random((len(dense), 2)), 1j * self.rng.random((len(dense), 5)):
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


def updated(grid, change):
    """The update over a change of the grid, and the new dense matrix."""
    earlier = grid.matrices((1.0, 0.5))[0]
    solve = grid.factors.factorize(earlier, True)
    change()
    matrix, dense = grid.matrices((1.0, 0.5))
    return LocalUpdate(matrix, earlier, solve, abs(dense).sum(axis=1)), dense


@settings(max_examples=30)
@given(st.integers(2, 7), st.integers(1, 7), st.integers(0, 99))
def test_earlier_factors_solve_after_a_group_is_resized(nx, ny, seed):
    grid = Grid(nx, ny, 2 * seed)
    group = list(grid.sizes)[seed % len(grid.sizes)]

    def change():
        grid.sizes[group] += 2
        grid.change(group)

    update, dense = updated(grid, change)
    for x in grid.rng.random((len(dense), 2)) * [1, 0], 1j * grid.rng.random((len(dense), 5)):
        assert np.allclose(update.solve(x), np.linalg.solve(dense, x), rtol=0, atol=1e-13)
    ratios = np.linalg.eigvals(update.rough_solve(dense)).real
    assert ratios.min() > 0.95 and ratios.max() < 10


def test_a_rough_solve_sees_a_mode_that_the_earlier_matrix_lacks():
    """A chain of springs is held at one end, and that hold is all but taken away."""
    grid = Grid(30, 1, 0)
    grid.sizes = {group: len(group) - 1 for group in grid.sizes}
    grid.change(grid.groups)
    spring = np.array([[1.0, -1.0], [-1.0, 1.0]])
    grid.terms = dict.fromkeys(grid.terms, (spring, None))
    grid.terms |= {0: (np.ones((1, 1)), None), 29: (np.zeros((1, 1)), None)}
    update, dense = updated(grid, lambda: grid.terms.update({0: (np.full((1, 1), 1e-9), None)}))
    load = np.ones((29, 1))
    for _ in range(2):
        rough = update.rough_solve(load)
        assert rough is None or np.allclose(rough, np.linalg.solve(dense, load), rtol=1e-4)


@settings(max_examples=30)
@given(st.integers(3, 8), st.integers(2, 8), st.integers(0, 99))
def test_groups_that_come_and_go_leave_the_other_fronts_alone(nx, ny, seed):
    grid = Grid(nx, ny, 2 * seed)
    first = seed % (nx * ny - ny - 1)
    gone, new = (first, first + ny), (first, first + 1, first + ny)

    def change():
        for label in new:
            grid.groups[label] = [new, *(group for group in grid.groups[label] if group != gone)]
        grid.sizes[new] = 2
        grid.change(new)

    update, dense = updated(grid, change)
    loads = grid.rng.random((len(dense), 2))
    assert (found := update.solve(loads)) is None or np.allclose(dense @ found, loads)
    grid.check((1.0, 0.5))
    assert grid.factors.refactorized <= min(3 * (np.log2(nx * ny) + 2), 2 * nx * ny - 2)
