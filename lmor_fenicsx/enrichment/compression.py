"""The few vectors that some solutions need of a local space."""

from collections.abc import Iterable

import numpy as np

from lmor_fenicsx.linalg.dense import Array, adjoint, backward, cholesky, orthonormal, project_out


def needed_vectors(
    fixed: Array, parts: Iterable[tuple[Array, Array, float]]
) -> tuple[Array, Array]:
    """At most one vector for each solution: what the space so far misses of its part.

    A part `c` adds `(1 − P) c` if that exceeds its tolerance, with `P` the projection onto the
    fixed vectors and those added before, in the solution's own norm. A solution whose matrix is no
    norm is passed over.

    Args:
        fixed: (n, f) vectors that stay in any case.
        parts: For each solution its part (n,), the matrix (n, n) of its norm, and the tolerance.

    Returns:
        The vectors (n, k), and their norms (k,).
    """
    space, norms = fixed, []
    for part, product, tol in parts:
        try:
            factor = cholesky(product)
        except np.linalg.LinAlgError:
            continue
        missed = project_out(orthonormal(adjoint(factor) @ space), adjoint(factor) @ part[:, None])
        if (norm := np.linalg.norm(missed)) > tol and space.shape[1] < len(space):
            space = np.hstack([space, backward(factor, missed)])
            norms.append(norm)
    return space[:, fixed.shape[1] :], np.array(norms)
