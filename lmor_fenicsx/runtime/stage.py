"""One step of the build system: local results, each a pure function of what its key hashes."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.runtime.collective import describe, together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import exchange, merged
from lmor_fenicsx.runtime.parking import Parking, Results, Slot

logger = logging.getLogger("lmor_fenicsx")

VERSIONS: dict[str, int] = {
    "local matrices": 2,
    "substructure": 2,
    "Neumann problem": 2,
    "skeleton block": 2,
}
"""The kinds of results whose version is not 1. Raise one when its stored results become wrong.

Results whose keys hold a key of that kind are discarded with it, and no others.
"""


def key_of(kind: str, *parts: Any) -> str:
    """The key of a result, from Python strings, numbers and nested tuples or lists of them."""
    return hashlib.sha256(repr((VERSIONS.get(kind, 1), (kind, *parts))).encode()).hexdigest()[:32]


class Stage[Item, Result, Summary]:
    """The results of one kind. All methods are collective.

    Every rank knows each item's key and a small summary; only the item's owner holds the result.

    Args:
        context: The problem's ranks and store.
        name: The phase under which work and time are booked.
        subdomains: An item's subdomains. The owner of the first one owns the item.
        owners: The rank of each subdomain.
        summarize: What all ranks are told of a result.
        cheap: Whether results are too bulky for their cost to be kept once they are dropped.
        stored: Whether results go through the store at all. If not, they must be quick to redo.
        parking: Holds the results, in place of the context's.
    """

    def __init__(
        self,
        context: Context,
        name: str,
        subdomains: Callable[[Item], tuple[int, ...]],
        owners: Mapping[int, int],
        summarize: Callable[[Result], Summary],
        cheap: bool = False,
        stored: bool = True,
        parking: Parking | None = None,
    ) -> None:
        self._context, self._name, self._summarize = context, name, summarize
        self._subdomains, self._owners, self._cheap = subdomains, owners, cheap or not stored
        self._stored, self._parking = stored, parking or context.parking
        self.keys: dict[Item, str] = {}
        self.summaries: dict[Item, Summary] = {}
        self.results: Results[Item, Result] = Results()

    def owner(self, item: Item) -> int:
        """The rank that computes and holds an item's result. Not collective."""
        return self._owners[self._subdomains(item)[0]]

    def update(
        self,
        keys: Mapping[Item, str],
        prepare: Callable[[list[Item]], Callable[[Item], Result]],
        accept: Callable[[Summary], bool] = lambda _: True,
        needed: Callable[[Item], bool] = lambda _: True,
    ) -> None:
        """Make the results match the keys, from the store where possible; drop all others.

        Args:
            keys: The same on all ranks.
            prepare: Collective. Given the items that this rank must compute, it fetches their
                inputs and returns the local function that computes one. That runs within the
                context's `local_work`, so the context's factorizer has the group's help.
            accept: Whether a result under the right key is good enough.
            needed: Whether an item is wanted now. Any other is only kept while it is current.
        """
        context, comm = self._context, self._context.comm
        # An interrupt may have left a result that has no key yet.
        self._drop([item for item in self.summaries if item not in keys or item not in self.keys])
        stale = [
            item
            for item, key in keys.items()
            if self.keys.get(item) != key or not accept(self.summaries[item])
        ]
        self._drop([item for item in stale if item in self.keys])
        if not (stale := list(filter(needed, stale))):
            return
        with context.tally.phase(self._name):
            fresh: dict[Item, tuple[Summary, Slot]] = {}
            missing = []
            with together(comm):
                for item in (item for item in stale if self.owner(item) == comm.rank):
                    result = context.store.get(keys[item]) if self._stored else None
                    if result is not None and accept(self._summarize(result)):
                        fresh[item] = self._held(result)
                    else:
                        missing.append(item)
            computed = [item for part in comm.allgather(missing) for item in part]
            if computed:
                compute = prepare(missing)
                with context.local_work():
                    for item in context.progress(missing, self._name.replace("_", " ")):
                        with located(self._subdomains(item)):
                            result = compute(item)
                        if self._stored:
                            context.store.put(keys[item], result)
                        fresh[item] = self._held(result)
            self._adopt(fresh)
            self.keys.update({item: keys[item] for item in stale})
            context.tally.items[self._name] += sorted(computed, key=self._subdomains)
        if comm.rank == 0:
            reused = len(keys) - len(computed)
            logger.debug("%s: %d computed, %d reused", self._name, len(computed), reused)

    def replace(self, results: dict[Item, Result]) -> None:
        """Put other results under the keys of items that this rank owns."""
        with together(self._context.comm):
            for item, result in results.items():
                self._context.store.put(self.keys[item], result)
            fresh = {item: self._held(result) for item, result in results.items()}
        self._adopt(fresh)

    def fetch(self, items: Iterable[Item]) -> Mapping[Item, Result]:
        """The results of these items, whoever owns them."""
        comm, wanted, own = self._context.comm, set(items), self.results.slots
        asked = exchange(comm, ((self.owner(i), (comm.rank, i)) for i in wanted if i not in own))
        got = exchange(comm, ((rank, (item, self.results[item])) for rank, item in asked))
        others = [(item, Slot(result, None)) for item, result in got]
        return Results([*others, *((item, own[item]) for item in wanted if item in own)])

    def _held(self, result: Result) -> tuple[Summary, Slot]:
        return self._summarize(result), self._parking.slot(result)

    def _adopt(self, fresh: dict[Item, tuple[Summary, Slot]]) -> None:
        summaries = {item: summary for item, (summary, _) in fresh.items()}
        summaries = merged(self._context.comm, summaries)
        self._context.note_change(label for item in summaries for label in self._subdomains(item))
        self.summaries.update(summaries)
        self.results.slots.update({item: slot for item, (_, slot) in fresh.items()})

    def _drop(self, items: list[Item]) -> None:
        self._context.note_change(label for item in items for label in self._subdomains(item))
        for item in items:
            key, slot = self.keys.pop(item, None), self.results.slots.pop(item, None)
            del self.summaries[item]
            if key and slot is not None and slot.record is not None and not self._cheap:
                self._context.store.retire(key, slot.record)


def each_subdomain[T](
    comm: MPI.Intracomm, labels: Iterable[int], compute: Callable[[int], T]
) -> dict[int, T]:
    """Compute something for each of this rank's labels; a failure is raised on all ranks."""
    results = {}
    with together(comm):
        for label in labels:
            with located((label,)):
                results[label] = compute(label)
    return results


@contextmanager
def located(subdomains: tuple[int, ...]) -> Iterator[None]:
    """Name the subdomains in any error of the body."""
    names = ", ".join(map(str, subdomains))
    place = f"subdomain {names}" if len(subdomains) == 1 else f"subdomains {names}"
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise LmorError(
            f"The problem is singular in {place}: {error}. Look for a coefficient that vanishes "
            "there, or a part that no boundary condition holds."
        ) from error
    except Exception as error:
        raise LmorError(f"In {place}: {describe(error)}") from error
