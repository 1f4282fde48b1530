"""Local bases for all training parameters at once, with an importance that compares across spaces.

On a patch around a local space, take homogeneous solutions `W_j` that are orthonormal in the
product, and whose boundary values are orthogonal too, with the lengths `t_j`. Let `w` be the
solution for the data that is orthogonal to them all. With `C` the space's coordinates, the basis is
made of the leading left singular vectors of

    C [min(1, t₀ / t_j)^p W_j, w / m]  side by side for the s parameters,  over √s,

and the importance of each is its singular value. `t₀` is a tenth of the median `t_j`, and `m` the
largest norm of `w` on any patch. For `p = 1` this is close to the training of Buhr 2019, which
draws boundary values at random; the limit of 1 keeps a patch that nearly resonates from
outweighing the others. A larger `p` expects smoother solutions, as waves from far away are.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from lmor_fenicsx.checks import MOST_TRAINING_POINTS, is_finite, is_positive, listed
from lmor_fenicsx.decomposition.block import Entity, indices
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array, adjoint, backward, cholesky, forward
from lmor_fenicsx.linalg.factorization import factorized
from lmor_fenicsx.linalg.operators import as_product, whitening
from lmor_fenicsx.runtime.stage import located
from lmor_fenicsx.toolbox.assembled import Assembled, Point
from lmor_fenicsx.toolbox.decompositions import Decomposition
from lmor_fenicsx.toolbox.local_bases import LocalBases

__all__ = ["from_joint_training"]


def from_joint_training(
    assembled: Assembled,
    decomposition: Decomposition,
    parameters: Iterable[Point],
    *,
    tol: float,
    patches: Mapping[Entity, Iterable[int]] | None = None,
    smoothness: float = 2.0,
    real: bool = False,
) -> LocalBases:
    """Train interface and cell spaces on the subdomains around them, with no global solve.

    Args:
        assembled: Of a problem that has a `product`.
        decomposition: Its `wirebasket` or `basic` decomposition.
        parameters: The training set.
        tol: The least importance that is kept.
        patches: For each space to be trained, the subdomains to train it on. None trains all, each
            on its own subdomains and those that share an unknown with them.
        smoothness: The exponent `p`.
        real: Whether to take real and imaginary parts apart. In a real decomposition, that keeps a
            complex symmetric system symmetric.
    """
    points = listed(parameters, MOST_TRAINING_POINTS, "`parameters`")
    if not (points and is_positive(tol) and is_finite(smoothness) and smoothness >= 0):
        raise LmorError("Pass some `parameters`, a positive `tol`, and a `smoothness` from 0 up.")
    if not assembled.terms[-1].nnz:
        raise LmorError("All parameters need one norm; give the problem a `product`.")
    around = _checked_patches(assembled, decomposition, patches)
    product = assembled.product()
    scale = np.sqrt(product.diagonal().real)
    labels = sorted({label for patch in around.values() for label in patch.subdomains})
    spaces = {name: _Space(assembled, decomposition, name, product) for name in around}
    for point in points:
        cells = {label: _condense(assembled, label, point) for label in labels}
        solutions = {}
        for name, patch in around.items():
            boundary = scale[indices(assembled.slices[entity] for entity in patch.outer)]
            weighted, norm = _solutions(patch, cells, boundary, smoothness)
            solutions[name] = weighted[_place(patch, name[0])], norm
        largest = max(norm for _, norm in solutions.values()) or 1.0
        for name, (columns, _) in solutions.items():
            columns[:, -1] /= largest
            spaces[name].add(cells[name[0]], columns / len(points) ** 0.5, tol / 100)
    bases, importance = {}, {}
    for name, space in spaces.items():
        bases[name], importance[name] = space.basis(tol, real)
    return LocalBases(decomposition, bases, importance)


@dataclass(frozen=True)
class _Cell:
    """A subdomain's solutions for each of its s shared unknowns, and last for the data.

    Attributes:
        functions: (the block's functions, s + 1).
        residuals: (s + 1, s + 1) what they leave in the equations of the shared unknowns.
        gram: (s + 1, s + 1) their products.
    """

    functions: Array
    residuals: Array
    gram: Array


def _condense(assembled: Assembled, label: int, point: Point) -> _Cell:
    block, (weights, load_weights) = assembled.blocks[label], assembled.weights(point)
    interior, matrix = block.outline.interior, block.matrix(weights)
    load = block.loads @ np.array(load_weights)
    columns = matrix[:, interior:].toarray().astype(np.result_type(matrix.dtype, load))
    columns[:, -1] -= load
    hermitian = block.outline.is_hermitian(weights)
    with located((label,)), factorized(matrix[:interior, :interior], hermitian) as solve:
        inward = -solve(columns[:interior])
    functions = np.vstack([inward, np.eye(columns.shape[1])])
    residuals = columns[interior:] + matrix[interior:, :interior] @ inward
    product = block.matrix((*[0.0] * (len(weights) - 1), 1.0))
    return _Cell(functions, residuals, adjoint(functions) @ (product @ functions))


class _Space:
    """What the local solutions need of one space, in coordinates in which its norm is Euclidean."""

    def __init__(
        self, assembled: Assembled, decomposition: Decomposition, name: Entity, product: Any
    ) -> None:
        extension = decomposition.extension(name)
        local = adjoint(extension) @ (product @ extension)
        self._whitening = whitening(as_product(local, local.shape[0]))
        # The coordinates read no unknowns but those of the space's first subdomain.
        self._tested = local @ decomposition.coordinates(name)[:, assembled.places[name[0]][:-1]]
        self._parts: list[Array] = []

    def add(self, cell: _Cell, columns: Array, tol: float) -> None:
        """Take in the solutions with these shared values on the space's first subdomain."""
        tested = self._tested @ cell.functions[:-1]
        Q, R = np.linalg.qr(self._whitening.functionals(tested))
        vectors, sigma = _leading(R @ columns, tol)
        self._parts.append(Q @ (vectors * sigma))

    def basis(self, tol: float, real: bool) -> tuple[Array, Array]:
        parts = np.hstack(self._parts)
        if real:
            parts = np.hstack([parts.real, parts.imag])
        vectors, sigma = _leading(parts, tol)
        return self._whitening.vectors(vectors), sigma


def _checked_patches(
    assembled: Assembled, decomposition: Decomposition, patches: Any
) -> dict[Entity, Patch]:
    topology, names = assembled.topology, decomposition.surroundings.keys()
    if decomposition.size != assembled.size or names != {
        name for name, place in assembled.slices.items() if place.stop > place.start
    }:
        raise LmorError("Pass the `wirebasket` or the `basic` decomposition of the same system.")
    if patches is None:
        return {name: topology.around(name) for name in names}
    if not (isinstance(patches, Mapping) and patches and patches.keys() <= names):
        raise LmorError("`patches` must be a dict by names from `decomposition.surroundings`.")
    members = {name: set(labels) for name, labels in patches.items()}
    for name, labels in members.items():
        if not set(name) <= labels <= topology.outlines.keys():
            raise LmorError(f"The patch of {name} must be labels of subdomains, with its own ones.")
    return {name: Patch(labels, topology.outlines) for name, labels in members.items()}


def _place(patch: Patch, label: int) -> Array:
    """Where a subdomain's shared unknowns and the data lie among the patch's."""
    data = slice(patch.size, patch.size + 1)
    return indices([*(patch.slices[entity] for entity in patch.outlines[label].entities), data])


def _solutions(
    patch: Patch, cells: Mapping[int, _Cell], boundary: Array, smoothness: float
) -> tuple[Array, float]:
    """The weighted `W` and `w` on a patch's skeleton, with a last row for the data, and `‖w‖`.

    `boundary` has the norm of each outer unknown's function.
    """
    dtype = np.result_type(*{cells[label].functions.dtype for label in patch.subdomains})
    residuals, gram = np.zeros((2, patch.size + 1, patch.size + 1), dtype)
    for label in patch.subdomains:
        place = np.ix_(*[_place(patch, label)] * 2)
        residuals[place] += cells[label].residuals
        gram[place] += cells[label].gram
    inner, homogeneous = patch.inner_size, _simplest(gram[:-1, :-1])
    with located(patch.subdomains):
        W, w = _general_solution(_simplest(residuals[:inner, :-1]), -residuals[:inner, -1:])
        W = adjoint(forward(cholesky(adjoint(W) @ homogeneous @ W), adjoint(W)))
    W, w = np.pad(W, ((0, 1), (0, 0))), np.vstack([w, [1.0]])
    w = w - W @ (adjoint(W) @ (gram @ w))
    if len(boundary):
        values = boundary[:, None] * W[inner:-1]
        squares, rotation = np.linalg.eigh(adjoint(values) @ values)
        least = np.median(squares) / 100
        W = W @ rotation * (least / np.maximum(squares, least)) ** (smoothness / 2)
    return np.hstack([W, w]), float(np.sqrt(abs(np.vdot(w, gram @ w))))


def _general_solution(equations: Array, rhs: Array) -> tuple[Array, Array]:
    """A basis of the null space of m independent equations, and one solution.

    Pivoting chooses the free unknowns. The boundary values would not do at a resonance.
    """
    m, n = equations.shape
    if m == 0:
        return np.eye(n), np.zeros((n, 1))
    order, L, U = scipy.linalg.lu(adjoint(equations), p_indices=True, check_finite=False)
    null = np.vstack([-backward(L[:m], adjoint(L[m:])), np.eye(n - m)])
    particular = np.pad(backward(L[:m], forward(adjoint(U), rhs)), ((0, n - m), (0, 0)))
    return null[order], particular[order]


def _simplest(matrix: Array) -> Array:
    """As a real matrix if it is one, since most patches have no losses."""
    return np.ascontiguousarray(matrix if matrix.imag.any() else matrix.real)


def _leading(columns: Array, tol: float) -> tuple[Array, Array]:
    """The left singular vectors and the singular values above `tol`."""
    vectors, sigma, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sigma > tol], sigma[sigma > tol]
