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


class _Shelf:
    """One problem's factors on the first rank of a team, the latest used last."""

    def __init__(self, team: MPI.Intracomm) -> None:
        self.team, self.abandoned = team, False
        self.factors: dict[Any, _Factor] = {}

    def close(self, names: list[Any]) -> None:
        for name in names:
            if (factor := self.factors.pop(name, None)) is not None:
                factor.resources.close()

    def sweep(self, everything: bool = False) -> None:
        everything |= self.abandoned
        self.close(
            [n for n, each in list(self.factors.items()) if everything or not each.is_wanted]
        )

    def abandon(self) -> None:
        self.abandoned = True
        if self.team.size == 1:
            self.sweep()


_SHELVES: list[_Shelf] = []
"""Those of this process, the latest used last."""


class KeptFactors:
    """One problem's factorizations, each under a name.

    Args:
        factorizer: Makes them.
        frugal: Whether to keep only a few, and only until the call ends.

    Attributes:
        made: How often each name was factorized in this call.
    """

    def __init__(self, factorizer: Factorizer, frugal: bool = False) -> None:
        self._factorizer, self._frugal = factorizer, frugal
        self._shelf = _Shelf(MPI.COMM_SELF)
        self._room = FEWEST_OPEN
        self.made: Counter[Any] = Counter()
        weakref.finalize(self, self._shelf.abandon).atexit = False

    def begin(self, comm: MPI.Intracomm, team: MPI.Intracomm, needs_room: bool) -> None:
        """Start a call, and free what is no longer wanted. Collective on `comm`.

        Args:
            comm: The problem's ranks.
            team: Those of them that share this rank's factorizations.
            needs_room: Whether to free all factors of other teams too. They cannot be freed later.
        """
        self._shelf.team, self.made = team, Counter()
        for each in (MPI.COMM_SELF, *teams_within(comm)):
            with Factorizer().shared_over(each):
                for shelf in _shelves_of(each):
                    shelf.sweep(everything=needs_room and each != team)
        _SHELVES[:] = [shelf for shelf in _SHELVES if shelf.factors]
        others = served_elsewhere(team) + sum(len(s.factors) for s in _SHELVES if s.team != team)
        self._room = MOST_OPEN - team.allreduce(others, MPI.MAX)

    def end(self) -> None:
        """End a call that has succeeded. Collective on the team."""
        with Factorizer().shared_over(self._shelf.team):
            self._shelf.sweep(everything=self._frugal)

    def solver(
        self, name: Hashable, version: Hashable, matrix: Callable[[], Any], hermitian: bool
    ) -> Solve:
        """A solve that factorizes the matrix unless this version of it is open."""
        shelf = self._shelf

        def solve(rhs: Array) -> Array:
            if self._factorizer.team != shelf.team:  # the other ranks are not there to help
                self.made[name] += 1
                with self._factorizer.factorized(matrix(), hermitian) as alone:
                    return alone(rhs)
            if _SHELVES[-1:] != [shelf]:
                _SHELVES[:] = [*(each for each in _SHELVES if each is not shelf), shelf]
            if name not in shelf.factors or shelf.factors[name].version != version:
                shelf.close([name])
                self._make_room()
                resources = ExitStack()
                opened = resources.enter_context(self._factorizer.factorized(matrix(), hermitian))
                shelf.factors[name] = _Factor(version, opened, resources)
                self.made[name] += 1
            factor = shelf.factors[name] = shelf.factors.pop(name)
            factor.is_wanted = True
            try:
                return factor.solve(rhs)
            except LmorError:  # MUMPS does not recover from a failed solve
                shelf.close([name])
                raise

        return solve

    def retain(self, is_wanted: Callable[[Any], bool]) -> None:
        """Give up the factors under all other names. Not collective."""
        for name, factor in self._shelf.factors.items():
            factor.is_wanted = is_wanted(name)

    def _make_room(self) -> None:
        """For one more. What is not wanted goes first, and then other problems' factors."""
        own, shelves = self._shelf, _shelves_of(self._shelf.team)
        for shelf in shelves:
            shelf.sweep()
        excess = sum(len(shelf.factors) for shelf in shelves) + 1 - self._room
        for shelf in shelves[:-1]:
            names = list(shelf.factors)[: max(excess, 0)]
            shelf.close(names)
            excess -= len(names)
        if self._frugal:
            excess = len(own.factors)
        # The subdomains are visited in turn, so the oldest factor is the next one needed.
        own.close(list(own.factors)[: 1 - FEWEST_OPEN][::-1][: max(excess, 0)])


def _shelves_of(team: MPI.Intracomm) -> list[_Shelf]:
    return [shelf for shelf in _SHELVES if shelf.team == team]
