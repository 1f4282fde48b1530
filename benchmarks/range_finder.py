"""The range finder beside pyMOR's and beside SLEPc, on the 638,799-unknown interface problem.

All of them apply one operator, with one factorization, on one thread. The times leave out that
factorization. Each row has the medians over the seeds, and the largest true error, which comes from
the closed form. pyMOR is the extra `benchmarks`:

    ./run python -m pip install --constraint constraints.txt pymor
    ./run python benchmarks/range_finder.py
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (must be loaded ahead of DOLFINx)

import numpy as np
from threadpoolctl import threadpool_limits

from lmor_fenicsx.toolbox.range_finder import optimal_range, randomized_range_finder

try:
    from pymor.algorithms.rand_la import RandomizedRangeFinder
    from pymor.core.logger import set_log_levels
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.tools.random import new_rng
    from pymor.vectorarrays.numpy import NumpyVectorSpace
except ImportError:
    sys.exit("This benchmark needs pyMOR: ./run python -m pip install -c constraints.txt pymor")

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos" / "thesis"))
from two_sided import TwoSided

TOL = 1e-4


class Counted:
    """An operator that counts the vectors that it and its adjoint are applied to."""

    def __init__(self, T):
        self.T, self.shape, self.dtype, self.counts = T, T.shape, T.dtype, [0, 0]

    def apply(self, X):
        self.counts[0] += X.shape[1]
        return self.T.apply(X)

    def apply_adjoint(self, Y):
        self.counts[1] += Y.shape[1]
        return self.T.apply_adjoint(Y)


class PymorOperator(Operator):
    """Passes pyMOR's vectors on as one block, so that it gains from blocks as much as we do."""

    linear = True

    def __init__(self, T):
        self.T = T
        self.range, self.source = map(NumpyVectorSpace, T.shape)

    def apply(self, U, mu=None):
        return self.range.from_numpy(self.T.apply(U.to_numpy()))


def by_pymor(T, products, seed, **options):
    products = {name: NumpyMatrixOperator(matrix.tocsc()) for name, matrix in products.items()}
    with new_rng(seed):
        finder = RandomizedRangeFinder(PymorOperator(T), **products, **options)
        return finder.find_range(tol=TOL).to_numpy()


def by_range_finder(T, products, seed, **options):
    return randomized_range_finder(T, tol=TOL, rng=seed, **products, **options).basis


def by_slepc(T, products, _):
    return optimal_range(T, tol=TOL, **products).basis


def methods(blocks):
    """By name; the first is the one that the others are compared with."""
    without_svd = partial(by_range_finder, compress=False)
    return {
        "pyMOR": by_pymor,
        **{f"pyMOR, blocks of {b}": partial(by_pymor, block_size=b) for b in blocks},
        "ours, no SVD": without_svd,
        **{f"ours, no SVD, blocks of {b}": partial(without_svd, block_size=b) for b in blocks},
        "ours": by_range_finder,
        "SLEPc": by_slepc,
    }


def measure(method, T, model, seed):
    counted, start = Counted(T), time.perf_counter()
    basis = method(counted, model.products, seed)
    seconds = time.perf_counter() - start
    return basis.shape[1], *counted.counts, seconds, model.error(basis)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=200, help="1 / h")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each method")
    parser.add_argument("--blocks", type=int, nargs="*", default=[8, 20, 40], help="sizes to try")
    arguments = parser.parse_args()
    if min(arguments.n, arguments.seeds, *arguments.blocks) < 1:
        parser.error("--n, --seeds and --blocks must be positive")
    set_log_levels({"pymor": "ERROR"})
    model, start = TwoSided(arguments.n, length=1, width=8), time.perf_counter()
    with threadpool_limits(1), model.operator() as T:
        print(f"{T.unknowns:,} unknowns, factorized in {time.perf_counter() - start:.1f} s")
        T.apply(np.ones(T.shape[1]))  # the first solve pays for MUMPS' set-up
        # Seed by seed, so that a change in the machine's load reaches all methods alike.
        compared = methods(arguments.blocks)
        runs = np.array(
            [
                [measure(method, T, model, seed) for method in compared.values()]
                for seed in range(arguments.seeds)
            ]
        )
    medians, errors = np.median(runs[..., :4], axis=0), runs[..., 4].max(axis=0)
    print(f"{'':28}{'vectors':>8}{'T':>6}{'adjoint':>8}{'seconds':>9}{'speed-up':>9}{'error':>9}")
    for name, (size, forward, adjoint, seconds), error in zip(
        compared, medians, errors, strict=True
    ):
        print(
            f"{name:28}{size:8g}{forward:6g}{adjoint:8g}{seconds:9.2f}"
            f"{medians[0, 3] / seconds:9.1f}{error:9.1e}"
        )
    if errors.max() > TOL:
        sys.exit("A basis misses the tolerance.")


if __name__ == "__main__":
    main()
