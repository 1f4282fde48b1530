"""Static condensation of a subdomain onto its shared unknowns."""

import numpy as np
import scipy.sparse

from lmor_fenicsx.decomposition.block import Block
from lmor_fenicsx.linalg.dense import Array, adjoint, cholesky
from lmor_fenicsx.linalg.factorization import Factorizer
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.records import record


@record
class Condensed:
    """A block's matrix `A` and loads `f` with the interior `I` eliminated.

    Attributes:
        schur: (shared + 1, shared + 1) the Schur complement, with the lift last.
        loads: (shared, load terms) `f_S − A_SI A_II⁻¹ f_I`.
        load_energies: (load terms,) `|f_Iᴴ A_II⁻¹ f_I|`.
        definite: Whether `A` is Hermitian, definite on `I`, and semi-definite with the lift.
    """

    schur: Array
    loads: Array
    load_energies: Array
    definite: bool


def condense(block: Block, weights: Weights, factorizer: Factorizer) -> Condensed:
    """Eliminate the interior for one combination of the terms.

    The loads border the matrix, so that one partial factorization yields everything.
    """
    outline = block.outline
    hermitian = outline.is_hermitian(weights)
    loads = scipy.sparse.csr_array(block.loads)
    bordered = scipy.sparse.block_array(
        [[block.shifted(weights), loads], [adjoint(loads), None]], format="csr"
    )
    schur, definite = factorizer.schur_complement(bordered, outline.interior, hermitian)
    n = outline.shared
    if definite:
        try:
            cholesky(schur[: n + 1, : n + 1])
        except np.linalg.LinAlgError:
            definite = False
    return Condensed(
        schur[: n + 1, : n + 1].copy("F"),
        schur[:n, n + 1 :].copy(),
        np.abs(schur.diagonal()[n + 1 :]),
        definite,
    )


def is_semi_definite(block: Block, weights: Weights, factorizer: Factorizer) -> bool:
    """Whether a combination of the terms is an energy, up to round-off."""
    if not block.outline.is_hermitian(weights):
        return False
    matrix = block.shifted(weights)
    used = np.flatnonzero(abs(matrix).sum(axis=1))
    return factorizer.is_definite(matrix[used][:, used])
