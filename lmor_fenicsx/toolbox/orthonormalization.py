"""The four Gram-Schmidt variants, and the blocked method that the library uses."""

from lmor_fenicsx.linalg.gram_schmidt import Orthonormalized, gram_schmidt
from lmor_fenicsx.linalg.orthonormalization import extend_basis

__all__ = ["Orthonormalized", "extend_basis", "gram_schmidt"]
