"""The adaptive randomized range finder.

Source: A. Buhr, *Towards Automatic and Reliable Localized Model Order Reduction*, 2019, algorithm
"Adaptive Randomized Range Approximation". docs/range-finder.md derives what is added to it here.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import EPS, Array
from lmor_fenicsx.linalg.norm_estimator import (
    NormEstimator,
    Statistic,
    check_count,
    check_probability,
    standard_normal,
)
from lmor_fenicsx.linalg.operators import (
    Product,
    as_columns,
    as_operator,
    as_product,
    smallest_eigenvalue,
    whitening,
    working_dtype,
)
from lmor_fenicsx.linalg.orthonormalization import extend_basis, project_out_in

#: Options that select the algorithm as the thesis states it.
PLAIN_VARIANT: Mapping[str, Any] = MappingProxyType(
    {"block_size": 1, "estimator": "max", "sampling": "coefficients", "compress": False}
)

# Relative to the operator's norm, directions below this are round-off.
ROUND_OFF = 1e-14
# The share of the tolerance that sampling may use ahead of a closing SVD. The two errors add in
# squares, which leaves 95 % for the truncation.
SAMPLING_SHARE = 0.3
# Samples beyond a fixed size, for the closing SVD to choose from.
OVERSAMPLING = 10
# So many dependent samples in a row show that the range is exhausted.
PATIENCE = 8


@dataclass(frozen=True, eq=False)
class RangeApproximation:
    """A basis for the range of an operator T, and what is known of its quality.

    Attributes:
        basis: (m, k) columns, orthonormal in the range product, the most important first.
        estimate: Upper bound of ‖(1 − P) T‖, absolute, with P the projection onto the basis. It
            exceeds `tol` only where `size` or round-off ended the search.
        evaluations: The number of vectors that T was applied to, test vectors included.
        singular_values: (k,) descending weights of the columns. After a closing SVD they are the
            singular values of P T; otherwise they are estimated from the samples, to a small
            factor (times the root of the source product's condition, for sampling by
            coefficients). Columns that hold an affine part come first and have infinity.
        adjoint_evaluations: The number of vectors that T^H was applied to by the closing SVD.
    """

    basis: Array
    estimate: float
    evaluations: int
    singular_values: Array
    adjoint_evaluations: int = 0


def randomized_range_finder(
    T: Any,
    *,
    tol: float | None = None,
    size: int | None = None,
    source_product: Any = None,
    range_product: Any = None,
    rng: np.random.Generator | int | None = None,
    affine: Array | None = None,
    test_vectors: int = 20,
    failure_probability: float = 1e-15,
    block_size: int | None = None,
    estimator: Statistic = "spectral",
    sampling: Literal["product", "coefficients"] = "product",
    source_eigenvalue: float | None = None,
    compress: bool | None = None,
) -> RangeApproximation:
    """Find a small space with ‖(1 − P) T‖ ≤ tol, where P is the orthogonal projection onto it.

    Images of random vectors join the basis until a probabilistic bound e of the error is small
    enough. The closing SVD then keeps the first r left singular vectors of P T, with the error

        ‖(1 − P_r) T‖² ≤ e² + σ_{r+1}(P T)².

    Args:
        T: (m, n) array, SciPy sparse matrix or `LinearOperator`, sequential PETSc `Mat`, or an
            object with `shape`, `dtype`, `apply(X)` and optionally `apply_adjoint(Y)`. These take
            blocks of columns; the adjoint is the plain conjugate transpose.
        tol: Absolute tolerance for the operator norm. 0 asks for the whole numerical range.
        size: The number of columns, in place of `tol`; together with `tol`, the most columns. An
            operator of lower rank gives fewer.
        source_product: Positive definite matrix (n, n), dense, sparse or PETSc, or weights (n,).
            None is the Euclidean product.
        range_product: Of size m, in any form that `source_product` can take.
            It may be semi-definite or matrix-free.
        rng: A NumPy generator or a seed. None draws fresh entropy.
        affine: The vector b (m,) of an affine operator x -> T x + b, or several as columns. The
            basis starts with their span, and they count towards `size`.
        test_vectors: The number of images on which the error is estimated.
        failure_probability: Bound of the probability that the estimate is too low.
        block_size: Vectors per application of T. None starts at 16 and grows with the basis.
        estimator: "spectral" uses all test vectors together, "max" the longest one.
        sampling: "product" draws vectors that are standard normal in the source product, by a
            factorization of it. "coefficients" draws standard normal coefficients.
        source_eigenvalue: For "coefficients", a lower bound of the source product's smallest
            eigenvalue. None computes it.
        compress: Whether to close with the SVD. None does so if T has an adjoint.

    Raises:
        LmorError: For bad options, shapes that do not fit, or an operator that gives NaN.
    """
    check_goal(tol, size)
    _check_options(block_size, sampling)
    check_probability(failure_probability)
    operator = as_operator(T)
    m, n = operator.shape
    source = as_product(source_product, n, "source_product")
    product = as_product(range_product, m, "range_product")
    offsets = np.empty((m, 0)) if affine is None else as_columns(affine, "affine", m)
    dtype = working_dtype(operator.dtype, source.dtype, product.dtype, offsets.dtype)
    if compress and operator.apply_adjoint is None:
        raise LmorError("The closing SVD needs T's adjoint; provide it, or pass compress=False.")
    adjoint = operator.apply_adjoint if compress or compress is None else None
    generator = _as_generator(rng)

    in_product = sampling == "product"
    white = whitening(source) if in_product or adjoint else None
    if in_product:
        source_eigenvalue = 1.0
    elif source_eigenvalue is None:
        source_eigenvalue = smallest_eigenvalue(source)
    # The same test vectors judge every size of the basis, from 0 to the largest possible rank.
    risk = failure_probability / (min(m, n) + 1)
    bound = NormEstimator(test_vectors, risk, estimator, dtype.kind == "c", source_eigenvalue)

    def draw(count: int) -> Array:
        vectors = standard_normal(generator, n, count, dtype)
        return operator.apply(white.vectors(vectors) if white and in_product else vectors)

    start, _ = extend_basis(None, offsets.astype(dtype), product)
    fixed = start.shape[1]
    if size is not None and size < fixed:
        raise LmorError(f"The affine part needs {fixed} columns; raise `size`, which is {size}.")
    if min(m, n) == 0:
        return RangeApproximation(start, 0.0, 0, np.full(fixed, np.inf))

    search = _Search(draw, product, bound, start)
    tol, most = tol or 0.0, min(m, n + fixed, m if size is None else size)
    if adjoint is None or white is None:
        search.grow(tol, most, block_size)
        search.trim(tol)
        return search.ordered_by_samples(tol)
    if search.estimate() > tol:
        search.grow(SAMPLING_SHARE * tol, min(m, n + fixed, most + OVERSAMPLING), block_size)
    return search.compressed(lambda Y: white.functionals(adjoint(Y)), tol, most)


class _Search:
    """A growing basis, with the samples that made it and the test vectors that judge it.

    Images are kept divided by `unit`, so that their squares neither overflow nor underflow.
    """

    def __init__(
        self, draw: Callable[[int], Array], product: Product, bound: NormEstimator, start: Array
    ) -> None:
        self.draw, self.product, self.bound = draw, product, bound
        self.basis, self.fixed = start, start.shape[1]
        tests = draw(bound.test_vectors)
        self.unit = float(np.abs(tests).max()) or 1.0
        self.tests = tests / self.unit
        self.samples = [self.tests]
        gram = product.inner(self.tests, self.tests)
        # ‖T‖ to a small factor: the root mean square of the strongest direction in the tests.
        norm = math.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0) / bound.test_vectors)
        # Rounding a vector's entries moves it by eps ‖scale x‖ in the product, which is far more
        # than eps ‖x‖ where the product nearly cancels on x.
        entries = 0 if product.scale is None else np.linalg.norm(product.scale * self.tests)
        noise = ROUND_OFF * norm + EPS * entries / math.sqrt(bound.test_vectors)
        self.noise = float(self.unit * noise / math.sqrt(bound.smallest_variance))
        self.attainable = ROUND_OFF * self.unit * bound.estimate(gram) + 2 * self.noise
        self.negligible = EPS * norm
        self.remainders, _ = project_out_in(start, self.tests, product, self.negligible)

    @property
    def evaluations(self) -> int:
        return sum(block.shape[1] for block in self.samples)

    def estimate(self, removed: Array | None = None) -> float:
        """Bound the error of the basis, or of the basis without its orthonormal `removed` part.

        Args:
            removed: (r, t) the test vectors' coefficients in the directions that are removed.
        """
        gram = self.product.inner(self.remainders, self.remainders)
        if removed is not None:
            gram = gram + removed.conj().T @ removed
        return self.unit * self.bound.estimate(gram) + self.noise

    def duals(self) -> Array:
        """Z with Z^H Q = 1 for the basis Q: Z^H y are the coefficients of P y.

        In exact arithmetic Z = M Q. But Q^H M Q is 1 only to eps cond(M), and that much of the
        largest singular value would leak into the small ones.
        """
        if self.product.matrix is None:
            return self.basis
        weighted = self.product.apply(self.basis)
        return weighted @ np.linalg.inv(self.basis.conj().T @ weighted)

    def grow(self, tol: float, most: int, block_size: int | None) -> None:
        """Add samples until the estimate meets `tol`, or `most` columns or round-off is reached."""
        misses = 0
        while (size := self.basis.shape[1]) < most and misses < PATIENCE:
            if self.estimate() <= max(tol, self.attainable):
                break
            block = self.draw(min(block_size or max(16, size // 3), most - size)) / self.unit
            self.samples.append(block)
            self.basis, accepted = extend_basis(self.basis, block, self.product, drop=ROUND_OFF / 4)
            self.remainders, _ = project_out_in(
                self.basis, self.remainders, self.product, self.negligible
            )
            misses = 0 if accepted.size else misses + block.shape[1]

    def trim(self, tol: float) -> None:
        """Give back the columns by which the last block overshot `tol`."""
        coefficients = self.duals().conj().T @ self.tests
        sizes = range(self.fixed, self.basis.shape[1])
        keep = self.fixed + bisect_left(
            sizes, True, key=lambda size: self.estimate(coefficients[size:]) <= tol
        )
        self.remainders = self.remainders + self.basis[:, keep:] @ coefficients[keep:]
        self.basis = self.basis[:, :keep]

    def ordered_by_samples(self, tol: float) -> RangeApproximation:
        """Finish without the adjoint. For s samples Y, the mean of Y Y^H / s is T T^H."""
        coefficients = self.duals()[:, self.fixed :].conj().T @ np.hstack(self.samples)
        U, sigma, _ = np.linalg.svd(coefficients, full_matrices=False)
        sigma *= self.unit / math.sqrt(self.evaluations * self.bound.smallest_variance)
        # A search that ran into round-off has taken up some of it as directions.
        keep = sigma.size if self.estimate() <= tol else int(np.sum(sigma > self.noise / 4))
        estimate = self.estimate(U[:, keep:].conj().T @ coefficients[:, : self.tests.shape[1]])
        return self._result(U[:, :keep], sigma[:keep], estimate, 0)

    def compressed(
        self, adjoint: Callable[[Array], Array], tol: float, most: int
    ) -> RangeApproximation:
        """Finish with the SVD of P T; `adjoint` maps into orthonormal source coordinates."""
        duals = self.duals()[:, self.fixed :]
        # QR first: only the small factor's vectors are needed, and nothing is squared.
        R = np.linalg.qr(adjoint(duals), mode="r")
        U, sigma, _ = np.linalg.svd(R.conj().T, full_matrices=False)
        # errors[r] bounds the error with r columns. Computed singular values are uncertain by
        # round-off, which counts against the tolerance.
        errors = np.hypot(self.estimate(), np.append(sigma + self.noise, 0))
        needed = np.count_nonzero((errors[:-1] > tol) & (sigma > self.noise))
        keep = min(int(needed), most - self.fixed)
        return self._result(U[:, :keep], sigma[:keep], float(errors[keep]), duals.shape[1])

    def _result(
        self, rotation: Array, sigma: Array, estimate: float, adjoint_evaluations: int
    ) -> RangeApproximation:
        basis = np.hstack([self.basis[:, : self.fixed], self.basis[:, self.fixed :] @ rotation])
        weights = np.concatenate([np.full(self.fixed, np.inf), sigma])
        return RangeApproximation(basis, estimate, self.evaluations, weights, adjoint_evaluations)


def check_goal(tol: Any, size: Any) -> None:
    """Raise unless a tolerance, a size or both say which basis is wanted."""
    if tol is None and size is None:
        raise LmorError("The search for a basis needs a goal; pass `tol`, `size` or both.")
    if tol is not None and not (isinstance(tol, Real) and float(tol) >= 0):
        raise LmorError(f"`tol` is {tol!r}; pass a number that is zero or positive.")
    if size is not None:
        check_count("size", size, 0)


def _check_options(block_size: Any, sampling: Any) -> None:
    if block_size is not None:
        check_count("block_size", block_size, 1)
    if sampling not in ("product", "coefficients"):
        raise LmorError(f'Unknown sampling {sampling!r}; pass "product" or "coefficients".')


def _as_generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise LmorError(
            f"`rng` is {rng!r}; pass a NumPy Generator, a non-negative integer or None."
        ) from error
