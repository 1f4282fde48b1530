"""The four Gram-Schmidt variants, and the blocked method that the library uses."""

from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.toolbox.gram_schmidt import Orthonormalized, gram_schmidt

__all__ = ["Orthonormalized", "extend_basis", "gram_schmidt"]
