"""Four variants of Gram-Schmidt, vector by vector, for comparing their round-off.

Source: A. Buhr, *Towards Automatic and Reliable Localized Model Order Reduction*, 2019, appendix
"Numerically Stable Gram-Schmidt Algorithm". The library itself works with `extend_basis`.
"""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from lmor_fenicsx.checks import is_finite
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.norm_estimator import check_count
from lmor_fenicsx.linalg.operators import as_columns, as_product, working_dtype
from lmor_fenicsx.linalg.orthonormalization import MOST_PASSES

Variant = Literal["classical", "modified", "reiterated", "adaptive"]


@dataclass(frozen=True, eq=False)
class Orthonormalized:
    """What `gram_schmidt` made of its vectors.

    Attributes:
        basis: (n, a) columns of norm 1, as orthogonal as the variant makes them.
        accepted: (a,) the ascending indices of the vectors that they come from.
        passes: (a,) how often each was orthogonalized.
    """

    basis: Array
    accepted: Array
    passes: Array


def gram_schmidt(
    vectors: Array,
    product: Any = None,
    *,
    variant: Variant = "adaptive",
    passes: int = 2,
    threshold: float = 0.1,
    drop: float = 0.0,
) -> Orthonormalized:
    """Orthonormalize vectors in order, in (x, y) = x^H M y.

    Each vector v is made orthogonal to the results ψ_j before it, and then normalized:

        "classical"    v ← v − Σ_j (ψ_j, v) ψ_j, after Schmidt
        "modified"     v ← v − (ψ_j, v) ψ_j for one j after the other, after Gram
        "reiterated"   the modified pass, `passes` times
        "adaptive"     the modified pass, until one leaves more than `threshold` of v's norm

    Args:
        vectors: (n, l) columns. They are not changed.
        product: M: None for the identity, weights (n,), or a Hermitian matrix or operator.
        variant: See above.
        passes: For "reiterated".
        threshold: For "adaptive". Nearer to 1 is more accurate and takes more passes.
        drop: A vector is left out if at most this share of its norm remains. With 0, round-off is
            normalized like any other remainder, as in the thesis. Also left out are vectors after
            the n-th accepted, and for "adaptive" those that still shrink in their eighth pass.
    """
    if variant not in get_args(Variant):
        raise LmorError(f"Unknown variant {variant!r}; pass one of {get_args(Variant)}.")
    check_count("passes", passes, 1)
    for name, share in (("threshold", threshold), ("drop", drop)):
        if not (is_finite(share) and 0 <= share < 1):
            raise LmorError(f"`{name}` is {share!r}; pass a relative size in [0, 1).")
    vectors = as_columns(vectors, "vectors")
    n = len(vectors)
    M = as_product(product, n)
    basis = np.empty((n, min(vectors.shape)), working_dtype(vectors.dtype, M.dtype), order="F")
    weighted = basis if M.matrix is None else np.empty_like(basis)
    sweep = _classical_pass if variant == "classical" else _modified_pass
    most = {"reiterated": passes, "adaptive": MOST_PASSES}.get(variant, 1)

    def normalize(v: Array) -> float:
        norm = max(float(np.vdot(v, M.apply(v[:, None])).real), 0.0) ** 0.5
        v /= norm or 1.0
        return norm

    accepted: list[int] = []
    counts: list[int] = []
    for index, vector in enumerate(vectors.T):
        if (size := len(accepted)) == n:
            break
        # Scaled, so that its squared norm neither overflows nor underflows.
        v = (vector / (np.abs(vector).max() or 1.0)).astype(basis.dtype)
        remaining, count, settled = float(normalize(v) > 0), 0, False
        while count < most and remaining > drop and not settled:
            sweep(v, basis[:, :size], weighted[:, :size])
            norm = normalize(v)
            remaining, count = remaining * norm, count + 1
            settled = norm > threshold if variant == "adaptive" else count == most
        if settled and remaining > drop:
            basis[:, size], weighted[:, size] = v, M.apply(v[:, None])[:, 0]
            accepted.append(index)
            counts.append(count)
    return Orthonormalized(
        basis[:, : len(accepted)], np.array(accepted, np.intp), np.array(counts, np.intp)
    )


def _classical_pass(v: Array, basis: Array, weighted: Array) -> None:
    v -= basis @ (v.conj() @ weighted).conj()


def _modified_pass(v: Array, basis: Array, weighted: Array) -> None:
    for column, functional in zip(basis.T, weighted.T, strict=True):
        v -= np.vdot(functional, v) * column
