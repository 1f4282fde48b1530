"""What lets one reading of a file use the results of the reading before."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any
from weakref import WeakValueDictionary

import shapely
from shapely.geometry.base import BaseGeometry

from lmor_fenicsx.pcb.kicad.board import Hole
from lmor_fenicsx.pcb.kicad.meeting import meeting


@dataclass(frozen=True, eq=False)
class Piece:
    """A shape from a `Pool`, which is compared and hashed by identity, and so at no cost."""

    shape: BaseGeometry
    content_hash: bytes


def shapes_of(pieces: Collection[Piece]) -> list[BaseGeometry]:
    """In an order that depends neither on the file's nor on what was read before."""
    return [piece.shape for piece in sorted(pieces, key=lambda piece: piece.content_hash)]


class Pool:
    """Gives one object for all equal values, for as long as that object is in use."""

    def __init__(self) -> None:
        self._pieces: WeakValueDictionary[bytes, Piece] = WeakValueDictionary()
        self._holes: WeakValueDictionary[Hashable, Hole] = WeakValueDictionary()

    def piece(self, shape: BaseGeometry) -> Piece:
        """The piece that has exactly these points."""
        content_hash = blake2b(shapely.to_wkb(shape), digest_size=16).digest()
        return self._pieces.setdefault(content_hash, Piece(shape, content_hash))

    def hole(self, hole: Hole) -> Hole:
        """The hole that equals this one."""
        return self._holes.setdefault(tuple(vars(hole).values()), hole)


class Memo:
    """The results of one reading. It takes those that it needs again from the memo before it."""

    def __init__(self, pool: Pool, before: "Memo | None" = None) -> None:
        self.pool = pool
        self._results: dict[Hashable, Any] = {}
        self._before: dict[Hashable, Any] = before._results if before else {}

    def call[T](self, function: Callable[..., T], *arguments: Hashable) -> T:
        """The result of a function that depends on its arguments alone."""
        key = function, *arguments
        if key not in self._results:
            self._results[key] = self._before[key] if key in self._before else function(*arguments)
        return self._results[key]

    def piece(self, function: Callable[..., BaseGeometry], *arguments: Hashable) -> Piece:
        """`call` for a function that gives a shape, which is the same object if it is equal."""
        return self.call(_pooled, self.pool, function, *arguments)

    def touching(
        self, topic: Hashable, large: Collection[Piece], small: Collection[Piece]
    ) -> dict[Piece, frozenset[Piece]]:
        """For each large piece, the small ones that it meets. Only new pairs are tested."""
        present = set(small)
        tested, known = self._before.get(topic, (set(), {}))
        found = {piece: present & known.get(piece, frozenset()) for piece in large}
        for these, those in [
            ([piece for piece in found if piece in known], list(present - tested)),
            ([piece for piece in found if piece not in known], list(present)),
        ]:
            if these and those:
                for i, j in meeting(*([piece.shape for piece in each] for each in (these, those))):
                    found[these[i]].add(those[j])
        result = {piece: frozenset(met) for piece, met in found.items()}
        self._results[topic] = present, result
        return result


def _pooled(pool: Pool, function: Callable[..., BaseGeometry], *arguments: Hashable) -> Piece:
    return pool.piece(function(*arguments))
