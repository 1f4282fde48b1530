"""Keeping count of what a call computes, and of its time."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

COUNTED = (
    "assemblies",
    "trainings",
    "cell_bases",
    "constants",
    "enrichments",
    "meshes",
    "factorizations",
    "opened",
    "closed",
)
_BY_SUBDOMAIN = ("assemblies", "cell_bases")
"""Several stages book these, and a subdomain counts once."""
_ALWAYS_SHOWN = ("assemblies", "trainings", "cell_bases", "enrichments")


@dataclass(frozen=True)
class Work:
    """What one call computed, summed over the ranks. Results that it reused do not count.

    Attributes:
        assemblies: Subdomains whose matrices or loads were assembled.
        trainings: Interfaces trained.
        cell_bases: Subdomains that were projected onto their reduced functions.
        constants: Patches whose constant in the thesis' bound was computed.
        enrichments: Local problems solved to enrich a space.
        meshes: Subdomains meshed, in a problem that is meshed locally.
        seconds: Wall-clock time by phase.
        where: For each count, its subdomain labels, or tuples of them for interfaces and patches.
        factorizations: Interiors eliminated by the default method, for one parameter or one
            anchor each.
        opened: Interfaces whose unknowns were all taken into the reduced space, after an edit.
        closed: Interfaces that went back to a small basis.
    """

    assemblies: int
    trainings: int
    cell_bases: int
    constants: int
    enrichments: int
    meshes: int
    seconds: Mapping[str, float]
    where: Mapping[str, tuple[Any, ...]]
    factorizations: int = 0
    opened: int = 0
    closed: int = 0

    def __getitem__(self, name: str) -> Any:
        """An attribute by its name."""
        return vars(self)[name]

    def __repr__(self) -> str:
        """The counts and the total time."""
        names = [name for name in COUNTED if name in _ALWAYS_SHOWN or self[name]]
        counts = ", ".join(f"{name}={self[name]}" for name in names)
        return f"Work({counts}, {sum(self.seconds.values()):.3g} s)"


class Tally:
    """The running account of one call."""

    def __init__(self) -> None:
        self.items: dict[str, list[Any]] = defaultdict(list)
        self._seconds: dict[str, float] = defaultdict(float)
        self._phases = ["other"]
        self._since = time.perf_counter()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Book the time in the body, less that of phases within it."""
        self._book()
        self._phases.append(name)
        try:
            yield
        finally:
            self._book()
            self._phases.pop()

    def work(self) -> Work:
        """The account so far."""
        self._book()
        where = {name: tuple(self.items[name]) for name in COUNTED}
        for name in (*_BY_SUBDOMAIN, "factorizations"):  # an item may name a parameter too
            labels = [item[0] if isinstance(item, tuple) else item for item in where[name]]
            where[name] = tuple(sorted(set(labels) if name in _BY_SUBDOMAIN else labels))
        counts = {name: len(items) for name, items in where.items()}
        return Work(**counts, seconds=dict(self._seconds), where=where)

    def _book(self) -> None:
        now = time.perf_counter()
        self._seconds[self._phases[-1]] += now - self._since
        self._since = now
