"""The offline part of the split bound: each subdomain's residual as small matrices.

The residual on a subdomain is `Z x`. The columns of `Z` are each term's matrix applied to each
reduced function and to the lift, and then the loads; `x` has the matching products of thetas and
coefficients. Where the interior is not solved exactly, its rows of `Z` are first expanded in an
orthonormal basis, since the Gram matrix of `Z` itself would lose half the digits (Buhr 2019).
New columns extend that basis, and the work on the old ones is kept.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lmor_fenicsx.decomposition.local_system import LocalMatrices
from lmor_fenicsx.decomposition.substructure import Interior, interior_products
from lmor_fenicsx.linalg.dense import EPS, Array, adjoint, cholesky, column_products, times
from lmor_fenicsx.linalg.numerical_range import extend_range
from lmor_fenicsx.linalg.tall import column_norms
from lmor_fenicsx.runtime.records import digest, record


@record
class LocalResidual:
    """A subdomain's residual, split orthogonally in one energy.

    Attributes:
        terms: The terms of `a` that `x` has.
        skeleton: (shared, len(x)) `skeleton @ x` is the residual on the harmonic extensions.
        interior: (p, len(x)) `‖interior @ x‖` is its dual norm on the interior functions.
    """

    terms: tuple[int, ...]
    skeleton: Array
    interior: Array

    def of(self, coefficients: Array, weights: Array, loads: Array) -> tuple[Array, Array]:
        """The skeleton's part (shared, k) of k residuals, and the interior's squared norms (k,).

        Args:
            coefficients: (functions, k), with the lift's last.
            weights: (all terms, k) the thetas of `a`.
            loads: (terms of L and outputs, k) the weight of each as a load.
        """
        x = np.concatenate([*(-weights[term] * coefficients for term in self.terms), loads])
        inside = times(self.interior, x)
        return times(self.skeleton, x), column_products(inside, inside)


@record
class Span:
    """`Z` with its interior rows as `diag(scale)^½ basis mixture`.

    Attributes:
        names: Identify the columns of `Z`.
        basis: (interior, p) orthonormal columns.
        mixture: (p, len(x)).
        rows: (shared, len(x)) the other rows.
        stages: A hash of the basis after each extension, to tell whether it grew from another.
    """

    names: tuple[str, ...]
    basis: Array
    mixture: Array
    rows: Array
    stages: tuple[str, ...]


@record
class SpanInEnergy:
    """The loads `B` of a span's basis, solved for in one energy `N`.

    Attributes:
        stage: The span's last.
        gram: (p, p) `Bᴴ N_II⁻¹ B`.
        coupling: (shared, p) `−N_SI N_II⁻¹ B`.
        residual: What follows for `Z`.
    """

    stage: str
    gram: Array
    coupling: Array
    residual: LocalResidual


def create_span(
    names: Sequence[str],
    columns: Callable[[list[int]], tuple[Array, Array]],
    scale: Array,
    shared: int,
    earlier: Span | None,
) -> Span:
    """Expand the columns of `Z` that an earlier span in the same scale lacks.

    Args:
        names: Identify the columns.
        columns: Gives those with these numbers, as a new array, and the scales of their round-off:
            the norms in `1 / scale` that their interior rows would have if nothing cancelled.
        scale: (interior,) that of the energy.
        shared: The number of shared unknowns.
        earlier: Its basis is kept, unless most of its columns are gone.
    """
    n, root = len(scale), np.sqrt(scale)[:, None]
    if earlier is None or 2 * len({*earlier.names} - {*names}) > len(earlier.names):
        earlier = Span((), np.zeros((n, 0)), np.zeros((0, 0)), np.zeros((shared, 0)), ())
    known = {name: k for k, name in enumerate(earlier.names)}
    before, new = len(earlier.names), [k for k, name in enumerate(names) if name not in known]
    given, sizes = columns(new)
    # In units of its noise, no column drowns the others.
    noise = EPS * (np.maximum(sizes, column_norms(given[:n], 1 / root[:, 0])) + 1e-280)
    given[:n] /= root
    given[:n] /= noise
    # Most directions are round-off, since the functions solve the equation at some parameter.
    basis, coefficients = extend_range(earlier.basis, given[:n], 2.0)
    padded = np.pad(earlier.mixture, [(0, len(coefficients) - len(earlier.mixture)), (0, 0)])
    mixture = np.hstack([padded, coefficients * noise])
    rows = np.hstack([earlier.rows, given[n : n + shared]])
    known |= {names[k]: before + j for j, k in enumerate(new)}
    order = [known[name] for name in names]
    stage = digest(earlier.stages[-1:], coefficients, [names[k] for k in new])
    return Span(tuple(names), basis, mixture[:, order], rows[:, order], (*earlier.stages, stage))


def measure_span(
    span: Span,
    scale: Array,
    local: LocalMatrices,
    interior: Interior,
    terms: tuple[int, ...],
    earlier: SpanInEnergy | None,
) -> SpanInEnergy:
    """Solve in an energy for the part of a span's basis that is new since `earlier`."""
    n, shared, p = len(scale), local.outline.shared, span.basis.shape[1]
    gram, coupling = np.zeros((0, 0)), np.zeros((shared, 0))
    if earlier is not None and earlier.stage in span.stages:
        gram, coupling = earlier.gram, earlier.coupling
    known, root = len(gram), np.sqrt(scale)[:, None]
    values = np.zeros((len(local.order), p - known), span.basis.dtype)
    np.multiply(root, span.basis[:, known:], out=values[:n])
    half = interior.forward(values)
    coupling = np.hstack([coupling, half[n : n + shared]])
    if known:
        half[n:] = 0
        products = adjoint(span.basis) @ (root * interior.backward(half)[:n])
    else:
        products = interior_products(interior, n, values, half)
    corner = (products[known:] + adjoint(products[known:])) / 2
    gram = np.block([[gram, products[:known]], [adjoint(products[:known]), corner]])
    # The shift outweighs the Gram matrix' own round-off, so that the norms err upwards.
    factor = cholesky(gram + np.diag(8 * p * EPS * gram.diagonal().real))
    residual = LocalResidual(
        terms, span.rows + coupling @ span.mixture, adjoint(factor) @ span.mixture
    )
    return SpanInEnergy(span.stages[-1], gram, coupling, residual)
