"""Sparse factorizations by PETSc that stay open between solves, as far as MPI allows."""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.factorization import Factorizer, Solve

MOST_OPEN = 32
"""An open MUMPS factor holds five communicators, of which MPICH has about two thousand."""


class KeptFactors:
    """The most recently used factorizations, each under the hash of its matrix."""

    def __init__(self, factorizer: Factorizer) -> None:
        self._factorizer = factorizer
        self._open: OrderedDict[str, tuple[Solve, ExitStack]] = OrderedDict()

    def solver(self, key: str, matrix: Callable[[], Any], hermitian: bool) -> Solve:
        """A solve that factorizes the matrix whenever it is not open."""

        def solve(rhs: Array) -> Array:
            if key not in self._open:
                self.close(keep=MOST_OPEN - 1)
                resources = ExitStack()
                opened = resources.enter_context(self._factorizer.factorized(matrix(), hermitian))
                self._open[key] = opened, resources
            self._open.move_to_end(key)
            return self._open[key][0](rhs)

        return solve

    def close(self, keep: int = 0) -> None:
        """Free all but the latest factorizations."""
        while len(self._open) > keep:
            self._open.popitem(last=False)[1][1].close()
