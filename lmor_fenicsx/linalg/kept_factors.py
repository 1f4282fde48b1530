"""Sparse factorizations by PETSc that stay open from call to call, as far as MPI allows.

A factor that a team shares can be freed only while that team is at work. Whatever ends its use at
another time, such as Python's collector, only marks it. Those open at exit are left to MPI, since
a rank that leaves on an error must not wait for the others.
"""

import weakref
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.factorization import Factorizer, Solve
from lmor_fenicsx.linalg.team import served_elsewhere, teams_within

MOST_OPEN = 256
"""For all problems of a process. A MUMPS factor holds five of MPICH's 2,046 communicators."""

FEWEST_OPEN = 12
"""So many serve the work on one subdomain, at all its training parameters."""


@dataclass
class _Factor:
    version: Hashable
    solve: Solve
    resources: ExitStack
    is_wanted: bool = True


class _FactorCache:
    """One problem's factors on the first rank of a team, the latest used last."""

    def __init__(self, team: MPI.Intracomm) -> None:
        self.team, self.abandoned = team, False
        self.factors: dict[Any, _Factor] = {}

    def close(self, names: list[Any]) -> None:
        for name in names:
            if (factor := self.factors.pop(name, None)) is not None:
                factor.resources.close()

    def free_unwanted(self, everything: bool = False) -> None:
        everything |= self.abandoned
        self.close(
            [n for n, each in list(self.factors.items()) if everything or not each.is_wanted]
        )

    def abandon(self) -> None:
        self.abandoned = True
        if self.team.size == 1:
            self.free_unwanted()


_CACHES: list[_FactorCache] = []
"""The caches of all problems in this process, the latest used last."""


class KeptFactors:
    """One problem's factorizations, each under a name.

    Args:
        factorizer: Makes them.
        low_memory: Whether to keep only a few, and only until the call ends.

    Attributes:
        made: How often each name was factorized in this call.
    """

    def __init__(self, factorizer: Factorizer, low_memory: bool = False) -> None:
        self._factorizer, self._low_memory = factorizer, low_memory
        self._cache = _FactorCache(MPI.COMM_SELF)
        self._capacity = FEWEST_OPEN
        self.made: Counter[Any] = Counter()
        weakref.finalize(self, self._cache.abandon).atexit = False

    def begin(self, comm: MPI.Intracomm, team: MPI.Intracomm, needs_room: bool) -> None:
        """Start a call, and free what is no longer wanted. Collective on `comm`.

        Args:
            comm: The problem's ranks.
            team: Those of them that share this rank's factorizations.
            needs_room: Whether to free all factors of other teams too. They cannot be freed later.
        """
        self._cache.team, self.made = team, Counter()
        for each in (MPI.COMM_SELF, *teams_within(comm)):
            with Factorizer().shared_over(each):
                for cache in _caches_of(each):
                    cache.free_unwanted(everything=needs_room and each != team)
        _CACHES[:] = [cache for cache in _CACHES if cache.factors]
        others = served_elsewhere(team) + sum(len(s.factors) for s in _CACHES if s.team != team)
        self._capacity = MOST_OPEN - team.allreduce(others, MPI.MAX)

    def end(self) -> None:
        """End a call that has succeeded. Collective on the team."""
        with Factorizer().shared_over(self._cache.team):
            self._cache.free_unwanted(everything=self._low_memory)

    def solver(
        self, name: Hashable, version: Hashable, matrix: Callable[[], Any], hermitian: bool
    ) -> Solve:
        """A solve that factorizes the matrix unless this version of it is open."""
        cache = self._cache

        def solve(rhs: Array) -> Array:
            if self._factorizer.team != cache.team:  # the other ranks are not there to help
                self.made[name] += 1
                with self._factorizer.factorized(matrix(), hermitian) as alone:
                    return alone(rhs)
            if _CACHES[-1:] != [cache]:
                _CACHES[:] = [*(each for each in _CACHES if each is not cache), cache]
            if name not in cache.factors or cache.factors[name].version != version:
                cache.close([name])
                self._evict()
                resources = ExitStack()
                opened = resources.enter_context(self._factorizer.factorized(matrix(), hermitian))
                cache.factors[name] = _Factor(version, opened, resources)
                self.made[name] += 1
            factor = cache.factors[name] = cache.factors.pop(name)
            factor.is_wanted = True
            try:
                return factor.solve(rhs)
            except LmorError:  # MUMPS does not recover from a failed solve
                cache.close([name])
                raise

        return solve

    def retain(self, is_wanted: Callable[[Any], bool]) -> None:
        """Give up the factors under all other names. Not collective."""
        for name, factor in self._cache.factors.items():
            factor.is_wanted = is_wanted(name)

    def _evict(self) -> None:
        """Make room for one more factor. The unwanted go first, and then other problems'."""
        own, caches = self._cache, _caches_of(self._cache.team)
        for cache in caches:
            cache.free_unwanted()
        excess = sum(len(cache.factors) for cache in caches) + 1 - self._capacity
        for cache in caches[:-1]:
            names = list(cache.factors)[: max(excess, 0)]
            cache.close(names)
            excess -= len(names)
        if self._low_memory:
            excess = len(own.factors)
        # The subdomains are visited in turn, so the oldest factor is the next one needed.
        own.close(list(own.factors)[: 1 - FEWEST_OPEN][::-1][: max(excess, 0)])


def _caches_of(team: MPI.Intracomm) -> list[_FactorCache]:
    return [cache for cache in _CACHES if cache.team == team]
